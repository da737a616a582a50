"""Starting values and bounds, on simulated data."""

import json
import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import dynmkt as dm
from dynmkt import cli
from dynmkt import models as m
from dynmkt.cli import flags
from tests import mixes
from tests.markets import MODEL, fit, market, markets, notes
from tests.workflow.models.test_every_model import FITTED

# Both exclude the simulated truth, which is 0.7 and 2.
BOUNDS = {"carryover": (None, 0.5), "radio": (3, math.inf)}
ARMA = m.Structural("sales", blocks=m.ARIMA(2, 0, 2))


@pytest.fixture(scope="module")
def bounded():
    return fit(market(), bounds=BOUNDS, starts={"radio": 4})


def test_bounds_that_bind_give_the_fit_that_is_fixed_there(bounded):
    held = fit(market(), fixed={"carryover": 0.5, "radio": 3})
    assert_allclose(bounded.params[["estimate", "se"]], held.params[["estimate", "se"]], rtol=1e-5)
    assert_allclose(bounded.series["loglik"], held.series["loglik"], atol=1e-8)
    reasons = bounded.params.loc["North", "reason"]
    assert set(reasons.index[reasons == "at the bound that you gave"]) == set(BOUNDS)
    assert "'carryover' stops at your upper bound of 0.5" in notes(bounded)
    assert "'radio' stops at your lower bound of 3" in notes(bounded)


def test_bounds_that_do_not_bind_cut_only_the_intervals():
    data = market(carryover=0.38, radio=3.3)
    free, inside = fit(data), fit(data, bounds=BOUNDS)
    assert free.params.loc[("North", "carryover"), "estimate"] < 0.5
    apart = (inside.params["estimate"] - free.params["estimate"]) / free.params["se"]
    assert_allclose(apart, 0, atol=1e-5)
    assert_allclose(inside.params["se"], free.params["se"], rtol=1e-5)
    assert "your" not in notes(inside)
    assert free.params.loc[("North", "carryover"), "upper"] > 0.5
    assert inside.params.loc[("North", "carryover"), "upper"] == 0.5
    half_life = [each.derived.loc[("North", "half_life"), "upper"] for each in (inside, free)]
    assert half_life[0] <= 1 < half_life[1]


def test_bounds_survive_saving_refits_backtests_and_checkpoints(bounded, tmp_path):
    bounded.save(tmp_path / "fit.dynmkt")
    loaded = dm.load(tmp_path / "fit.dynmkt")
    assert loaded.to_dict() == bounded.to_dict()
    refitted = loaded.append(market(weeks=110).iloc[108:], refit=True)
    assert refitted.params.loc[("North", "carryover"), "estimate"] == 0.5

    test = dm.backtest(MODEL, market(), date="week", origins=1, horizons=[1], bounds=BOUNDS)
    expected = fit(market(), bounds=BOUNDS, holdout=1).predictions["mean"].iloc[-1]
    assert_allclose(test.forecasts["mean"].iloc[0], expected)

    for _ in range(2):
        resumed = fit(market(), bounds=BOUNDS, checkpoint=tmp_path / "job")
        assert_allclose(resumed.params["estimate"], bounded.params["estimate"], rtol=1e-5)
    for other in ({}, {"bounds": BOUNDS, "starts": {"carryover": 0.1}}):
        with pytest.raises(dm.InputError, match="belongs to another job"):
            fit(market(), checkpoint=tmp_path / "job", **other)


class Wave(m.Model):
    """A sine wave, whose likelihood has a narrow peak that the model's own start is far from."""

    def parameters(self):
        frequency = m.Parameter("frequency", lower=0.0, upper=3.0, starts=(0.3,))
        return [frequency, m.Parameter.variance("obs_var", self.y)]

    def system(self, params, inputs):
        wave = jnp.sin(params["frequency"] * inputs.time)[:, None]
        return dm.systems.LinearGaussian(
            transition=0,
            design=0,
            state_cov=0,
            initial_cov=0,
            obs_cov=params["obs_var"],
            obs_intercept=wave,
        )


def test_a_start_reaches_a_peak_that_the_search_misses_and_a_poor_one_does_no_harm():
    t = np.arange(60)
    data = pd.DataFrame({"t": t, "y": np.sin(2 * t) + np.random.default_rng(0).normal(0, 0.3, 60)})
    best = scipy.optimize.minimize_scalar(
        lambda w: np.sum((data["y"] - np.sin(w * t)) ** 2), bounds=(1.98, 2.02)
    )
    usual, helped, misled = (
        fit(data, Wave("y"), date="t", by=None, starts=starts)
        for starts in (None, {"frequency": 2.02}, {"frequency": 1.0})
    )
    assert abs(usual.params.loc["frequency", "estimate"] - 2) > 1
    assert_allclose(helped.params["estimate"], [best.x, best.fun / 60], rtol=1e-4)
    assert misled.series["loglik"].item() >= usual.series["loglik"].item()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (MODEL, {"starts": {"carryovr": 0.5}}, "no parameter 'carryovr' to start.*'carryover'"),
        (MODEL, {"bounds": {"tvv": (0, 1)}}, "no parameter 'tvv' to bound"),
        (MODEL, {"bounds": {"tv": (2, 1)}}, "lower bound of 'tv' is above"),
        (MODEL, {"bounds": {"tv": (1, 1)}}, "Both bounds of 'tv' are 1"),
        (MODEL, {"bounds": {"tv": (math.inf, None)}}, "leave 'tv' no possible value"),
        (MODEL, {"bounds": {"carryover": (1, 2)}}, "leave 'carryover' no possible value"),
        (MODEL, {"bounds": {"tv": 0}}, "0 for 'tv'; give .lower, upper."),
        (MODEL, {"bounds": {"tv": "01"}}, "for 'tv'; give .lower, upper."),
        (MODEL, {"bounds": {"tv": (math.nan, 1)}}, "for 'tv'; give .lower, upper."),
        (MODEL, {"bounds": [(0, 1)]}, "give a dictionary by name"),
        (MODEL, {"starts": {"tv": "big"}}, "'big' for 'tv'; give one number"),
        (MODEL, {"starts": {"tv": math.nan}}, "'tv' starts at nan"),
        (MODEL, {"starts": {"carryover": 1.2}}, r"'carryover' starts at 1.2, outside \[0, 1\]"),
        (MODEL, {"starts": {"radio": 1}, "bounds": BOUNDS}, "'radio' starts at 1, outside"),
        (MODEL, {"fixed": {"radio": 4}, "bounds": BOUNDS}, "'radio' is fixed"),
        (MODEL, {"fixed": {"tv": 4}, "starts": {"tv": 4}}, "'tv' is fixed"),
        (ARMA, {"starts": {"ar1": 1.3}}, "not stationary at the starting values of 'ar1'"),
        (ARMA, {"starts": {"ma1": 0.1, "ma2": 1.2}}, "not invertible"),
        (ARMA, {"bounds": {"ar1": (2, 3)}}, "leave 'ar1' no possible value"),
    ],
)
def test_a_faulty_start_or_bound_is_refused_by_name(model, options, message):
    with pytest.raises(dm.InputError, match=message):
        fit(market(), model, **options)


def test_a_start_or_bound_with_no_effect_is_named():
    with pytest.warns(dm.DataWarning) as caught:
        dm.fit(MODEL, market(), date="week", starts={"tv": 1}, bounds={"carryover": (0, 1.5)})
    said = " ".join(str(each.message) for each in caught)
    assert "starting value of 'tv' has no effect" in said
    assert "bound of 1.5 on 'carryover' has no effect" in said
    with pytest.raises(dm.InputError, match="'bounds' is an option of a fit"):
        dm.sample(MODEL, market(), date="week", bounds=BOUNDS)


def test_a_flag_takes_a_name_with_a_comma():
    assert flags.assignments("synergy[tv,radio]=1,tv=2") == {"synergy[tv,radio]": 1, "tv": 2}
    assert flags.ranges("tv=0:,effect[1,tv]=:2") == {"tv": (0, None), "effect[1,tv]": (None, 2)}


def test_the_flags_give_the_same_fit(bounded, tmp_path, capsys):
    market().to_csv(tmp_path / "sales.csv", index=False)
    line = "--y sales --media tv,radio --controls price --date week --by region --json"
    line += " --bounds carryover=:0.5,radio=3: --starts radio=4"
    assert cli.main(["fit", str(tmp_path / "sales.csv"), *line.split()]) == 0
    assert json.loads(capsys.readouterr().out)["series"][0]["loglik"] == pytest.approx(
        bounded.series["loglik"].item()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"shared": "carryover"},
        {"shared": "tv"},
        {"kappa": 0.5, "path_points": 4},
        {"method": "em"},
        {"method": "bhhh"},
        {"precision": "float32"},
    ],
    ids=str,
)
def test_every_way_of_fitting_keeps_to_the_bounds(options):
    result = fit(markets(2), bounds=BOUNDS, starts={"carryover": 0.2}, **options)
    assert (result.series["status"] == "ok").all()
    estimates = result.params["estimate"].unstack()
    assert (estimates["carryover"] == 0.5).all() and (estimates["radio"] == 3).all()
    assert len(result.notes.xs("bounded", level="kind")) == 4


@pytest.mark.slow
@pytest.mark.parametrize("name", FITTED)
def test_every_model_takes_starts_and_bounds(name):
    """The best determined parameter is bounded one standard error above its estimate."""
    model, simulate = FITTED[name]
    data = simulate(0)
    free = fit(data, model, date=None, by=None)
    table = free.params.loc[[p.name for p in model.parameters()]]
    upper = pd.Series({p.name: p.upper for p in model.parameters()})
    table = table[table["estimate"] + 2 * table["se"] < upper]
    chosen = (table["estimate"].abs() / table["se"]).idxmax()
    estimate, error = table.loc[chosen, ["estimate", "se"]]
    limits = {"bounds": {chosen: (estimate + error, None)}, "starts": {chosen: estimate + error}}
    result = fit(data, model, date=None, by=None, **limits)
    assert result.series["status"].item() == "ok"
    assert result.params.loc[chosen, "estimate"] >= estimate + error
    # By the quadratic approximation, one standard error costs 0.5 in log-likelihood.
    assert -1e-6 < free.series["loglik"].item() - result.series["loglik"].item() < 1


@pytest.mark.slow
def test_a_fit_under_priors_keeps_its_draws_within_the_bounds():
    model = m.MarketingMix("sales", media=mixes.MEDIA, controls="price", harmonics=1)
    carryover = f"carryover[{mixes.MEDIA[0]}]"
    bounds = {carryover: (0.1, 0.2), "price": (0, None)}
    result = fit(mixes.market(0), model, by=None, bounds=bounds, starts={carryover: 0.2})
    assert result.series["status"].item() == "ok"
    assert 0.1 < result.params.loc[carryover, "lower"] < result.params.loc[carryover, "upper"] < 0.2
    assert result.params.loc["price", "lower"] > 0
    assert f"Your bounds confine the prior of '{carryover}'" in notes(result)
    assert result.identification.loc[carryover, "prior_upper"] < 0.2
