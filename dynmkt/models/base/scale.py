"""An outcome in its own units, as a model's engine takes it, and on the scale of its system.

An engine takes the logarithms of a log outcome, and counts as they are. The system of either
describes a logarithm, or for a binomial the log-odds.
"""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dynmkt.models.base.model import Model
from dynmkt.models.declarations.inputs import Inputs

_LEAST = 1e-30  # it stands in for a count of zero, which has no logarithm


def takes_logs(model: Model) -> bool:
    """Whether the engine is given the logarithms of the outcomes."""
    return model.log and model.data_needs.counts is None


def in_own_units(model: Model, y: Any, xp: ModuleType = np) -> Any:
    """The outcomes, from what the engine takes."""
    return xp.exp(y) if takes_logs(model) else y


def as_projected(model: Model, y: Any) -> Any:
    """What the engine takes, in the terms of its projections."""
    return y if model.data_needs.counts is None else jnp.log(jnp.maximum(y, _LEAST))


def exposure(model: Model, inputs: Inputs, xp: ModuleType = jnp) -> Any:
    """Each period's exposure, which is 1 if the model has none. Inputs may be a batch."""
    if (column := model.column_roles.exposure) is None:
        return xp.ones_like(inputs.time, None if xp is jnp else float)
    return xp.asarray(inputs.columns[column])[..., -inputs.time.shape[-1] :]


def mean_outcome(model: Model, inputs: Inputs) -> Any:
    """The typical size in training of each outcome of a model of logarithms."""
    level, family = jnp.stack([inputs.mean(y) for y in model.outcomes]), model.data_needs.counts
    if family is not None and family.has_trials:
        level = jax.nn.log_sigmoid(level)
    column = model.column_roles.exposure
    return jnp.exp(level) * (inputs.mean(column) if column else 1)


def rough_signal(model: Model, y: Any, inputs: Inputs, xp: ModuleType = np) -> Any:
    """Outcomes as (..., time, 1) on the system's scale. For counts that is a first look."""
    if (family := model.data_needs.counts) is None:
        return y
    return family.rough_signal(y, exposure(model, inputs, xp)[..., None], xp)
