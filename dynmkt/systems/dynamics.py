"""Building systems: sums of parts, stationary starts, and continuous time."""

from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dynmkt.errors import InputError
from dynmkt.systems.linalg import congruence, matmul, matvec
from dynmkt.systems.linear import LinearGaussian, common_dtype
from dynmkt.systems.sparse import Sparse

_DOUBLINGS = 24
_TERMS = 6


class Move(NamedTuple):
    """The transition's fields of a `LinearGaussian`."""

    transition: Float[Array, "*time m m"]
    state_intercept: Float[Array, "*time m"]
    state_cov: Float[Array, "*time m m"]


def combine(*parts: LinearGaussian) -> LinearGaussian:
    """Build the system whose observations are the sum of those of independent systems.

    Args:
        *parts: Linear Gaussian systems with the same number of observed series.

    Returns:
        A `LinearGaussian` whose states are those of the parts, in the same order.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> cycle = dm.LinearGaussian(transition=0.5, design=1.0, state_cov=1.0, obs_cov=0.0)
        >>> dm.systems.combine(level, cycle).transition.tolist()
        [[1.0, 0.0], [0.0, 0.5]]
    """
    if len({part.observed for part in parts}) != 1:
        raise InputError("Systems to be combined must have the same number of observed series.")
    ends = np.cumsum([part.states for part in parts]).tolist()
    margins = [(end - part.states, ends[-1] - end) for part, end in zip(parts, ends, strict=True)]

    def total(name: str, state_axes: int) -> Array:
        arrays = [getattr(part, name) for part in parts]
        rank = max(array.ndim for array in arrays)
        widths = ([(0, 0)] * (rank - state_axes) + [margin] * state_axes for margin in margins)
        return reduce(add, map(jnp.pad, (jnp.array(array, ndmin=rank) for array in arrays), widths))

    pattern = sum(np.pad(part.pattern, margin) for part, margin in zip(parts, margins, strict=True))
    masks = [jnp.zeros_like(p.initial_mean) if p.diffuse is None else p.diffuse for p in parts]
    return LinearGaussian(
        transition=Sparse(total("transition", 2), pattern),
        **{name: total(name, 2) for name in ("state_cov", "initial_cov")},
        **{name: total(name, 1) for name in ("design", "state_intercept", "initial_mean")},
        **{name: total(name, 0) for name in ("obs_cov", "obs_intercept")},
        diffuse=None if all(part.diffuse is None for part in parts) else jnp.concatenate(masks),
    )


def stationary(transition: Any, state_intercept: Any, state_cov: Any) -> tuple[Array, Array]:
    """Compute the stationary distribution of x_t = T x_{t-1} + d + N(0, Q).

    Args:
        transition: The constant matrix T, as (states, states).
        state_intercept: The constant vector d, as (states,).
        state_cov: The constant covariance Q, as (states, states).

    Returns:
        The mean and the covariance at which the state settles, or NaN if it does not settle.

    Example:
        >>> mean, cov = dm.systems.stationary([[0.5]], [1.0], [[3.0]])
        >>> round(float(mean[0]), 2), round(float(cov[0, 0]), 2)
        (2.0, 4.0)
    """

    def double(move: Move, _: None) -> tuple[Move, None]:
        T, d, Q = move
        return Move(matmul(T, T), d + matvec(T, d), Q + congruence(T, Q)), None

    arrays = transition, state_intercept, state_cov
    start = Move(*(jnp.asarray(array, common_dtype(arrays)) for array in arrays))
    (T, mean, cov), _ = lax.scan(double, start, length=_DOUBLINGS)
    settles = jnp.abs(T).max() < jnp.finfo(T.dtype).eps
    return jnp.where(settles, mean, jnp.nan), jnp.where(settles, cov, jnp.nan)


def discretize(drift: Any, forcing: Any, diffusion: Any, gap: Any) -> Move:
    """Discretise dx = (drift · x + forcing) dt + dW exactly, where Var dW = diffusion · dt.

    Any argument may have a leading time axis.

    Args:
        drift: The drift matrix per unit of time, as (states, states).
        forcing: The input per unit of time, as (states,). It is held constant through each gap.
        diffusion: The noise's covariance per unit of time, as (states, states).
        gap: The time between two periods.

    Returns:
        A named tuple of the `transition`, `state_intercept` and `state_cov` of a `LinearGaussian`.

    Example:
        >>> move = dm.systems.discretize([[-1.0]], [0.0], [[1.0]], gap=1.0)
        >>> round(float(move.transition[0, 0]), 2), round(float(move.state_cov[0, 0]), 2)
        (0.37, 0.43)
    """
    inputs = drift, forcing, diffusion, gap
    arrays = [jnp.asarray(array, common_dtype(inputs)) for array in inputs]
    axes = [
        0 if array.ndim > rank else None for array, rank in zip(arrays, (2, 1, 2, 0), strict=True)
    ]
    return (jax.vmap(_discretize, axes) if 0 in axes else _discretize)(*arrays)


def _discretize(A: Array, b: Array, diffusion: Array, gap: Array) -> Move:
    """Sum a Taylor series over a tiny part of the gap, and double that step up to the full gap.

    Van Loan's matrix exponential overflows for a long gap and a fast decay. E is T - I, which keeps
    the digits of a short step.
    """
    h = jnp.where(gap >= 0, gap, jnp.nan) / 2**_DOUBLINGS
    term = total = Move(A * h, b * h, diffusion * h)
    for k in range(2, _TERMS):
        E, d, Q = (matmul(A, x.reshape(len(A), -1)).reshape(x.shape) * h / k for x in term)
        term = Move(E, d, Q + Q.T)
        total = jax.tree.map(add, total, term)

    def double(move: Move, _: None) -> tuple[Move, None]:
        E, d, Q = move
        cross = matmul(E, Q)
        return Move(
            2 * E + matmul(E, E), 2 * d + matvec(E, d), 2 * Q + (cross + cross.T) + congruence(E, Q)
        ), None

    (E, d, Q), _ = lax.scan(double, total, length=_DOUBLINGS)
    return Move(E + jnp.eye(len(A), dtype=A.dtype), d, Q)
