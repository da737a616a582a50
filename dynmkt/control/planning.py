"""Plans for fitted series of any model, valued by running its own filter into the future."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dynmkt.control.allocation import (
    Allocation,
    Market,
    allocate,
    even_split,
    fill,
    outlay,
    slopes,
    survey,
)
from dynmkt.filters import Path
from dynmkt.forecasting.histories import (
    Course,
    Past,
    holds_effects,
    one_at_a_time,
    over_draws,
    project,
)
from dynmkt.forecasting.prediction import predict
from dynmkt.models import Inputs, Model
from dynmkt.models.media.response import fixed_curve
from dynmkt.runtime import devices

_SEARCH_DRAWS = 50  # draws that a search runs the states for. A plan is then valued on them all.
_IN_CACHE = 16


class Prospects(NamedTuple):
    """A posterior's draws over the plan and its horizon, from the period before.

    Each draw's projection from its `state`, plus its `offset`, is its expected path. `noise` is
    what the draws' mean variance of the total adds to that at the estimates. Any `shocks` are
    added to the states, the same under every plan.
    """

    params: Any
    state: Any
    offset: Any
    noise: Any
    shocks: Any = None


class Outlook(NamedTuple):
    """Fitted series, with a leading axis over them, and room for a plan from period `first`.

    `weights` says how much each period's outcome counts. A plan is (series, period, channel).
    The Kalman estimates, `kalman`, give the noise, since a minimax fit understates it far ahead.
    """

    params: Any
    kalman: Any
    cov: Any
    inputs: Inputs
    y: Any
    inverse_gamma: Any
    first: Any
    weights: Any
    prospects: Prospects | None = None


def _inputs(model: Model, outlook: Outlook, spend: Float[Array, "period channel"]) -> Inputs:
    columns, at = dict(outlook.inputs.columns), (outlook.first + model.lag,)
    for i, name in enumerate(model.media):
        columns[name] = lax.dynamic_update_slice(columns[name], spend[:, i], at)
    return replace(outlook.inputs, columns=columns)


def _window(
    model: Model, outlook: Outlook, spend: Array, draws: Prospects
) -> tuple[Inputs, Course, Array]:
    """The inputs and the starts of the draws' projections, and the periods before `draws.offset`.

    The window opens early enough for any earlier spend that the model reads. A path's offset makes
    up for starting it there from a later state.
    """
    inputs, length = _inputs(model, outlook, spend), draws.offset.shape[1]
    memory = min(model.media_terms.memory, len(inputs.time) - length)
    opening = jnp.maximum(outlook.first - 1 - memory, 0)

    def window(values: Array, lead: int) -> Array:
        return lax.dynamic_slice(values, (opening,), (memory + length + lead,))

    columns = {name: window(values, model.lag) for name, values in inputs.columns.items()}
    inputs = replace(inputs, time=window(inputs.time, 0), columns=columns)
    early, shocks = outlook.first - 1 - opening, draws.shocks
    if memory and shocks is not None:
        shocks = jnp.roll(jnp.pad(shocks, ((0, 0), (0, memory), (0, 0))), early, axis=1)
    return inputs, Course(draws.state, shocks), early


def _over_prospects(
    function: Callable[[Array, Course], Array], draws: Prospects, starts: Course
) -> Array:
    """A function of each draw. A CPU takes a few at a time, which then stay in its cache."""
    count = len(draws.params)
    if count <= 2 * _SEARCH_DRAWS or not devices.on_cpu():
        return jax.vmap(function)(draws.params, starts)
    index = np.arange(count + -count % _IN_CACHE).reshape(-1, _IN_CACHE) % count
    chunks = jax.tree.map(lambda leaf: leaf[index], (draws.params, starts))
    values = lax.map(lambda chunk: jax.vmap(function)(*chunk), chunks)
    return values.reshape(-1, *values.shape[2:])[:count]


def _projections(model: Model, outlook: Outlook, spend: Array, draws: Prospects) -> Array:
    inputs, starts, early = _window(model, outlook, spend, draws)
    paths = _over_prospects(lambda p, start: project(model, p, inputs, start), draws, starts)
    return lax.dynamic_slice_in_dim(paths[..., 0], early, draws.offset.shape[1], 1) + draws.offset


def gains_singly(
    model: Model, outlook: Outlook, current: Array, spend: Array
) -> Float[Array, "channel draw"]:
    """What one series' posterior gains when each channel alone moves from `current` to `spend`.

    The first entry is the mean of the draws that follow it, as in `outcomes`.
    """
    draws = outlook.prospects
    assert draws is not None
    (inputs, starts, early), length = _window(model, outlook, current, draws), draws.offset.shape[1]
    moved = _window(model, outlook, spend, draws)[0].columns
    moved = {c: moved[c] for c in model.media}
    moves = _over_prospects(
        lambda p, start: one_at_a_time(model, p, inputs, start, moved), draws, starts
    )
    moves = lax.dynamic_slice_in_dim(moves[..., 0], early, length, 2)
    if model.log:
        moves = jnp.exp(_projections(model, outlook, current, draws))[:, None] * jnp.expm1(moves)
    weights = lax.dynamic_slice_in_dim(outlook.weights, outlook.first - 1, length)
    gains = jnp.sum(moves * weights, axis=2).T
    return jnp.hstack([gains.mean(axis=1, keepdims=True), gains])


def _paths(model: Model, outlook: Outlook, spend: Array) -> Float[Array, "draw time"]:
    assert outlook.prospects is not None
    paths = _projections(model, outlook, spend, outlook.prospects)
    blank = jnp.zeros((len(paths), len(outlook.weights)), paths.dtype)
    return lax.dynamic_update_slice(
        blank, jnp.exp(paths) if model.log else paths, (0, outlook.first - 1)
    )


def prospects(
    shared: tuple[Model, int], outlook: Outlook, current: Array, params: Array, known: Any
) -> Prospects:
    """Build `Prospects` from each draw's path, state, noise and shocks under the current plan."""
    (model, length), (level, state, noise, shocks) = shared, known

    def window(values: Array) -> Array:
        return lax.dynamic_slice_in_dim(values, outlook.first - 1, length, axis=1)

    level, shocks = window(level), None if shocks is None else window(shocks).at[:, 0].set(0)
    draws = Prospects(
        params, state, 0 * level, noise.mean() - _noise(model, outlook, current), shocks
    )
    return draws._replace(offset=level - _projections(model, outlook, current, draws))


def path(model: Model, outlook: Outlook, spend: Array) -> Float[Array, " time"]:
    """One series' expected first outcome under a plan."""
    if outlook.prospects is not None:
        return _paths(model, outlook, spend).mean(axis=0)
    inputs = _inputs(model, outlook, spend)
    out = predict(model, outlook.params, inputs, outlook.y, outlook.inverse_gamma)
    mean, variance = (jnp.where(outlook.weights > 0, part[:, 0], 0) for part in out[:2])
    return jnp.exp(mean + variance / 2) if model.log else mean


def _within(outlook: Outlook, spend: Array) -> Array:
    return jnp.arange(len(outlook.weights)) < outlook.first + len(spend)


def _levels(model: Model, outlook: Outlook, spend: Array) -> Float[Array, "2 draw time"]:
    """One series' paths under a plan and under no spend. A fit has one draw.

    They are one batch, so that the model is compiled once for both.
    """
    of = _paths if outlook.prospects is not None else lambda *given: path(*given)[None]
    return jax.vmap(partial(of, model, outlook))(jnp.stack([spend, jnp.zeros_like(spend)]))


def _total(outlook: Outlook, spend: Array, levels: Array) -> Float[Array, " draw"]:
    """One series' outcome in the plan's periods, and what the plan's spend adds after them."""
    unaided = jnp.where(_within(outlook, spend)[None], 0, levels[1])
    return jnp.sum(outlook.weights[None] * (levels[0] - unaided), axis=-1)


def effect(model: Model, outlook: Outlook, spend: Array, unaided: Array | None = None) -> Array:
    """What a plan adds to the outcome, against the paths `unaided` under no spend.

    A search passes those in, so that its program holds one copy of them.
    """
    paths = jax.vmap(partial(path, model))
    unaided = paths(outlook, jnp.zeros_like(spend)) if unaided is None else unaided
    return jnp.sum(outlook.weights * (paths(outlook, spend) - unaided))


def _noise(model: Model, series: Outlook, spend: Array) -> Array:
    """The variance that noise gives one series' total over the plan's periods."""
    y, plain = series.y, series._replace(prospects=None)
    weights = jnp.where(_within(series, spend) & jnp.isnan(y[:, 0]), series.weights, 0)
    weights = weights * path(model, plain, spend) if model.log else weights
    system = model.system(model.named(series.kalman), _inputs(model, series, spend))
    return model.engine.total_variance(system, y, jnp.zeros_like(y).at[:, 0].set(weights))


def deviation(model: Model, outlook: Outlook, spend: Array, levels: Array | None = None) -> Array:
    """The total's standard deviation: Gallego et al., section 4.1.

    It covers the noise, and the parameters by a posterior's draws or else by the delta method.
    Draws are added up over the series, which allows for any pooling. All else is independent.
    `levels` has each series' `_levels`, if they are known already.
    """

    def variance(series: Outlook, spend: Array) -> Array:
        if series.prospects is not None:
            return jnp.maximum(_noise(model, series, spend) + series.prospects.noise, 0)

        def total(params: Array) -> Array:
            return _total(series, spend, _levels(model, series._replace(params=params), spend))[0]

        slope = jax.grad(total)(series.params)
        return slope @ series.cov @ slope + _noise(model, series, spend)

    total = jax.vmap(variance)(outlook, spend).sum()
    if outlook.prospects is not None:
        levels = jax.vmap(partial(_levels, model))(outlook, spend) if levels is None else levels
        total += jax.vmap(_total)(outlook, spend, levels).sum(axis=0).var()
    return jnp.sqrt(total)


def spaced(total: int, count: int) -> slice:
    """Evenly spaced draws out of a total: all of them, or at least `count`."""
    return slice(None, None, max(total // count, 1))


def thinned(outlook: Outlook, count: int) -> Outlook:
    """The outlook with about so many of a posterior's draws."""
    if (draws := outlook.prospects) is None:
        return outlook
    few = spaced(draws.params.shape[1], count)
    fewer = jax.tree.map(lambda leaf: leaf[:, few] if leaf.ndim > 1 else leaf, draws)
    return outlook._replace(prospects=fewer)


def _less_risk(
    model: Model, outlook: Outlook, risk: Array | None, spend: Array, unaided: Array | None = None
) -> Array:
    penalty = 0 if risk is None else risk * deviation(model, outlook, spend)
    return effect(model, outlook, spend, unaided) - penalty


def value_and_slope(
    model: Model, outlook: Outlook, market: Market, spend: Array, risk: Array | None
) -> tuple[Array, Array]:
    """The effect less `risk` deviations, and its gradient, just above any spend of zero."""
    spend = jnp.maximum(spend, 1e-12 * market.scale * (market.upper > 0))
    return jax.value_and_grad(partial(_less_risk, model, outlook, risk))(spend)


def optimise(
    model: Model,
    outlook: Outlook,
    market: Market,
    current: Array,
    worth: Array,
    budget: Array | None,
    risk: Array | None,
) -> Allocation:
    """Maximise worth · (effect - risk · deviation), within a budget or net of cost.

    The searches start from the current plan, so the result is never worse if that is feasible. They
    also start from each channel at its most and from all of them together, in case a response is
    S-shaped or convex, or from a `survey` of fitted curves. Risk is costly to evaluate, so it is
    added last, from the best of those and the current plan.
    """
    if (draws := outlook.prospects) is not None and (
        draws.shocks is not None or model.media_terms.fits_curves
    ):
        outlook = thinned(outlook, _SEARCH_DRAWS)

    unaided = jax.vmap(partial(path, model))(outlook, jnp.zeros_like(current))

    def value(risk: Array | None, spend: Array) -> Array:
        return worth * _less_risk(model, outlook, risk, spend, unaided)

    def best(starts: Array, risk: Array | None) -> Allocation:
        climb = partial(
            allocate,
            partial(value, risk),
            market=market,
            response=fixed_curve(model.response),
            budget=budget,
            entangled=model.media_terms.flighted or model.media_terms.fits_curves,
        )
        ends = lax.map(climb, starts)
        chosen = jnp.argmax(ends.value >= ends.value.max() - 1e-12 * jnp.abs(ends.value.max()))
        return jax.tree.map(lambda leaf: leaf[chosen], ends)

    starts = jnp.clip(current, market.lower, market.upper)[None]
    picks = jnp.eye(current.shape[-1], dtype=current.dtype)[:, None, None]
    if budget is None:
        others = jnp.concatenate(
            [jnp.where(picks > 0, market.upper[None], starts), market.upper[None]]
        )
    else:
        least, paid = (outlay(market, spend, budget) for spend in (market.lower, starts[0]))
        share = jnp.maximum(jnp.where(paid > budget, (budget - least) / (paid - least), 1), 0)
        starts = (market.lower + share * (starts[0] - market.lower))[None]
        others = jax.vmap(lambda w: fill(w, market, fixed_curve(model.response), budget))(
            picks * market.cost[None]
        )
        others = jnp.concatenate([others, even_split(market, budget)[None]])
    if model.media_terms.fits_curves:
        others = survey(partial(value, None), starts[0], market, budget)[None]
    starts = jnp.concatenate([starts, others])
    ends = best(starts, None)
    return ends if risk is None else best(jnp.stack([starts[0], ends.spend]), risk)


def appraise(model: Model, outlook: Outlook, market: Market, spend: Array) -> dict[str, Array]:
    """A plan's expected path and total, that total's deviation, and its marginal returns."""
    price = jnp.where(market.cost > 0, market.cost, jnp.nan)
    levels = jax.vmap(partial(_levels, model))(outlook, spend)
    return {
        "path": levels[:, 0].mean(axis=1),
        "outcome": jax.vmap(_total)(outlook, spend, levels).mean(axis=1).sum(),
        "sd": deviation(model, outlook, spend, levels),
        "marginal": slopes(partial(effect, model, outlook), spend, market) / price,
    }


def outcomes(
    model: Model, outlook: Outlook, draws: Array, seed: Array, spend: Array
) -> Float[Array, "2 draw"]:
    """One series' outcome within the plan's periods, and with its horizon too.

    The first is at the estimates, and the rest are under each other draw. Every plan meets the
    same draws, so two plans' difference is the gain of one over the other.
    """
    weights = jnp.stack([outlook.weights * _within(outlook, spend), outlook.weights])
    drawn = None
    if outlook.prospects is not None:
        drawn = weights @ _paths(model, outlook, spend).T
        if outlook.prospects.shocks is not None or not holds_effects(model):
            return jnp.hstack([drawn.mean(axis=1, keepdims=True), drawn])
        outlook = outlook._replace(prospects=None)

    def totals(params: Array, history: Path | None) -> Array:
        if history is None:
            return weights @ path(model, outlook._replace(params=params), spend)
        along = Course(history.states[0], history.state_noise)
        level = project(model, params, _inputs(model, outlook, spend), along)[:, 0]
        level = jnp.where(outlook.weights > 0, level, 0)
        return weights @ (jnp.exp(level) if model.log else level)

    by_draw = over_draws(model, totals, draws, Past(outlook.inputs, outlook.y, None, seed))
    if not holds_effects(model):
        return by_draw
    return by_draw.at[:, 0].set(totals(draws[0], None) if drawn is None else drawn.mean(axis=1))
