"""Tables of what the data taught a posterior."""

from typing import Any

import numpy as np
import pandas as pd

from dynmkt.errors import InputError, listing
from dynmkt.estimation.solution import Standing
from dynmkt.models.base.scale import takes_logs
from dynmkt.runtime.batch_map import batch_map, take
from dynmkt.runtime.compiling import Style
from dynmkt.workflow.analysis import tables
from dynmkt.workflow.analysis.base import Analysis

_FEW = 8  # series
_GOOD, _FAIR = 1 / 3, 0.55  # a posterior's spread over its prior's


def _priors(analysis: Analysis) -> tuple[Any, Any]:
    """The posterior's `Target`, which holds the priors, and the data of the fitted series."""
    from dynmkt.bayes.mcmc import chains  # these load NumPyro
    from dynmkt.workflow.inference import sampling

    if lost := [
        n for n, prior in analysis.options.settings.priors.items() if isinstance(prior, str)
    ]:
        raise InputError(f"The prior of {listing(lost)} could not be saved. Call dm.sample again.")
    arguments = sampling.given(analysis.model, analysis.panel, analysis.options, analysis.fitted())
    return arguments[0], chains.prepare(*arguments)[0]


def _flat(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(len(draws), -1, draws.shape[-1])


def identification(analysis: Analysis) -> pd.DataFrame:
    from dynmkt.bayes.diagnostics import identification

    draws, params = take(analysis.results.draws, analysis.fitted()), analysis.table[1]
    with analysis.options.arithmetic():
        arrays = _flat(draws.params), _flat(draws.included)
        target, data = _priors(analysis)
        # Optimised, this program takes as long to compile as a hundred series take to run.
        style = Style(fast_compile=len(draws.params) <= _FEW)
        movement = analysis.widened(
            batch_map(identification.movement, target, data, *arrays, size=1, style=style)
        )
    movement[analysis.estimates.solution.standing != Standing.FREE] = np.nan
    prior, lower, upper, shift, narrowing = np.moveaxis(movement, -1, 0)
    verdict = np.select(
        [narrowing < _GOOD, narrowing < _FAIR, narrowing > 0], ["good", "fair", "weak"], ""
    )
    columns = {"prior": prior, "prior_lower": lower, "prior_upper": upper}
    columns |= {
        name: params[name][:, len(analysis.reported) :] for name in ("estimate", "lower", "upper")
    }
    columns |= {"shift": shift, "narrowing": narrowing, "identified": verdict}
    return tables.grid(
        analysis.panel.keys, {"parameter": tables.parameter_names(analysis)}, columns
    )


def evidence(analysis: Analysis) -> np.ndarray:
    """By series, the log marginal likelihood of the outcomes in their own units, and its error."""
    draws, fitted = analysis.results.draws, analysis.fitted()
    if draws.evidence is not None:
        logs = np.column_stack([draws.evidence, draws.evidence_error])
    elif analysis.pooled or analysis.options.settings.method == "laplace":
        raise InputError(
            "A marginal likelihood needs the full posterior of series that are not pooled."
        )
    elif draws.tail_shape is not None or not np.isnan(analysis.params["inclusion"]).all():
        raise InputError(
            "A marginal likelihood needs normal errors and no selection of inputs. Use the "
            "inclusion probabilities, or a backtest."
        )
    else:
        from dynmkt.bayes.diagnostics import identification

        with analysis.options.arithmetic():
            target, data = _priors(analysis)
            z = batch_map(identification.places, target, data, _flat(draws.params[fitted]), size=1)
            z = z.reshape(len(z), *draws.params.shape[1:3], z.shape[-1])
            logs = np.full((len(analysis.ok), 2), np.nan)
            for j, i in enumerate(fitted):
                logs[i] = identification.marginal(
                    target, take(data, j), z[j], [*analysis.seeds[i], 3]
                )
                logs[i, 0] -= identification.log_mass(target, take(data, j), z[j])
    logs[:, 0] -= np.nansum(analysis.panel.training_y, axis=(1, 2)) * takes_logs(analysis.model)
    return np.where(analysis.ok[:, None], logs, np.nan)
