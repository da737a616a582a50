"""Two reasons to pulse: delayed forgetting and wear-out. Naik (2015), 2.27 and section 2.2.2."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from dynmkt.control.common import Scalar, checked, floats
from dynmkt.control.goodwill import Spend
from dynmkt.runtime.arithmetic import full_precision

# A function on one delay's length is held by its values at Chebyshev nodes on [0, 1].
_DEGREE = 24
_NODES = (1 + chebyshev.chebpts2(_DEGREE + 1)) / 2
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE))
_INTEGRATE = (
    chebyshev.chebvander(2 * _NODES - 1, _DEGREE + 1) @ chebyshev.chebint(_TO_SERIES, lbnd=-1) / 2
)


class Cycles(NamedTuple):
    """Spend and the costate at the times asked for. The model allows awareness below zero; if
    `least_awareness` is, do not trust the plan.
    """

    spend: Float[Array, "*time"]
    costate: Float[Array, "*time"]
    least_awareness: Scalar
    valid: Bool[Array, ""]


class Pulses(NamedTuple):
    """`is_best` says that the search was exhaustive, so no schedule earns more."""

    on: Bool[Array, " time"]
    spend: Float[Array, " time"]
    value: Scalar
    always_on_value: Scalar
    is_best: Bool[Array, ""]
    valid: Bool[Array, ""]


@full_precision()
def delayed_forgetting(
    times: Any,
    *,
    effect: Any,
    decay: Any,
    delay: Any,
    margin: Any,
    discount: Any,
    horizon: Any,
    start: Any = 0.0,
    max_delays: int = 64,
) -> Cycles:
    """Find the most profitable spend up to a horizon, when forgetting comes after a delay.

    Profit flows at margin · A - u, where u is spend and awareness A moves by
    dA/dt = effect √u - decay · A(t - delay). Spend cycles once decay · delay exceeds 1/e.

    Args:
        times: The times at which to report the plan, from 0 to `horizon`.
        effect: The gain in awareness per square root of spend.
        decay: The rate of forgetting, per unit of time.
        delay: The time that passes before forgetting begins.
        margin: The profit per unit of awareness and of time.
        discount: The continuous discount rate, per unit of time.
        horizon: The time at which the plan ends.
        start: Awareness at time 0, and throughout the delay before it.
        max_delays: The greatest number of delays that the horizon may span.

    Returns:
        A named tuple of the `spend` and the `costate` (the worth of one more unit of awareness) at
        `times`, and the `least_awareness` under the plan. The model allows that to be below zero;
        if it is, do not trust the plan. `valid` is false, and the numbers are NaN, if an argument
        is out of range.

    Example:
        >>> out = dm.control.delayed_forgetting(
        ...     [0.0, 2.0, 4.0], effect=1.0, decay=0.4, delay=2.0, margin=2.0, discount=0.1,
        ...     horizon=6.0,
        ... )
        >>> [round(float(x), 2) for x in out.spend]
        [6.86, 7.41, 3.29]
    """
    times, beta, decay, delay, margin, rate, horizon, start = floats(
        times, effect, decay, delay, margin, discount, horizon, start
    )
    nodes, to_series, integrate = (
        jnp.asarray(a, beta.dtype) for a in (_NODES, _TO_SERIES, _INTEGRATE)
    )
    growth = jnp.exp(rate * delay * nodes)

    # One delay at a time, since the series for the costate cancels badly over long horizons.
    def earlier(later: Array, _: None) -> tuple[Array, Array]:
        inflow = margin - decay * jnp.exp(-rate * delay) * later
        values = (later[-1] + delay * integrate @ (growth * inflow)) / growth
        return values, to_series @ values

    _, series = lax.scan(earlier, jnp.zeros_like(nodes), length=max_delays)

    def costate(t: Array) -> Array:
        left = jnp.maximum(horizon - t, 0) / delay
        piece = jnp.minimum(jnp.floor(left), max_delays - 1)
        x = 2 * (left - piece) - 1
        terms, _ = lax.scan(
            lambda b, c: ((c + 2 * x * b[0] - b[1], b[0]), None),
            (0 * x, 0 * x),
            series[piece.astype(int)],
            reverse=True,
        )
        return terms[0] - x * terms[1]  # Clenshaw's recurrence

    def onward(before: Array, piece: Array) -> tuple[Array, Array]:
        t = (piece + nodes) * delay
        push = beta**2 * jnp.maximum(jax.vmap(costate)(t), 0) / 2
        values = before[-1] + delay * integrate @ (push - decay * before)
        return values, jnp.where(t <= horizon, values, jnp.inf).min()

    _, lows = lax.scan(
        onward, jnp.full_like(nodes, start), jnp.arange(max_delays, dtype=beta.dtype)
    )
    worth = jnp.vectorize(costate)(times)
    ranges = [beta >= 0, decay >= 0, delay > 0, margin > 0, rate >= 0, rate * delay < 10]
    return checked(
        Cycles,
        [*ranges, horizon <= max_delays * delay, times >= 0, times <= horizon],
        spend=(beta * jnp.maximum(worth, 0) / 2) ** 2,
        costate=worth,
        least_awareness=lows.min(),
    )


def delayed_forgetting_steady(
    *, effect: Any, decay: Any, delay: Any, margin: Any, discount: Any
) -> Spend:
    """Find the most profitable constant spend for ever, when forgetting comes after a delay.

    Profit flows at margin · A - u, where u is spend and awareness A moves by
    dA/dt = effect √u - decay · A(t - delay).

    Args:
        effect: The gain in awareness per square root of spend.
        decay: The rate of forgetting, per unit of time.
        delay: The time that passes before forgetting begins.
        margin: The profit per unit of awareness and of time.
        discount: The continuous discount rate, per unit of time.

    Returns:
        A named tuple of the `spend` per unit of time and the `costate`, which is the worth of one
        more unit of awareness. `valid` is false, and the numbers are NaN, if an argument is out of
        range or the swings in awareness grow faster than `discount`.

    Example:
        >>> out = dm.control.delayed_forgetting_steady(
        ...     effect=1.0, decay=0.4, delay=2.0, margin=2.0, discount=0.1
        ... )
        >>> round(float(out.spend), 2)
        5.47
    """
    beta, decay, delay, margin, rate = floats(effect, decay, delay, margin, discount)
    drain = decay * jnp.exp(-rate * delay)
    # Hayes: every root of s + decay · exp(-s · delay) has a real part below the rate.
    settles = (drain <= rate) | (delay * jnp.sqrt(drain**2 - rate**2) < jnp.arccos(-rate / drain))
    costate = margin / (rate + drain)
    conditions = [beta >= 0, decay >= 0, delay >= 0, margin > 0, rate > 0, settles]
    return checked(Spend, conditions, spend=(beta * costate / 2) ** 2, costate=costate)


def wearout(
    periods: int,
    *,
    effect: Any,
    carryover: Any,
    wear: Any,
    recovery: Any,
    discount_factor: Any,
    budget: Any,
    candidates: int = 512,
) -> Pulses:
    """Find the on-off schedule and spend that get the most discounted awareness from a budget.

    Awareness is A_t = carryover · A_{t-1} + effect · q_t √u_t, where u is spend and the quality q
    of the advertising starts at 1. The search keeps each partial schedule that no other beats on
    both quality and gain.

    Args:
        periods: The number of periods to plan.
        effect: The gain in awareness per square root of spend, at full quality.
        carryover: The share of awareness that lasts from one period to the next.
        wear: The share of its quality that the advertising loses after a period on air.
        recovery: The share of its lost quality that it regains after a period off air.
        discount_factor: The factor by which awareness is discounted each period.
        budget: The total to spend.
        candidates: The greatest number of partial schedules that the search keeps.

    Returns:
        A named tuple of whether each period is `on` air, its `spend`, the discounted awareness
        `value`, and the best `always_on_value` for comparison. `is_best` says that the search was
        exhaustive, so no schedule earns more. `valid` is false, and the numbers are NaN, if an
        argument is out of range.

    Example:
        >>> out = dm.control.wearout(
        ...     5, effect=1.0, carryover=0.6, wear=0.5, recovery=0.9, discount_factor=0.95,
        ...     budget=10.0, candidates=16,
        ... )
        >>> out.on.tolist()
        [True, False, True, False, True]
    """
    beta, carryover, wear, recovery, discount_factor, budget = floats(
        effect, carryover, wear, recovery, discount_factor, budget
    )
    times = jnp.arange(periods)
    worth = beta * discount_factor ** times.astype(beta.dtype) / (1 - discount_factor * carryover)

    def extend(frontier: tuple[Array, ...], t: Array) -> tuple[tuple[Array, ...], Array]:
        quality, gain, z = frontier
        now = worth[t] * quality
        quality = jnp.concatenate([(1 - wear) * quality, quality + recovery * (1 - quality)])
        gain, z = jnp.concatenate([gain + now**2, gain]), jnp.concatenate([z.at[:, t].set(now), z])
        order = jnp.lexsort(lax.stop_gradient((-gain, -quality)))
        ranked = lax.stop_gradient(gain[order])
        beaten = ranked <= jnp.pad(lax.cummax(ranked)[:-1], (1, 0), constant_values=-jnp.inf)
        best = jnp.argsort(jnp.where(beaten, jnp.inf, -ranked))[:candidates]
        gain = jnp.where(beaten[best], -jnp.inf, gain[order[best]])
        return (quality[order[best]], gain, z[order[best]]), jnp.sum(~beaten) <= candidates

    ones = jnp.ones(candidates, beta.dtype)
    (_, _, z), complete = lax.scan(
        extend, (ones, 0 * ones, jnp.zeros((candidates, periods), beta.dtype)), times
    )
    squares, always = z[0] ** 2, (worth * (1 - wear) ** times.astype(beta.dtype)) ** 2
    shares = [(share >= 0) & (share <= 1) for share in (carryover, wear, recovery, discount_factor)]
    return checked(
        Pulses,
        [*shares, beta > 0, budget >= 0],
        on=squares > 0,
        spend=budget * squares / squares.sum(),
        value=jnp.sqrt(budget * squares.sum()),
        always_on_value=jnp.sqrt(budget * always.sum()),
        is_best=complete.all(),
    )
