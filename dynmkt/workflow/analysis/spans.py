"""Spans of time that a user names: dates, months, quarters and years."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from dynmkt.data.panel import Panel
from dynmkt.data.time.calendar import Calendar
from dynmkt.errors import InputError, counted, one_of, warn

UNITS = {"month": ("M", 12), "quarter": ("Q", 4), "year": ("Y", 1)}
_FORM = re.compile(r"\d{4}(-\d\d(-\d\d)?|-?Q[1-4])?", re.IGNORECASE)


class Span(NamedTuple):
    """The periods that are dated from `first` to `last`, which are dates or period numbers."""

    name: str
    first: Any
    last: Any
    is_whole: bool = True  # the data cover all that was asked for

    def holds(self, dates: np.ndarray) -> np.ndarray:
        return (dates >= self.first) & (dates <= self.last)

    def mask(self, panel: Panel, series: np.ndarray) -> Bool[np.ndarray, "series time"]:
        """Its periods in some series, up to the last outcome of each."""
        time = np.arange(panel.y.shape[1])
        return self.holds(panel.dates(series[:, None], time)) & (time < panel.length[series, None])


def year(calendar: Calendar) -> int:
    """The periods back to the same time a year earlier, on the same weekday. It is 0 if unknown."""
    week = calendar.season if calendar.per_year > 100 else None
    return 52 * week if week else round(calendar.per_year)


def timeline(panel: Panel, series: np.ndarray) -> np.ndarray:
    """The dates on which any of some series has a period, in order."""
    ends = np.unique(np.column_stack([panel.start, panel.length])[series], axis=0)
    ticks = [start + panel.calendar.step * np.arange(length) for start, length in ends]
    return panel.calendar.dates(np.unique(np.concatenate(ticks)))


def of(dates: np.ndarray, is_whole: bool = True) -> Span:
    """The span of some dates, which is named after the first and the last."""
    return Span(f"{dates[0]} to {dates[-1]}", dates[0], dates[-1], is_whole)


def read(calendar: Calendar, span: Any, option: str) -> Span:
    """A span such as "2024-Q1", "2024-01-01:2024-06-30" or a pair. An end may be left open."""
    ends = span if isinstance(span, tuple | list) else str(span).split(":")
    if len(ends) > 2 or not ends:
        raise InputError(f"{option} is {span!r}; give START:END, such as 2024-01-01:2024-06-30.")
    first, last = _end(calendar, ends[0], option, 0), _end(calendar, ends[-1], option, -1)
    if first > last:
        raise InputError(f"{option} ends on {last}, before it starts on {first}. Swap the two.")
    return Span(str(ends[0]).strip() if len(ends) == 1 else "", first, last)


def _end(calendar: Calendar, moment: Any, option: str, side: int) -> Any:
    """The first day of a moment such as "2024-03" if `side` is 0, and its last if that is -1."""
    text = moment.isoformat()[:10] if hasattr(moment, "isoformat") else str(moment).strip()
    text = text[:10] if isinstance(moment, np.datetime64) else text
    is_numbered = calendar.tick == "number"
    if moment is None or not text:
        return ((-np.inf, np.inf) if is_numbered else np.array(["0001", "9999"], "M8[D]"))[side]
    try:
        if is_numbered:
            return int(text)
        if not _FORM.fullmatch(text):
            raise ValueError
        days = pd.Period(text).asfreq("D", "end" if side else "start")
        return np.datetime64(days.ordinal, "D")
    except ValueError:
        kind = "a date such as 2024-03-31, or 2024-03, 2024-Q1 or 2024"
        kind = "a period number, as the data have no dates" if is_numbered else kind
        raise InputError(f"{option} has '{text}'; give {kind}.") from None


def within(panel: Panel, series: np.ndarray, asked: Span, option: str) -> Span:
    """The part of a span that the data cover. A warning says so if that is not all of it."""
    dates = timeline(panel, series)
    if not len(inside := dates[asked.holds(dates)]):
        raise InputError(
            f"The data have no {panel.calendar.period} within {option}. They run from {dates[0]} "
            f"to {dates[-1]}."
        )
    unbounded = read(panel.calendar, (None, None), option)
    ends = zip(asked[1:3], unbounded[1:3], _beyond(panel, series), strict=True)
    span = of(inside, not any(end != limit and asked.holds(day) for end, limit, day in ends))
    if not span.is_whole:
        text = (
            f"The data cover only a part of {option}: {counted(len(inside), panel.calendar.period)}"
        )
        warn(f"{text}, from {span.name}.")
    return span._replace(name=asked.name or span.name)


def _beyond(panel: Panel, series: np.ndarray) -> np.ndarray:
    """The dates of the periods just before and just after the data."""
    ticks = panel.ticks(series, -1).min(), panel.ticks(series, panel.length[series]).max()
    return panel.calendar.dates(np.array(ticks))


def every(panel: Panel, series: np.ndarray, unit: str, span: Span) -> list[Span]:
    """The months, quarters or years within a span. A period belongs to that of its date."""
    one_of("every", unit, tuple(UNITS))
    (code, per_year), calendar = UNITS[unit], panel.calendar
    if calendar.per_year < 0.9 * per_year:
        reason = f"one {calendar.period} of the data is longer than a {unit}"
        raise InputError(
            f"Returns cannot be given by {unit}, as "
            f"{reason if calendar.per_year else 'the data have no dates'}. Give start and end."
        )
    dates = np.sort(np.append(timeline(panel, series), _beyond(panel, series)))
    inside, units = span.holds(dates), pd.DatetimeIndex(dates).to_period(code)
    return [
        of(dates[inside & (units == one)], bool(inside[units == one].all()))._replace(
            name=str(one).replace("Q", "-Q")
        )
        for one in units[inside].unique()
    ]


def latest(panel: Panel, series: np.ndarray) -> Span:
    """The last year of the data, or all of them if they are shorter."""
    dates = timeline(panel, series)
    return of(dates[-(year(panel.calendar) or panel.calendar.horizon) :])


def comparable(panel: Panel, series: np.ndarray) -> tuple[Span, Span]:
    """The latest periods, up to a year of them, and the same ones a year before.

    Data of a year or less give their two halves.
    """
    dates, back = timeline(panel, series), year(panel.calendar) or panel.calendar.horizon
    back = back if len(dates) > back else len(dates) // 2
    count = min(back, len(dates) - back)
    return of(dates[-count:]), of(dates[-back - count : -back])


def year_before(panel: Panel, span: Span) -> Span:
    calendar = panel.calendar
    if not (back := year(calendar)):
        raise InputError(
            "The data have no dates, so there is no year before. Give the periods to compare "
            "with, using against (--against)."
        )
    ticks = calendar.ticks(np.array([span.first, span.last]).astype(np.int64))
    return Span("", *calendar.dates(ticks - back * calendar.step))
