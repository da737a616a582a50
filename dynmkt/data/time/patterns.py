"""Calendars whose periods are unevenly spaced in a pattern that repeats.

Trading days skip the same days each week, and retail months are four or five weeks long. Each row
is one period, so that no period is invented for a weekend or for the other weeks of a month.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

_WEEKDAYS_FROM_1970 = 3  # 1 January 1970 was a Thursday
# The weeks in each period of a retail calendar. Every five or six years one gains a 53rd week.
_RETAIL = ((4, 4, 5), (4, 5, 4), (5, 4, 4), (4,), (13,), (52,))
# Retail years usually begin or end on the weekday nearest to a month's turn, or on a month's last
# or first. These are the earliest days that each rule allows, counted from the first of a month.
_YEAR_RULES = (-3, -4, -6, -7, 0, -1)
_NAMES = {91: "retail quarter", 28: "four-week period", 364: "retail year"}


@dataclass(frozen=True)
class Pattern:
    """Periods are numbered one after another, and the number is the period's tick.

    Attributes:
        cycle: The days after which the pattern repeats, or 0 if it repeats every month.
        starts: The days of a cycle on which periods are dated, where cycles are counted from 1970.
            In a month they count from 1, and 31 is its end.
        leaps: The ticks that follow a 53rd week, each of which delays all later dates by a week.
    """

    cycle: int
    starts: tuple[int, ...]
    leaps: tuple[int, ...] = ()

    @property
    def period(self) -> str:
        if self.cycle == 7:
            return "trading day"
        if self.cycle == 0:
            return "half-month" if len(self.starts) == 2 else "ten-day period"
        return "retail month" if len(self.starts) == 3 else _NAMES[self.cycle]

    @property
    def per_year(self) -> float:
        cycles = 365.25 / 7 if self.cycle == 7 else 364 // self.cycle if self.cycle else 12
        return cycles * len(self.starts)

    @property
    def season(self) -> int | None:
        if self.cycle == 7:
            return len(self.starts)
        return int(self.per_year) if self.per_year > 1 else None

    @property
    def horizon(self) -> int:
        return 13 * len(self.starts) if self.cycle == 7 else max(int(self.per_year), 8)

    @property
    def slack(self) -> int:
        """The days by which a later date may differ from the pattern, after a 53rd week."""
        return 7 if self.cycle > 7 else 0

    def describe(self) -> str:
        """What the pattern means for the model, as the end of a sentence."""
        if self.cycle == 7:
            names = pd.to_datetime(list(self.starts), unit="D").day_name()
            listed = sorted(
                zip((np.array(self.starts) + _WEEKDAYS_FROM_1970) % 7, names, strict=True)
            )
            return (
                f"rows fall only on {', '.join(name for _, name in listed)}. Each is one period, "
                f"so a week has {len(self.starts)} periods, and forecasts and plans skip the other "
                "days"
            )
        return f"each row is taken as one {self.period}, and a year has {self.per_year:g} of them"

    def days(self, ticks: np.ndarray) -> np.ndarray:
        """The date of each tick, in days since 1970."""
        cycles, place = np.divmod(ticks, len(self.starts))
        start = np.array(self.starts)[place]
        if self.cycle == 0:
            return day_of_month(cycles, start).astype(np.int64)
        return cycles * self.cycle + start + 7 * np.searchsorted(self.leaps, ticks, "right")

    def ticks(self, days: np.ndarray) -> np.ndarray:
        """The tick whose date is nearest to each day."""
        length, count = self.cycle or 365.2425 / 12, len(self.starts)
        first = int((days.min() - 7 * len(self.leaps)) // length - 2) * count
        dated = self.days(np.arange(first, int(days.max() // length + 3) * count))
        return first + np.searchsorted((dated[1:] + dated[:-1]) / 2, days)


def day_of_month(months: np.ndarray, day: np.ndarray | int) -> np.ndarray:
    """That day of each month since 1970, or the month's last if it is shorter."""
    first, following = (
        (months + k).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        for k in (0, 1)
    )
    return np.minimum(first + (day - 1), following - 1).astype("datetime64[D]")


def candidate(days: np.ndarray, gaps: np.ndarray) -> Pattern | None:
    """The pattern that some distinct, sorted days may follow, given the gaps within each series."""
    if len(days) < 5 or not len(gaps):
        return None
    if not (np.diff(days) % 7).any():
        return _retail(days)
    if np.gcd.reduce(gaps) > 1:
        return None
    if np.median(gaps) < 7:
        counts = weekday_counts(days)
        open_days = np.flatnonzero(counts)
        is_steady = len(open_days) < 7 and counts[open_days].min() >= max(3, counts.max() / 2)
        return Pattern(7, tuple(open_days.tolist())) if is_steady else None
    dates = pd.to_datetime(days, unit="D")
    starts = np.unique(np.where(dates.is_month_end, 31, dates.day))
    divides_months = len(starts) in (2, 3) and np.median(gaps) < 20
    return Pattern(0, tuple(starts.tolist())) if divides_months else None


def weekday_counts(days: np.ndarray) -> np.ndarray:
    return np.bincount(days % 7, minlength=7)


def _retail(days: np.ndarray) -> Pattern | None:
    weeks = np.diff(days) // 7
    fits = [
        (leaps, lengths) for lengths in _RETAIL if (leaps := _leaps(weeks, lengths)) is not None
    ]
    if not fits:
        return None
    leaps, lengths = min(fits, key=lambda fit: len(fit[0]))
    if len(lengths) == 1 and not leaps:  # evenly spaced
        return None
    cycle = 7 * sum(lengths)
    starts = tuple(sorted(((days[0] + 7 * np.cumsum([0, *lengths[:-1]])) % cycle).tolist()))
    first = int(Pattern(cycle, starts).ticks(days[:1])[0])
    pattern = Pattern(cycle, starts, tuple(first + leap for leap in leaps))
    last = int(pattern.ticks(days[-1:])[0])
    return _with_future_leaps(pattern, first, last) if leaps else pattern


def _leaps(weeks: np.ndarray, lengths: tuple[int, ...]) -> list[int] | None:
    """The periods that follow a 53rd week, if these gaps in weeks are periods of such lengths."""
    coming, period, leaps = itertools.cycle(lengths), 0, []
    for gap in weeks.tolist():
        while gap > 1:
            gap, period = gap - next(coming), period + 1
        if gap < 0 or weeks.min() < 4:
            return None
        leaps += [period] * gap
    years = np.diff(leaps) * np.mean(lengths) / 52
    return leaps if (years > 4.5).all() and len(weeks) >= 0.7 * period else None


def _with_future_leaps(pattern: Pattern, first: int, last: int) -> Pattern:
    """Add the next century's 53rd weeks, which keep each year's start in a seven-day window."""
    per_year, leap = int(pattern.per_year), pattern.leaps[-1]
    anchor = pd.Timestamp(int(pattern.days(np.array([leap]))[0]), unit="D")
    month = (anchor + pd.Timedelta(days=15)).replace(day=1)

    def offset(known: Pattern, tick: int) -> int:
        """The days from the first of the month at which years turn to this year's start."""
        turn = np.datetime64(month, "M") + np.timedelta64((tick - leap) // per_year, "Y")
        return int(known.days(np.array([tick]))[0] - turn.astype("datetime64[D]").astype(int))

    seen = [offset(pattern, t) for t in range(first, last + 1) if (t - leap) % per_year == 0]
    allowed = [rule for rule in _YEAR_RULES if max(seen) - 6 <= rule <= min(seen)]
    earliest = allowed[0] if allowed else max(seen) - 6
    for tick in range(leap, last + 100 * per_year, per_year):
        if tick > last and offset(pattern, tick) < earliest:
            pattern = Pattern(pattern.cycle, pattern.starts, (*pattern.leaps, tick))
    return pattern
