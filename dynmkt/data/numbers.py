"""Numbers as people write them."""

import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

BLANKS = frozenset(("", "na", "n/a", "#n/a", "nan", "null"))
_CODES = "USD|EUR|GBP|JPY|CNY|RMB|CHF|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|ZAR|HKD|SGD|KRW"
CURRENCY = re.compile(
    rf"(?:\b(?:US|[ACR]))?[$€£¥₹₩₽₺₪฿]|(?<![A-Za-z])(?:{_CODES}|kr\.?|zł|Kč)(?![A-Za-z])"
)


def _form(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+"
    whole += rf"|[1-9]\d?(?:{re.escape(group)}\d\d)+[{group}]\d{{3}}"  # lakhs and crores
    return re.compile(rf"(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}
_NO_NUMBER = "is not a number. Correct it, write 0 if it means none, or leave it empty if unknown"
_OTHER_MARK = "does not use '{}' as its decimal mark, as the rest do. Correct it, or give --decimal"
_AMBIGUOUS = "could have a decimal mark or a thousands separator. Give --decimal . or --decimal ,"
_OTHER_UNIT = "is not in {}, as other cells are. Use one unit"


class Cell(NamedTuple):
    """A cell's value under each decimal mark, NaN where it has none, and its currency or %."""

    point: float
    comma: float
    unit: str = ""


def read_cell(cell: Any) -> Cell:
    if not isinstance(cell, str):
        try:
            return Cell(float(cell), float(cell))
        except (TypeError, ValueError):
            return Cell(np.nan, np.nan)
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").strip().removeprefix("'")
    unit = (
        found.group() if (found := CURRENCY.search(text)) else "%" * text.rstrip(")").endswith("%")
    )
    text = (text.replace(unit, "", 1) if unit else text).strip()
    sign = 0.01 if unit == "%" else 1.0
    if negative := re.fullmatch(r"\((.*)\)|-(.*)|(.*)-", text):
        sign, text = -sign, "".join(negative.groups(""))
    text = text.removeprefix("+").strip()

    def value(mark: str) -> float:
        if not _FORMS[mark].fullmatch(text):
            return np.nan
        number = float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        return np.copysign(number, sign) / (100 if unit == "%" else 1)

    return Cell(value("."), value(","), unit)


class Column:
    """A column of cells, each distinct one read once."""

    def __init__(self, cells: pd.Series) -> None:
        self.codes, distinct = pd.factorize(cells.astype(object), use_na_sentinel=False)
        self.blank = np.array([_is_blank(cell) for cell in distinct], bool)
        read = [
            Cell(np.nan, np.nan) if blank else _quick(cell)
            for cell, blank in zip(distinct, self.blank, strict=True)
        ]
        self.values = {
            ".": np.array([c.point for c in read]),
            ",": np.array([c.comma for c in read]),
        }
        self.units = np.array([c.unit for c in read], object)
        self.is_text = np.array([isinstance(cell, str) for cell in distinct], bool)

    @property
    def votes(self) -> dict[str, int]:
        """For each decimal mark, how many cells can be read with it alone."""
        point, comma = (~np.isnan(self.values[mark]) for mark in ".,")
        return {
            ".": int((point & ~comma)[self.codes].sum()),
            ",": int((comma & ~point)[self.codes].sum()),
        }

    @property
    def is_money(self) -> bool:
        return bool(set(self.units) - {"", "%"})

    def numbers(
        self, decimal: str | None, usual: str | None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The values, and by problem the rows that have it.

        The decimal mark is `decimal`, or else what the column's own cells show, or else `usual`.
        """
        votes = self.votes
        mark = decimal or (max(votes, key=lambda m: votes[m]) if any(votes.values()) else usual)
        values, other = (self.values[m] for m in (".,", ",.")[mark == ","])
        units = pd.Series(self.units[self.codes][self.units[self.codes] != ""]).mode()
        unit = units.iloc[0] if len(units) else ""
        unmarked_percent = (unit == "%") & self.is_text & (np.abs(values) > 0)
        problems = {
            _NO_NUMBER: np.isnan(values) & np.isnan(other) & ~self.blank,
            _OTHER_MARK.format(mark): np.isnan(values) & ~np.isnan(other),
            _AMBIGUOUS: (mark is None) & (np.abs(values - other) > 0),
            _OTHER_UNIT.format(unit): (self.units != unit)
            & ((self.units != "") | unmarked_percent),
        }
        found = {text: rows[self.codes] for text, rows in problems.items() if rows.any()}
        return values[self.codes], found


def _is_blank(cell: Any) -> bool:
    return cell.strip().lower() in BLANKS if isinstance(cell, str) else bool(pd.isna(cell))


_PLAIN = re.compile(r"-?\d+(\.\d{4,}|\.\d\d?)?", re.ASCII)


def _quick(cell: Any) -> Cell:
    """`read_cell`, with a short cut for the plain numbers that fill most large files."""
    if isinstance(cell, str) and (plain := _PLAIN.fullmatch(cell)):
        return Cell(float(cell), np.nan if plain.group(1) else float(cell))
    return read_cell(cell)
