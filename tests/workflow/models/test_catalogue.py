"""Every linear model of the catalogue is recovered, planned from and fitted robustly."""

import numpy as np
import pandas as pd
import pytest

import dynmkt as dm
from tests.catalogue import CASES, panel
from tests.markets import fit


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_model_is_recovered_planned_from_and_fitted_robustly(name):
    (model, truth, _), data = CASES[name], panel(CASES[name], 2)
    data.loc[[20, 41, 150], model.outcomes[-1]] = np.nan
    result = fit(data, model, holdout=8, draws=1000)
    estimate, se = (result.params[column].unstack() for column in ("estimate", "se"))
    known = [p.name for p in model.parameters() if p.linear]
    assert not ((estimate - pd.Series(truth))[known].abs() > 4 * se[known]).any(axis=None)
    if model.media:
        returns = result.returns()
        assert (returns["average_lower"] <= returns["average_upper"]).all()
        assert dm.plan(result, budget=500, periods=4).totals["cost"] == pytest.approx(500)
    if name == "regimes":
        with pytest.raises(dm.InputError, match="linear Gaussian"):
            fit(data, model, robust=True)
    else:
        robust = fit(data, model, robust=True, path_points=2).series
        assert (robust["status"] == "ok").all() and np.isfinite(robust["gamma_min"]).all()
