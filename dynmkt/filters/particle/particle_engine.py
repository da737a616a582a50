"""The engine that predicts and draws paths by particles: Bruce (2008), equations 9 and 10."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from dynmkt.filters.driver import Moment
from dynmkt.filters.engines.base import Prediction
from dynmkt.filters.engines.nonlinear import NonlinearEngine
from dynmkt.filters.particle.particle_step import Observation
from dynmkt.filters.particle.particles import Particles
from dynmkt.filters.particle.process import Process
from dynmkt.filters.smoothing import Path


class ParticleEngine(NonlinearEngine):
    """An engine for one of many posterior draws, over which its Monte Carlo errors average out."""

    particles: Particles = Particles()
    key: Any = None

    def predict(self, system: Any, y: Array, inverse_gamma: Any = None) -> Prediction:
        process = Process.of(system, y)

        def keep(at: Moment) -> tuple[Array, Array]:
            sight = Observation(process.system, None, at.now[0], y[0], jnp.ones(y.shape[1], bool))

            def moments(centre: Array) -> tuple[Array, Array]:
                signal, slope, _ = sight.linearised(centre, at.before.noise.root)
                return signal, jnp.sum(slope**2, axis=1) + jnp.diagonal(sight.cov(centre))

            weights = jnp.exp(at.before.log_weights)[:, None]
            means, variances = jax.vmap(moments)(at.before.points)
            mean = jnp.sum(weights * means, axis=0, where=weights > 0)
            squares = variances + (means - mean[None]) ** 2
            return mean, jnp.sum(weights * squares, axis=0, where=weights > 0)

        out = self.particles.run(process, self.key, keep)
        mean, variance = (part[process.lead :] for part in out.kept)
        return Prediction(mean, variance, (y - mean) / jnp.sqrt(variance), out.status)

    def history(self, system: Any, y: Array, key: PRNGKeyArray | None) -> Path:
        """Draw a path of the states. With no key, the engine's own is used: there is no mean."""
        path = self.particles.sample_states(system, y, self.key if key is None else key)
        return self.following(system, path.states, path.status)
