"""Calendars: evenly spaced periods, counted in days, months or plain numbers."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from dynmkt.data.table import Table

_NAMES = {
    ("day", 1): "day",
    ("day", 7): "week",
    ("month", 1): "month",
    ("month", 3): "quarter",
    ("month", 12): "year",
}


@dataclass(frozen=True)
class Calendar:
    """A period is `step` ticks. A tick is a day or a month since 1970, or a period's own number.

    `day` is the day of the month on which a monthly date falls; 31 is the month's end.
    """

    tick: Literal["number", "day", "month"]
    step: int = 1
    day: int = 1

    @property
    def period(self) -> str:
        """What one period is called."""
        return _NAMES.get((self.tick, self.step), "period")

    def dates(self, ticks: np.ndarray) -> np.ndarray:
        if self.tick == "number":
            return ticks
        if self.tick == "day":
            return ticks.astype("datetime64[D]")
        first, following = (
            (ticks + k).astype("datetime64[M]").astype("datetime64[D]") for k in (0, 1)
        )
        return np.minimum(first + (self.day - 1), following - 1)

    def label(self, tick: int) -> str:
        return str(self.dates(np.array([tick]))[0])


def recognise(table: Table, date: str, series: np.ndarray) -> tuple[Calendar, np.ndarray]:
    """A date column's calendar, and each row's tick. `series` numbers each row's series."""
    column = table.column(date)
    table.check(date, column.isna().to_numpy(), "is not a date. Fill it in or remove the row")
    if pd.api.types.is_numeric_dtype(column):
        values = table.numbers(date)
        table.check(date, values % 1 != 0, "is neither a date nor a whole period number")
        ticks = values.astype(np.int64)
        return Calendar(
            "number", int(np.gcd.reduce(_spacing(table, date, ticks, series)[0])) or 1
        ), ticks

    parsed = pd.to_datetime(column, format="ISO8601", errors="coerce")
    table.check(date, parsed.isna().to_numpy(), "is not a date. Write it as 2024-03-31")
    days = parsed.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
    ticks, months = days.astype(np.int64), days.astype("datetime64[M]")
    gaps, rows = _spacing(table, date, ticks, series)
    calendar = Calendar("day", _commonest(gaps))
    if calendar.step >= 28 and np.any(gaps % 7):
        ticks = months.astype(np.int64)
        gaps, rows = _spacing(table, date, ticks, series)
        at_end = (days + 1).astype("datetime64[M]") != months
        day = 31 if at_end.all() else _commonest((days - months).astype(int) + 1)
        calendar = Calendar("month", _commonest(gaps), day)
    if calendar.period == "period":
        calendar = Calendar(calendar.tick, int(np.gcd.reduce(gaps)) or 1, calendar.day)
    off = np.zeros(len(ticks), bool)
    off[rows[gaps % calendar.step != 0]] = True
    table.check(date, off, f"is not a whole {calendar.period} after the date before it. Correct it")
    return calendar, ticks


def _spacing(
    table: Table, date: str, ticks: np.ndarray, series: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gaps between a series' successive dates, and the row that ends each."""
    order = np.lexsort((ticks, series))
    same = np.diff(series[order]) == 0
    gaps, rows, before = np.diff(ticks[order])[same], order[1:][same], order[:-1][same]
    if not gaps.all():
        twin = np.argmin(gaps)
        table.refuse(
            date,
            rows[twin],
            f"repeats the period of {table.row(before[twin])}. Remove one of them, or name the "
            "columns that tell the series apart with --by",
        )
    return gaps, rows


def _commonest(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()]) if len(values) else 1
