"""The outcome of one series, credited to spans of time: by when it was bought, or when it came."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.filters import Path
from dynmkt.forecasting.effects import decompose
from dynmkt.forecasting.histories import (
    Course,
    Past,
    course,
    history,
    one_at_a_time,
    over_draws,
    project,
    with_columns,
)
from dynmkt.models import Model
from dynmkt.models.base.model import footprint
from dynmkt.models.base.scale import as_projected
from dynmkt.runtime.vmap import chunked_vmap

# Gauss-Legendre quadrature in the root of the share of spend, which tames a root's slope at zero.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_ROOTS = (_NODES + 1) / 2


def credits(
    model: Model,
    draws: Float[Array, "draw p"],
    past: Past,
    mean_course: Course,
    window: Bool[Array, " history"],
    counted: Bool[Array, " time"],
    spans: Float[Array, "span history"],
) -> Float[Array, "span media 2 draw"]:
    """What each channel's spend in each span adds to the first outcome, in all and at the margin.

    A channel's whole effect is that of `effects.returns`. Periods whose spend saturates together
    share it by the Aumann-Shapley rule: each gets its slope, averaged as all spend rises from
    nothing. So carry-over goes to the period of the spend, and the spans add up to the whole.
    Spend before `window` is part of the starting stock, and gets the channel's average return.

    The slopes are taken as if spend went on at its mean after the window. Otherwise the last
    periods' carry-over would have the steep foot of the curve to itself, and look far the best.
    """
    inputs, actual = past.inputs, as_projected(model, past.y)
    level = jnp.where(jnp.isnan(past.y), project(model, draws[0], inputs, mean_course), actual)
    worth = jnp.where(counted, jnp.exp(level[:, 0]) if model.log else 1, 0).astype(draws.dtype)
    spend = jnp.stack([inputs.columns[c] for c in model.media], axis=1)
    spent = jnp.where(window[:, None], spend, 0)
    has_begun = (jnp.cumsum(window) > 0)[:, None]
    usual = jnp.mean(spend, axis=0, where=window[:, None], keepdims=True)
    ongoing = jnp.where(has_begun & ~window[:, None], usual, spend)

    def by_span(params: Array, path: Path | None) -> Array:
        along = mean_course if path is None else course(model, path)

        def outcome(shares: Array, amounts: Array) -> Array:
            scaled = amounts * jnp.where(has_begun, shares, 1)
            columns = dict(zip(model.media, scaled.T, strict=True))
            levels = project(model, params, with_columns(inputs, columns), along)[:, 0]
            return jnp.where(counted, levels, 0)

        def slope(case: tuple[Array, Array]) -> Array:
            shares, amounts = jnp.full_like(spend, case[0]), jnp.where(case[1], ongoing, spend)
            slopes = jax.grad(lambda s: jnp.sum(worth * outcome(s, amounts)))(shares)
            return jnp.where(spent > 0, slopes, 0)

        earlier = dict(zip(model.media, jnp.where(has_begun, 0, spend).T, strict=True))
        gains = -one_at_a_time(model, params, inputs, along, earlier)[..., 0]
        gains = jnp.where(counted[None], gains, 0)
        whole = jnp.sum(worth[None] * (-jnp.expm1(-gains) if model.log else gains), axis=1)[None]
        shares = jnp.asarray(np.append(_ROOTS**2, [1, 1]), spend.dtype)
        slopes = lax.map(slope, (shares, np.arange(len(shares)) <= len(_ROOTS)))
        weights = jnp.asarray(_WEIGHTS * _ROOTS, spend.dtype)[:, None, None]
        credit = _summing_to(whole, jnp.sum(weights * slopes[:-2], axis=0), spent)
        marginal = _summing_to(slopes[-1].sum(axis=0, keepdims=True), slopes[-2], spent)
        both = jnp.stack([credit, marginal], axis=-1)
        average = _shares(spend, spent)[..., None] * both.sum(axis=0, keepdims=True)
        both = jnp.where(window[:, None, None], both, average)
        return jnp.einsum("st,tmk->smk", spans, both, precision="highest")

    return over_draws(model, by_span, draws, past)


def _summing_to(whole: Array, slopes: Array, spent: Array) -> Array:
    """What the slopes miss, such as the effect of being on air at all, is shared in proportion."""
    sizes = jnp.where(slopes.any(axis=0, keepdims=True), jnp.abs(slopes), spent)
    return slopes + (whole - slopes.sum(axis=0, keepdims=True)) * _shares(sizes, sizes)


def _shares(values: Array, of: Array) -> Array:
    """Values as shares of the sums of some columns."""
    sums = of.sum(axis=0, keepdims=True)
    return values / jnp.where(sums > 0, sums, 1)


def parts(
    model: Model,
    draws: Float[Array, "draw p"],
    past: Past,
    references: Mapping[str, Any],
    spans: Float[Array, "span time"],
) -> Float[Array, "parts span draw"]:
    """The first outcome's `effects.decompose` summed over each span, along drawn states."""

    def summed(params: Array, key: Array) -> Array:
        along = course(model, history(model, params, past.inputs, past.y, key))
        values = decompose(model, params, past.inputs, along, references)[..., 0]
        values = jnp.where(spans.any(axis=0)[None], values, 0)
        return jnp.einsum("pt,st->ps", values, spans, precision="highest")

    keys = jax.random.split(jax.random.wrap_key_data(past.seed, impl="threefry2x32"), len(draws))
    numbers = footprint(model, len(past.y)) * (1 + len(model.drivers))
    return jnp.moveaxis(chunked_vmap(summed, draws, keys, footprint=numbers), 0, -1)
