"""Numbers as people write them."""

import functools
import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynmkt.data import languages

BLANKS = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "#nv", "#n/d", "#n/b", "#saknas!"))
# The currencies that are recognised anywhere. Others, such as the rand's R, could be part of a
# name, so they are looked up only in a column that must hold numbers.
_CODES = "USD|EUR|GBP|JPY|CNY|RMB|CHF|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|ZAR|HKD|SGD|KRW"
CURRENCY = re.compile(
    rf"(?:\b[A-Z]{{1,3}})?[$£¥฿\u20a0-\u20c0]|(?<![A-Za-z])(?:{_CODES}|kr\.?|zł|Kč)(?![A-Za-z])"
)
_AFFIX = re.compile(r"^[-+(\s]*([^\W\d]+[./]?)|([^\W\d]+[./]?)[-)\s]*$")
_DASH = re.compile(r"[-–—]{1,2}")
# Spreadsheets write true and false in the language of their menus.
_TRUE = "true yes y wahr ja vrai oui verdadero sí si verdadeiro sim vero sì waar prawda tak"
_FALSE = "false no n falsch nein faux non falso não onwaar nee nej fałsz nie"
_TRUTH: dict[str, float] = {
    word: float(word in _TRUE.split()) for word in f"{_TRUE} {_FALSE}".split()
}


def _form(mark: str, group: str) -> re.Pattern[str]:
    digits = rf"\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+"
    digits += rf"|[1-9]\d?(?:{re.escape(group)}\d\d)+[{group}]\d{{3}}"  # lakhs and crores
    return re.compile(rf"(?:(?:{digits})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}
_OTHER = {".": ",", ",": "."}
_NO_NUMBER = "is not a number. Correct it, write 0 if it means none, or leave it empty if unknown"
_FORMULA = (
    "is a formula that was never calculated. Open the workbook in a spreadsheet program and save "
    "it, or write the value"
)
_OTHER_MARK = "does not use '{}' as its decimal mark, as the rest do. Correct it, or give --decimal"
_AMBIGUOUS = "could have a decimal mark or a thousands separator. Give --decimal . or --decimal ,"
_STRAY_PERCENT = "is a percentage, and the other cells are not. Use one unit"
_OTHER_UNIT = "is not in {}, as other cells are. Use one unit"


def holds_text(column: pd.Series | pd.Index) -> bool:
    """Whether a column's type can hold text, in any version of pandas."""
    return column.dtype.kind in "OU" and not isinstance(column.dtype, pd.PeriodDtype)


def names_money(text: str) -> bool:
    """Whether a column's name shows a currency, as "Cost €" and "Amount spent (HUF)" do."""
    code = re.search(r"[(\[]([A-Z]{3})[)\]]", text)
    return bool(CURRENCY.search(text) or (code and languages.is_currency(code[1])))


class Cell(NamedTuple):
    """A cell's value under each decimal mark, NaN where it has none, and its currency or %."""

    point: float
    comma: float
    unit: str = ""


def read_cell(cell: Any, any_currency: bool = False) -> Cell:
    if not isinstance(cell, str):
        try:
            return Cell(float(cell), float(cell))
        except (TypeError, ValueError, OverflowError):
            return Cell(np.nan, np.nan)
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").strip().removeprefix("'")
    text = re.sub("[\u200e\u200f]", "", text)  # marks of writing direction
    unit = _unit(text, any_currency)
    text = (text.replace(unit, "", 1) if unit else text).strip()
    if unit and _DASH.fullmatch(text):  # zero in an accounting format
        return Cell(0.0, 0.0, unit)
    text = re.sub(r"(?<=\d[.,])[-–]{1,2}$", "00", text)  # a round amount, as in "1.250,-"
    text = re.sub(r"(?<=\d)[:/][-–]$", "", text)  # the same in Sweden and in India
    sign = 1.0
    if negative := re.fullmatch(r"\((.*)\)|[-–](.*)|(.*)-", text):
        sign, text = -1.0, "".join(negative.groups(""))
    text = text.removeprefix("+").strip()

    def value(mark: str) -> float:
        if not _FORMS[mark].fullmatch(text):
            return np.nan
        number = float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        return sign * number / (100 if unit == "%" else 1)

    return Cell(value("."), value(","), unit)


def _unit(text: str, any_currency: bool) -> str:
    if familiar := CURRENCY.search(text):
        return familiar.group()
    if text.rstrip(")").endswith("%") or text.startswith("%"):
        return "%"
    if any_currency and re.search(r"[-\d]", text) and (match := _AFFIX.search(text)):
        affix = match[1] or match[2]
        return affix if languages.is_currency(affix) else ""
    return ""


class Column:
    """A column of cells, each distinct one read once.

    If it `must_be_numbers`, every currency is recognised, and true and false are one and zero.
    """

    def __init__(self, cells: pd.Series, must_be_numbers: bool = False) -> None:
        self.codes, distinct = pd.factorize(cells.astype(object), use_na_sentinel=False)
        self.cells = list(distinct)
        self.blank = np.array([_is_blank(cell) for cell in self.cells], bool)
        read = [
            Cell(np.nan, np.nan) if blank else _quick(cell, must_be_numbers)
            for cell, blank in zip(self.cells, self.blank, strict=True)
        ]
        if must_be_numbers and all(not abs(cell.point - 0.5) > 0.5 for cell in read):
            truths = [_TRUTH.get(str(cell).strip().casefold()) for cell in self.cells]
            read = [c if t is None else Cell(t, t) for c, t in zip(read, truths, strict=True)]
        self.values = {
            ".": np.array([c.point for c in read]),
            ",": np.array([c.comma for c in read]),
        }
        self.units = np.array([c.unit for c in read], object)
        self.is_text = np.array([isinstance(cell, str) for cell in self.cells], bool)

    @functools.cached_property
    def shown_mark(self) -> str | None:
        """The decimal mark that most cells prove, as "1,5" and "1.250,75" do."""
        point, comma = (~np.isnan(self.values[mark]) for mark in ".,")
        votes = {".": (point & ~comma)[self.codes].sum(), ",": (comma & ~point)[self.codes].sum()}
        return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None

    @functools.cached_property
    def implied_mark(self) -> str | None:
        """The decimal mark that makes 3.054 a neighbour of 917, in a column that proves neither.

        Small whole numbers imply nothing, since a closed shop's 15 may stand beside 12,500.
        """
        point, comma = np.abs(self.values["."]), np.abs(self.values[","])
        doubtful, exact = np.abs(point - comma) > 0, (point == comma) & (point > 0)
        if self.shown_mark or doubtful[self.codes].sum() + exact[self.codes].sum() < 5:
            return None
        if not (doubtful.any() and exact.any()) or (point[exact & self.is_text] >= 1000).any():
            return None
        typical = np.quantile(np.log(point[exact]), 0.75)
        sizes = {".": np.median(np.log(point[doubtful])), ",": np.median(np.log(comma[doubtful]))}
        nearest = min(sizes, key=lambda mark: abs(sizes[mark] - typical))
        return nearest if sizes[nearest] == max(sizes.values()) else None

    @property
    def is_money(self) -> bool:
        return bool(set(self.units) - {"", "%"})

    @property
    def is_doubtful(self) -> bool:
        """Whether the value of some cell depends on the decimal mark, as that of 1.250 does."""
        return bool((np.abs(self.values["."] - self.values[","]) > 0).any())

    @property
    def is_accounting(self) -> bool:
        """Whether amounts have a currency or thousands separators, among which a dash is zero."""
        grouped = re.compile(r"\d[,. '’\u00a0\u202f]\d{3}[.,]\d|\d,\d{3}\)?$|^\(.*\d\)$")
        return self.is_money or any(grouped.search(c) for c in self.cells if isinstance(c, str))

    def matching(self, pattern: re.Pattern[str]) -> np.ndarray:
        """The distinct cells that are no number and that match a pattern."""
        unread = np.isnan(self.values["."]) & np.isnan(self.values[","]) & self.is_text
        for i in np.flatnonzero(unread):
            unread[i] = bool(pattern.fullmatch(self.cells[i].strip()))
        return unread

    def zero_dashes(self) -> np.ndarray:
        """Take each cell that is only a dash as zero, and return the rows that hold one."""
        dashes = self.matching(_DASH)
        for values in self.values.values():
            values[dashes] = 0.0
        return dashes[self.codes]

    def numbers(
        self, decimal: str | None, default: str | None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The values, and by problem the rows that have it.

        The decimal mark is `decimal`, or else what the column's own cells show, or else `default`.
        """
        mark = decimal or self.shown_mark or self.implied_mark or default
        values, other = self.values[mark or "."], self.values[_OTHER[mark or "."]]
        units = pd.Series(self.units[self.codes][self.units[self.codes] != ""]).mode()
        unit = units.iloc[0] if len(units) else ""
        unmarked_percent = (unit == "%") & self.is_text & (np.abs(values) > 0)
        is_percent = self.units == "%"
        is_stray = is_percent[self.codes].sum() < unmarked_percent[self.codes].sum() / 2
        problems = {
            _STRAY_PERCENT: is_percent & is_stray,
            _FORMULA: self.matching(re.compile(r"=.+", re.DOTALL)),
            _NO_NUMBER: np.isnan(values) & np.isnan(other) & ~self.blank,
            _OTHER_MARK.format(mark): np.isnan(values) & ~np.isnan(other),
            _AMBIGUOUS: (mark is None) & (np.abs(values - other) > 0),
            _OTHER_UNIT.format(unit): (self.units != unit)
            & ((self.units != "") | unmarked_percent),
        }
        faults = {text: rows[self.codes] for text, rows in problems.items() if rows.any()}
        return values[self.codes], faults


def usual_mark(column: Column, others: Iterable[Column], default: str | None) -> str | None:
    """The decimal mark of a column whose own cells leave it open, or None if that is in doubt.

    Other columns of money are the best guide to a column of money, and then all the others are.
    """
    others = list(others)
    # Money seldom has three decimals, so 3.054 € is likelier to be thousands than $3.054 is.
    has_three_decimals = (column.values["."] % 1 > 0).any()
    is_foreign = set(column.units) - {"", "%", "$", "US$", "USD", "£", "GBP"}
    alike = [other for other in others if other.is_money == column.is_money]
    for guides in (alike, others):
        if marks := {other.shown_mark or other.implied_mark for other in guides} - {None}:
            default = marks.pop() if len(marks) == 1 else None
            if guides is alike:
                return default
    return None if has_three_decimals and is_foreign and default == "." else default


def _is_blank(cell: Any) -> bool:
    return cell.strip().lower() in BLANKS if isinstance(cell, str) else pd.isna(cell) is True


_PLAIN = re.compile(r"-?\d+(\.\d{4,}|\.\d\d?)?", re.ASCII)


def _quick(cell: Any, any_currency: bool) -> Cell:
    """`read_cell`, with a short cut for the plain numbers that fill most large files."""
    if isinstance(cell, str) and (plain := _PLAIN.fullmatch(cell)):
        return Cell(float(cell), np.nan if plain.group(1) else float(cell))
    return read_cell(cell, any_currency)
