"""ARIMA models and damped trends reach the right peak. The M3 series are real; others simulated."""

import json
import math
import shutil

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.api as sm
from numpy.testing import assert_allclose

import dynmkt as dm
from benchmarks import m3_study
from dynmkt import models as m
from dynmkt.models.declarations.polynomial import LagPolynomial
from dynmkt.workflow.jobs import recipes
from tests import stored
from tests.markets import notes
from tests.workflow.models.test_own_models import LocalLevel

pytestmark = [
    pytest.mark.filterwarnings("ignore::dynmkt.DataWarning"),
    pytest.mark.filterwarnings("ignore:::statsmodels"),
    pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning"),
]
DAMPED = m.Structural("y", blocks=m.Trend(damped=True))
OLD_JOB = stored.SAVED / "checkpoint-1-damped"


def fit(model, data, **options):
    model = model if isinstance(model, m.Model) else m.Structural("y", blocks=model)
    return dm.fit(model, data, date="t", by="series", **options)


def frame(y):
    return pd.DataFrame({"series": 0, "t": range(len(y)), "y": y})


@pytest.mark.parametrize("moving_average", [False, True])
def test_partial_autocorrelations_span_the_stable_polynomials(moving_average):
    polynomial = LagPolynomial(("a", "b", "c", "d"), moving_average)
    partials = np.random.default_rng(0).uniform(-1, 1, (4, 200))
    coefficients = np.array(polynomial.coefficients(list(partials)))
    assert_allclose(polynomial.partials(list(coefficients)), partials, atol=1e-9)
    least, most = polynomial.extremes()
    for own in coefficients.T:
        assert np.abs(np.roots([1, *(own if moving_average else -own)])).max() < 1
        assert (least < own).all() and (own < most).all()


@pytest.mark.thorough
def test_arima_is_not_below_statsmodels_on_series_with_many_peaks():
    numbers, order = [1013, 1138, 2013, 2530], (2, 1, 2)
    result = fit(m.ARIMA(*order), m3_study.table(numbers))
    assert (result.series["status"] == "ok").all() and result.params["estimate"].notna().all()
    assert (result.series["loglik"] >= m3_study.peers(numbers, order, m3_study.NO_SEASON)).all()
    assert result.series.loc[2013, "loglik"] == pytest.approx(-875.28, abs=0.01)
    assert "rival" in result.notes.loc[1138].index
    for number, rows in m3_study.table(numbers).groupby("series"):
        peer = sm.tsa.SARIMAX(rows["y"], order=order, use_exact_diffuse=True)
        loglik = peer.loglike(result.params.loc[number, "estimate"].to_numpy())
        assert result.series.loc[number, "loglik"] == pytest.approx(loglik, abs=1e-4)


@pytest.mark.slow
def test_lags_that_cannot_be_told_apart_keep_values_that_forecast():
    """A random walk with noise is an ARIMA(0, 1, 1), so both together have a term too many."""
    rng = np.random.default_rng(0)
    data = frame(rng.normal(0, 1, 100).cumsum() + rng.normal(0, 2, 100))
    level = fit(m.Level(), data)
    both = fit(m.Structural("y", blocks=m.ARIMA(0, 1, 1), noise=True), data)
    assert both.params["estimate"].notna().all()
    assert_allclose(both.forecast(periods=3), level.forecast(periods=3), rtol=1e-5)
    assert "fit equally well" in notes(both) and both.params["se"].isna().all()


@pytest.mark.parametrize(
    ("order", "seasonal"),
    [((1, 1, 0), (0, 0, 0, 0)), ((1, 0, 0), (0, 1, 0, 4))],
)
@pytest.mark.slow
def test_a_drift_is_statsmodels_linear_trend(order, seasonal):
    y = np.random.default_rng(0).normal(0.8, 1, 80).cumsum()
    result = fit(m.ARIMA(*order, seasonal=seasonal, drift=True), frame(y))
    peer = sm.tsa.SARIMAX(y, np.arange(80.0), order, seasonal, use_exact_diffuse=True)
    best = peer.fit(method="nm", maxiter=5000, xtol=1e-8, ftol=1e-12, disp=False)
    assert_allclose(
        result.params.loc[0, "estimate"][["drift", "ar1", "error_var"]], best.params, 1e-4
    )
    assert result.series["loglik"].item() == pytest.approx(best.llf, abs=1e-6)
    assert_allclose(result.forecast(periods=6)["mean"], best.forecast(6, exog=np.r_[80:86]), 1e-6)
    assert_allclose(result.states["estimate"], y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"bounds": {"ar1": (-1.9, 1.9)}, "starts": {"ar1": 1.2, "ar2": -0.5}},
        {"shared": "ar1"},
        {"shared": "error_var"},
        {"precision": "float32"},
    ],
    ids=str,
)
def test_other_ways_of_fitting_reach_the_same_arma_peak(options):
    """The two series are the same, so sharing a parameter changes nothing."""
    shocks = np.random.default_rng(0).normal(size=100)
    y = scipy.signal.lfilter([1, 0.4], [1, -1.1, 0.4], shocks)
    data = pd.concat([frame(y), frame(y).assign(series=1)])
    model = m.Structural("y", blocks=m.ARIMA(2, 0, 1), intercept=False)
    peer, result = sm.tsa.SARIMAX(y, order=(2, 0, 1)).fit(disp=False), fit(model, data, **options)
    assert_allclose(result.params.loc[1, "estimate"], peer.params, atol=2e-3)
    if "shared" not in options:
        assert_allclose(result.params.loc[1, "se"], np.diag(peer.cov_params_approx) ** 0.5, 0.01)


@pytest.mark.thorough
def test_a_random_walk_drifts_by_its_mean_step():
    y = np.random.default_rng(0).normal(0.8, 1, 80).cumsum()
    result, steps = fit(m.ARIMA(0, 1, drift=True), frame(y)), np.diff(y)
    assert_allclose(result.params["estimate"], [steps.mean(), steps.var()], rtol=1e-6)
    assert_allclose(result.forecast(periods=2)["mean"], y[-1] + steps.mean() * np.r_[1, 2])


def test_a_drift_needs_one_difference_and_leaves_a_column_its_name():
    for d in (0, 2):
        with pytest.raises(dm.InputError, match=r"A drift needs d \+ D = 1"):
            m.ARIMA(0, d, 1, drift=True)
    without, with_drift = (
        [p.name for p in m.Structural("y", controls="drift", blocks=block).parameters()]
        for block in (m.ARIMA(0, 1), m.ARIMA(0, 1, drift=True))
    )
    assert without == ["error_var", "drift"] and len(set(with_drift)) == 3


def test_the_arima_block_asks_for_full_precision_in_every_product():
    model = m.Structural("y", blocks=m.ARIMA(1, 1, 2, seasonal=(0, 1, 1, 12)))

    def use(values, states):
        params, inputs = model.named(values), m.Inputs(jnp.arange(len(states)))
        return model.identify(params), model.read(params, inputs, states)

    program = jax.jit(use).lower(jnp.ones(5), jnp.ones((30, len(model.states())))).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.thorough
def test_a_damped_trend_reaches_the_peak_of_its_differences_density():
    numbers = [236, 1396, 1413, 1438, 1463, 1488]
    result = fit(DAMPED, m3_study.table(numbers))
    best = [m3_study.damped_optimum(number) for number in numbers]
    assert_allclose(result.series["loglik"], best, atol=1e-3)


@pytest.mark.slow
def test_a_damping_fixed_at_one_is_an_undamped_trend():
    data = pd.read_csv(OLD_JOB / "data.csv")
    held, plain = fit(DAMPED, data, fixed={"damping": 1}), fit(m.Trend(), data)
    assert_allclose(held.series["loglik"], plain.series["loglik"], atol=1e-7)
    assert_allclose(held.forecast(periods=3), plain.forecast(periods=3), rtol=1e-5)


@pytest.mark.parametrize("model", [None, DAMPED])
def test_a_fit_saved_with_a_diffuse_slope_keeps_its_numbers(model, tmp_path):
    old = dm.load(stored.SAVED / "version-1-damped.dynmkt", model)
    old.save(tmp_path / "again.dynmkt")
    forecast = pd.read_csv(stored.SAVED / "version-1-damped.csv", index_col=[0, 1])
    states = pd.read_csv(stored.SAVED / "version-1-damped-states.csv", index_col=[0, 1, 2])
    for result in (old, dm.load(tmp_path / "again.dynmkt", model)):
        assert_allclose(result.forecast(periods=3), forecast, rtol=1e-9)
        assert_allclose(result.states.loc[states.index], states, rtol=1e-9)
        assert "starts diffuse" in notes(result)


@pytest.mark.slow
def test_a_checkpoint_begun_with_a_diffuse_slope_is_finished_with_one(tmp_path):
    job = shutil.copytree(OLD_JOB, tmp_path / "job")
    (job / "chunk-0-1.npz").unlink()
    with pytest.warns(dm.DataWarning, match="begun with a damped slope that starts diffuse"):
        resumed = fit(DAMPED, pd.read_csv(job / "data.csv"), checkpoint=job)
    old = dm.load(stored.SAVED / "version-1-damped.dynmkt")
    assert_allclose(resumed.params["estimate"], old.params["estimate"], rtol=1e-6)


class Capped(LocalLevel):
    cap: float = eqx.field(default=math.inf, kw_only=True)
    span: tuple = eqx.field(default=(-math.inf, math.inf), kw_only=True)


def test_a_field_of_infinity_is_saved_as_a_number_and_a_column_called_inf_as_a_name():
    model = Capped("inf")
    saved = json.loads(json.dumps(recipes.describe(model), allow_nan=False))
    assert recipes.rebuild(saved, None) == model
    saved["fields"] |= {"cap": "inf", "span": [0, 1]}  # as format 1 wrote it
    assert recipes.rebuild(saved, None) == Capped("inf", span=(0, 1))
