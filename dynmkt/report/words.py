"""The findings in plain words, for a reader who will not look at the tables."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from dynmkt.errors import counted, listing
from dynmkt.report import event, launch, learning, returns, verdicts
from dynmkt.report.findings import Findings
from dynmkt.report.formats import number, percent, span

ASSOCIATION = (
    "These are associations. They measure what spending causes only if it was varied on purpose, "
    "as in a geo experiment, and not in step with expected demand."
)
_POOR_MAPE, _POOR_COVERAGE = 20, 0.8
_ALL = 1.1  # a share of the outcome that leaves room for error
_LISTED = 3  # half-lives that get a statement each
_TECHNICAL = ("conservative", "non_normal")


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
    yield verdicts.statement(findings, i)
    if "impact" in tables:
        yield "The event", event.statement(findings, tables["impact"], tables["impact_totals"], i)
    yield from launch.statements(findings, i)
    yield from launch.forecast(findings, tables, i)
    chances = findings.rows(tables["inclusion"], i) if "inclusion" in tables else pd.DataFrame()
    chances = {name: row.probability for name, row in chances.iterrows() if 0 < row.prior < 1}
    yield from returns.statements(findings, tables, chances, i)
    if others := {name: p for name, p in chances.items() if name not in findings.media}:
        likely = sorted((name for name in others if others[name] >= 0.5), key=lambda n: -others[n])
        named = ", ".join(f"{name} ({percent(others[name])})" for name in likely)
        yield "Other inputs", f"More likely than not to matter: {named or 'none'}."
    derived = findings.rows(findings.derived, i)
    unlikely = findings.media and all(chances.get(c, 1) < 0.5 for c in findings.media)
    lives = [] if unlikely else list(_half_lives(derived.index))
    if len(lives) > _LISTED:
        phrases = (
            f"{name[10:-1]} {number(row.estimate, 2)} ({span(row.lower, row.upper, 2)})"
            for name, row in derived.loc[[name for name, _ in lives]].dropna().iterrows()
        )
        lead = f"The {findings.time_unit}s in which each effect halves, with 95% intervals"
        yield "How long it lasts", f"{lead}: {'; '.join(phrases)}."
    for name, subject in lives if len(lives) <= _LISTED else ():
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


def leading(findings: Findings, tables: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, str]]:
    """The findings on an event or a launch, which come before those on any media."""
    if len(findings.keys) > 1:
        if findings.event:
            yield "The event", event.overview(findings, tables["impact_totals"])
        yield from launch.overview(findings) if findings.ok.any() else ()
    elif findings.ok[0]:
        if findings.event:
            yield (
                "The event",
                event.statement(findings, tables["impact"], tables["impact_totals"], 0),
            )
        yield from launch.statements(findings, 0)


def overview(findings: Findings, tables: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, str]]:
    """A subject and a statement on each result, across many series."""
    yield "Verdicts", verdicts.overview(findings)
    if findings.event:
        yield "The event", event.overview(findings, tables["impact_totals"])
    yield from returns.overview(findings, tables)
    yield from launch.overview(findings)
    derived = findings.wide(findings.derived, "estimate")
    for name, subject in _half_lives(derived.dropna(axis=1, how="all").columns):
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


def caveats(findings: Findings, tables: Mapping[str, pd.DataFrame], i: int) -> Iterator[str]:
    """Reasons to doubt one series' results."""
    parts = findings.rows(findings.first_outcome(tables["contributions"]), i)
    credited = parts[[c for c in findings.media if c in parts]].sum().sum()
    if 0 < parts.sum().sum() < credited / _ALL and not findings.flighted:
        yield (
            f"The channels are credited with more than all of {findings.outcomes[0]}, which would "
            "be negative without them. Their curves are wrong near zero spend, so trust the "
            "marginal return, and not the average return or the contributions."
        )
    yield from verdicts.doubts(findings, i)
    if findings.holdout and _poor(findings)[i]:
        yield "Accuracy in the holdout is poor, so the model misses something that matters."
    yield from (
        text
        for kind, text in findings.rows(findings.notes, i)["text"].items()
        if kind not in _TECHNICAL and not (findings.launches and kind == "boundary")
    )


def general_caveats(findings: Findings, many: bool) -> Iterator[str]:
    if findings.media:
        yield ASSOCIATION
    if findings.helpful:
        which = (
            "Every channel"
            if set(findings.media) <= set(findings.helpful)
            else f"Each of {listing(findings.helpful)}"
        )
        yield (
            f"{which} is assumed to help, so a positive estimate is not in itself evidence of an "
            "effect."
        )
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
    yield from findings.data_notes
