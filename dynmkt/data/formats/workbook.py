"""One sheet of an Excel workbook, in the present format or the old one."""

import contextlib
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, NamedTuple

from dynmkt.data.numbers import names_money
from dynmkt.errors import InputError, counted, listing, suggestion

_SAMPLE = 200  # the rows whose number formats are looked at


class Sheet(NamedTuple):
    """A sheet's cells, and what only its formatting shows.

    Attributes:
        money: The positions of the columns whose numbers are formatted as money.
        hidden: The numbers of the hidden rows, counted from 1.
        counts_from_1904: The workbook's serial dates count from 1904, and not from 1900.
    """

    rows: list[list[Any]]
    money: set[int]
    hidden: set[int]
    counts_from_1904: bool

    def notes(self, source: str, rows: Iterable[int]) -> list[str]:
        """A remark if any of these rows of data is hidden."""
        hidden = sorted(self.hidden.intersection(rows))
        return [
            f"{source} has {counted(len(hidden), 'hidden row')}, first row {first}. Hidden rows "
            "are read like the others, so delete any that should not count."
            for first in hidden[:1]
        ]


@contextlib.contextmanager
def _refusing(message: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and other things not read
            yield
    except InputError:
        raise
    except Exception as error:  # the readers raise whatever their XML, zip and record parsers do
        raise InputError(message.replace("CAUSE", str(error))) from None


def read_xlsx(file: IO[bytes], source: str, sheet: str | int | None, limit: int) -> Sheet:
    """A sheet is chosen by name, or by its position from 1. `limit` is on the unpacked bytes."""
    import openpyxl

    with _refusing(f"{source} is not a valid .xlsx workbook (CAUSE). Save it again."):
        archive = zipfile.ZipFile(file)
        if sum(entry.file_size for entry in archive.infolist()) > limit:
            raise InputError(
                f"{source} unpacks to more than {limit:,} bytes. Save it as CSV or Parquet."
            )

        def mentions(pattern: bytes, part: str) -> bool:
            names = (name for name in archive.namelist() if part in name)
            return any(re.search(pattern, archive.read(name)) for name in names)

        book: Any = openpyxl.load_workbook(file, read_only=True, data_only=True)
        shown = {page.title: page.sheet_state == "visible" for page in book.worksheets}
        title = _choose(shown, lambda name: _cells(book[name], values_only=True), source, sheet)
        rows = [list(row) for row in _cells(book[title], values_only=True)]
        sample = itertools.islice(_cells(book[title]), _SAMPLE)
        money = _money([[(c.value, c.number_format) for c in row] for row in sample])

        # Formulas and hidden rows each take another pass, so the XML is searched for them first.
        if mentions(rb"<(\w+:)?f[ >]", "worksheets/"):
            written = _cells(openpyxl.load_workbook(file, read_only=True)[title])
            is_stale = mentions(rb'fullCalcOnLoad="(1|true)"', "workbook.xml")
            _restore_formulas(rows, written, _cells(book[title]), is_stale)
        hidden = set()
        if mentions(rb'row [^>]*hidden="(1|true)"', "worksheets/"):
            heights = openpyxl.load_workbook(file, data_only=True)[title].row_dimensions
            hidden = {number for number, row in heights.items() if row.hidden}
        return Sheet(rows, money, hidden, book.epoch.year == 1904)


def _cells(page: Any, values_only: bool = False) -> Iterator[tuple[Any, ...]]:
    page.reset_dimensions()  # the stated ones are often wrong, and would cut the table short
    return page.iter_rows(values_only=values_only)


def _restore_formulas(rows: list[list[Any]], written: Any, saved: Any, is_stale: bool) -> None:
    """Put back the text of each formula that has no saved result, so that it cannot pass for one.

    A program that cannot calculate saves nothing, or saves 0 and marks the workbook as stale.
    """
    formulas = [
        (i, j, formula.value, result)
        for i, pair in enumerate(zip(written, saved, strict=True))
        for j, (formula, result) in enumerate(zip(*pair, strict=True))
        if formula.data_type == "f"
    ]
    calculated = {j for _, j, _, result in formulas if result.value}
    for i, j, formula, result in formulas:
        is_absent = result.value is None and result.data_type != "str"
        if is_absent or (is_stale and j not in calculated and not result.value):
            rows[i][j] = str(getattr(formula, "text", formula))


def read_xls(file: IO[bytes], source: str, sheet: str | int | None, limit: int) -> Sheet:
    """As `read_xlsx`, for the format of Excel 97 to 2003."""
    import xlrd

    advice = "Save it as .xlsx or CSV, with no password."
    with _refusing(f"{source} is a damaged or locked workbook (CAUSE). {advice}"):
        content, log = file.read(limit), io.StringIO()
        book: Any = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=log)

        def value(cell: Any) -> Any:
            if cell.ctype == xlrd.XL_CELL_DATE:
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
            if cell.ctype == xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code[cell.value]
            if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
                return int(cell.value)
            return None if cell.value == "" else cell.value

        def values(name: str) -> Iterator[list[Any]]:
            return (list(map(value, row)) for row in book.sheet_by_name(name).get_rows())

        def number_format(cell: Any) -> str | None:
            known = book.format_map.get(book.xf_list[cell.xf_index].format_key)
            return known and known.format_str

        title = _choose({s.name: s.visibility == 0 for s in book.sheets()}, values, source, sheet)
        page = book.sheet_by_name(title)
        sample = itertools.islice(page.get_rows(), _SAMPLE)
        money = _money([[(value(c), number_format(c)) for c in row] for row in sample])
        hidden = {i + 1 for i, row in page.rowinfo_map.items() if row.hidden}
        return Sheet(list(values(title)), money, hidden, book.datemode == 1)


def _money(rows: list[list[tuple[Any, str | None]]]) -> set[int]:
    """The columns in which most numbers have a currency in their format."""
    votes: Counter[int] = Counter()
    for row in rows:
        for j, (value, number_format) in enumerate(row):
            if isinstance(value, int | float):
                votes[j] += 1 if _shows_currency(number_format or "") else -1
    return {j for j, margin in votes.items() if margin > 0}


@functools.lru_cache(256)
def _shows_currency(number_format: str) -> bool:
    """[$€-407] is a currency, [$-409] only a language, and _€ a space as wide as the sign."""
    if re.search(r"\[\$[^-\]]", number_format):
        return True
    return names_money(re.sub(r'\[[^\]]*\]|_.|["\\]', "", number_format))


def _choose(
    shown: dict[str, bool], rows: Callable[[str], Any], source: str, sheet: str | int | None
) -> str:
    """The title of the sheet to read. A hidden sheet is read only on request."""
    if sheet is None:
        visible = [name for name in shown if shown[name]] or list(shown)
        tables = [name for name in visible if _holds_a_table(rows(name))] or visible[:1]
        if len(tables) > 1:
            raise InputError(f"{source} has the sheets {listing(tables)}. Choose one with --sheet.")
        return tables[0]
    known = {str(i): name for i, name in enumerate(shown, 1)}
    known |= {name.strip().casefold(): name for name in shown}
    if (wanted := str(sheet).strip().casefold()) not in known:
        raise InputError(
            f"{source} has no sheet '{sheet}'.{suggestion(str(sheet), shown)} It has "
            f"{listing(shown)}."
        )
    return known[wanted]


def _holds_a_table(rows: Any) -> bool:
    top = itertools.islice(rows, 100)
    return sum(sum(cell is not None for cell in row) > 1 for row in top) > 2
