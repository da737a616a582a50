"""The distribution of a count whose signal is normal.

A count is at most k if its signal lies below a random threshold, whose density is the likelihood of
k + 1 counts. The probability is then one integral of elementary functions, for counts of any size.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array

from dynmkt.filters.counts.laplace import Cells
from dynmkt.systems.counts import Counts

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
_GRID = np.linspace(-6, 6, 80)  # it is stretched by a sinh, so that it reaches heavy tails
_GOLDEN = (5**0.5 - 1) / 2
_CLOSE = 1e-5  # a share of a large quantile, to within which it is found


def moments(family: Counts, mean: Cells, variance: Cells, size: Cells) -> tuple[Cells, Cells]:
    """The mean and the variance of each count."""

    def at(node: Array) -> tuple[Cells, Cells]:
        signal = mean + node * jnp.sqrt(variance + jnp.finfo(mean.dtype).eps ** 2)
        return jnp.exp(family.log_mean(signal, size)), family.variance(signal, size)

    weights = jnp.asarray(_WEIGHTS / _WEIGHTS.sum(), mean.dtype)[:, None, None]
    means, variances = jax.vmap(at)(jnp.asarray(_NODES, mean.dtype))
    expected = jnp.sum(weights * means, axis=0)
    return expected, jnp.sum(weights * (variances + (means - expected[None]) ** 2), axis=0)


def at_most(family: Counts, k: Cells, mean: Cells, variance: Cells, size: Cells) -> Cells:
    """The probability that each count is at most k."""
    limit = family.limits(size)
    count, room = jnp.clip(k, 0, jnp.maximum(limit - 1, 0)) + 1, family.widened(size)
    peak = family.link(count, room)
    spread = lax.rsqrt(family.slopes(peak, count, room)[1])

    def at(u: Array) -> tuple[Cells, Cells]:
        threshold, stretch = peak + 2 * spread * jnp.sinh(u / 2), jnp.cosh(u / 2)
        # A signal that is surer than the grid is fine would make the sum a staircase.
        least = 0.6 * float(_GRID[1] - _GRID[0]) * spread * stretch
        below = ndtr((threshold - mean) * lax.rsqrt(jnp.maximum(variance, least**2)))
        return family.kernel(threshold, count, room) + jnp.log(stretch), below

    logs, below = jax.vmap(at)(jnp.asarray(_GRID, mean.dtype))
    inside = jnp.sum(jax.nn.softmax(logs, axis=0) * below, axis=0)
    return jnp.where(k < 0, 0, jnp.where(k >= limit, 1, inside))


def quantile(family: Counts, share: Array, mean: Cells, variance: Cells, size: Cells) -> Cells:
    """The least count that has so much of the probability at or below it."""
    family, mean, variance, size = lax.stop_gradient((family, mean, variance, size))

    def is_open(ends: tuple[Cells, Cells]) -> Array:
        return ends[1] - ends[0] > jnp.maximum(1, _CLOSE * ends[1])

    def halve(ends: tuple[Cells, Cells]) -> tuple[Cells, Cells]:
        low, high = ends
        middle = jnp.clip(jnp.floor(jnp.sqrt(low + 2) * jnp.sqrt(high + 2)) - 2, low + 1, high - 1)
        short, moves = at_most(family, middle, mean, variance, size) < share, is_open(ends)
        return jnp.where(moves & short, middle, low), jnp.where(moves & ~short, middle, high)

    signal = jnp.minimum(mean + 3 * jnp.sqrt(variance), 35)
    top = jnp.exp(family.log_mean(signal, size)) + 7 * jnp.sqrt(family.variance(signal, size))
    start = jnp.full_like(mean, -1), jnp.ceil(jnp.minimum(top, family.limits(size)))
    return lax.while_loop(lambda ends: is_open(ends).any(), halve, start)[1]


def residuals(family: Counts, y: Cells, mean: Cells, variance: Cells, size: Cells) -> Cells:
    """The normal score of each count's rank in its distribution (Dunn and Smyth, 1996).

    Ties are broken by a fixed sequence that fills the unit interval evenly.
    """
    counts = jnp.nan_to_num(y)
    ends = jax.vmap(lambda k: at_most(family, k, mean, variance, size))(
        jnp.stack([counts - 1, counts])
    )
    place = jnp.asarray((0.5 + _GOLDEN * np.arange(len(y))) % 1, y.dtype)[:, None]
    edge = 8 * jnp.finfo(y.dtype).eps
    scores = ndtri(jnp.clip(ends[0] + place * (ends[1] - ends[0]), edge, 1 - edge))
    return jnp.where(jnp.isnan(y), jnp.nan, scores)
