"""Draws of states and observations from a linear Gaussian system."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from dynmkt.errors import InputError
from dynmkt.systems.linalg import ldl, matvec
from dynmkt.systems.linear import LinearGaussian


class Simulation(NamedTuple):
    """One path. `valid` is false if a covariance was not one, or the path is not finite."""

    states: Float[Array, "time m"]
    observations: Float[Array, "time n"]
    valid: Bool[Array, ""]


def simulate(
    system: LinearGaussian,
    key: PRNGKeyArray,
    periods: int | None = None,
    *,
    initial_state: Any = None,
) -> Simulation:
    """Draw one path, differentiably in the system.

    `periods` is needed when nothing in the system varies in time. `initial_state` fixes the first
    state; a diffuse start has no distribution to draw from, and so needs one.
    """
    periods = system.check(periods)
    if periods is None:
        raise InputError("Nothing in the system varies in time, so give the number of periods.")
    m, dtype = system.states, system.design.dtype
    first_key, path_key = jax.random.split(key)
    valid = system.valid()
    if initial_state is not None:
        first = jnp.asarray(initial_state, dtype).reshape(m)
    else:
        if system.diffuse is not None:
            if not isinstance(system.diffuse, Tracer) and np.any(system.diffuse):
                raise InputError("A diffuse start cannot be sampled: give initial_state.")
            valid &= ~jnp.any(system.diffuse != 0)
        shock = jax.random.normal(first_key, (m,), dtype)
        first = system.initial_mean + _colour(system.initial_cov, shock)

    def step(x: Array, xs: tuple[dict[str, Array], Array]) -> tuple[Array, tuple[Array, Array]]:
        now, shocks = system.period(xs[0]), xs[1]
        y = matvec(now.design, x) + now.obs_intercept + _colour(now.obs_cov, shocks[m:])
        moved = matvec(now.transition, x) + now.state_intercept
        return moved + _colour(now.state_cov, shocks[:m]), (x, y)

    shocks = jax.random.normal(path_key, (periods, m + system.observed), dtype)
    _, (states, observations) = lax.scan(step, first, (system.schedule(), shocks))
    return Simulation(states, observations, valid & jnp.all(jnp.isfinite(observations)))


def _colour(cov: Float[Array, "m m"], shock: Float[Array, " m"]) -> Float[Array, " m"]:
    factor = ldl(cov)
    absent = factor.pivots == 0  # a negative one gives NaN, and so a path that is not valid
    deviation = jnp.where(absent, 0, jnp.sqrt(jnp.where(absent, 1, factor.pivots)))
    return matvec(factor.lower, deviation * shock)
