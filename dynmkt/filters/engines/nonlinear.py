"""The engine of `Nonlinear` systems."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from dynmkt.filters.driver import Moment, Run, align, last_seen, run
from dynmkt.filters.engines.base import (
    Engine,
    KalmanEngine,
    Prediction,
    Score,
    refuse_minimax,
    scored,
)
from dynmkt.filters.nonlinear.approximations import Approximate, Approximation, Extended, linearise
from dynmkt.filters.smoothing import Path
from dynmkt.systems.linalg import congruence, ldl, tolerance
from dynmkt.systems.nonlinear import Nonlinear
from dynmkt.systems.simulation import Simulation, simulate, wander


class NonlinearEngine(Engine):
    """The engine of `Nonlinear` systems, which scores and smooths by an approximation.

    Projections and draws run the system itself.

    Attributes:
        rule: The approximation, which is `Extended()` by default, or `Unscented()`.

    Example:
        >>> dm.filters.NonlinearEngine(dm.filters.Unscented()).name
        'unscented filter'
    """

    rule: Approximation = Extended()
    linear: ClassVar[bool] = False
    approximate: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return f"{type(self.rule).__name__.lower()} filter"

    def run(self, system: Nonlinear, y: Array, keep: Any, inverse_gamma: Any = None) -> Run:
        refuse_minimax(inverse_gamma)
        system, y = align(system, y)
        return run(Approximate(self.rule, system), system, y, keep)

    def score(self, system: Any, y: Array, inverse_gamma: Any = None) -> Score:
        out = self.run(system, y, scored, inverse_gamma)
        terms, residuals = out.kept
        return Score(out.loglik, terms, out.squares, jnp.sum(~jnp.isnan(y)), out.margin, residuals)

    def predict(self, system: Any, y: Array, inverse_gamma: Any = None) -> Prediction:
        def keep(at: Moment) -> tuple[Array, Array, Array]:
            mean, cov, _ = self.rule.expect(system, at.now[0], at.predicted).image(at.predicted)
            residual = jnp.where(at.evidence.precision > 0, scored(at)[1], jnp.nan)
            return mean, jnp.diagonal(cov), residual

        out = self.run(system, y, keep, inverse_gamma)
        return Prediction(*out.kept, status=out.status)

    def total_variance(self, system: Any, y: Array, weights: Array) -> Float[Array, ""]:
        return KalmanEngine().total_variance(linearise(system, y, self.rule), y, weights)

    def signals(self, system: Any, y: Array, weights: Array) -> tuple[Array, Array]:
        return KalmanEngine().signals(linearise(system, y, self.rule), y, weights)

    def history(self, system: Any, y: Array, key: PRNGKeyArray | None) -> Path:
        states, _, status = KalmanEngine().history(linearise(system, y, self.rule), y, key)
        return self.following(system, states, status)

    def following(self, system: Nonlinear, states: Array, status: Array) -> Path:
        """A path, with the noise that the system's own moves need to follow it."""
        times = jnp.arange(1, len(states))
        moved = jax.vmap(lambda x, t: system.move(x, system.at(t)))(states[:-1], times)
        return Path(states, jnp.pad(states[1:] - moved, ((1, 0), (0, 0))), status)

    def continuation(self, system: Any, y: Array, key: PRNGKeyArray) -> Array:
        last = last_seen(~jnp.isnan(y))
        mean, cov = self.belief(system, y, last)
        return jnp.roll(wander(system, mean, cov, last, len(y), key)[1], last, axis=0)

    def belief(self, system: Nonlinear, y: Array, t: Array) -> tuple[Array, Array]:
        """The filtered mean and covariance, with slack for the rounding of a singular one."""
        before, after = self.run(system, y, lambda at: (at.predicted, at.filtered)).kept
        slack = tolerance(y.dtype) * jnp.diag(jnp.abs(jnp.diagonal(before.cov[t])))
        factor = ldl(after.cov[t] + slack)
        return after.mean[t], congruence(
            factor.lower, jnp.diag(jnp.maximum(factor.pivots, 0))
        ) + slack

    def simulate(
        self, system: Any, key: PRNGKeyArray, periods: int, initial_state: Any = None
    ) -> Simulation:
        return simulate(system, key, periods, initial_state=initial_state)

    def resting_state(self, system: Any, state: Array) -> Float[Array, " m"]:
        if system.reset:  # a flow that is added up belongs to a course that does not repeat
            return state
        now = system.at((system.check() or 1) - 1)

        def settle(x: Array) -> Array:
            return lax.fori_loop(0, 128, lambda _, x: system.move(x, now), x)

        memory, end = jax.jacfwd(lambda x: (settle(x),) * 2, has_aux=True)(state)
        return jnp.where(jnp.abs(jnp.diagonal(memory)) < 0.1, end, state)

    def project(self, system: Any, state: Array, periods: int, state_noise: Any = None) -> Array:
        def step(x: Array, xs: tuple[Array, Any]) -> tuple[Array, Array]:
            t, x = xs[0], x if xs[1] is None else x + xs[1]
            return system.move(x, system.at(t + 1)), system.observe(x, system.at(t))

        return lax.scan(step, state, (jnp.arange(periods), state_noise))[1]
