"""Numbers and tables as text."""

import math
from collections.abc import Sequence
from typing import NamedTuple

MISSING = "-"


def number(value: float, digits: int = 4) -> str:
    """A number to a few significant digits, in plain notation wherever that is short."""
    if math.isnan(value):
        return MISSING
    if math.isinf(value):
        return "infinite"
    if 10 ** (digits - 1) <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"


def percent(share: float) -> str:
    return MISSING if math.isnan(share) else f"{100 * share:.0f}%"


def span(lower: float, upper: float, digits: int = 3) -> str:
    if math.isnan(lower) or math.isnan(upper):
        return MISSING
    return f"{number(lower, digits)} to {number(upper, digits)}"


def p_value(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


class Sheet(NamedTuple):
    """A table of text, in the order of `columns`' arguments."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: Sequence[int] = (0,)


def columns(
    header: Sequence[str], rows: Sequence[Sequence[str]], left: Sequence[int] = (0,)
) -> str:
    """A table with aligned columns. Those listed in `left` are flush left and the rest right."""
    lines = [[" ".join(cell.split()) for cell in line] for line in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            [
                "",
                *(
                    cell.ljust(w) if i in left else cell.rjust(w)
                    for i, (cell, w) in enumerate(zip(line, widths, strict=True))
                ),
            ]
        ).rstrip()
        for line in lines
    )
