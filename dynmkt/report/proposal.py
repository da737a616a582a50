"""A plan in words and tables, for the summary and the page."""

import textwrap
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from dynmkt.report import sheets
from dynmkt.report.formats import Sheet, columns, number, span
from dynmkt.report.text import Text

_TITLES = {
    "ranking": "The candidates",
    "channels": "By channel",
    "spend": "Input in each period",
    "frontier": "The best plan at each risk aversion",
    "policy": "The rule: its buffer, its budget per period at the target, and the split",
    "tradeoff": "The best conservatism",
}


class Proposal(NamedTuple):
    """The fields are those of `Plan`, with its tables by name."""

    goal: str
    outcome: str
    totals: Mapping[str, float]
    tables: Mapping[str, pd.DataFrame]
    notes: list[str]

    @property
    def sentences(self) -> list[str]:
        totals, t = self.totals, {name: number(value) for name, value in self.totals.items()}
        text = (
            f"It costs {t['cost']} against {t['current_cost']} for the current plan. It changes "
            f"{self.outcome} by {t['gain']} (95% interval "
            f"{span(totals['gain_lower'], totals['gain_upper'])}), to a total of {t['outcome']} "
            f"with a standard deviation of {t['sd']}."
        )
        if totals["gain_lower"] < 0 < totals["gain_upper"]:
            text += " That change cannot be told from zero."
        if "profit_gain" in totals:
            interval = span(totals["profit_gain_lower"], totals["profit_gain_upper"])
            text += f" Profit changes by {t['profit_gain']} ({interval})."
        return [self.goal, text]

    def summed(self, name: str) -> pd.DataFrame:
        """The table by channel or by date, over all series."""
        table = self.tables[name]
        groups = table.groupby(level=table.index.nlevels - 1, sort=name == "spend")
        sums = pd.DataFrame(groups.sum(min_count=1))
        if name != "channels":
            return sums
        several, counts = len(groups) < len(table), sums.pop("could_be_zero")
        notes = [
            (f"could be zero in {count:,} series" if several else "could be zero") if count else ""
            for count in counts.astype(int)
        ]
        sums = sums.drop(columns="marginal") if several else sums
        return sums.assign(effect=notes) if any(notes) else sums

    @property
    def sheets(self) -> dict[str, Sheet]:
        shown = {**self.tables, **{name: self.summed(name) for name in ("channels", "spend")}}
        if (table := shown.get("tradeoff")) is not None:
            shown["tradeoff"] = table.loc[table["best"]].drop(columns="best")
        titles, several = dict(_TITLES), len(self.tables["channels"]) > len(shown["channels"])
        for name in ("channels", "spend") if several else ():
            titles[name] += ", summed over all series"
        return {titles[name]: sheets.shown(shown[name]) for name in titles if name in shown}


def summary(plan: Proposal) -> Text:
    notes = [
        textwrap.fill(note, 100, initial_indent="  * ", subsequent_indent="    ")
        for note in plan.notes
    ]
    parts = [textwrap.fill(sentence, 100) for sentence in plan.sentences]
    return Text(
        "\n\n".join(
            [
                *parts,
                *(f"{title}\n{columns(*sheet)}" for title, sheet in plan.sheets.items()),
                "\n".join(notes),
            ]
        )
    )
