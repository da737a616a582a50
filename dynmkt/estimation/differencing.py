"""Which series can be scored by Schur's recursion in place of the Kalman filter.

The choice rests on the model's system at two arbitrary points of its parameters, so it serves a
user's own model too. `disagrees` then holds each fit against the Kalman filter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.estimation.problem import Problem, Series
from dynmkt.filters import KalmanEngine, Prediction
from dynmkt.filters.linear import proper_start, schur
from dynmkt.filters.linear.reduced_form import Entries, ReducedForm
from dynmkt.runtime.batch_map import batch_map, take
from dynmkt.runtime.compiling import Style
from dynmkt.runtime.tricks import Trick
from dynmkt.systems.linalg import congruence

# The condition number of the observability matrix, for each diffuse state. It is large where the
# transition's roots crowd together, as those of slow harmonics do, and the differences lose digits.
_CROWDED = 25
_ROOM = 4  # Gaps are allowed for in multiples of this, so that similar batches share programs.
_FEW = 16  # Fewer whole series than this are not worth programs of their own.
_LEAST_SAMPLED = 6  # diffuse states, from which a posterior gains by the recursion
_AGREEMENT = 1e-6  # in the log-likelihood


class Group(NamedTuple):
    """Some series of a batch, which share their compiled programs."""

    indices: np.ndarray
    series: Series


class _Probe(NamedTuple):
    """A system at one point. `unsettled` marks where T P T' + Q differs from the starting P."""

    transition: Any
    design: Any
    diffuse: Any
    noises: Any
    uncertain: Any
    driven: Any
    unsettled: Any
    is_invariant: Any


def groups(problem: Problem, series: Series, size: int) -> list[Group]:
    """A batch as whole series, those with a few gaps, and those that need the Kalman filter."""
    everything = np.arange(len(series.y))
    form = reduced_form(problem, series, size)
    if form is None:
        return [Group(everything, series)]
    y = series.y[..., 0]
    counts = schur.gaps(y).sum(axis=1)
    whole, few = counts == 0, (counts > 0) & (counts <= _most_gaps(form))
    if few.any() and whole.sum() < _FEW:
        whole, few = whole & False, whole | few
    chosen, left = [], np.ones(len(y), bool)
    for indices in filter(len, map(np.flatnonzero, (whole, few))):
        data = schur.differences(form, y[indices], _room(counts[indices]))
        usable = np.isfinite(data.constant)
        prepared = take(series, indices)._replace(differences=data)
        chosen.append(Group(indices[usable], take(prepared, usable)))
        left[indices[usable]] = False
    chosen.append(Group(everything[left], take(series, left)))
    return [group for group in chosen if len(group.indices)]


def for_posterior(problem: Problem, series: Series, size: int) -> proper_start.Filled | None:
    """A batch as the recursion takes it under a proper start, if that suits every series."""
    if sum(state.diffuse for state in problem.model.states()) < _LEAST_SAMPLED:
        return None
    form, y = reduced_form(problem, series, size), series.y[..., 0]
    counts = schur.gaps(y).sum(axis=1)
    if form is None or form.stationary or counts.max() > _most_gaps(form):
        return None
    data = proper_start.filled(form, y, _room(counts))
    return data if data.within.sum(axis=1).min() > 2 * form.order else None


def _most_gaps(form: ReducedForm) -> int:
    """With more, their dummies cost as much as the Kalman filter's covariances."""
    return max(form.order, _ROOM)


def _room(counts: np.ndarray) -> int:
    return -(-int(counts.max()) // _ROOM) * _ROOM


def disagrees(data: schur.Differences, value: np.ndarray, predicted: Prediction) -> np.ndarray:
    """Marks the fits whose log-likelihood is not that of the Kalman filter's predictions."""
    variance, errors = predicted.variance[..., 0], predicted.residuals[..., 0]
    with np.errstate(all="ignore"):
        expected = data.constant - np.nansum(np.log(variance) + errors**2, axis=1) / 2
        return ~(np.abs(value - expected) < _AGREEMENT) | (predicted.status != 0)


def reduced_form(problem: Problem, series: Series, size: int) -> ReducedForm | None:
    """The form that every series' system has, or None if the recursion does not suit them."""
    model, states = problem.model, problem.model.states()
    suits = type(model.engine) is KalmanEngine and len(model.outcomes) == 1
    suits &= series.inverse_gamma is None and series.y.dtype == np.float64
    suits &= 1 < len(states) < series.y.shape[1] and any(state.diffuse for state in states)
    if not (suits and Trick.DIFFERENCING.enabled):
        return None
    owners = np.tile(np.arange(len(series.y)), 2)
    shares = np.random.default_rng(0).uniform(0.1, 0.9, (2, len(problem.names)))
    arrays = shares.repeat(len(series.y), axis=0), take(series, owners)
    return _shared_form(
        batch_map(_probe, problem, *arrays, size=size, style=Style(fast_compile=True))
    )


def _probe(problem: Problem, shares: Array, series: Series) -> _Probe:
    """The system at some `shares` of the way across each coordinate's range."""
    (lower, upper), d = problem.box(series), len(problem.searched)
    lower = jnp.where(jnp.isfinite(lower), lower, jnp.minimum(upper - 1, 0))
    x = lower + shares[:d] * (jnp.where(jnp.isfinite(upper), upper, lower + 1) - lower)
    params = problem.params(x, shares[d : d + len(problem.linear)], series)
    system = problem.model.system(params, series.inputs)
    now, P = system.at(-1), system.initial_cov
    same = [
        jnp.all(array[name in ("transition", "state_cov") :] == array[-1:])
        for name in ("transition", "state_cov", "design", "obs_cov")
        if (array := getattr(system, name)).ndim == 3
    ]
    pushed = jnp.any(jnp.atleast_2d(system.state_intercept) != 0, axis=0)
    moved, spread = congruence(now.transition, P) + now.state_cov, jnp.sqrt(jnp.diagonal(P))
    diffuse = jnp.zeros(len(P), bool) if system.diffuse is None else system.diffuse != 0
    return _Probe(
        now.transition,
        now.design[0],
        diffuse,
        now.state_cov != 0,
        spread != 0,
        pushed | ((system.initial_mean != 0) & ~diffuse),
        ~(jnp.abs(moved - P) <= 1e-9 * jnp.outer(spread, spread)),
        jnp.all(jnp.array(same, bool)),
    )


def _shared_form(probes: _Probe) -> ReducedForm | None:
    ever = jax.tree.map(lambda leaf: (leaf != 0).any(axis=0), probes)
    diffuse, moves = probes.diffuse[0], ever.transition
    stationary = _reached(moves, ~diffuse & (ever.uncertain | ever.noises.any(axis=1))) & ~diffuse
    within, others = np.ix_(diffuse, diffuse), np.ix_(stationary, stationary)
    T, Z = probes.transition[:, *within], probes.design[:, diffuse]
    suits = diffuse.any() and probes.is_invariant.all() and all(map(_same, (probes.diffuse, T, Z)))
    suits &= not (moves | ever.noises)[np.ix_(~diffuse, diffuse)].any()
    suits &= not ever.unsettled[others].any()
    # An estimated root can come close to 1, where the recursion would hand over to the Kalman
    # filter. Beside a single difference, there is too little to gain to run that risk.
    suits &= diffuse.sum() > 1 or _same(probes.transition[:, *others])
    if not suits:
        return None
    form = ReducedForm(
        *(_places(marks) for marks in (diffuse, stationary, _reached(moves, ever.driven))),
        transition=tuple(map(tuple, T[0].tolist())),
        design=tuple(Z[0].tolist()),
        moves=_entries(moves),
        noises=_entries(ever.noises),
    )
    return form if np.linalg.cond(form.observability) < _CROWDED * form.order else None


def _same(values: np.ndarray) -> bool:
    return bool((values == values[0]).all())


def _reached(moves: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Some states, and all that the transition passes them on to."""
    while not np.array_equal(more := marks | moves[:, marks].any(axis=1), marks):
        marks = more
    return marks


def _places(marks: np.ndarray) -> tuple[int, ...]:
    return tuple(np.flatnonzero(marks).tolist())


def _entries(marks: np.ndarray) -> Entries:
    return tuple((i, j) for i, j in np.argwhere(marks).tolist())
