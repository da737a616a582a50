"""The engine of a linear Gaussian system for a power of the outcome."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from dynmkt.filters.engines.base import KalmanEngine, Score, refuse_minimax
from dynmkt.filters.engines.signal import Band, Cells, SignalEngine
from dynmkt.systems.linear import LinearGaussian
from dynmkt.systems.simulation import Simulation
from dynmkt.systems.transformed import Transformed

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_SMALL = 20  # states, up to which a sparse transition saves less time than it takes to compile
# A structure that was chosen on n periods is itself uncertain, and more so further ahead. An
# interval h periods ahead has its variance multiplied by 1 + (4 + 2h) / n, which gave 95% coverage
# on the series of benchmarks/structure that the rule was settled on.
_DOUBT, _DOUBT_AHEAD = 4.0, 2.0


class TransformedEngine(SignalEngine):
    """The Kalman filter of a `Transformed` system, with results in the outcome's own units."""

    def approximating(self, system: Transformed, y: Cells) -> tuple[LinearGaussian, Cells]:
        linear = system.system
        return linear.dense() if linear.states <= _SMALL else linear, system.forward(y)[0]

    def score(self, system: Transformed, y: Cells, inverse_gamma: Any = None) -> Score:
        refuse_minimax(inverse_gamma)
        score = KalmanEngine().score(*self.approximating(system, y))
        terms = system.forward(y)[1].sum(axis=1)
        return score._replace(total=score.total + terms.sum(), terms=score.terms + terms)

    def signal(self, system: Transformed, y: Cells) -> tuple[Cells, Cells, Array]:
        out = KalmanEngine().predict(*self.approximating(system, y))
        return out.mean, out.variance, out.status

    def outcome(
        self, system: Transformed, y: Cells, mean: Cells, variance: Cells
    ) -> tuple[Cells, ...]:
        deviation, nodes = jnp.sqrt(variance), jnp.asarray(_NODES, y.dtype)
        values = jax.vmap(lambda node: system.inverse(mean + node * deviation))(nodes)
        weights = jnp.asarray(_WEIGHTS / _WEIGHTS.sum(), y.dtype)[:, None, None]
        expected = jnp.sum(weights * values, axis=0)
        spread = jnp.sum(weights * (values - expected[None]) ** 2, axis=0)
        return expected, spread, (system.forward(y)[0] - mean) / deviation

    def interval(self, system: Transformed, y: Cells, mean: Cells, variance: Cells) -> Band:
        reach = ndtri(jnp.asarray(0.975, y.dtype)) * jnp.sqrt(variance) * _widening(system, y)
        expected = self.outcome(system, y, mean, variance)[0]
        ends = expected, system.inverse(mean - reach), system.inverse(mean + reach)
        return jax.tree.map(lambda end: jnp.maximum(end, system.floor), ends)

    def response(self, system: Transformed, signal: Cells) -> Cells:
        return system.inverse(signal)

    def total_variance(self, system: Transformed, y: Cells, weights: Cells) -> Float[Array, ""]:
        slope = self.slope(system, jnp.where(weights != 0, self.signal(system, y)[0], 0))
        weights = weights * slope * _widening(system, y)
        return KalmanEngine().total_variance(*self.approximating(system, y), weights)

    def simulate(
        self, system: Transformed, key: PRNGKeyArray, periods: int, initial_state: Any = None
    ) -> Simulation:
        path = KalmanEngine().simulate(system.system, key, periods, initial_state)
        return path._replace(observations=system.inverse(path.observations))

    def continuation(self, system: Transformed, y: Cells, key: PRNGKeyArray) -> Cells:
        return system.inverse(KalmanEngine().continuation(*self.approximating(system, y), key))


def _widening(system: Transformed, y: Cells) -> Cells:
    """The factor on each prediction's standard deviation."""
    times = jnp.arange(len(y), dtype=y.dtype)[:, None]
    latest = lax.cummax(jnp.where(jnp.isnan(y), 0, times))
    ahead = times - jnp.pad(latest[:-1], ((1, 0), (0, 0)))
    return jnp.sqrt(1 + (_DOUBT + _DOUBT_AHEAD * ahead) / system.periods)
