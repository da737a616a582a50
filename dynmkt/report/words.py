"""The findings in plain words, for a reader who will not look at the tables."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from dynmkt.errors import counted
from dynmkt.report import event, launch, learning
from dynmkt.report.findings import Findings
from dynmkt.report.formats import number, percent, span

ASSOCIATION = (
    "These are associations. They measure what spending causes only if it was varied on purpose, "
    "as in an experiment, and not in step with expected demand."
)
_POOR_MAPE, _POOR_COVERAGE = 20, 0.8
_RARE = 0.05  # a probability of inclusion
_TECHNICAL = ("conservative", "non_normal")


def per_unit(findings: Findings, measure: str) -> str:
    return f"in {findings.outcomes[0]} per {'1 spent' if measure == 'return on spend' else 'unit'}"


def _half_lives(names: pd.Index) -> Iterator[tuple[str, str]]:
    """The derived quantities that are half-lives, each with a subject."""
    for name in names:
        if match := re.fullmatch(r"half_life(?:\[(.*)\])?", name):
            yield name, "How long it lasts" + (f" ({match[1]})" if match[1] else "")


def _length(findings: Findings, time: float) -> str:
    return (
        findings.time_unit if (size := number(time, 2)) == "1" else f"{size} {findings.time_unit}s"
    )


def results(
    findings: Findings, tables: Mapping[str, pd.DataFrame], i: int
) -> Iterator[tuple[str, str]]:
    """For one series, a subject and a statement on each channel, on duration and on accuracy."""
    returns = (
        findings.rows(findings.first_outcome(tables["returns"]), i)
        if "returns" in tables
        else pd.DataFrame()
    )
    if "not_mixed" in findings.rows(findings.notes, i).index:
        yield "Unreliable", "The sampler's chains disagree, so no finding below can be relied on."
    if "impact" in tables:
        yield "The event", event.statement(findings, tables["impact"], tables["impact_totals"], i)
    yield from launch.statements(findings, i)
    yield from launch.forecast(findings, tables, i)
    chances = findings.rows(tables["inclusion"], i) if "inclusion" in tables else pd.DataFrame()
    chances = {name: row.probability for name, row in chances.iterrows() if 0 < row.prior < 1}
    for channel, row in returns.iterrows():
        low, high = row.average_lower, row.average_upper
        if np.isnan(row.average):
            yield str(channel), "Its effect cannot be estimated from these data."
            continue
        if chances.get(channel, 1) < _RARE:
            chance = "under 1%" if chances[channel] < 0.01 else percent(chances[channel])
            yield (
                str(channel),
                f"It probably has no effect: the chance that it matters is {chance}.",
            )
            continue
        sure = (
            "It clearly helps."
            if low > 0
            else "It goes with a lower outcome."
            if high < 0
            else "The data cannot tell whether it has any effect."
        )
        if channel in chances:
            sure += f" The probability that it matters is {percent(chances[channel])}."
        yield (
            str(channel),
            (
                f"{sure} Its {row.measure.replace('per unit', '').strip()} averages "
                f"{number(row.average, 3)} {per_unit(findings, row.measure)} "
                f"(95% interval {span(low, high)}), and a little more would return "
                f"{number(row.marginal, 3)}."
            ),
        )
    if others := {name: p for name, p in chances.items() if name not in findings.media}:
        likely = sorted((name for name in others if others[name] >= 0.5), key=lambda n: -others[n])
        named = ", ".join(f"{name} ({percent(others[name])})" for name in likely)
        yield "Other inputs", f"More likely than not to matter: {named or 'none'}."
    derived = findings.rows(findings.derived, i)
    unlikely = findings.media and all(chances.get(c, 1) < 0.5 for c in findings.media)
    for name, subject in () if unlikely else _half_lives(derived.index):
        life, low, high = derived.loc[name]
        interval = "" if np.isnan(low) else f" (95% interval {span(low, high, 2)})"
        text = f"An effect halves every {_length(findings, life)}{interval}."
        text = f"No effect is seen beyond its first {findings.period}." if life == 0 else text
        if not np.isnan(life):
            yield subject, "No fading is seen." if np.isinf(life) else text
    yield from learning.statements(findings, tables, i)
    if not np.isnan(mape := findings.score("mape")[i]):
        sample = (
            f"In the {counted(findings.holdout, findings.period)} held out"
            if findings.holdout
            else "On the data used to fit it"
        )
        covered = percent(findings.score("coverage")[i])
        yield (
            "Accuracy",
            f"{sample}, the model's predictions one {findings.period} ahead miss by {mape:.1f}% on "
            f"average, and {covered} of outcomes fall in their 95% intervals.",
        )


def overview(findings: Findings, tables: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, str]]:
    """The same across many series."""
    returns = (
        findings.inner(findings.first_outcome(tables["returns"]))
        if "returns" in tables
        else pd.DataFrame()
    )
    if findings.event:
        yield "The event", event.overview(findings, tables["impact_totals"])
    for channel, rows in returns.groupby(level=0, sort=False):
        known = rows.dropna(subset="average")
        if not len(known):
            yield str(channel), "Its effect cannot be estimated in any series."
            continue
        low, middle, high = np.quantile(known["average"], [0.25, 0.5, 0.75])
        up, down = (known["average_lower"] > 0).sum(), (known["average_upper"] < 0).sum()
        yield (
            str(channel),
            (
                f"It clearly helps in {up:,} series, goes with a lower outcome in {down:,} and is "
                f"unclear in {len(known) - up - down:,}. "
                f"The median series returns {number(middle, 3)} "
                f"{per_unit(findings, known['measure'].iloc[0])}, and the middle half "
                f"{span(low, high)}."
            ),
        )
    yield from launch.overview(findings)
    derived = findings.wide(findings.derived, "estimate")
    for name, subject in _half_lives(derived.columns):
        life = _length(findings, derived[name].median())
        yield subject, f"In the median series an effect halves every {life}."
    sample = "in the holdout" if findings.holdout else "on the data used to fit"
    mape = pd.Series(findings.score("mape")).median()
    yield (
        "Accuracy",
        f"In the median series, predictions one {findings.period} ahead miss by {number(mape, 3)}% "
        f"{sample}.",
    )


def _poor(findings: Findings) -> np.ndarray:
    return (findings.score("mape") > _POOR_MAPE) | (findings.score("coverage") < _POOR_COVERAGE)


def doubts(findings: Findings, i: int) -> Iterator[str]:
    """Reasons to doubt one series' results."""
    if findings.holdout and _poor(findings)[i]:
        yield "Accuracy in the holdout is poor, so the model misses something that matters."
    yield from (
        text
        for kind, text in findings.rows(findings.notes, i)["text"].items()
        if kind not in _TECHNICAL and not (findings.launches and kind == "boundary")
    )


def general_doubts(findings: Findings, many: bool) -> Iterator[str]:
    if findings.media:
        yield ASSOCIATION
    if findings.event:
        yield findings.event
    elif not findings.holdout:
        yield "No periods were held out, so accuracy on new data is untested."
    elif many and (poor := int(_poor(findings).sum())):
        yield (
            f"Holdout accuracy is poor in {poor:,} series: errors above "
            f"{_POOR_MAPE}%, or intervals that cover under {percent(_POOR_COVERAGE)}."
        )
    if findings.media and not findings.seasonal:
        yield (
            "The model has no season. Unless the controls carry it, "
            "seasonal demand can be credited to media."
        )
    yield from findings.remarks
