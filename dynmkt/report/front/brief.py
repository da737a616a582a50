"""A fit on one screen of the terminal."""

from collections.abc import Iterator

import pandas as pd

from dynmkt.errors import counted
from dynmkt.report import launch, verdicts
from dynmkt.report import text as in_full
from dynmkt.report.findings import Findings
from dynmkt.report.formats import bullets, columns, number, wrap
from dynmkt.report.front import channels
from dynmkt.report.front.review import Glance

_CHANNELS, _GROUPS, _WARNINGS, _LINES = 12, 4, 3, 3


def text(findings: Findings, glance: Glance) -> in_full.Text:
    parts = [wrap(heading(findings, glance)), wrap(". ".join(verdicts.overall(findings)))]
    if findings.launches and len(findings.keys) == 1:
        parts.append(wrap(" ".join(text for _, text in launch.statements(findings, 0))))
    parts += _channels(findings, glance)
    parts.append(wrap(f"{forecast_test(findings, glance)} {_method(findings)}".strip()))
    if doubts := verdicts.all_doubts(findings):
        more = f", {_WARNINGS} of {len(doubts)}" * (len(doubts) > _WARNINGS)
        parts.append(f"Warnings{more}:\n{bullets(doubts[:_WARNINGS], _LINES)}")
    return in_full.Text("\n\n".join(parts))


def heading(findings: Findings, glance: Glance) -> str:
    count = len(findings.ok)
    series = f"{findings.ok.sum():,} of {count:,} series fitted" * (count > 1)
    if len(findings.keys.columns) and count <= in_full.IN_FULL:
        names = "; ".join(map(findings.label, range(count)))
        series = f"{series} ({names})" if series else names
    series += ", " * bool(series)
    counts = f" (a {findings.family} count)" * bool(findings.family)
    return (
        f"{findings.model} model of {'log ' * findings.log}{findings.outcomes[0]}{counts}, from "
        f"{findings.source}: {series}{counted(glance.periods, findings.period)}, {glance.span}."
    )


def _channels(findings: Findings, glance: Glance) -> Iterator[str]:
    if glance.returns is None:
        yield in_full.spread(findings)
        yield "For the returns of so many series, use dynmkt returns or dm.returns."
        return
    table = channels.ordered(glance.returns)
    is_shown = table.groupby("kind").cumcount() < table["kind"].map({"channel": _CHANNELS}).fillna(
        _GROUPS
    )
    hidden = f" {counted(int((~is_shown).sum()), 'smaller row')} left out." * (not is_shown.all())
    legend = f"{glance.terms.roi} {channels.marks(glance.terms, table)}{hidden}".strip()
    shown = columns(*channels.sheet(glance.terms, pd.DataFrame(table[is_shown])))
    yield f"{wrap(channels.brought(glance))}\n{shown}\n{wrap(legend)}"


def forecast_test(findings: Findings, glance: Glance) -> str:
    """The forecast of the periods held out beside a naive one, or why there is no such test."""
    period = glance.terms.period
    if findings.event:
        return (
            f"The model is trained on the {period}s before the event. The later ones may differ "
            "from its forecast because of the event, so they do not test it."
        )
    if (held := glance.holdout) is None:
        return (
            f"No {period}s were held out, so the forecast is untested. To test it, add --holdout."
        )
    rival = f"the last {period}"
    if held.season > 1:
        rival = f"the same {period} a {'week' if period.endswith('day') else 'year'} before"
    return (
        f"In the holdout of {counted(held.periods, period)}, the forecast misses by "
        f"{held.error:.1%}. A naive forecast, which repeats {rival}, misses by "
        f"{held.naive_error:.1%}{', and so does better' * bool(held.naive_error < held.error)}."
    )


def _method(findings: Findings) -> str:
    """For a fit by maximum likelihood: the carry-over, and the panel that the tests chose."""
    if findings.sampling:
        return "The figures are from the quick approximation." * findings.quick
    counts, parts = findings.series["panel"].value_counts().sort_index(), []
    several = len(findings.keys) > 1
    if "carryover" in (estimates := findings.wide(findings.params, "estimate")):
        value = number(estimates["carryover"].median(), 2)
        parts.append(f"The {'median ' * several}carryover is {value} a {findings.time_unit}.")
    panels = (
        f"panel {p} ({findings.method(str(p))}){f' in {n:,} series' * several}"
        for p, n in counts.items()
    )
    # Counts have no minimax filter, so their reader has no choice of panels to be told about.
    source = f"the {findings.filter}" if findings.family else ", ".join(panels)
    parts.append(f"The figures are from {source}.")
    if findings.has_robust and findings.holdout and several:
        parts.append(in_full.contest(findings))
    return " ".join(parts)
