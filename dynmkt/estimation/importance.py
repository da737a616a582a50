"""From a fit under the Laplace approximation to one under the exact likelihood of counts.

The two likelihoods have nearly one curvature, so one Newton step on the likelihood by importance
sampling reaches its maximum: Durbin and Koopman (2012), section 11.6.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.estimation.inference import invert
from dynmkt.estimation.newton import Box
from dynmkt.estimation.problem import Problem, Series
from dynmkt.estimation.solution import Solution, Standing, Verdict
from dynmkt.filters import CountEngine
from dynmkt.runtime.batch_map import anticipate, batch_map
from dynmkt.systems.linalg import matvec
from dynmkt.systems.simulation import propagate

_FURTHEST = 1.0  # standard errors that the step may take
_ENDLESS = 50.0  # the standard error of an effect on the signal, which only one of ±∞ has


class Step(NamedTuple):
    params: Float[Array, " p"]
    loglik: Float[Array, ""]
    error: Float[Array, ""]
    is_endless: Bool[Array, " p"]


def prepare(problem: Problem, series: Series) -> None:
    """Start compiling for `corrected`."""
    if isinstance(problem.model.engine, CountEngine):
        params = np.zeros((len(series.y), len(problem.names)), series.y.dtype)
        anticipate(_step, problem, params, params[..., None] * params[:, None], series, size=1)


def corrected(problem: Problem, series: Series, solution: Solution) -> Solution:
    """The solution under the exact likelihood. That of any other engine is exact already.

    An input that only ever meets counts of zero has an effect of -∞. It is marked as being at the
    edge of its range.
    """
    if not isinstance(problem.model.engine, CountEngine):
        return solution
    step = batch_map(_step, problem, solution.params, solution.hessian_cov, series, size=1)
    is_used = (solution.verdict == Verdict.OK) & np.isfinite(step.loglik)
    endless = step.is_endless & is_used[:, None]
    kept = ~(endless[:, :, None] | endless[:, None])
    return solution._replace(
        params=np.where(is_used[:, None], step.params, solution.params),
        value=np.where(is_used, step.loglik, solution.value),
        value_error=step.error,
        hessian_cov=solution.hessian_cov * kept,
        sandwich_cov=solution.sandwich_cov * kept,
        standing=np.where(endless, Standing.AT_BOUND, solution.standing),
    )


def _step(problem: Problem, params: Array, cov: Array, series: Series) -> Step:
    model, seen = problem.model, ~jnp.isnan(series.y)

    def system(params: Array) -> Any:
        return model.system(model.named(params), series.inputs)

    def signal(params: Array) -> Array:
        linear = system(params).system
        return jnp.where(seen, propagate(linear, linear.initial_mean, len(seen))[1], 0)

    reach = jnp.ptp(jax.jacfwd(signal)(params), axis=(0, 1)) * jnp.sqrt(jnp.diagonal(cov))
    is_endless = jnp.array([p.linear for p in problem.parameters]) & (reach > _ENDLESS)
    cov = jnp.where(is_endless[:, None] | is_endless[None], 0, cov)
    box = Box(*np.array([(p.lower, p.upper) for p in problem.parameters], params.dtype).T)

    def loglik(params: Array) -> tuple[Array, Array]:
        return CountEngine().corrected(system(params), series.y)[:2]

    def step(params: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        (value, error), slope = jax.value_and_grad(loglik, has_aux=True)(params)
        return _moved(params, slope, cov, box), (params, value, error)

    # The second pass only values the step. As one loop, the two compile once.
    return Step(*(both[1] for both in lax.scan(step, params, length=2)[1]), is_endless=is_endless)


def towards(
    loglik: Callable[[Array], Array],
    criterion: Callable[[Array], Array],
    z: Array,
    box: Box,
    free: Array,
) -> Array:
    """The same step as a pure function, from the maximum z of the approximate `criterion`."""
    hessian = lax.stop_gradient(jax.hessian(criterion)(z))
    return _moved(z, jax.grad(loglik)(z), invert(hessian, hessian, free).hessian, box)


def _moved(z: Array, slope: Array, cov: Array, box: Box) -> Array:
    """A step that is long, or that leaves the box, comes from noise and is not taken."""
    slope = jnp.where(jnp.diagonal(cov) > 0, slope, 0)
    move = matvec(cov, slope)
    is_inside = jnp.all((z + move >= box.lower) & (z + move <= box.upper))
    return jnp.where(is_inside & (jnp.sum(move * slope) < _FURTHEST**2), z + move, z)
