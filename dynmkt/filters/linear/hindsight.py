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
    """The moments of a state from the fixed-point or the fixed-lag smoother.

    Attributes:
        mean: The means, as (time, states).
        cov: The covariances, as (time, states, states). A variance is infinite while its state is
            diffuse.
        status: A `Status` code.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> dm.filters.fixed_point(level, np.array([1.0, 2.0, 4.0]), period=0).cov.shape
        (3, 1, 1)
    """

    mean: Float[Array, "time m"]
    cov: Float[Array, "time m m"]
    status: Int[Array, ""]


def fixed_point(system: LinearGaussian, y: Any, period: int) -> Hindsight:
    """Run the fixed-point smoother, which revises one period's state as later data arrive.

    Args:
        system: The linear Gaussian system.
        y: The observations, as (time,) or (time, observed). NaN marks a missing value.
        period: The index of the period whose state is estimated, from 0.

    Returns:
        A `Hindsight` whose entry k is given the data up to `period` + k.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> out = dm.filters.fixed_point(level, np.array([1.0, 2.0, 4.0]), period=0)
        >>> [round(float(x), 2) for x in out.mean[:, 0]]
        [1.0, 1.4, 1.86]
    """
    system, y = prepare(system, y)
    if not isinstance(period, numbers.Integral) or not 0 <= period < len(y):
        raise InputError(f"period is {period!r}; it must be a whole number from 0 to {len(y) - 1}.")
    out = run(Kalman(), system, y, lambda at: at.filtered)
    start = jax.tree.map(lambda leaf: leaf[period], out.kept)
    return Hindsight(*_follow(system, y, start, period, len(y) - 1 - period), out.status)


def fixed_lag(system: LinearGaussian, y: Any, lag: int) -> Hindsight:
    """Run the fixed-lag smoother, which estimates each state from a few later periods too.

    Args:
        system: The linear Gaussian system.
        y: The observations, as (time,) or (time, observed). NaN marks a missing value.
        lag: The number of later periods to use. Zero gives the filter.

    Returns:
        A `Hindsight` whose entry t is period t's state given the data up to t + `lag`, or up to
        their end.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> out = dm.filters.fixed_lag(level, np.array([1.0, 2.0, 4.0]), lag=1)
        >>> [round(float(x), 2) for x in out.mean[:, 0]]
        [1.4, 2.29, 2.86]
    """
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
