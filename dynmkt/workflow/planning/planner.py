"""`dm.plan`."""

import contextlib
import os
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd

from dynmkt.errors import InputError, counted
from dynmkt.models import Model
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.analysis.returns import checked_horizon
from dynmkt.workflow.calls.estimating import load
from dynmkt.workflow.planning import appraisal, holding, plan_needs, ranking, solving
from dynmkt.workflow.planning import problem as problems
from dynmkt.workflow.planning.plans import Plan
from dynmkt.workflow.planning.problem import PlanningProblem
from dynmkt.workflow.results.base import Result

_AVERSIONS = (0.0, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0)


def plan(
    fit: Result | str | os.PathLike[str],
    *,
    margin: float | None = None,
    target: float | None = None,
    budget: float | None = None,
    reach: float | None = None,
    reallocate: bool = False,
    candidates: Any = None,
    periods: int | None = None,
    cost: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    pin: Mapping[str, float] | None = None,
    risk: float = 0.0,
    max_sd: float | None = None,
    frontier: bool = False,
    discount: float | None = None,
    asymmetry: float = 1.0,
    horizon: int | None = None,
    future: Any = None,
) -> Plan:
    """Optimise each channel's spend by period, from a fit or a posterior.

    Give one of `margin`, `target`, `budget`, `reach` and `reallocate`, or give `candidates`. An
    option that the question has no use for is refused by name.

    Args:
        fit: A fit, a posterior, or the path of a saved one.
        margin: The profit from one unit of the outcome. The plan is the most profitable.
        target: A level for each series' outcome to hold, under the LINEX loss.
        budget: Money to use as well as possible over all channels, periods and series.
        reach: A total outcome to reach with the least money.
        reallocate: Share each period's money anew among the channels. With neither `future` nor
            `periods`, those are the data's own periods, which needs a posterior.
        candidates: Plans to choose among, in a list or by name. Each gives some channels a level,
            or one for each period. They are ranked by profit given a margin, and otherwise by the
            outcome, less the risk. A budget then only rules some out.
        periods: The number of periods to plan. By default it is those of `future`, or else a
            quarter of the calendar's default horizon, such as 13 weeks.
        cost: The money that one unit of a channel costs. The default is 1.
        bounds, pin: A channel's range or fixed level, in its own units, for each period and series.
        risk: Standard deviations of the total outcome to subtract from its mean. With a target,
            it weighs the value's variance in the choice of κ.
        max_sd: A cap on that standard deviation, in the outcome's units.
        frontier: Also find the best plans at several risk aversions.
        discount: The rate per period. The default is 0, or 0.05/52 with a target.
        asymmetry: With a target, the LINEX loss's a, per unit of the outcome.
        horizon: The periods after the plan in which its effects still count. The default suits
            the calendar, such as 52 weeks, and is 0 with `reach`.
        future: The current plan and the controls, as for `Fit.forecast`. By default both are at
            their training means.

    Returns:
        A `Plan`, with the spend by series, date and channel, and its gain over the current plan.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> fit = dm.fit(model, dm.demo_data(), by="province")
        >>> plan = dm.plan(fit, budget=200_000, periods=4)
        >>> round(plan.totals["cost"])
        200000
    """
    passed = plan_needs.given(plan, locals())
    aims = {"margin": margin, "target": target, "budget": budget, "reach": reach}
    if candidates is None and len({*aims, "reallocate"}.intersection(passed)) != 1:
        raise InputError(
            "Give exactly one of margin, target, budget, reach and reallocate, or candidates."
        )
    numbers = aims | {"risk": risk, "max_sd": max_sd, "discount": discount, "asymmetry": asymmetry}
    for name, value in numbers.items():
        if value is not None and not (isinstance(value, Real) and 0 <= float(value) < np.inf):
            raise InputError(f"{name} is {value!r}; it must be a finite number, zero or more.")
    if risk and max_sd is not None:
        raise InputError("Give either risk or max_sd.")
    if target is not None and (discount == 0 or not asymmetry):
        raise InputError("A target needs a positive discount and asymmetry.")

    fit = fit if isinstance(fit, Result) else load(fit)
    analysis, model, extras = fit._analysis, fit.model, {}
    rate = 0.0 if target is not None else discount or 0.0
    plan_needs.check(call := plan_needs.Call(analysis, passed))
    if (past := call.replays) and analysis.options.sampling is None:
        raise InputError(
            "Reallocating the data's own periods needs a posterior. Give future or periods to "
            "reallocate those ahead."
        )
    if horizon is None and reach is not None:
        horizon = 0
    if horizon is not None and target is not None:
        # The rule must see the outcome that spend acts on.
        horizon = max(checked_horizon(analysis, horizon), model.lag)
    problem = problems.prepare(analysis, periods, horizon, rate, future, past)
    problem = problems.constrain(
        analysis, problem, cost, bounds, pin, margin is not None, candidates is None
    )
    with jax.enable_x64(True):
        if candidates is not None:
            spend, table = ranking.rank(analysis, problem, candidates, numbers, rate)
            goal, extras = f"is '{table.index[0]}', the best of the candidates", {"ranking": table}
            goal += f", at a risk aversion of {risk:.3g}" if risk else ""
        elif target is not None:
            goal = (
                f"steers {model.outcomes[0]} towards {target:,.10g}, at an asymmetry of "
                f"{asymmetry:g}"
            )
            spend, extras = _hold(
                analysis, problem, holding.aim(problem, target, asymmetry, discount), risk
            )
        else:
            goal, solve = _question(model, problem, margin, budget, reach, rate, max_sd is None)
            if max_sd is None:
                spend = solve(risk)
            else:
                spend, risk = solving.within_risk(model, problem, solve, max_sd)
            goal += f", at a risk aversion of {risk:.3g}" if risk else ""
            if frontier:
                aside = problem._replace(notes=[])  # other plans' notes are not this one's
                solve = _question(model, aside, margin, budget, reach, rate, max_sd is None)[1]
                extras = {"frontier": _frontier(model, aside, solve)}
        totals, channels = appraisal.compare(analysis, problem, spend, margin, rate)
        caveats = appraisal.caveats(analysis, problem, spend)

    budget = totals["current_cost"] if reallocate else budget
    if (
        budget is not None
        and candidates is None
        and (left := budget - totals["cost"]) > 1e-9 * budget
    ):
        problem.note(
            True, f"{left:,.6g} of the budget is left over: no channel with room gains from it."
        )
    goal = _statement(analysis, problem, goal, future is not None, past)
    if rate:
        goal += f" Outcome and profit, but not costs, are discounted at {rate:g} a period."
    return Plan(
        goal,
        appraisal.schedule(analysis, problem, spend),
        channels,
        totals,
        problem.notes + caveats,
        fit,
        **extras,
    )


def _question(
    model: Model,
    problem: PlanningProblem,
    margin: Any,
    budget: Any,
    reach: Any,
    rate: float,
    cautious: bool,
) -> tuple[str, Callable[[float], np.ndarray]]:
    """A goal in words, and the best plan for it as a function of the risk aversion."""
    if budget is not None:
        return f"is the best use of {budget:,.10g}", partial(
            solving.for_budget, model, problem, budget
        )
    if reach is not None:
        solve = partial(solving.for_total, model, problem, reach, cautious)
        return f"is the cheapest that brings a total of {reach:,.10g}", solve
    if margin is None:
        return "shares each period's money anew", partial(solving.for_each_period, model, problem)
    solve = partial(solving.for_profit, model, problem, margin, rate)
    return f"is the most profitable if each 1 of {model.outcomes[0]} earns {margin:g}", solve


def _hold(
    analysis: Analysis, problem: PlanningProblem, aim: holding.Aim, risk: float
) -> tuple[np.ndarray, dict[str, pd.DataFrame]]:
    extras = {"policy": holding.policy_table(analysis, aim)}
    if analysis.results.path is not None:
        extras["tradeoff"] = holding.tradeoff(analysis, aim, risk)
        problem.note(True, "The plan uses the fit's own filter. To use the best κ, refit with it.")
    return holding.schedule(analysis, problem, aim), extras


def _frontier(
    model: Model, problem: PlanningProblem, solve: Callable[[float], np.ndarray]
) -> pd.DataFrame:
    rows = {}
    for aversion in _AVERSIONS:
        with contextlib.suppress(InputError):  # a total can be out of reach at a high one
            spend = solve(aversion)
            value = solving.appraise(model, problem, spend)
            cost = (problem.market.cost * spend).sum()
            rows[aversion] = {"cost": cost} | {key: float(value[key]) for key in ("outcome", "sd")}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("risk_aversion")


def _statement(
    analysis: Analysis, problem: PlanningProblem, goal: str, has_future: bool, past: bool
) -> str:
    period = analysis.panel.calendar.period
    after = f"carry-over for {counted(problem.horizon, period)} after it"
    default = f"each channel's training mean in every {period}"
    default = "a repeat of the latest schedule" if analysis.model.media_terms.flighted else default
    current = "the one given" if has_future else default
    current = "what was spent, and both plans meet the same shocks" if past else current
    return (
        f"This plan for {counted(problem.current.shape[1], period)} {goal}. It starts "
        "from the fitted "
        f"state and counts {after if problem.horizon else 'only the outcome within it'}. The "
        f"current plan is {current}."
    )
