"""Tables laid flat: as CSV that a spreadsheet opens safely, and as text."""

from typing import Any

import pandas as pd

from dynmkt.report.formats import Sheet, day, number

_MOST_ROWS = 60

_ACTIVE = ("=", "+", "-", "@", "\t", "\r")


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_ACTIVE) else cell


def as_typed(text: str) -> str:
    """The inverse of `inert`, for a table of ours that comes back as an input."""
    return text[1:] if inert(text[1:]) == text else text


def flatten(table: pd.DataFrame) -> pd.DataFrame:
    """The index's labels as columns."""
    return table.reset_index(drop=not any(table.index.names), allow_duplicates=True)


def to_csv(table: pd.DataFrame, digits: int | None = 12) -> bytes:
    """UTF-8 with a byte-order mark, without which Excel assumes a legacy code page.

    With no `digits`, numbers keep all of theirs.
    """
    flat = flatten(table)
    for i, dtype in enumerate(flat.dtypes):
        if dtype in (object, "str"):
            cells = flat.iloc[:, i]
            flat.isetitem(i, cells.map({cell: inert(cell) for cell in cells.unique()}))
    header = [inert(str(name)) for name in flat.columns]
    return flat.to_csv(index=False, header=header, float_format=digits and f"%.{digits}g").encode(
        "utf-8-sig"
    )


def shown(table: pd.DataFrame) -> Sheet:
    """A table's first rows as text."""

    def cell(value: Any) -> str:
        return number(value) if isinstance(value, float) else day(value)

    flat = flatten(table)
    rows = [[cell(value) for value in row] for row in flat.head(_MOST_ROWS).itertuples(index=False)]
    if len(flat) > _MOST_ROWS:
        rows.append([f"{len(flat) - _MOST_ROWS:,} more", *[""] * (flat.shape[1] - 1)])
    return Sheet([str(name) for name in flat.columns], rows, range(table.index.nlevels))
