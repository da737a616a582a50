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
from dynmkt.models.wrappers.curves import class_name
from dynmkt.runtime.batch_map import take
from dynmkt.workflow.analysis import effects
from dynmkt.workflow.analysis.base import Analysis


def solve(analysis: Analysis, i: int, terms: Mapping[str, Any]) -> Any:
    model = analysis.model
    if (problem := model.closed_forms.control) is None:
        raise InputError(
            f"No closed form gives the optimal spending of {class_name(model)}. Use dm.plan."
        )
    params, inputs = take((analysis.estimates.solution.params, analysis.panel.inputs), i)
    state = analysis.run(histories.history).states[i, analysis.panel.length[i] - 1]
    with jax.enable_x64(True):
        name, fitted = problem(model.named(params), inputs, state)
        if unknown := [c for c, codes in analysis.standings.items() if codes[i] >= Standing.IDLE]:
            raise InputError(f"The effect of {listing(unknown)} could not be estimated.")
        function, arguments = getattr(control, name), {**fitted, **terms}
        try:
            inspect.signature(function).bind(**arguments)
        except TypeError as error:
            raise InputError(f"The fit is solved by dm.control.{name}: {error}.") from None
        solution = jax.tree.map(np.asarray, function(**arguments))
    if not solution.valid:
        values = ", ".join(f"{k}={np.round(v, 4).tolist()}" for k, v in arguments.items())
        raise InputError(f"dm.control.{name} has no valid solution at {values}.")
    effects.warn_of_noise(analysis, [i])
    return solution
