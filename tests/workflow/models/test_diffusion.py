"""New products: the Bass model through `dm.fit` and `dynmkt diffusion`."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dynmkt as dm
from dynmkt.cli import main
from dynmkt.forecasting.rivals import METHODS
from dynmkt.models import Bass, Inputs
from dynmkt.models.diffusion import posterior
from tests import shared, stored
from tests.launches import adoptions, launch

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
CURVE = adoptions(0.03, 0.38, np.ones(20))


def products(**sales):
    rows = (pd.DataFrame({"name": n, "t": range(len(z)), "sales": z}) for n, z in sales.items())
    return pd.concat(rows, ignore_index=True)


def fit(data, model=None, **options):
    return dm.fit(model or Bass("sales"), data, by="name", date="t", **options)


@pytest.fixture(scope="module")
def batch():
    counts = np.random.default_rng(0).poisson(60 * CURVE).astype(float)
    series = {"small": 1e3 * CURVE, "large": 1e9 * CURVE, "young": 1e3 * CURVE[:4]}
    series |= {"late": np.append([0, 0, 0], 1e3 * CURVE), "counts": counts}
    series["rising"] = np.array([1290, 7500, 15000, 22000, 26000, 28415, 31405, 31424, 32518.0])
    noise = np.random.default_rng(0).lognormal(0, 0.1, 7)
    series["early"] = 1e4 * adoptions(0.003, 0.25, np.ones(7)) * noise
    return fit(products(**series, returned=np.append(CURVE, -1), unsold=np.zeros(9)))


@pytest.mark.thorough
def test_a_constant_curve_comes_back_at_any_scale_and_from_its_launch(batch):
    estimates, derived = (t["estimate"].unstack() for t in (batch.params, batch.derived))
    for name, size in (("small", 1e3), ("large", 1e9), ("late", 1e3)):
        assert_allclose(
            estimates.loc[name, ["p", "q", "market_size"]], [0.03, 0.38, size], rtol=1e-3
        )
        assert derived.loc[name, "peak_time"] == pytest.approx(6.19, abs=0.005)
    assert_allclose(
        estimates.loc["small", ["p", "q"]], estimates.loc["large", ["p", "q"]], rtol=1e-7
    )
    later = batch.forecast(periods=8).loc["large", "mean"]
    assert_allclose(later, 1e9 * adoptions(0.03, 0.38, np.ones(28))[20:], rtol=5e-3)
    assert "before_launch" in batch.notes.loc["late"].index


def test_before_the_peak_the_size_is_called_poorly_determined(batch):
    assert "poorly determined" in batch.notes.loc[("young", "market_size"), "text"]
    assert "poorly determined" in batch.notes.loc[("rising", "market_size"), "text"]
    assert "market_size" not in batch.notes.loc["small"].index


def test_an_interval_that_is_open_above_is_said_to_be(batch):
    size = batch.params.loc[("early", "market_size")]
    assert size["lower"] < 1e4 < 1e5 < size["upper"]
    assert "open above" in batch.notes.loc[("early", "market_size"), "text"]
    assert "open above" not in batch.notes.loc[("rising", "market_size"), "text"]
    for table in (batch.params, batch.derived):
        table = table.dropna(subset="lower")
        assert table["estimate"].between(table["lower"], table["upper"]).all()


def test_a_posterior_that_fails_leaves_the_filters_intervals_and_a_warning(batch, monkeypatch):
    draw = posterior.draw

    def failing(launch, *rest):
        return draw(
            launch._replace(start=launch.start * (np.nan if len(launch.y) == 7 else 1)), *rest
        )

    monkeypatch.setattr(posterior, "draw", failing)
    again = batch.extending("last")
    assert again.notes.xs("intervals", level="kind").index.tolist() == ["early"]
    size = again.params.loc[("early", "market_size")]
    assert size["upper"] / size["estimate"] == pytest.approx(size["estimate"] / size["lower"])
    pd.testing.assert_frame_equal(again.params.loc["counts"], batch.params.loc["counts"])


def test_zeros_are_taken_and_bad_series_are_set_aside(batch):
    assert (batch.predictions.loc["counts", "actual"] == 0).any()
    size = batch.params.loc[("counts", "market_size")]
    assert size["lower"] < batch.predictions.loc["counts", "actual"].sum() < size["upper"]
    assert batch.series.loc[["returned", "unsold"], "status"].tolist() == ["unsuitable", "no_data"]
    assert (batch.forecast(periods=8)["lower"] >= 0).all()
    assert "no sale yet" in batch.series.loc["unsold", "reason"] and "lies ahead" in batch.summary()
    with pytest.raises(dm.InputError, match="cannot be negative"):
        batch.append(pd.DataFrame({"name": ["small"], "t": 20, "sales": -5.0}))


def test_a_saved_fit_keeps_its_priors_and_method(batch, tmp_path):
    pooled = batch.extending("chebyshev", degree=1)
    pooled.save(tmp_path / "fit.dynmkt")
    again = dm.load(tmp_path)
    pd.testing.assert_frame_equal(again.params, batch.params)
    pd.testing.assert_frame_equal(again.forecast(periods=8), pooled.forecast(periods=8))
    paths = again.parameter_paths(8).loc["counts"].loc["q"]
    assert_allclose(np.diff(np.log(paths["estimate"][paths["forecast"]]), 2), 0, atol=1e-12)
    assert (paths["band_lower"].notna() == paths["forecast"]).all()


def test_the_random_walk_check_is_the_ratio_of_steps_to_errors(batch):
    path = np.log(batch.parameter_paths().loc["counts"].loc["q", "estimate"])
    used = batch.predictions.loc["counts"].iloc[len(path) // 4 :]
    errors = np.var(used["actual"] - used["mean"]) / np.mean(used["actual"] ** 2)
    ratio = np.diff(path[-len(used) :]).var() / errors
    assert batch.random_walk.loc[("counts", "q"), "ratio"] == pytest.approx(ratio, abs=1e-12)


def test_the_model_is_the_reference_filter():
    z, x = (part[:96] for part in launch("sinusoidal", 100))
    guess = {"p": z[0] / 1.5, "q": 0.04, "market_size": 1.5}
    model = Bass("z", media=["a", "b"], log=True, guess=guess, substeps=4)
    inputs = Inputs(np.arange(96), {"a": x[:, 0] ** 2, "b": x[:, 1] ** 2}, {"a": 4e-4, "b": 4e-4})
    with jax.enable_x64(True):
        params = {"obs_var": 0.02**2, "drift_var": 0.003**2, "effect_var": 0.02**2}
        found = dm.filters.loglik(model.system(params, inputs), np.log(z))
    assert round(float(found), 3) == 160.151


@pytest.mark.slow
def test_a_guess_is_a_prior_and_nothing_learns_from_the_holdout():
    z = 1e3 * CURVE[:10] * np.random.default_rng(1).lognormal(0, 0.1, 10)
    data = products(a=z, b=z, c=np.append(z[:6], z[6:] / 9), blank=z)
    data["guess"] = data["name"].map({"a": 1e3, "b": 4e3, "c": 1e3})
    model = Bass("sales", market_size="guess", spread={"market_size": 0.1})
    found = fit(data, model, holdout=4, extension="auto")
    assert (found.series["status"] == "ok").all()
    sizes = found.params["estimate"].unstack()["market_size"]
    assert sizes["a"] == pytest.approx(1e3, rel=0.2) and sizes["b"] > 2 * sizes["a"]
    for table in (found.params, found.derived.loc[:, ["estimate"]].round(0)):
        pd.testing.assert_frame_equal(table.loc["a"], table.loc["c"])
    ahead = found._analysis.band("from_origin")[0]
    assert_allclose(ahead[0, :10], ahead[3, :10])


@pytest.mark.slow
def test_validation_finds_a_smooth_trend_in_an_effect():
    t, x = np.arange(1, 121), np.random.default_rng(0).uniform(0.5, 1.5, 120)
    z = adoptions(0.003, 0.025, np.exp(0.9 * (1 - (t / 70 - 1) ** 2) * x))
    known = {"p": 0.003, "q": 0.025, "market_size": 1.0}
    model = Bass("sales", media="tv", guess=known, spread=dict.fromkeys(known, 0))
    data = products(a=z * np.random.default_rng(1).lognormal(0, 0.005, 120)).assign(tv=x**2)
    found, error = fit(data, model, holdout=24), {}
    for method in (*METHODS, "auto"):
        error[method] = found.extending(method).accuracy.loc[("a", "kalman", "from_origin"), "mape"]
    assert error["auto"] == error["chebyshev"] < error["last"] / 3
    assert np.isfinite(list(error.values())).all()


@pytest.mark.slow
def test_the_command_on_the_tetracycline_cities(tmp_path, capsys):
    flags = ["--y", "new_adopters", "--date", "month_index", "--by", "city", "--periods", "3"]
    flags += ["--market-size", "physicians", "--extension", "auto", "--json"]
    assert (
        main(
            [
                "diffusion",
                str(shared.path("data/tetracycline_adoption.csv")),
                *flags,
                "--out",
                str(tmp_path),
            ]
        )
        == 0
    )
    series = json.loads(capsys.readouterr().out)["series"]
    cities = pd.read_csv(shared.path("data/tetracycline_adoption.csv")).groupby("city")
    ranges = zip(cities["new_adopters"].sum(), cities["physicians"].max(), strict=True)
    for own, (adopted, physicians) in zip(series, ranges, strict=True):
        size = own["params"]["market_size"]
        assert own["status"] == "ok" and len(own["forecast"]) == 3
        assert size["upper"] > adopted and size["lower"] < physicians
        assert sum(row["chosen"] for row in own["validation"]) == 1
    assert "Drifting parameters" in (tmp_path / "report.html").read_text("utf-8")
    assert main(["forecast", str(tmp_path), "--periods", "3", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["series"][0]["forecast"] == series[0]["forecast"]
    assert (
        main(["diffusion", str(tmp_path / "params.csv"), "--y", "se", "--market-size", "1m"]) == 2
    )


def test_a_file_of_the_first_format_gives_its_stored_forecast():
    stored.check("version-1-launch", 8)
