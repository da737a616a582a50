"""The rows of one sheet of an Excel workbook."""

import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from dynmkt.errors import InputError, listing, suggestion


def sheet_rows(
    file: IO[bytes], source: str, sheet: str | int | None, limit: int
) -> Iterator[list[Any]]:
    """A sheet is chosen by name, or by its position from 1. `limit` is on the unpacked bytes."""
    import openpyxl

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) > limit:
            raise InputError(
                f"{source} unpacks to more than {limit:,} bytes. Save it as CSV or Parquet."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and other things not read
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        chosen = _choose({page.title: page for page in book.worksheets}, source, sheet)
        yield from map(list, _values(chosen))
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever its XML and zip readers do
        raise InputError(
            f"{source} is not a sound .xlsx workbook ({error}). Save it again."
        ) from None


def _values(page: Any) -> Iterator[tuple[Any, ...]]:
    page.reset_dimensions()  # the stated ones are often wrong, and would cut the table short
    return page.iter_rows(values_only=True)


def _choose(pages: dict[str, Any], source: str, sheet: str | int | None) -> Any:
    if sheet is None:
        tables = [name for name, page in pages.items() if _holds_a_table(page)] or list(pages)[:1]
        if len(tables) > 1:
            raise InputError(f"{source} has the sheets {listing(tables)}. Choose one with --sheet.")
        return pages[tables[0]]
    known = {str(i): page for i, page in enumerate(pages.values(), 1)}
    known |= {name.strip().casefold(): page for name, page in pages.items()}
    if (wanted := str(sheet).strip().casefold()) not in known:
        raise InputError(
            f"{source} has no sheet '{sheet}'.{suggestion(str(sheet), pages)} It has "
            f"{listing(pages)}."
        )
    return known[wanted]


def _holds_a_table(page: Any) -> bool:
    rows = itertools.islice(_values(page), 100)
    return sum(sum(cell is not None for cell in row) > 1 for row in rows) > 2
