"""Leaving out the rows of an export that are totals and not data."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dynmkt.data.numbers import Column, holds_text
from dynmkt.data.table import Table
from dynmkt.data.text import fold, is_total
from dynmkt.errors import NoRowsError, counted


def _labelled(column: pd.Series, pattern: str = "") -> np.ndarray:
    """The rows whose cell calls itself a total, and has the pattern in it."""
    if not holds_text(column):
        return np.zeros(len(column), bool)
    codes, cells = pd.factorize(column)
    marked = [is_total(cell) and bool(re.search(pattern, str(cell))) for cell in cells]
    return np.array([*marked, False])[codes]


def _undated(column: pd.Series) -> np.ndarray:
    """The rows with no date, for which Google Ads writes two dashes."""
    return (column.isna() | column.isin(["-", "--"] if holds_text(column) else [])).to_numpy(bool)


def summing_the_rest(channels: Mapping[str, np.ndarray]) -> list[str]:
    """The channel, if there is one, whose spend is always the sum of two or more others."""
    if len(channels) < 3:
        return []
    half = sum(np.nan_to_num(spend) for spend in channels.values()) / 2
    sums = [n for n, spend in channels.items() if np.allclose(np.nan_to_num(spend), half, 2e-3, 0)]
    return sums if len(sums) == 1 else []


def drop(
    table: Table, date: str | None, by: Sequence[str] = (), outcome: str | None = None
) -> None:
    """Leave out empty rows, and rows that are labelled as totals or that sum the outcome.

    With no dates, an empty row between others is a period, unless `read` has already removed it.
    """
    filled = np.any([column.notna().to_numpy() for _, column in table.frame.items()], axis=0)
    if date is None:
        filled = np.maximum.accumulate(filled) & np.maximum.accumulate(filled[::-1])[::-1]
        if table.attrs.get("empty_rows"):
            table.warn("empty rows are skipped, and with no dates they are not counted as periods.")
    table.frame = table.frame if filled.all() else table.frame.loc[filled]

    undated = np.ones(len(table), bool) if date is None else _undated(table.column(date))
    totals = np.zeros(len(table), bool) if date is None else _dated_totals(table, date, by)
    if undated.any():
        named = np.any([_labelled(column) for _, column in table.frame.items()], axis=0)
        totals |= undated & named & (date is not None or named.mean() < 0.25)  # or it is a name
    if undated.any() and outcome and table.has(outcome) and len(table) > 5:
        cells = Column(table.column(outcome), must_be_numbers=True)
        values = cells.numbers(*table.decimal_marks(cells))[0]
        for end in (0, -1):
            rest = np.nansum(np.delete(np.where(totals, 0, values), end))
            totals[end] |= undated[end] and rest != 0 and np.isclose(values[end], rest, rtol=1e-4)
    if totals.any():
        table.warn(
            f"{counted(int(totals.sum()), 'row')} of totals left out, first "
            f"{table.row(int(totals.argmax()))}."
        )
        table.frame = table.frame.loc[~totals]
    if len(table) == 0:
        raise NoRowsError(f"There are 0 rows of data in {table.source}.")


def _dated_totals(table: Table, date: str, by: Sequence[str]) -> np.ndarray:
    """Rows with "Total" for a date, or with such a label beside other rows of the same period.

    A series may be called "Total" on purpose, so among the keys only "Total: ..." counts.
    """
    totals, keys = _labelled(table.column(date)), [name for name in by if table.has(name)]
    for name in keys:
        totals |= _labelled(table.column(name), ":")
    for name, (_, column) in zip(table.names, table.frame.items(), strict=True):
        if fold(name) not in map(fold, (date, *keys)) and (rows := _labelled(column)).any():
            periods = [table.column(key).astype(object).to_numpy() for key in (date, *keys)]
            shared = pd.Series(~rows).groupby(periods, dropna=False, sort=False).transform("any")
            totals |= rows & shared.to_numpy(bool)
    return totals
