"""The best feedback rule for one noisy state, by policy iteration on a grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.control.common import checked, floats
from dynmkt.systems.linalg import tolerance

Flow = Callable[[Array, Array], Array]
_TRIALS, _ZOOMS = 17, 7


class Rule(NamedTuple):
    """The control and the value at each state of a grid."""

    states: Float[Array, " grid"]
    control: Float[Array, " grid"]
    value: Float[Array, " grid"]
    valid: Bool[Array, ""]


def feedback(
    drift: Flow,
    profit: Flow,
    states: Any,
    *,
    discount: Any,
    lower: Any,
    upper: Any,
    variance: Flow | None = None,
    max_steps: int = 200,
) -> Rule:
    """Find the best feedback rule for one noisy state, by policy iteration on a grid.

    The value V solves the Hamilton-Jacobi-Bellman equation

        discount · V = max over u of profit(x, u) + drift(x, u) V' + variance(x, u) V''/2.

    The error falls with the square of the grid's spacing where noise outweighs drift, and otherwise
    in proportion to it.

    Args:
        drift: The state's mean change per unit of time, as a function of the state and the control.
        profit: The profit per unit of time, as a function of the same two.
        states: An evenly spaced, increasing grid. Its ends reflect, so make it wide.
        discount: The continuous discount rate, per unit of time.
        lower: The least control, as a number or one for each state.
        upper: The greatest control, likewise. Equal bounds give the value of that rule.
        variance: The variance of the state's noise per unit of time, as a function of the state and
            the control, or None for no noise.
        max_steps: The greatest number of policy iterations.

    Returns:
        A named tuple of the `states`, and the best `control` and the `value` at each. `valid` is
        false, and the numbers are NaN, if an argument is out of range or the iteration did not
        converge.

    Example:
        >>> rule = dm.control.feedback(
        ...     lambda x, u: u - 0.4 * x, lambda x, u: 2 * x - u**2, np.linspace(0, 10, 21),
        ...     discount=0.1, lower=0.0, upper=4.0,
        ... )
        >>> round(float(rule.control[10]), 1)
        2.0
    """
    states, rate, lower, upper = floats(states, discount, lower, upper)
    lower, upper = (jnp.broadcast_to(bound, states.shape) for bound in (lower, upper))
    h, shares = states[1] - states[0], jnp.linspace(0, 1, _TRIALS, dtype=states.dtype)

    def moves(x: Array, u: Array) -> tuple[Array, Array]:
        """The rates of stepping down and up. The least noise is added that keeps both positive."""
        pull = drift(x, u) / (2 * h)
        spread = jnp.maximum(0 if variance is None else variance(x, u) / (2 * h**2), jnp.abs(pull))
        return spread - pull, spread + pull

    def evaluate(control: Array) -> Array:
        down, up = jax.vmap(moves)(states, control)
        down, up = down.at[0].set(0), up.at[-1].set(0)
        flow = jax.vmap(profit)(states, control)
        return lax.linalg.tridiagonal_solve(-down, rate + down + up, -up, flow[:, None])[:, 0]

    def choose(x: Array, below: Array, above: Array, low: Array, high: Array) -> Array:
        def gain(u: Array) -> Array:
            down, up = moves(x, u)
            return profit(x, u) + down * below + up * above

        def zoom(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            trials = ends[0] + (ends[1] - ends[0]) * shares
            best, reach = trials[jnp.argmax(jax.vmap(gain)(trials))], trials[1] - trials[0]
            return (jnp.maximum(best - reach, low), jnp.minimum(best + reach, high)), best

        return lax.scan(zoom, (low, high), length=_ZOOMS)[1][-1]

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, old, _, count = carry
        rise = jnp.diff(old)
        control = jax.vmap(choose)(
            states, jnp.pad(-rise, (1, 0)), jnp.pad(rise, (0, 1)), lower, upper
        )
        value = evaluate(control)
        size = jnp.abs(value) + jnp.abs(value).min() + 1e-3 * jnp.median(jnp.abs(value))
        return (
            control,
            value,
            jnp.any(jnp.abs(value - old) > tolerance(h.dtype) ** 0.75 * size),
            count + 1,
        )

    first = lower, evaluate(lower), jnp.asarray(True), jnp.int32(0)
    end = lax.while_loop(lambda carry: carry[2] & (carry[3] < max_steps), improve, first)
    control, _, moving, _ = lax.stop_gradient(end)
    even = jnp.abs(jnp.diff(states) - h) < 1e-3 * h
    # At the best rule, changing it has no first-order effect, so this value's gradient is exact.
    value = evaluate(control)
    return checked(
        Rule, [~moving, rate > 0, lower <= upper, even], states=states, control=control, value=value
    )
