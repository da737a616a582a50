"""Turning a file's columns of text into numbers, where that is beyond doubt and loses nothing."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from dynmkt.data import numbers
from dynmkt.data.numbers import Column

_CODE = re.compile(r"\d+(\.\d+)?([eE]\d+)?", re.ASCII)
_YEAR_AND_PART = re.compile(r"(?:19|20)\d\d[.,](\d\d?)", re.ASCII)


def convert(
    frame: pd.DataFrame, decimal: str | None, default: str | None, warn: Callable[[str], None]
) -> pd.DataFrame:
    """The frame with its columns of numbers converted. `default` is the likelier decimal mark.

    Its `attrs` record what conversion would otherwise lose: which columns showed a currency, and
    the spellings of numbers that may be codes, such as the region 1.10.
    """
    cells = {i: frame.iloc[:, i] for i in range(frame.shape[1])}
    texts = {
        i: Column(c) for i, c in cells.items() if numbers.holds_text(c) and _might_be_numbers(c)
    }
    shown = {column.shown_mark or column.implied_mark for column in texts.values()} - {None}
    spellings, marks = {}, {}
    for i, column in texts.items():
        name = str(frame.columns[i])
        marks[name] = numbers.usual_mark(column, texts.values(), default)
        values, problems = column.numbers(decimal, marks[name])
        if problems or np.isnan(values).all() or (typed := _spellings(column)) is None:
            continue
        if typed:
            spellings[name] = " ".join(typed)
        if decimal is None and (note := mark_remark(name, column, values, default, bool(shown))):
            warn(note)
        integral = np.isfinite(values).all() and (values % 1 == 0).all()
        is_small = integral and np.abs(values).max() < 2**53
        cells[i] = pd.Series(values.astype(np.int64) if is_small else values, frame.index)
    result = pd.DataFrame(cells, frame.index).set_axis(frame.columns, axis=1).infer_objects()
    money = [str(frame.columns[i]) for i, column in texts.items() if column.is_money]
    mark = default if not shown else shown.pop() if len(shown) == 1 else None
    result.attrs = {"decimal": decimal, "usual_decimal": mark, "money": money}
    result.attrs |= {"spellings": spellings} if spellings else {}
    return result


def mark_remark(
    name: str, column: Column, values: np.ndarray, default: str | None, guided: bool = False
) -> str | None:
    """What to say of a column whose points could be decimal marks or thousands separators.

    It is `guided` if some column of its file shows which mark is the decimal one.
    """
    if column.implied_mark == "," and default == ".":
        return (
            f"the points in '{name}' are read as thousands separators, since its other cells are "
            "whole numbers of that size. If they are decimal marks, give --decimal ."
        )
    is_money = column.is_money or numbers.names_money(name)
    if (
        (is_money or not guided)
        and column.is_doubtful
        and not column.shown_mark
        and (values % 1 > 0).any()
    ):
        example = column.cells[column.codes[int(np.argmax(values % 1 > 0))]]
        reason = "holds money" if is_money else "does not show which mark is the decimal one"
        return (
            f"'{name}' {reason}, and '{example}' is read as having three decimals. If that mark "
            "separates thousands, name the other one with --decimal."
        )
    return None


def shrunk_thousands(values: np.ndarray) -> np.ndarray:
    """The rows that look like thousands taken for decimals, as 1.25 and 3.054 do beside 917."""
    is_fraction, none = values % 1 > 0, np.zeros(len(values), bool)
    fractions, integers = np.abs(values[is_fraction]), np.abs(values[~is_fraction])
    integers = integers[integers > 0]
    if min(len(fractions), len(integers)) < 3 or fractions.min() < 1:
        return none
    has_three = np.allclose(fractions.round(3), fractions, 0) and any(
        fractions.round(2) != fractions
    )
    return is_fraction if has_three and np.median(integers) > 10 * np.median(fractions) else none


def _might_be_numbers(column: pd.Series) -> bool:
    """False for names and dates, and for codes that would lose digits as numbers."""
    cells = pd.Series([str(cell) for cell in column.dropna().unique()[:20]], dtype=object)
    if np.isnan([numbers.read_cell(cell)[:2] for cell in cells]).all():
        return False
    cells = pd.Series(column.dropna().unique()).astype(str)
    return not cells.str.fullmatch(r"0\d[\d.]*|\d{16,}").any() and not _are_periods(cells)


def _are_periods(cells: pd.Series) -> bool:
    """Whether distinct cells count months or weeks, as 2020.09, 2020.10 and 2020.11 do."""
    if len(cells) < 3 or not any(map(_YEAR_AND_PART.fullmatch, cells[:3])):
        return False
    parts = [(cell[:4], match[1]) for cell in cells if (match := _YEAR_AND_PART.fullmatch(cell))]
    periods = np.sort([100 * int(year) + int(part) for year, part in parts])
    return len(parts) > 0.8 * len(cells) and bool(np.mean(np.diff(periods) == 1) > 0.6)


def _spellings(column: Column) -> list[str] | None:
    """The cells of a column of possible codes that their numbers would spell differently.

    It is None if two codes would become one number, so that the column must stay text.
    """
    cells = [cell for cell, blank in zip(column.cells, column.blank, strict=True) if not blank]
    if len(cells) > max(len(column.codes) / 2, 50):  # keys repeat, unless the table is small
        return []
    if not all(isinstance(cell, str) and _CODE.fullmatch(cell) for cell in cells):
        return []
    values = [float(cell) for cell in cells]
    if len(set(filter(None, values))) < np.count_nonzero(values):
        return None
    if all(cell.endswith(".0") for cell in cells):  # whole numbers that a program wrote as floats
        return []
    return [c for c, value in zip(cells, values, strict=True) if c != str(value).removesuffix(".0")]
