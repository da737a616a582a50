import gc
import json
import sys

import jax
import numpy as np
import pandas as pd
import psutil
import pytest
from numpy.testing import assert_allclose

import dynmkt as dm
from benchmarks.peers import CarryOver
from tests.markets import MODEL, TRUTH, fit, market, markets, notes

COLUMNS = ["estimate", "se", "se_sandwich"]


@pytest.fixture(scope="module")
def solo():
    return fit(market())


@pytest.mark.core
def test_estimates_and_both_covariances_equal_statsmodels(solo):
    data, params = market(), solo.params.loc["North"]
    peer = CarryOver(data["sales"], data[["tv", "radio"]] ** 0.5, data[["price"]])
    estimate = params["estimate"].to_numpy()
    assert_allclose(solo.series["loglik"], peer.loglike(estimate), rtol=1e-12)
    assert np.abs(peer.score(estimate) * params["se"]).max() < 1e-4
    for column, kind in (("se", "approx"), ("se_sandwich", "robust_approx")):
        assert_allclose(params[column], peer.smooth(estimate, cov_type=kind).bse, rtol=1e-3)
    assert np.all(np.abs(estimate - list(TRUTH.values())) < 3 * params["se"])
    assert_allclose(np.diag(solo.covariance()) ** 0.5, params["se"])


def test_holdout_accuracy_equals_statsmodels_and_the_holdout_reaches_no_estimate():
    data = market()
    result = fit(data, holdout=8)
    estimate = result.params["estimate"].to_numpy()
    for sample, y in (
        ("one_step", data["sales"]),
        ("from_origin", data["sales"].where(data.index < 100)),
    ):
        peer = CarryOver(y, data[["tv", "radio"]] ** 0.5, data[["price"]]).filter(estimate)
        error = (data["sales"] - peer.forecasts[0])[100:]
        found = result.accuracy.loc[("North", "kalman", sample)]
        covered = np.abs(error) < 1.96 * peer.forecasts_error_cov[0, 0, 100:] ** 0.5
        expected = [
            (error**2).mean(),
            100 * (error / data["sales"]).abs().mean(),
            error.abs().mean(),
        ]
        assert_allclose(found, [*expected, covered.mean(), 8], rtol=1e-9)

    data.loc[5, "tv"] = np.nan  # its stand-in must come from the training weeks too
    changed = data.copy()
    changed.loc[100:, ["sales", "tv", "price"]] *= 7
    pd.testing.assert_frame_equal(fit(data, holdout=8).params, fit(changed, holdout=8).params)


@pytest.mark.parametrize(
    ("column", "unit"), [("sales", 1e-6), ("sales", 1e9), ("tv", 1e6), ("price", 1e-7)]
)
def test_results_do_not_depend_on_units(solo, column, unit):
    data = market()
    scaled = fit(data.assign(**{column: data[column] * unit}))
    factors = [unit ** p.units.get(column, 0) for p in MODEL.parameters()]
    assert_allclose(scaled.params[COLUMNS].div(factors, axis=0), solo.params[COLUMNS], rtol=1e-6)
    free_of_units = [0, 3, 4]  # the half-life and the elasticities
    assert_allclose(scaled.derived.iloc[free_of_units], solo.derived.iloc[free_of_units], rtol=1e-6)
    assert_allclose(scaled.series["white_p"], solo.series["white_p"], rtol=1e-6)


def test_log1p_takes_its_scale_from_the_data():
    model = dm.models.NerloveArrow(y="sales", media="tv", response="log1p")
    data = market()
    data.loc[9, "tv"] = np.nan
    assert_allclose(
        *(fit(data.assign(tv=data["tv"] * unit), model).params[COLUMNS] for unit in (1, 1e6))
    )


@pytest.mark.core
def test_results_do_not_depend_on_row_order_column_order_or_neighbours(solo):
    data = pd.concat([market(), markets(5, weeks=60), market(9, 140, "Long")]).sample(
        frac=1, random_state=0
    )
    model = dm.models.NerloveArrow(y="sales", media=["radio", "tv"], controls="price")
    mixed = fit(data[data.columns[::-1]], model)
    assert_allclose(mixed.params.loc[solo.params.index, COLUMNS], solo.params[COLUMNS], rtol=1e-6)
    assert_allclose(mixed.derived.loc[solo.derived.index], solo.derived, rtol=1e-6)


def test_a_large_level_costs_no_accuracy_and_single_precision_refuses_it(solo):
    data = market()
    high = data.assign(sales=data["sales"] + 5e8)
    assert not jax.config.jax_enable_x64
    assert_allclose(fit(high).params[COLUMNS][1:], solo.params[COLUMNS][1:], rtol=1e-4)
    single = fit(data, precision="float32")
    assert_allclose(single.params[COLUMNS], solo.params[COLUMNS], rtol=1e-2)
    assert fit(high, precision="float32").series["status"].item() != "ok"


def test_bad_series_get_a_status_and_spoil_nothing(solo):
    base = market()
    exact = market(obs_var=0, state_var=0, region="exact")
    data = pd.concat(
        [
            base,
            exact,
            base.assign(region="constant", sales=5.0),
            base.assign(region="half flat", sales=base["sales"].where(base.index > 54, 300.0)),
            base.assign(region="missing", sales=np.nan),
            base[:6].assign(region="short"),
        ]
    )
    with pytest.warns(dm.DataWarning) as caught:
        result = dm.fit(MODEL, data, date="week", by="region")
    assert result.series["status"].to_dict() == {
        "North": "ok",
        "constant": "constant",
        "exact": "exact_fit",
        "half flat": "ok",
        "missing": "no_data",
        "short": "too_short",
    }
    assert any("6 usable rows" in str(warning.message) for warning in caught)
    assert_allclose(result.params.loc[["North"], COLUMNS], solo.params[COLUMNS], rtol=1e-6)
    assert result.params.loc["exact", "estimate"].isna().all()
    assert "too_short" in result.summary()
    assert "never varies" in result.summary("constant")
    json.dumps(result.to_dict(), allow_nan=False)
    with pytest.raises(dm.InputError, match="not fitted"):
        result.system("short")


@pytest.mark.parametrize(
    ("radio", "message"),
    [
        (0.0, "'radio' never runs"),
        (7.0, "'radio' is constant"),
        (np.arange(108.0) >= 100, "'radio' never runs"),
    ],
)
def test_a_channel_that_cannot_be_estimated_is_named_and_the_rest_stand(radio, message):
    data = market().assign(radio=radio * 1.0)
    with pytest.warns(dm.DataWarning, match=message):
        result = dm.fit(MODEL, data, date="week", by="region", holdout=8)
    without = fit(data, dm.models.NerloveArrow(y="sales", media="tv", controls="price"), holdout=8)
    assert result.params.loc[("North", "radio"), COLUMNS].isna().all()
    assert result.derived.loc[("North", "long_run_effect[radio]")].isna().all()
    assert_allclose(
        result.params.loc[without.params.index, COLUMNS], without.params[COLUMNS], rtol=1e-5
    )


def test_inseparable_channels_are_named_with_their_joint_effect():
    data = market()
    result = fit(data.assign(radio=2 * data["tv"]), holdout=8)
    alone = fit(data, dm.models.NerloveArrow(y="sales", media="tv", controls="price"), holdout=8)
    assert result.params.loc["North"].loc[["tv", "radio"], COLUMNS].isna().all(axis=None)
    rest = alone.params.drop("tv", level="parameter")[COLUMNS]
    assert_allclose(result.params.loc[rest.index, COLUMNS], rest, rtol=1e-5)
    joint = alone.params.loc[("North", "tv"), "estimate"] * (data["tv"][:100] ** 0.5).mean()
    assert "'tv', 'radio' cannot be told apart" in notes(result)
    assert f"{joint:.4g}" in notes(result)

    near = fit(data.assign(radio=data["tv"] * np.random.default_rng(0).normal(1, 0.08, 108)))
    assert "'tv', 'radio' move almost together" in notes(near)
    assert near.params["se"].notna().all()


def test_fixed_parameters_do_not_move(solo):
    data = market()
    result = fit(data, fixed={"carryover": 0.0, "state_var": 0.0, "radio": 1.5})
    X = np.c_[np.ones(108), data["tv"] ** 0.5, data["price"]][1:]
    beta, squares, *_ = np.linalg.lstsq(X, (data["sales"] - 1.5 * data["radio"] ** 0.5)[1:])
    expected = [beta[0], beta[1], 1.5, beta[2], 0, squares[0] / 107, 0]
    assert_allclose(result.params["estimate"], expected, rtol=1e-6)
    assert (result.params["reason"] == "held fixed").sum() == 3

    everything = fit(data, fixed=solo.params["estimate"]["North"].to_dict())
    assert_allclose(everything.series["loglik"], solo.series["loglik"])


@pytest.mark.core
def test_absent_rows_equal_blank_rows_and_time_passes(solo):
    data = market()
    blank = data.copy()
    blank.loc[40:45, ["sales", "tv", "radio", "price"]] = np.nan
    absent = fit(data.drop(range(40, 46)))
    assert_allclose(absent.params[COLUMNS], fit(blank).params[COLUMNS], rtol=1e-9)
    assert "No row for 6 weeks (2022-10-10" in notes(absent)

    roots = blank[["tv", "radio"]] ** 0.5
    for gaps, stand_in in (("mean", roots.mean()), ("zero", 0)):
        result = fit(blank, gaps=gaps)
        peer = CarryOver(blank["sales"], roots.fillna(stand_in), data[["price"]])
        assert_allclose(result.series["loglik"], peer.loglike(result.params["estimate"].to_numpy()))
    with pytest.raises(dm.InputError, match=r"'tv' is unknown for region North in 6 weeks"):
        fit(blank, gaps="error")


def test_a_series_starts_at_its_first_outcome_and_a_blank_control_drops_one():
    data = market()
    late, lost = data.copy(), data.copy()
    late.loc[[0, 1, 2, 50], "sales"] = np.nan
    lost.loc[50, "price"] = np.nan
    trimmed = fit(lost[3:])
    assert_allclose(fit(late).params[COLUMNS], trimmed.params[COLUMNS], rtol=1e-6)
    assert "'price' is blank in 1 week" in notes(trimmed)


@pytest.mark.thorough
def test_a_lag_reads_spend_from_before_the_first_outcome():
    data = market()
    early = data.assign(tv=data["tv"].shift(-2), radio=data["radio"].shift(-2))
    early.loc[:1, "sales"] = np.nan
    model = dm.models.NerloveArrow(y="sales", media=["tv", "radio"], controls="price", lag=2)
    assert_allclose(fit(early, model).params[COLUMNS], fit(data[2:]).params[COLUMNS], rtol=1e-5)


def test_the_fitted_system_runs_through_the_kernels(solo):
    with jax.enable_x64(True):
        out = dm.filters.kalman(*solo.system())
    assert_allclose(out.loglik, solo.series["loglik"].item())
    assert_allclose(out.residuals[1:, 0], solo.predictions["residual"][1:])
    assert solo.predictions.index[-1] == ("North", market()["week"].iloc[-1])


def test_derived_intervals_match_the_delta_method_when_the_data_are_plenty():
    result = fit(market(obs_var=1, state_var=1))
    p, cov = (
        result.params["estimate"]["North"],
        result.covariance().loc[["tv", "carryover"], ["tv", "carryover"]],
    )
    effect = p["tv"] / (1 - p["carryover"])
    slope = np.array([1, effect]) / (1 - p["carryover"])
    reach = 1.96 * (slope @ cov @ slope) ** 0.5
    found = result.derived.loc[("North", "long_run_effect[tv]")]
    assert_allclose(found, [effect, effect - reach, effect + reach], atol=0.1 * reach)


def test_new_data_of_the_same_shape_compile_nothing(compilations):
    fit(markets(4)).to_dict()
    before = len(compilations)
    data = markets(4, carryover=0.01)
    data.loc[data["region"] == "R1", "tv"] = 0.0
    data.loc[data["region"] == "R2", "sales"] = 1.0
    model = dm.models.NerloveArrow(y="sales", media=("tv", "radio"), controls="price")
    fit(data, model).to_dict()
    assert len(compilations) == before
    jax.jit(lambda x: x + 1)(1.0)
    assert len(compilations) > before


@pytest.mark.slow
def test_two_hundred_fits_and_long_backtests_compile_little_and_keep_nothing(compilations):
    def held():
        """Compiled programs, device arrays, Python's objects and resident bytes."""
        gc.collect()
        resident = psutil.Process().memory_info().rss
        return np.array(
            [len(compilations), len(jax.live_arrays()), sys.getallocatedblocks(), resident]
        )

    def fits(seeds):
        for seed in seeds:
            assert fit(market(seed)).series["status"].item() == "ok"
        return held()

    def backtests(seeds):
        for seed in seeds:
            found = dm.backtest(MODEL, market(seed), by="region", origins=40)
            assert (found.totals["periods"] == 40).all()
        return held()

    first, warm, end = fits([0]), fits(range(1, 40)), fits(range(40, 200))
    first_test, warm_test, end_test = backtests([0]), backtests([1]), backtests(range(2, 6))
    assert first[0] == end[0] and end_test[0] == first_test[0] <= end[0] + 6
    kept = [fit(market(seed)) for seed in range(20)]
    objects_of_a_fit = (held() - end_test)[2] / len(kept)
    for _, arrays, objects, resident in (end - warm, end_test - warm_test):  # 160 fits each
        assert arrays == 0 and objects < 16 * objects_of_a_fit and resident < 8 * 2**20
