"""The effect of an event, in words."""

import textwrap

import numpy as np
import pandas as pd

from dynmkt.errors import counted
from dynmkt.report.findings import Findings
from dynmkt.report.formats import number, span
from dynmkt.report.text import Text

_LISTED = 20
CAVEAT = (
    "The gap is the event's effect only if nothing else changed at the same time, and the event "
    "did not move the inputs."
)


def statement(findings: Findings, effects: pd.DataFrame, totals: pd.DataFrame, i: int) -> str:
    row, dates = findings.first_outcome(totals).iloc[i], findings.rows(effects, i).index
    if np.isnan(row.effect):
        return findings.series["reason"].iloc[i] or "It has no outcome during the event."
    first = str(dates.get_level_values(0)[0]).removesuffix(" 00:00:00")
    sure = (
        "It is clearly higher."
        if row.effect_lower > 0
        else "It is clearly lower."
        if row.effect_upper < 0
        else "A gap of this size could be chance."
    )
    share = f", or {row.relative:+.1%}" if np.isfinite(row.relative) else ""
    return (
        f"Over {counted(int(row.periods), findings.period)} from {first}, {findings.outcomes[0]} "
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
    return Text("\n\n".join(textwrap.fill(part, 100) for part in [*parts, CAVEAT]))
