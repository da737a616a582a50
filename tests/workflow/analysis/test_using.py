"""Forecasts, contributions, returns, new data and backtests, against independent values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dynmkt as dm
from benchmarks.peers import CarryOver
from dynmkt.report import words
from tests.markets import MODEL, fit, market, markets

ALL = market(weeks=108)
PAST, FUTURE = ALL[:100], ALL[100:].drop(columns="sales")
pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")


@pytest.fixture(scope="module")
def result():
    return fit(PAST)


@pytest.fixture(scope="module")
def p(result):
    return result.params["estimate"]["North"]


def peer(data, p):
    return CarryOver(data["sales"], data[["tv", "radio"]] ** 0.5, data[["price"]]).filter(
        p.to_numpy()
    )


@pytest.mark.core
def test_scenarios_equal_statsmodels_and_start_from_one_state(result, p):
    plans = {
        "none": FUTURE.assign(tv=0.0),
        "double": FUTURE.assign(tv=2 * FUTURE["tv"]).iloc[::-1, ::-1],
    }
    found = result.forecast(plans)
    for name, plan in plans.items():
        expected = peer(pd.concat([PAST, plan.sort_index()]), p)
        mean, reach = (
            expected.forecasts[0, 100:],
            1.959964 * expected.forecasts_error_cov[0, 0, 100:] ** 0.5,
        )
        assert found.loc[(name, "North")].index.tolist() == FUTURE["week"].tolist()
        assert_allclose(found.loc[name], np.c_[mean, mean - reach, mean + reach], rtol=1e-8)
    stacked = pd.concat(plan.assign(Scenario=name) for name, plan in plans.items())
    pd.testing.assert_frame_equal(result.forecast(stacked), found)


@pytest.mark.parametrize("spend", ["zero", "mean", "last"])
def test_a_rule_for_spend_equals_the_table_that_it_stands_for(result, spend):
    levels = {
        "zero": PAST[["tv", "radio"]].min() * 0,
        "mean": PAST[["tv", "radio"]].mean(),
        "last": PAST.iloc[-1],
    }[spend]
    plan = FUTURE[:1].assign(tv=levels["tv"], radio=levels["radio"], price=PAST["price"].mean())
    assert_allclose(
        result.forecast(periods=1, spend=spend), result.forecast(plan.drop(columns="region"))
    )


def test_parameter_uncertainty_is_stated_and_matches_the_delta_method(result, p):
    plan = FUTURE[:1].assign(tv=5000.0)
    narrow, wide = (result.forecast(plan, parameter_uncertainty=u) for u in (False, True))
    assert "but not for" in narrow.attrs["basis"]
    assert wide.attrs["parameter_uncertainty"]
    data = pd.concat([PAST, plan])
    slope = [
        (peer(data, p + step).forecasts[0, -1] - narrow["mean"].item()) / 1e-6
        for step in 1e-6 * np.eye(7)
    ]
    added = (
        ((wide["upper"] - wide["mean"]) / 1.96) ** 2
        - ((narrow["upper"] - narrow["mean"]) / 1.96) ** 2
    ).item()
    assert added == pytest.approx(slope @ result.covariance().to_numpy() @ slope, rel=0.2)


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (FUTURE.drop(columns="radio"), "no column 'radio'"),
        (FUTURE.drop(index=103), "no row for '2023-12-25'"),
        (FUTURE[1:], "no row for '2023-12-04'"),
        (FUTURE[:7], "no row for '2024-01-22'"),
        (FUTURE.assign(tv=FUTURE["tv"].mask(FUTURE.index == 101)), "blank on '2023-12-11' in 'tv'"),
        (FUTURE.assign(tv=-1), "negative"),
        (FUTURE.assign(region="South"), "region South is not a series"),
        (FUTURE.assign(week=FUTURE["week"] + pd.Timedelta(days=1)), "not a whole number of weeks"),
        (ALL[99:], "2023-11-27 is not in the future"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_scenario_is_refused_by_name(result, plan, message):
    with pytest.raises(dm.InputError, match=message):
        result.forecast(plan, periods=8)


def test_each_series_forecasts_from_its_own_end_and_a_last_blank_is_a_period():
    data = pd.concat(
        [PAST.assign(sales=PAST["sales"].mask(PAST.index == 99)), market(1, 98, "South")]
    )
    found = fit(data).forecast(periods=30)
    assert found.loc["North"].index[0] == ALL["week"][100]
    assert found.loc["South"].index[0] == ALL["week"][98]
    assert len(found) == 60


def stock(pushes, carryover):
    return np.convolve(np.r_[0, pushes[1:]], carryover ** np.arange(len(pushes)))[: len(pushes)]


@pytest.mark.core
def test_contributions_are_the_closed_form_and_add_up(result, p):
    parts = result.contributions
    assert_allclose(parts.sum(axis=1), PAST["sales"])
    assert_allclose(
        parts["tv"], stock(p["tv"] * PAST["tv"].to_numpy() ** 0.5, p["carryover"]), atol=1e-9
    )
    assert_allclose(parts["price"], p["price"] * (PAST["price"] - PAST["price"].mean()), atol=1e-9)
    assert_allclose(
        parts["baseline"], p["intercept"] / (1 - p["carryover"]) + p["price"] * PAST["price"].mean()
    )
    assert_allclose(
        parts["starting_stock"],
        parts["starting_stock"].iloc[0] * p["carryover"] ** np.arange(100),
        atol=1e-9,
    )
    assert abs(parts["unexplained"].mean()) < 0.1 * parts["unexplained"].std()


def test_inseparable_channels_get_one_contribution_and_no_returns():
    found = fit(PAST.assign(radio=2 * PAST["tv"]))
    assert found.contributions[["tv", "radio"]].isna().all(axis=None)
    assert_allclose(found.contributions.sum(axis=1), PAST["sales"])
    assert found.returns()["average"].isna().all()
    with pytest.warns(dm.DataWarning, match="effect of 'tv' is not known"):
        found.forecast(FUTURE)


def test_returns_curves_and_impulses_are_the_closed_form(result, p):
    spend, beta, carryover = PAST["tv"].to_numpy(), p["tv"], p["carryover"]
    row = result.returns(horizon=3).loc[("North", "tv")]
    average = stock(np.r_[beta * spend**0.5, 0, 0, 0], carryover).sum() / spend[1:].sum()
    assert_allclose([row["average"], row["marginal"]], [average, average / 2])
    assert row["average_lower"] < average < row["average_upper"]
    assert (row["measure"], row["horizon"]) == ("return per unit", 3)
    assert fit(PAST, money="tv").returns()["measure"].tolist() == [
        "return on spend",
        "return per unit",
    ]

    impulse, curve = (
        f(horizon=3).loc[("North", "tv")]
        for f in (result.impulse_responses, result.response_curves)
    )
    decay = carryover ** np.arange(4)
    assert_allclose(impulse["effect"], beta * spend[spend > 0].mean() ** 0.5 * decay)
    assert_allclose(
        curve["effect"], beta * np.linspace(0, spend.max(), 21) ** 0.5 * decay.sum(), atol=1e-9
    )


@pytest.mark.slow
def test_a_season_is_not_credited_to_media_and_log_effects_multiply():
    wave = np.sin(2 * np.pi * np.arange(108) / 12)
    data = market(radio=0).assign(
        radio=50 * (1.2 + wave) * np.random.default_rng(0).uniform(0.8, 1.2, 108)
    )
    data["sales"] = np.exp((data["sales"] + 60 * wave) / 400)
    options = {"y": "sales", "media": ["tv", "radio"], "controls": "price", "log": True}
    blind, seasonal = (
        fit(data[:100], dm.models.NerloveArrow(**options, **more))
        for more in ({}, {"season": 12, "harmonics": 1})
    )
    assert blind.params.loc[("North", "radio"), "lower"] > 0
    assert (
        seasonal.params.loc[("North", "radio"), "lower"]
        < 0
        < seasonal.params.loc[("North", "radio"), "upper"]
    )

    parts, p = seasonal.contributions, seasonal.params["estimate"]["North"]
    assert_allclose(parts.sum(axis=1), data["sales"][:100])
    assert "logarithmic-mean" in parts.attrs["rule"]
    assert np.corrcoef(parts["season"], wave[:100])[0, 1] > 0.95
    effect = stock(p["tv"] * data["tv"][:100].to_numpy() ** 0.5, p["carryover"])
    explained, base = data["sales"][:100].to_numpy() - parts["unexplained"], parts["baseline"]
    assert_allclose(parts["tv"], effect * (explained - base) / np.log(explained / base), atol=1e-9)
    lost = (data["sales"][:100] * -np.expm1(-effect)).sum()
    assert_allclose(seasonal.returns(horizon=0)["average"].iloc[0], lost / data["tv"][1:100].sum())
    ahead, time = (
        seasonal.forecast(data[100:]),
        data["week"].to_numpy("datetime64[D]").astype(int) // 7,
    )
    controls = np.c_[data["price"], np.cos(np.pi * time / 6), np.sin(np.pi * time / 6)]
    twin = CarryOver(
        np.log(data["sales"]).mask(data.index >= 100), data[["tv", "radio"]] ** 0.5, controls
    )
    median = np.exp(twin.filter(p.to_numpy()[[0, 1, 2, 3, 7, 8, 4, 5, 6]]).forecasts[0, 100:])
    assert_allclose((ahead["upper"] * ahead["lower"]) ** 0.5, median)
    spread = np.log(ahead["upper"] / ahead["lower"]) / (2 * 1.959964)
    assert_allclose(ahead["mean"], (ahead["upper"] * ahead["lower"]) ** 0.5 * np.exp(spread**2 / 2))


def test_appending_equals_one_pass_and_a_refit_shows_its_moves(result, p):
    grown = result
    for t in range(100, 106):
        grown = grown.append(ALL[t : t + 1])
    pd.testing.assert_frame_equal(grown.params, result.params)
    assert_allclose(grown.predictions["mean"][1:], peer(ALL[:106], p).forecasts[0, 1:])
    assert_allclose(grown.forecast(FUTURE[6:]), fit(ALL[:106], holdout=6).forecast(FUTURE[6:]))
    assert len(result.predictions) == 100
    with pytest.raises(dm.InputError, match="already in the data"):
        grown.append(ALL[105:])

    refit = result.append(ALL[100:], refit=True)
    pd.testing.assert_frame_equal(refit.params, fit(ALL).params)
    assert_allclose(
        refit.changes(result)["in_se"],
        (refit.params["estimate"] - p.to_numpy()) / result.params["se"],
    )


@pytest.mark.core
def test_a_week_split_between_a_saved_fit_and_new_days_is_made_whole(tmp_path):
    days = ALL.loc[ALL.index.repeat(7)].assign(week=pd.date_range("2022-01-03", periods=756))
    days[["sales", "tv", "radio"]] /= 7
    fit(days[:703], sum_to="week").save(tmp_path / "fit")
    partial = dm.load(tmp_path / "fit").append(days[703:705])
    assert np.isnan(partial.predictions["actual"].iloc[-1])
    grown = partial.append(days[705:714])
    assert_allclose(grown.predictions["actual"], ALL["sales"][:102])
    assert_allclose(grown.forecast(days[714:]), grown.forecast(FUTURE[2:]))
    with pytest.raises(dm.InputError, match="blank on '2023-12-18'"):
        grown.forecast(days[714:717])


def test_an_undated_scenario_keeps_every_row_and_planned_spend_has_no_return(result):
    undated = fit(PAST.drop(columns="week"), date=None)
    plan = pd.DataFrame({"tv": [100.0, 0, 0, 0, 0, 100], "radio": 0.0, "price": 5.0})
    assert undated.forecast(plan).index.get_level_values("date").tolist() == list(range(101, 107))
    with pytest.raises(dm.InputError, match="blank on '102'"):
        undated.forecast(plan.drop(index=1).reindex(range(6)))
    pd.testing.assert_frame_equal(fit(pd.concat([PAST, FUTURE])).returns(), result.returns())


def backtest(data, **options):
    return dm.backtest(MODEL, data, date="week", by="region", horizons=[1, 4], **options)


def test_a_backtest_equals_separate_fits_and_sees_nothing_after_an_origin():
    found = backtest(ALL, origins=3, step=2)
    first = found.forecasts.xs(("North", 0), level=["region", "origin"])
    assert_allclose(
        first.loc["model", ["mean", "lower", "upper"]],
        fit(PAST).forecast(FUTURE).iloc[[0, 3]],
        rtol=1e-6,
    )
    assert_allclose(first.loc["naive", "mean"], ALL["sales"][99])
    assert_allclose(first.loc["seasonal_naive", "mean"], ALL["sales"][[48, 51]])
    errors = (found.forecasts["actual"] - found.forecasts["mean"]).abs()
    assert_allclose(found.totals["mad"], errors.groupby(["method", "horizon"]).mean())

    changed = ALL.assign(
        sales=ALL["sales"].mask(ALL.index >= 100, 1e6), tv=ALL["tv"].mask(ALL.index >= 104, 1e6)
    )
    again = backtest(changed, origins=3, step=2).forecasts.xs(
        ("North", 0), level=["region", "origin"]
    )
    pd.testing.assert_frame_equal(again.drop(columns="actual"), first.drop(columns="actual"))


@pytest.mark.slow
def test_a_backtest_does_not_compile_for_each_origin(compilations):
    found = backtest(markets(3), origins=40)
    assert len(compilations) <= 6
    assert (found.totals["periods"] == 120).all()
    assert found.totals.loc["model", "mape"].max() < found.totals.loc["naive", "mape"].min()


@pytest.mark.parametrize("frequency", ["W-SUN", "W-WED", "QS", "QE", "YS"])
@pytest.mark.core
def test_a_forecast_continues_any_calendar(frequency):
    dates = pd.date_range("2019-06-01", periods=110, freq=frequency)  # 2020 has 53 weeks
    found = fit(market().assign(week=dates[:108])).forecast(periods=2)
    assert found.index.get_level_values(-1).tolist() == dates[108:].tolist()


def test_centring_a_control_moves_only_the_intercept():
    data = market().assign(price=np.tile([4.5, 5.5], 54))
    plain, centred = (fit(data.assign(price=data["price"] - c)).params for c in (0, 5))
    effects = [("North", name) for name in ("tv", "radio", "price", "carryover")]
    columns = ["estimate", "se"]
    assert_allclose(centred.loc[effects, columns], plain.loc[effects, columns], rtol=1e-5)


def test_a_variance_of_zero_is_named_and_has_no_interval():
    data = pd.concat(market(seed, region=f"R{seed}", obs_var=0) for seed in range(7))
    noise = fit(data).params.xs("obs_var", level="parameter")
    edge = noise[noise["estimate"] == 0]
    assert len(edge) and edge["at_bound"].all() and edge["lower"].isna().all()
    assert edge["reason"].str.contains("edge").all()


def test_errors_in_patterns_and_media_that_explain_too_much_are_doubted(result):
    assert "autocorrelated" not in result.notes.index.get_level_values("kind")
    data = market(intercept=-30, price=0)
    data["sales"] += 40 * np.sin(np.arange(108) * np.pi / 2)
    found = fit(data)
    assert "run in patterns" in found.summary()
    for each, expected in ((found, True), (result, False)):
        said = words.caveats(each._findings(), {"contributions": each.contributions}, 0)
        assert any("more than all of sales" in text for text in said) == expected


def test_a_week_entered_as_zero_is_named(result):
    data = market()
    data.loc[50, "sales"] = 0
    assert "is 0 in 2022-12-19" in fit(data).notes.loc[("North", "outlier"), "text"]
    assert "outlier" not in result.notes.index.get_level_values("kind")
