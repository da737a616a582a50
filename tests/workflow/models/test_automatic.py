"""The automatic structure, and the holidays, text and seasons of structural models."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import dynmkt as dm
from dynmkt import models as m
from dynmkt.cli import main
from dynmkt.models.automatic import averaging, candidates
from tests.counts import CARRYOVER, orders

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
AUTO = m.Structural("visits", blocks="auto")


def shops(periods=96):
    rng, t = np.random.default_rng(0), np.arange(periods)
    wave, noise = np.sin(2 * np.pi * t / 12), rng.normal(size=(3, periods))
    series = {
        "flat": 100 + 5 * noise[0],
        "growing": 100 * np.exp(0.03 * t + 0.3 * wave + 0.04 * noise[1]),
        "signed": 10 * wave + noise[2],
        "constant": 0 * t + 7.0,
    }
    month = pd.date_range("2015", periods=periods, freq="MS")
    return pd.DataFrame({"month": month, **series}).melt("month", None, "shop", "visits")


def test_the_candidates_likelihoods_are_those_of_dense_normals():
    rng, values = np.random.default_rng(1), candidates.draw((4,))
    system, seen = candidates.matrices((4,), values, 0.9, np), np.arange(9) != 3
    columns = rng.normal(size=(4, 9, 3)) * seen[:, None]
    scores = [
        averaging._score(system, values["obs_var"], part, np.tile(seen, (len(part), 1)))
        for part in (columns, columns[:1])  # by a shared matrix, and by the filter
    ]
    assert_allclose(scores[0].loglik[:, :1], scores[1].loglik)

    def dense(g):
        """With a flat prior on the level and the regressor, and the noise's scale at its best."""
        powers = [np.linalg.matrix_power(system.transition[g], t) for t in range(9)]
        loads = np.zeros((9, 9, len(system.design)))
        for t, s in zip(*np.tril_indices(9), strict=True):
            spread = (system.state_var if s else system.initial_var)[g] ** 0.5
            loads[t, s] = system.design @ powers[t - s] * spread
        loads = loads.reshape(9, -1)[seen]
        cov = loads @ loads.T + values["obs_var"][g] * np.eye(8)
        x, y = sm.add_constant(columns[0, seen, 2]), columns[0, seen, 0]
        volume = np.linalg.slogdet(cov)[1] + np.linalg.slogdet(x.T @ np.linalg.solve(cov, x))[1]
        return -(volume + 6 * np.log(sm.GLS(y, x, cov).fit().ssr)) / 2

    assert_allclose(scores[1].loglik[:20, 0, 0], [dense(g) for g in range(20)], atol=1e-4)


def test_each_series_gets_its_own_structure_from_its_training_data(tmp_path):
    data = shops()
    fit = dm.fit(AUTO, data, by="shop", holdout=12)
    chosen = fit.structure
    assert fit.series.loc["constant", "status"] == "constant"
    assert (
        chosen.loc["flat", "season[12]"] < 0.5 and "season" not in chosen.loc["flat", "structure"]
    )
    assert chosen.loc["growing", "structure"].endswith("season of 12 periods, in the log outcome")
    assert chosen.loc["signed", "power"] == 1 and chosen.loc["signed", "season[12]"] > 0.99
    assert chosen.loc["growing", "structure"] in " ".join(fit.notes["text"])

    forecast = fit.forecast(periods=12)
    truth = 100 * np.exp(0.03 * np.arange(96, 108) + 0.3 * np.sin(np.pi * np.arange(12) / 6))
    assert_allclose(forecast.loc["growing", "mean"], truth, rtol=0.15)
    assert (forecast.loc["signed", "lower"] < 0).any()
    fit.save(tmp_path / "fit.dynmkt")
    pd.testing.assert_frame_equal(dm.load(tmp_path / "fit.dynmkt").forecast(periods=12), forecast)

    # Neither the holdout, the other series nor the unit has any say.
    other = data[data["shop"] != "flat"].assign(visits=lambda d: 1e6 * d["visits"])
    other.loc[other["month"] >= "2022", "visits"] *= -3
    again = dm.fit(AUTO, other, by="shop", holdout=12).structure.drop(columns="structure")
    assert_allclose(again, chosen.loc[again.index, again.columns], atol=1e-6)


def test_a_log_outcomes_likelihood_is_in_the_outcomes_own_units():
    data = shops().query("shop == 'growing'")
    fit = dm.fit(AUTO, data)
    system, y = fit.system()
    residuals = fit.predictions["residual"].dropna()
    assert system.power == 0 and system.centre == pytest.approx(stats.gmean(y[:, 0]))
    assert 0.7 < residuals.std() < 1.3
    loglik = dm.filters.loglik(system.system, system.centre * (1 + np.log(y / system.centre)))
    assert_allclose(fit.series["loglik"], loglik, rtol=1e-4)


def test_old_data_get_their_holidays_or_a_warning_that_the_calendar_begins_later():
    def fit(start):
        data = pd.DataFrame({"day": pd.date_range(start, periods=100)})
        data["sales"] = np.random.default_rng(0).normal(50, 1, 100)
        data.loc[data["day"].dt.strftime("%m-%d") == "12-25", "sales"] -= 30
        return dm.fit(m.Structural("sales", holidays="US", holiday_names="Christmas Day"), data)

    effect = fit("1984-11-01").params.loc["holiday[Christmas Day]", "estimate"]
    assert effect == pytest.approx(-30, abs=3)
    with pytest.warns(dm.DataWarning, match="begins in 1950"):
        fit("1949-11-01")


def test_holidays_and_a_control_of_text_are_those_of_least_squares():
    rng, day = np.random.default_rng(0), pd.date_range("2023-11-01", periods=100)
    offer = rng.choice(["none", "Gift", "discount"], 100, p=[0.6, 0.2, 0.2])
    x = np.column_stack(
        [
            np.ones(100),
            offer == "discount",
            offer == "Gift",
            day == "2023-12-25",
            day == "2023-12-24",
        ]
    )
    data = pd.DataFrame({"day": day, "offer": offer, "sales": x @ [50, 9, 4, -30, 20]})
    data["sales"] += rng.normal(size=100)
    names = ["Christmas Day", "Independence Day"]
    fit = dm.fit(m.Structural("sales", controls="offer", holidays="US", holiday_names=names), data)
    effects = [
        "offer=discount",
        "offer=gift",
        "holiday[Christmas Day]",
        "before_holiday[Christmas Day]",
    ]
    expected = sm.OLS(data["sales"], x).fit().params
    assert_allclose(fit.params.loc[["intercept", *effects], "estimate"], expected)
    assert np.isnan(fit.params.loc["holiday[Independence Day]", "estimate"])
    assert fit.contributions.loc["2023-12-25", "holidays"] == pytest.approx(expected.iloc[3])
    forecast = fit.forecast(pd.DataFrame({"offer": ["none", "gift"]}))["mean"]
    assert_allclose(forecast, [expected.iloc[0], expected.iloc[0] + expected.iloc[2]])
    with pytest.warns(dm.DataWarning, match="never saw and takes as 'none'"):
        fit.forecast(pd.DataFrame({"offer": ["coupon"]}))
    data.loc[0, "offer"] = "Gift."
    with pytest.warns(dm.DataWarning, match="'gift', 'gift.', which differ only in punctuation"):
        dm.bind(m.Structural("sales", controls="offer"), data)


@pytest.mark.thorough
def test_each_season_has_a_contribution(tmp_path):
    t = np.arange(60)
    waves = {"season[3]": 4 * np.cos(2 * np.pi * t / 3), "season[2]": (-1.0) ** t}
    data = pd.DataFrame(
        {"sales": 50 + sum(waves.values()) + np.random.default_rng(0).normal(0, 0.01, 60)}
    )
    blocks = [m.Season(3, drift=False), m.Season(2, drift=False)]
    fit = dm.fit(m.Structural("sales", blocks=blocks), data)
    assert_allclose(fit.seasons[list(waves)].T, list(waves.values()), atol=0.01)
    assert_allclose(fit.seasons.sum(axis=1), fit.contributions["season"])
    assert (fit.write(tmp_path).parent / "seasons.csv").exists()


@pytest.mark.thorough
def test_the_command_chooses_a_structure_beside_a_channel(tmp_path, capsys):
    data = orders(periods=60, level=2.0).assign(rate=lambda d: d["orders"] / d["visits"])
    data.to_csv(file := tmp_path / "orders.csv", index=False)
    flags = ["--y", "rate", "--media", "tv", "--controls", "price", "--no-season", "--json"]
    assert main(["structural", str(file), *flags]) == 0
    (series,) = json.loads(capsys.readouterr().out)["series"]
    assert series["structure"]["structure"].startswith("a level")
    assert series["params"]["carryover"]["estimate"] == pytest.approx(CARRYOVER, abs=0.15)


def test_with_a_log_outcome_predictions_are_in_its_own_units():
    data = shops(48).query("shop == 'flat'")
    fit = dm.fit(m.Structural("visits", blocks=m.Auto(None), log=True), data)
    system, logs = fit.system()
    with jax.enable_x64(True):
        ahead = dm.filters.KalmanEngine().predict(system, np.vstack([logs[:-1], [np.nan]]))
    expected = np.exp(np.asarray(ahead.mean)[-1] + np.asarray(ahead.variance)[-1] / 2)
    assert_allclose(fit.predictions["mean"].iloc[-1], expected)


def test_blocks_that_would_repeat_the_automatic_ones_are_refused():
    for blocks in (["auto", m.Cycle()], ["auto", m.Level()], "automatic"):
        with pytest.raises(dm.InputError):
            m.Structural("sales", blocks=blocks)
