"""Every model, through every call that a user makes."""

import inspect
import json
from functools import partial

import numpy as np
import pandas as pd
import pytest

import dynmkt as dm
from dynmkt import models as m
from tests import catalogue, mixes, responses, themes
from tests.markets import MODEL, market

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")


def with_covariate(seed):
    rng, data = np.random.default_rng(seed), market(seed)
    data["jobless"] = 8 + rng.normal(0, 0.3, len(data)).cumsum()
    data["sales"] = (
        400 + 3 * data["tv"].shift(1, fill_value=60) ** 0.5 + rng.normal(0, 3, len(data))
    )
    data["sales"] -= 10 * data["jobless"].shift(1, fill_value=8)
    return data


# By name: the model, and its simulated data for a seed.
FITTED = {
    "nerlove_arrow": (MODEL, market),
    "drifting": (m.drifting(MODEL, "tv"), market),
    "covariate": (m.ForecastCovariate(["sales", "jobless"], media="tv"), with_covariate),
    **{n: (case.model, partial(catalogue.simulate, case)) for n, case in catalogue.CASES.items()},
    **{n: (case.model, partial(responses.simulated, n)) for n, case in responses.CASES.items()},
}
SAMPLED = {
    "bsts": (m.BSTS("sales", media="tv", controls="price", trend="slope", season=4), market),
    "mix": (m.MarketingMix("sales", media=mixes.MEDIA, harmonics=1), mixes.market),
    "wearout": (m.Wearout("calls", media=themes.THEMES[:2], variant=1), themes.market),
}
CASES = FITTED | SAMPLED


def awkward(simulate):
    """Two series with monthly dates, blanks, and a key and a column that are not ASCII."""
    frames = [simulate(seed).assign(région=name) for seed, name in enumerate(["Zürich", "東京"])]
    months = pd.date_range("2010-01-01", periods=len(frames[0]), freq="MS")
    return pd.concat([frame.assign(week=months) for frame in frames], ignore_index=True)


def test_no_model_is_left_out():
    kinds = [own for own in vars(m).values() if inspect.isclass(own) and issubclass(own, m.Model)]
    tried = {type(model) for model, _ in CASES.values()}
    assert set(kinds) - tried == {m.Model, m.NonlinearModel}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "nerlove_arrow")) for n in CASES]
)
def test_a_model_is_estimated_used_saved_and_reported(name, tmp_path):
    model, simulate = CASES[name]
    data, sampled = awkward(simulate), name in SAMPLED
    data.loc[[20, 41, 150], model.outcomes[-1]] = np.nan
    options = {"date": "week", "by": "région"}
    options |= {"chains": 2, "warmup": 100, "draws": 200} if sampled else {"draws": 1000}

    result = (dm.sample if sampled else dm.fit)(model, data, holdout=8, **options)
    assert (result.series["status"] == "ok").all()
    assert "Zürich" in result.summary()
    json.dumps(result.to_dict(), allow_nan=False)
    parts, actual = result.contributions.sum(axis=1), result.predictions["actual"].dropna()
    np.testing.assert_allclose(parts[actual.index], actual, rtol=1e-8)

    forecast = result.forecast(periods=5)
    assert ((forecast["lower"] < forecast["mean"]) & (forecast["mean"] < forecast["upper"])).all()
    test = dm.backtest(model, data, origins=2, horizons=[1], posterior=sampled, **options)
    assert test.forecasts["mean"].notna().all() and "naive" in test.summary()

    if sampled:
        assert np.isfinite(dm.plan(result, reallocate=True).totals["gain"])

    result.save(tmp_path / "fit.dynmkt")
    again = dm.load(tmp_path / "fit.dynmkt")
    # The file holds the data and the estimates or draws, and nothing for each state and period.
    count = len(result.params) // 2
    numbers = data.size + 2 * count * (400 if sampled else 2 * count)
    assert (tmp_path / "fit.dynmkt").stat().st_size < 10_000 + 9 * numbers
    assert again.model == result.model
    pd.testing.assert_frame_equal(again.params, result.params)
    pd.testing.assert_frame_equal(again.forecast(periods=5), forecast)
    again.report(tmp_path / "report.html")
    assert "東京" in (tmp_path / "report.html").read_text("utf-8")
