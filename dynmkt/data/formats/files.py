"""Reading a file into a frame."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import pandas as pd

from dynmkt.data.formats import conversion, delimited, grid, workbook
from dynmkt.errors import InputError, listing, warn

MOST_BYTES = 2**30
_ZIP, _XLS, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def read(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel (.xlsx or .xls) or Parquet file as people save them.

    The file may be compressed with gzip, bzip2 or xz, or be the only one in a zip archive. Each
    option is inferred from the file if it is not given.

    A column becomes numbers if all of it can be read so. Any other stays as it is, and is refused
    by row and value only if a model uses it.

    Args:
        path: The path of the file.
        sheet: A workbook's sheet, by name or by position from 1.
        encoding: A text file's encoding, such as "cp1251".
        delimiter: The character between a text file's cells, or "tab".
        decimal: The decimal mark, "." or ",".
        header_row: The row of column names, counted from 1.

    Returns:
        A pandas DataFrame, whose index holds the file's row numbers.

    Example:
        >>> import pathlib
        >>> _ = pathlib.Path("sales.csv").write_text("week;sales\\n1;1.250,5\\n2;980,25\\n")
        >>> dm.read("sales.csv")["sales"].tolist()
        [1250.5, 980.25]
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark is '{decimal}'; it must be . or a comma.")
    source, notes, attrs, money = Path(path).name, [], {}, []
    text_options = {"encoding": encoding, "delimiter": delimiter}
    try:
        with open(Path(path).expanduser(), "rb") as opened:
            if os.fstat(opened.fileno()).st_size > MOST_BYTES:
                raise InputError(
                    f"{source} is larger than {MOST_BYTES:,} bytes. Split it by series."
                )
            file = _unpacked(opened, source)
            start = file.peek(4)[:4]
            if sheet is not None and start not in (_ZIP, _XLS):
                raise InputError(f"{source} is not a workbook, so it has no sheet '{sheet}'.")
            if start == _PARQUET:
                _name_unused(source, notes.append, **text_options, header_row=header_row)
                frame = _parquet(file, source)
            elif start in (_ZIP, _XLS):
                _name_unused(source, notes.append, **text_options)
                reader = workbook.read_xlsx if start == _ZIP else workbook.read_xls
                page = reader(file, source, sheet, MOST_BYTES)
                frame, places = grid.tabulate(
                    iter(page.rows), source, header_row, notes.append, False
                )
                notes += page.notes(source, frame.index)
                money = [n for n, i in zip(frame.columns, places, strict=True) if i in page.money]
                attrs = {"excel1904": True} if page.counts_from_1904 else {}
            else:
                text = delimited.decode(file.read(MOST_BYTES), source, encoding, notes.append)
                rows, delimiter = delimited.split(text, source, delimiter)
                frame, _ = grid.tabulate(rows, source, header_row, notes.append, True)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:  # also an unknown ~user, or a null byte
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {cause}. Check the path.") from None
    frame = conversion.convert(
        frame,
        decimal,
        "." if delimiter in (None, ",") else None,
        lambda note: notes.append(f"In {source}, {note}"),
    )
    gappy = len(frame) > 0 and frame.index[-1] - frame.index[0] >= len(frame)
    frame.attrs |= attrs | {"source": source, "empty_rows": bool(gappy)}
    frame.attrs["money"] += money
    for note in notes:
        warn(note)
    return frame


def _name_unused(source: str, warn: Callable[[str], None], **options: Any) -> None:
    if unused := [name for name, value in options.items() if value is not None]:
        warn(f"{source} is not a text file, so {listing(unused)} has no effect on it.")


def _unpacked(file: io.BufferedReader, source: str) -> io.BufferedReader:
    """The file itself, or what it holds if it is compressed."""
    start = file.peek(10)[:10]
    start = b"BZh9" + start[4:] if start.startswith(b"BZh") else start  # any block size
    opener = next((kind for mark, kind in _COMPRESSED.items() if start.startswith(mark)), None)
    try:
        inner = opener.open(file) if opener else None
        if start[:4] == _ZIP:
            inner = _only_member(file, source)
        content = inner and inner.read(MOST_BYTES + 1)
    except _DAMAGE as error:
        raise InputError(
            f"{source} is compressed, but is cut short, damaged or locked ({error}). Save it again."
        ) from None
    if content is None:
        return file
    if len(content) > MOST_BYTES:
        raise InputError(f"{source} unpacks to more than {MOST_BYTES:,} bytes. Split it by series.")
    return io.BufferedReader(io.BytesIO(content))  # pyright: ignore[reportArgumentType]


def _only_member(file: IO[bytes], source: str) -> IO[bytes] | None:
    """The one file in a zip archive, or None if the archive is a workbook or cannot be opened."""
    names, archive = [], None
    with contextlib.suppress(zipfile.BadZipFile):
        archive = zipfile.ZipFile(file)
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
    file.seek(0)
    if archive is None or "[Content_Types].xml" in names:
        return None
    if "content.xml" in names:
        raise InputError(f"{source} is an OpenDocument file. Save it as .xlsx or CSV.")
    if len(names) != 1:
        raise InputError(
            f"{source} holds {listing(names) or 'nothing'}. Unpack it and name one file."
        )
    return archive.open(names[0])


def _parquet(file: IO[bytes], source: str) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        parquet = pyarrow.parquet.ParquetFile(file)
        if 8 * parquet.metadata.num_rows * parquet.metadata.num_columns > 4 * MOST_BYTES:
            raise InputError(f"{source} holds over {MOST_BYTES // 2:,} cells. Split it by series.")
        frame = parquet.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{source} is not a valid Parquet file ({error}).") from None
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) or any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
