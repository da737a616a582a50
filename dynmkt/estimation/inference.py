"""Covariances of estimates: Rubel and Naik (2017), equations 21 and 22."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from dynmkt.errors import InputError
from dynmkt.estimation.expectation import Ascent
from dynmkt.estimation.newton import restrict
from dynmkt.estimation.optimize import Optimum
from dynmkt.systems.linalg import congruence, matmul, tolerance, vecmat


class Covariances(NamedTuple):
    """Two covariance matrices of the estimates, each as (parameters, parameters).

    A parameter that was held fixed has zero rows.

    Attributes:
        hessian: The inverse of minus the Hessian of the log-likelihood.
        sandwich: White's sandwich estimator, which allows for a misspecified likelihood.
        tangled: A boolean matrix. `tangled[i, j]` says that i and j move together along a direction
            in which the criterion is flat or curves the wrong way. Where `tangled[i, i]` is true,
            parameter i is not identified, and its rows of the covariances are valid only for
            combinations of parameters that are identified.

    Example:
        >>> terms = lambda mean: -((jnp.array([1.0, 2.0, 4.0]) - mean) ** 2) / 2
        >>> optimum = dm.estimation.maximize(terms, 0.0)
        >>> dm.estimation.covariances(terms, optimum).tangled.tolist()
        [[False]]
    """

    hessian: Float[Array, "p p"]
    sandwich: Float[Array, "p p"]
    tangled: Bool[Array, "p p"]


def covariances(
    terms: Callable[[PyTree], Float[Array, " time"]], optimum: Optimum | Ascent
) -> Covariances:
    """Compute the covariances of maximum-likelihood estimates, from exact derivatives.

    Parameters on a bound are held fixed.

    Args:
        terms: A function from the parameters to the log-likelihood's terms, one for each period.
        optimum: The whole result of `maximize` or `em`, at an optimum of the sum of `terms`.

    Returns:
        A `Covariances`, whose rows are in the order of `ravel_pytree(optimum.params)`.

    Example:
        >>> terms = lambda mean: -((jnp.array([1.0, 2.0, 4.0]) - mean) ** 2) / 2
        >>> optimum = dm.estimation.maximize(terms, 0.0)
        >>> round(float(dm.estimation.covariances(terms, optimum).hessian[0, 0]), 2)
        0.33
    """
    if not isinstance(optimum, Optimum | Ascent):
        raise InputError("Give the whole result of maximize or em, and not only its params.")
    if not jax.eval_shape(terms, optimum.params).ndim:
        raise InputError("Give a term for each period, such as filters.kalman(...).loglik_terms.")
    x, unravel = ravel_pytree(optimum.params)
    # A power of two near each size keeps float32's derivatives in range, and changes no digit.
    unit = jnp.ldexp(jnp.ones_like(x), jnp.frexp(lax.stop_gradient(x))[1])

    def slope(u: Array) -> tuple[Array, Array]:
        scores = jax.jacfwd(lambda u: terms(unravel(u * unit)))(u)
        return scores.sum(axis=0), scores

    hessian, scores = jax.jacfwd(slope, has_aux=True)(x / unit)
    scaled = invert(hessian, matmul(scores.T, scores), ~ravel_pytree(optimum.at_bound)[0])
    units = jnp.outer(unit, unit)
    return Covariances(scaled.hessian * units, scaled.sandwich * units, scaled.tangled)


def invert(
    hessian: Float[Array, "p p"],
    outer: Float[Array, "p p"],
    free: Bool[Array, " p"],
    slack: Float[Array, " p"] | None = None,
) -> Covariances:
    """Covariances from a Hessian and the sum of the scores' outer products.

    `slack` is the relative curvature in each coordinate that may come from stopping early.
    """
    curvature = jnp.abs(jnp.diagonal(hessian))
    unit = lax.rsqrt(jnp.where(curvature > 0, curvature, 1))
    units = jnp.outer(unit, unit)
    values, vectors = jnp.linalg.eigh(restrict(-hessian * units, free))
    allowance = 0 if slack is None else vecmat(slack, vectors**2)
    flat = values <= 8 * tolerance(hessian.dtype) + allowance
    inverse = congruence(vectors, jnp.diag(jnp.where(flat, 0, 1 / jnp.where(flat, 1, values))))
    inverse = jnp.where(jnp.outer(free, free), inverse, 0)
    null = congruence(vectors, jnp.diag(flat.astype(values.dtype)))
    return Covariances(
        inverse * units,
        congruence(inverse, jnp.where(jnp.outer(free, free), outer * units, 0)) * units,
        jnp.abs(null) > tolerance(hessian.dtype) ** 0.5,
    )
