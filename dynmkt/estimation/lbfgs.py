"""A first-order approach to the optimum, for when a Hessian at every step costs too much."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from dynmkt.estimation.newton import Box

_INSET = 1e-2  # a start on a bound is moved this far in, since no transformed point reaches it
_SLOPE = 1e-3


def approach(
    objective: Callable[[Array], Array], x: Float[Array, " d"], box: Box, max_steps: int = 200
) -> Float[Array, " d"]:
    """Run optax's L-BFGS in unbounded coordinates, and return a point no worse than x.

    It cannot land on a bound, so Newton's method finishes the job.
    """
    import optax  # takes a good part of a second, and most fits never come here

    has_lower, has_upper = jnp.isfinite(box.lower), jnp.isfinite(box.upper)
    boxed, half_open = has_lower & has_upper, has_lower ^ has_upper
    edge = jnp.where(has_lower, box.lower, jnp.where(has_upper, box.upper, 0))
    span = jnp.where(boxed, box.upper - edge, jnp.where(has_upper, -1, 1))

    def constrain(u: Array) -> Array:
        return edge + span * jnp.where(boxed, jax.nn.sigmoid(u), jnp.where(half_open, u**2, u))

    def loss(u: Array) -> Array:
        value = objective(constrain(u))
        return jnp.where(jnp.isfinite(value), -value, jnp.inf)

    solver, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        u, state = carry
        value, grad = evaluate(u, state=state)
        updates, state = solver.update(grad, state, u, value=value, grad=grad, value_fn=loss)
        return u + updates, state  # pyright: ignore[reportOperatorIssue]

    def unfinished(carry: tuple[Array, Any]) -> Array:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < max_steps) & (jnp.abs(grad).max() > _SLOPE))

    inside = (x - edge) / span
    share = jnp.clip(inside, _INSET, 1 - _INSET)
    root = jnp.maximum(jnp.sqrt(jnp.abs(inside)), _INSET)
    u = jnp.where(boxed, jnp.log(share / (1 - share)), jnp.where(half_open, root, x))
    with jax.numpy_dtype_promotion("standard"):  # optax mixes integer types
        u, state = lax.while_loop(unfinished, step, (u, solver.init(u)))
    return jnp.where(-optax.tree.get(state, "value") > objective(x), constrain(u), x)
