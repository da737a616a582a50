"""Calendars: the periods of a table, counted in days, months, plain numbers or a pattern."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from dynmkt.data.table import Table
from dynmkt.data.time import patterns
from dynmkt.data.time.dates import Dates
from dynmkt.data.time.patterns import Pattern
from dynmkt.errors import counted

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

    Attributes:
        day: The day of the month on which a monthly date falls; 31 is the month's end.
        order: How the dates were written, such as "dmy".
        pattern: What dates the ticks, if periods are unevenly spaced as trading days are.
    """

    tick: Literal["number", "day", "month", "pattern"]
    step: int = 1
    day: int = 1
    order: str = "#"
    # Checkpoints are matched by this class's repr, which must stay as it is for the other ticks.
    pattern: Pattern | None = field(default=None, repr=False)

    @property
    def period(self) -> str:
        """What one period is called."""
        return self.pattern.period if self.pattern else _NAMES.get((self.tick, self.step), "period")

    @property
    def season(self) -> int | None:
        """The periods in its usual cycle."""
        if self.pattern:
            return self.pattern.season
        return {"day": 7, "week": 52, "month": 12, "quarter": 4}.get(self.period)

    @property
    def per_year(self) -> float:
        """The periods in a year, or 0 if they are only numbered."""
        if self.pattern:
            return self.pattern.per_year
        return {"day": 365.25, "month": 12, "number": 0}[self.tick] / self.step

    @property
    def horizon(self) -> int:
        """The periods over which an effect is followed, unless the user says otherwise."""
        if self.pattern:
            return self.pattern.horizon
        return {"day": 91, "month": 12, "quarter": 8, "year": 10}.get(self.period, 52)

    def ticks(self, days: np.ndarray) -> np.ndarray:
        """The ticks of days since 1970, or of period numbers."""
        if self.pattern:
            return self.pattern.ticks(days)
        if self.tick != "month":
            return days
        return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)

    def dates(self, ticks: np.ndarray) -> np.ndarray:
        if self.pattern:
            return self.pattern.days(ticks).astype("datetime64[D]")
        if self.tick == "month":
            return patterns.day_of_month(ticks, self.day)
        return ticks if self.tick == "number" else ticks.astype("datetime64[D]")

    def label(self, tick: int | np.ndarray) -> str:
        return str(self.dates(np.array([tick]))[0])


# Given the position of a row, the words that name its series, such as " for region North".
Owner = Callable[[int], str]


def recognise(
    table: Table, date: str, dates: Dates, series: np.ndarray, owner: Owner, uneven: bool = True
) -> tuple[Calendar, np.ndarray]:
    """A date column's calendar, and each row's tick.

    `series` numbers each row's series. Unless `uneven`, no pattern such as trading days is sought.
    """
    ticks = dates.values
    gaps, rows = spacing(table, date, ticks, series, owner)
    calendar = Calendar(
        "number" if dates.order == "#" else "day", _commonest(gaps), order=dates.order
    )
    is_uneven = calendar.tick == "day" and len(gaps) and gaps.min() < gaps.max()
    if uneven and is_uneven and (pattern := _pattern(table, date, ticks, series, gaps)):
        return Calendar("pattern", order=dates.order, pattern=pattern), pattern.ticks(ticks)
    if calendar.tick == "day" and calendar.step >= 28:
        days = ticks.astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        at_end = (days + np.timedelta64(1, "D")).astype("datetime64[M]") != months
        day = 31 if at_end.mean() > 0.9 else _commonest((days - months).astype(int) + 1)
        # Dates such as each month's first Monday are four or five weeks apart.
        by_weekday = calendar.step <= 35 and gaps.min() == 28 and np.mean(gaps == 35) > 0.2
        if np.any(gaps % 7) or day == 31 or len(np.unique(days - months)) == 1 or by_weekday:
            ticks = months.astype(np.int64)
            gaps, rows = spacing(table, date, ticks, series, owner)
            calendar = Calendar("month", _commonest(gaps), day, dates.order)
    if calendar.period == "period":
        calendar = replace(calendar, step=int(np.gcd.reduce(gaps)) or 1)
    off = np.zeros(len(ticks), bool)
    off[rows[gaps % calendar.step != 0]] = True
    table.check(date, off, f"is not a whole {calendar.period} after the date before it. Correct it")
    return calendar, ticks


def _pattern(
    table: Table, date: str, days: np.ndarray, series: np.ndarray, gaps: np.ndarray
) -> Pattern | None:
    """The pattern of uneven dates, if most rows of a series are then one period apart."""
    distinct = np.sort(pd.unique(days))
    if (pattern := patterns.candidate(distinct, gaps)) is None:
        counts = patterns.weekday_counts(distinct)
        rare = (counts > 0) & (5 * counts < counts.max())
        if rare.any() and _commonest(gaps) == 1:
            strays = np.flatnonzero(rare[days % 7])
            table.warn(
                f"some days of the week have hardly any rows in '{date}', so they count as periods "
                "with unknown spend. To model trading days alone, remove the "
                f"{counted(len(strays), 'row')} on those days, first {table.row(strays[0])}."
            )
        return None
    steps, _ = spacing(table, date, pattern.ticks(days), series, lambda row: "")
    if np.mean(steps == 1) < 0.7:
        return None
    table.warn(f"{pattern.describe()}.")
    return pattern


def spacing(
    table: Table, date: str, ticks: np.ndarray, series: np.ndarray, owner: Owner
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
            f"repeats the period of {table.row(before[twin])}{owner(int(rows[twin]))}. Remove one "
            "of them, or add such rows up with --repeats sum, or name the columns that tell the "
            "series apart with --by, or channels with --channel and --amount",
        )
    return gaps, rows


def _commonest(values: np.ndarray) -> int:
    counts = pd.Series(values, copy=False).value_counts().sort_index()
    return int(counts.idxmax()) if len(values) else 1
