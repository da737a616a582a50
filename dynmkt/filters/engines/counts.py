"""The engine of counts."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dynmkt.filters.counts import predictive
from dynmkt.filters.counts.laplace import DRAWS, Laplace, laplace, with_variances
from dynmkt.filters.counts.matching import match
from dynmkt.filters.engines.base import KalmanEngine, Score, refuse_minimax
from dynmkt.filters.engines.signal import Band, Cells, SignalEngine
from dynmkt.systems.counts import Counts
from dynmkt.systems.linear import LinearGaussian
from dynmkt.systems.simulation import Simulation, simulate

_NO_TRIALS = 1e-9  # it stands in for none, so that the expected count has a logarithm


class CountEngine(SignalEngine):
    """The engine of `Poisson`, `NegativeBinomial` and `Binomial` systems of one series.

    It scores and smooths by the Laplace approximation, and predicts by matching moments period by
    period. Its projections are logarithms of expected counts. Its predictions are the log-normals
    that have the counts' means and variances.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=0.1, obs_cov=0.0)
        >>> score = dm.filters.CountEngine().score(dm.systems.Poisson(level), np.ones((3, 1)))
        >>> int(score.observations)
        2
    """

    quadratic: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return "Laplace approximation"

    def score(self, system: Counts, y: Cells, inverse_gamma: Any = None) -> Score:
        refuse_minimax(inverse_gamma)
        out = laplace(system, y)
        diffuse = 0 if out.system.diffuse is None else jnp.sum(out.system.diffuse != 0)
        count = jnp.sum(~jnp.isnan(out.y)) - diffuse
        # The family sets the noise, so the errors' scale is taken as right.
        squares, margin = count.astype(out.y.dtype), jnp.ones((), out.y.dtype)
        return Score(out.loglik, out.loglik_terms, squares, count, margin)

    def corrected(self, system: Counts, y: Cells, key: Any = None, draws: int = DRAWS) -> Laplace:
        """The likelihood by importance sampling. By default every call takes the same draws."""
        key = jax.random.key(0, impl="threefry2x32") if key is None else key
        return laplace(system, y, key, draws=draws)

    def loglik(self, system: Counts, y: Cells) -> Float[Array, ""]:
        return self.corrected(system, y).loglik

    def approximating(self, system: Counts, y: Cells) -> tuple[LinearGaussian, Cells]:
        out = laplace(system, y)
        return out.system, out.y

    def signal(self, system: Counts, y: Cells) -> tuple[Cells, Cells, Array]:
        out = match(system, y)
        return out.mean, out.variance, out.status

    def outcome(self, system: Counts, y: Cells, mean: Cells, variance: Cells) -> tuple[Cells, ...]:
        size = _sizes(system, mean)
        expected, spread = predictive.moments(system, mean, variance, size)
        log_variance = jnp.log1p(spread / expected**2)
        residuals = predictive.residuals(system, y, mean, variance, size)
        return jnp.log(expected) - log_variance / 2, log_variance, residuals

    def interval(self, system: Counts, y: Cells, mean: Cells, variance: Cells) -> Band:
        def end(share: Array) -> Cells:
            # Trials that were filled with a mean need not be whole.
            whole = jnp.where(jnp.isinf(system.limits(size)), size, jnp.round(size))
            return predictive.quantile(system, share, mean, variance, whole)

        size = _sizes(system, mean)
        lower, upper = jax.vmap(end)(jnp.array([0.025, 0.975], mean.dtype))
        return predictive.moments(system, mean, variance, size)[0], lower, upper

    def response(self, system: Counts, signal: Cells) -> Cells:
        return system.log_mean(signal, _sizes(system, signal))

    def total_variance(self, system: Counts, y: Cells, weights: Cells) -> Float[Array, ""]:
        out, size = match(system, y), _sizes(system, y)
        signal = jnp.where(weights != 0, out.mean, 0)
        slope = self.slope(system, signal)
        noise = (
            system.variance(signal, size) / (slope * jnp.exp(self.response(system, signal))) ** 2
        )
        linear = with_variances(system.system, jnp.where(jnp.isnan(y), noise, out.variances))
        return KalmanEngine().total_variance(linear, out.values, weights * slope)

    def simulate(
        self, system: Counts, key: PRNGKeyArray, periods: int, initial_state: Any = None
    ) -> Simulation:
        return simulate(system, key, periods, initial_state=initial_state)

    def continuation(self, system: Counts, y: Cells, key: PRNGKeyArray) -> Cells:
        keys = jax.random.split(key)
        states = self.history(system, y, keys[0]).states
        return system.draw(keys[1], states)[0].astype(y.dtype)


def _sizes(system: Counts, like: Cells) -> Cells:
    return jnp.maximum(system.sizes(like), _NO_TRIALS)
