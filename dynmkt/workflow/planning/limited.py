"""The search for a plan whose totals are limited, or whose pattern over time is kept."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from dynmkt.control import constrained, planning
from dynmkt.control.allocation import Market
from dynmkt.control.constrained import Polytope
from dynmkt.errors import InputError
from dynmkt.models import Model
from dynmkt.runtime.batch_map import call
from dynmkt.workflow.planning.problem import PlanningProblem

_DRAWS = 2000  # over all series, that a search runs. It takes at least 50 for each.
_PATTERN = " With the reference's pattern kept, a channel's periods all move together."


class _Choices(NamedTuple):
    """The spend is `basis` · x, for an x `within` the limits. `cost` is that of each x."""

    basis: Any
    within: Polytope
    cost: np.ndarray
    sizes: np.ndarray


def pattern(problem: PlanningProblem) -> np.ndarray:
    """The reference's spend, or a steady usual spend on a channel that it leaves idle."""
    is_idle = ~problem.current.any(axis=(0, 1))
    return np.where(is_idle, problem.usual, problem.current)


def _choices(problem: PlanningProblem, market: Market, budget: Any) -> _Choices:
    limits, (cost, lower, upper, _), size = problem.limits, market, problem.current.size
    assert limits is not None
    places, shape = np.arange(size).reshape(cost.shape), np.ones(cost.shape)
    least, most, sizes = lower, upper, problem.usual + 0 * cost
    if limits.keeps_pattern:
        is_fixed = (lower == upper).all(axis=1, keepdims=True)
        shape = np.where(is_fixed, lower, pattern(problem))
        places = np.arange(cost[:, 0].size).reshape(len(cost), 1, -1) + 0 * places
        divisor = np.where(shape > 0, shape, 1)
        least = np.where(shape > 0, lower / divisor, np.where(lower > 0, np.inf, 0)).max(axis=1)
        most = np.where(shape > 0, upper / divisor, np.inf).min(axis=1)
        most, sizes = np.where(shape.any(axis=1), most, 0), np.ones(most.shape)
    basis = scipy.sparse.csr_array((shape.ravel(), (np.arange(size), places.ravel())))
    money = scipy.sparse.diags_array(problem.market.cost.ravel()) @ basis

    # A pin overrules a change, as does holding a channel whose effect or cost is not known.
    is_free = (problem.market.lower < problem.market.upper).ravel()
    binds = np.flatnonzero(~limits.is_relative | (limits.sums @ is_free > 0))
    sums, floor, ceiling = limits.sums[binds], limits.least[binds], limits.most[binds]
    if budget is not None:  # one number, or one for each series and period
        pools = np.arange(np.size(budget)).reshape(np.shape(budget)) + np.zeros(cost.shape, int)
        pooled = scipy.sparse.csr_array((np.ones(size), (pools.ravel(), np.arange(size))))
        sums = scipy.sparse.vstack([sums, pooled], format="csr")
        floor, ceiling = np.append(floor, 0 * np.ravel(budget)), np.append(ceiling, budget)
    within = Polytope(np.ravel(least), np.ravel(most), sums @ money, floor, ceiling)
    return _Choices(basis, within, basis.T @ cost.ravel(), sizes.ravel())


def _cheapest(problem: PlanningProblem, choices: _Choices) -> np.ndarray:
    """The x that costs least. Limits that contradict each other are refused."""
    within, point = choices.within, None
    if np.isfinite(within.lower).all():
        needed = within.least.max(initial=0) / np.where(choices.cost > 0, choices.cost, np.inf)
        upper = np.minimum(within.upper, within.lower + 1e3 * needed)
        point = constrained.vertex(-choices.cost, within._replace(upper=upper).tightened())
    if point is None or (within.upper < within.lower * (1 - 1e-12)).any():
        assert problem.limits is not None
        raise InputError(
            "No plan meets all the limits: the changes, totals, bounds and pins contradict each "
            f"other. Loosen one.{_PATTERN * problem.limits.keeps_pattern} {' '.join(problem.notes)}"
        )
    return point


def feasible(problem: PlanningProblem) -> tuple[float, float]:
    """The least and the most that a plan within the limits can cost."""
    choices = _choices(problem, problem.market, None)
    least, within = choices.cost @ _cheapest(problem, choices), choices.within.tightened()
    if np.isinf(within.upper).any():
        return float(least), np.inf
    dearest = constrained.vertex(choices.cost, within)
    return float(least), float(least if dearest is None else max(choices.cost @ dearest, least))


def allows(problem: PlanningProblem, spend: np.ndarray) -> bool:
    """Whether some spend keeps within the limits on totals."""
    if (limits := problem.limits) is None:
        return True
    sums = limits.sums @ problem.money(spend).ravel()
    return bool(((sums >= limits.least * (1 - 1e-9)) & (sums <= limits.most * (1 + 1e-9))).all())


def solve(
    model: Model, problem: PlanningProblem, market: Market, worth: Any, budget: Any, risk: Any
) -> tuple[np.ndarray, bool]:
    """As `planning.optimise`: the best spend, and whether its search converged."""
    choices, shape = _choices(problem, market, budget), problem.current.shape
    _cheapest(problem, choices)
    outlook = planning.thinned(problem.outlook, max(_DRAWS // shape[0], 50))
    price = choices.cost * (budget is None)

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        spend = (choices.basis @ point).reshape(shape)
        value, slope = call(planning.value_and_slope, model, outlook, market, spend, risk)
        slope = choices.basis.T @ np.where(market.lower < market.upper, slope, 0).ravel()
        return worth * float(value) - price @ point, worth * slope - price

    amounts = choices.basis.sum(axis=0)
    counted = choices.basis.T.sign() @ problem.current.ravel()
    start = counted / np.where(amounts > 0, amounts, 1)
    point, converged = constrained.maximise(objective, choices.within, start, choices.sizes)
    return np.clip((choices.basis @ point).reshape(shape), market.lower, market.upper), converged
