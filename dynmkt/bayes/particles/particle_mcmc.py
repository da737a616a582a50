"""Exact samplers for any system, as pure functions: Andrieu, Doucet and Holenstein (2010)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from dynmkt.errors import require_integer
from dynmkt.filters import Particles, Status
from dynmkt.filters.particle.process import Process
from dynmkt.systems.linalg import root_times
from dynmkt.systems.linear import common_dtype

_GIVEN_PATH = 5  # Metropolis steps between two paths
_PMMH_PARTICLES, _GIBBS_PARTICLES = Particles(), Particles(100)


class ParticleChain(NamedTuple):
    """One chain of a particle MCMC sampler, with its draws along a leading axis.

    Attributes:
        params: The draws of the parameters, in the structure of `start`.
        log_density: For each draw, the log prior plus the log-likelihood's estimate, or in particle
            Gibbs plus the log density of the path and the data.
        acceptance: The share of the parameters' proposals that were accepted after the warm-up.
        status: A `filters.Status` code. The draws can be used if it is `Status.OK`.
        states: The paths that particle Gibbs drew, as (draw, time, states). It is None for particle
            Metropolis.

    Example:
        >>> build = lambda z: dm.LinearGaussian(
        ...     transition=1.0, design=1.0, state_cov=1.0, obs_cov=jnp.exp(z), initial_cov=4.0
        ... )
        >>> sample = jax.jit(lambda key: dm.bayes.particle_metropolis(
        ...     build, lambda z: -z**2 / 2, np.array([1.0, 2.0, 4.0]), 0.0, key,
        ...     particles=dm.filters.Particles(8, proposal="bootstrap"), warmup=0, draws=5,
        ... ))
        >>> chain = sample(jax.random.key(0))
        >>> chain.log_density.shape, chain.states
        ((5,), None)
    """

    params: PyTree
    log_density: Float[Array, " draw"]
    acceptance: Float[Array, ""]
    status: Int[Array, ""]
    states: Float[Array, "draw time m"] | None = None


class _Walk(NamedTuple):
    """A random walk that learns its covariance in the warm-up: Haario et al. (2001)."""

    z: Float[Array, " d"]
    value: Float[Array, ""]
    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]

    @classmethod
    def at(cls, start: PyTree, step: float) -> tuple["_Walk", Callable[[Array], PyTree]]:
        dtype = common_dtype(start)
        z, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), start))
        cov = step**2 * jnp.eye(len(z), dtype=dtype)
        return cls(z, jnp.asarray(-jnp.inf, dtype), z, cov), unravel

    def move(self, key: PRNGKeyArray, density: Callable[[Array], Array]) -> tuple["_Walk", Array]:
        keys, d = jax.random.split(key), len(self.z)
        u = jax.random.uniform(keys[0], (2,), self.z.dtype)
        shock = root_times(self.cov, jax.random.normal(keys[1], (d,), self.z.dtype))
        value = density(z := self.z + 3.5 / d**0.5 * 0.2 ** u[0] * shock)
        accept = jnp.isfinite(value) & (jnp.log(u[1]) < value - self.value)
        z, value = jnp.where(accept, z, self.z), jnp.where(accept, value, self.value)
        return self._replace(z=z, value=value), accept.astype(z.dtype)

    def learn(self, i: Array, warmup: int) -> "_Walk":
        rate, gap = jnp.where(i < warmup, 3 / (i.astype(self.z.dtype) + 30), 0), self.z - self.mean
        cov = self.cov + rate * (jnp.outer(gap, gap) - self.cov)
        return self._replace(mean=self.mean + rate * gap, cov=cov)


def particle_metropolis(
    build: Callable[[PyTree], Any],
    log_prior: Callable[[PyTree], Any],
    y: Any,
    start: PyTree,
    key: PRNGKeyArray,
    *,
    particles: Particles = _PMMH_PARTICLES,
    warmup: int = 1000,
    draws: int = 4000,
    step: float = 0.1,
) -> ParticleChain:
    """Sample a system's parameters by one chain of particle marginal Metropolis-Hastings.

    It is exact with any number of particles, and quickest with enough of them that the
    log-likelihood's estimate has a standard deviation of about 1. Use `jax.vmap` for several
    chains.

    Args:
        build: A function from the parameters to a system.
        log_prior: A function from the parameters to their log prior density, which may be -∞.
        y: The observations, as (time,) or (time, observed). NaN marks a missing value.
        start: The starting parameters, as an array or any pytree of arrays.
        key: A JAX random key.
        particles: The particle filter, as a `filters.Particles`.
        warmup: The number of first draws that are discarded. They tune the random-walk proposal.
        draws: The number of draws that are kept.
        step: The first proposals' standard deviation, until the warm-up has learnt one.

    Returns:
        A `ParticleChain` with the draws of the parameters.

    Example:
        >>> build = lambda z: dm.LinearGaussian(
        ...     transition=1.0, design=1.0, state_cov=1.0, obs_cov=jnp.exp(z), initial_cov=4.0
        ... )
        >>> sample = jax.jit(lambda key: dm.bayes.particle_metropolis(
        ...     build, lambda z: -z**2 / 2, np.array([1.0, 2.0, 4.0]), 0.0, key,
        ...     particles=dm.filters.Particles(8, proposal="bootstrap"), warmup=0, draws=5,
        ... ))
        >>> chain = sample(jax.random.key(0))
        >>> chain.params.shape
        (5,)
    """
    require_integer("warmup", warmup, 0)
    require_integer("draws", draws, 1)
    walk, unravel = _Walk.at(start, step)

    def sweep(walk: _Walk, i: Array) -> tuple[_Walk, tuple[Array, ...]]:
        keys = jax.random.split(jax.random.fold_in(key, i))

        def density(z: Array) -> Array:
            return log_prior(unravel(z)) + particles.loglik(build(unravel(z)), y, keys[0])

        walk, accept = walk.move(keys[1], density)  # the current estimate is never refreshed
        return walk.learn(i, warmup), (walk.z, walk.value, accept)

    z, value, accept = (a[warmup:] for a in lax.scan(sweep, walk, jnp.arange(warmup + draws))[1])
    status = Status.NOT_FINITE.where(~jnp.isfinite(value).all())
    return ParticleChain(jax.vmap(unravel)(z), value, accept.mean(), status)


def particle_gibbs(
    build: Callable[[PyTree], Any],
    log_prior: Callable[[PyTree], Any],
    y: Any,
    start: PyTree,
    key: PRNGKeyArray,
    *,
    particles: Particles = _GIBBS_PARTICLES,
    warmup: int = 1000,
    draws: int = 4000,
    step: float = 0.1,
) -> ParticleChain:
    """Sample a system's parameters and states by one chain of particle Gibbs.

    Each iteration draws the path by ancestor sampling, and then the parameters given it. Time must
    be discrete, and every state and observation must have noise, or else the path would determine
    the parameters and the chain could not move. The status is then `Status.NOISELESS`.

    Args:
        build: A function from the parameters to a system.
        log_prior: A function from the parameters to their log prior density, which may be -∞.
        y: The observations, as (time,) or (time, observed). NaN marks a missing value.
        start: The starting parameters, as an array or any pytree of arrays.
        key: A JAX random key.
        particles: The particle filter, as a `filters.Particles`.
        warmup: The number of first draws that are discarded. They tune the random-walk proposal.
        draws: The number of draws that are kept.
        step: The first proposals' standard deviation, until the warm-up has learnt one.

    Returns:
        A `ParticleChain` with the draws of the parameters and of the states.

    Example:
        >>> build = lambda z: dm.LinearGaussian(
        ...     transition=1.0, design=1.0, state_cov=1.0, obs_cov=jnp.exp(z), initial_cov=4.0
        ... )
        >>> sample = jax.jit(lambda key: dm.bayes.particle_gibbs(
        ...     build, lambda z: -z**2 / 2, np.array([1.0, 2.0, 4.0]), 0.0, key,
        ...     particles=dm.filters.Particles(8, proposal="bootstrap"), warmup=0, draws=5,
        ... ))
        >>> chain = sample(jax.random.key(0))
        >>> chain.states.shape
        (5, 3, 1)
    """
    require_integer("warmup", warmup, 0)
    require_integer("draws", draws, 1)
    (walk, unravel), keys = _Walk.at(start, step), jax.random.split(key)
    first = particles.sample_states(build(unravel(walk.z)), y, keys[0])

    def sweep(carry: tuple[_Walk, Any], i: Array) -> tuple[Any, tuple[Array, ...]]:
        walk, path = carry
        rngs = jax.random.split(jax.random.fold_in(keys[1], i), _GIVEN_PATH + 1)
        path = particles.redraw_states(build(unravel(walk.z)), y, rngs[0], path)

        def density(z: Array) -> Array:
            process = Process.of(build(unravel(z)), y)
            return log_prior(unravel(z)) + process.log_density(process.joined(*path[:2]))

        walk = walk._replace(value=density(walk.z))
        walk, accept = lax.scan(lambda walk, key: walk.move(key, density), walk, rngs[1:])
        outputs = walk.z, walk.value, accept.mean(), path.status, path.states
        return (walk.learn(i, warmup), path), outputs

    outputs = lax.scan(sweep, (walk, first), jnp.arange(warmup + draws))[1]
    z, value, accept, status, states = (a[warmup:] for a in outputs)
    status = jnp.maximum(status.max(), Status.NOT_FINITE.where(~jnp.isfinite(value).all()))
    noisy = Process.of(build(unravel(walk.z)), y).noisy
    status = jnp.maximum(status, Status.NOISELESS.where(~noisy))
    return ParticleChain(jax.vmap(unravel)(z), value, accept.mean(), status, states)
