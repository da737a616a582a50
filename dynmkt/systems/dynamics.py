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
    """The sum of independent systems' observations. The states follow in the same order."""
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
    """The mean and covariance at which a constant system settles, or NaN if it does not."""

    def double(move: Move, _: None) -> tuple[Move, None]:
        T, d, Q = move
        return Move(matmul(T, T), d + matvec(T, d), Q + congruence(T, Q)), None

    arrays = transition, state_intercept, state_cov
    start = Move(*(jnp.asarray(array, common_dtype(arrays)) for array in arrays))
    (T, mean, cov), _ = lax.scan(double, start, length=_DOUBLINGS)
    settles = jnp.abs(T).max() < jnp.finfo(T.dtype).eps
    return jnp.where(settles, mean, jnp.nan), jnp.where(settles, cov, jnp.nan)


def discretize(drift: Any, forcing: Any, diffusion: Any, gap: Any) -> Move:
    """The exact move of dx = (drift · x + forcing) dt + dW, with Var dW = diffusion · dt.

    The forcing is held through each gap. Any argument may have a leading time axis.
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
