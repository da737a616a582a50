"""Tables as one formatted Excel workbook, in which text is never a formula."""

import datetime
import io
import re
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.report import sheets

_MARK = b"dynmkt"  # the archive's comment, which any program that saves the workbook drops
_MOST_ROWS, _MOST_CELLS, _LONGEST_TEXT = 1_000_000, 2_000_000, 32_767
_ILLEGAL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_WIDEST = 70


def build(tables: Mapping[str, pd.DataFrame], summary: Sequence[str] = ()) -> bytes:
    """A sheet for each table. The sentences of any `summary` go on a sheet before them."""
    import openpyxl

    book, flat = (
        openpyxl.Workbook(write_only=True),
        {n: sheets.flatten(t) for n, t in tables.items()},
    )
    large = [n for n, table in flat.items() if len(table) > _MOST_ROWS or table.size > _MOST_CELLS]
    summary = [
        *summary,
        *(f"The table {n} is too large for a sheet. See its CSV file." for n in large),
    ]
    flat = ({"summary": pd.DataFrame({"Summary": summary})} if summary else {}) | flat
    for name in (name for name in flat if name not in large):
        title = name.removeprefix("review_").replace("_", " ").capitalize()[:31]
        _fill(book.create_sheet(title), flat[name])
    buffer = io.BytesIO()
    book.save(buffer)
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.comment = _MARK
    return buffer.getvalue()


def is_untouched(path: Path) -> bool:
    """Whether a file is a workbook of ours that nobody has saved since."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.comment == _MARK
    except (OSError, zipfile.BadZipFile):
        return False


def _fill(sheet: Any, table: pd.DataFrame) -> None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Font, PatternFill
    from openpyxl.utils import get_column_letter

    wrapped = Alignment(wrap_text=True, vertical="top")

    def cell(value: Any, style: str = "General") -> Any:
        if isinstance(value, float) and np.isinf(value):
            value = "infinite" if value > 0 else "minus infinite"
        if isinstance(value, str):
            made = WriteOnlyCell(sheet, _ILLEGAL.sub(" ", value)[:_LONGEST_TEXT])
            made.data_type = "s"
            if sheets.inert(value) != value:
                made.quotePrefix = True  # it then stays text when someone edits the cell
            if len(value) > _WIDEST:
                made.alignment = wrapped
            return made
        if pd.isna(value):
            return None
        made = WriteOnlyCell(sheet, value)
        made.number_format = "yyyy-mm-dd" if isinstance(value, datetime.date) else style
        return made

    header, styles = [cell(str(name)) for name in table.columns], []
    for j, (name, values) in enumerate(table.items()):
        header[j].font = Font(bold=True, color="FFFFFF")
        header[j].fill = PatternFill("solid", fgColor="1F6FB2")
        styles.append(_style(str(name), values))
        texts = [len(value) for value in values.head(200) if isinstance(value, str)]
        width = max([len(str(name)) + 2, 14, *texts]) + 2
        sheet.column_dimensions[get_column_letter(j + 1)].width = min(width, _WIDEST + 30)
    sheet.freeze_panes = "B2" if table.shape[1] > 1 else "A2"
    if table.shape[1] > 1:
        sheet.auto_filter.ref = f"A1:{get_column_letter(table.shape[1])}{len(table) + 1}"
    sheet.append(header)
    for row in table.astype(object).itertuples(index=False):
        sheet.append([cell(value, style) for value, style in zip(row, styles, strict=True)])


def _style(name: str, values: pd.Series) -> str:
    """A number format that suits a column's usual size. The cells keep all their digits."""
    if values.dtype.kind != "f":
        return "General"
    if name in ("spend_share", "effect_share", "media_share", "chance", "coverage"):
        return "0.0%"
    sizes = values[np.isfinite(values) & (values != 0)].abs()
    if len(sizes) and sizes.quantile(0.1) < 0.01:
        return "General"
    return "#,##0" if sizes.min() >= 100 else "#,##0.00" if sizes.median() >= 1 else "0.000"
