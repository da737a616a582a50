"""The outcome of one series, credited to spans of time: by when it was bought, or when it came."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.filters import Path
from dynmkt.forecasting.effects import decompose, with_columns
from dynmkt.forecasting.histories import Course, Past, course, history, over_draws, project
from dynmkt.models import Model
from dynmkt.models.base.model import footprint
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
    Spend outside `window` is part of the starting stock, and gets the channel's average return.
    """
    inputs = past.inputs
    level = jnp.where(jnp.isnan(past.y), project(model, draws[0], inputs, mean_course), past.y)
    worth = jnp.where(counted, jnp.exp(level[:, 0]) if model.log else 1, 0).astype(draws.dtype)
    spend = jnp.stack([inputs.columns[c] for c in model.media], axis=1)
    spent = jnp.where(window[:, None], spend, 0)

    def by_span(params: Array, path: Path | None) -> Array:
        along = mean_course if path is None else course(model, path)

        def outcome(shares: Array) -> Array:
            scaled = spend * jnp.where(window[:, None], shares, 1)
            columns = dict(zip(model.media, scaled.T, strict=True))
            levels = project(model, params, with_columns(inputs, columns), along)[:, 0]
            return jnp.where(counted, levels, 0)

        def slope(share: Array) -> Array:
            slopes = jax.grad(lambda s: jnp.sum(worth * outcome(s)))(jnp.full_like(spend, share))
            return jnp.where(spent > 0, slopes, 0)

        count = len(model.media)
        paths = jax.vmap(outcome)(1 - jnp.eye(count + 1, count, dtype=spend.dtype)[:, None])
        gains = paths[-1:] - paths[:-1]
        whole = jnp.sum(worth[None] * (-jnp.expm1(-gains) if model.log else gains), axis=1)[None]
        slopes = lax.map(slope, jnp.asarray(np.append(_ROOTS**2, 1), spend.dtype))
        weights = jnp.asarray(_WEIGHTS * _ROOTS, spend.dtype)[:, None, None]
        credit = jnp.sum(weights * slopes[:-1], axis=0)
        # What the slopes miss, such as the effect of being on air at all, is shared in proportion.
        sizes = jnp.where(credit.any(axis=0, keepdims=True), jnp.abs(credit), spent)
        credit += (whole - credit.sum(axis=0, keepdims=True)) * _shares(sizes, sizes)
        both = jnp.stack([credit, slopes[-1]], axis=-1)
        average = _shares(spend, spent)[..., None] * both.sum(axis=0, keepdims=True)
        both = jnp.where(window[:, None, None], both, average)
        return jnp.einsum("st,tmk->smk", spans, both, precision="highest")

    return over_draws(model, by_span, draws, past)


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
