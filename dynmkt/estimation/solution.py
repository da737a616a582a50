"""From the optimiser's last state to estimates, covariances and a verdict on each."""

import enum
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.estimation.inference import invert
from dynmkt.estimation.newton import Convergence, State
from dynmkt.estimation.problem import Details, Problem, Series
from dynmkt.systems.linalg import congruence, tolerance

_SETTLED = 1e-6  # about the most standard errors by which a converged search misses its optimum


class Verdict(enum.IntEnum):
    """Whether a series' estimates can be used."""

    OK = 0
    NOT_CONVERGED = 1
    NOT_FINITE = 2
    NOT_LINEAR = 3
    EXACT_FIT = 4
    TOO_SHORT = 5


class Standing(enum.IntEnum):
    """The status of one parameter's estimate. Only a FREE one has a standard error."""

    FREE = 0
    AT_BOUND = 1
    FIXED = 2
    IDLE = 3  # it has no bearing on the criterion
    CONSTANT = 4  # its input repeats the model's own constant, which absorbs it
    TANGLED = 5  # it cannot be told apart from other parameters
    RIDGE = 6  # tangled with a lag's coefficient: its value is one of many that forecast alike


# The standings of the parameters that use up a degree of freedom.
ESTIMATED = (Standing.FREE, Standing.AT_BOUND, Standing.TANGLED, Standing.RIDGE)


class Solution(NamedTuple):
    """One fit, with parameters in the model's order and the user's units.

    A parameter that is not identified has some value that serves for prediction. `rival` holds
    the searched parameters of the best other optimum found, and `rival_gap` how far below it lies.
    A `value` that was found by simulation has its Monte Carlo standard error.
    """

    params: Any
    hessian_cov: Any
    sandwich_cov: Any
    standing: Any
    tangled: Any
    value: Any
    inverse_gamma: Any
    margin: Any
    observations: Any
    verdict: Any
    rival: Any = None
    rival_gap: Any = None
    value_error: Any = None


def conclude(problem: Problem, state: State, series: Series) -> Solution:
    """Inference at the point where the optimiser stopped."""
    details, box, d = Details.unpack(state.local.aux), problem.box(series), len(state.x)
    moving, dtype = problem.searched + problem.linear, state.x.dtype
    unbounded = jnp.zeros(len(problem.linear), bool)
    on_lower = jnp.concatenate([state.x <= box.lower, unbounded])
    on_upper = jnp.concatenate([state.x >= box.upper, unbounded])

    curvature = jnp.abs(jnp.diagonal(details.hessian))
    idle = curvature == 0
    size = jnp.sqrt(jnp.where(idle, 1, curvature))
    parallel = jnp.abs(details.hessian) / jnp.outer(size, size) > 1 - 4 * tolerance(dtype)
    is_effect = jnp.array([p.linear and p.column is not None for p in moving], bool)
    is_constant = jnp.array([p.linear and p.column is None for p in moving], bool)
    absorbed = is_effect & jnp.any(parallel & is_constant[None, :], axis=1)
    absorbed &= jnp.concatenate([state.x, details.b]) == 0
    free = ~(on_lower | on_upper | idle | absorbed)
    # Just beside a bent ridge, the criterion curves along it by about as much as it slopes.
    slope = jnp.max(jnp.abs(state.local.grad) / size[:d], where=free[:d], initial=0)
    slack = jnp.where(jnp.arange(len(free)) < d, 4 * jnp.minimum(slope, _SETTLED), 0)
    cov = invert(details.hessian, details.outer, free, slack)

    # A partial autocorrelation on its edge puts a root, and not one coefficient, on the boundary.
    at_bound, exact_ends = on_lower | on_upper, np.ones(len(moving), bool)
    for members in (np.array(lags) for lags in problem.polynomials.values() if len(lags) > 1):
        on_edge, exact_ends[members] = at_bound[members].any(), False
        at_bound, idle = at_bound.at[members].set(on_edge), idle.at[members].set(False)
    is_lag = jnp.array([p.polynomial is not None for p in moving], bool)
    unowned = jnp.array([p.column is None for p in moving], bool)
    standing = _first(
        {
            Standing.IDLE: idle,
            Standing.AT_BOUND: at_bound,
            Standing.CONSTANT: absorbed,
            Standing.RIDGE: unowned & jnp.any(cov.tangled & is_lag[None, :], axis=1),
            Standing.TANGLED: jnp.diagonal(cov.tangled),
        }
    )

    def named(z: Array) -> Array:
        params = problem.params(z[:d], z[d:], series)
        return jnp.array([params[p.name] for p in problem.parameters], dtype)

    z = jnp.concatenate([state.x, details.b])
    params, jacobian = named(z), jax.jacfwd(named)(z)

    # Back to the model's order; one more entry stands for every fixed parameter.
    places = {p.name: i for i, p in enumerate(moving)}
    order = jnp.array([places.get(p.name, len(moving)) for p in problem.parameters], int)
    for side, ends in zip((on_lower, on_upper), problem.ranges(), strict=True):
        ends = jnp.asarray(np.pad(ends, (0, len(problem.linear) + 1)), dtype)[order]
        params = jnp.where(jnp.pad(side & exact_ends, (0, 1))[order], ends, params)
    covs = [congruence(jacobian, matrix) for matrix in cov[:2]]

    # Noise that is lost in the outcome's last digits, or is nothing beside its spread.
    scales = jnp.array([series.inputs.scale(y) for y in problem.model.outcomes], dtype)
    digits = 1e3 * float(jnp.finfo(dtype).eps) * jnp.nanmax(jnp.abs(series.y), axis=0)
    log_variance = (-2 * state.local.value - details.squares) / details.observations - math.log(
        2 * math.pi
    )
    exact = log_variance < 2 * jnp.log(jnp.maximum(digits, 1e-7 * scales)).mean()
    finite = jnp.all(jnp.isfinite(jnp.vstack([params, *covs])))
    verdict = _first(
        {
            Verdict.NOT_FINITE: state.status == Convergence.NOT_FINITE.value,
            Verdict.TOO_SHORT: details.observations <= len(moving),
            Verdict.EXACT_FIT: exact,
            Verdict.NOT_LINEAR: details.missed_gain > tolerance(dtype) ** 0.25,
            Verdict.NOT_CONVERGED: (state.status != Convergence.OK.value) | ~finite,
        }
    )
    return Solution(
        params,
        covs[0],
        covs[1],
        jnp.pad(standing, (0, 1), constant_values=Standing.FIXED.value)[order],
        jnp.pad(cov.tangled, (0, 1))[order][:, order],
        state.local.value,
        jnp.zeros((), dtype) if series.inverse_gamma is None else series.inverse_gamma,
        details.margin,
        details.observations,
        verdict,
    )


def _first(conditions: dict[Any, Array]) -> Array:
    """The first code whose condition holds, or zero."""
    return jnp.select(list(conditions.values()), [jnp.int32(code.value) for code in conditions], 0)
