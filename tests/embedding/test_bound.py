"""`dm.bind`: any model as pure functions, against fits and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist

import dynmkt as dm
from dynmkt import models as m
from tests import counts, mixes
from tests.markets import MODEL, market
from tests.workflow.models.test_every_model import CASES, FIRST, ROWS

LEVEL = m.Structural("sales", controls="price", blocks=m.Level(), log=True)
OTHERS = {
    "auto": (m.Structural("sales", controls="price", blocks=m.Auto(None)), market),
    "counts": (
        m.Structural("orders", blocks=m.Level(), family="poisson"),
        lambda seed: counts.orders(seed=seed),
    ),
}
pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")


@pytest.fixture(autouse=True)
def double():
    with jax.enable_x64(True):
        yield


def difference(function, x, direction, step=1e-5):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def test_a_stack_has_each_series_own_fit_forecast_and_states():
    frames = [market(0).assign(shop="a"), market(1)[:90].assign(shop="b")]
    data = pd.concat(frames, ignore_index=True)
    fit = dm.fit(LEVEL, data, by="shop", holdout=5)
    estimates, bound = fit.bind().params, dm.bind(LEVEL, data, by="shop", holdout=5)
    assert bound.keys == ("a", "b")
    assert_allclose(jax.jit(bound.loglik)(estimates), fit.series["loglik"], rtol=1e-9)
    mapped = jax.jit(jax.vmap(lambda one, params: one.loglik(params)))(bound, estimates)
    assert_allclose(mapped, fit.series["loglik"], rtol=1e-9)

    prices = [4.0, 5.0, 6.0]
    future = pd.DataFrame({"shop": np.repeat(["a", "b"], 3), "price": prices * 2})
    forecast = np.stack(bound.forecast(estimates, future={"price": prices}), axis=-1)
    assert_allclose(forecast.reshape(-1, 3), fit.forecast(future), rtol=1e-9)
    one = fit.bind("b")
    assert_allclose(one.smooth(one.params).mean["level"], fit.states.loc["b", "estimate"])
    assert_allclose(bound.series("b").loglik(one.params), fit.series.loc["b", "loglik"])


@pytest.mark.thorough
def test_a_pure_fit_is_the_fit_and_has_gradients_in_the_data_and_the_spend():
    data = market(0)
    bound, fit = dm.bind(MODEL, data), dm.fit(MODEL, data)

    @jax.jit
    def estimate(columns):
        return bound.with_data({"sales": columns[0], "tv": columns[1]}).fit()

    columns = np.stack([bound.data["sales"], bound.data["tv"]])
    best = estimate(columns)
    assert best.status == dm.estimation.Convergence.OK
    assert_allclose([best.params[name] for name in fit.params.index], fit.params["estimate"], 1e-5)
    direction = np.random.default_rng(0).normal(size=columns.shape) * (columns > 0)
    slope = jax.jit(jax.grad(lambda x: estimate(x).params["carryover"]))(columns)
    expected = difference(lambda x: estimate(x).params["carryover"], columns, direction, 1e-2)
    assert_allclose(np.sum(slope * direction), expected, rtol=1e-4)


def test_the_best_plan_has_gradients_in_the_parameters():
    bound = dm.fit(MODEL, market(0)).bind()

    @jax.jit
    def first_spend(carryover):
        def profit(roots):
            future = {"tv": roots**2, "price": 5.0}
            sales = bound.forecast(bound.params | {"carryover": carryover}, future=future).mean
            return 3 * sales.sum() - jnp.sum(roots**2)

        return dm.estimation.maximize(profit, jnp.ones(4), lower=1e-3).params[0] ** 2

    # The first period's spend is best at (margin · effect · Σ carryover^k / 2)².
    assert_allclose(first_spend(0.5), (1.5 * bound.params["tv"] * 1.875) ** 2, rtol=1e-6)
    assert_allclose(jax.grad(first_spend)(0.5), difference(first_spend, 0.5, 1.0), rtol=1e-5)


def test_one_line_puts_a_diffuse_model_into_numpyro():
    bound = dm.bind(LEVEL, market(0))

    def model():
        price = numpyro.sample("price", dist.Normal(0, 1))
        numpyro.factor("sales", bound.loglik(bound.params | {"price": price}))

    density = numpyro.infer.util.log_density(model, (), {}, {"price": -0.1})[0]
    expected = dm.fit(LEVEL, market(0), fixed={**bound.params, "price": -0.1}).series["loglik"]
    assert_allclose(density - dist.Normal(0, 1).log_prob(-0.1), expected.item())


@pytest.mark.thorough
def test_a_mix_has_a_mode_and_gradients_in_its_spend():
    options = {"season": None, "order": "saturation_first", "effects": "additive"}
    model = m.MarketingMix("sales", media="tv", saturation="power", adstock="geometric", **options)
    bound = dm.bind(model, mixes.market(0)[:60])
    best = bound.fit()
    assert best.status == dm.estimation.Convergence.OK
    assert bound.loglik(best.params) > bound.loglik(bound.params)

    @jax.jit
    def sales(spend):
        return bound.forecast(best.params, future={"tv": spend}).mean.sum()

    spend = np.array([50.0, 80.0, 20.0])
    assert_allclose(jax.grad(sales)(spend)[0], difference(sales, spend, np.eye(3)[0]), rtol=1e-5)


def test_labelled_parameters_go_to_their_own_series():
    data = pd.concat([market(0).assign(shop="b"), market(1).assign(shop="a")], ignore_index=True)
    stack = dm.bind(LEVEL, data, by="shop")
    expected = stack.loglik(stack.params | {"price": np.array([-0.2, 0.1])})
    for labelled in ({"b": 0.1, "a": -0.2}, pd.Series({"b": 0.1, "a": -0.2})):
        assert_allclose(stack.loglik(stack.params | {"price": labelled}), expected)
    with pytest.raises(dm.InputError, match="none for the series 'a'"):
        stack.loglik(stack.params | {"price": {"b": 0.1}})


def test_spend_that_is_negative_or_blank_gives_no_number():
    bound = dm.bind(m.Structural("sales", media="tv", response="hill"), market(0))
    for bad in (-1.0, np.nan):
        mean = bound.forecast(bound.params, future=pd.DataFrame({"tv": [5.0, bad, 5.0]})).mean
        assert np.isnan(mean).tolist() == [False, True, True]
        spend = np.append(bad, bound.data["tv"][1:])
        assert bound.with_data({"tv": spend}).loglik(bound.params) == -np.inf


def test_mistakes_are_named():
    bound = dm.bind(LEVEL, market(0))
    for call, message in (
        (lambda: bound.loglik({"price": 0.0}), "level_var"),
        (lambda: bound.loglik(bound.params | {"prise": 0.0}), "no parameter 'prise'"),
        (lambda: bound.loglik(bound.params | {"price": np.zeros(2)}), "jax.vmap"),
        (lambda: bound.forecast(bound.params, 3), "price"),
        (lambda: bound.with_data({"sales": np.ones(3)}), "shape"),
        (lambda: bound.series("a"), "No series"),
        (lambda: bound.forecast(bound.params, {"price": 4.0}), "future="),
        (lambda: bound.loglik(bound.params | {"price": None}), "'price' must be a number"),
        (lambda: dm.bind(LEVEL, market(0), robust=True), "no option 'robust'"),
    ):
        with pytest.raises(dm.InputError, match=message):
            call()
    assert bound.with_data({"sales": -1.0}).loglik(bound.params) == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FIRST.values(), "own_curve", *OTHERS])
def test_every_method_of_every_class_is_pure(name):
    model, simulate = (CASES | OTHERS)[name]
    bound = dm.bind(model, simulate(0)[:ROWS])
    steady = {column: bound.inputs.mean(column) for column in bound.inputs.columns}

    @jax.jit
    def everything(bound):
        slopes = jax.grad(lambda p, data: bound.with_data(data).loglik(p), argnums=(0, 1))
        paths = bound.smooth(bound.params).mean
        return slopes(bound.params, bound.data), paths, bound.forecast(bound.params, 2, steady)

    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(everything(bound)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["level", "arma", "bass", "regimes", *OTHERS])
def test_a_pure_fit_reaches_the_likelihood_of_the_fit(name):
    model, simulate = (CASES | OTHERS)[name]
    best = dm.bind(model, data := simulate(0)).fit()
    assert best.status == dm.estimation.Convergence.OK
    assert best.value == pytest.approx(dm.fit(model, data).series["loglik"].item(), abs=1e-3)
