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
    """Profit margin · S - cost · u², with dS/dt = effect · u √(size - S) - decay · S, for ever."""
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
    """`sethi` until `horizon`, when each unit of S is worth `salvage`."""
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
    """`sethi` at unit costs, driven by β₁ u + β₂ v + synergy √(u v)."""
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
    """Profit margin · S - u, with dS/dt = effect · u (size - S) - decay · S, for u ≤ `max_spend`.

    It is invalid if `max_spend` cannot hold the best level. A level of zero means never to
    advertise.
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
    """One product-harm crisis, which comes at the rate `hazard` and cuts S by the share `damage`.

    Profit is margin · S - u, and dS/dt = effect √(u (size - S)) - decay · S. `effect`, `decay` and
    `margin` are each a number, or a pair for before and after.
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
