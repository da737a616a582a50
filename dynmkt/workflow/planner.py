"""`dm.plan`."""

import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from dynmkt.control import planning
from dynmkt.errors import InputError, counted
from dynmkt.estimation.lanes import map_lanes, take
from dynmkt.report.words import ASSOCIATION
from dynmkt.workflow import brief as briefs
from dynmkt.workflow import holding, notes, solving, tables
from dynmkt.workflow.brief import Brief
from dynmkt.workflow.calls import load
from dynmkt.workflow.plans import Plan
from dynmkt.workflow.result import Fit
from dynmkt.workflow.study import Study

_AVERSIONS = (0.0, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0)
_TARGET_RATE = 0.05 / 52  # the paper's
_INHERITED = ("inseparable", "collinear", "rival", "shifted")


def plan(
    fit: Fit | str | os.PathLike[str],
    *,
    margin: float | None = None,
    target: float | None = None,
    budget: float | None = None,
    reach: float | None = None,
    periods: int | None = None,
    cost: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    pin: Mapping[str, float] | None = None,
    risk: float = 0.0,
    max_risk: float | None = None,
    frontier: bool = False,
    discount: float | None = None,
    asymmetry: float = 1.0,
    horizon: int | None = None,
    future: Any = None,
) -> Plan:
    """Say what to spend, from a fit or the path of a saved one. Give one of the first four.

    Args:
        margin: The profit from one unit of the outcome. The plan is the most profitable.
        target: A level for each series' outcome to hold, under the LINEX loss.
        budget: Money to use as well as possible over all channels, periods and series.
        reach: A total outcome to reach with the least money.
        cost: The money that one unit of a channel costs. The default is 1.
        bounds, pin: A channel's range or fixed level, in its own units, for each period and series.
        risk: Standard errors of the plan's effect to subtract from it. With a target, it weighs
            the value's variance in the choice of κ.
        max_risk: A cap on that standard error, in the outcome's units.
        frontier: Also find the best plans at several risk aversions.
        discount: The rate per period. The default is 0, or 0.05/52 with a target.
        asymmetry: The LINEX loss's a, per unit of the outcome.
        horizon: The periods after the plan in which its effects still count.
        future: The current plan and the controls, as for `Fit.forecast`. By default both are at
            their training means.
    """
    aims = {"margin": margin, "target": target, "budget": budget, "reach": reach}
    if sum(value is not None for value in aims.values()) != 1:
        raise InputError("Give exactly one of margin, target, budget and reach.")
    numbers = aims | {
        "risk": risk,
        "max_risk": max_risk,
        "discount": discount,
        "asymmetry": asymmetry,
    }
    for name, value in numbers.items():
        if value is not None and not 0 <= value < np.inf:
            raise InputError(f"{name} is {value}; it must be a finite number, zero or more.")
    if risk and max_risk is not None:
        raise InputError("Give either risk or max_risk.")
    if (reach, target) != (None, None) and (
        max_risk is not None or frontier or (risk and target is None)
    ):
        raise InputError("A plan for risk needs a margin or a budget.")
    if target is not None and (bounds or pin or discount == 0 or not asymmetry):
        raise InputError(
            "A target takes no bounds or pins, and needs a positive discount and asymmetry."
        )

    fit = fit if isinstance(fit, Fit) else load(fit)
    study, model, extras = fit._study, fit.model, {}
    rate = 0.0 if target is not None else discount or 0.0
    horizon = 0 if horizon is None and reach is not None else horizon
    brief = briefs.prepare(study, periods, horizon, rate, future, cost, bounds, pin)
    periods = brief.current.shape[1]
    with jax.enable_x64(True):
        if target is not None:
            goal = (
                f"holds {model.outcomes[0]} near {target:,.10g}, against a loss with asymmetry "
                f"{asymmetry:g}"
            )
            aim = {
                "target": target,
                "cost": brief.market.cost[0, 0],
                "asymmetry": asymmetry,
                "rate": discount or _TARGET_RATE,
            }
            unaided = solving.appraise(model, brief, 0 * brief.current)["path"]
            acted_on = (
                brief.outlook.first[:, None] + min(model.lag, brief.horizon) + np.arange(periods)
            )
            spend = holding.schedule(study, np.take_along_axis(unaided, acted_on, axis=1), aim)
            brief.notes[:] = [
                note.replace("stays at its current level", "gets nothing") for note in brief.notes
            ]
            extras["policy"] = holding.policy_table(study, aim)
            if study.results.path is not None:
                extras["tradeoff"] = holding.tradeoff(study, aim, risk)
        elif reach is not None:
            goal = f"is the cheapest that brings a total of {reach:,.10g}"
            spend = solving.for_total(model, brief, reach)
        else:
            if budget is not None:
                goal, solve = (
                    f"is the best use of {budget:,.10g}",
                    partial(solving.for_budget, model, brief, budget),
                )
            else:
                goal = f"is the most profitable at a margin of {margin:g}"
                solve = partial(solving.for_profit, model, brief, margin or 0.0, rate)
            spend, risk = (
                (solve(risk), risk)
                if max_risk is None
                else solving.within_risk(model, brief, solve, max_risk)
            )
            goal += f", at a risk aversion of {risk:.3g}" if risk else ""
            extras |= {"frontier": _frontier(study, brief, solve)} if frontier else {}
        totals, channels = _compare(study, brief, spend, margin, rate)

    period = study.panel.calendar.period
    counts = (
        f"carry-over for {counted(brief.horizon, period)} after it"
        if brief.horizon
        else "only the outcome within it"
    )
    current = (
        "the one given" if future is not None else f"each channel's training mean in every {period}"
    )
    goal = (
        f"This plan for {counted(periods, period)} {goal}. It starts from the fitted state and "
        f"counts {counts}. The current plan is {current}."
    )
    if budget is not None and totals["cost"] < budget * (1 - 1e-9):
        brief.notes.append(
            f"{budget - totals['cost']:,.6g} of the budget is left over: no channel with room "
            "is worth more."
        )
    laid_out = np.zeros((*brief.dated.shape, len(model.media)))
    laid_out[brief.dated] = spend.reshape(-1, len(model.media))
    table = tables.over_time(
        study, brief.dated, {c: laid_out[..., i, None] for i, c in enumerate(model.media)}
    )
    table = table if len(model.outcomes) == 1 else table[:: len(model.outcomes)].droplevel(-1)
    return Plan(
        goal, table, channels, totals, [*brief.notes, *_doubts(study, brief, spend)], fit, extras
    )


def _frontier(study: Study, brief: Brief, solve: Callable[[float], np.ndarray]) -> pd.DataFrame:
    rows = []
    for spend in map(solve, _AVERSIONS):
        found = solving.appraise(study.model, brief, spend)
        rows.append(
            [(brief.market.cost * spend).sum(), float(found["effect"]), float(found["risk"])]
        )
    return pd.DataFrame(
        rows, pd.Index(_AVERSIONS, name="risk_aversion"), pd.Index(["cost", "effect", "risk"])
    )


def _compare(
    study: Study, brief: Brief, spend: np.ndarray, margin: float | None, rate: float
) -> tuple[dict[str, float], pd.DataFrame]:
    model, lanes, cost = study.model, study.fitted(), brief.market.cost
    points, inside = study.chosen.draws(lanes)
    drawn = map_lanes(planning.gains, model, brief.outlook, points, spend, brief.current, size=1)
    # Each series' draws that are in range, repeated to one length so that they can be added.
    gains = np.sum(
        [
            np.resize(row[ok & np.isfinite(row)], len(row))
            for row, ok in zip(drawn, inside, strict=True)
        ],
        axis=0,
    )
    gain = dict(
        zip(("", "_lower", "_upper"), [gains[0], *np.quantile(gains, [0.025, 0.975])], strict=True)
    )
    found, outcome = solving.appraise(model, brief, spend), solving.total(model, brief, spend)
    totals = {"cost": (cost * spend).sum(), "current_cost": (cost * brief.current).sum()}
    totals |= {"outcome": outcome, "current_outcome": outcome - gains[0], "risk": found["risk"]}
    totals |= {f"gain{end}": value for end, value in gain.items()}
    if margin is not None:
        extra = (cost * (spend - brief.current)).sum(axis=(0, 2)) @ np.exp(
            -rate * np.arange(spend.shape[1])
        )
        totals |= {f"profit_gain{end}": margin * value - extra for end, value in gain.items()}
    columns = {
        "current": brief.current.sum(axis=1),
        "planned": spend.sum(axis=1),
        "current_cost": (cost * brief.current).sum(axis=1),
        "cost": (cost * spend).sum(axis=1),
        # A square root is infinitely steep at zero.
        "marginal_return": np.where(spend[:, 0] > 0, found["marginal"][:, 0], np.nan),
    }
    channels = tables.grid(study.panel.keys.iloc[lanes], {"channel": model.media}, columns)
    return {name: float(value) for name, value in totals.items()}, channels


def _doubts(study: Study, brief: Brief, spend: np.ndarray) -> Iterator[str]:
    model, lanes, panel = study.model, study.fitted(), study.panel
    seen = np.arange(-model.lag, panel.y.shape[1]) < panel.train[lanes, None]
    effects = {p.column: j for j, p in enumerate(model.parameters())}
    params = take(study.chosen.params, lanes)
    for i, name in enumerate(model.media):
        past = np.where(seen, panel.inputs.columns[name][lanes], np.nan)
        least, most = np.nanmin(past, axis=1, keepdims=True), np.nanmax(past, axis=1, keepdims=True)
        if count := int(
            ((spend[..., i] < least * (1 - 1e-9)) | (spend[..., i] > most * (1 + 1e-9)))
            .any(axis=1)
            .sum()
        ):
            yield (
                f"'{name}' leaves the range of spend in the data in {count:,} series, where the "
                "curve is a guess."
            )
        if name in effects:
            estimate, lower = (
                params["estimate"][:, effects[name]],
                params["lower"][:, effects[name]],
            )
            if count := int((estimate <= 0).sum()):
                yield (
                    f"The effect of '{name}' is not positive in {count:,} series, so it gets the "
                    "least allowed there."
                )
            if count := int(((estimate > 0) & (lower <= 0)).sum()):
                yield f"The effect of '{name}' could be zero in {count:,} series."
    lives = study.chosen.derived.get("half_life")
    if lives is not None and (
        count := int((lives[lanes, 0] > max(brief.horizon, spend.shape[1]) / 4).sum())
    ):
        yield (
            f"Effects fade slowly or not at all in {count:,} series, so the plan depends on the "
            "horizon that they are counted for."
        )
    yield from notes.condensed(study, [n for n in notes.collect(study) if n.kind in _INHERITED])
    yield ASSOCIATION
