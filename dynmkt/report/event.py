"""The effect of an event, in words."""

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd

from dynmkt.errors import counted
from dynmkt.report.findings import Findings
from dynmkt.report.formats import day, number, span
from dynmkt.report.text import Text

_LISTED = 20


def basis(without: Mapping[str, float]) -> str:
    """What the counterfactual assumes."""
    levels = " and ".join(f"{name} at {number(level)}" for name, level in without.items())
    return f"The counterfactual holds {levels}. " * bool(without) + (
        "The gap is the event's effect only if nothing else changed at the same time, and the "
        f"event did not move the {'other ' * bool(without)}inputs."
    )


def overview(findings: Findings, totals: pd.DataFrame) -> str:
    rows = findings.first_outcome(totals).dropna(subset="effect")
    up, down = (rows["effect_lower"] > 0).sum(), (rows["effect_upper"] < 0).sum()
    return (
        f"The outcome is clearly higher than expected in {up:,} series, clearly lower in {down:,} "
        f"and unclear in {len(rows) - up - down:,}. One in twenty would be clear by chance. The "
        f"gaps add up to {number(rows['effect'].sum())}."
    )


def clarity(lower: float, upper: float, subject: str = "It") -> str:
    """What a gap's interval says of the outcome."""
    if lower > 0 or upper < 0:
        return f"{subject} is clearly {'higher' if lower > 0 else 'lower'}."
    return "A gap of this size could be chance."


def statement(findings: Findings, effects: pd.DataFrame, totals: pd.DataFrame, i: int) -> str:
    row, dates = findings.first_outcome(totals).iloc[i], findings.rows(effects, i).index
    if np.isnan(row.effect):
        return findings.series["reason"].iloc[i] or "It has no outcome during the event."
    first = day(dates.get_level_values(0)[0])
    sure = clarity(row.effect_lower, row.effect_upper)
    share = f", or {row.relative:+.1%}" if np.isfinite(row.relative) else ""
    periods = counted(count := len(dates.get_level_values(0).unique()), findings.period)
    periods = f"the {row.periods:.0f} observed of {periods}" if row.periods < count else periods
    return (
        f"Over {periods} from {first}, {findings.outcomes[0]} "
        f"came to {number(row.actual)} against an expected {number(row.counterfactual)}. The gap "
        f"is {number(row.effect)} (95% interval {span(row.effect_lower, row.effect_upper)})"
        f"{share}. {sure}"
    )


def summary(findings: Findings, effects: pd.DataFrame, totals: pd.DataFrame) -> Text:
    count = len(findings.keys)
    parts = [
        f"{findings.label(i)}: ".lstrip(": ") + statement(findings, effects, totals, i)
        for i in range(min(count, _LISTED))
    ]
    parts += [f"The table of totals has {count - _LISTED:,} more series."] * (count > _LISTED)
    return Text("\n\n".join(textwrap.fill(part, 100) for part in [*parts, effects.attrs["basis"]]))
