"""Reading a column of dates. A column has one format, which its cells must settle."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynmkt.data import languages
from dynmkt.data.table import Table
from dynmkt.data.time import date_forms
from dynmkt.data.time.date_forms import SERIALS, Reading
from dynmkt.errors import InputError

_ORDERS = ("ymd", "dmy", "mdy", "ym", "yq", "yw", "yp", "my", "qy", "wy")
_COUNTS = ("number", *SERIALS, "unix")
_ROLES = {
    "y": "year",
    "m": "month",
    "d": "day",
    "q": "quarter",
    "h": "half-year",
    "w": "ISO week",
    "p": "four-week period",
    "#": "period number",
}
# The days between the rows of a daily, weekly, monthly, quarterly, half-yearly or yearly table.
_USUAL_GAPS = (1, 7, 14, *range(28, 32), *range(89, 93), *range(181, 185), 364, 365, 366)
_IN_UTC = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:[03]0:00(\.0+)? ?(Z|UTC|\+00:?00)")


class Dates(NamedTuple):
    """Each row's day since 1970, or its period number if `order` is "#".

    If the cells are ranges of dates, `values` holds their first days and `ends` their last.
    """

    values: np.ndarray
    order: str
    ends: np.ndarray | None = None

    @property
    def format(self) -> str:
        return describe(self.order)

    def rows(self, keep: np.ndarray) -> "Dates":
        return Dates(self.values[keep], self.order, None if self.ends is None else self.ends[keep])


def describe(order: str) -> str:
    """An order such as "dmy" in words."""
    return "-".join(_ROLES[role] for role in order)


def parse(table: Table, name: str, date_format: str | None = None, hint: str = "") -> Dates:
    """Read a date column. `hint` is the order of the table that this one continues, if any."""
    if date_format not in (None, *_ORDERS, *_COUNTS) and "%" not in str(date_format):
        raise InputError(
            f"The date format '{date_format}' is none of {', '.join(_ORDERS[:7] + _COUNTS)}, or a "
            "pattern such as %d.%m.%Y."
        )
    column = table.column(name)
    table.check(name, column.isna().to_numpy(), "is not a date. Fill it in or remove the row")
    codes, distinct = pd.factorize(column)
    cells, asked = _texts(distinct), date_format
    if _are_swapped(*_stored_and_typed(distinct)):
        table.warn(
            f"the dates in '{name}' are text wherever the day is above 12, so a spreadsheet "
            "must have swapped the day and the month of the others. They are swapped back."
        )
    if date_format is None and (midnights := _local_midnights(distinct)):
        table.warn(
            f"the times in '{name}' look like local midnights written in UTC, so {distinct[0]} is "
            f"read as {midnights[0]}. To keep the dates as written, give --date-format ymd."
        )
        cells = midnights
    if all(isinstance(cell, datetime.date | pd.Period) for cell in distinct):
        date_format = None

    if date_format in (None, *_ORDERS):
        order, reading = _infer(table, name, cells, date_format, hint)
        form = f" of the form {describe(order)}, like the rest. Correct it" if order else ""
        problem = f"is not a date{form or '. Write it as 2024-03-31'}, or give --date-format"
    else:
        order, reading = "#" if date_format == "number" else "ymd", _explicit(cells, date_format)
        problem = f"does not match the date format '{date_format}'"
    table.check(name, np.isnan(reading.starts)[codes], problem)
    if asked in _ORDERS and asked != order and not hint:
        table.warn(
            f"--date-format {asked} has no effect, as '{name}' can only be {describe(order)}."
        )
    ends = None if np.isnan(reading.ends).all() else reading.ends[codes]
    return Dates(reading.starts.astype(np.int64)[codes], order, ends)


def probe(column: pd.Series, series: np.ndarray) -> np.ndarray | None:
    """A column's days if it holds calendar dates, with NaN for other cells, or else None.

    Plain numbers count only if they step through a calendar within each series, as sales never do.
    """
    sample = _texts(pd.unique(column.dropna().iloc[:2000]))[:60]
    if not _might_be_dates(sample):
        return None
    codes, distinct = pd.factorize(column)
    cells = _texts(distinct)
    split = date_forms.tokenise(cells)
    shape, readings = date_forms.commonest_shape(split), date_forms.readings(split)
    readings.pop("#", None)
    if form := _counted_form(cells):
        readings[form] = _explicit(cells, form)
    is_plain = shape in ("N", "Nn", "nN", "nn", "NN", "Mn", "nM")
    for reading in sorted(readings.values(), key=lambda r: (r.failures, _filled(r.starts) < 0.8)):
        days = np.append(reading.starts, np.nan)[codes]
        is_clear = not is_plain or bool(re.fullmatch(r"\d{4}-\d\d|(19|20)\d{6}", sample[-1]))
        if 3 * reading.failures < len(cells) and (is_clear or is_regular(days, series)):
            return days
    return None


def _might_be_dates(sample: list[str]) -> bool:
    """A quick test that spares names and measurements the search through languages."""
    numbers = np.array([date_forms.attempt(float, cell) for cell in sample])
    if len(sample) and np.isfinite(numbers).mean() > 0.6:
        numbers = numbers[np.isfinite(numbers)]
        is_dotted = all(re.fullmatch(r"\d\d?\.(19|20)\d\d?|\D.*", cell) for cell in sample)
        return is_dotted or bool(numbers.min() >= 1800 and _few_decimals(numbers))
    names = {re.sub(r"[\W\d]", "", cell) for cell in sample}
    dated = [bool(re.search(r"\d\D+\d|\d{4}" + r"|\d\d" * (len(names) > 2), c)) for c in sample]
    return 2 * sum(dated) > len(sample)


def _few_decimals(numbers: np.ndarray) -> bool:
    """Only years, and serial numbers with one time of day, have a fraction."""
    return bool(numbers.max() < 2200 or len(np.unique((numbers % 1).round(4))) <= 2)


def is_regular(days: np.ndarray, series: np.ndarray | None = None, gaps: Any = _USUAL_GAPS) -> bool:
    """Whether most of each series' dates are one day, week, month, quarter or year apart."""
    known = ~np.isnan(days)
    days, series = days[known], np.zeros(known.sum()) if series is None else series[known]
    order = np.lexsort((days, series))
    steps = np.diff(days[order])[np.diff(series[order]) == 0]
    steps = steps[steps > 0]
    if len(steps) < 2 or (median := np.sort(steps)[(len(steps) - 1) // 2]) not in gaps:
        return False
    return bool(np.mean(np.abs(steps / median - 1) <= 0.25) >= 0.6)


def _texts(cells: Any) -> list[str]:
    """Cells as text. Stored dates take the order of day and month that any typed ones show."""
    stored, typed = _stored_and_typed(cells)
    day_first = any(first > 12 for first, _ in typed)
    is_settled = any(max(pair) > 12 for pair in typed)
    form = "%d/%m/%Y" if day_first != _are_swapped(stored, typed) else "%m/%d/%Y"

    def text(cell: Any) -> str:
        if isinstance(cell, pd.Period):
            cell = cell.start_time
        if isinstance(cell, datetime.date) and is_settled:
            return cell.strftime(form)
        if isinstance(cell, datetime.date):
            return cell.isoformat()[:10]
        return str(cell).strip().removesuffix(".0")

    return [text(cell) for cell in pd.Index(cells)]


def _local_midnights(cells: Any) -> list[str] | None:
    """The nearest days, if the cells are times in UTC that fall on one hour of the evening.

    Summer time may move that hour by one. East of Greenwich, that is when the next day begins.
    """
    if not all(re.fullmatch(_IN_UTC, str(cell)) for cell in cells):
        return None
    times = pd.to_datetime([str(cell)[:16] for cell in cells], format="ISO8601", errors="coerce")
    days = times.round("D")
    early = (days - times) / pd.Timedelta(hours=1)
    is_midnight = not times.hasnans and early.max() > 0 and early.max() - early.min() <= 1
    return list(days.strftime("%Y-%m-%d")) if is_midnight else None


def _stored_and_typed(cells: Any) -> tuple[list[int], list[tuple[int, int]]]:
    """The days of the cells that are stored as dates, and the first two numbers of typed dates."""
    stored = [cell.day for cell in cells if isinstance(cell, datetime.date)]
    texts = (cell for cell in (cells if stored else ()) if isinstance(cell, str))
    matches = (re.match(r"(\d\d?)[-./](\d\d?)[-./]\d\d", text) for text in texts)
    return stored, [(int(match[1]), int(match[2])) for match in matches if match]


def _are_swapped(stored: list[int], typed: list[tuple[int, int]]) -> bool:
    """Whether a program took 03/04/2024 in the wrong order, and so left 13/04/2024 as text."""
    is_split = max(stored, default=13) <= 12 and all(max(pair) > 12 for pair in typed)
    return is_split and 2 * len(typed) >= len(stored)


def _explicit(cells: list[str], date_format: Any) -> Reading:
    def day(cell: str) -> float:
        if date_format == "number":
            return int(cell) if len(cell) < 16 else np.nan
        if "%" in date_format:
            # Python ignores the number of a week unless the day of the week is given too.
            monday = bool(re.search("%[UVW]", date_format)) > bool(
                re.search("%[aAuwdj]", date_format)
            )
            parsed = datetime.datetime.strptime(cell + " 1" * monday, date_format + " %u" * monday)
            return date_forms.days(parsed)
        number = float(cell.replace(",", "."))
        if date_format == "decimal year":
            year, month = divmod(round(12 * number), 12)
            is_month = abs(12 * number - round(12 * number)) < 0.07
            return date_forms.days(datetime.date(year, month + 1, 1)) if is_month else np.nan
        if date_format == "unix":  # local midnight lies within half a day of midnight in UTC
            days = round((number / 1000 if number > 1e11 else number) / 86_400)
        else:
            days = int(number) + SERIALS[date_format]
        return days if -1e5 < days < 1e5 else np.nan

    starts = np.array([date_forms.attempt(day, cell) for cell in cells])
    return Reading(starts, starts + np.nan)


def _counted_form(cells: list[str], expected: bool = False) -> str | None:
    """The format of numbers that count time: Excel's days, Unix's seconds, or years with fractions.

    Unless dates are `expected`, the numbers must be spaced as dates are.
    """
    numbers = np.array([date_forms.attempt(float, cell.replace(",", ".")) for cell in cells])
    if 3 * np.isfinite(numbers).sum() < 2 * len(cells) or not len(cells):
        return None
    numbers = numbers[np.isfinite(numbers)]
    least, most = numbers.min(), numbers.max()
    if least >= 1800 and most < 2200:
        is_fraction = (numbers % 1 > 0.53).any() or {0, 0.5} <= set(numbers % 1)
        return "decimal year" if is_fraction else None
    if not (3e8 < least <= most < 4e9 or 3e11 < least <= most < 4e12 or 1e4 < least <= most < 7e4):
        return None
    form = "excel" if most < 7e4 else "unix"
    # Row numbers step by one as days do, so daily serial numbers must be from 1982 to 2064.
    gaps = _USUAL_GAPS[1:] if form == "excel" and not 3e4 < least <= most < 6e4 else _USUAL_GAPS
    return form if expected or is_regular(_explicit(cells, form).starts, gaps=gaps) else None


def _infer(
    table: Table, name: str, cells: list[str], wanted: str | None, hint: str
) -> tuple[str, Reading]:
    """The order that the cells settle, and their days in it."""
    split = date_forms.tokenise(cells)
    readings = date_forms.readings(split)
    if "#" in readings and hint == "#":
        return "#", readings["#"]
    if wanted in readings:
        return wanted, readings[wanted]
    numbers = readings.pop("#", None)
    sound = {order: reading for order, reading in readings.items() if not reading.failures}
    is_plain = hint in sound or any(is_regular(reading.starts) for reading in sound.values())
    if not is_plain and (form := _counted_form(cells, expected=hint not in ("", "#"))):
        form = "excel1904" if form == "excel" and table.attrs.get("excel1904") else form
        reading = _explicit(cells, form)
        if form in SERIALS and not hint:
            first, last = (
                np.datetime64(int(f(reading.starts)), "D") for f in (np.nanmin, np.nanmax)
            )
            table.warn(
                f"'{name}' is read as Excel's serial dates, from {first} to {last}. If the "
                "workbook counted days from 1904, give --date-format excel1904. If these are not "
                "dates, give --date none."
            )
        return "ymd", reading
    if not readings:
        nothing = np.full(len(cells), np.nan)
        return ("", Reading(nothing, nothing)) if numbers is None else ("#", numbers)

    order = hint if hint in sound else _choose(table, name, readings, sound)
    shape = date_forms.commonest_shape(split)
    if "w" in shape and "q" in order:
        table.warn(
            f"'{name}' only counts to 4 in each year, so it is read as quarters. If it holds "
            f"weeks, give --date-format {order.replace('q', 'w')}."
        )
    _check_years(table, name, shape, readings[order])
    return order, readings[order]


def _choose(
    table: Table, name: str, readings: dict[str, Reading], sound: dict[str, Reading]
) -> str:
    """The order to read a column in. `sound` has the readings under which every cell is a date."""
    likeliest = next(iter(readings))
    if "yp" in sound and not _has_13_periods(sound):
        sound = {order: reading for order, reading in sound.items() if order != "yp"}
    filled = {order: _filled(reading.starts) for order, reading in sound.items()}
    if not sound:
        return min(readings, key=lambda order: readings[order].failures)
    if len(likeliest) == 2 and likeliest[::-1] not in readings:  # the year's place is known
        # In 2024-03 the 3 is a month, unless quarters or weeks leave far fewer periods empty.
        even = [order for order in sound if filled[order] >= min(0.8, max(filled.values()))]
        is_typo = 0 < 10 * readings[likeliest].failures <= len(readings[likeliest].starts)
        if likeliest in sound and max(filled.values()) < 0.8:
            even = [likeliest]
        order = likeliest if is_typo and filled[even[0]] < 0.5 else even[0]
        if order == "yp":
            table.warn(
                f"'{name}' is read as 13 periods of four weeks a year, dated by their first ISO "
                "weeks. If it holds weeks, give --date-format yw."
            )
        if "m" in order and (weekly := order.replace("m", "w")) in even and _names_weeks(name):
            table.warn(
                f"'{name}' is read as months. If it holds weeks, give --date-format {weekly}."
            )
        return order
    if len({reading.starts.tobytes() for reading in sound.values()}) == 1:
        return next(iter(sound))

    best, second = sorted(sound, key=lambda order: -filled[order])[:2]
    if filled[best] < 0.8 or filled[second] > 0.5:
        flags = " or ".join(f"--date-format {order}" for order in sound)
        table.refuse(
            name, 0, f"and the rest could be {describe(best)} or {describe(second)}. Give {flags}"
        )
    if {best, second} == {"dmy", "mdy"}:
        table.warn(
            f"'{name}' is read as {describe(best)}, since {describe(second)} would leave most "
            "periods empty. --date-format overrules this."
        )
    return best


def _has_13_periods(sound: dict[str, Reading]) -> bool:
    """Whether periods run to 13 with no gap, which months with one mistyped would not."""
    return "ym" not in sound and bool((np.diff(np.unique(sound["yp"].starts)) <= 35).all())


def _names_weeks(name: str) -> bool:
    return languages.time_unit(name.rpartition(",")[2], ["en"]) == "w"


def _check_years(table: Table, name: str, shape: str, reading: Reading) -> None:
    """Refuse days that were taken for years, and say when weeks are not ISO's."""
    is_sparse = _filled(reading.starts) < (0.2 if is_regular(reading.starts) else 0.6)
    if shape in ("Mn", "nM", "nn") and is_sparse:
        table.refuse(
            name,
            0,
            "and the rest have no year, or are not months. Name the year's column too, as in "
            f"--date 'year,{name}', or give --date-format",
        )
    if reading.counted_weeks:
        table.warn(
            f"'{name}' has a week 53 in a year to which ISO 8601 gives 52, so weeks are counted on "
            "from the first year's. The dates shown for them may be a few days off."
        )


def _filled(days: np.ndarray) -> float:
    """The share of the periods between the first date and the last that have a date."""
    gaps = np.diff(np.unique(days[~np.isnan(days)]))
    return float(gaps.min() * len(gaps) / gaps.sum()) if len(gaps) > 3 else 1.0
