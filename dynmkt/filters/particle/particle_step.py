"""The steps of the particle filters: Bruce (2008), appendix A2, and Pitt and Shephard (1999).

A prediction is a weighted mixture of normals with one covariance, and draws nothing. The update
draws from it, and so can use the observation to choose ancestors and to steer their noise.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dynmkt.errors import InputError
from dynmkt.filters.belief import Belief, Evidence, Status
from dynmkt.filters.particle import resampling, shocks
from dynmkt.systems.linalg import ldl, matmul, tolerance, vecmat
from dynmkt.systems.nonlinear import Nonlinear, Stage
from dynmkt.systems.observed import Observed

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(5)


class Noise(NamedTuple):
    """A normal distribution about zero, which may be singular.

    `whitener` gives standard shocks where `wide` is true, and otherwise what must be zero.
    """

    root: Float[Array, "m m"]
    whitener: Float[Array, "m m"]
    wide: Bool[Array, " m"]
    peak: Float[Array, ""]

    @classmethod
    def of(cls, cov: Float[Array, "m m"], seen: Bool[Array, " m"] | None = None) -> "Noise":
        factor = ldl(cov if seen is None else jnp.where(jnp.outer(seen, seen), cov, 0))
        wide = factor.pivots != 0
        deviation = jnp.sqrt(jnp.where(wide, factor.pivots, 1))
        peak = -jnp.where(wide, jnp.log(math.sqrt(2 * math.pi) * deviation), 0).sum()
        root = factor.lower * jnp.where(wide, deviation, 0)[None]
        return cls(root, factor.inverse / deviation[:, None], wide, peak)

    def log_density(self, x: Float[Array, " m"], mean: Float[Array, " m"]) -> Float[Array, ""]:
        """The log density of x - `mean`. It is -∞ if they differ in a direction with no noise."""
        gap = _times(self.whitener, x - mean)
        rounding = tolerance(x.dtype) * _times(jnp.abs(self.whitener), jnp.abs(x) + jnp.abs(mean))
        terms = jnp.where(self.wide, gap * gap, jnp.where(jnp.abs(gap) > rounding, jnp.inf, 0))
        return self.peak - sum(terms[1:], terms[0]) / 2


class Cloud(NamedTuple):
    """Weighted points. Before an update each is the centre of `noise`, and after it a state."""

    points: Float[Array, "particles m"]
    log_weights: Float[Array, " particles"]
    noise: Noise | None
    ancestors: Int[Array, " particles"] | None
    t: Int[Array, ""]

    def belief(self) -> Belief:
        weights = jnp.exp(self.log_weights)
        mean = vecmat(weights, self.points)
        gaps = self.points - mean[None]
        cov = matmul(gaps.T * weights[None], gaps)
        root = None if self.noise is None else self.noise.root
        return Belief(mean, cov if root is None else cov + matmul(root, root.T))


class Observation(NamedTuple):
    """One period's observations, as a function of the state."""

    system: Nonlinear
    family: Observed | None
    now: Stage
    y: Float[Array, " n"]
    seen: Bool[Array, " n"]

    def signal(self, x: Float[Array, " m"]) -> Float[Array, " n"]:
        return jnp.where(self.seen, self.system.observe(x, self.now), 0)

    def cov(self, x: Float[Array, " m"]) -> Float[Array, "n n"]:
        return self.system.obs_noise(x, self.now, len(self.y))

    def log_density(self, x: Float[Array, " m"]) -> Float[Array, ""]:
        if self.family is None:
            return Noise.of(self.cov(x), self.seen).log_density(self.y, self.signal(x))
        variance = jnp.diagonal(self.cov(x))
        return self.family.log_densities(self.signal(x), variance, self.y, self.seen).sum()

    def linearised(self, centre: Array, root: Array) -> tuple[Array, Array, Noise]:
        """The signal at a centre, its slope in the standard shocks, and the spread of y about it.

        For a linear signal only the first depends on the centre, and `vmap` shares the others.
        """
        signal, times = jax.linearize(self.signal, centre)
        slope = jax.vmap(times, 1, 1)(root)
        return signal, slope, Noise.of(matmul(slope, slope.T) + self.cov(centre), self.seen)

    def foresight(self, centre: Array, root: Array) -> Float[Array, ""]:
        """The log density of y given a centre: exact for a linear signal with normal errors."""
        signal, slope, spread = self.linearised(centre, root)
        if self.family is None:
            return spread.log_density(self.y, signal)
        nodes, masses = (jnp.asarray(a, signal.dtype)[:, None] for a in (_NODES, _MASSES))
        reach = lax.stop_gradient(jnp.sqrt(jnp.sum(slope**2, axis=1)))
        terms = jax.vmap(self.family.log_densities, (0, None, None, None))(
            signal[None] + nodes * reach[None], jnp.diagonal(self.cov(centre)), self.y, self.seen
        )
        return logsumexp(terms + jnp.log(masses / masses.sum()), axis=0).sum()

    def steering(self, centre: Array, root: Array) -> tuple[Array, Array, Array]:
        """The standard shocks given the linearised y are K e + A s, for m + n fresh ones s.

        Returns K, e and A.
        """
        signal, slope, spread = self.linearised(centre, root)
        whitener = jnp.where(spread.wide[:, None], spread.whitener, 0)
        gain = matmul(matmul(whitener, slope).T, whitener)
        loading = jnp.hstack([slope, Noise.of(self.cov(centre), self.seen).root])
        return (
            gain,
            self.y - signal,
            jnp.eye(*loading.shape[1:], dtype=gain.dtype)[: len(centre)] - matmul(gain, loading),
        )

    def assumed(self, centre: Array, x: Array) -> Float[Array, ""]:
        """The log density of y given x under the linearisation that `steering` uses."""
        signal, change = jax.jvp(self.signal, (centre,), (x - centre,))
        return Noise.of(self.cov(centre), self.seen).log_density(self.y, signal + change)


class ParticleSteps(NamedTuple):
    """The steps that the driver runs. An evidence's `margin` is the effective share of particles.

    With a `reference` path, the last particle follows it and its ancestors are drawn anew: the
    conditional filter of Lindsten, Jordan and Schön (2014).
    """

    method: Any
    system: Nonlinear
    family: Observed | None
    key: PRNGKeyArray
    steady: Noise | None
    reference: Float[Array, "time m"] | None = None

    def start(self, system: Nonlinear) -> Cloud:
        count, mean = self.method.count, system.initial_mean
        log_weights = jnp.full(count, -math.log(count), mean.dtype)
        noise = Noise.of(system.initial_cov)
        return Cloud(jnp.tile(mean, (count, 1)), log_weights, noise, None, jnp.int32(0))

    def belief(self, cloud: Cloud) -> Belief:
        return cloud.belief()

    def predict(self, cloud: Cloud, now: Any) -> Cloud:
        """In continuous time the earlier kicks are drawn here, and the last is the `noise`."""
        system, stage, points = self.system, now[1], cloud.points
        if stage.gap is None:
            centres, cov = jax.vmap(lambda x: system.move(x, stage))(points), stage.state_cov
        else:
            shape = len(points), system.kicks, system.states
            kicks = shocks.draw(self._key(cloud, 3), shape, points.dtype).at[:, -1].set(0)
            centres = jax.vmap(lambda x, kick: system.move(x, stage, kick))(points, kicks)
            cov = stage.state_cov * stage.gap / system.substeps / 2
        return Cloud(centres, cloud.log_weights, self.steady or Noise.of(cov), None, cloud.t + 1)

    def update(self, cloud: Cloud, now: Any, y: Array, seen: Array) -> tuple[Cloud, Evidence]:
        assert cloud.noise is not None
        sight, root = Observation(self.system, self.family, now[0], y, seen), cloud.noise.root
        (count, m), proposal = cloud.points.shape, self.method.proposal_for(self.family)

        ahead = jnp.zeros_like(cloud.log_weights)
        if proposal != "bootstrap":
            ahead = jax.vmap(lambda centre: sight.foresight(centre, root))(cloud.points)
        first, log_weights = _normalised(cloud.log_weights + _masked(ahead))
        first_ess = resampling.effective_share(log_weights)
        ancestors, log_weights = self._choose(cloud, log_weights, first_ess)

        centres = cloud.points[ancestors]
        shape = count, m + len(y) * (proposal == "optimal")
        fresh = shocks.draw(self._key(cloud, 0), shape, y.dtype, paired=self.reference is None)

        def push(basis: Array, centre: Array, fresh: Array) -> Array:
            """A particle's standard shocks, times a matrix."""
            if proposal != "optimal":
                return _dot(basis, fresh)
            gain, error, spread = sight.steering(centre, root)
            return _times(matmul(basis, gain), error) + _dot(matmul(basis, spread), fresh)

        pushes = jax.vmap(push, (None, 0, 0))
        points = centres + pushes(root, centres, fresh)
        if self.reference is not None:
            points = points.at[-1].set(self.reference[cloud.t])

        assumed = ahead[ancestors]
        if proposal == "optimal":
            assumed = jax.vmap(sight.assumed)(centres, points)
        gain = jax.vmap(sight.log_density)(points) - assumed
        second, log_weights = _normalised(log_weights + _masked(gain))
        second_ess = resampling.effective_share(log_weights)
        after = Cloud(points, log_weights, None, ancestors, cloud.t)
        if self.method.moves and self.reference is None:
            standard = _no_gradient(pushes(jnp.eye(m, dtype=y.dtype), centres, fresh))
            after = self._rejuvenate(cloud, after, standard, sight, second_ess)

        loglik = jnp.where(seen.any(), first + second, 0)
        lost = jnp.isnan(ahead).all() | jnp.isnan(gain).all() & jnp.isfinite(first)
        status = jnp.maximum(
            Status.IMPOSSIBLE.where(loglik == -jnp.inf), Status.NOT_FINITE.where(lost & seen.any())
        )
        share = jnp.minimum(first_ess, second_ess) if proposal != "bootstrap" else second_ess
        share = jnp.where(seen.any(), share, 1)
        return after, Evidence(loglik, 0 * y, 0 * y, status, lax.stop_gradient(share))

    def _key(self, cloud: Cloud, use: int) -> PRNGKeyArray:
        return jax.random.fold_in(self.key, 4 * cloud.t + use)

    def _choose(self, cloud: Cloud, log_weights: Array, share: Array) -> tuple[Array, Array]:
        """Each particle's ancestor, and the log weight that it inherits."""
        key, count = self._key(cloud, 1), len(log_weights)
        if self.reference is None:
            return resampling.when(share < self.method.threshold, key, log_weights)
        assert cloud.noise is not None
        log_p = jax.vmap(cloud.noise.log_density, (None, 0))(self.reference[cloud.t], cloud.points)
        keys = jax.random.split(key)
        parent = resampling.multinomial(keys[0], cloud.log_weights + _masked(log_p), 1)
        others = resampling.multinomial(keys[1], log_weights, count - 1)
        return jnp.concatenate([others, parent]), jnp.full_like(log_weights, -math.log(count))

    def _rejuvenate(
        self, before: Cloud, after: Cloud, shocks: Array, sight: Observation, share: Array
    ) -> Cloud:
        """Resample, and then spread the copies by Metropolis steps: Gilks and Berzuini (2001).

        The steps take turns to change the shocks and the ancestor. Each proposal leaves the
        prediction unchanged, so only the observation's density decides.
        """
        assert before.noise is not None and after.ancestors is not None
        keys, root = jax.random.split(self._key(before, 2)), before.noise.root
        picks, log_weights = resampling.when(
            share < self.method.threshold, keys[0], after.log_weights
        )

        def place(ancestors: Array, shocks: Array) -> tuple[Array, ...]:
            points = before.points[ancestors] + jax.vmap(lambda shock: _times(root, shock))(shocks)
            return ancestors, shocks, points, _masked(jax.vmap(sight.log_density)(points))

        def step(i: Array, current: tuple[Array, ...]) -> tuple[Array, ...]:
            (ancestors, shocks, _, density), dtype = current, current[1].dtype
            subkeys = jax.random.split(jax.random.fold_in(keys[1], i), 3)
            u = jax.random.uniform(subkeys[0], (2, len(picks)), dtype)
            size = jnp.where(i % 2 == 0, 0.03 ** u[0], 0)[:, None]
            fresh = jax.random.normal(subkeys[1], shocks.shape, dtype)
            others = resampling.multinomial(subkeys[2], before.log_weights, len(picks))
            trial = place(
                jnp.where(i % 2 == 0, ancestors, others),
                jnp.sqrt(1 - size**2) * shocks + size * fresh,
            )
            accept = jnp.log(u[1]) < trial[-1] - density
            return jax.tree.map(lambda a, b: jax.vmap(jnp.where)(accept, a, b), trial, current)

        start = place(after.ancestors[picks], shocks[picks])
        ancestors, _, points, _ = lax.fori_loop(0, 2 * self.method.moves, step, start)
        return after._replace(points=points, log_weights=log_weights, ancestors=ancestors)


def _dot(a: Float[Array, "i j"], x: Float[Array, " j"]) -> Float[Array, " i"]:
    return jnp.matmul(x, a.T, precision="highest")


def _times(a: Float[Array, "i j"], x: Float[Array, " j"]) -> Float[Array, " i"]:
    """A x. Written out, a small one fuses with its neighbours under a `vmap` over particles."""
    if len(x) > 8:
        return _dot(a, x)
    return sum((a[:, j] * x[j] for j in range(1, len(x))), a[:, 0] * x[0])


def _masked(log_weights: Array) -> Array:
    """A particle that has left the model's domain gets no weight."""
    return jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)


def _normalised(log_weights: Array) -> tuple[Float[Array, ""], Float[Array, " particles"]]:
    total = logsumexp(log_weights)
    even = -math.log(len(log_weights))
    return total, jnp.where(jnp.isfinite(total), log_weights - total, even)


@jax.custom_jvp
def _no_gradient(x: Array) -> Array:
    return x


@_no_gradient.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise InputError("Resample-move steps have no gradient. Use moves=0 to differentiate.")
