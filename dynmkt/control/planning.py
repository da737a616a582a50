"""Plans for fitted series of any model, valued by running its own filter into the future."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from dynmkt.control.allocation import Allocation, Market, allocate, fill, slopes
from dynmkt.forecasting.prediction import predict
from dynmkt.models import Inputs, Model


class Outlook(NamedTuple):
    """Fitted series, with a leading axis over them, and room for a plan from period `first`.

    `weights` says how much each period's outcome counts. A plan is (series, period, channel).
    """

    params: Any
    cov: Any
    inputs: Inputs
    y: Any
    inverse_gamma: Any
    first: Any
    weights: Any


def path(
    model: Model, outlook: Outlook, spend: Float[Array, "period channel"]
) -> Float[Array, " time"]:
    """One series' expected first outcome under a plan."""
    columns, at = dict(outlook.inputs.columns), (outlook.first + model.lag,)
    for i, name in enumerate(model.media):
        columns[name] = lax.dynamic_update_slice(columns[name], spend[:, i], at)
    inputs = replace(outlook.inputs, columns=columns)
    found = predict(model, outlook.params, inputs, outlook.y, outlook.inverse_gamma)
    mean, variance = (jnp.where(outlook.weights > 0, part[:, 0], 0) for part in found[:2])
    return jnp.exp(mean + variance / 2) if model.log else mean


def effect(model: Model, outlook: Outlook, spend: Array) -> Array:
    """What a plan adds to one series' weighted outcome, against spending nothing."""
    return jnp.sum(
        outlook.weights * (path(model, outlook, spend) - path(model, outlook, 0 * spend))
    )


def mean(model: Model, outlook: Outlook, spend: Array) -> Array:
    return jax.vmap(lambda *one: effect(model, *one))(outlook, spend).sum()


def deviation(model: Model, outlook: Outlook, spend: Array) -> Array:
    """The standard error of `mean`, by the delta method, with the series independent."""

    def variance(one: Outlook, spend: Array) -> Array:
        slope = jax.jacfwd(lambda params: effect(model, one._replace(params=params), spend))(
            one.params
        )
        return slope @ one.cov @ slope

    total = jax.vmap(variance)(outlook, spend).sum()
    return jnp.where(total > 0, jnp.sqrt(jnp.where(total > 0, total, 1)), 0)


@eqx.filter_jit
def optimise(
    model: Model,
    outlook: Outlook,
    market: Market,
    current: Array,
    worth: Array,
    budget: Array | None,
    risk: Array | None,
) -> Allocation:
    """Maximise worth · (mean - risk · deviation), within a budget or net of cost.

    The climbs start from the current plan, so the result is never worse if that is feasible. With
    a budget they also start from each channel alone, in case a response is S-shaped.
    """

    def value(spend: Array) -> Array:
        penalty = 0 if risk is None else risk * deviation(model, outlook, spend)
        return worth * (mean(model, outlook, spend) - penalty)

    start = jnp.clip(current, market.lower, market.upper)
    if budget is None:
        return allocate(value, start, market, model.response, None)
    least, paid = (jnp.sum(market.cost * spend) for spend in (market.lower, start))
    share = jnp.where(paid > budget, (budget - least) / (paid - least), 1)
    alone = jax.vmap(
        lambda pick: fill(market.cost * pick[None, None], market, model.response, budget)
    )
    starts = alone(jnp.eye(current.shape[-1], dtype=current.dtype))
    starts = jnp.concatenate(
        [(market.lower + jnp.maximum(share, 0) * (start - market.lower))[None], starts]
    )
    found = lax.map(lambda start: allocate(value, start, market, model.response, budget), starts)
    best = jnp.argmax(found.value >= found.value.max() - 1e-12 * jnp.abs(found.value.max()))
    return jax.tree.map(lambda leaf: leaf[best], found)


@eqx.filter_jit
def appraise(model: Model, outlook: Outlook, market: Market, spend: Array) -> dict[str, Array]:
    """A plan's expected path, its effect, that effect's standard error, and its marginal returns."""
    return {
        "path": jax.vmap(lambda *one: path(model, *one))(outlook, spend),
        "effect": mean(model, outlook, spend),
        "risk": deviation(model, outlook, spend),
        "marginal": slopes(lambda u: mean(model, outlook, u), spend, market) / market.cost,
    }


def gains(
    model: Model, outlook: Outlook, draws: Array, spend: Array, current: Array
) -> Float[Array, " draw"]:
    """One series' gain over the current plan under each draw of the parameters."""

    def one(params: Array) -> Array:
        drawn = outlook._replace(params=params)
        return jnp.sum(outlook.weights * (path(model, drawn, spend) - path(model, drawn, current)))

    return jax.vmap(one)(draws)
