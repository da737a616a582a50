"""The sections of the report's front: each has a chart, a few sentences and its table."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from dynmkt.errors import counted
from dynmkt.report.formats import Sheet, between, percent, short, signed
from dynmkt.report.front import changes, channels, charts
from dynmkt.report.front.movement import Movement
from dynmkt.report.front.review import Change, Glance, Review, Terms
from dynmkt.report.front.sliders import Sliders
from dynmkt.report.proposal import Proposal

_SPANS = 8  # that fit across a printed table
_CURVE_POINTS = 41


class Exhibit(NamedTuple):
    """`table` is for download, and `sheet` is the part of it that the page shows.

    Attributes:
        figures: The charts by name. Several are shown side by side, or one at a time from a menu.
        folded: Further tables by title, which are shown on request.
    """

    name: str
    title: str
    lead: Sequence[str]
    table: pd.DataFrame
    sheet: Sheet | None = None
    figures: Mapping[str, charts.Figure] = {}
    layout: Literal["grid", "menu"] = "menu"
    caption: str = ""
    notes: Sequence[str] = ()
    folded: Mapping[str, Sheet] = {}


def of(review: Review | None, moved: Movement | None) -> Iterator[Exhibit]:
    if (latest := review and review.latest) is not None:
        yield _shares(latest)
    if moved is not None:
        name = "returns" if len(moved.returns) else "contributions"
        more = {"Contributions": moved.sheet("contributions")}
        yield Exhibit(
            "moved",
            "What moved since the last fit",
            moved.sentences,
            getattr(moved, name),
            moved.sheet(name),
            folded=more,
        )
    if review is None:
        return
    if review.change is not None:
        yield waterfall(review.change)
    if review.over_time is not None and len(review.over_time):
        yield over_time(review.whole.terms, review.over_time)
    if latest is not None and review.by_series is not None:
        yield _by_series(latest, review.by_series)
    if review.plan is not None and review.sliders is not None:
        yield _curves(review.whole.terms, review.sliders, review.plan)
    if review.plan is not None:
        yield from _plan(review.plan)


def _shares(latest: Glance) -> Exhibit:
    assert latest.returns is not None
    table, terms = channels.ordered(latest.returns), latest.terms
    paid = table.loc[(table["kind"] == "channel") & table["spend_share"].notna()]
    shares = paid[["spend_share", "effect_share"]].set_axis(
        ["Share of spend", "Share of effect"], axis=1
    )
    lead = f"These figures are for the last {counted(latest.periods, terms.period)}."
    if len(gaps := (paid["effect_share"] - paid["spend_share"]).dropna()) > 1:
        best = paid.loc[gaps.idxmax()]
        lead += (
            " A channel whose blue bar is the longer one does more than its share. The gap is "
            f"widest for {best.name}, with {percent(best.spend_share)} of the spend and "
            f"{percent(best.effect_share)} of the effect."
        )
    return Exhibit(
        "channels",
        "Share of spend against share of effect",
        [lead],
        table,
        channels.sheet(terms, table, in_full=True),
        {"": charts.paired(shares, is_share=True)} if len(paid) else {},
        caption=f"{terms.roi} {channels.MARGINAL} {channels.marks(terms, table)}",
    )


def waterfall(change: Change) -> Exhibit:
    return Exhibit(
        "waterfall",
        f"Why {change.terms.outcome} changed",
        changes.sentences(change),
        change.due_to,
        figures={"": charts.waterfall(changes.steps(change), change.terms.outcome)},
        caption=f"The thin lines are 95% intervals, which may run off the chart. {changes.LEGEND}",
        notes=change.notes,
        folded={"The parts, with each channel's split in two": changes.sheet(change)},
    )


def _menu(table: pd.DataFrame) -> list[str]:
    """The names of a table's last level, with all media first."""
    names = list(table.index.unique(-1))
    return names[-1:] + names[:-1] if len(names) > 2 else names[:1]


def over_time(terms: Terms, table: pd.DataFrame) -> Exhibit:
    by_channel = {name: table.xs(name, level=-1) for name in _menu(table)}
    first = next(iter(by_channel.values()))
    titles = [channels.title(str(label), row) for label, row in first.iterrows()]
    sample, shown = str(first.index[0]), list(first.index[-_SPANS:])
    unit = {4: "year", 7: "quarter" if "Q" in sample else "month"}.get(len(sample))
    rows = [[name, *map(short, part["roi"].iloc[-_SPANS:])] for name, part in by_channel.items()]
    return Exhibit(
        "over_time",
        f"Returns by {unit}" if unit else f"Returns in {sample}",
        [
            f"Each {unit or 'span'} is credited with all that its spend brought, then and later. "
            "Returns diminish, so the ROI tends to be higher when less is spent."
        ],
        table,
        figures={name: charts.roi_by_span(part, titles) for name, part in by_channel.items()},
        caption=(
            f"The vertical lines are 95% intervals. A pale bar is a {unit or 'span'} that the data "
            f"cover only in part. {terms.roi}"
        ),
        folded={"Every channel's ROI": Sheet(["ROI", *map(str, shown)], rows)},
    )


def _by_series(latest: Glance, table: pd.DataFrame) -> Exhibit:
    def part(name: str) -> pd.DataFrame:
        rows = table.xs(name, level=-1).sort_values("roi", ascending=False)
        labels = [", ".join(map(str, k)) if isinstance(k, tuple) else str(k) for k in rows.index]
        return rows.set_axis(labels)

    parts, kind = (
        {name: part(name) for name in _menu(table)},
        " and ".join(map(str, table.index.names[:-1])),
    )
    first = channels.sheet(latest.terms, next(iter(parts.values())), in_full=True)
    columns = [0, 1, *range(3, len(first.header))]  # a series has all of its own spend
    header, *rows = ([row[j] for j in columns] for row in ([kind, *first.header[1:]], *first.rows))
    return Exhibit(
        "by_series",
        f"Returns by {kind}",
        [f"These figures are for the last {counted(latest.periods, latest.terms.period)}."],
        table,
        figures={name: charts.roi_by_row(rows) for name, rows in parts.items()},
        caption="The lines are 95% intervals. Where they overlap, the order is not certain.",
        folded={f"{next(iter(parts))}, by {kind}": Sheet(header, rows)},
    )


def _curves(terms: Terms, sliders: Sliders, plan: Proposal) -> Exhibit:
    tables, figures = {}, {}
    for i in sliders.order:
        top = max(2, sliders.plan[i])
        multiples = np.append(
            np.linspace(0, top, _CURVE_POINTS), [sliders.start[i], sliders.plan[i]]
        )
        added = sliders.spline(multiples**0.5) @ (sliders.curves[i] - sliders.curves[i, 0])
        lower, upper = np.quantile(added, [0.025, 0.975], axis=1)
        points = np.column_stack([multiples * sliders.unit[i], added[:, 0], lower, upper])
        names = ["spend", "incremental", "incremental_lower", "incremental_upper"]
        tables[name := sliders.channels[i]] = pd.DataFrame(points[:-2], columns=pd.Index(names))
        marks = {"Today's spend": tuple(points[-2, :2]), "The plan": tuple(points[-1, :2])}
        seen = max(sliders.seen[i], sliders.start[i]) * sliders.unit[i]
        figures[name] = charts.curve(tables[name], ("Spend", terms.outcome), marks, seen, 210)
    return Exhibit(
        "curves",
        "Response curves",
        [
            f"Each curve shows the {terms.outcome} that a channel would bring at other budgets "
            f"over the plan's {plan.length}. Where it flattens, more money brings less."
        ],
        pd.concat(tables, names=["channel", "point"]).droplevel(-1),
        figures=figures,
        layout="grid",
        caption=(
            f"The black dot is today's spend, which is that of {plan.reference}, and the orange "
            f"diamond is the plan's. The band is a 95% interval. Where the line is dotted, some "
            f"{terms.period}'s spend would be above any in the data. Each chart has its own scales."
        ),
    )


def _plan(plan: Proposal) -> Iterator[Exhibit]:
    totals, table, sheets = plan.totals, plan.summed("channels"), plan.sheets
    lead = (
        f"Over {plan.length}, this plan spends "
        f"{short(totals['cost'])}, where {plan.reference} had {short(totals['current_cost'])}. It "
        f"is expected to change {plan.outcome} by {signed(totals['gain'])} (95% interval "
        f"{between(totals['gain_lower'], totals['gain_upper'], signed)})."
    )
    if totals["gain_lower"] < 0 < totals["gain_upper"]:
        lead += " That change could be zero, so try the plan on a small scale first."
    if "profit_gain" in totals:
        ends = between(totals["profit_gain_lower"], totals["profit_gain_upper"], signed)
        lead += f" Profit changes by {signed(totals['profit_gain'])} ({ends})."
    money = table.loc[table["cost"] + table["current_cost"] > 0, ["current_cost", "cost"]]
    money = money.sort_values("current_cost", ascending=False).set_axis(["Current", "Plan"], axis=1)
    shown = ("channels", "scenarios", "scenario_costs", "curve")
    yield Exhibit(
        "plan",
        "What to spend",
        [f"{lead} {plan.chance}".strip()],
        plan.tables["channels"],
        sheets["channels"],
        {"": charts.paired(money, is_share=False)} if len(money) else {},
        caption=plan.goal,
        notes=plan.notes,
        folded={plan.title(name): sheet for name, sheet in sheets.items() if name not in shown},
    )
    if (table := plan.tables.get("scenarios")) is not None:
        lead = f"Each gain is the change in {plan.outcome} against the reference. "
        lead += "A scenario that gives a budget shares it out in the best way, so "
        lead += "part of its gain is from that."
        money = {plan.title("scenario_costs"): sheets["scenario_costs"]}
        yield Exhibit(
            "scenarios", "The scenarios", [lead], table, sheets["scenarios"], folded=money
        )
    if (table := plan.tables.get("curve")) is not None:
        marks = {
            "The current plan": (totals["current_cost"], 0.0),
            "The plan": (totals["cost"], totals["gain"]),
        }
        points = table[["cost", "gain", "gain_lower", "gain_upper"]]
        figure = charts.curve(points, ("Budget", f"Gain in {plan.outcome}"), marks, np.inf, 340)
        yield Exhibit(
            "budget_curve",
            "The outcome at other budgets",
            ["Each point of the line is the best plan for that budget, within the same limits."],
            table,
            figures={"": figure},
            caption="The black dot is the current plan, and the orange diamond is this one.",
            folded={plan.title("curve"): sheets["curve"]},
        )
