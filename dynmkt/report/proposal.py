"""A plan in words and tables, for the summary and the page."""

import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from dynmkt.report import sheets
from dynmkt.report.formats import Sheet, columns, number, span
from dynmkt.report.text import Text

_MOST_ROWS = 60


class Proposal(NamedTuple):
    sentences: list[str]
    tables: list[Sheet]
    notes: list[str]


def describe(
    goal: str,
    outcome: str,
    totals: Mapping[str, float],
    channels: pd.DataFrame,
    spend: pd.DataFrame,
    extras: Mapping[str, pd.DataFrame],
    notes: list[str],
) -> Proposal:
    t = {name: number(value) for name, value in totals.items()}
    comparison = (
        f"It costs {t['cost']} against {t['current_cost']} for the current plan, and changes "
        f"{outcome} by "
        f"{t['gain']} (95% interval {span(totals['gain_lower'], totals['gain_upper'])}), to "
        f"{t['outcome']}."
    )
    if "profit_gain" in totals:
        interval = span(totals["profit_gain_lower"], totals["profit_gain_upper"])
        comparison += f" Profit changes by {t['profit_gain']} ({interval})."
    summed = channels.drop(columns="marginal_return").groupby(level=-1, sort=False).sum()
    shown = [summed, spend.groupby(level=-1).sum()]
    shown += [
        table.loc[table["best"]].drop(columns="best") if name == "tradeoff" else table
        for name, table in extras.items()
    ]
    return Proposal([goal, comparison], [_sheet(table) for table in shown], notes)


def _sheet(table: pd.DataFrame) -> Sheet:
    def cell(value: Any) -> str:
        return number(value) if isinstance(value, float) else str(value).removesuffix(" 00:00:00")

    flat = sheets.flatten(table)
    rows = [[cell(value) for value in row] for row in flat.head(_MOST_ROWS).itertuples(index=False)]
    if len(flat) > _MOST_ROWS:
        rows.append([f"{len(flat) - _MOST_ROWS:,} more", *[""] * (flat.shape[1] - 1)])
    return Sheet([str(name) for name in flat.columns], rows, range(table.index.nlevels))


def summary(plan: Proposal) -> Text:
    notes = [
        textwrap.fill(note, 100, initial_indent="  * ", subsequent_indent="    ")
        for note in plan.notes
    ]
    parts = [textwrap.fill(sentence, 100) for sentence in plan.sentences]
    return Text(
        "\n\n".join([*parts, *(columns(*table) for table in plan.tables), "\n".join(notes)])
    )
