"""Draws of states and observations from a system."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from dynmkt.errors import InputError
from dynmkt.systems.linalg import matvec, root_times
from dynmkt.systems.linear import LinearGaussian, common_dtype
from dynmkt.systems.nonlinear import Nonlinear
from dynmkt.systems.observed import Observed


class Simulation(NamedTuple):
    """One simulated path of a system.

    Attributes:
        states: The states, as (time, states).
        observations: The observations, as (time, observed).
        valid: False if a covariance was not a valid one, or if the path is not finite.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> path = dm.simulate(level, jax.random.key(0), 3, initial_state=10.0)
        >>> path.states.shape, bool(path.valid)
        ((3, 1), True)
    """

    states: Float[Array, "time m"]
    observations: Float[Array, "time n"]
    valid: Bool[Array, ""]


def simulate(
    system: LinearGaussian | Nonlinear | Observed,
    key: PRNGKeyArray,
    periods: int | None = None,
    *,
    initial_state: Any = None,
) -> Simulation:
    """Draw one path of the states and observations, differentiably in the system.

    Args:
        system: A `LinearGaussian`, `Nonlinear` or `Observed` system.
        key: A JAX random key.
        periods: The number of periods. It is needed when nothing in the system varies in time.
        initial_state: A value at which to fix the first state. A diffuse start has no distribution
            to draw from, and so needs one.

    Returns:
        A `Simulation` with the states and the observations.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> path = dm.simulate(level, jax.random.key(0), 3, initial_state=10.0)
        >>> path.observations.shape, float(path.states[0, 0])
        ((3, 1), 10.0)
    """
    if isinstance(system, Observed):
        keys = jax.random.split(key)
        path = simulate(system.system, keys[0], periods, initial_state=initial_state)
        y, is_drawn = system.draw(keys[1], path.states)
        return Simulation(path.states, y, path.valid & is_drawn)
    periods = system.check(periods)
    if periods is None:
        raise InputError("Nothing in the system varies in time, so give the number of periods.")
    diffuse = getattr(system, "diffuse", None) if initial_state is None else None
    if diffuse is not None and not isinstance(diffuse, Tracer) and np.any(diffuse):
        raise InputError("A diffuse start cannot be sampled: give initial_state.")
    system = system.astype(common_dtype(system))
    valid = system.valid()
    if isinstance(system, Nonlinear):
        mean, cov, skipped = system.initial_mean, system.initial_cov, int(system.lead)
        if initial_state is not None:
            mean, cov, skipped = (
                jnp.asarray(initial_state, mean.dtype).reshape(len(mean)),
                0 * cov,
                0,
            )
        path = wander(system, mean, cov, -skipped, periods + skipped, key)
        states, observations = (part[skipped:] for part in path)
        return Simulation(states, observations, valid & jnp.all(jnp.isfinite(observations)))
    shift, state_noise, obs_noise = noise(system, key, periods)
    first = system.initial_mean + shift
    if initial_state is not None:
        first = jnp.asarray(initial_state, first.dtype).reshape(system.states)
    elif system.diffuse is not None:
        valid &= ~jnp.any(system.diffuse != 0)
    states, signal = propagate(system, first, periods, state_noise)
    observations = signal + obs_noise
    return Simulation(states, observations, valid & jnp.all(jnp.isfinite(observations)))


def noise(system: LinearGaussian, key: PRNGKeyArray, periods: int) -> tuple[Array, Array, Array]:
    """Draws of the noise in the first state, in each move and in each observation."""
    m, dtype = system.states, system.design.dtype
    first_key, path_key = jax.random.split(key)
    shaped = partial(root_times, is_computed=system.is_computed)

    def scale(t: Array, shocks: Array) -> tuple[Array, Array]:
        now = system.at(t)
        moved = jnp.where(t > 0, shaped(now.state_cov, shocks[:m]), 0)
        return moved, shaped(now.obs_cov, shocks[m:])

    shocks = jax.random.normal(path_key, (periods, m + system.observed), dtype)
    first = shaped(system.initial_cov, jax.random.normal(first_key, (m,), dtype))
    return first, *jax.vmap(scale)(jnp.arange(periods), shocks)


def propagate(
    system: LinearGaussian, first: Array, periods: int, state_noise: Array | None = None
) -> tuple[Float[Array, "time m"], Float[Array, "time n"]]:
    """The states, and the observations without their noise, that follow from a first state."""
    read = system.reader()

    def step(x: Array, xs: tuple[dict[str, Array], Any]) -> tuple[Array, tuple[Array, Array]]:
        now, x = read(xs[0]), x if xs[1] is None else x + xs[1]
        return now.operator.times(x) + now.state_intercept, (
            x,
            matvec(now.design, x) + now.obs_intercept,
        )

    return lax.scan(step, first, (system.schedule(), state_noise), length=periods)[1]


def wander(
    system: Nonlinear, mean: Array, cov: Array, start: Any, periods: int, key: PRNGKeyArray
) -> tuple[Float[Array, "time m"], Float[Array, "time n"]]:
    """A draw of the states and observations from period `start`, whose state is N(mean, cov).

    A start of -1 is the period before a system's `lead`.
    """
    m, n = system.states, system.observed

    def step(x: Array, xs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        (t, shocks), now = xs, system.at(xs[0])
        y = system.observe(x, now) + root_times(system.obs_noise(x, now, n), shocks[:n])
        return system.move(x, system.at(t + 1), shocks[n:].reshape(-1, m)), (x, y)

    shocks = jax.random.normal(key, (periods + 1, n + system.kicks * m), mean.dtype)
    first = mean + root_times(cov, shocks[0, :m])
    return lax.scan(step, first, (start + jnp.arange(periods), shocks[1:]))[1]
