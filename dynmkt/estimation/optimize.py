"""The optimiser as a pure function."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from dynmkt.errors import InputError, one_of
from dynmkt.estimation import lbfgs, newton
from dynmkt.systems.linalg import matmul
from dynmkt.systems.linear import common_dtype


class Optimum(NamedTuple):
    """The result of `maximize`: the point where it ended, and whether it converged.

    Attributes:
        params: The parameters at that point, in the structure of `start`.
        value: The objective at those parameters.
        at_bound: For each parameter, whether it lies on a bound, in the structure of `params`.
        status: A `Convergence` code.
        steps: The number of steps that were taken.

    Example:
        >>> optimum = dm.estimation.maximize(lambda x: -((x - 3) ** 2), 0.0, upper=2.0)
        >>> float(optimum.params), bool(optimum.at_bound)
        (2.0, True)
    """

    params: PyTree
    value: Float[Array, ""]
    at_bound: PyTree
    status: Int[Array, ""]
    steps: Int[Array, ""]


class Flat(NamedTuple):
    """A caller's start and bounds as vectors. Crossed bounds make the start NaN."""

    x: Float[Array, " d"]
    unravel: Callable[[Array], PyTree]
    box: newton.Box

    @classmethod
    def of(cls, start: PyTree, lower: PyTree, upper: PyTree) -> "Flat":
        dtype = common_dtype(start)
        start = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), start)
        x, unravel = ravel_pytree(start)
        box = newton.Box(_bound(lower, start, -jnp.inf), _bound(upper, start, jnp.inf))
        return cls(jnp.where(box.lower <= box.upper, jnp.clip(x, *box), jnp.nan), unravel, box)

    def at_bound(self, x: Float[Array, " d"]) -> PyTree:
        ends = (x <= self.box.lower) | (x >= self.box.upper)
        return jax.tree.map(lambda leaf: leaf > 0, self.unravel(ends.astype(x.dtype)))


def exact(objective: Callable[[Array], Array]) -> Callable[[Array], newton.Local]:
    def slope(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, grad = jax.value_and_grad(objective)(x)
        return grad, (value, grad)

    def evaluate(x: Array) -> newton.Local:
        hessian, (value, grad) = jax.jacfwd(slope, has_aux=True)(x)
        return newton.Local(value, grad, hessian)

    return evaluate


def outer_product(terms: Callable[[Array], Array]) -> Callable[[Array], newton.Local]:
    """BHHH: the scores' outer products stand in for minus the Hessian."""

    def evaluate(x: Array) -> newton.Local:
        scores, values = jax.jacfwd(lambda x: (terms(x),) * 2, has_aux=True)(x)
        return newton.Local(values.sum(), scores.sum(axis=0), -matmul(scores.T, scores))

    return evaluate


def maximize(
    objective: Callable[[PyTree], Float[Array, "*time"]],
    start: PyTree,
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    method: Literal["newton", "lbfgs", "bhhh"] = "newton",
    max_steps: int = 100,
) -> Optimum:
    """Find a local maximum of a log-likelihood within bounds, searching from `start`.

    It works under `jit` and `vmap`. The optimum has implicit gradients with respect to the bounds
    and to whatever `objective` closes over.

    Args:
        objective: A function from the parameters to the log-likelihood, or to a term for each
            period, which are summed. It may be -∞ where it is not defined, and tolerances are in
            its units.
        start: The starting parameters, as an array or any pytree of arrays.
        lower: The lower bounds, as one number or in the structure of `start`. None, or a key that a
            dictionary leaves out, means no bound.
        upper: The upper bounds, in the same form. Equal bounds fix a parameter.
        method: "newton" uses exact Hessians. "lbfgs" first approaches by optax's L-BFGS, which is
            quicker beyond a dozen or so parameters. "bhhh" needs first derivatives alone, and an
            objective that returns a term for each period.
        max_steps: The most Newton or BHHH steps to take.

    Returns:
        An `Optimum`. Check its `status`, since a failure to converge raises no error.

    Example:
        >>> terms = lambda mean: -((jnp.array([1.0, 2.0, 4.0]) - mean) ** 2) / 2
        >>> optimum = dm.estimation.maximize(terms, 0.0)
        >>> round(float(optimum.params), 2)
        2.33
    """
    one_of("method", method, ("newton", "lbfgs", "bhhh"))
    x, unravel, box = packed = Flat.of(start, lower, upper)

    def terms(x: Array) -> Array:
        return jnp.asarray(objective(unravel(x)), packed.x.dtype).ravel()

    def flat(x: Array) -> Array:
        return terms(x).sum()

    if method == "bhhh" and jax.eval_shape(terms, x).size <= len(x):
        raise InputError("BHHH needs an objective that returns one term for each period.")
    if method == "lbfgs":
        x = lbfgs.approach(flat, x, box)
    evaluate = outer_product(terms) if method == "bhhh" else exact(flat)
    end = lax.stop_gradient(newton.climb(evaluate, x, box, max_steps))
    x = implicit(flat, end.x, box)
    return Optimum(unravel(x), flat(x), packed.at_bound(end.x), end.status, end.steps)


def implicit(objective: Callable[[Array], Array], optimum: Array, box: newton.Box) -> Array:
    """An optimum that has been found, with the gradients of the implicit function theorem."""
    if not len(optimum):
        return optimum
    on_lower, on_upper = optimum <= box.lower, optimum >= box.upper

    def condition(x: Array) -> Array:
        """Zero at the optimum: a free parameter's slope, and any other's gap to its bound."""
        gap = jnp.where(on_lower, box.lower, jnp.where(on_upper, box.upper, 0)) - x
        return jnp.where(on_lower | on_upper, gap, jax.grad(objective)(x))

    return lax.custom_root(condition, optimum, lambda _, x: x, _solve)


def _solve(linear: Callable[[Array], Array], b: Array) -> Array:
    """Solve a linear map's equations. An unknown that plays no part in them stays put."""
    matrix = jax.jacfwd(linear)(b)
    return jnp.linalg.solve(newton.restrict(matrix, jnp.any(matrix != 0, axis=0)), b)


def _bound(bound: PyTree, start: PyTree, default: float) -> Float[Array, " d"]:
    if isinstance(bound, dict) and isinstance(start, dict):
        if unknown := bound.keys() - start.keys():
            raise InputError(
                f"There are bounds for {sorted(unknown)}, but start has no such parameters."
            )
        bound = {name: bound.get(name) for name in start}

    def spread(value: Any, branch: PyTree) -> PyTree:
        value = default if value is None else value
        return jax.tree.map(lambda leaf: jnp.full_like(leaf, value), branch)

    return ravel_pytree(jax.tree.map(spread, bound, start, is_leaf=lambda node: node is None))[0]
