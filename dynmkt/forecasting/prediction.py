"""A model's predictions of one series."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dynmkt.filters import Prediction
from dynmkt.models import Inputs, Model


def predict(
    model: Model,
    params: Float[Array, " p"],
    inputs: Inputs,
    y: Float[Array, "time n"],
    inverse_gamma: Float[Array, ""] | None,
) -> Prediction:
    """Each period's prediction from those before it. Where y ends in blanks, that is a forecast."""
    return model.engine.predict(model.system(model.named(params), inputs), y, inverse_gamma)


def regressors(model: Model, inputs: Inputs) -> Float[Array, "time columns"]:
    """The media and then the controls, as they enter the model."""
    found = model.regressors(inputs)
    columns = [found[column] for column in model.media + model.controls]
    return jnp.stack(columns, axis=1) if columns else jnp.zeros((len(inputs.time), 0))
