"""The best spend over any set of channels, periods and regions.

Each round treats the objective as a weighted sum of response curves, with weights from its
gradient. That problem is solved exactly by equalising marginal returns, and a line search on the
true objective says how far to move. Where the objective is such a sum, one round is exact. A linear
response has no curve to equalise, and entangled amounts are no such sum, so there a spectral
projected-gradient step competes too.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.control.common import Scalar
from dynmkt.models.media.saturation import FixedSaturation, Linear

_ROUNDS = 1000
# A search ends once a round gains less than a share of the value. That share is rounding error
# unless the search is slow: after half its rounds, or if the amounts are entangled.
_MIN_GAIN_LATE, _MIN_GAIN_ENTANGLED = 1e-10, 1e-6
_LEVELS = 32


class Market(NamedTuple):
    """For each amount to be chosen: its unit cost, its bounds, and the scale of its response."""

    cost: Float[Array, "*shape"]
    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]
    scale: Float[Array, "*shape"]


class Allocation(NamedTuple):
    spend: Float[Array, "*shape"]
    value: Scalar
    converged: Bool[Array, ""]


def outlay(market: Market, spend: Array, budget: Array) -> Array:
    """The money that counts against a budget. One with axes is a budget for each of its entries."""
    if not budget.ndim:
        return jnp.sum(market.cost * spend)
    pooled = tuple(axis for axis, size in enumerate(budget.shape) if size == 1)
    return jnp.sum(market.cost * spend, axis=pooled, keepdims=True)


def slopes(value: Callable[[Array], Array], spend: Array, market: Market) -> Array:
    """The objective's gradient, just above any spend of zero."""
    return jax.grad(value)(jnp.maximum(spend, 1e-20 * market.scale))


def fill(weights: Array, market: Market, response: FixedSaturation, budget: Array | None) -> Array:
    """Maximise Σ weight · g(u) within a budget, or with no budget, less the cost."""
    cost = jnp.where(market.cost > 0, market.cost, 1)  # what has no cost is held by its bounds
    if budget is not None:  # only their ratios matter, and the price must lie within its bracket
        largest = jnp.max(jnp.where(market.cost > 0, weights / cost, 0))
        weights = weights / jnp.where(largest > 0, largest, 1)

    def demand(price: Array) -> Array:
        slope = price * cost / jnp.where(weights > 0, weights, 1)
        return jnp.where(weights > 0, response.spend_at(slope, market.scale), 0)

    return _clear(demand, market, budget)


def even_split(market: Market, budget: Array) -> Array:
    """The same money for every amount, as far as its bounds allow."""
    return _clear(lambda price: 1 / (price * market.cost), market, budget)


def _clear(wanted: Callable[[Array], Array], market: Market, budget: Array | None) -> Array:
    """What is wanted within the bounds, at the price of money that uses up the budget."""
    dtype = market.cost.dtype

    def demand(log_price: Array) -> Array:
        return jnp.clip(wanted(jnp.exp(log_price)), market.lower, market.upper)

    if budget is None:
        return demand(jnp.zeros((), dtype))
    paid = partial(outlay, market, budget=jnp.asarray(budget))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        over = paid(demand(middle)) > budget
        return jnp.where(over, middle, ends[0]), jnp.where(over, ends[1], middle)

    reach = jnp.full(jnp.shape(budget), jnp.log(jnp.finfo(dtype).max) / 4, dtype)
    low, high = lax.fori_loop(0, 64, halve, (-reach, reach))
    # Demand may jump at the price, and rounding must not put both ends on one side of that.
    clearance = 1e4 * jnp.finfo(dtype).eps
    more, less = demand(low - clearance), demand(high + clearance)
    # Between the two the total is met exactly, even where demand jumps.
    room = paid(more) - paid(less)
    share = jnp.clip((budget - paid(less)) / jnp.where(room > 0, room, 1), 0, 1)
    return jnp.clip(less + share * (more - less), market.lower, market.upper)


def survey(
    value: Callable[[Array], Array], start: Array, market: Market, budget: Array | None
) -> Array:
    """The best spend on a grid if the objective is a sum of curves, whatever their shapes.

    A gradient with one channel at one level gives that level's slope in every period and series.
    The curves follow from those, and each amount is then the best on its own at the price of money.
    """
    steps = jnp.linspace(0, 1, _LEVELS + 1, dtype=start.dtype)[:, None, None, None] ** 2
    levels = market.lower[None] + steps * (market.upper - market.lower)[None]
    middles, channels = (levels[1:] + levels[:-1]) / 2, jnp.arange(start.shape[-1])

    def curves(channel: Array) -> Array:
        def slope(level: Array) -> Array:
            return slopes(value, jnp.where(channels[None, None] == channel, level, start), market)

        return lax.map(slope, middles)[..., channel]

    rises = jnp.moveaxis(lax.map(curves, channels), 0, -1) * jnp.diff(levels, axis=0)
    heights = jnp.pad(jnp.cumsum(rises, axis=0), ((1, 0), (0, 0), (0, 0), (0, 0)))
    if budget is not None:
        heights /= jnp.abs(heights).max() / (market.cost * market.upper).max()
    # Tied amounts would share what is left between them, and each stay below its take-off.
    tilt = 1 + 1e-9 * jnp.arange(start.size, dtype=start.dtype).reshape(start.shape)

    def wanted(price: Array) -> Array:
        best = jnp.argmax(
            heights - (price * tilt * market.cost)[None] * (levels - levels[:1]), axis=0
        )
        return jnp.take_along_axis(levels, best[None], axis=0)[0]

    return _clear(wanted, market, budget)


def allocate(
    value: Callable[[Array], Array],
    start: Array,
    market: Market,
    response: FixedSaturation,
    budget: Array | None,
    entangled: bool = False,
) -> Allocation:
    """Find a local maximum of `value` from a feasible `start`, within a budget or net of cost.

    Money is left over only if every amount that could take it would lower the value. If amounts
    are `entangled`, the search is long, and ends once a round gains under a millionth.
    """
    lengths = 0.5 ** jnp.arange(16, dtype=start.dtype)
    resolution = 8 * float(jnp.finfo(start.dtype).eps)

    def net(spend: Array) -> Array:
        return value(spend) - (jnp.sum(market.cost * spend) if budget is None else 0)

    def min_gain(count: Array) -> Array | float:
        if entangled:
            return _MIN_GAIN_ENTANGLED
        return jnp.where(count > _ROUNDS // 2, max(resolution, _MIN_GAIN_LATE), resolution)

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        spend, best, _, count, last, last_slope = carry
        slope = slopes(value, spend, market)
        curve = slopes(lambda u: response.apply(u, market.scale).sum(), spend, market)
        goals = [fill(slope / curve, market, response, budget)]
        if isinstance(response, Linear) or entangled:
            unit = market.scale + spend * entangled
            bend = jnp.sum((spend - last) * (last_slope - slope))
            size = jnp.sum(((spend - last) / unit) ** 2)
            first = 1 / jnp.abs(jnp.where(market.lower < market.upper, slope, 0) * unit).max()
            stride = unit**2 * jnp.where(bend > 0, size / bend, first)
            goals += [
                _clear(lambda price: spend + stride * (slope - price * market.cost), market, budget)
            ]
        trials = jax.vmap(lambda length: jnp.stack([g + (1 - length) * (spend - g) for g in goals]))
        trials = trials(lengths).reshape(-1, *spend.shape)
        values = jnp.nan_to_num(jax.vmap(net)(trials), nan=-jnp.inf, posinf=jnp.inf)
        if budget is not None:
            most = jnp.asarray(budget) * (1 + resolution**0.5)
            within = jax.vmap(lambda trial: jnp.all(outlay(market, trial, most) <= most))(trials)
            values = jnp.where(within, values, -jnp.inf)
        noise = resolution * jnp.abs(best)
        chosen = jnp.argmax(values >= values.max() - noise)  # the longest of the best
        keep = values[chosen] >= best - noise
        moving = values[chosen] > best + min_gain(count) * jnp.abs(best)
        ended = jnp.where(keep, trials[chosen], spend), jnp.where(keep, values[chosen], best)
        return *ended, moving, count + 1, spend, slope

    first = start, net(start), jnp.asarray(True), jnp.int32(0), start, start
    spend, best, moving, *_ = lax.while_loop(lambda c: c[2] & (c[3] < _ROUNDS), advance, first)
    return Allocation(spend, best, ~moving & jnp.isfinite(best))
