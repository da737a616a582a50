"""Every model of the catalogue, through everything that a fit can do."""

import json

import numpy as np
import pandas as pd
import pytest

import dynmkt as dm
from tests.catalogue import CASES, panel
from tests.markets import fit

_QUICK = ("varx",)
EACH = [pytest.param(name, marks=[pytest.mark.slow] * (name not in _QUICK)) for name in CASES]
pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")


def awkward(case):
    """Monthly dates, blanks and a key that is not ASCII."""
    data = panel(case, 2).replace("R0", "Zürich")
    data["week"] = np.tile(pd.date_range("2010-01-01", periods=108, freq="MS"), 2)
    data.loc[[20, 41, 150], case.model.outcomes[-1]] = np.nan
    return data


@pytest.mark.parametrize("name", EACH)
def test_a_model_is_fitted_used_and_saved(name, tmp_path):
    model, truth, _ = CASES[name]
    result = fit(awkward(CASES[name]), model, holdout=8, draws=1000)
    assert (result.series["status"] == "ok").all()
    estimate, se = (result.params[column].unstack() for column in ("estimate", "se"))
    known = [p.name for p in model.parameters() if p.linear]
    assert not ((estimate - pd.Series(truth))[known].abs() > 4 * se[known]).any(axis=None)
    json.dumps(result.to_dict(), allow_nan=False)

    parts, actual = result.contributions.sum(axis=1), result.predictions["actual"].dropna()
    np.testing.assert_allclose(parts[actual.index], actual, rtol=1e-8)
    forecast = result.forecast(periods=5)
    assert ((forecast["lower"] < forecast["mean"]) & (forecast["mean"] < forecast["upper"])).all()
    if model.media:
        returns = result.returns()
        assert (returns["average_lower"] <= returns["average_upper"]).all()

    result.write(tmp_path)
    again = dm.load(tmp_path / "fit.dynmkt")
    assert again.model == model
    pd.testing.assert_frame_equal(again.params, result.params)
    pd.testing.assert_frame_equal(again.forecast(periods=5), forecast)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_model_is_backtested_planned_from_and_fitted_robustly(name):
    model, data = CASES[name].model, awkward(CASES[name])
    test = dm.backtest(model, data, date="week", by="region", origins=2, horizons=[1])
    assert test.forecasts["mean"].notna().all()
    if model.media:
        plan = dm.plan(fit(data, model, draws=1000), budget=500, periods=4)
        assert plan.totals["cost"] == pytest.approx(500)
    if name == "regimes":
        with pytest.raises(dm.InputError, match="linear Gaussian"):
            fit(data, model, robust=True)
    else:
        robust = fit(data, model, robust=True, path_points=2).series
        assert (robust["status"] == "ok").all() and np.isfinite(robust["gamma_min"]).all()
