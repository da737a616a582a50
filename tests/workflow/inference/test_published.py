"""Published fits of public data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from dynmkt import models as m
from tests import markets
from tests.shared import path


def fit(model, data, date):
    return markets.fit(data, model, date=date, by=None)


def test_the_nile():
    result = fit(m.Structural("flow", blocks=m.Level()), path("data/nile.csv"), "year")
    np.testing.assert_allclose(result.params["estimate"], [1469.1, 15099], rtol=1e-4)
    np.testing.assert_allclose(result.diagnostics(9)["statistic"], [8.84, 0.61], atol=0.005)
    assert result.series["jarque_bera"].item() == pytest.approx(0.05, abs=0.005)


@pytest.mark.slow
def test_insurance_quotes_with_arma_errors():
    data = pd.read_csv(path("data/insurance_tv.csv"))
    data = data.assign(earlier=data["tv_advert"].shift())[1:]
    model = m.Structural("quotes", controls=["tv_advert", "earlier"], blocks=m.ARIMA(1, 0, 2))
    result = fit(model, data, "month")
    published = {"intercept": 2.1554, "tv_advert": 1.2527, "earlier": 0.1464}
    published |= {"ar1": 0.5123, "ma1": 0.9169, "ma2": 0.4591}
    assert dict(result.params["estimate"][list(published)]) == pytest.approx(published, abs=5e-4)
    assert result.series["loglik"].item() == pytest.approx(-23.94, abs=0.005)


@pytest.mark.parametrize("unit", [1, 1e6])
@pytest.mark.slow
def test_the_seat_belt_law_in_any_units(unit):
    data = pd.read_csv(path("data/seatbelts.csv"))
    data["petrol"] = np.log(data["PetrolPrice"]) * unit
    blocks = [m.Level(), m.Season(12, drift=False), m.Regression(["petrol", "law"], diffuse=True)]
    result = fit(m.Structural("drivers", blocks=blocks, log=True), data, "month")

    # The figures usually quoted from statsmodels, 0.004028 and 0.000269, are short of its optimum.
    inputs = np.column_stack([np.log(data["PetrolPrice"]), data["law"]])
    options = {"stochastic_seasonal": False, "mle_regression": False, "use_exact_diffuse": True}
    peer = sm.tsa.UnobservedComponents(
        np.log(data["drivers"]), "llevel", seasonal=12, exog=inputs, **options
    ).fit([0.004028, 0.000269], method="nm", xtol=1e-10, ftol=1e-12, maxiter=2000, disp=False)
    np.testing.assert_allclose(result.params["estimate"], peer.params[::-1], rtol=1e-4)
    effects = result.derived["estimate"] * [unit, 1]
    np.testing.assert_allclose(effects, peer.smoothed_state[-2:, -1], rtol=1e-5)
