"""The most profitable effort when sales S saturate at `market_size`: Naik (2015), 2.2 and 6.3."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.control.common import Scalar, checked, floats, integral, root
from dynmkt.runtime.arithmetic import full_precision


class Effort(NamedTuple):
    """The rule is effort = gain √(size - S). `effort` and `value` are at the start."""

    gain: Float[Array, "*media"]
    effort: Float[Array, "*media"]
    costate: Scalar
    steady_state: Scalar
    value: Scalar
    valid: Bool[Array, ""]


class Gains(NamedTuple):
    """The rule's gain and the costate at the times asked for, and the profit from the start."""

    gain: Float[Array, "*time"]
    costate: Float[Array, "*time"]
    value: Scalar
    valid: Bool[Array, ""]


class Holding(NamedTuple):
    """Spend the most allowed below `level`, nothing above it, and `spend` on it."""

    level: Scalar
    spend: Scalar
    valid: Bool[Array, ""]


class Crisis(NamedTuple):
    """Before and after the crisis. The rule is spend = gain · (size - S), shown at the start."""

    gain: Float[Array, " 2"]
    spend: Float[Array, " 2"]
    costate: Float[Array, " 2"]
    value: Float[Array, " 2"]
    valid: Bool[Array, ""]


def sethi(
    *,
    effect: Any,
    decay: Any,
    margin: Any,
    discount: Any,
    cost: Any = 1.0,
    market_size: Any = 1.0,
    start: Any = 0.0,
) -> Effort:
    """Find the most profitable advertising effort in Sethi's model, for ever.

    Profit flows at margin · S - cost · u², where u is effort and sales move by
    dS/dt = effect · u √(size - S) - decay · S.

    Args:
        effect: The effectiveness of effort.
        decay: The rate at which sales decay, per unit of time.
        margin: The profit per unit of sales.
        discount: The continuous discount rate, per unit of time.
        cost: The cost of a squared unit of effort.
        market_size: The level at which sales saturate, `size` above.
        start: Sales at time 0.

    Returns:
        A named tuple. The rule is effort = `gain` √(size - S), the `costate` is the worth of one
        more unit of sales, and sales settle at `steady_state`. `effort` and the discounted profit,
        `value`, are those at `start`. `valid` is false, and the numbers are NaN, if an argument is
        out of range.

    Example:
        >>> out = dm.control.sethi(effect=1.0, decay=0.4, margin=2.0, discount=0.1)
        >>> round(float(out.effort), 2), round(float(out.steady_state), 2)
        (1.0, 0.71)
    """
    beta, decay, margin, rate, cost, size, start = floats(
        effect, decay, margin, discount, cost, market_size, start
    )
    costate = root(rate + decay, margin, beta / jnp.sqrt(cost))
    gain = beta * costate / (2 * cost)
    return checked(
        Effort,
        [beta >= 0, decay >= 0, margin > 0, rate > 0, cost > 0, start >= 0, start <= size],
        gain=gain,
        effort=gain * jnp.sqrt(size - start),
        costate=costate,
        steady_state=size * beta * gain / (beta * gain + decay),
        value=costate * start + size * cost * gain**2 / rate,
    )


def sethi_finite(
    times: Any,
    *,
    effect: Any,
    decay: Any,
    margin: Any,
    discount: Any,
    horizon: Any,
    salvage: Any = 0.0,
    cost: Any = 1.0,
    market_size: Any = 1.0,
    start: Any = 0.0,
) -> Gains:
    """Find the most profitable advertising effort in Sethi's model, up to a horizon.

    Profit flows at margin · S - cost · u², where u is effort and sales move by
    dS/dt = effect · u √(size - S) - decay · S.

    Args:
        times: The times at which to report the plan, from 0 to `horizon`.
        effect: The effectiveness of effort.
        decay: The rate at which sales decay, per unit of time.
        margin: The profit per unit of sales.
        discount: The continuous discount rate, per unit of time.
        horizon: The time at which the plan ends.
        salvage: The worth of each unit of S at the horizon.
        cost: The cost of a squared unit of effort.
        market_size: The level at which sales saturate, `size` above.
        start: Sales at time 0.

    Returns:
        A named tuple of the `gain` and the `costate` (the worth of one more unit of sales) at
        `times`, and the discounted profit from `start`, `value`. The rule is
        effort = gain √(size - S). `valid` is false, and the numbers are NaN, if an argument is out
        of range.

    Example:
        >>> out = dm.control.sethi_finite(
        ...     [0.0, 4.0, 5.0], effect=1.0, decay=0.4, margin=2.0, discount=0.1, horizon=5.0
        ... )
        >>> [round(float(x), 2) for x in out.gain]
        [1.0, 0.7, 0.0]
    """
    times, beta, decay, margin, rate, horizon = floats(
        times, effect, decay, margin, discount, horizon
    )
    salvage, cost, size, start, _ = floats(salvage, cost, market_size, start, beta)
    lasting = root(rate + decay, margin, beta / jnp.sqrt(cost))
    speed = jnp.sqrt((rate + decay) ** 2 + margin * beta**2 / cost)

    def costate(t: Array) -> Array:
        fade, gap = jnp.exp(-speed * (horizon - t)), salvage - lasting
        return lasting + gap * fade / (1 + gap * beta**2 * (1 - fade) / (4 * cost * speed))

    gains = integral(lambda t: jnp.exp(-rate * t) * (beta * costate(t)) ** 2 / (4 * cost), horizon)
    ranges = [beta >= 0, decay >= 0, margin > 0, rate >= 0, cost > 0, salvage >= 0]
    return checked(
        Gains,
        [*ranges, start >= 0, start <= size, times >= 0, times <= horizon],
        gain=beta * costate(times) / (2 * cost),
        costate=costate(times),
        value=costate(0 * horizon) * start + size * gains,
    )


@full_precision()
def sethi_two_media(
    *,
    effect: Any,
    synergy: Any,
    decay: Any,
    margin: Any,
    discount: Any,
    market_size: Any = 1.0,
    start: Any = 0.0,
) -> Effort:
    """Find the most profitable efforts on two media with synergy in Sethi's model, for ever.

    This is `sethi` at unit costs, with β₁ u + β₂ v + synergy √(u v) in place of effect · u, where u
    and v are the two efforts.

    Args:
        effect: The pair β₁ and β₂.
        synergy: The coefficient of √(u v), which must not be negative.
        decay: The rate at which sales decay, per unit of time.
        margin: The profit per unit of sales.
        discount: The continuous discount rate, per unit of time.
        market_size: The level at which sales saturate.
        start: Sales at time 0.

    Returns:
        A named tuple like that of `sethi`, with a `gain` and an `effort` for each medium.

    Example:
        >>> out = dm.control.sethi_two_media(
        ...     effect=[1.0, 0.5], synergy=0.2, decay=0.4, margin=2.0, discount=0.1
        ... )
        >>> [round(float(x), 2) for x in out.effort]
        [0.92, 0.54]
    """
    beta, kappa = floats(effect, synergy)

    # The efforts lie along the direction of greatest force. Its slope falls from 0 to π/2.
    def slope(angle: Array) -> Array:
        turn = jnp.cos(2 * angle) / jnp.sqrt(2 * jnp.sin(2 * angle))
        return beta[1] * jnp.cos(angle) - beta[0] * jnp.sin(angle) + kappa * turn

    def bisect(function: Any, angle: Array) -> Array:
        def halve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return carry[0] + jnp.sign(function(carry[0])) * carry[1], carry[1] / 2

        return lax.fori_loop(0, jnp.finfo(angle.dtype).nmant - 2, halve, (angle, angle / 2))[0]

    middle = jnp.full_like(kappa, jnp.pi / 4)
    angle = lax.custom_root(slope, middle, bisect, lambda linear, b: b / linear(jnp.ones_like(b)))
    direction = jnp.stack([jnp.cos(angle), jnp.sin(angle)])
    force = beta @ direction + kappa * jnp.sqrt(direction.prod())
    *numbers, valid = sethi(
        effect=force,
        decay=decay,
        margin=margin,
        discount=discount,
        market_size=market_size,
        start=start,
    )
    fields = dict(zip(Effort._fields, numbers, strict=False))
    fields |= {name: fields[name] * direction for name in ("gain", "effort")}
    return checked(Effort, [valid, beta >= 0, kappa >= 0], **fields)


def vidale_wolfe(
    *, effect: Any, decay: Any, margin: Any, discount: Any, max_spend: Any, market_size: Any = 1.0
) -> Holding:
    """Find the level of sales that it pays to reach and hold in the Vidale-Wolfe model.

    Profit flows at margin · S - u, where u is spend and sales move by dS/dt = effect · u
    (size - S) - decay · S.

    Args:
        effect: The share of the untapped market that a unit of spend wins.
        decay: The rate at which sales decay, per unit of time.
        margin: The profit per unit of sales.
        discount: The continuous discount rate, per unit of time.
        max_spend: The greatest spend per unit of time.
        market_size: The level at which sales saturate, `size` above.

    Returns:
        A named tuple. The rule is to spend `max_spend` below `level`, nothing above it, and `spend`
        on it. A level of zero means never to advertise. `valid` is false, and the numbers are NaN,
        if an argument is out of range or `max_spend` cannot hold the best level.

    Example:
        >>> out = dm.control.vidale_wolfe(
        ...     effect=1.0, decay=0.4, margin=2.0, discount=0.1, max_spend=1.0
        ... )
        >>> round(float(out.level), 2), round(float(out.spend), 2)
        (0.53, 0.45)
    """
    beta, decay, margin, rate, limit, size = floats(
        effect, decay, margin, discount, max_spend, market_size
    )
    worth = beta * margin
    room = jnp.minimum((rate + jnp.sqrt(rate**2 + 4 * worth * decay * size)) / (2 * worth), size)
    spend = decay * (size - room) / (beta * room)
    conditions = [beta > 0, decay >= 0, margin > 0, rate > 0, size > 0, spend <= limit]
    return checked(Holding, conditions, level=size - room, spend=spend)


def crisis(
    *,
    effect: Any,
    decay: Any,
    margin: Any,
    discount: Any,
    hazard: Any,
    damage: Any,
    market_size: Any = 1.0,
    start: Any = 0.0,
) -> Crisis:
    """Find the most profitable spend before and after one product-harm crisis at a random time.

    Profit flows at margin · S - u, where u is spend and sales move by dS/dt = effect √(u
    (size - S)) - decay · S.

    Args:
        effect: The effectiveness of spend, as a number or a pair for before and after.
        decay: The rate at which sales decay, as a number or such a pair.
        margin: The profit per unit of sales, as a number or such a pair.
        discount: The continuous discount rate, per unit of time.
        hazard: The rate at which the crisis comes, per unit of time.
        damage: The share of sales that the crisis takes away.
        market_size: The level at which sales saturate, `size` above.
        start: Sales at time 0.

    Returns:
        A named tuple of pairs, for before and after the crisis. The rule is
        spend = `gain` · (size - S), and the `costate` is the worth of one more unit of sales.
        `spend` and the expected discounted profit, `value`, are those at S = `start`. `valid` is
        false, and the numbers are NaN, if an argument is out of range.

    Example:
        >>> out = dm.control.crisis(
        ...     effect=1.0, decay=0.4, margin=2.0, discount=0.1, hazard=0.2, damage=0.5
        ... )
        >>> [round(float(x), 2) for x in out.spend]
        [0.88, 1.0]
    """
    *pairs, rate, hazard, damage, size, start = floats(
        effect, decay, margin, discount, hazard, damage, market_size, start
    )
    beta, decay, margin = (jnp.broadcast_to(pair, 2) for pair in pairs)
    after = root(rate + decay[1], margin[1], beta[1])
    before = root(rate + decay[0] + hazard, margin[0] + hazard * (1 - damage) * after, beta[0])
    costate = jnp.stack([before, after])
    gain = (beta * costate / 2) ** 2
    lasting = size * jnp.stack(
        [(gain[0] + hazard * gain[1] / rate) / (rate + hazard), gain[1] / rate]
    )
    ranges = [beta >= 0, decay >= 0, margin > 0, rate > 0, hazard >= 0, damage >= 0, damage <= 1]
    return checked(
        Crisis,
        [*ranges, start >= 0, start <= size],
        gain=gain,
        spend=gain * (size - start),
        costate=costate,
        value=costate * start + lasting,
    )
