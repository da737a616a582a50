"""The catalogue's systems against statsmodels and against their own equations."""

import itertools
import warnings

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import dynmkt as dm
from dynmkt import models as m
from tests.catalogue import CASES, hierarchy, structural

PERIODS = 60
_rng = np.random.default_rng(0)
X = {
    "tv": _rng.gamma(4, 25, PERIODS),
    "radio": _rng.gamma(2, 40, PERIODS),
    "price": _rng.normal(5, 1, PERIODS),
    "gap": _rng.gamma(3, 1 / 3, PERIODS),
}
FULL = _rng.normal(size=(PERIODS, 3)) + 0.3 * _rng.normal(size=(PERIODS, 3)).cumsum(axis=0)
Y = np.where(_rng.random(FULL.shape) < 0.1, np.nan, FULL)
Y[0] = FULL[0]


def inputs(columns=X):
    return m.Inputs(np.arange(float(PERIODS)), columns)


def score(model, params, y):
    assert params.keys() == {p.name for p in model.parameters()}
    with jax.enable_x64(True):
        found = jax.jit(lambda p: model.engine.score(model.system(p, inputs()), y))(
            jax.tree.map(float, params)
        )
        return jax.tree.map(np.asarray, found)


def signal(model, params, first, columns=X):
    with jax.enable_x64(True):
        system = model.system(jax.tree.map(float, params), inputs(columns))
        return np.asarray(model.engine.project(system, np.array(first, float), PERIODS))


def entries(kind, rows, columns, values):
    pairs = itertools.product(rows, columns)
    return {f"{kind}[{b},{a}]": v for (b, a), v in zip(pairs, np.ravel(values), strict=True)}


@pytest.mark.parametrize(
    ("blocks", "params", "peer"),
    [
        (
            [m.Trend(), m.Season(12), m.Regression("price")],
            {"obs_var": 0.9, "level_var": 0.2, "slope_var": 0.01, "season_var": 0.1, "price": 0.3},
            {"level": "lltrend", "seasonal": 12, "exog": X["price"]},
        ),
        (
            [m.Level(), m.Season(7.5, 2), m.Regression("price", diffuse=True)],
            {"obs_var": 0.9, "level_var": 0.2, "season_var": 0.1},
            {"level": "llevel", "freq_seasonal": [{"period": 7.5, "harmonics": 2}]}
            | {"exog": X["price"], "mle_regression": False},
        ),
        (
            [m.Level(), m.ARIMA(2)],
            {"obs_var": 0.9, "level_var": 0.2, "error_var": 0.5, "ar1": 0.6, "ar2": -0.3},
            {"level": "llevel", "autoregressive": 2},
        ),
    ],
)
def test_structural_likelihoods_equal_statsmodels(blocks, params, peer):
    theirs = sm.tsa.UnobservedComponents(Y[:, 0], use_exact_diffuse=True, **peer)
    ours = score(structural(*blocks, noise=True), params, Y[:, 0]).total
    assert ours == pytest.approx(theirs.loglike(np.array([*params.values()])), abs=1e-7)


def test_a_cycle_is_statsmodels_from_a_stationary_start():
    theirs = sm.tsa.UnobservedComponents(
        Y[:, 0], irregular=True, cycle=True, damped_cycle=True, stochastic_cycle=True
    )
    theirs.ssm.initialize_stationary()
    theirs.loglikelihood_burn = 0
    params = {"obs_var": 0.9, "cycle_var": 2, "cycle_period": 11, "cycle_damping": 0.8}
    ours = score(structural(m.Cycle(), intercept=False), params, Y[:, 0]).total
    assert ours == pytest.approx(theirs.loglike([0.9, 2 * 0.36, 2 * np.pi / 11, 0.8]), abs=1e-7)


@pytest.mark.parametrize(
    ("order", "seasonal", "terms"),
    [
        ((2, 0, 2), (0, 0, 0, 0), {"ar1": 0.5, "ar2": -0.2, "ma1": 0.4, "ma2": 0.1}),
        ((0, 2, 1), (0, 0, 0, 0), {"ma1": -0.6}),
        ((1, 1, 1), (1, 1, 1, 4), {"ar1": 0.5, "ma1": -0.3, "sar1": 0.2, "sma1": -0.6}),
    ],
)
def test_sarimax_likelihoods_equal_statsmodels(order, seasonal, terms):
    params = {"price": 0.3, **terms, "error_var": 1.3}
    model = structural(m.ARIMA(*order, seasonal=seasonal), controls="price", intercept=False)
    theirs = sm.tsa.SARIMAX(Y[:, 0], X["price"], order, seasonal, use_exact_diffuse=True)
    expected = theirs.loglike(np.array([*params.values()]))
    assert score(model, params, Y[:, 0]).total == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("exog", [False, True])
def test_varmax_likelihoods_equal_statsmodels(exog):
    y, rng = ["a", "b"], np.random.default_rng(1)
    ar1, ar2, ma1 = rng.uniform(-0.3, 0.4, (3, 2, 2))
    params = {"intercept[a]": 0.2, "intercept[b]": -0.1, "obs_var[a]": 0.3, "obs_var[b]": 0.2}
    params |= {"shock_var[a]": 1.44, "shock_var[b]": 0.64, "shock[b,a]": 0.5}
    params |= entries("ar1", y, y, ar1) | entries("ar2", y, y, ar2)
    values = [0.2, -0.1, *np.hstack([ar1, ar2]).ravel()]
    params |= entries("effect", y, ["price"], [0.1, -0.2]) if exog else entries("ma1", y, y, ma1)
    values += [*([0.1, -0.2] if exog else ma1.ravel()), 1.2, 0.6, 0.8, 0.3, 0.2]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a VARMA is hard to identify
        theirs = sm.tsa.VARMAX(
            Y[:, :2], X["price"] if exog else None, (2, 1 - exog), measurement_error=True
        )
    if exog:
        theirs.ssm.initialize_known(np.zeros(4), np.diag([100.0, 100, 1, 1]))
    model = m.VARMAX(y, controls=["price"] * exog, p=2, q=1 - exog, noise=True)
    assert score(model, params, Y[:, :2]).total == pytest.approx(theirs.loglike(values), abs=1e-7)


def test_a_factor_likelihood_equals_statsmodels():
    """statsmodels fixes the factor's variance where we fix a loading."""
    params = {"loading[b,factor1]": 0.5, "loading[c,factor1]": -2, "shock_var[factor1]": 0.49}
    params |= {"ar1[factor1,factor1]": 0.6, "ar2[factor1,factor1]": 0.2}
    params |= {"obs_var[a]": 0.3, "obs_var[b]": 0.5, "obs_var[c]": 0.8}
    params |= entries("control", "abc", ["price"], [0.1, 0.2, -0.1])
    theirs = sm.tsa.DynamicFactor(Y, k_factors=1, factor_order=2, exog=X["price"])
    expected = theirs.loglike([0.7, 0.35, -1.4, 0.1, 0.2, -0.1, 0.3, 0.5, 0.8, 0.6, 0.2])
    model = m.DynamicFactor(list("abc"), controls="price", p=2, intercept=False)
    assert score(model, params, Y).total == pytest.approx(expected, abs=1e-7)


def test_regimes_equal_statsmodels():
    y = FULL[:, 0]
    params = {"offset[1]": -0.5, "offset[2]": 0.7, "carryover[1]": 0.2, "carryover[2]": 0.8}
    params |= {"effect[1,price]": 0.1, "effect[2,price]": -0.1, "obs_var[1]": 0.6, "obs_var[2]": 2}
    model = m.MarkovSwitching("sales", controls="price", switching_variance=True)
    x = np.column_stack([y[:-1], X["price"][1:]])
    theirs = sm.tsa.MarkovRegression(y[1:], 2, exog=x, switching_variance=True)
    expected = theirs.smooth([0.9, 0.3, *params.values()])
    params |= {"switch[1,2]": 0.1, "switch[2,1]": 0.3}
    assert score(model, params, y[:, None]).total == pytest.approx(expected.llf, abs=1e-7)
    with jax.enable_x64(True):
        found = np.asarray(model.paths(params, inputs(), y[:, None])["probability[2]"][0])
    np.testing.assert_allclose(found[1:], expected.smoothed_marginal_probabilities[:, 1], atol=1e-9)


def test_drifting_coefficients_are_a_regression_on_the_lags():
    y = FULL[:, 0]
    params = {"shock_var[sales]": 0.8, "level_var[sales]": 0.1, "ar_var[sales]": 0.01}
    model = m.DriftingVAR("sales", controls="price")
    theirs = sm.tsa.statespace.MLEModel(y[1:], 3, initialization="diffuse")
    theirs["design"] = np.stack([np.ones(PERIODS - 1), y[:-1], X["price"][1:]])[None]
    theirs["transition"] = theirs["selection"] = np.eye(3)
    theirs["state_cov"], theirs["obs_cov"] = np.diag([0.1, 0.01, 0.002]), [[0.8]]
    found = score(model, params | {"drift_var[sales,price]": 0.002}, y[:, None])
    assert found.terms[1:].sum() == pytest.approx(theirs.ssm.loglike(), abs=1e-7)


def test_a_cyclic_effect_that_carries_over_has_the_dense_likelihood():
    model = structural(m.Goodwill("tv", varying="cycle", period=9, noise=True))
    params = {"intercept": -2, "tv": 0.1, "cycle_var[tv]": 0.01, "cycle_damping[tv]": 0.9}
    params |= {"carryover": 0.6, "start": 1, "goodwill_var": 0.3, "obs_var": 0.5}
    lags = np.subtract.outer(*[np.arange(PERIODS)] * 2)
    carry, x = np.tril(0.6 ** np.abs(lags)), X["tv"] ** 0.5
    effect = 0.01 * 0.9 ** np.abs(lags) * np.cos(2 * np.pi * lags / 9)
    cov = carry @ (effect * np.outer(x, x) + 0.3 * np.eye(PERIODS)) @ carry.T
    mean = -2 + carry[:, 0] + carry @ (0.1 * x)
    expected = stats.multivariate_normal(mean, cov + 0.5 * np.eye(PERIODS)).logpdf(FULL[:, 0])
    assert score(model, params, FULL[:, 0]).total == pytest.approx(expected, abs=1e-8)


def test_delayed_forgetting_synergy_and_continuous_time_follow_their_equations():
    tv, radio, gap = X["tv"] ** 0.5, X["radio"] ** 0.5, X["gap"]
    delayed, joint, steady = [60.0] * 3, [60.0], [50.0]
    for t in range(1, PERIODS):
        delayed.append(delayed[-1] - 0.25 * delayed[-3] + 10 + tv[t])
        joint.append(0.7 * joint[-1] + 10 + 0.5 * tv[t] + 0.3 * radio[t] + 0.05 * tv[t] * radio[t])
        limit = (10 + tv[t] / gap[t] ** 0.5) / 0.3
        steady.append(limit + (steady[-1] - limit) * np.exp(-0.3 * gap[t]))
    expected = {"delayed_forgetting": delayed[2:], "synergy": joint, "continuous": steady}
    for name, path in expected.items():
        np.testing.assert_allclose(signal(*CASES[name])[:, 0], path, rtol=1e-10)


def test_a_pulse_reaches_classical_sales_at_lag_three_alone():
    model, params, _ = hierarchy("classical", "AEC")
    paths = [
        signal(model, params, np.zeros(4), {"tv": size * (np.arange(PERIODS) == 5)})
        for size in (16.0, 0.0)
    ]
    change = paths[0] - paths[1]
    np.testing.assert_allclose(change[:, 0], 4 * 0.3 * 0.6**3 * np.eye(PERIODS)[8], atol=1e-12)
    first = dict(zip(model.outcomes, np.abs(change).argmax(axis=0), strict=True))
    assert (first["liking"], first["bought"], first["aware"]) == (5, 6, 7)


@pytest.mark.parametrize("name", CASES)
def test_each_model_declares_the_states_that_its_system_has(name):
    model, truth, _ = CASES[name]
    assert truth.keys() == {p.name for p in model.parameters()}
    system = jax.eval_shape(lambda p: model.system(p, inputs()), jax.tree.map(float, truth))
    if name != "regimes":
        assert getattr(system, "linear", system).states == len(model.states())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: structural(m.Level(), m.Trend()), "both hold a level"),
        (lambda: structural(m.Season(12), m.Season(4)), "both hold a wave of 2 periods"),
        (lambda: structural(m.Level(), intercept=True), "no intercept"),
        (lambda: structural(m.Level), "not a block"),
        (lambda: structural(m.Goodwill("tv"), m.Regression("tv")), "more than one block"),
        (lambda: m.Regression("tv", varying="wobbly"), "choose from"),
        (lambda: m.Cycle((9, 4)), "rising pair"),
        (lambda: m.ARIMA(1, seasonal=(1, 0, 0, 1)), "seasonal period"),
        (lambda: m.DynamicFactor(["a", "b"], factors=2), "at least 3 outcomes"),
        (lambda: m.Hierarchy("sales", media="tv", cognition="a"), "for affect"),
        (lambda: m.ContinuousGoodwill("sales", lag=1), "unevenly spaced"),
    ],
)
def test_models_that_make_no_sense_are_refused(build, message):
    with pytest.raises(dm.InputError, match=message):
        build()
