"""The first screen of the report: the verdict, what media brought, and where the next unit goes."""

from typing import NamedTuple

import numpy as np

from dynmkt.errors import counted
from dynmkt.report import verdicts
from dynmkt.report.findings import Findings
from dynmkt.report.formats import between, percent, short
from dynmkt.report.front import brief, channels
from dynmkt.report.front.review import Glance, Review

_ADVICE = {
    "reliable": "The model passes all its checks, so its figures can guide a budget.",
    "caution": "Use these figures as a guide, and test a large change before you make it.",
    "unreliable": "Do not act on these figures until the faults below are fixed.",
}
_GIST = 3  # doubts that show without a click
_WEAK = "The data cannot rule out that the media brought nothing."
_FAINT = "The data cannot rule out that this channel does nothing."
_UNSURE = "This is only a best guess: the intervals of the best and the worst channel overlap."


class Card(NamedTuple):
    title: str
    figure: str
    text: str
    caveat: str = ""


class Opening(NamedTuple):
    """`tone` is the commonest verdict. `gist` is the first of the `doubts`, in plain words."""

    about: str
    tone: str
    verdict: str
    advice: str
    gist: list[str]
    doubts: list[str]
    cards: list[Card]
    remarks: list[str]

    @property
    def sentences(self) -> list[str]:
        cards = (
            f"{card.title}: {card.figure}. {card.text} {card.caveat}".strip() for card in self.cards
        )
        return [self.about, f"{self.verdict}. {self.advice}", *cards, *self.remarks, *self.doubts]


def of(findings: Findings, review: Review) -> Opening:
    whole, latest, counts = review.whole, review.latest, findings.verdicts["verdict"].value_counts()
    verdict, meaning = verdicts.overall(findings)
    tone = str(counts.idxmax())
    advice = _ADVICE[tone] if len(counts) == 1 else f"{meaning} The appendix lists each one."
    series = f" for {findings.ok.sum():,} series" * (len(findings.ok) > 1)
    about = (
        f"From {findings.source}: {counted(whole.periods, findings.period)}{series}, {whole.span}."
    )
    cards, remarks = [], [brief.forecast_test(findings, whole)]
    if latest is not None:
        cards = _cards(latest)
        if latest.periods < whole.periods:
            remarks.append(f"Over all the data: {channels.brought(whole)}")
    doubts = verdicts.gist(findings)[:_GIST], verdicts.all_doubts(findings)
    tone = tone if len(counts) == 1 else "caution"
    return Opening(about, tone, verdict, advice, *doubts, cards, remarks)


def _cards(latest: Glance) -> list[Card]:
    assert latest.returns is not None
    table, total, terms = latest.returns, latest.returns.iloc[-1], latest.terms
    title = f"Media brought, in the last {counted(latest.periods, terms.period)}"
    if np.isnan(total.incremental):
        return [Card(title, "Unknown", channels.brought(latest))]
    share = f"That is {percent(total.incremental / latest.actual)} of the total. " * (
        latest.actual > 0
    )
    worth = f"at {terms.value:g} each " if terms.value else ""
    text = (
        f"{share}It is likely to be from "
        f"{between(total.incremental_lower, total.incremental_upper)}. Spend was "
        f"{short(total.spend)}, so {worth}the ROI is {short(total.roi)}."
    )
    cards = [
        Card(
            title,
            f"{short(total.incremental)} in {terms.outcome}",
            text,
            _WEAK * bool(total.could_be_zero),
        )
    ]
    ranked = table.loc[(table["kind"] == "channel") & (table["spend_share"] > 0)]
    ranked = ranked.dropna(subset="marginal_roi").sort_values("marginal_roi")
    if len(ranked) < 2:
        return cards
    best, worst = ranked.iloc[-1], ranked.iloc[0]
    overlap = bool(best.marginal_roi_lower <= worst.marginal_roi_upper)
    unit = "" if terms.value else f" in {terms.outcome}"
    for word, row in (("Best", best), ("Worst", worst)):
        text = (
            f"One more unit of money would bring about {short(row.marginal_roi)}{unit}. It is "
            f"likely to be from {between(row.marginal_roi_lower, row.marginal_roi_upper)}."
        )
        caveat = f"{_UNSURE * overlap} {_FAINT * bool(row.could_be_zero and word == 'Best')}"
        cards.append(
            Card(f"{word} use of the next unit of money", str(row.name), text, caveat.strip())
        )
    return cards
