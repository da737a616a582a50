"""Tables of what the data taught a posterior."""

from typing import Any

import numpy as np
import pandas as pd

from dynmkt.errors import InputError, listing
from dynmkt.estimation.solution import Standing
from dynmkt.runtime.batch_map import batch_map, take
from dynmkt.workflow.analysis import tables
from dynmkt.workflow.inference.study import Study

_GOOD, _FAIR = 1 / 3, 0.55  # a posterior's spread over its prior's


def _priors(study: Study) -> tuple[Any, Any]:
    """The target, and the data of the fitted series."""
    from dynmkt.bayes.mcmc import chains  # these load NumPyro
    from dynmkt.workflow.inference import sampling

    if lost := [n for n, prior in study.options.settings.priors.items() if isinstance(prior, str)]:
        raise InputError(f"The prior of {listing(lost)} could not be saved. Call dm.sample again.")
    given = sampling.given(study.model, study.panel, study.options, study.fitted())
    return given[0], chains.prepare(*given)[0]


def _flat(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(len(draws), -1, draws.shape[-1])


def identification(study: Study) -> pd.DataFrame:
    from dynmkt.bayes.diagnostics import identification

    draws, own = take(study.results.draws, study.fitted()), study.chosen.params
    with study.options.arithmetic():
        arrays = _flat(draws.params), _flat(draws.included)
        target, data = _priors(study)
        found = study.widened(batch_map(identification.movement, target, data, *arrays, size=1))
    found[study.chosen.estimates.solution.standing != Standing.FREE] = np.nan
    prior, lower, upper, shift, narrowing = np.moveaxis(found, -1, 0)
    verdict = np.select(
        [narrowing < _GOOD, narrowing < _FAIR, narrowing > 0], ["good", "fair", "weak"], ""
    )
    columns = {"prior": prior, "prior_lower": lower, "prior_upper": upper}
    columns |= {name: own[name] for name in ("estimate", "lower", "upper")}
    columns |= {"shift": shift, "narrowing": narrowing, "identified": verdict}
    return tables.grid(study.panel.keys, {"parameter": tables.parameter_names(study)}, columns)


def evidence(study: Study) -> np.ndarray:
    """By series, the log marginal likelihood of the outcomes in their own units, and its error."""
    draws, lanes = study.results.draws, study.fitted()
    if draws.evidence is not None:
        found = np.column_stack([draws.evidence, draws.evidence_error])
    elif study.pooled or study.options.settings.method == "laplace":
        raise InputError(
            "A marginal likelihood needs the full posterior of series that are not pooled."
        )
    elif draws.nu is not None or not np.isnan(study.chosen.params["inclusion"]).all():
        raise InputError(
            "A marginal likelihood needs normal errors and no selection of inputs. Use the "
            "probabilities of inclusion, or a backtest."
        )
    else:
        from dynmkt.bayes.diagnostics import identification

        with study.options.arithmetic():
            target, data = _priors(study)
            z = batch_map(identification.places, target, data, _flat(draws.params[lanes]), size=1)
            z = z.reshape(len(z), *draws.params.shape[1:3], z.shape[-1])
            found = np.full((len(study.ok), 2), np.nan)
            for j, i in enumerate(lanes):
                found[i] = identification.marginal(
                    target, take(data, j), z[j], [*study.seeds[i], 3]
                )
                found[i, 0] -= identification.log_mass(target, take(data, j), z[j])
    found[:, 0] -= np.nansum(study.panel.training_y, axis=(1, 2)) * study.model.log
    return np.where(study.ok[:, None], found, np.nan)
