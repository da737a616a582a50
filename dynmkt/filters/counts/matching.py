"""The filter for counts that matches each period's posterior moments by quadrature.

The Laplace approximation looks at the whole series at once. This filter sees each count only when
it comes, so its one-step predictions are honest ones.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dynmkt.filters.belief import Belief, Evidence
from dynmkt.filters.counts.laplace import Cells, Tally, with_variances
from dynmkt.filters.driver import Moment, align, run
from dynmkt.filters.passes import choose
from dynmkt.systems.counts import Counts
from dynmkt.systems.linalg import flush, matvec, tolerance, vecmat
from dynmkt.systems.linear import LinearGaussian, Period

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
_STEPS = 4


class Matched(NamedTuple):
    """Each signal's moments given the earlier counts, and the pseudo-observation of each count."""

    mean: Cells
    variance: Cells
    values: Cells
    variances: Cells
    status: Int[Array, ""]


class _Steps(eqx.Module):
    """Kalman steps on pseudo-observations. A period's `obs_cov` holds its count's size."""

    kalman: Any
    family: Counts

    def start(self, system: LinearGaussian) -> tuple[Any, None]:
        return self.kalman.start(system), None

    def belief(self, state: Any) -> Belief:
        return self.kalman.belief(state[0])

    def predict(self, state: Any, now: Period) -> tuple[Any, None]:
        return self.kalman.predict(state[0], now), None

    def update(
        self, state: Any, now: Period, y: Float[Array, " 1"], seen: Bool[Array, " 1"]
    ) -> tuple[Any, Evidence]:
        (a, P, A), z, size = self.belief(state), now.design[0], now.obs_cov[0, 0]
        mean, variance = jnp.sum(z * a) + now.obs_intercept[0], jnp.sum(z * matvec(P, z))
        value, noise = _site(self.family, mean, variance, y[0], size)
        if A is not None:
            # With no prior, the pseudo-observation makes the next mean this count and a half.
            is_diffuse = jnp.any(flush(vecmat(z, A), vecmat(jnp.abs(z), jnp.abs(A))) != 0)
            rough = self.family.rough_signal(y[0], size)
            alone = 1 / self.family.slopes(rough, y[0], self.family.widened(size))[1]
            skew = self.family.log_mean(rough + 1, size) - self.family.log_mean(rough, size)
            value = jnp.where(is_diffuse, rough - (skew - 0.5) * alone, value)
            noise = jnp.where(is_diffuse, alone, noise)
            variance = jnp.where(is_diffuse, jnp.inf, variance)
        now = now._replace(obs_cov=noise.reshape(1, 1))
        after, evidence = self.kalman.update(state[0], now, jnp.where(seen, value[None], 0), seen)
        return (after, jnp.stack([mean, variance, value, noise])), evidence


def _site(family: Counts, mean: Array, variance: Array, y: Array, size: Array) -> tuple[Array, ...]:
    """The normal observation that gives the signal the mean and variance that the count does."""
    precision = 1 / jnp.maximum(variance, tolerance(mean.dtype))

    def newton(_: Array, signal: Array) -> Array:
        slope, information = family.slopes(signal, y, size)
        step = (slope - precision * (signal - mean)) / (information + precision)
        return signal + jnp.clip(step, -1.5, 1.5)

    rough = family.rough_signal(y, size)
    weight = family.slopes(rough, y, size)[1]
    peak = lax.fori_loop(0, _STEPS, newton, rough + (mean - rough) / (1 + weight / precision))
    nodes = jnp.asarray(_NODES, mean.dtype)
    gaps = nodes * lax.rsqrt(family.slopes(peak, y, size)[1] + precision)
    logs = family.kernel(peak + gaps, y, size) - precision * (peak + gaps - mean) ** 2 / 2
    weights = jax.nn.softmax(logs + jnp.asarray(np.log(_WEIGHTS) + _NODES**2 / 2, mean.dtype))
    shift, slopes = jnp.sum(weights * gaps), family.slopes(peak + gaps, y, size)[0]
    slope = jnp.sum(weights * slopes)
    # By Stein's lemma the added precision is a regression slope, which cancels no digits.
    added = jnp.sum(weights * (gaps - shift) * (slope - slopes))
    noise = 1 / jnp.maximum(added / jnp.sum(weights * (gaps - shift) ** 2), 1e-12)
    return peak + shift + slope * noise, noise


def match(system: Counts, y: Cells) -> Matched:
    """Filter one series of counts."""
    linear, y = align(system.system, y)
    tally = Tally.of(system, y)
    linear, y = with_variances(linear, tally.size), jnp.where(tally.seen, y, jnp.nan)

    def keep(at: Moment) -> Array:
        return at.after[1]

    out = run(_Steps(choose(linear, y), system), linear, y, keep)
    mean, variance, values, variances = (column[:, None] for column in out.kept.T)
    values = jnp.where(tally.seen, values, jnp.nan)
    return Matched(mean, jnp.maximum(variance, 0), values, variances, out.status)
