"""Leaving out the rows of an export that are totals and not data."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dynmkt.data.numbers import Column, holds_text
from dynmkt.data.table import Table
from dynmkt.data.text import fold, is_total
from dynmkt.errors import NoRowsError, counted, listing


def _labelled(column: pd.Series, mark: str = "") -> np.ndarray:
    """The rows whose cell calls itself a total, and has the `mark` in it."""
    if not holds_text(column):
        return np.zeros(len(column), bool)
    codes, cells = pd.factorize(column)
    marked = [mark in str(cell) and is_total(cell) for cell in cells.tolist()]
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


def drop(table: Table, date: str | None, by: Sequence[str] = (), amount: str | None = None) -> None:
    """Leave out empty rows, and rows that are labelled as totals or that sum the column `amount`.

    With no dates, an empty row between others is a period, unless `read` has already removed it.
    """
    filled = np.any([column.notna().to_numpy() for _, column in table.frame.items()], axis=0)
    if date is None:
        filled = np.maximum.accumulate(filled) & np.maximum.accumulate(filled[::-1])[::-1]
        if table.attrs.get("empty_rows"):
            table.warn("empty rows are skipped, and with no dates they are not counted as periods.")
    table.frame = table.frame if filled.all() else table.frame.loc[filled]

    undated = np.ones(len(table), bool) if date is None else _undated(table.column(date))
    totals = np.zeros(len(table), bool) if date is None else _dated_totals(table, date, by, amount)
    if undated.any():
        named = np.any([_labelled(column) for _, column in table.frame.items()], axis=0)
        totals |= undated & named & (date is not None or named.mean() < 0.25)  # or it is a name
    # A word in place of the date may mean "total" in any language.
    ends = [
        end
        for end in ((0, -1) if len(table) > 5 else ())
        if undated[end] or not re.search(r"\d", str(table.column(str(date)).iloc[end]))
    ]
    if ends and amount and table.has(amount):
        values = _values(table, amount)
        for end in ends:
            others = np.nansum(np.delete(np.where(totals, 0, values), end))
            totals[end] |= others != 0 and np.isclose(values[end], others, rtol=1e-4)
    if totals.any():
        first = int(totals.argmax())
        words = [c for c in table.frame.iloc[first] if isinstance(c, str) and c[:1].isalpha()]
        labels = f" ({listing(words, 3)})" * bool(words)
        count = counted(int(totals.sum()), "row")
        table.warn(f"{count} of totals left out, first {table.row(first)}{labels}.")
        table.frame = table.frame.loc[~totals]
    if len(table) == 0:
        raise NoRowsError(f"There are 0 rows of data in {table.source}.")


def _dated_totals(table: Table, date: str, by: Sequence[str], amount: str | None) -> np.ndarray:
    """Rows with "Total" for a date, and those that sum the other rows of their period.

    A series or a campaign may be called "Total" on purpose, so a label counts alone only in the
    form "Total: ...". Any other must be borne out by the column `amount`.
    """
    totals, keys = _labelled(table.column(date)), [name for name in by if table.has(name)]
    for name in keys:
        totals |= _labelled(table.column(name), ":")
    others = [
        column
        for name, (_, column) in zip(table.names, table.frame.items(), strict=True)
        if holds_text(column) and fold(name) not in map(fold, (date, *keys, amount or ""))
    ]
    if not others:
        return totals
    period = pd.MultiIndex.from_arrays([table.column(key) for key in (date, *keys)]).factorize()[0]
    if period.max() + 1 == len(table):
        return totals
    for column in others:
        rows = _labelled(column, ":")
        totals |= rows & (np.bincount(period, ~rows) > 0)[period]
    if amount is None or not table.has(amount):
        return totals
    values = np.nan_to_num(_values(table, amount))
    for column in others:
        totals |= _summing(table, column.mask(totals), np.where(totals, 0, values), period)
    return totals


def _summing(table: Table, labels: pd.Series, values: np.ndarray, period: np.ndarray) -> np.ndarray:
    """The rows of any label whose amounts are the sum of their periods' other rows."""
    codes, names = pd.factorize(labels)
    named, is_sum = _labelled(labels), np.zeros(len(labels), bool)

    def adds_up(rows: np.ndarray, others: np.ndarray, least: int) -> bool:
        claimed, total = (np.bincount(period, values * part) for part in (rows, others))
        judged = (claimed != 0) & (np.bincount(period, others & (values != 0)) >= least)
        agrees = np.isclose(claimed, total, rtol=2e-3, atol=0)[judged]
        return bool(2 * len(agrees) > max(np.count_nonzero(claimed), 4) and agrees.mean() > 0.9)

    # An unlabelled total is the largest row of its period, and has at least two parts.
    largest = pd.Series(np.abs(values)).groupby(period).idxmax().to_numpy()
    for code in {*np.unique(codes[named]), pd.Series(codes[largest]).mode().iloc[0]} - {-1}:
        rows = codes == code
        is_sum |= rows & adds_up(rows, ~rows & ~named, 1 if named[rows].any() else 2)
    is_sum |= named & adds_up(named & ~is_sum, ~named, 1)  # subtotals, which add up together
    if unsure := list(names[np.unique(codes[named & ~is_sum])]):
        table.warn(
            f"{listing(unsure, 3)} in '{labels.name}' could be a total, but is not the sum of "
            "its period's other rows. If it is a total, remove its rows."
        )
    return is_sum


def _values(table: Table, name: str) -> np.ndarray:
    """A column's numbers, with NaN for any cell that is none."""
    if not holds_text(column := table.column(name)):
        return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)  # pyright: ignore
    cells = Column(column, must_be_numbers=True)
    return cells.numbers(*table.decimal_marks(cells))[0]
