"""Posteriors with particles, Bayes factors and reallocation, through the public calls."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import stats

import dynmkt as dm
from dynmkt import models as m
from dynmkt.cli import main
from tests import shared, themes
from tests.markets import MODEL, markets, notes

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
slow = pytest.mark.slow
Y = np.array([2.5, 0.4, 3.9, 1.2, 0.1, 5.2, 0.9, 2.2, 1.6, 0.3])
DATA = pd.DataFrame({"y": Y})


class Squared(m.NonlinearModel):
    """y = x + x²/2 + noise, for independent x about `level`. The extended filter is biased."""

    def parameters(self):
        return [m.Parameter("level", lower=-0.5, starts=(0.5,))]

    def states(self):
        return [m.State("x")]

    def priors(self, inputs):
        return {"level": dist.Normal(0.0, 1.0)}

    def system(self, params, inputs):
        return dm.Nonlinear(
            transition=lambda x, v: v["level"] + 0 * x,
            observation=lambda x, v: x + x**2 / 2,
            state_cov=0.5,
            obs_cov=0.5,
            initial_mean=jnp.array([params["level"]]),
            initial_cov=0.5,
            params=params,
        )


def by_quadrature():
    """The posterior's mean and deviation, and the log marginal likelihood."""
    level, x = np.linspace(-0.5, 4, 901), np.linspace(-6, 9, 1501)
    each = stats.norm.pdf(x, level[:, None], 0.5**0.5) @ stats.norm.pdf(
        Y, (x + x**2 / 2)[:, None], 0.5**0.5
    )
    mass = (each * 0.01).prod(axis=1) * stats.norm.pdf(level) / stats.norm.sf(-0.5) * 0.005
    mean = mass @ level / mass.sum()
    return mean, (mass @ (level - mean) ** 2 / mass.sum()) ** 0.5, np.log(mass.sum())


@pytest.mark.parametrize(
    "options",
    [
        {"particles": 64},
        pytest.param({"method": "pmmh"}, marks=slow),
        pytest.param({"method": "particle_gibbs"}, marks=slow),
    ],
    ids=str,
)
@pytest.mark.thorough
def test_particles_remove_the_extended_filters_bias(options):
    mean, deviation, total = by_quadrature()
    found = dm.sample(Squared("y"), DATA, chains=2, warmup=200, draws=1500, **options)
    row, (value, error) = found.params.loc["level"], found.marginal_likelihood.iloc[0]
    assert abs(row["estimate"] - mean) < 4 * row["mcse"] and abs(row["se"] / deviation - 1) < 0.1
    assert abs(value - total) < 4 * error < 0.2
    plain = dm.sample(Squared("y"), DATA, chains=2, warmup=200, draws=1500).params.loc["level"]
    assert abs(plain["estimate"] - mean) > 8 * row["mcse"]


class Mean(m.Model):
    def parameters(self):
        return [m.Parameter("mean", linear=True), m.Parameter.variance("obs_var", "y")]

    def system(self, params, inputs):
        terms = {"transition": 0, "design": 0, "state_cov": 0, "initial_cov": 0}
        return dm.LinearGaussian(**terms, obs_cov=params["obs_var"], obs_intercept=params["mean"])


@pytest.mark.thorough
def test_bayes_factors_and_priors_match_a_direct_sum(tmp_path):
    variance, posteriors, totals = np.linspace(0.01, 60, 6000), {}, []
    for centre in (2.0, 5.0):
        priors = {"mean": dist.Normal(centre, 0.5), "obs_var": dist.LogNormal(1.0, 0.7)}
        dm.sample(Mean("y"), DATA, priors=priors, chains=2).save(tmp_path / "fit")
        posteriors[f"about {centre}"] = dm.load(tmp_path / "fit")
        covs = (v * np.eye(10) + 0.25 for v in variance[::10])
        mass = [stats.multivariate_normal.pdf(Y - centre, cov=cov) for cov in covs]
        totals.append(np.log(mass @ stats.lognorm.pdf(variance[::10], 0.7, scale=np.e) * 0.1))
    table = dm.compare(posteriors).table
    np.testing.assert_allclose(table["log_marginal_likelihood"], totals, atol=0.03)
    assert table["rejected"].tolist() == [False, True] and table[
        "probability"
    ].sum() == pytest.approx(1)

    found, draws = posteriors["about 2.0"].identification, posteriors["about 2.0"].draws()
    scores = (np.log(draws["obs_var"]) - 1) / 0.7
    expected = [np.exp(1 + 0.7 * 1.959964), scores.mean(), scores.std(ddof=0)]
    columns = ["prior_upper", "shift", "narrowing"]
    np.testing.assert_allclose(found.loc["obs_var", columns].astype(float), expected, atol=1e-3)
    assert found["narrowing"]["mean"] == pytest.approx(draws["mean"].std(ddof=0) / 0.5)
    with pytest.raises(dm.InputError, match="needs none"):
        dm.sample(Mean("y"), DATA, method="pmmh")


def test_a_fit_has_errors_ahead_and_reallocates_each_period():
    fit = dm.fit(MODEL, markets(2), date="week", by="region", holdout=12)
    errors, held = fit.errors_ahead(12).loc[("R1", "holdout")], fit.predictions.loc["R1"].tail(12)
    assert errors["periods"].tolist() == list(range(12, 0, -1))
    assert errors["mad"][1] == pytest.approx((held["actual"] - held["mean"]).abs().mean())

    plan = dm.plan(fit, reallocate=True, periods=2, horizon=0)
    current = plan.channels["current_spend"].loc["R1"].sum() / 2
    squares = fit.params.loc["R1", "estimate"][["tv", "radio"]].to_numpy() ** 2
    np.testing.assert_allclose(plan.spend.loc["R1"], [current * squares / squares.sum()] * 2, 1e-6)
    with pytest.raises(dm.InputError, match="needs a posterior"):
        dm.plan(fit, reallocate=True)


@slow
def test_the_command_saves_a_fit_whose_reallocation_pays_in_fresh_markets(tmp_path, capsys):
    table = themes.market(100)
    table.to_csv(tmp_path / "themes.csv", index=False)
    flags = "--y calls --controls price,lines --competitor rival --emotional call,re* --json"
    flags += f" --media {','.join(themes.THEMES)} --chains 2 --warmup 300 --draws 400"
    assert main(["wearout", str(tmp_path / "themes.csv"), *flags.split(), f"--out={tmp_path}"]) == 0
    (series,) = json.loads(capsys.readouterr().out)["series"]
    assert series["particle_efficiency"] > 0.3 and series["marginal_likelihood"]["mcse"] < 0.3
    price = series["params"]["price"]
    assert abs(price["estimate"] + 9) < 4 * price["se"] < 6
    assert "pooling terms" in (tmp_path / "report.html").read_text("utf-8")

    plan = dm.plan(tmp_path, reallocate=True, horizon=0).spend.to_numpy()
    before, changed = table[themes.THEMES].to_numpy()[1:], table.copy()
    assert ((plan > 0) == (before > 0)).all() and (plan.sum(1) <= before.sum(1) + 1e-6).all()
    changed.loc[1:, themes.THEMES] = plan
    new, old = (themes.paths(each, 7, count=200)[0].sum(0) for each in (changed, table))
    assert (new > old).all()


@slow
def test_channels_that_never_rest_are_called_out(tmp_path):
    model = m.Wearout("sales", media=[f"mdsp_{c}" for c in ("dm", "inst", "vidtr", "on", "sem")])
    data = shared.path("data/retailer_mmm_weekly.csv")
    with pytest.raises(dm.InputError, match="almost never off air"):
        dm.sample(model, data)
    found = dm.sample(model, data, method="nuts", chains=2, warmup=100, draws=100)
    found.report(tmp_path / "report.html")
    for text in (notes(found), (tmp_path / "report.html").read_text("utf-8")):
        assert "recovery and pooling are not identified" in text


@slow
def test_instruments_find_the_effect_of_a_price_that_follows_demand_and_bounds_keep_flights():
    table, (cost, demand) = themes.market(3), np.random.default_rng(0).normal(size=(2, 114))
    moved = 0.1 * cost + 0.1 * demand
    table = table.assign(price=table["price"] + moved, calls=table["calls"] - 9 * moved + demand)
    model = themes.model(variant=5, instruments="cost")
    found = dm.sample(model, table.assign(cost=cost), chains=2, warmup=300, draws=300)
    price = found.params.loc["price"]
    assert abs(price["estimate"] + 9) < 2 and found.params["estimate"]["residual[price]"] > -4
    plan = dm.plan(found, reallocate=True, periods=8, bounds={"call": (0.01, 400)})
    assert ((plan.spend.to_numpy() > 0) == (table[themes.THEMES].tail(8) > 0)).all(axis=None)


@slow
def test_a_fit_allows_for_its_estimates_in_the_carry_over():
    fit = dm.fit(themes.model(media=themes.THEMES[:2], emotional=(), variant=1), themes.market())
    rate, forgetting = fit.derived.loc["carryover"], fit.params.loc["forgetting"]
    ends = 1 / (1 + np.exp(forgetting[["upper", "lower"]].to_numpy(float)))
    assert rate["upper"] - rate["lower"] == pytest.approx(ends[1] - ends[0], rel=0.4)
