"""The optimiser as a pure function."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from dynmkt.errors import InputError
from dynmkt.estimation import lbfgs, newton
from dynmkt.systems.linear import common_dtype


class Optimum(NamedTuple):
    """Where `maximize` ended. `status` is a `Convergence` code; `at_bound` mirrors `params`."""

    params: PyTree
    value: Float[Array, ""]
    at_bound: PyTree
    status: Int[Array, ""]
    steps: Int[Array, ""]


def maximize(
    objective: Callable[[PyTree], Float[Array, ""]],
    start: PyTree,
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    method: Literal["newton", "lbfgs"] = "newton",
    max_steps: int = 100,
) -> Optimum:
    """Find the local maximum of a log-likelihood that lies uphill of `start`, within bounds.

    It works under `jit` and `vmap`. The optimum has implicit gradients with respect to the bounds
    and to whatever `objective` closes over. The objective may be -∞ where it is not defined, and
    tolerances are in its units. A bound is one number or mirrors `start`; None, or a key that a
    dictionary leaves out, means no bound. Equal bounds fix a parameter.

    "newton" uses exact Hessians. "lbfgs" first approaches by optax's L-BFGS, which is quicker
    beyond a dozen or so parameters.
    """
    if method not in ("newton", "lbfgs"):
        raise InputError(f"method is {method!r}; it must be 'newton' or 'lbfgs'.")
    dtype = common_dtype(start)
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), start)
    x, unravel = ravel_pytree(start)
    box = newton.Box(_bound(lower, start, -jnp.inf), _bound(upper, start, jnp.inf))

    def flat(x: Array) -> Array:
        return jnp.asarray(objective(unravel(x)), dtype)

    def evaluate(x: Array) -> newton.Local:
        def slope(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, grad = jax.value_and_grad(flat)(x)
            return grad, (value, grad)

        hessian, (value, grad) = jax.jacfwd(slope, has_aux=True)(x)
        return newton.Local(value, grad, hessian)

    x = jnp.where(box.lower <= box.upper, jnp.clip(x, *box), jnp.nan)  # ends as NOT_FINITE
    if method == "lbfgs":
        x = lbfgs.approach(flat, x, box)
    like = newton.Local(jnp.zeros((), dtype), x, jnp.outer(x, x))
    end = lax.while_loop(
        lambda state: state.status == newton.Convergence.RUNNING.value,
        lambda state: newton.advance(state, evaluate(state.trial), box, max_steps),
        newton.begin(x, like),
    )
    end = lax.stop_gradient(end)
    on_lower, on_upper = end.x <= box.lower, end.x >= box.upper

    def condition(x: Array) -> Array:
        """Zero at the optimum: a free parameter's slope, and any other's gap to its bound."""
        gap = jnp.where(on_lower, box.lower, jnp.where(on_upper, box.upper, 0)) - x
        return jnp.where(on_lower | on_upper, gap, jax.grad(flat)(x))

    x = lax.custom_root(
        condition,
        end.x,
        lambda _, x: x,
        _solve,
    )
    at_bound = jax.tree.map(lambda leaf: leaf > 0, unravel((on_lower | on_upper).astype(dtype)))
    return Optimum(unravel(x), flat(x), at_bound, end.status, end.steps)


def _solve(linear: Callable[[Array], Array], b: Array) -> Array:
    """Solve a linear map's equations. An unknown that plays no part in them stays put."""
    matrix = jax.jacfwd(linear)(b)
    return jnp.linalg.solve(newton.restrict(matrix, jnp.any(matrix != 0, axis=0)), b)


def _bound(bound: PyTree, start: PyTree, default: float) -> Float[Array, " d"]:
    if isinstance(bound, dict) and isinstance(start, dict):
        if unknown := bound.keys() - start.keys():
            raise InputError(f"There are bounds for {sorted(unknown)}, which start lacks.")
        bound = {name: bound.get(name) for name in start}

    def spread(value: Any, branch: PyTree) -> PyTree:
        value = default if value is None else value
        return jax.tree.map(lambda leaf: jnp.full_like(leaf, value), branch)

    return ravel_pytree(jax.tree.map(spread, bound, start, is_leaf=lambda node: node is None))[0]
