"""Nash equilibria between brands: Naik (2015), section 6.2 and equations 2.16 and 2.21."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.control.common import Scalar, checked, floats, root
from dynmkt.runtime.arithmetic import full_precision
from dynmkt.systems.linalg import tolerance


class Duopoly(NamedTuple):
    """Each brand's effort is gain √(1 - share), and its value intercept + slope · share."""

    gain: Scalar
    intercept: Scalar
    slope: Scalar
    effort: Scalar
    value: Scalar
    valid: Bool[Array, ""]


class Equilibrium(NamedTuple):
    """Brand i's effort is gain_i √(size - A_i), and its value intercept_i + Σ slopes_ij A_j."""

    gain: Float[Array, " brand"]
    intercept: Float[Array, " brand"]
    slopes: Float[Array, "brand brand"]
    effort: Float[Array, " brand"]
    value: Float[Array, " brand"]
    valid: Bool[Array, ""]


class SteadyDuopoly(NamedTuple):
    """Each brand's steady effort, and the part of the market that it then holds."""

    effort: Float[Array, " 2"]
    steady_state: Float[Array, " 2"]
    valid: Bool[Array, ""]


def vidale_wolfe_duopoly(
    *, effect: Any, margin: Any, discount: Any, cost: Any = 1.0, market_size: Any = 1.0
) -> SteadyDuopoly:
    """Find the steady open-loop Nash equilibrium of two brands that share a market.

    Sales move by dS₁/dt = effect₁ u₁ S₂ - effect₂ u₂ S₁, where u is advertising effort and S₁ + S₂
    is `market_size`. Each brand's profit flows at margin · S - cost · u². This is equation 2.16 of
    Naik (2015).

    Args:
        effect: The effectiveness of effort, as a number or a pair.
        margin: The profit per unit of sales, as a number or a pair.
        discount: The continuous discount rate, per unit of time.
        cost: The cost of a squared unit of effort, as a number or a pair.
        market_size: The two brands' total sales.

    Returns:
        A named tuple of each brand's steady `effort` and its sales then, `steady_state`. `valid` is
        false, and the numbers are NaN, if an argument is out of range.

    Example:
        >>> out = dm.control.vidale_wolfe_duopoly(effect=[2.0, 1.0], margin=1.0, discount=0.1)
        >>> [round(float(x), 2) for x in out.steady_state]
        [0.67, 0.33]
    """
    *pairs, rate, size = floats(effect, margin, cost, discount, market_size)
    beta, margin, cost = (jnp.broadcast_to(pair, 2) for pair in pairs)
    strength = beta * jnp.sqrt(size * margin / (2 * cost))
    churn, share = root(rate, strength.prod(), 2 * jnp.ones_like(rate)), strength / strength.sum()
    conditions = [beta > 0, margin > 0, cost > 0, rate > 0, size > 0]
    return checked(
        SteadyDuopoly, conditions, effort=churn * share / beta, steady_state=size * share
    )


def sethi_duopoly(*, effect: Any, margin: Any, discount: Any, start: Any = 0.5) -> Duopoly:
    """Find the feedback Nash equilibrium of two identical brands in Sethi's model.

    A brand's market share moves by dx/dt = effect (u √(1 - x) - v √x), where u is its advertising
    effort and v its rival's. Its profit flows at margin · x - u².

    Args:
        effect: The effectiveness of effort.
        margin: The profit per unit of time from the whole market.
        discount: The continuous discount rate, per unit of time.
        start: The brand's share at time 0.

    Returns:
        A named tuple. At a share x, the brand's effort is `gain` √(1 - x) and its discounted profit
        is `intercept` + `slope` · x. `effort` and `value` are those at `start`. `valid` is false,
        and the numbers are NaN, if an argument is out of range.

    Example:
        >>> out = dm.control.sethi_duopoly(effect=1.0, margin=1.0, discount=0.1)
        >>> round(float(out.effort), 2)
        0.39
    """
    beta, margin, rate, share = floats(effect, margin, discount, start)
    slope = root(rate, margin, beta * 3**0.5)
    gain = beta * slope / 2
    return checked(
        Duopoly,
        [beta >= 0, margin > 0, rate > 0, share >= 0, share <= 1],
        gain=gain,
        intercept=gain**2 / rate,
        slope=slope,
        effort=gain * jnp.sqrt(1 - share),
        value=gain**2 / rate + slope * share,
    )


@full_precision()
def nash(
    *,
    effect: Any,
    rivalry: Any,
    margin: Any,
    cost: Any,
    discount: Any,
    start: Any,
    market_size: Any = 1.0,
) -> Equilibrium:
    """Find the feedback Nash equilibrium of any number of brands that compete for awareness.

    Each brand's profit flows at margin · A - cost · u², where u is its advertising effort, and

        dA_i/dt = effect_i u_i √(size - A_i) - Σ_j rivalry_ij u_j √(size - A_j).

    Of several equilibria this is the limit of long finite games.

    Args:
        effect: The effectiveness of each brand's effort, as (brands,).
        rivalry: A matrix whose entry [i, j] is the harm of brand j's effort to brand i. Its
            diagonal is not read.
        margin: The profit per unit of awareness, as a number or one for each brand.
        cost: The cost of a squared unit of effort, as a number or one for each brand.
        discount: The continuous discount rate, per unit of time.
        start: Each brand's awareness at time 0.
        market_size: The greatest awareness that a brand can have, `size` above.

    Returns:
        A named tuple. Brand i's effort is gain_i √(size - A_i), and its discounted profit is
        intercept_i + Σ_j slopes_ij A_j. `effort` and `value` are those at `start`. `valid` is
        false, and the numbers are NaN, if an argument is out of range, no equilibrium is found, or
        a brand's path from `start` leaves [0, size].

    Example:
        >>> out = dm.control.nash(
        ...     effect=[1.0, 0.8], rivalry=[[0.0, 0.2], [0.2, 0.0]], margin=1.0, cost=1.0,
        ...     discount=0.1, start=[0.3, 0.3],
        ... )
        >>> [round(float(x), 2) for x in out.effort]
        [0.75, 0.73]
    """
    beta, alpha, margin, cost, rate, start, size = floats(
        effect, rivalry, margin, cost, discount, start, market_size
    )
    n = len(beta)
    diagonal, margin, cost = (
        jnp.eye(n, dtype=bool),
        jnp.broadcast_to(margin, n),
        jnp.broadcast_to(cost, n),
    )
    G = jnp.where(diagonal, jnp.diag(beta), -alpha)

    def spending(B: Array) -> tuple[Array, Array]:
        W = B @ G
        gain = jnp.diagonal(W) / (2 * cost)
        return gain, jnp.where(diagonal, W / 2, W) * gain[None, :]

    def drift(flat: Array) -> Array:
        B = flat.reshape(n, n)
        return (jnp.diag(margin) - spending(B)[1] - rate * B).ravel()

    # Implicit steps back from the game's end. They lengthen until they are Newton's method.
    def step(flat: Array, length: Array) -> tuple[Array, None]:
        inertia = jnp.eye(n * n, dtype=flat.dtype) / length
        return flat + jnp.linalg.solve(inertia - jax.jacfwd(drift)(flat), drift(flat)), None

    pace = lax.stop_gradient(rate + jnp.sqrt(jnp.max(margin * beta**2 / cost)))
    lengths = jnp.geomspace(0.02, 1e7, 300, dtype=beta.dtype) / pace
    flat, _ = lax.scan(step, jnp.zeros(n * n, beta.dtype), lengths)
    B = flat.reshape(n, n)
    gain, C = spending(B)

    # Under these rules the room that is left, size - A, moves linearly.
    motion = lax.stop_gradient(-G * gain[None, :])
    move = jax.scipy.linalg.expm(motion / (16 * jnp.abs(motion).max()))
    _, rooms = lax.scan(lambda room, _: (move @ room, room), size - start, length=4000)
    slack = tolerance(beta.dtype) ** 0.5
    inside = jnp.abs(rooms - size / 2) <= size * (0.5 + slack)
    solved = jnp.abs(drift(flat)) <= slack * margin.max()
    intercept = size * C.sum(axis=1) / rate
    return checked(
        Equilibrium,
        [beta > 0, margin > 0, cost > 0, rate > 0, gain >= 0, solved, inside],
        gain=gain,
        intercept=intercept,
        slopes=B,
        effort=gain * jnp.sqrt(size - start),
        value=intercept + B @ start,
    )
