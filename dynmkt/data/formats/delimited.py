"""The rows of a text file, whatever its encoding and delimiter."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from dynmkt.errors import InputError

_EXCEL_HINT = re.compile(r'"?sep=(.)"?[ ,;]*(?=[\r\n])', re.IGNORECASE)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes, source: str, encoding: str | None, warn: Callable[[str], None]) -> str:
    head = raw[:4096]
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"'{encoding}' is not an encoding. Try utf-8 or cp1252.") from None
    except UnicodeError:
        if encoding is not None:
            raise InputError(f"{source} is not in {encoding}. Give another --encoding.") from None
        text = raw.decode("utf-8", "replace")
        if len(re.findall(r"[^\x00-\x7f]", text)) > 4 * text.count("\ufffd"):
            line = text.count("\n", 0, text.index("\ufffd")) + 1
            warn(f"{source} is UTF-8 with some damaged characters, first on line {line}.")
        else:
            text = raw.decode("cp1252", "replace")
            warn(
                f"{source} is not UTF-8, and is read as Windows-1252. If names look wrong, give "
                "--encoding."
            )
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text[:4096]:
        raise InputError(f"{source} is not a text table, an Excel workbook or a Parquet file.")
    if re.match(r"\s*<(\?xml|!doctype|html|table)", text, re.IGNORECASE):
        raise InputError(
            f"{source} is a web page or XML, whatever its name says. Open it in a spreadsheet "
            "program and save it as .xlsx or CSV."
        )
    return text


def split(text: str, source: str, delimiter: str | None) -> tuple[Iterator[list[str]], str]:
    """The rows, and the delimiter that was used."""
    if declared := _EXCEL_HINT.match(text):
        text, delimiter = text[declared.end() :], delimiter or declared.group(1)
    delimiter = (
        "\t"
        if delimiter in ("tab", r"\t")
        else delimiter or max("\t;|,", key=lambda d: _agreement(text, d))
    )
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"The delimiter is '{delimiter}'; it must be one character, or tab.")

    def rows() -> Iterator[list[str]]:
        reader, line = _reader(text, delimiter), 0
        with contextlib.suppress(csv.Error):
            for row in reader:
                # A cell may span lines, but not lines that look like rows of the table.
                spans = reader.line_num > line + 1
                if spans and any(
                    "\n" in c and c.count(delimiter) >= max(len(row), 3) - 1 for c in row
                ):
                    break
                line = reader.line_num
                yield row
            else:
                return
        raise InputError(
            f"In {source}, line {line + 1} opens a quotation mark that is not closed. Remove it."
        )

    return rows(), delimiter


def _reader(text: str, delimiter: str) -> Any:
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")


def _agreement(text: str, delimiter: str) -> int:
    """How many of the first lines a delimiter splits into the same number of cells."""
    rows = itertools.islice(_reader(text[:100_000], delimiter), 200)
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)
