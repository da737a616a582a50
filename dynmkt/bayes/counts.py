"""The posterior of counts: a Laplace approximation to sample from, and weights that correct it.

Weighting the draws of an approximate chain is the method of Vihola, Helske and Franks (2020).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.bayes import selection, systems
from dynmkt.bayes.selection import Regression
from dynmkt.filters import KalmanEngine
from dynmkt.filters.counts import laplace
from dynmkt.systems.counts import Counts
from dynmkt.systems.linalg import crossed, matvec, vecmat
from dynmkt.systems.simulation import propagate


def design(
    system: Callable[[Array], Counts], zero: Float[Array, " k"], periods: int
) -> Float[Array, "time k"]:
    """What a unit of each linear coordinate adds to the signal."""

    def signal(b: Array) -> Array:
        linear: Any = system(b).system
        return propagate(linear, linear.initial_mean, periods)[1][:, 0]

    return jax.jacfwd(signal)(zero)


def _regression(given: Any, values: Array, variances: Array) -> Regression:
    system, design, prior, _ = given
    system = laplace.with_variances(system, variances)
    slopes, score = systems.whitened(KalmanEngine(), system, values, design)
    pull = vecmat(score.residuals.ravel(), slopes)
    return Regression(score.total, crossed(slopes, slopes), pull, *prior)


def _marginal(given: Any, values: Array, variances: Array) -> Array:
    """The log density of pseudo-observations, but for terms that do not depend on their values."""
    (base, gram, pull, precision, mean), usable = _regression(given, values, variances), given[-1]
    if not len(usable):
        return base
    pull, matrix = jnp.where(usable, pull + jnp.diagonal(precision) * mean, 0), gram + precision
    # This has the first derivatives of pull' matrix⁻¹ pull, with no pass back through the inverse.
    b = matvec(selection.invert(lax.stop_gradient(matrix), usable)[0], pull)
    return base + jnp.sum(b * (pull - matvec(matrix, b) / 2))


def approximate(
    counts: Counts,
    y: Float[Array, "time 1"],
    design: Float[Array, "time k"],
    prior: tuple[Array, Array],
    usable: Bool[Array, " k"],
) -> tuple[laplace.Tally, Float[Array, "time 1"], Array]:
    """The counts, their signal at the joint mode of the states and b, and whether it was found."""
    tally = laplace.Tally.of(counts, y)
    return tally, *laplace.mode(_marginal, (counts.system, design, prior, usable), tally, order=1)


def regression(
    counts: Counts, y: Array, design: Array, prior: tuple[Array, Array], usable: Array
) -> tuple[Array, Array, Array]:
    """The base, the Gram matrix and the pull of the regression that approximates some counts."""
    tally, signal, is_found = approximate(counts, y, design, prior, usable)
    sites = tally.sites(signal)
    base, gram, pull, *_ = _regression((counts.system, design, prior, usable), *sites[:2])
    return jnp.where(is_found, base + sites.terms.sum(), -jnp.inf), gram, pull
