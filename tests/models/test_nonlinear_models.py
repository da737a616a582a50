"""The nonlinear models' systems against their published equations, and their fits."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dynmkt as dm
from dynmkt import models as m
from dynmkt.bayes import systems
from tests import catalogue
from tests.markets import MODEL, TRUTH, market
from tests.oracles import dense
from tests.responses import CASES, LAUNCHES, simulated

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")


def inputs_of(model, data, **facts):
    columns = {c: data[c].to_numpy(float) for c in model.media + model.controls}
    sizes = {c: data[c].std() for c in model.outcomes} | {c: data[c].abs().mean() for c in columns}
    means = {c: data[c].mean() for c in sizes}
    return m.Inputs(np.arange(float(len(data))), columns, sizes, means, facts)


@pytest.mark.parametrize("name", CASES)
def test_each_follows_its_equation(name):
    (model, truth, *_), data = CASES[name], simulated(name, noise=0)
    y, params = data[list(model.outcomes)].to_numpy(), {p.name: 0.0 for p in model.parameters()}
    with jax.enable_x64(True):
        if name in LAUNCHES:
            system = model.system(params, inputs_of(model, data, **truth))
            own = [(truth[s.name], s.log) for s in model.states() if s.reported]
            first = [0] * (len(y.T) + 1) + [np.log(v) if log else v for v, log in own]
            first = system.move(np.array(first), system.at(0))
        else:
            params |= truth | {"headroom": 700.0}
            system, first = model.system(params, inputs_of(model, data, highest=0.0)), y[0]
        assert_allclose(model.engine.project(system, first, len(y)), y, rtol=2e-4)


def test_the_forecast_covariate_is_its_linear_system():
    data, model = market(weeks=10), m.ForecastCovariate(["sales", "radio"], controls="price")
    values = {"offset": 3.0, "loading": -0.5, "obs_var[sales]": 90.0, "obs_var[radio]": 4.0}
    values |= {"drift_var[radio]": 50.0, "drift_var[price]": 2.0}
    inputs, y = inputs_of(model, data), data[["sales", "radio"]].to_numpy()
    T = np.tile([[0, -0.5, 0], [0, 1, 0], [0, 0, 1.0]], (10, 1, 1))
    T[:, 0, 2] = (data["price"] - data["price"].mean()).shift(fill_value=0)
    spec = {"transition": T, "design": np.eye(2, 3), "obs_intercept": np.zeros(2)}
    spec |= {"state_intercept": np.array([y.mean(0) @ [1, 0.5] + 3, 0, 0])}
    spec |= {"state_cov": np.diag([0, 50, 2.0]), "obs_cov": np.diag([90, 4.0])}
    spec |= {
        "initial_mean": [*y.mean(0), 0],
        "initial_cov": np.diag(9 * y.var(0, ddof=1)[[0, 1, 0]]),
    }
    with jax.enable_x64(True):
        assert_allclose(dm.filters.loglik(model.system(values, inputs), y), dense(spec, y)[0])


def test_a_drifting_effect_is_a_linear_model_with_one_more_state():
    data, model = market(weeks=10), m.drifting(MODEL, "tv")
    inputs, y = inputs_of(model, data), data[["sales"]].to_numpy()
    T = np.tile(np.diag([0.7, 1]), (10, 1, 1))
    T[:, 0, 1] = data["tv"] ** 0.5
    spec = {"transition": T, "design": np.eye(1, 2), "state_cov": np.diag([64, 0.3])}
    spec |= {"state_intercept": np.outer(60 + 2 * data["radio"] ** 0.5, [1, 0])}
    spec |= {"obs_intercept": -15 * data[["price"]].to_numpy(), "obs_cov": 100 * np.eye(1)}
    wide = 100 * (y.mean() ** 2 + y.var(ddof=1))
    spec |= {"initial_mean": [0, 4.0], "initial_cov": np.diag([wide, 0])}
    with jax.enable_x64(True):
        found = dm.filters.loglik(model.system(TRUTH | {"drift_var[tv]": 0.3}, inputs), y)
    assert_allclose(found, dense(spec, y)[0], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [n for n in catalogue.CASES if n not in ("regimes", "drifting_var")]
)
def test_with_no_drift_any_linear_model_predicts_as_before(name):
    (base, truth, _), data = catalogue.CASES[name], catalogue.panel(catalogue.CASES[name], 1)
    moving = [p.name for p in base.parameters() if p.linear or p.name == "carryover"][:1]
    if not moving:
        pytest.skip("It has no parameter that is sure to enter a mean.")
    model, y = m.drifting(base, moving), data[list(base.outcomes)].to_numpy()
    inputs, params = inputs_of(base, data), {**truth, f"drift_var[{moving[0]}]": 0.0}
    with jax.enable_x64(True):
        joined = model.system(params, inputs)
        plain = systems.build(base, truth, inputs, y)
        first = np.asarray(joined.initial_mean) + np.append(np.ones(plain.states), 0)
        ours = model.engine.project(joined, first, len(y))
        assert_allclose(ours, base.engine.project(plain, first[:-1], len(y)), rtol=1e-9)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "sethi")) for name in CASES]
)
@pytest.mark.thorough
def test_each_is_recovered_and_planned_from(name):
    model, truth, *_ = CASES[name]
    fit = dm.fit(model, simulated(name), holdout=6)
    found = pd.concat([fit.params, fit.derived]).loc[list(truth)]
    assert (abs(found["estimate"] - pd.Series(truth)) < found["upper"] - found["lower"]).all()
    assert fit.accuracy.loc["kalman", "mape"].drop("in_sample").max() < 3
    if name == "sethi":
        rule, own = fit.control(margin=3, discount=0.01), fit.params["estimate"]
        terms = {"effect": own["tv"], "decay": own["decay"], "margin": 3, "discount": 0.01}
        assert_allclose(rule.gain, dm.control.sethi(**terms).gain, rtol=1e-5)
        assert_allclose(rule.effort, rule.gain * (1 - fit.states["estimate"].iloc[-1]) ** 0.5)
        with pytest.raises(dm.InputError, match=r"dm\.control\.sethi: missing.*margin"):
            fit.control(discount=0.01)
        return
    if name in ("vidale_wolfe", "duopoly", "sethi_two_media", "brands"):
        assert fit.control(
            margin=30, discount=0.01, **{"max_spend": 1e4} if "vidale" in name else {}
        ).valid
    if model.media:
        assert dm.plan(fit, budget=200, periods=4).totals["cost"] == pytest.approx(200)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sethi", "multiplier"])
def test_a_posterior_agrees_with_the_fit(name, tmp_path):
    (model, truth, *_), data = CASES[name], simulated(name)
    posterior, fit = dm.sample(model, data, draws=400), dm.fit(model, data)
    ours, theirs = (found.params.loc[list(truth)] for found in (posterior, fit))
    assert (abs(ours["estimate"] - theirs["estimate"]) < ours["se"]).all()
    posterior.write(tmp_path)
    assert_allclose(
        posterior.forecast(periods=3)["mean"], fit.forecast(periods=3)["mean"], rtol=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize("how", ["walk", "revert"])
def test_a_drifting_carry_over_is_tracked(how, tmp_path):
    data, rng = market(weeks=160), np.random.default_rng(1)
    carryover, stock = 0.6 + 0.15 * np.sin(np.arange(160) / 15), 250.0
    for t, row in data.iterrows():
        stock = carryover[t] * stock + 60 + 4 * row.tv**0.5 + 2 * row.radio**0.5
        data.loc[t, "sales"] = stock - 15 * row.price + rng.normal(0, 5)
    fit = dm.fit(m.drifting(MODEL, **{how: "carryover"}), data, date="week", extension="auto")
    assert np.corrcoef(fit.states.loc["carryover", "estimate"], carryover)[0, 1] > 0.95
    assert fit.params.loc["tv", "estimate"] == pytest.approx(4, abs=0.4)
    fit.write(tmp_path)
    assert dm.load(tmp_path).model == fit.model


def test_the_duopolys_efforts_are_best_replies():
    effect, margin, cost = np.array([0.3, 0.5]), np.array([2.0, 1.0]), np.array([1.0, 0.4])
    with jax.enable_x64(True):
        terms = {
            "effect": effect,
            "margin": margin,
            "cost": cost,
            "discount": 0.1,
            "market_size": 5.0,
        }
        effort, held, _ = map(np.asarray, dm.control.vidale_wolfe_duopoly(**terms))
    costate = margin / (0.1 + effect @ effort)
    assert_allclose(2 * cost * effort, costate * effect * held[::-1])
    assert_allclose(*effect * effort * held[::-1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: m.drifting(MODEL, "obs_var"), "is a variance"),
        (lambda: m.drifting(MODEL, "carry"), "Did you mean 'carryover'"),
        (lambda: m.drifting(m.MarkovSwitching("y"), "offset[1]"), "cannot drift"),
        (lambda: m.Bass("y", drift="size"), "has no 'size'"),
        (lambda: m.Bass("y", market_size=-1), "positive number"),
        (lambda: m.Bass("y", spread={"q": 0}), "Give its value"),
        (lambda: m.Segments("y"), "'new', 'refill'"),
        (lambda: m.Brands(["a", "b"], media="tv"), "rivals"),
        (lambda: dm.fit(m.Sethi("sales", media="tv"), market()), "size=100"),
        (lambda: dm.fit(m.Bass("sales"), market(), robust=True), "needs a linear"),
        (lambda: dm.fit(MODEL, market(), extension="pool"), "parameters that drift"),
        (lambda: dm.sample(m.Bass("sales"), market(), errors="student"), "linear model"),
        (lambda: dm.fit(m.Bass("sales", market_size=9), market()), "already sold"),
        (lambda: dm.fit(m.GeneralizedBass("sales", advertising="tv"), market()), "above zero"),
    ],
)
def test_misuse_is_refused(make, message):
    with pytest.raises(dm.InputError, match=message):
        make()
