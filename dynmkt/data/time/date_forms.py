"""The forms in which dates are written, and the day that each cell means under each reading."""

import datetime
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dynmkt.data import languages

_TIME_OF_DAY = re.compile(
    r"(?<=\d) \d\d:\d\d:\d\d(?: [a-z]{3,4})?(?= \d{4}$)"  # before the year, as Java writes it
    r"|(?:t|(?<=\d{4}):|,?\s+(?:at\s+)?)\d{1,2}:\d\d.*$"
    r"|(?<=\d{8})t\d{4}.*$"
    r"|(?<=[ ./]\d{4}),? \d\d?(?:\.[0-5]\d){1,2}(?: [a-z]+)?$"  # 9.30, as in Denmark
    r"|,? \d\d? ?(?:h ?\d\d|[ap]m)$"
)
_TWO_YEARS = re.compile(r"(?<!\d)(\d{4})[-–/](\d{4}|\d\d)(?![-/]?\d)")
_UNIX = datetime.date(1970, 1, 1)
# The day since 1970 that is serial number 0 in each of Excel's date systems.
SERIALS = {"excel": -25_569, "excel1904": -24_107}

# By the shape of a date, the roles that its numbers could have. In a shape, N is a long number, n a
# short one, M a month's name, and q, h and w mark a quarter, a half-year and a week. In a range of
# dates, capital roles belong to its end.
_WHOLE = {
    "Nnn": ["ymd"], "nnN": ["dmy", "mdy"], "nnn": ["dmy", "mdy", "ymd"],
    "NMn": ["ymd"], "nMN": ["dmy"], "MnN": ["mdy"], "nMn": ["dmy", "ymd"], "Mnn": ["mdy"],
    "NnM": ["ydm"],
}  # fmt: skip
_RANGES = {
    "nnMN": ["dDmy"], "MnnN": ["mdDy"], "nMnMN": ["dmDMY"], "MnMnN": ["mdMDY"],
    "nnnN": ["dDmy"], "nnnnN": ["dmDMY", "mdMDY"], "nMnMn": ["dmDMY"], "MnMnn": ["mdMDY"],
    "NMnn": ["ymdD"], "NMnMn": ["ymdMD"], "Nnnn": ["ymdD"], "Nnnnn": ["ymdMD"],
    "NnnM": ["ydDm"], "NnMnM": ["ydmDM"],
    **{shape * 2: [order + order.upper() for order in orders] for shape, orders in _WHOLE.items()},
}  # fmt: skip
_READINGS = _WHOLE | _RANGES | {
    "Nn": ["ym", "yq", "yw", "yp"], "nN": ["my", "qy", "wy"], "NM": ["ym"],
    "MN": ["my"], "Mn": ["my"], "nM": ["ym"], "nn": ["my", "ym"],
    "Nqn": ["yq"], "Nnq": ["yq"], "qnN": ["qy"], "qnn": ["qy"], "nqN": ["qy"], "nqn": ["qy", "yq"],
    "Nhn": ["yh"], "hnN": ["hy"],
    # "KW" marks a week in German, but a quarter in Polish and Dutch.
    "Nwn": ["yw", "yq"], "Nnw": ["yw", "yq"], "wnN": ["wy", "qy"], "nwN": ["wy", "qy"],
    "wNn": ["yw"], "nwn": ["yw"], "wnn": ["wy"], "Nwnn": ["ywd"],
    "n": ["#"], "N": ["#"], "wn": ["#"], "wN": ["#"],
}  # fmt: skip


class Tokens(NamedTuple):
    """A cell's shape, such as "nMN" for "31 March 2024", and its numbers."""

    shape: str
    numbers: list[int]


class Reading(NamedTuple):
    """Each cell's day since 1970 or period number, and its last day if it is a range of dates.

    A cell that cannot be read so is NaN. `counted_weeks` says that weeks were counted on from the
    first, because they are not numbered as ISO 8601 numbers them.
    """

    starts: np.ndarray
    ends: np.ndarray
    counted_weeks: bool = False

    @property
    def failures(self) -> int:
        return int(np.isnan(self.starts).sum())


def tokenise(cells: Sequence[str]) -> list[Tokens]:
    """Split a column's cells, whose words are all taken to be in one language."""
    cells = _with_single_years(_with_lost_zeros(cells))
    texts = [_TIME_OF_DAY.sub("", languages.plain(cell)) for cell in cells]
    pieces = [re.findall(r"[0-9]+|[^\W\d_]+", text) for text in texts]
    words = {piece for cell in pieces for piece in cell if not piece.isdigit()}
    meanings = languages.translate(words)
    split = [_tokens(cell, meanings) for cell in pieces]
    return [
        Tokens(shape, [-numbers[0]] if re.fullmatch(r"-[0-9]{1,15}", text) else numbers)
        for text, (shape, numbers) in zip(texts, split, strict=True)
    ]


def _with_lost_zeros(cells: Sequence[str]) -> Sequence[str]:
    """Beside 2020.09, the cell 2020.1 is October: a program stored it as a number."""
    if any(re.fullmatch(r"\d\d?\.(19|20)\d\d", cell) for cell in cells):  # and 1.202 is 1.2020
        short = re.compile(r"\d\d?\.(19\d?|2|20\d)")
        return [c + "0" * (5 + c.index(".") - len(c)) if short.fullmatch(c) else c for c in cells]
    if not any(re.fullmatch(r"\d{4}[.,]0\d", cell) for cell in cells):
        return cells
    return [cell + "0" if re.fullmatch(r"\d{4}[.,]\d", cell) else cell for cell in cells]


def _with_single_years(cells: Sequence[str]) -> Sequence[str]:
    """Where each cell has a year that spans two, such as 2019/20, the first stands for it."""
    spans = [_TWO_YEARS.search(cell) for cell in cells]
    years = [(int(span[1]), int(span[2])) for span in spans if span]
    is_spanning = all((second - first) % 100 == 1 for first, second in years)
    if not is_spanning or len(set(years)) < 2 or 10 * len(years) < 8 * len(cells):
        return cells
    return [_TWO_YEARS.sub(r"\1", cell) for cell in cells]


def _tokens(pieces: list[str], meanings: dict[str, languages.Word]) -> Tokens:
    words = [
        meanings.get(piece) or languages.Word("nN"[len(piece) > 2], int(piece[:15]))
        for piece in pieces
    ]
    words = [word for word in words if word.kind]
    if words and words[0].is_weekday and sum(word.kind == "M" for word in words) > 1:
        words = words if _shape(words) in _READINGS else words[1:]
    shape, numbers = _shape(words), [word.number for word in words if word.kind in "nNM"]
    if shape not in _READINGS:
        if re.fullmatch(r"N\??N", shape) and min(numbers) > 10**7:  # 20240101-20240107
            return Tokens(
                "NnnNnn", [p for n in numbers for p in (n // 10**4, n // 100 % 100, n % 100)]
            )
        if (bare := re.sub(r"^w\??", "", shape)) in _WHOLE:  # "Week of 1 January 2024"
            return Tokens(bare, numbers)
        if (bare := re.sub(r"[?wqh]", "", shape)) in _RANGES:  # joined by "to", "bis" or the like
            return Tokens(bare, numbers)
        if shape.startswith("wn") and shape[2:] in _WHOLE | _RANGES:  # "Week 1 (1 Jan 2024)"
            return Tokens(shape[2:], numbers[1:])
        if shape.endswith("wn") and shape[:-2] in _WHOLE | _RANGES:  # "1 Jan 2024 (week 1)"
            return Tokens(shape[:-2], numbers[:-1])
    return Tokens(shape, numbers)


def _shape(words: list[languages.Word]) -> str:
    return "".join(word.kind for word in words)


def _order(roles: str) -> str:
    """The order of a date's parts, which for a range is that of either end."""
    return "".join(dict.fromkeys(roles.lower()))


def commonest_shape(split: Sequence[Tokens]) -> str:
    return Counter(tokens.shape for tokens in split).most_common(1)[0][0] if split else ""


def readings(split: Sequence[Tokens]) -> dict[str, Reading]:
    """The column under each order that its commonest shape allows, with the likeliest first."""
    shape = commonest_shape(split)
    if shape != "N":
        return {_order(roles): read(split, _order(roles)) for roles in _READINGS.get(shape, [])}
    # A long number may be a date with its parts run together.
    typical = np.median([tokens.numbers[0] for tokens in split if tokens.shape == "N"])
    orders = ["ym", "yq", "yw"] * int(1e4 < typical < 1e6) + ["ymd", "dmy", "mdy"] * int(
        1e5 < typical < 1e8
    )
    packed = {order: read(split, order) for order in orders}
    tolerated = max(len(split) // 10, int(len(split) > 5))
    packed = {order: days for order, days in packed.items() if days.failures <= tolerated}
    return packed | {"#": read(split, "#")}


def read(split: Sequence[Tokens], order: str) -> Reading:
    """Each cell under one order of its numbers."""
    fields = [_fields(tokens, order) for tokens in split]
    if order == "#":
        numbers = np.array([field.get("#", np.nan) for field in fields], float)
        return Reading(numbers, numbers + np.nan)
    _add_centuries(fields)
    starts, ends = (np.array([attempt(day, field) for field in fields]) for day in (_start, _end))
    if order in ("yw", "wy") and any(
        field.get("w") == 53 and np.isnan(start)
        for field, start in zip(fields, starts, strict=True)
    ):
        return Reading(_counted_weeks(fields), ends, counted_weeks=True)
    return Reading(starts, ends)


def _fields(tokens: Tokens, order: str) -> dict[str, int]:
    if tokens.shape == "N" and order != "#":
        return _unpacked(str(tokens.numbers[0]), order)
    for roles in _READINGS.get(tokens.shape, ()):
        if _order(roles) == order:
            return dict(zip(roles, tokens.numbers, strict=True))
    return {}


def _unpacked(digits: str, order: str) -> dict[str, int]:
    """The parts of 20240331, 240331, 202413 or 20241."""
    if len(order) == 2:
        sizes = [4, len(digits) - 4] if 5 <= len(digits) <= 6 else []
    elif len(digits) == 6:
        sizes = [2, 2, 2] if order == "ymd" else []
    else:
        digits = digits.zfill(8)
        sizes = [4 if role == "y" else 2 for role in order] if len(digits) == 8 else []
    edges = np.cumsum([0, *sizes])
    fields = {role: int(digits[a:b]) for role, a, b in zip(order, edges, edges[1:], strict=False)}
    return fields if 4 not in sizes or 1800 <= fields["y"] < 2100 else {}


def _add_centuries(fields: list[dict[str, int]]) -> None:
    """Two-digit years begin after their widest gap, and no later than 2040."""
    cells = [(field, role) for field in fields for role in "yY" if field.get(role, 100) < 100]
    short = sorted({field[role] for field, role in cells}) or [0]
    first = short[int(np.diff([short[-1] - 100, *short]).argmax())]
    first += 2000 if first <= 40 else 1900
    for field, role in cells:
        field[role] = first + (field[role] - first) % 100


def _start(field: dict[str, int]) -> int:
    if "p" in field and field["p"] <= 13:  # one of a year's 13 periods of four weeks
        field = {"y": field["y"], "w": 4 * field["p"] - 3}
    if "w" in field:
        return days(datetime.date.fromisocalendar(field["y"], field["w"], field.get("d", 1)))
    month = (
        3 * field["q"] - 2 if "q" in field else 6 * field["h"] - 5 if "h" in field else field["m"]
    )
    year = field["y"] if "y" in field else field["Y"] - (month > field["M"])
    return days(datetime.date(year, month, field.get("d", 1)))


def _end(field: dict[str, int]) -> int:
    month = field.get("M", field["m"])
    year = field["Y"] if "Y" in field else field["y"] + (month < field["m"])
    return days(datetime.date(year, month, field["D"]))


def _counted_weeks(fields: list[dict[str, int]]) -> np.ndarray:
    """Weeks of years that each have 52, or 53 if the column shows a 53rd."""
    weeks = [
        (f["y"], f["w"]) if 1 <= f.get("w", 0) <= 53 and f["y"] < 3000 else None for f in fields
    ]
    long_years = np.array(sorted({week[0] for week in weeks if week and week[1] == 53}))
    first = min((week[0] for week in weeks if week), default=2000)
    origin = days(datetime.date.fromisocalendar(first, 1, 1))

    def count(year: int, week: int) -> int:
        return 52 * (year - first) + int((long_years < year).sum()) + week - 1

    return np.array([origin + 7 * count(*week) if week else np.nan for week in weeks])


def days(date: datetime.date) -> int:
    """Days since 1970."""
    return date.toordinal() - _UNIX.toordinal()


def attempt(function: Callable[..., Any], *arguments: Any) -> float:
    """A function's result, or NaN if its arguments are no date."""
    try:
        return float(function(*arguments))
    except (ValueError, KeyError, OverflowError, re.error):
        return np.nan
