"""A plan in words and tables, for the summary and the page."""

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from dynmkt.report import sheets
from dynmkt.report.formats import (
    MISSING,
    Sheet,
    between,
    bullets,
    columns,
    number,
    percent,
    short,
    signed,
    span,
    wrap,
)
from dynmkt.report.naming import Naming
from dynmkt.report.text import Text

_TITLES = {
    "ranking": "The candidates",
    "channels": "By channel",
    "scenarios": "The scenarios",
    "scenario_costs": "What each scenario spends",
    "curve": "The best plan at each budget",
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
    reference: str = "the current plan"
    holds_level: bool = False  # the target is a level to hold, and not a total
    length: str = "its periods"  # such as "13 weeks"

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
        return [self.goal, f"{text} {self.chance}".strip()]

    @property
    def chance(self) -> str:
        """A sentence on the chance of meeting the target, if there is one."""
        if (chance := self.totals.get("chance")) is None:
            return ""
        if self.holds_level:
            return f"The chance that it averages the target or more is {percent(chance)}."
        advice = " To be 80% sure, plan with a risk of 0.84." * (chance < 0.75)
        return f"The chance of reaching the total is {percent(chance)}.{advice}"

    def summed(self, name: str) -> pd.DataFrame:
        """The table by channel or by date, over all series. Marks become counts of series."""
        table = self.tables[name]
        if name == "channels":
            table = table.assign(marginal_roi=table["marginal_roi"] * table["cost"], series=1)
        groups = table.groupby(level=table.index.nlevels - 1, sort=name == "spend")
        sums = pd.DataFrame(groups.sum(min_count=1, numeric_only=True))
        if name == "channels":
            sums["marginal_roi"] /= sums["cost"].where(sums["cost"] > 0)
        return sums

    @property
    def by_channel(self) -> Sheet:
        """Money under both plans, by channel, by group and in all."""
        table, rows = self.summed("channels"), []
        for name, row in table.iterrows():
            marks = {"could be zero": row.could_be_zero, "beyond the spend seen": row.beyond_seen}
            where = " in {:,.0f} series" * int(row.series > 1)
            remarks = [mark + where.format(count) for mark, count in marks.items() if count]
            figures = [*_costs(row), number(row.marginal_roi, 3)]
            if row.spend and not row.cost:
                figures, remarks = [MISSING] * len(figures), ["no cost, so not planned"]
            rows.append([str(name), *figures, "; ".join(remarks)])
        sums = {"All channels": table}
        if "group" in self.tables["channels"]:
            groups = self.tables["channels"].groupby("group", sort=False)
            sums = {f"{name} (group)": members for name, members in groups} | sums
        rows += [
            [name, *_costs(t[["current_cost", "cost"]].sum()), "", ""] for name, t in sums.items()
        ]
        return Sheet(["Channel", "Current", "Plan", "Change", "Marginal ROI", ""], rows, (0, 5))

    def compared(self, name: str) -> Sheet:
        """The table of scenarios, or that of budgets."""
        table = self.tables[name]
        header = ["Cost", "Outcome", "95% interval", "Gain", "95% interval", "ROI"]
        rows = [
            [
                *[str(label)] * (name == "scenarios"),
                *map(short, (row.cost, row.outcome)),
                between(row.outcome_lower, row.outcome_upper),
                *(signed(row.gain), between(row.gain_lower, row.gain_upper, signed)),
                number(row.roi, 3),
                *([percent(row.chance)] if "chance" in table else []),
            ]
            for label, row in table.iterrows()
        ]
        header = ["Scenario"] * (name == "scenarios") + header + ["Chance"] * ("chance" in table)
        return Sheet(header, rows, (0,) * (name == "scenarios"))

    @property
    def sheets(self) -> dict[str, Sheet]:
        """The tables as text, by their names."""
        shown = {**self.tables, "spend": self.summed("spend")}
        if (table := shown.get("tradeoff")) is not None:
            shown["tradeoff"] = table.loc[table["best"]].drop(columns="best")
        made = {name: self.compared(name) for name in ("scenarios", "curve") if name in shown}
        made["channels"] = self.by_channel
        if (table := shown.get("scenarios")) is not None:
            costs = table.filter(regex=r"^cost\[").items()
            rows = [[str(name)[len("cost[") : -1], *map(short, money)] for name, money in costs]
            made["scenario_costs"] = Sheet(["Channel", *map(str, table.index)], rows)
        return {n: made.get(n) or sheets.shown(shown[n]) for n in _TITLES if n in shown | made}

    def title(self, name: str) -> str:
        several = name in ("channels", "spend") and self.summed("channels")["series"].max() > 1
        return _TITLES[name] + ", summed over all series" * bool(several)

    def labelled(self, naming: Naming) -> "Proposal":
        tables = {n: naming.table(t, wide=n == "spend") for n, t in self.tables.items()}
        if naming.groups:
            channels = self.tables["channels"].index.get_level_values(-1)
            tables["channels"] = tables["channels"].assign(
                group=list(map(naming.groups.get, channels))
            )
        return self._replace(tables=tables, notes=list(map(naming.text, self.notes)))


def _costs(row: pd.Series) -> list[str]:
    change = round(100 * (row.cost / row.current_cost - 1)) if row.current_cost else None
    shown = MISSING if change is None else f"{change:+,}%" if change else "0%"
    return [short(row.current_cost), short(row.cost), shown]


def summary(plan: Proposal, is_brief: bool = False) -> Text:
    """The plan as text. A brief leaves out the spend by period, and cuts long notes short."""
    tables = [
        f"{plan.title(name)}\n{columns(*sheet)}"
        for name, sheet in plan.sheets.items()
        if not (is_brief and name == "spend")
    ]
    notes = bullets(plan.notes, 3 if is_brief else None)
    return Text("\n\n".join([*map(wrap, plan.sentences), *tables, notes]))
