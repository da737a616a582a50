"""Calendars: evenly spaced periods, counted in days, months or plain numbers."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from dynmkt.data.dates import Dates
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
    `order` is how the dates were written, such as "dmy".
    """

    tick: Literal["number", "day", "month"]
    step: int = 1
    day: int = 1
    order: str = "#"

    @property
    def period(self) -> str:
        """What one period is called."""
        return _NAMES.get((self.tick, self.step), "period")

    @property
    def season(self) -> int | None:
        """The periods in its usual cycle."""
        return {"day": 7, "week": 52, "month": 12, "quarter": 4}.get(self.period)

    @property
    def per_year(self) -> float:
        """The periods in a year, or 0 if they are only numbered."""
        return {"day": 365.25, "month": 12, "number": 0}[self.tick] / self.step

    @property
    def horizon(self) -> int:
        """The periods over which an effect is followed, unless the user says otherwise."""
        return {"day": 91, "month": 12, "quarter": 8, "year": 10}.get(self.period, 52)

    def ticks(self, days: np.ndarray) -> np.ndarray:
        """The ticks of days since 1970, or of period numbers."""
        if self.tick != "month":
            return days
        return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)

    def dates(self, ticks: np.ndarray) -> np.ndarray:
        if self.tick == "number":
            return ticks
        if self.tick == "day":
            return ticks.astype("datetime64[D]")
        first, following = (
            (ticks + k).astype("datetime64[M]").astype("datetime64[D]") for k in (0, 1)
        )
        return np.minimum(first + (self.day - 1), following - 1)

    def label(self, tick: int | np.ndarray) -> str:
        return str(self.dates(np.array([tick]))[0])


def recognise(
    table: Table, date: str, found: Dates, series: np.ndarray
) -> tuple[Calendar, np.ndarray]:
    """A date column's calendar, and each row's tick. `series` numbers each row's series."""
    ticks = found.values
    gaps, rows = spacing(table, date, ticks, series)
    calendar = Calendar(
        "number" if found.order == "#" else "day", _commonest(gaps), order=found.order
    )
    if calendar.tick == "day" and calendar.step >= 28:
        days = ticks.astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        at_end = (days + 1).astype("datetime64[M]") != months
        day = 31 if at_end.mean() > 0.9 else _commonest((days - months).astype(int) + 1)
        if np.any(gaps % 7) or day == 31 or len(np.unique(days - months)) == 1:
            ticks = months.astype(np.int64)
            gaps, rows = spacing(table, date, ticks, series)
            calendar = Calendar("month", _commonest(gaps), day, found.order)
    if calendar.period == "period":
        calendar = replace(calendar, step=int(np.gcd.reduce(gaps)) or 1)
    off = np.zeros(len(ticks), bool)
    off[rows[gaps % calendar.step != 0]] = True
    table.check(date, off, f"is not a whole {calendar.period} after the date before it. Correct it")
    return calendar, ticks


def spacing(
    table: Table, date: str, ticks: np.ndarray, series: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gaps between a series' successive dates, and the row that ends each."""
    same, order = series[1:] == series[:-1], np.arange(len(ticks), dtype=np.uint32)
    if not np.where(same, ticks[1:] >= ticks[:-1], series[1:] > series[:-1]).all():
        order = np.lexsort((ticks, series)).astype(np.uint32)
        ticks, same = ticks[order], np.diff(series[order]) == 0
    gaps, rows = np.diff(ticks)[same], order[1:][same]
    if not gaps.all():
        twin, before = np.argmin(gaps), order[:-1][same]
        table.refuse(
            date,
            rows[twin],
            f"repeats the period of {table.row(before[twin])}. Remove one of them, or name the "
            "columns that tell the series apart with --by, or channels with --channel and --amount",
        )
    return gaps, rows


def _commonest(values: np.ndarray) -> int:
    counts = pd.Series(values, copy=False).value_counts().sort_index()
    return int(counts.idxmax()) if len(values) else 1
