"""Fixed-point and fixed-lag smoothers: the filter, run on a state and a frozen copy of it."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from dynmkt.errors import InputError
from dynmkt.filters.belief import Belief
from dynmkt.filters.driver import prepare, run
from dynmkt.filters.linear.kalman_step import Kalman
from dynmkt.systems.linear import LinearGaussian, Period


class Hindsight(NamedTuple):
    """A state's moments. Its variance is infinite while it is diffuse."""

    mean: Float[Array, "time m"]
    cov: Float[Array, "time m m"]
    status: Int[Array, ""]


def fixed_point(system: LinearGaussian, y: Any, period: int) -> Hindsight:
    """One period's state as data arrive: entry k is given the data up to `period` + k."""
    system, y = prepare(system, y)
    if not isinstance(period, numbers.Integral) or not 0 <= period < len(y):
        raise InputError(f"period is {period!r}; it must be a whole number from 0 to {len(y) - 1}.")
    out = run(Kalman(), system, y, lambda at: at.filtered)
    start = jax.tree.map(lambda leaf: leaf[period], out.kept)
    return Hindsight(*_follow(system, y, start, period, len(y) - 1 - period), out.status)


def fixed_lag(system: LinearGaussian, y: Any, lag: int) -> Hindsight:
    """Each period's state given the data up to `lag` periods later, or up to their end."""
    system, y = prepare(system, y)
    if not isinstance(lag, numbers.Integral) or lag < 0:
        raise InputError(f"lag is {lag!r}; it must be a whole number, zero or more.")
    out = run(Kalman(), system, y, lambda at: at.filtered)

    def lagged(start: Belief, t: Array) -> list[Array]:
        return [part[-1] for part in _follow(system, y, start, t, min(lag, len(y) - 1))]

    mean, cov = jax.vmap(lagged)(out.kept, jnp.arange(len(y)))
    return Hindsight(mean, cov, out.status)


def _follow(
    system: LinearGaussian, y: Array, start: Belief, t: Any, count: int
) -> tuple[Array, Array]:
    m, (a, P, A) = system.states, start
    joint = Belief(
        jnp.tile(a, 2),
        jnp.tile(P, (2, 2)),
        None if A is None else jnp.tile(jnp.hstack([A, 0 * A]), (2, 1)),
    )

    def copy(belief: Belief) -> tuple[Array, Array]:
        infinite = belief.diffuse_cov[m:, m:]
        return belief.mean[m:], jnp.where(
            infinite == 0, belief.cov[m:, m:], jnp.copysign(jnp.inf, infinite)
        )

    def step(belief: Belief, t: Array) -> tuple[Belief, tuple[Array, Array]]:
        T, d, Q, Z, c, H, _ = system.at(jnp.minimum(t, len(y) - 1))
        now = Period(
            block_diag(T, jnp.eye(m, dtype=T.dtype)),
            jnp.pad(d, (0, m)),
            jnp.pad(Q, (0, m)),
            jnp.hstack([Z, 0 * Z]),
            c,
            H,
        )
        values = y[jnp.minimum(t, len(y) - 1)]
        seen = ~jnp.isnan(values) & (t < len(y))
        belief, _ = Kalman().update(Kalman().predict(belief, now), now, values, seen)
        return belief, copy(belief)

    later = lax.scan(step, joint, t + 1 + jnp.arange(count))[1]
    return jax.tree.map(lambda first, x: jnp.concatenate([first[None], x]), copy(joint), later)
