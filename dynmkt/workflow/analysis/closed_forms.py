"""From a fitted series to the control problem or game that has its dynamics."""

import inspect
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from dynmkt import control
from dynmkt.errors import InputError, listing
from dynmkt.estimation.solution import Standing
from dynmkt.forecasting import histories
from dynmkt.runtime.batch_map import take
from dynmkt.workflow.analysis import effects
from dynmkt.workflow.inference.study import Study


def solve(study: Study, i: int, terms: Mapping[str, Any]) -> Any:
    model, view = study.model, study.chosen
    params, inputs = take((view.estimates.solution.params, study.panel.inputs), i)
    state = view.run(histories.history).states[i, study.panel.length[i] - 1]
    with jax.enable_x64(True):
        name, fitted = model.closed_form(model.named(params), inputs, state)
        if unknown := [c for c, own in view.standings.items() if own[i] >= Standing.IDLE]:
            raise InputError(f"The effect of {listing(unknown)} could not be estimated.")
        function, given = getattr(control, name), {**fitted, **terms}
        try:
            inspect.signature(function).bind(**given)
        except TypeError as error:
            raise InputError(f"The fit is solved by dm.control.{name}: {error}.") from None
        found = jax.tree.map(np.asarray, function(**given))
    if not found.valid:
        values = ", ".join(f"{k}={np.round(v, 4).tolist()}" for k, v in given.items())
        raise InputError(f"dm.control.{name} has no valid solution at {values}.")
    effects.warn_of_noise(study, [i])
    return found
