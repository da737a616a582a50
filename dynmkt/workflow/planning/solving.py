"""The searches behind each kind of plan."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from dynmkt.control import planning
from dynmkt.control.allocation import Market
from dynmkt.errors import InputError, counted, listing
from dynmkt.models import Model
from dynmkt.runtime.batch_map import anticipate_call, call
from dynmkt.workflow.planning import limited
from dynmkt.workflow.planning.problem import PlanningProblem

_CEILING = 1e4  # times a channel's usual spend, beyond which nothing is searched
_ROUNDING = 4e-15  # the share of a budget that is kept back
_ENDLESS = "The model's forecast is not finite for this plan. Give tighter bounds."


def appraise(model: Model, problem: PlanningProblem, spend: Any) -> dict[str, Any]:
    value = call(planning.appraise, model, problem.outlook, problem.market, spend)
    if not np.isfinite([value["outcome"], value["sd"]]).all():
        raise InputError(_ENDLESS)
    return value


def anticipate_appraisal(model: Model, problem: PlanningProblem) -> None:
    """Start compiling `appraise`, which every plan needs once its search has ended."""
    anticipate_call(planning.appraise, model, problem.outlook, problem.market, problem.current)


def _solve(
    model: Model, problem: PlanningProblem, market: Any, worth: float, budget: Any, risk: float
) -> np.ndarray:
    numbers: Any = [
        None if v is None else np.asarray(v, float) for v in (worth, budget, risk or None)
    ]
    if problem.limits is None:
        best = call(planning.optimise, model, problem.outlook, market, problem.current, *numbers)
        spend, converged = np.asarray(best.spend), best.converged
        if not np.isfinite(best.value):
            raise InputError(_ENDLESS)
    else:
        spend, converged = limited.solve(model, problem, market, *numbers)
    problem.note(not converged, "The search did not converge, so a better plan may exist.")
    return spend if budget is None else _within(market, spend, numbers[1])


def _within(market: Market, spend: np.ndarray, budget: np.ndarray) -> np.ndarray:
    """The spend, cut back so that it keeps within the budget in whatever order it is added up.

    An amount that is at its upper bound stays there if the others can bear the cut.
    """

    def cost(amounts: np.ndarray) -> np.ndarray:
        return np.sum(np.multiply(market.cost, amounts), 2 if budget.ndim else None, keepdims=True)

    excess, spare = np.maximum(cost(spend) - budget * (1 - _ROUNDING), 0), spend - market.lower
    inner = np.where(spend < market.upper, spare, 0)
    spare = np.where(cost(inner) > excess, inner, spare)
    cut = np.minimum(excess / np.where(cost(spare) > 0, cost(spare), np.inf), 1)
    return np.maximum(spend - cut * spare, market.lower)


def _capped(market: Market, budget: Any) -> Market:
    """The market with upper bounds at which no single amount costs more than the budget."""
    most = np.divide(budget, market.cost, np.array(market.upper), where=market.cost > 0)
    return market._replace(upper=np.clip(most, market.lower, market.upper))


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
    """The least and the most that a plan can cost."""
    if problem.limits is not None:
        return limited.feasible(problem)
    cost, lower, upper, _ = problem.market
    return float((cost * lower).sum()), float((cost * np.where(cost > 0, upper, 0)).sum())


def for_budget(model: Model, problem: PlanningProblem, budget: float, risk: float) -> np.ndarray:
    least, most = feasible(problem)
    # The user did not choose to hold those channels, so what they cannot take is left over.
    budget = min(budget, most) if problem.held else budget
    slack = 1e-12 if problem.limits is None else 1e-9
    if not least * (1 - slack) <= budget <= most * (1 + slack):
        rule = "Bounds and pins hold in each period and series. "
        rule = rule if problem.limits is None else "Change the budget, or loosen the limits. "
        remedy = [f"To spend less on {listing(problem.held)}, give a pin."] * bool(problem.held)
        raise InputError(
            f"A budget of {budget:,.10g} cannot be met: the feasible range is {least:,.10g} to "
            f"{most:,.10g}. {rule}" + " ".join(problem.notes + remedy)
        )
    budget = budget if problem.limits is None else max(budget, least)
    return _solve(model, problem, _capped(problem.market, budget), 1.0, budget, risk)


def for_each_period(model: Model, problem: PlanningProblem, risk: float) -> np.ndarray:
    """The best use of what each series spends in each period."""
    cost, lower, _, _ = problem.market
    budget, least = (
        (cost * spend).sum(axis=2, keepdims=True) for spend in (problem.current, lower)
    )
    if (short := least > budget * (1 + 1e-12)).any():
        raise InputError(
            f"The bounds and pins cost more than is spent in {counted(int(short.sum()), 'period')}."
            " Lower them, or give a budget for the whole plan."
        )
    return _solve(model, problem, _capped(problem.market, budget), 1.0, budget, risk)


def for_floors(
    model: Model,
    problem: PlanningProblem,
    budget: float | None,
    floors: tuple[float | None, float | None],
    roi: Callable[[np.ndarray], float],
    risk: float,
) -> np.ndarray:
    """The largest best plan within any budget whose ROI, and marginal ROI, keep above `floors`."""
    (min_roi, min_marginal), (least, most) = floors, feasible(problem)
    typical = problem.cost(problem.usual)
    most = min(most, least + _CEILING * typical, np.inf if budget is None else budget)
    spend = None
    if min_marginal is not None:
        # The last unit of money earns the floor where the plan is most profitable at that price.
        spend = for_profit(model, problem, (model.media_terms.value or 1) / min_marginal, 0.0, risk)
        cost = problem.cost(spend)
        spend, most = (spend, max(cost, least)) if cost <= most else (None, most)
    spend = for_budget(model, problem, most, risk) if spend is None else spend
    if min_roi is None or roi(spend) >= min_roi:
        return spend

    def surplus(budget: float) -> float:
        return roi(for_budget(model, problem, budget, risk)) - min_roi

    # With S-shaped curves the ROI rises before it falls, so the search works down from the top.
    high, best = most, roi(spend)
    while high > least:
        low = least + (high - least) / 2 if high - least > 0.01 * max(least, typical) else least
        if (excess := surplus(low)) >= 0:
            budget = -_root(lambda less: -surplus(-less), -high, -low, problem)
            return for_budget(model, problem, budget, risk)
        high, best = low, np.fmax(best, excess + min_roi)
    raise InputError(
        f"No plan within the limits has an ROI of {min_roi:g}. The best is about {best:.3g}."
    )


def for_total(
    model: Model, problem: PlanningProblem, reach: float, cautious: bool, risk: float
) -> np.ndarray:
    """The least budget whose best use reaches a total: if `cautious`, by `risk` deviations."""
    least, most = feasible(problem)
    typical = problem.cost(np.asarray(problem.market.scale))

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
                f"{reach - gap:,.6g}"
                f"{f', less {risk:g} standard deviations' * bool(cautious and risk)}."
            )
        budget *= 4
    return for_budget(model, problem, _root(shortfall, least, min(budget, most), problem), risk)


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
        raise InputError(
            f"No plan has a standard deviation as low as {cap:g}. The least is about "
            f"{cap + over:.6g}."
        )
    risk = _root(excess, 0.0, risk, problem)
    return solve(risk), risk


def _root(
    function: Callable[[float], float], low: float, high: float, problem: PlanningProblem
) -> float:
    """Where a falling function reaches zero, erring to the side where it has.

    A search within limits ends less exactly, and so does this.
    """
    size, rtol = max(abs(low), abs(high)), 1e-11 if problem.limits is None else 1e-6
    root: Any = scipy.optimize.brentq(function, low, high, xtol=rtol * size / 100, rtol=rtol)
    nudges = (0, *(n for n in (1e-10, 1e-7, 3e-6) if n > rtol), 1e-4, 2)
    return next(x for x in (min(root + n * size, high) for n in nudges) if function(x) <= 0)
