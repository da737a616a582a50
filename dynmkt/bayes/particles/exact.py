"""Sweeps whose target is the exact posterior of a model with an approximate filter."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from dynmkt.bayes.mcmc import moves
from dynmkt.bayes.mcmc.kernel import Chain, Sampler
from dynmkt.bayes.mcmc.moves import Guide
from dynmkt.bayes.target import Data, Target
from dynmkt.filters import ParticlePath, Particles
from dynmkt.filters.particle.process import Process
from dynmkt.runtime.compiling import fused


def _system(target: Target, z: Array, data: Data) -> Any:
    return target.system(target.params(z, data.chance, data), data, None)


def _estimate(target: Target, particles: Particles, z: Array, data: Data, key: Any) -> Any:
    out = particles.run(Process.of(_system(target, z, data), data.series.y), key)
    value = target.log_prior(z, data) + out.loglik
    return jnp.where((out.status == 0) & (value < jnp.inf), value, -jnp.inf), out.margin


@fused
def estimate(shared: tuple[Target, Particles, Data], z: Array, key: Array) -> tuple[Array, Array]:
    """The log prior plus a particle log-likelihood, and whether its weights collapsed."""
    target, particles, data = shared
    value, share = _estimate(target, particles, z, data, jax.random.wrap_key_data(key))
    return value, particles.has_collapsed(share)


def first_path(shared: tuple[Target, Particles, Data], z: Array, key: Array) -> tuple[Any, Array]:
    """A path to start particle Gibbs from, and whether the system has the noise that it needs."""
    target, particles, data = shared
    system, y = _system(target, z, data), data.series.y
    path = particles.sample_states(system, y, jax.random.wrap_key_data(key))
    return path, Process.of(system, y).noisy


class PseudoMarginal(Sampler):
    """Particle marginal Metropolis-Hastings. A chain's `base` is its estimate of the density.

    One proposal is a NUTS move under the approximate filter. That move is reversible, so only the
    filter's error decides its acceptance. The other is the guide's, and serves where it is large.
    """

    particles: Particles

    def sweep(self, chain: Chain, data: Data, guide: Guide) -> Chain:
        key, *keys = jax.random.split(chain.rng_key, 4)
        density = partial(self.target.log_density, data=data, included=chain.included, weights=None)
        leap = moves.nuts(keys[0], density, chain.z, chain.step, guide, self.nuts)

        def trial(carry: tuple[Array, Array], xs: tuple[Array, PRNGKeyArray]) -> tuple[Any, None]:
            subkeys = jax.random.split(xs[1], 3)
            z, ratio = moves.propose(subkeys[0], carry[0], guide)
            z, ratio = (
                jnp.where(xs[0], leap.z, z),
                jnp.where(xs[0], leap.before - leap.after, ratio),
            )
            value = _estimate(self.target, self.particles, z, data, subkeys[1])[0]
            accept = jnp.log(jax.random.uniform(subkeys[2], (), z.dtype)) < value - carry[1] + ratio
            return (jnp.where(accept, z, carry[0]), jnp.where(accept, value, carry[1])), None

        xs = jnp.array([True, False]), jnp.stack(keys[1:])
        z, base = lax.scan(trial, (chain.z, chain.regression.base), xs)[0]
        return chain.scoring(base)._replace(z=z, step=leap.step, rng_key=key)


class Conditional(Sampler):
    """Particle Gibbs with ancestor sampling, and NUTS for the parameters given the path."""

    particles: Particles

    def sweep(self, chain: Chain, data: Data, guide: Guide) -> Chain:
        (key, *keys), target, y = jax.random.split(chain.rng_key, 3), self.target, data.series.y
        system = _system(target, chain.z, data)
        path: ParticlePath = self.particles.redraw_states(system, y, keys[0], chain.path)

        def density(z: Array) -> Array:
            process = Process.of(_system(target, z, data), y)
            return target.log_prior(z, data) + process.log_density(process.joined(*path[:2]))

        leap = moves.nuts(keys[1], density, chain.z, chain.step, guide, self.nuts)
        moved = {"z": leap.z, "step": leap.step, "diverged": leap.diverged, "path": path}
        return chain.scoring(leap.after)._replace(**moved, rng_key=key)
