"""A model's predictions of one series."""

from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dynmkt.filters import Prediction
from dynmkt.filters.engines.signal import Band, SignalEngine
from dynmkt.forecasting.accuracy import Z95
from dynmkt.models import Inputs, Model
from dynmkt.models.base.model import footprint, inverse_gamma_by_outcome
from dynmkt.runtime.compiling import fused
from dynmkt.runtime.vmap import chunked_vmap


def predict(
    model: Model,
    params: Float[Array, " p"],
    inputs: Inputs,
    y: Float[Array, "time n"],
    inverse_gamma: Float[Array, ""] | None,
) -> Prediction:
    """Each period's prediction from those before it. Where y ends in blanks, that is a forecast."""
    system = model.system(model.named(params), inputs)
    return model.engine.predict(system, y, inverse_gamma_by_outcome(model, inverse_gamma, inputs))


@fused
def ahead(
    model: Model,
    draws: Float[Array, "draw p"],
    inputs: Inputs,
    y: Float[Array, "time n"],
    inverse_gamma: Float[Array, ""] | None,
    times: Int[Array, "origin steps"],
) -> Float[Array, "origin steps n"]:
    """For each row of periods, the mean over the draws of its forecast from those before it."""

    def forecast(params: Array, times: Array) -> Array:
        known = jnp.where(jnp.arange(len(y))[:, None] < times[0], y, jnp.nan)
        mean, variance, _, status = predict(model, params, inputs, known, inverse_gamma)
        mean = jnp.exp(mean + variance / 2) if model.log else mean
        mean = jnp.maximum(mean, 0) if model.data_needs.launches else mean
        return jnp.where((status == 0) & jnp.isfinite(variance), mean, jnp.nan)[times]

    return lax.map(lambda params: lax.map(partial(forecast, params), times), draws).mean(axis=0)


def log_densities(
    model: Model, params: Float[Array, " p"], inputs: Inputs, y: Float[Array, "time n"]
) -> Float[Array, " time"]:
    return model.engine.score(model.system(model.named(params), inputs), y).terms


def regressors(model: Model, inputs: Inputs) -> Float[Array, "time columns"]:
    """The media and then the controls, as they enter the model."""
    by_name = model.regressors(inputs)
    columns = [by_name[column] for column in model.media + model.controls]
    return jnp.stack(columns, axis=1) if columns else jnp.zeros((len(inputs.time), 0))


def uncertain_variance(
    model: Model,
    draws: Float[Array, "draw p"],
    inside: Bool[Array, " draw"],
    inputs: Inputs,
    y: Float[Array, "time n"],
    inverse_gamma: Float[Array, ""] | None,
) -> Float[Array, "time n"]:
    """The mean squared error of the first draw's predictions, if the truth is any of the others."""
    predict_at = partial(predict, model, inputs=inputs, y=y, inverse_gamma=inverse_gamma)
    out = chunked_vmap(predict_at, draws, footprint=footprint(model, len(y)))
    used = (inside & (out.status == 0))[:, None, None]
    return jnp.where(used, out.variance + (out.mean - out.mean[0]) ** 2, 0).sum(0) / used.sum()


def signal_band(
    model: Model,
    draws: Float[Array, "draw p"],
    inside: Any,
    inputs: Inputs,
    y: Float[Array, "time n"],
) -> Band:
    """The band of a model whose engine makes its own, about the first draw's predictions.

    Any other draws widen it, as in `uncertain_variance`. Where the filter fails it is NaN.
    """
    engine, system = model.engine, model.system(model.named(draws[0]), inputs)
    assert isinstance(engine, SignalEngine)

    def signal(params: Array) -> tuple[Array, Array, Array]:
        return engine.signal(model.system(model.named(params), inputs), y)

    if len(draws) == 1:
        mean, variance, status = engine.signal(system, y)
        return engine.band(system, y, jnp.where(status == 0, mean, jnp.nan), variance)
    means, variances, status = chunked_vmap(signal, draws, footprint=footprint(model, len(y)))
    used, mean = (inside & (status == 0))[:, None, None], jnp.where(status[0], jnp.nan, means[0])
    spread = jnp.where(used, variances + (means - mean[None]) ** 2, 0).sum(0) / used.sum()
    both = jnp.stack([variances[0], jnp.maximum(spread, variances[0])])
    middle, lower, upper = jax.vmap(partial(engine.band, system, y, mean))(both)
    return middle[0], lower[1], upper[1]


def band_within(
    model: Model, params: Float[Array, " p"], inputs: Inputs, y: Array, times: Int[Array, " steps"]
) -> tuple[Array, ...]:
    """Any model's band in some periods, as a pure function. It is NaN where there is none."""
    if isinstance(model.engine, SignalEngine):
        return tuple(end[times] for end in signal_band(model, params[None], None, inputs, y))
    mean, variance, _, status = predict(model, params, inputs, y, None)
    known = jnp.isfinite(variance[times]) & (status == 0)
    ends = band(model, mean[times], jnp.where(known, variance[times], 1), jnp)
    return tuple(jnp.where(known, end, jnp.nan) for end in ends)


def band(model: Model, mean: Any, variance: Any, xp: ModuleType = np) -> tuple[Any, ...]:
    """The outcome's mean and 95% interval in its own units, from normal moments in the model's."""
    reach = Z95 * xp.sqrt(xp.maximum(variance, 0))
    if not model.log:
        ends = mean, mean - reach, mean + reach
        return tuple(xp.maximum(end, 0) for end in ends) if model.data_needs.launches else ends
    with np.errstate(over="ignore"):
        return xp.exp(mean + variance / 2), xp.exp(mean - reach), xp.exp(mean + reach)
