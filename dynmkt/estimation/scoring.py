"""Fisher scoring, which needs only first derivatives, as the approach to Newton's method.

The likelihood of a structural model often has one peak where a variance is small and another where
it is zero. So the search approaches each variance from above, and the zero is tried afterwards.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from dynmkt.estimation import climbs, newton
from dynmkt.estimation.newton import State
from dynmkt.estimation.problem import MANY, Problem, Series
from dynmkt.models import Model
from dynmkt.runtime.batch_map import join, take

_STATES = 10  # from which scoring repays its compiling under the Kalman filter
_FALL = 0.2  # the share of a variance that is left after a step, at the least
_FAINT = 0.5  # standard errors, within which a variance may step straight to zero
_DOUBTFUL = 2.0  # standard errors, within which a variance is also tried at zero
_PROMISING = 2.0  # how far below the peak such a trial may lie, and still be climbed from


class Plan(NamedTuple):
    """Where scoring stops, and which of its ends Newton's method finishes.

    Attributes:
        steps, gain: It stops after so many steps, or when the next would gain less than this.
        most: The ends that are kept for each series.
        within: How far below the best they may lie.
        apart: How far they must be from a better one, in squared standard errors.
    """

    steps: int
    gain: float
    most: int
    within: float
    apart: float


_APPROACH = Plan(steps=12, gain=1e-3, most=5, within=np.inf, apart=0.1)
# For an ARMA model, a step of scoring costs about a fourteenth of one of Newton's.
_SCREENING = Plan(steps=50, gain=1e-5, most=4, within=3.0, apart=0.1)


def is_possible(model: Model) -> bool:
    return len(model.outcomes) == 1 and model.engine.linear


def suits_variances(problem: Problem, series: Series) -> bool:
    """Whether the search is for several variances, in a model that is large enough to gain."""
    model, variances = problem.model, [p.is_variance for p in problem.searched]
    if not (is_possible(model) and sum(variances) > 1 and len(variances) <= MANY):
        return False
    return series.differences is not None or (all(variances) and len(model.states()) >= _STATES)


def step(shared: tuple[Problem, bool], state: State, series: Series) -> State:
    """One step. The flag asks that the variances come down gradually."""
    problem, is_gradual = shared
    box = problem.box(series)
    state = state._replace(trial=jnp.clip(state.trial, *box))
    local = problem.expect(state.trial, series)
    if is_gradual:
        x = jnp.minimum(state.trial, state.x)
        is_felt = x**2 * -jnp.diagonal(local.hessian) > _FAINT**2
        is_felt &= jnp.array([p.is_variance for p in problem.searched], bool)
        box = box._replace(lower=jnp.where(is_felt, jnp.maximum(_FALL * x, box.lower), box.lower))
    return newton.advance(state, local, box, climbs.MAX_STEPS)


def approach(
    program: Callable[..., State],
    problem: Problem,
    series: Series,
    origins: tuple[np.ndarray, np.ndarray],
    is_gradual: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The best distinct ends from some starts and their owners. `program` is `step`, compiled."""
    plan, blank = _APPROACH if is_gradual else _SCREENING, problem.blank(series)._replace(aux=None)

    def done(state: State) -> np.ndarray:
        return (state.gain < plan.gain) | (state.steps >= plan.steps)

    x, owner = origins
    ends = climbs.run(program, x, blank, series, owner, done)
    if is_gradual:
        peaks = take(ends, climbs.best_of(owner, ends.local.value))
        x, more, zeroed = _without_each(problem, peaks)

        def is_futile(state: State) -> np.ndarray:
            is_low = state.local.value + 2 * state.gain < peaks.local.value[more] - _PROMISING
            return is_low | (state.trial[np.arange(len(x)), zeroed] > 0)

        others = climbs.run(program, x, blank, series, more, lambda s: done(s) | is_futile(s))
        kept = ~is_futile(others)
        ends, owner = join([ends, take(others, kept)]), np.append(owner, more[kept])

    values, keep = ends.local.value, np.zeros(len(owner), bool)
    best = climbs.best_of(owner, values)
    keep[best], left = True, values > values[best[owner]] - plan.within
    for _ in range(plan.most - 1):
        left &= ~keep & (climbs.distance(ends, best[owner]) > plan.apart)
        best = climbs.best_of(owner, np.where(left, values, -np.inf))
        keep[best] |= left[best]
    return ends.x[keep], owner[keep]


def _without_each(problem: Problem, ends: State) -> tuple[np.ndarray, ...]:
    """Starts with a doubtful variance at zero, their owners, and which variance that is.

    The other variances make up for it, as their covariance with it says that they should.
    """
    x, information = ends.x, -np.nan_to_num(ends.local.hessian)
    variances = np.array([p.is_variance for p in problem.searched])
    size = np.sqrt(np.abs(np.diagonal(information, axis1=1, axis2=2)))
    scale = np.divide(variances & (x > 0), size, np.zeros_like(size), where=size > 0)[..., None]
    cov = (
        np.linalg.inv(information * scale * scale.mT + 1e-6 * np.eye(x.shape[1])) * scale * scale.mT
    )
    owner, i = np.nonzero(x**2 < _DOUBTFUL**2 * np.diagonal(cov, axis1=1, axis2=2))
    moved = x[owner] - cov[owner, i] * (x[owner, i] / cov[owner, i, i])[:, None]
    moved = np.where(variances, np.maximum(moved, _FALL * x[owner]), moved)
    moved[np.arange(len(i)), i] = 0
    return moved.astype(x.dtype), owner, i
