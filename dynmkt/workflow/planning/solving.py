"""The searches behind each kind of plan."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from dynmkt.control import planning
from dynmkt.errors import InputError, counted, listing
from dynmkt.models import Model
from dynmkt.runtime.batch_map import call
from dynmkt.workflow.planning.problem import PlanningProblem

_CEILING = 1e4  # times a channel's usual spend, beyond which nothing is searched
_ENDLESS = "The model's forecast is not finite for this plan. Give tighter bounds."


def appraise(model: Model, problem: PlanningProblem, spend: Any) -> dict[str, Any]:
    value = call(planning.appraise, model, problem.outlook, problem.market, spend)
    if not np.isfinite([value["outcome"], value["sd"]]).all():
        raise InputError(_ENDLESS)
    return value


def _solve(
    model: Model, problem: PlanningProblem, market: Any, worth: float, budget: Any, risk: float
) -> np.ndarray:
    numbers: Any = (
        None if v is None else np.asarray(v, float) for v in (worth, budget, risk or None)
    )
    best = call(planning.optimise, model, problem.outlook, market, problem.current, *numbers)
    if not np.isfinite(best.value):
        raise InputError(_ENDLESS)
    problem.note(not best.converged, "The search did not converge, so a better plan may exist.")
    return np.asarray(best.spend)


def for_profit(
    model: Model, problem: PlanningProblem, margin: float, discount: float, risk: float
) -> np.ndarray:
    market = problem.market
    ceiling = np.maximum(_CEILING * market.scale, market.lower)
    cost = market.cost * np.exp(-discount * np.arange(market.cost.shape[1]))[:, None]
    upper = np.where(np.isinf(market.upper), ceiling, market.upper)
    spend = _solve(model, problem, market._replace(cost=cost, upper=upper), margin, None, risk)
    problem.note_channels(
        model.media,
        (np.isinf(market.upper) & (spend >= ceiling)).any(axis=1),
        f"Spend stops at {_CEILING:,.0f} times its usual level WHERE. Check the margin and costs, "
        "or give bounds",
    )
    return spend


def feasible(problem: PlanningProblem) -> tuple[float, float]:
    cost, lower, upper, _ = problem.market
    return float((cost * lower).sum()), float((cost * upper).sum())


def for_budget(model: Model, problem: PlanningProblem, budget: float, risk: float) -> np.ndarray:
    least, most = feasible(problem)
    # The user did not choose to hold those channels, so what they cannot take is left over.
    budget = min(budget, most) if problem.held else budget
    if not least * (1 - 1e-12) <= budget <= most * (1 + 1e-12):
        remedy = [f"To spend less on {listing(problem.held)}, give a pin."] * bool(problem.held)
        raise InputError(
            f"A budget of {budget:,.10g} cannot be met: the feasible range is {least:,.10g} to "
            f"{most:,.10g}. Bounds and pins hold in each period and series. "
            + " ".join(problem.notes + remedy)
        )
    cost, lower, upper, _ = problem.market
    market = problem.market._replace(upper=np.clip(budget / cost, lower, upper))
    return _solve(model, problem, market, 1.0, budget, risk)


def for_each_period(model: Model, problem: PlanningProblem, risk: float) -> np.ndarray:
    """The best use of what each series spends in each period."""
    cost, lower, upper, _ = problem.market
    budget, least = (
        (cost * spend).sum(axis=2, keepdims=True) for spend in (problem.current, lower)
    )
    if (short := least > budget * (1 + 1e-12)).any():
        raise InputError(
            f"The bounds and pins cost more than is spent in {counted(int(short.sum()), 'period')}."
            " Lower them, or give a budget for the whole plan."
        )
    market = problem.market._replace(upper=np.clip(budget / cost, lower, upper))
    return _solve(model, problem, market, 1.0, budget, risk)


def for_total(
    model: Model, problem: PlanningProblem, reach: float, cautious: bool, risk: float
) -> np.ndarray:
    """The least budget whose best use reaches a total: if `cautious`, by `risk` deviations."""
    least, most = feasible(problem)
    typical = float((problem.market.cost * problem.market.scale).sum())

    def shortfall(budget: float) -> float:
        value = appraise(model, problem, for_budget(model, problem, budget, risk))
        return float(reach - value["outcome"] + cautious * risk * value["sd"])

    if shortfall(least) <= 0:
        problem.note(not risk, "The total is reached with no more than the least spend allowed.")
        return for_budget(model, problem, least, risk)
    budget, most = least + typical, min(most, least + _CEILING * typical)
    while (gap := shortfall(min(budget, most))) > 0:
        if budget >= most:
            raise InputError(
                f"A total of {reach:,.10g} is out of reach. A budget of {most:,.6g} brings "
                f"{reach - gap:,.6g}{f', less {risk:g} deviations' * bool(cautious and risk)}."
            )
        budget *= 4
    return for_budget(model, problem, _root(shortfall, least, min(budget, most)), risk)


def within_risk(
    model: Model, problem: PlanningProblem, solve: Callable[[float], np.ndarray], cap: float
) -> tuple[np.ndarray, float]:
    """The best plan whose total has a deviation of at most `cap`, and its risk aversion."""

    def excess(risk: float) -> float:
        return float(appraise(model, problem, solve(risk))["sd"]) - cap

    if (over := excess(0.0)) <= 0:
        return solve(0.0), 0.0
    for risk in (4.0**power for power in range(11)):
        with contextlib.suppress(InputError):  # so averse a plan may not reach its total
            over = excess(risk)
        if over <= 0:
            break
    else:
        raise InputError(f"No plan has a risk of {cap:g}. The least is about {cap + over:.6g}.")
    risk = _root(excess, 0.0, risk)
    return solve(risk), risk


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """Where a falling function reaches zero, erring to the side where it has."""
    root: Any = scipy.optimize.brentq(function, low, high, xtol=1e-13 * high, rtol=1e-11)
    nudged = (min(root + share * high, high) for share in (0, 1e-10, 1e-7, 1e-4, 1))
    return next(point for point in nudged if function(point) <= 0)
