"""Tables as CSV that a spreadsheet opens safely."""

from typing import Any

import pandas as pd

_ACTIVE = ("=", "+", "-", "@", "\t", "\r")


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_ACTIVE) else cell


def flatten(table: pd.DataFrame) -> pd.DataFrame:
    """The index's labels as columns."""
    return table.reset_index(drop=not any(table.index.names), allow_duplicates=True)


def to_csv(table: pd.DataFrame) -> bytes:
    """UTF-8 with a byte-order mark, without which Excel assumes a legacy code page."""
    flat = flatten(table)
    for i, dtype in enumerate(flat.dtypes):
        if dtype in (object, "str"):
            cells = flat.iloc[:, i]
            flat.isetitem(i, cells.map({cell: inert(cell) for cell in cells.unique()}))
    header = [inert(str(name)) for name in flat.columns]
    return flat.to_csv(index=False, header=header, float_format="%.12g").encode("utf-8-sig")
