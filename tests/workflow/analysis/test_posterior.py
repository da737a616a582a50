"""A posterior under the methods of a fit."""

import json

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats as arviz
from numpyro import distributions as dist
from scipy.stats import norm

import dynmkt as dm
from dynmkt import models as m
from dynmkt.bayes.mcmc import chains
from dynmkt.cli import main
from tests import catalogue, stored
from tests.markets import MODEL, fit, market, markets, notes

BSTS = m.BSTS("sales", media=["tv", "radio"], controls="price", response="sqrt", lag=0)
SHORT = {"date": "week", "by": "region", "chains": 2, "warmup": 200, "draws": 200}
DATA = markets(2)
pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")


def sample(data=DATA, model=BSTS, **options):
    return dm.sample(model, data, **SHORT | {"expected_size": 2} | options)


@pytest.fixture(scope="module")
def posterior():
    return sample(holdout=12)


@pytest.mark.core
def test_it_recovers_the_effects_and_its_parts_add_up(posterior):
    table = posterior.params.loc["R0"]
    for name, truth in {"tv": 4, "radio": 2, "price": -15, "carryover": 0.7}.items():
        assert abs(table["estimate"][name] - truth) < 3 * table["se"][name]
    np.testing.assert_allclose(posterior.contributions.sum(axis=1), DATA["sales"])
    held = posterior.predictions.query("holdout").loc["R1"]
    totals = posterior.cumulative.loc["R1"].sum()
    assert list(totals) == pytest.approx([held["actual"].sum(), held["mean"].sum(), 12])


def test_the_tables_json_and_summary_give_arviz_diagnostics(posterior):
    draws = posterior.draws("R0").to_numpy().T.reshape(-1, 2, 200)
    expected = {
        "r_hat": arviz.rhat(draws),
        "ess": arviz.ess(draws, method="bulk"),
        "ess_tail": arviz.ess(draws, method="tail", prob=(0.05, 0.95)),
    }
    exported = posterior.to_dict()["series"][0]
    for name, values in expected.items():
        np.testing.assert_allclose(posterior.params.loc["R0", name], values)
        np.testing.assert_allclose([p[name] for p in exported["params"].values()], values)
        worst = values.max() if name == "r_hat" else values.min()
        assert posterior.series.loc["R0", name] == exported[name] == pytest.approx(worst)
    assert "Tail ESS" in posterior.summary("R0") and "in the tails" in posterior.summary("R0")


@pytest.mark.thorough
def test_results_depend_on_the_seed_and_on_no_unit_neighbour_or_holdout(posterior):
    changed = DATA.assign(sales=DATA["sales"] * 1e6, tv=DATA["tv"] * 1e-4)
    changed.loc[DATA["week"] >= DATA["week"].iloc[-12], ["sales", "radio"]] *= 3
    broken = [market(5, region="Flat").assign(sales=1.0), market(6, region="Quiet").assign(tv=0)]
    other = sample(pd.concat([changed, *broken]), holdout=12)
    assert dict(other.series["status"]) == {
        "Flat": "constant",
        "Quiet": "ok",
        "R0": "ok",
        "R1": "ok",
    }
    assert "'tv' never runs" in notes(other)
    same, again = other.draws("R1")["tv"] / 1e8, sample(holdout=12, seed=1).draws("R1")["tv"]
    np.testing.assert_allclose(same, posterior.draws("R1")["tv"], rtol=1e-5)
    assert (again != posterior.draws("R1")["tv"]).all()


@pytest.mark.slow
def test_a_forecast_and_a_plan_match_the_draws_dense_moments(posterior):
    """Given its parameters, each draw's outcomes are jointly normal."""
    past, spend = DATA.query("region == 'R0'"), {"tv": [300.0, 0, 100], "radio": [50.0] * 3}
    alone = sample(past)
    x = {c: np.sqrt(np.append(past[c], spend[c])) for c in spend}
    price, y = np.append(past["price"], [past["price"].mean()] * 3), past["sales"].to_numpy()
    lags, means, covs = np.subtract.outer(*[np.arange(111)] * 2), [], []
    for p in alone.draws().itertuples():
        carry = np.tril(p.carryover ** np.abs(lags))
        mean = carry @ (p.tv * x["tv"] + p.radio * x["radio"]) + p.start * carry[:, 0]
        mean += p.price * price
        cov = y.var() + p.level_var * np.minimum.outer(lags[:, 0], lags[:, 0])
        cov += p.goodwill_var * carry @ carry.T + p.obs_var * np.eye(111)
        gain, mean = np.linalg.solve(cov[:108, :108], cov[:108, 108:]).T, mean + y[0] - mean[0]
        means.append(mean[108:] + gain @ (y - mean[:108]))
        covs.append(cov[108:, 108:] - gain @ cov[:108, 108:])

    weeks = pd.date_range(past["week"].max(), periods=4, freq="7D")[1:]
    future = pd.DataFrame({"region": "R0", "week": weeks, "price": price[-1], **spend})
    forecast = alone.forecast(future)
    np.testing.assert_allclose(forecast["mean"], np.mean(means, axis=0), rtol=1e-8)
    spread = np.sqrt(np.diagonal(covs, axis1=1, axis2=2))

    np.testing.assert_allclose(norm.cdf(forecast["upper"], means, spread).mean(axis=0), 0.975)

    candidates = {"given": spend, "none": {"tv": 0, "radio": 0}, "dear": {"tv": 9000}}
    plan = dm.plan(alone, candidates=candidates, periods=3, horizon=0, budget=1000, risk=1)
    assert list(plan.ranking.index) == ["given", "none", "dear"]
    totals = np.sum(means, axis=1)
    expected = totals.mean(), (totals.var() + np.sum(covs) / len(covs)) ** 0.5
    np.testing.assert_allclose(plan.ranking.loc["given", ["outcome", "sd"]].astype(float), expected)
    best = dm.plan(alone, budget=550, periods=3, horizon=0)
    assert best.totals["outcome"] > totals.mean() and best.totals["cost"] == pytest.approx(550)


@pytest.mark.thorough
def test_an_event_is_measured_against_the_counterfactual(tmp_path):
    start = DATA["week"].iloc[-12]
    data = DATA.assign(
        sales=DATA["sales"] + 80 * ((DATA["week"] >= start) & (DATA["region"] == "R1"))
    )
    found = dm.impact(BSTS, data, start=start, expected_size=2, **SHORT)
    for key, truth in (("R0", 0), ("R1", 12 * 80)):
        row = found.totals.loc[key]
        assert row["effect_lower"] < truth < row["effect_upper"]
        assert row["effect"] == pytest.approx(found.effects.loc[key, "effect"].sum())
    assert found.totals["p_value"]["R1"] < 0.01 and "clearly higher" in found.summary()
    page = found.write(tmp_path).read_text("utf-8")
    assert "clearly higher" in page and "In the holdout" not in page
    with pytest.raises(dm.InputError, match="no outcome from"):
        dm.impact(BSTS, data, start="2030-01-01", **SHORT)


@pytest.mark.core
def test_it_is_saved_extended_and_exported(posterior, tmp_path):
    posterior.save(tmp_path / "fit.dynmkt")
    again = dm.load(tmp_path / "fit.dynmkt")
    assert again.to_dict() == posterior.to_dict()
    pd.testing.assert_frame_equal(again.forecast(periods=3), posterior.forecast(periods=3))
    later = (
        markets(2).groupby("region").tail(1).assign(week=lambda d: d["week"] + pd.Timedelta("7D"))
    )
    pd.testing.assert_frame_equal(again.append(later).params, posterior.params)
    tree = posterior.to_arviz("R0")
    np.testing.assert_array_equal(tree["posterior"]["tv"][1], posterior.draws("R0")["tv"][1])


@pytest.mark.slow
def test_the_command_repeats_itself_and_warns_of_short_chains(tmp_path, capsys):
    DATA.to_csv(tmp_path / "sales.csv", index=False)
    flags = "--y sales --media tv,radio --controls price --by region --response sqrt --lag 0 --json"
    command = ["bsts", str(tmp_path / "sales.csv"), *flags.split(), "--warmup=50", "--draws=200"]
    outputs = []
    for more in ([], ["--out", str(tmp_path / "out")]):
        assert main([*command, "--chains=2", *more]) == 0
        outputs.append(capsys.readouterr())
    assert outputs[0].out == outputs[1].out and "have not mixed" in outputs[0].err
    assert json.loads(outputs[0].out)["series"][0]["inclusion"]["tv"] == 1
    assert "Which inputs matter" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"carry": dist.Beta(1, 1)}}, "Did you mean 'carryover'"),
        ({"priors": {"carryover": 0.5}}, "NumPyro distribution"),
        ({"priors": {"carryover": dist.Beta}}, "NumPyro distribution"),
        ({"forced": "tv", "inclusion": {"tv": 0}}, "no other inclusion"),
        ({"priors": {"carryover": dist.Uniform(2, 3)}}, "no mass"),
        ({"forced": "telly"}, "not among the columns"),
        ({"inclusion": {"tv": 2}}, "give a probability"),
        ({"robust": True}, "option of a fit"),
        ({"model": MODEL, "method": "gibbs"}, "needs a BSTS model"),
        ({"model": m.VARMAX("sales"), "errors": "student"}, "with an obs_var"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(dm.InputError, match=message):
        sample(**options)


@pytest.mark.slow
def test_a_backtest_and_vague_priors_agree_with_maximum_likelihood():
    options = {"date": "week", "by": "region", "origins": 2, "horizons": [1]}
    sampled, fitted = (
        dm.backtest(MODEL, DATA, posterior=p, **options).forecasts for p in (True, False)
    )
    np.testing.assert_allclose(sampled["mean"], fitted["mean"], rtol=0.01)
    found, best = dm.sample(MODEL, DATA, date="week", by="region").params, fit(DATA).params
    assert ((found["estimate"] - best["estimate"]).abs() < found["se"]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [n for n in catalogue.CASES if n not in ("classical", "integrated")]
)
def test_every_model_has_a_posterior(name, tmp_path):
    model, truth, _ = catalogue.CASES[name]
    found = sample(catalogue.panel(catalogue.CASES[name], 1), model, expected_size=None, holdout=4)
    for p in (p for p in model.parameters() if p.column and p.linear):
        row = found.params.loc[("R0", p.name)]
        assert abs(row["estimate"] - truth[p.name]) < 4 * row["se"]
    found.write(tmp_path)
    assert np.isfinite(found.forecast(periods=3)).all(axis=None)
    if model.media:
        assert dm.plan(found, budget=300, periods=2).totals["gain"] > 0


@pytest.mark.slow
def test_an_event_over_many_series_leads_the_report_and_tests_no_holdout(tmp_path):
    data = markets(6)  # the fewest that get an overview
    data.loc[(data["region"] == "R5") & (data["week"] >= "2023-11-06"), "sales"] += 150
    data.loc[data["week"] == "2023-11-13", "sales"] = np.nan
    found = dm.impact(
        BSTS, data, start="2023-11-06", without={"radio": 80}, **SHORT | {"expected_size": 2}
    )
    assert "the 11 observed of 12 weeks" in found.summary()
    found.write(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "clearly higher than expected" in page and "holds radio at 80" in page
    assert "held out" not in page.casefold() and "holdout" not in page
    with pytest.raises(dm.InputError, match="a date such as"):
        dm.impact(BSTS, data, start="2023-11", **SHORT | {"expected_size": 2})


def test_a_file_of_the_first_format_gives_its_stored_forecast():
    stored.check("version-1-posterior", 3)


@pytest.mark.thorough
def test_the_target_acceptance_and_the_tree_depth_steer_nuts(monkeypatch):
    steps, segment = [], chains.Chains.segment

    def recorded(self):
        steps.append((self.sampler.nuts.max_tree_depth, self.chain.step))
        return segment(self)

    monkeypatch.setattr(chains.Chains, "segment", recorded)

    def mean_step(**options):
        short = {"method": "nuts", "chains": 2, "warmup": 200, "draws": 100, "expected_size": None}
        sample(markets(1), MODEL, max_tree_depth=2, **short, **options)
        assert steps[-1][0] == 2
        return float(steps[-1][-1].mean())

    assert mean_step(target_accept=0.99) < mean_step(target_accept=0.5) / 2


@pytest.mark.parametrize("option", [{"target_accept": 1}, {"max_tree_depth": 10**9}], ids=str)
def test_an_impossible_option_of_nuts_is_refused(option):
    with pytest.raises(dm.InputError, match=next(iter(option))):
        dm.sample(MODEL, DATA, **option)
