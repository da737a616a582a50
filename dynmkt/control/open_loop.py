"""The best control path over a finite horizon, for dynamics that have no closed form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.control.common import Scalar, checked, floats
from dynmkt.estimation import Convergence, maximize


class Trajectory(NamedTuple):
    """A control for each piece of time, and the states and current-value costates at their ends."""

    controls: Float[Array, "piece *control"]
    states: Float[Array, "piece+1 *state"]
    costates: Float[Array, "piece+1 *state"]
    value: Scalar
    valid: Bool[Array, ""]


def open_loop(
    drift: Callable[[Array, Array, Array], Array],
    profit: Callable[[Array, Array, Array], Array],
    start: Any,
    guess: Any,
    *,
    horizon: Any,
    discount: Any = 0.0,
    salvage: Callable[[Array], Array] | None = None,
    lower: Any = None,
    upper: Any = None,
    substeps: int = 4,
) -> Trajectory:
    """Find the best control path over a finite horizon, for dynamics that have no closed form.

    It maximises discounted profit(t, x, u) plus salvage(x) at the end, with dx/dt = drift(t, x, u).
    Derivatives pass through Runge-Kutta steps. They must be finite on the bounds, so control √u
    rather than u.

    Args:
        drift: dx/dt, as a function of the time, the state and the control.
        profit: The profit per unit of time, as a function of the same three.
        start: The state at time 0.
        guess: A first control for each of `len(guess)` equal pieces of the horizon. The control is
            constant on each piece, and the search finds a local optimum, starting from this guess.
        horizon: The time at which the plan ends.
        discount: The continuous discount rate, per unit of time.
        salvage: The worth of the final state, as a function of it, or None for no worth.
        lower: The least control, or None for no bound.
        upper: The greatest control, or None for no bound.
        substeps: The number of Runge-Kutta steps in each piece.

    Returns:
        A named tuple of the `controls` on the pieces, the `states` and current-value `costates` at
        time 0 and at each piece's end, and the objective, `value`. `valid` is false, and the
        numbers are NaN, if the search did not converge or the horizon is not positive.

    Example:
        >>> path = dm.control.open_loop(
        ...     lambda t, x, u: u, lambda t, x, u: x - u**2, 0.0, np.ones(2), horizon=4.0
        ... )
        >>> [round(float(u), 1) for u in path.controls]
        [1.5, 0.5]
    """
    start, guess, horizon, rate = floats(start, guess, horizon, discount)
    pieces = len(guess)
    times, h = (
        jnp.linspace(0, horizon, pieces + 1, dtype=start.dtype),
        horizon / (pieces * substeps),
    )

    def piece(x: Array, xs: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        t, u, nudge = xs

        def substep(x: Array, t: Array) -> tuple[Array, Array]:
            slope, moved, earned = 0 * x, 0 * x, 0 * t
            for share, weight in ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
                at = t + share * h, x + share * h * slope, u
                slope = drift(*at)
                moved += weight * h * slope
                earned += weight * h * jnp.exp(-rate * at[0]) * profit(*at)
            return x + moved, earned

        end, earned = lax.scan(substep, x + nudge, t + h * jnp.arange(substeps, dtype=t.dtype))
        return end, (x, earned.sum())

    def run(controls: Array, nudges: Array) -> tuple[Array, Array]:
        end, (states, earned) = lax.scan(piece, start, (times[:-1], controls, nudges[:-1]))
        terminal = 0 if salvage is None else jnp.exp(-rate * horizon) * salvage(end + nudges[-1])
        return earned.sum() + terminal, jnp.concatenate([states, end[None]])

    # The optimiser's tolerances are absolute, so the objective is freed of its units.
    zeros = jnp.zeros((pieces + 1, *start.shape), start.dtype)
    first, slope = jax.value_and_grad(lambda u: run(u, zeros)[0])(guess)
    size = lax.stop_gradient(jnp.abs(first) + jnp.sum(jnp.abs(slope * guess)))
    scale = 100 / jnp.where(size > 0, size, 1)
    best = maximize(
        lambda u: scale * run(u, zeros)[0], guess, lower=lower, upper=upper, max_steps=300
    )
    (value, states), slopes = jax.value_and_grad(run, argnums=1, has_aux=True)(best.params, zeros)
    return checked(
        Trajectory,
        [best.status == Convergence.OK.value, horizon > 0],
        controls=best.params,
        states=states,
        costates=jax.vmap(jnp.multiply)(slopes, jnp.exp(rate * times)),
        value=value,
    )


def bass_advertising(
    *,
    p: Any,
    q: Any,
    effect: Any,
    margin: Any,
    discount: Any,
    horizon: Any,
    advertising: Any,
    max_growth: Any,
    market_size: Any = 1.0,
    pieces: int = 40,
) -> Trajectory:
    """Find the most profitable advertising under the generalised Bass model.

    This is Naik (2015), equations 2.17 and 2.18. The control is advertising's growth rate g, and
    the states are the adopters N, from zero, and advertising a. Profit flows at margin · dN/dt - a,
    with dN/dt = (p + q N/size)(size - N)(1 + effect · g).

    Args:
        p: The coefficient of innovation.
        q: The coefficient of imitation.
        effect: The response of adoption to advertising's growth rate. Its product with `max_growth`
            must be at most 1.
        margin: The profit from each adoption.
        discount: The continuous discount rate, per unit of time.
        horizon: The time at which the plan ends.
        advertising: The spend per unit of time at time 0, which must be positive.
        max_growth: The bound on g, which stays within ±`max_growth`.
        market_size: The number of potential adopters, `size` above.
        pieces: The number of equal pieces of the horizon, on each of which g is constant.

    Returns:
        A named tuple like that of `open_loop`, whose `controls` are g and whose `states` are N and
        a.

    Example:
        >>> def solve(margin):
        ...     return dm.control.bass_advertising(
        ...         p=0.03, q=0.4, effect=0.5, margin=margin, discount=0.1, horizon=4.0,
        ...         advertising=0.01, max_growth=0.5, pieces=2,
        ...     )
        >>> path = jax.jit(solve)(10.0)
        >>> [round(float(g), 1) for g in path.controls]
        [0.5, 0.5]
    """
    p, q, beta, margin, limit, size, first = floats(
        p, q, effect, margin, max_growth, market_size, advertising
    )

    def drift(t: Array, x: Array, growth: Array) -> Array:
        return jnp.stack(
            [(p + q * x[0] / size) * (size - x[0]) * (1 + beta * growth), growth * x[1]]
        )

    def solve(growth: Array) -> Trajectory:
        return open_loop(
            drift,
            lambda t, x, growth: margin * drift(t, x, growth)[0] - x[1],
            jnp.stack([0 * first, first]),
            jnp.full(pieces, growth),
            horizon=horizon,
            discount=discount,
            lower=-limit,
            upper=limit,
        )

    optima = jax.vmap(solve)(jnp.stack([-limit, 0 * limit, limit]))  # the problem is not concave
    best = jnp.argmax(jnp.where(optima.valid, optima.value, -jnp.inf))
    fields = {name: values[best] for name, values in optima._asdict().items()}
    conditions = [fields.pop("valid"), p > 0, q >= 0, beta >= 0, beta * limit <= 1, first > 0]
    return checked(Trajectory, conditions, **fields)
