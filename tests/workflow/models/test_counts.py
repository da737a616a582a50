"""Counts through fits, posteriors, forecasts, returns, plans and saved files."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from scipy import stats

import dynmkt as dm
from dynmkt import models as m
from dynmkt.cli import main
from tests import shared
from tests.counts import orders

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")


def model(family, **options):
    return m.Structural("orders", family=family, exposure="visits", **options)


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["negative_binomial", "binomial"])
def test_with_no_moving_part_a_fit_is_statsmodels_regression(family):
    data = orders(family)
    fit, x = dm.fit(model(family, controls="price"), data), sm.add_constant(data["price"])
    if family == "binomial":
        outcomes = np.column_stack([data["orders"], data["visits"] - data["orders"]])
        peer = sm.GLM(outcomes, x, sm.families.Binomial()).fit()
    else:
        peer = sm.NegativeBinomial(data["orders"], x, exposure=data["visits"])
        peer = peer.fit(peer.fit(disp=False).params, method="newton", disp=False)
    assert_allclose(fit.params[["estimate", "se"]].T, [peer.params, peer.bse], rtol=1e-4)
    assert_allclose(fit.series["loglik"], peer.llf)

    forecast = fit.forecast(pd.DataFrame({"price": 5.0, "visits": [10, 400]}))
    signal = peer.params.iloc[:2] @ [1, 5]
    law = stats.binom([10, 400], 1 / (1 + np.exp(-signal)))
    if family != "binomial":
        size = 1 / peer.params.iloc[2]
        law = stats.nbinom(size, size / (size + np.exp(signal) * np.array([10, 400])))
    assert_allclose(forecast.T, [law.mean(), law.ppf(0.025), law.ppf(0.975)], rtol=1e-4)


@pytest.mark.slow
def test_the_van_drivers_of_durbin_and_koopman():
    """Section 14.3 has 0.0245 for the level's deviation, and -0.280 for the law."""
    blocks = [m.Level(), m.Season(12, drift=False), m.Regression("law", diffuse=True)]
    data = pd.read_csv(shared.path("data/seatbelts.csv"))
    fit = dm.fit(m.Structural("VanKilled", blocks=blocks, family="poisson"), data)
    assert fit.params.loc["level_var", "estimate"] ** 0.5 == pytest.approx(0.0245, abs=5e-4)
    assert fit.derived.loc["law", "estimate"] == pytest.approx(-0.28, abs=0.005)


@pytest.mark.thorough
def test_a_posterior_is_that_of_quadrature():
    data = pd.DataFrame({"orders": [0, 1, 0, 0, 0, 2, 0, 0, 0, 0]})
    plain, prior = m.Structural("orders", family="poisson"), dist.Normal(0.0, 3.0)
    draws = dm.sample(plain, data, priors={"intercept": prior}, warmup=50).draws()["intercept"]
    grid = np.linspace(-8, 3, 2000)
    mass = np.exp(3 * grid - 10 * np.exp(grid) - grid**2 / 18)
    mean, mode = np.average(grid, weights=mass), grid[mass.argmax()]
    # The Laplace approximation alone would centre the draws on the mode.
    assert abs(draws.mean() - mean) < 0.05 < mode - mean - 0.05


@pytest.mark.thorough
def test_a_mix_of_counts_goes_through_every_call(tmp_path):
    data = orders(periods=60, level=-2.0)
    simple = {"season": None, "order": "saturation_first", "adstock": "geometric"}
    mix = m.MarketingMix("orders", media="tv", family="poisson", exposure="visits", **simple)
    posterior = dm.sample(mix, data, chains=1, warmup=50, draws=50, max_tree_depth=4)
    assert "model of orders (a Poisson count)" in posterior.brief()
    roi = posterior.roi.loc["tv"]
    assert roi["lower"] < data["true_tv"].sum() / data["tv"].sum() < roi["upper"]
    assert_allclose(posterior.contributions.sum(axis=1), data["orders"])
    forecast = posterior.forecast(periods=2)
    assert (forecast[["lower", "upper"]] % 1 == 0).all(axis=None) and (forecast >= 0).all(axis=None)
    totals = dm.plan(posterior, change="-30%:+30%", periods=4).totals
    assert totals["gain"] >= 0 and totals["outcome"] == pytest.approx(
        4 * data["orders"].mean(), 0.5
    )
    posterior.save(tmp_path / "fit.dynmkt")
    pd.testing.assert_frame_equal(dm.load(tmp_path / "fit.dynmkt").forecast(periods=2), forecast)


@pytest.mark.parametrize(
    ("family", "column", "value", "message"),
    [
        ("poisson", "orders", -1, "is not a count"),
        ("negative_binomial", "orders", 2.5, "is not a count"),
        ("binomial", "orders", 1000, "more than the trials in 'visits'"),
        ("binomial", "visits", 80.5, "whole number of trials"),
        ("poisson", "visits", -3, "negative exposure"),
        ("poisson", "visits", 0, "count with no 'visits'"),
    ],
)
def test_an_impossible_cell_is_refused_by_row(family, column, value, message, tmp_path):
    data = orders(level=-2.0).astype({column: float})
    data.loc[5, column] = value
    data.to_csv(tmp_path / "orders.csv", index=False)
    with pytest.raises(dm.InputError, match=f"(row|line) 7.*{message}"):
        dm.fit(model(family), tmp_path / "orders.csv")


def test_the_data_check_takes_a_family_and_its_exposure(tmp_path, capsys):
    data, path = orders("binomial"), tmp_path / "orders.csv"
    command = f"check {path} --y orders --media tv --family binomial --exposure visits".split()
    data.to_csv(path, index=False)
    assert main(command) == 0
    data.loc[5, "orders"] = data.loc[5, "visits"] + 1
    data.to_csv(path, index=False)
    assert main(command) != 0 and "is more than the trials" in capsys.readouterr().err


def test_options_that_do_not_suit_counts_are_refused():
    for call, message in (
        (lambda: m.Structural("orders", blocks=m.Level(), exposure="visits"), "family="),
        (lambda: model("poisson", noise=True), "negative_binomial"),
        (lambda: model("student"), "dm.sample"),
        (lambda: model("poison"), "poisson"),
        (lambda: dm.fit(model("poisson"), orders(), robust=True), "minimax"),
        (lambda: dm.sample(model("poisson"), orders(), errors="poisson"), "option of the model"),
    ):
        with pytest.raises(dm.InputError, match=message):
            call()
