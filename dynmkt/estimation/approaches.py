"""The optimisers that can bring a start near its optimum, for Newton's method to finish."""

import jax.numpy as jnp
from jaxtyping import Array

from dynmkt.estimation import expectation, lbfgs, newton
from dynmkt.estimation.newton import Box
from dynmkt.estimation.optimize import outer_product
from dynmkt.estimation.problem import Problem, Series

_STEPS = 100


def first_order(problem: Problem, x: Array, series: Series) -> Array:
    return lbfgs.approach(lambda x: problem.profile(x, series), x, problem.box(series))


def by_em(problem: Problem, x: Array, series: Series) -> Array:
    def build(z: Array) -> object:
        params = problem.params(z[: len(x)], z[len(x) :], series)
        return problem.model.system(params, series.inputs)

    return expectation.iterate(build, series.y, *_joint(problem, x, series), _STEPS)[0][: len(x)]


def by_bhhh(problem: Problem, x: Array, series: Series) -> Array:
    def terms(z: Array) -> Array:
        score = problem.score(z[: len(x)], z[len(x) :], series)
        return jnp.where(jnp.isfinite(score.total), score.terms, -jnp.inf)

    return newton.climb(outer_product(terms), *_joint(problem, x, series), _STEPS).x[: len(x)]


def _joint(problem: Problem, x: Array, series: Series) -> tuple[Array, Box]:
    """The searched and the linear coordinates together, and their box."""
    b, box = problem.regress(x, series).b, problem.box(series)
    inf = jnp.full_like(b, jnp.inf)
    return jnp.append(x, b), Box(jnp.append(box.lower, -inf), jnp.append(box.upper, inf))


METHODS = {"newton": None, "em": by_em, "bhhh": by_bhhh}
