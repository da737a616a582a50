"""Every model, through every call that a user makes."""

import inspect
import json
import os
import subprocess
import sys
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import dynmkt as dm
from dynmkt import models as m
from tests import catalogue, curves, mixes, responses, themes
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
    "own_curve": (m.NerloveArrow("sales", media="tv", response=curves.Tanh()), curves.sales),
    "bass": (m.Bass("y0", media="tv"), partial(responses.simulated, "multiplier")),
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
# One case of each class. The rest are other blocks and options of the same classes.
FIRST = {type(model): name for name, (model, _) in reversed(CASES.items())}
ROWS = 49  # These and a report's forecast are padded to one length, and so share their programs.
SHORT = {"chains": 1, "warmup": 50, "draws": 10, "max_tree_depth": 3}


def awkward(simulate):
    """Two series with monthly dates, blanks, and a key and a column that are not ASCII."""
    frames = [simulate(seed).assign(région=name) for seed, name in enumerate(["Zürich", "東京"])]
    months = pd.date_range("2010-01-01", periods=len(frames[0]), freq="MS")
    return pd.concat([frame.assign(week=months) for frame in frames], ignore_index=True)


@pytest.mark.thorough
@pytest.mark.parametrize("name", [*FIRST.values(), "own_curve"])
def test_a_small_case_of_each_class_goes_through_every_call(name, tmp_path):
    model, simulate = CASES[name]
    model = replace(model, substeps=1) if hasattr(model, "substeps") else model
    data, sampled = simulate(0)[:ROWS], name in SAMPLED
    posterior = dm.sample(model, data, **SHORT)
    assert np.isfinite(posterior.draws()).all(axis=None)
    result = posterior if sampled else dm.fit(model, data, draws=100)
    assert (result.series["status"] == "ok").all() and (posterior.series["status"] == "ok").all()

    with jax.enable_x64(True):
        loglik = dm.bind(model, data).loglik(result.bind().params)
    assert np.isfinite(loglik) and (sampled or np.isclose(loglik, result.series["loglik"].item()))

    forecast = result.forecast(periods=2)
    assert ((forecast["lower"] < forecast["mean"]) & (forecast["mean"] < forecast["upper"])).all()
    options = SHORT | {"posterior": True} if sampled else {"draws": 100}
    backtest = dm.backtest(model, data, origins=1, horizons=1, **options)
    assert backtest.forecasts.loc["model", "mean"].notna().all()
    if model.media:
        # A report plans for as many periods, so the two share their programs.
        totals = dm.plan(result, change="-30%:+30%", periods=ROWS).totals
        assert np.isfinite(totals["gain"]) and totals["cost"] <= totals["current_cost"] * (1 + 1e-9)
        assert np.isfinite(dm.returns(result).total["roi"].iloc[-1])
        why = dm.explain(result)
        np.testing.assert_allclose(why.due_to["estimate"].sum(), why.change)
        assert dm.check(model, data).summary()

    page = result.write(tmp_path).read_text("utf-8")
    assert "data:image/svg" in page and ('id="planner"' in page) == bool(model.media)
    again = dm.load(tmp_path)
    assert again.model == result.model
    pd.testing.assert_frame_equal(again.forecast(periods=2), forecast)


def test_no_model_is_left_out():
    kinds = [own for own in vars(m).values() if inspect.isclass(own) and issubclass(own, m.Model)]
    assert set(kinds) - set(FIRST) == {m.Model, m.NonlinearModel}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=pytest.mark.thorough if n == "nerlove_arrow" else pytest.mark.slow)
        for n in CASES
    ],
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


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"method": "gibbs"}, {"errors": m.StudentT()}], ids=str)
def test_the_other_samplers_find_an_effect_and_are_saved(options, tmp_path):
    model, data = m.BSTS("sales", media="tv", response="sqrt", lag=0), market(radio=0, price=0)
    posterior = dm.sample(model, data, chains=2, warmup=100, draws=100, **options)
    effect = posterior.params.loc["tv"]
    assert abs(effect["estimate"] - 4) < 4 * effect["se"] < 2
    assert ("Student-t errors" in " ".join(posterior.summary().split())) == ("errors" in options)
    posterior.save(tmp_path / "posterior.dynmkt")
    again = dm.load(tmp_path / "posterior.dynmkt")
    pd.testing.assert_frame_equal(again.draws(), posterior.draws())
    pd.testing.assert_frame_equal(again.forecast(periods=2), posterior.forecast(periods=2))


@pytest.mark.thorough
def test_a_fit_under_xlas_optimiser_agrees_with_one_without(tmp_path):
    """The other tests switch the optimiser off to compile sooner, and users leave it on."""
    market().to_csv(path := tmp_path / "sales.csv", index=False)
    command = f"fit {path} --y sales --media tv,radio --controls price --json".split()
    plain = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    printed = subprocess.check_output([sys.executable, "-m", "dynmkt", *command], env=plain)
    params = json.loads(printed)["series"][0]["params"]
    expected = dm.fit(MODEL, market()).params["estimate"]
    np.testing.assert_allclose(
        [params[name]["estimate"] for name in expected.index], expected, 1e-6
    )
