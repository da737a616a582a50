"""The engine of a linear system with a nonlinear term in its transition.

It runs the Kalman engine on the system linearised at the filtered means. That is exact where the
term is a product of which one factor has been observed.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from dynmkt.errors import InputError
from dynmkt.filters.belief import Belief, Evidence
from dynmkt.filters.driver import align, run
from dynmkt.filters.engines.base import KalmanEngine, Prediction, Score
from dynmkt.filters.linear.kalman_step import Kalman
from dynmkt.filters.smoothing import Path
from dynmkt.systems.linalg import matvec
from dynmkt.systems.linear import LinearGaussian, Period
from dynmkt.systems.simulation import Simulation, noise


class Perturbed(eqx.Module):
    """A linear system in which `term(t, x_{t-1})` is added to x_t."""

    linear: LinearGaussian
    term: Callable[[Array, Array], Array]

    def tangent(self, t: Array, x: Float[Array, " m"]) -> Period:
        """Period t's matrices, linearised at x."""
        now, slope = self.linear.at(t), jax.jacfwd(self.term, argnums=1)(t, x)
        intercept = now.state_intercept + self.term(t, x) - matvec(slope, x)
        return now._replace(
            transition=now.transition + slope, state_intercept=intercept, banded=None
        )


class _Steps(eqx.Module):
    system: Perturbed

    def start(self, system: LinearGaussian) -> tuple[Array, Belief]:
        return jnp.int32(0), Kalman().start(system)

    def update(self, state: Any, now: Period, y: Array, seen: Array) -> tuple[Any, Evidence]:
        belief, evidence = Kalman().update(state[1], now, y, seen)
        return (state[0], belief), evidence

    def predict(self, state: Any, now: Period) -> tuple[Array, Belief]:
        t, belief = state
        return t + 1, Kalman().predict(belief, self.system.tangent(t + 1, belief.mean))


def linearise(system: Perturbed, y: Float[Array, "time n"]) -> LinearGaussian:
    linear, y = align(system.linear, y)
    means = run(_Steps(system), linear, y, lambda at: at.after[1].mean).kept
    moves = jax.vmap(system.tangent)(jnp.arange(len(y)), jnp.roll(means, 1, axis=0))
    return eqx.tree_at(lambda s: (s.transition, s.state_intercept), linear, moves[:2])


class LinearisedEngine(KalmanEngine):
    def score(self, system: Any, y: Array, inverse_gamma: Any = None) -> Score:
        return super().score(linearise(system, y), y, inverse_gamma)

    def predict(self, system: Any, y: Array, inverse_gamma: Any = None) -> Prediction:
        return super().predict(linearise(system, y), y, inverse_gamma)

    def total_variance(self, system: Any, y: Array, weights: Array) -> Float[Array, ""]:
        return super().total_variance(linearise(system, y), y, weights)

    def history(self, system: Any, y: Array, key: PRNGKeyArray | None) -> Path:
        return super().history(linearise(system, y), y, key)

    def continuation(self, system: Any, y: Array, key: PRNGKeyArray) -> Array:
        return super().continuation(linearise(system, y), y, key)

    def signals(self, system: Any, y: Array, weights: Array) -> tuple[Array, Array]:
        return super().signals(linearise(system, y), y, weights)

    def resting_state(self, system: Any, state: Array) -> Array:
        return state

    def simulate(
        self, system: Any, key: PRNGKeyArray, periods: int, initial_state: Any = None
    ) -> Simulation:
        if initial_state is None:
            raise InputError("This model's first state is diffuse, so give initial_state.")
        _, state_noise, obs_noise = noise(system.linear, key, periods)
        states, signal = _propagate(
            system, jnp.asarray(initial_state, obs_noise.dtype), state_noise
        )
        return Simulation(
            states, signal + obs_noise, system.linear.valid() & jnp.isfinite(signal).all()
        )

    def project(self, system: Any, state: Array, periods: int, state_noise: Any = None) -> Array:
        zeros = jnp.zeros((periods, len(state)), state.dtype)
        return _propagate(system, state, zeros if state_noise is None else state_noise)[1]


def _propagate(system: Perturbed, first: Array, state_noise: Array) -> tuple[Array, Array]:
    def step(x: Array, t: Array) -> tuple[Array, tuple[Array, Array]]:
        now = system.linear.at(t)
        moved = now.operator.times(x) + now.state_intercept + system.term(t, x) + state_noise[t]
        x = jnp.where(t > 0, moved, x)
        return x, (x, matvec(now.design, x) + now.obs_intercept)

    return lax.scan(step, first, jnp.arange(len(state_noise)))[1]
