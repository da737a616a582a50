"""With no table of future inputs, a control that trends or wanders is not set to its mean."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dynmkt as dm
from tests.markets import fit, market

WALK = 5 + np.random.default_rng(0).normal(0, 0.2, 108).cumsum()
WAVE = 5 + np.sin(2 * np.pi * np.arange(108) / 52) + np.random.default_rng(0).normal(0, 0.1, 108)
PRICES = {
    "season": (WAVE, WAVE[-52:-49], "repeats its values of a year before"),
    "count": (np.arange(1.0, 109), [109, 110, 111], "continues along its straight line"),
    "walk": (WALK, [WALK[-1]] * 3, "stays at its last value"),
    "step": (np.r_[[4.0] * 70, [6.0] * 38], [6] * 3, "stays at its last value"),
}


def priced(price):
    data = market()
    return data.assign(sales=data["sales"] - 15 * (price - data["price"]), price=price)


def future(price):
    return pd.DataFrame({"tv": 0.0, "radio": 0.0, "price": price})


@pytest.mark.filterwarnings("ignore:.*no dates are read")
@pytest.mark.parametrize("case", PRICES)
def test_it_is_carried_on_with_a_warning(case):
    past, coming, words = PRICES[case]
    result = fit(priced(past))
    with pytest.warns(dm.DataWarning, match=f"'price' {words}"):
        forecast = result.forecast(periods=3, spend="zero")
    assert_allclose(forecast, result.forecast(future(coming)))
    assert words in forecast.attrs["basis"] and "training mean" not in forecast.attrs["basis"]


@pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
def test_each_series_has_its_own_course_and_a_blank_is_not_the_last_value():
    data = pd.concat([priced(np.arange(1.0, 109)), market(1, region="South")], ignore_index=True)
    data.loc[107, "price"] = np.nan
    result, mean = fit(data), market(1)["price"].mean()
    given = future([109, 110, mean, mean]).assign(region=["North"] * 2 + ["South"] * 2)
    assert_allclose(result.forecast(periods=2, spend="zero"), result.forecast(given))


def test_a_control_that_scatters_stays_at_its_mean_without_a_warning():
    result = fit(market())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        forecast = result.forecast(periods=3)
    assert "each control at its training mean" in forecast.attrs["basis"]


def test_a_plan_says_what_it_assumed():
    plan = dm.plan(fit(priced(WALK)), margin=1.0)
    assert any("'price' stays at its last value" in note for note in plan.notes)


def test_a_column_of_a_future_table_that_is_not_read_is_named():
    coming = market(weeks=110)[108:]
    result = fit(market())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result.forecast(coming)
    with pytest.warns(dm.DataWarning, match="nothing is read from 'print'"):
        result.forecast(coming.assign(print=5.0))
