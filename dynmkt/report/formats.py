"""Numbers and tables as text."""

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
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


def short(value: float) -> str:
    """A number to three significant digits, with k, M or B for thousands, millions or billions."""
    if not math.isfinite(value):
        return number(value)
    rounded = float(f"{value:.3g}")
    for size, suffix in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
        if abs(rounded) >= size * (10 if suffix == "k" else 1):
            return f"{rounded / size:g}{suffix}"
    return number(rounded, 3)


def signed(value: float) -> str:
    return "+" * bool(value > 0) + short(value)


def between(lower: float, upper: float, shown: Callable[[float], str] = short) -> str:
    return MISSING if math.isnan(lower + upper) else f"{shown(lower)} to {shown(upper)}"


def wrap(text: str, indent: str = "", lines: int | None = None) -> str:
    """A paragraph for the terminal, cut short if it has more than so many `lines`."""
    return textwrap.fill(
        text,
        100,
        max_lines=lines,
        placeholder=" ...",
        break_on_hyphens=False,
        initial_indent=indent,
        subsequent_indent=" " * len(indent),
    )


def bullets(texts: Iterable[str], lines: int | None = None) -> str:
    return "\n".join(wrap(text, "  * ", lines) for text in texts)


def percent(share: float) -> str:
    return MISSING if math.isnan(share) else f"{100 * share:.0f}%"


def share(part: float) -> str:
    """A percentage that does not round a small share to nothing."""
    return "<1%" if 0 < part < 0.005 else percent(part)


def span(lower: float, upper: float, digits: int = 3) -> str:
    if math.isnan(lower) or math.isnan(upper):
        return MISSING
    return f"{number(lower, digits)} to {number(upper, digits)}"


def day(date: object) -> str:
    """A date as text, without the midnight that a timestamp has."""
    return str(date).removesuffix(" 00:00:00")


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
