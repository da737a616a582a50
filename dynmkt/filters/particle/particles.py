"""Particle filters and the paths drawn from them."""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dynmkt.errors import InputError, one_of, require_integer
from dynmkt.filters.belief import Status
from dynmkt.filters.driver import Moment, Run, run
from dynmkt.filters.particle import resampling
from dynmkt.filters.particle.particle_step import Noise, ParticleSteps
from dynmkt.filters.particle.process import Process
from dynmkt.runtime import memory

_MIN_SHARE, _MIN_ESS = 0.01, 2  # weights have collapsed below this effective share or number


class ParticleFiltered(NamedTuple):
    """The result of a particle filter's pass over a series.

    Attributes:
        loglik: The estimated log-likelihood. It is -∞ unless `status` is `Status.OK`.
        loglik_terms: Each period's term of it.
        status: A `Status` code.
        ess: The least effective sample size that each period's weights had.
        collapsed: Whether that is under 1% of the particles, or under 2, in each period. The
            estimates from there on are not to be trusted.
        predicted_mean: Each state's mean given the earlier periods, as (time, states).
        predicted_cov: Its covariance, as (time, states, states).
        filtered_mean: Each state's mean given its own period too, as (time, states).
        filtered_cov: Its covariance, as (time, states, states).

    Example:
        >>> level = dm.LinearGaussian(
        ...     transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0, initial_cov=4.0
        ... )
        >>> particles = dm.filters.Particles(50, proposal="bootstrap")
        >>> out = particles.filter(level, np.array([1.0, 2.0, 4.0]), jax.random.key(0))
        >>> out.ess.shape, bool(out.collapsed.any())
        ((3,), False)
    """

    loglik: Float[Array, ""]
    loglik_terms: Float[Array, " time"]
    status: Int[Array, ""]
    ess: Float[Array, " time"]
    collapsed: Bool[Array, " time"]
    predicted_mean: Float[Array, "time m"]
    predicted_cov: Float[Array, "time m m"]
    filtered_mean: Float[Array, "time m"]
    filtered_cov: Float[Array, "time m m"]


class ParticlePath(NamedTuple):
    """A path of the states, drawn by a particle method.

    Attributes:
        states: The states, as (time, states).
        start: The state before period 0 if the system has a `lead`, and otherwise that in period 0.
        status: A `Status` code.

    Example:
        >>> level = dm.LinearGaussian(
        ...     transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0, initial_cov=4.0
        ... )
        >>> particles = dm.filters.Particles(50, proposal="bootstrap")
        >>> path = particles.sample_states(level, np.array([1.0, 2.0, 4.0]), jax.random.key(0))
        >>> path.states.shape, path.start.shape
        ((3, 1), (1,))
    """

    states: Float[Array, "time m"]
    start: Float[Array, " m"]
    status: Int[Array, ""]


class Particles(eqx.Module):
    """A particle filter, for a linear or nonlinear system with a proper start, or an `Observed`.

    Attributes:
        count: The number of particles.
        proposal: "bootstrap" moves them without regard to the next observation. "auxiliary" first
            favours those that will suit it. "optimal" does so and steers their noise too, through
            the linearised observation. "auto" is optimal for normal errors, and else bootstrap.
        threshold: Resample when the effective sample size is below this share of `count`.
        moves: The number of rounds of Metropolis steps after each observation. They separate the
            duplicate particles that resampling makes.

    Example:
        >>> level = dm.LinearGaussian(
        ...     transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0, initial_cov=4.0
        ... )
        >>> particles = dm.filters.Particles(50, proposal="bootstrap")
        >>> out = particles.filter(level, np.array([1.0, 2.0, 4.0]), jax.random.key(0))
        >>> out.filtered_mean.shape
        (3, 1)
    """

    count: int = eqx.field(default=1000, static=True)
    proposal: str = eqx.field(default="auto", static=True, kw_only=True)
    threshold: float = eqx.field(default=0.8, static=True, kw_only=True)
    moves: int = eqx.field(default=0, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_integer("count", self.count, 2)
        require_integer("moves", self.moves, 0)
        memory.require(10 * int(self.count), f"A filter with {self.count:,} particles")
        one_of("proposal", self.proposal, ("auto", "bootstrap", "auxiliary", "optimal"))
        if not (isinstance(self.threshold, Real) and 0 <= self.threshold <= 1):
            raise InputError(f"threshold is {self.threshold!r}; give a share from 0 to 1.")

    def proposal_for(self, family: Any) -> str:
        if family is not None and self.proposal == "optimal":
            raise InputError("The optimal proposal needs normal errors. Use 'auxiliary'.")
        default = "optimal" if family is None else "bootstrap"
        return default if self.proposal == "auto" else self.proposal

    def has_collapsed(self, share: Any) -> Any:
        return share < max(_MIN_SHARE, min(_MIN_ESS / self.count, 0.6))

    def run(
        self,
        process: Process,
        key: PRNGKeyArray,
        keep: Callable[[Moment], Any] = lambda at: None,
        reference: Array | None = None,
    ) -> Run:
        """Run the filter. The result's `margin` is the least ESS, as a share of `count`."""
        system, y = process.system, process.y
        steady = system.gaps is None and system.state_cov.ndim == 2
        noise = Noise.of(system.state_cov) if steady else None
        out = run(
            ParticleSteps(self, system, process.family, key, noise, reference), system, y, keep
        )
        return out._replace(status=jnp.maximum(out.status, Status.INVALID.where(~process.proper)))

    def loglik(self, system: Any, y: Any, key: PRNGKeyArray) -> Float[Array, ""]:
        """The logarithm of an unbiased estimate of the likelihood. It keeps no history.

        It is -∞ if the filter fails, and `filter` then gives the reason. Its gradient estimates
        the score, with a bias of order periods / count.
        """
        out = self.run(Process.of(system, y), key)
        return jnp.where(out.status == 0, out.loglik, -jnp.inf)

    def filter(self, system: Any, y: Any, key: PRNGKeyArray) -> ParticleFiltered:
        """Filter y, in which NaN is missing, for the states' moments and the weights' ESS."""
        process = Process.of(system, y)
        out = self.run(process, key, lambda at: (at.evidence, at.predicted[:2], at.filtered[:2]))
        evidence, predicted, filtered = jax.tree.map(lambda a: a[process.lead :], out.kept)
        status = jnp.maximum(out.status, Status.NOT_FINITE.where(~jnp.isfinite(filtered[0]).all()))
        return ParticleFiltered(
            jnp.where(status == 0, out.loglik, -jnp.inf),
            evidence.loglik,
            status,
            evidence.margin * self.count,
            self.has_collapsed(evidence.margin),
            *predicted,
            *filtered,
        )

    def sample_states(
        self, system: Any, y: Any, key: PRNGKeyArray, paths: int | None = None
    ) -> ParticlePath:
        """A draw of the path given all of y, by backward sampling, or `paths` on a leading axis.

        Those share one pass of the filter, and so its error, which falls as `count` grows.
        """
        count = 1 if paths is None else paths
        require_integer("paths", count, 1)
        process, keys = Process.of(system, y), jax.random.split(key, count + 1)
        out = self.run(process, keys[0], lambda at: (at.before, at.after))
        before, after = out.kept

        def pick(key: PRNGKeyArray, t: Array, log_weights: Array) -> Array:
            subkey = jax.random.fold_in(key, t)
            return after.points[t, resampling.multinomial(subkey, log_weights, 1)[0]]

        def path(key: PRNGKeyArray) -> ParticlePath:
            def back(later: Array, t: Array) -> tuple[Array, Array]:
                ahead = jax.tree.map(lambda a: a[t + 1], before)
                log_p = jax.vmap(ahead.noise.log_density, (None, 0))(later, ahead.points)
                log_p = jnp.where(jnp.isnan(log_p), -jnp.inf, log_p)
                state = pick(key, t, ahead.log_weights + log_p)
                return state, state

            last = pick(key, after.t[-1], after.log_weights[-1])
            earlier = lax.scan(back, last, after.t[:-1], reverse=True)[1]
            return _trajectory(process, jnp.vstack([earlier, last]), out.status)

        return path(keys[1]) if paths is None else jax.vmap(path)(keys[1:])

    def redraw_states(
        self, system: Any, y: Any, key: PRNGKeyArray, path: ParticlePath
    ) -> ParticlePath:
        """One step of particle Gibbs with ancestor sampling: a new path, given the last.

        It leaves the exact posterior of the path unchanged, however few the particles.
        """
        process, keys = Process.of(system, y), jax.random.split(key)
        if process.system.gaps is not None:
            raise InputError("Particle Gibbs needs discrete time. Use particle Metropolis.")
        out = self.run(process, keys[0], lambda at: at.after, process.joined(*path[:2]))

        def back(i: Array, cloud: Any) -> tuple[Array, Array]:
            return cloud.ancestors[i], cloud.points[i]

        last = resampling.multinomial(keys[1], out.kept.log_weights[-1], 1)[0]
        return _trajectory(process, lax.scan(back, last, out.kept, reverse=True)[1], out.status)


def _trajectory(process: Process, states: Array, status: Array) -> ParticlePath:
    status = jnp.maximum(status, Status.NOT_FINITE.where(~jnp.isfinite(states).all()))
    return ParticlePath(states[process.lead :], states[0], status)
