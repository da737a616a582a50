"""What the engines have in common whose outcome is a function of a linear Gaussian signal."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from dynmkt.filters.counts.laplace import Cells
from dynmkt.filters.engines.base import Engine, KalmanEngine, Prediction, refuse_minimax
from dynmkt.filters.smoothing import Path
from dynmkt.systems.linear import LinearGaussian

Band = tuple[Cells, Cells, Cells]  # the mean and the ends of the 95% interval


class SignalEngine(Engine):
    """The abstract engine of systems whose field `system` is the `LinearGaussian` of a signal.

    A prediction is normal in the signal and not in the outcome, so the engine gives its intervals.
    """

    gaussian: ClassVar[bool] = False
    linear: ClassVar[bool] = False

    @abc.abstractmethod
    def approximating(self, system: Any, y: Cells) -> tuple[LinearGaussian, Cells]:
        """A linear system and observations that say of the states what y does."""

    @abc.abstractmethod
    def signal(self, system: Any, y: Cells) -> tuple[Cells, Cells, Array]:
        """Each signal's mean and variance given the earlier periods, and a status."""

    @abc.abstractmethod
    def outcome(self, system: Any, y: Cells, mean: Cells, variance: Cells) -> tuple[Cells, ...]:
        """The mean, variance and residual of a `Prediction`, for signals of finite variance."""

    @abc.abstractmethod
    def interval(self, system: Any, y: Cells, mean: Cells, variance: Cells) -> Band:
        """The outcome's mean and 95% interval in its own units, for signals of finite variance."""

    @abc.abstractmethod
    def response(self, system: Any, signal: Cells) -> Cells:
        """What `project` gives for a signal."""

    def predict(self, system: Any, y: Cells, inverse_gamma: Any = None) -> Prediction:
        refuse_minimax(inverse_gamma)
        return self.predicted(system, y, *self.signal(system, y))

    def predicted(
        self, system: Any, y: Cells, mean: Cells, variance: Cells, status: Array
    ) -> Prediction:
        known = jnp.isfinite(variance)
        mean, variance, residuals = self.outcome(system, y, mean, jnp.where(known, variance, 1))
        variance, residuals = (
            jnp.where(known, variance, jnp.inf),
            jnp.where(known, residuals, jnp.nan),
        )
        return Prediction(mean, variance, residuals, status)

    def band(self, system: Any, y: Cells, mean: Cells, variance: Cells) -> Band:
        """`interval`, with NaN where the signal is not known."""
        known = jnp.isfinite(mean + variance)
        ends = self.interval(system, y, jnp.where(known, mean, 0), jnp.where(known, variance, 1))
        return jax.tree.map(lambda end: jnp.where(known, end, jnp.nan), ends)

    def history(self, system: Any, y: Cells, key: PRNGKeyArray | None) -> Path:
        return KalmanEngine().history(*self.approximating(system, y), key)

    def signals(self, system: Any, y: Cells, weights: Array) -> tuple[Array, Array]:
        return KalmanEngine().signals(*self.approximating(system, y), weights)

    def resting_state(self, system: Any, state: Array) -> Array:
        return KalmanEngine().resting_state(system.system, state)

    def project(self, system: Any, state: Array, periods: int, state_noise: Any = None) -> Cells:
        signal = KalmanEngine().project(system.system, state, periods, state_noise)
        return self.response(system, signal)

    def slope(self, system: Any, signal: Cells) -> Cells:
        """The derivative of `response`."""
        return jax.jvp(lambda x: self.response(system, x), (signal,), (jnp.ones_like(signal),))[1]
