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


def _marginal(given: Any, values: Array, variances: Array) -> tuple[Array, tuple[Array, ...]]:
    """The log density of pseudo-observations, but for terms that do not depend on their values.

    Beside it are the base, the Gram matrix and the pull of their regression.
    """
    system, design, (precision, mean), usable = given
    system = laplace.with_variances(system, variances)
    slopes, score = systems.whitened(KalmanEngine(), system, values, design)
    terms = base, gram, pull = (
        score.total,
        crossed(slopes, slopes),
        vecmat(score.residuals[:, 0], slopes),
    )
    if not len(usable):
        return base, terms
    pull, matrix = jnp.where(usable, pull + jnp.diagonal(precision) * mean, 0), gram + precision
    # This has the first derivatives of pull' matrix⁻¹ pull, with no pass back through the inverse.
    b = matvec(selection.invert(lax.stop_gradient(matrix), usable)[0], pull)
    return base + jnp.sum(b * (pull - matvec(matrix, b) / 2)), terms


def regression(
    counts: Counts,
    y: Float[Array, "time 1"],
    design: Float[Array, "time k"],
    prior: tuple[Array, Array],
    usable: Bool[Array, " k"],
) -> tuple[Array, Array, Array]:
    """The base, the Gram matrix and the pull of the regression that approximates some counts.

    It is the Laplace approximation about the joint mode of the states and the linear coordinates.
    """
    tally, given = laplace.Tally.of(counts, y), (counts.system, design, prior, usable)
    signal, (base, gram, pull), is_found = laplace.at_mode(_marginal, given, tally, order=1)
    return jnp.where(is_found, base + tally.sites(signal).terms.sum(), -jnp.inf), gram, pull
