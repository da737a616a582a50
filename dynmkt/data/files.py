"""Reading a file into a frame."""

import itertools
import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from dynmkt.data import delimited, numbers, workbook
from dynmkt.errors import DataWarning, InputError, counted

MOST_BYTES = 2**30
_BATCH = 50_000  # rows held as Python objects at once


def read(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or Parquet file as people save them.

    Each option is found from the file if it is not given.
    A column becomes numbers if all of it can be read so. Any other stays as it is, and is refused
    by row and value only if a model uses it. The index holds the file's row numbers.

    Args:
        sheet: A workbook's sheet, by name or by position from 1.
        decimal: "." or ",".
        header_row: The row of column names, counted from 1.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark is '{decimal}'; it must be . or a comma.")
    source, remarks = Path(path).name, []
    try:
        with open(Path(path).expanduser(), "rb") as file:
            if os.fstat(file.fileno()).st_size > MOST_BYTES:
                raise InputError(
                    f"{source} is larger than {MOST_BYTES:,} bytes. Split it by series."
                )
            start = file.peek(4)[:4]
            if start == b"\xd0\xcf\x11\xe0":
                raise InputError(f"{source} is an old or locked workbook. Save it as .xlsx or CSV.")
            if sheet is not None and start != b"PK\x03\x04":
                raise InputError(f"{source} is not a workbook, so it has no sheet '{sheet}'.")
            if start == b"PAR1":
                frame = _parquet(file, source)
            elif start == b"PK\x03\x04":
                rows = workbook.sheet_rows(file, source, sheet, MOST_BYTES)
                frame = _tabulate(rows, source, header_row, remarks.append, text=False)
            else:
                text = delimited.decode(file.read(MOST_BYTES), source, encoding, remarks.append)
                rows, delimiter = delimited.split(text, source, delimiter)
                frame = _tabulate(rows, source, header_row, remarks.append, text=True)
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror or error}. Check the path."
        ) from None
    frame = _typed(frame, decimal, "." if delimiter in (None, ",") else None)
    gappy = len(frame) > 0 and frame.index[-1] - frame.index[0] >= len(frame)
    frame.attrs |= {"source": source, "empty_rows": bool(gappy)}
    for remark in remarks:
        warnings.warn(remark, DataWarning, stacklevel=2)
    return frame


def _parquet(file: IO[bytes], source: str) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        parquet = pyarrow.parquet.ParquetFile(file)
        if 8 * parquet.metadata.num_rows * parquet.metadata.num_columns > 4 * MOST_BYTES:
            raise InputError(f"{source} holds over {MOST_BYTES // 2:,} cells. Split it by series.")
        frame = parquet.read().to_pandas()
    except pyarrow.ArrowException as error:
        raise InputError(f"{source} is not a sound Parquet file ({error}).") from None
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) or any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _filled(row: list[Any]) -> list[Any]:
    return [cell for cell in row if cell is not None and str(cell).strip()]


def _find_header(rows: list[list[Any]], source: str) -> int:
    """The widest row above the first full row of data."""
    widths = [len(_filled(row)) for row in rows]
    if not any(widths):
        raise InputError(f"{source} is empty.")
    counts = Counter(filter(None, widths))
    usual = max(counts, key=lambda width: (counts[width], width))

    def is_data(row: list[Any]) -> bool:
        cells = _filled(row)
        return 3 * sum(bool(re.fullmatch(r"\W*\d[\W\d]*", str(cell))) for cell in cells) >= len(
            cells
        )

    full = [i for i, width in enumerate(widths) if width >= usual]
    first = next((i for i in full if is_data(rows[i])), full[0] + 1)
    above = [i for i in range(first) if 2 * widths[i] > usual and not is_data(rows[i])]
    if not above:
        raise InputError(
            f"{source} has no row of column names above its numbers. Add one, or give --header-row."
        )
    return max(above, key=lambda i: (min(widths[i], usual), -i if usual > 2 else i))


def _tabulate(
    rows: Iterator[list[Any]],
    source: str,
    header_row: int | None,
    warn: Callable[[str], None],
    text: bool,
) -> pd.DataFrame:
    """The cells under the header, less empty rows and a footnote."""
    top = list(itertools.islice(rows, max(100, header_row or 0)))
    if header_row is not None and not 1 <= header_row <= len(top):
        raise InputError(f"{source} has no row {header_row} to be its header.")
    at = _find_header(top, source) if header_row is None else header_row - 1
    if title := [row for row in top[:at] if _filled(row)]:
        warn(
            f"{source}: the header is row {at + 1}, so {counted(len(title), 'line')} above it are "
            "not data."
        )
    width = max(len(row) for row in top[at:]) if not text else len(top[at])
    names = [" ".join(str(cell or "").split()) for cell in [*top[at], *[None] * width][:width]]

    numbered, parts, short = enumerate(itertools.chain(top[at + 1 :], rows), at + 2), [], []
    while batch := list(itertools.islice(numbered, _BATCH)):
        for number, row in batch:
            if len(row) != width:
                if _filled(row[width:]):
                    raise InputError(
                        f"In {source}, row {number} has more cells than the header's {width}. "
                        "Quote "
                        "cells that hold the delimiter, or give --delimiter or --header-row."
                    )
                short += [number] if text and len(row) < width and len(_filled(row)) > 1 else []
                row[:] = [*row, *[None] * width][:width]
        index, cells = zip(*batch, strict=True)
        parts.append(pd.DataFrame(list(cells), pd.Index(index), dtype="str" if text else object))
    if not parts:
        return pd.DataFrame(columns=pd.Index(names))
    if short:
        warn(
            f"{source}: {counted(len(short), 'row')} with too few cells, first row {short[0]}. The "
            "missing cells are taken as blank."
        )

    frame = pd.concat(parts).apply(_stripped).dropna(how="all")
    while len(frame) > 1 and width > 2 and _is_footnote(frame.iloc[-1]):
        warn(f"{source}: row {frame.index[-1]} is a note and not data.")
        frame = frame.iloc[:-1]
    kept = [i for i, name in enumerate(names) if name or frame.iloc[:, i].notna().any()]
    return frame.iloc[:, kept].set_axis([names[i] or f"column {i + 1}" for i in kept], axis=1)


def _stripped(column: pd.Series) -> pd.Series:
    if column.dtype == object:
        return column.map(lambda cell: (cell.strip() or None) if isinstance(cell, str) else cell)
    column = column.str.strip()
    return column.mask(column == "")


def _is_footnote(row: pd.Series) -> bool:
    cells = row.dropna()
    return len(cells) == 1 and bool(
        re.search(r"^[#*]|^[^\W\d]{3,}\W+[^\W\d]{2,}", str(cells.iloc[0]))
    )


def _typed(frame: pd.DataFrame, decimal: str | None, usual: str | None) -> pd.DataFrame:
    """Turn text into numbers wherever that is beyond doubt."""
    cells = {i: frame.iloc[:, i] for i in range(frame.shape[1])}
    texts = {
        i: numbers.Column(c)
        for i, c in cells.items()
        if c.dtype in (object, "str") and _might_be_numbers(c)
    }
    marks = [mark for mark in ".," if any(column.votes[mark] for column in texts.values())]
    usual = usual if not marks else marks[0] if len(marks) == 1 else None
    for i, column in texts.items():
        values, problems = column.numbers(decimal, usual)
        if not problems and not np.isnan(values).all():
            whole = (
                np.isfinite(values).all()
                and (values % 1 == 0).all()
                and np.abs(values).max() < 2**53
            )
            cells[i] = pd.Series(values.astype(np.int64) if whole else values, frame.index)
    typed = pd.DataFrame(cells, frame.index).set_axis(frame.columns, axis=1).infer_objects()
    money = [str(frame.columns[i]) for i, column in texts.items() if column.is_money]
    typed.attrs = {"decimal": decimal, "usual_decimal": usual, "money": money}
    return typed


def _might_be_numbers(column: pd.Series) -> bool:
    """False for names and dates, and for codes that would lose digits as numbers."""
    cells = pd.Series(column.dropna().astype(str).unique(), dtype="str")
    start = [numbers.read_cell(cell)[:2] for cell in cells.head(20)]
    return not np.isnan(start).all() and not cells.str.fullmatch(r"0\d[\d.]*|\d{16,}").any()
