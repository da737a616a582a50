"""Fifteen simulated channels with bursts of spend, and a control that lowers sales."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import dynmkt as dm

pytestmark = [pytest.mark.filterwarnings("ignore::dynmkt.DataWarning"), pytest.mark.slow]
MEDIA = [f"channel_{letter}" for letter in "abcdefghijklmno"]
WEEKS = 156


def bursts():
    rng = np.random.default_rng(0)
    on = np.repeat(rng.random((WEEKS // 3, 15)) < 0.25, 3, axis=0)
    table = pd.DataFrame(on * rng.gamma(4, 100, on.shape), columns=MEDIA)
    table["rival"] = rng.gamma(2, 20, WEEKS) * (rng.random(WEEKS) < 0.5)
    stock = lfilter([1], [1, -0.6], table[MEDIA] ** 0.5 @ np.linspace(0.5, 3, 15))
    sales = 2000 + stock - 2 * table["rival"] + rng.normal(0, 10, WEEKS)
    return table.assign(sales=sales, week=pd.date_range("2021-01-04", periods=WEEKS, freq="7D"))


DATA = bursts()
MODEL = dm.models.NerloveArrow("sales", media=MEDIA, controls="rival")


def test_the_parts_are_the_fitted_value_and_every_channel_is_reported(tmp_path):
    result = dm.fit(MODEL, DATA)
    p, parts = result.params["estimate"], result.contributions
    pushes = DATA[MEDIA] ** 0.5 * p[MEDIA]
    pushes.iloc[0] = 0  # the first week's spend is part of the starting stock
    stocks = lfilter([1], [1, -p["carryover"]], pushes, axis=0)
    assert_allclose(parts[MEDIA], stocks, atol=1e-8)
    assert_allclose(parts["rival"], p["rival"] * DATA["rival"], atol=1e-8)
    assert p["rival"] < 0
    assert_allclose(parts["baseline"], p["intercept"] / (1 - p["carryover"]))
    start = parts["starting_stock"].iloc[0] * p["carryover"] ** np.arange(WEEKS)
    fitted = parts["baseline"] + start + stocks.sum(axis=1) + parts["rival"]
    assert_allclose(parts.drop(columns="unexplained").sum(axis=1), fitted)
    assert_allclose(parts.sum(axis=1), DATA["sales"])
    returns = result.returns(horizon=0)
    assert_allclose(returns["average"] * returns["spend"], parts[MEDIA].sum())

    plan = dm.plan(result, budget=5000, periods=4)
    plan.report(tmp_path / "report.html")
    for shown in (result.summary(), plan.summary(), (tmp_path / "report.html").read_text("utf-8")):
        assert [name for name in MEDIA if name not in shown] == []


def test_the_planner_values_the_past_as_the_decomposition_does():
    result = dm.sample(MODEL, DATA, method="laplace")
    parts = result.contributions[1:]  # a replay starts from the first week
    replay = dm.plan(result, reallocate=True, horizon=0, pin={"*": 0})
    assert_allclose(replay.channels["current_spend"], DATA[MEDIA][1:].sum())
    assert_allclose(replay.totals["current_outcome"], parts.sum().sum())
    assert_allclose(replay.totals["outcome"], parts.drop(columns=MEDIA).sum().sum())
    assert_allclose(replay.totals["gain"], -parts[MEDIA].sum().sum())
