"""Dates as people write them. A column has one format."""

import calendar
import datetime
import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynmkt.data.table import Table
from dynmkt.errors import InputError

_MONTHS = "january february march april may june july august september october november december"
_ORDERS = {"ymd": "year-month-day", "dmy": "day-month-year", "mdy": "month-day-year"}
_NOISE = re.compile(
    r"(?:t|,?\s+)\d{1,2}:\d\d.*$"  # a time of day
    r"|\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(?:st|nd|rd|th)\b|^'|^fy"
)
_EXCEL = datetime.date(1899, 12, 30)

# By the shape of a date, the roles that its numbers could have. N is a long number, n a short
# one, M a month's name, and q and w mark a quarter and an ISO week.
_READINGS = {
    "Nnn": ["ymd"], "nnN": ["dmy", "mdy"], "nnn": ["dmy", "mdy", "ymd"],
    "NMn": ["ymd"], "nMN": ["dmy"], "MnN": ["mdy"], "nMn": ["dmy", "ymd"], "Mnn": ["mdy"],
    "Nn": ["ym"], "nN": ["my"], "NM": ["ym"], "MN": ["my"], "Mn": ["my"],
    "nM": ["ym"], "nn": ["my", "ym"],
    "Nqn": ["yq"], "qnN": ["qy"], "qnn": ["qy"], "nqN": ["qy"], "nqn": ["qy", "yq"],
    "Nwn": ["yw"], "wnN": ["wy"], "Nwnn": ["ywd"],
    "n": ["#"], "N": ["#"], "wn": ["#"],
}  # fmt: skip
_WORDS = {"q": "q", "w": "w", "wk": "w", "week": "w", "cw": "w", "kw": "w", "m": "", "period": ""}
_ROLES = {
    "y": "year",
    "m": "month",
    "d": "day",
    "q": "quarter",
    "w": "ISO week",
    "#": "period number",
}


class Dates(NamedTuple):
    """Each row's day since 1970, or its period number if `order` is "#"."""

    values: np.ndarray
    order: str

    @property
    def format(self) -> str:
        return "-".join(_ROLES[role] for role in self.order)


def parse(table: Table, name: str, date_format: str | None = None, hint: str = "") -> Dates:
    """Read a date column. `hint` is the order to prefer if the column allows several."""
    column = table.column(name)
    table.check(name, column.isna().to_numpy(), "is not a date. Fill it in or remove the row")
    codes, distinct = pd.factorize(column)
    cells = [_text(cell) for cell in distinct]

    def check(values: list[int | None], problem: str) -> np.ndarray:
        table.check(name, np.array([value is None for value in values])[codes], problem)
        return np.array(values, np.int64)[codes]

    typed = all(isinstance(cell, datetime.date | pd.Period) for cell in distinct)
    if date_format not in (None, *_ORDERS) and not typed:
        values = [_attempt(_explicit, cell, date_format) for cell in cells]
        order = "#" if date_format == "number" else "ymd"
        return Dates(check(values, f"does not match the date format '{date_format}'"), order)

    split = [_tokens(cell) for cell in cells]
    found = {order: _read(split, order) for order in _candidates(split, hint)}
    if date_format in found:
        found = {date_format: found[date_format]}
    if not found:
        check([None] * len(cells), "is not a date. Write it as 2024-03-31, or give --date-format")
    best = min(found, key=lambda order: found[order].count(None))
    readings = {order: values for order, values in found.items() if None not in values}
    if len({tuple(values) for values in readings.values()}) > 1:
        best = hint if hint in readings else _most_regular(table, name, readings)
    if best == "#" and all(value and 30_000 < value < 60_000 for value in found[best]):
        table.warn(
            f"'{name}' is read as period numbers. If they are Excel's dates, give --date-format "
            "excel."
        )
    wrong = f"is not a date of the form {Dates(codes, best).format}, like the rest. Correct it"
    return Dates(check(found[best], f"{wrong}, or give --date-format"), best)


def looks_like_dates(column: pd.Series | pd.Index) -> bool:
    """Whether most of a column's first cells are calendar dates."""
    cells = column.dropna()[:9] if isinstance(column, pd.Index) else column.dropna().head(9)
    if pd.api.types.is_numeric_dtype(column):
        cells = [cell for cell in cells if 19_000_000 < cell < 22_000_000]
        cells = cells if len(cells) > 5 else []
    split = [_tokens(_text(cell)) for cell in cells]
    orders = [order for order in _candidates(split) if order != "#" and split[0][0] != "nn"]
    return any(3 * _read(split, order).count(None) < len(split) for order in orders)


def _text(cell: Any) -> str:
    if isinstance(cell, pd.Period):
        cell = cell.start_time
    if isinstance(cell, datetime.date):
        return cell.isoformat()[:10]
    return str(cell).strip().removesuffix(".0")


def _explicit(cell: str, date_format: str) -> int:
    if date_format == "number":
        return int(cell)
    if date_format == "excel":
        return _days(_EXCEL + datetime.timedelta(int(float(cell))))
    if "%" not in date_format:
        raise InputError(
            f"The date format '{date_format}' is none of dmy, mdy, ymd, excel, number, or a "
            "pattern such as %d.%m.%Y."
        )
    return _days(datetime.datetime.strptime(cell, date_format))


def _tokens(cell: str) -> tuple[str, list[int]]:
    """A date's shape and its numbers."""
    shape, numbers = "", []
    for token in re.findall(r"[0-9]+|[^\W\d]+", _NOISE.sub("", cell.lower())):
        months = [i for i, month in enumerate(_MONTHS.split(), 1) if month.startswith(token)]
        if token.isascii() and token.isdigit() and len(token) < 16:
            shape, numbers = shape + "nN"[len(token) > 2], [*numbers, int(token)]
        elif len(token) >= 3 and months:
            shape, numbers = shape + "M", [*numbers, months[0]]
        elif token not in "年月日":
            shape += _WORDS.get(token, "?")
    if len(numbers) == 1 and re.fullmatch(r"-\d+", cell):
        numbers = [-numbers[0]]
    return shape, numbers


def _candidates(split: list[tuple[str, list[int]]], hint: str = "") -> list[str]:
    """The orders that the commonest shape allows. Long numbers may be dates run together."""
    if not split:
        return []
    shape = Counter(shape for shape, _ in split).most_common(1)[0][0]
    if shape == "N":
        typical = np.median([numbers[0] for kind, numbers in split if kind == "N"])
        packed = (
            ["ymd", "dmy", "mdy"]
            if 1e6 < typical < 1e8
            else ["ym", "yw"]
            if 180_000 < typical < 220_000
            else []
        )
        packed = [o for o in packed if _read(split, o).count(None) <= len(split) // 10]
        return (packed[:1] if "ym" in packed and hint != "yw" else packed) or ["#"]
    return _READINGS.get(shape, [])


def _read(split: list[tuple[str, list[int]]], order: str) -> list[Any]:
    """Each date under one order of its numbers, or None where that fails."""
    fields = [_fields(shape, numbers, order) for shape, numbers in split]
    if order == "#":
        return [field.get("#") for field in fields]
    # Two-digit years begin after their widest gap, and no later than 2040.
    short = sorted({field["y"] for field in fields if field.get("y", 100) < 100}) or [0]
    first = short[int(np.diff([short[-1] - 100, *short]).argmax())]
    first += 2000 if first <= 40 else 1900
    return [_attempt(_day, field, first) for field in fields]


def _fields(shape: str, numbers: list[int], order: str) -> dict[str, int]:
    if shape == "N" and order != "#":
        digits, numbers = str(numbers[0]).zfill(2 * len(order) + 2), []
        for role in order:
            size = 4 if role == "y" else 2
            numbers, digits = [*numbers, int(digits[:size])], digits[size:]
        return (
            {}
            if digits or not 1800 <= numbers[order.index("y")] <= 2200
            else dict(zip(order, numbers, strict=True))
        )
    return dict(zip(order, numbers, strict=True)) if order in _READINGS.get(shape, ()) else {}


def _day(field: dict[str, int], first_year: int) -> int:
    year = field["y"] if field["y"] >= 100 else first_year + (field["y"] - first_year) % 100
    if "w" in field:
        return _days(datetime.date.fromisocalendar(year, field["w"], field.get("d", 1)))
    month = 3 * field["q"] - 2 if "q" in field else field["m"]
    return _days(datetime.date(year, month, field.get("d", 1)))


def _days(date: datetime.date) -> int:
    return calendar.timegm(date.timetuple()) // 86_400


def _attempt(function: Callable[..., int], *arguments: Any) -> int | None:
    try:
        return function(*arguments)
    except InputError:
        raise
    except (ValueError, KeyError, OverflowError, re.error):
        return None


def _most_regular(table: Table, name: str, readings: dict[str, list[int]]) -> str:
    """The one order that gives an even calendar, if every other gives a mostly empty one."""

    def filled(values: list[int]) -> float:
        gaps = np.diff(np.unique(values))
        return float(gaps.min() * len(gaps) / gaps.sum()) if len(gaps) > 3 else 1.0

    best, second = sorted(readings, key=lambda order: -filled(readings[order]))[:2]
    first, other = (Dates(np.zeros(0), order).format for order in (best, second))
    if filled(readings[best]) < 0.8 or filled(readings[second]) > 0.5:
        flags = " or ".join(f"--date-format {order}" for order in readings if order in _ORDERS)
        table.refuse(
            name, 0, f"and the rest could be {first} or {other}. Give {flags or '--date-format'}"
        )
    if {best, second} == {"dmy", "mdy"}:
        table.warn(
            f"'{name}' is read as {first}, since {other} would leave most periods empty. "
            "--date-format overrules this."
        )
    return best
