import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import dynmkt as dm
from dynmkt import InputError, LinearGaussian, filters
from dynmkt.estimation import Convergence, covariances, maximize

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def bounded_least_squares(A, b, lower, upper):
    return maximize(lambda x: -jnp.sum((A @ x - b) ** 2), jnp.zeros(5), lower=lower, upper=upper)


@given(seed=st.integers(0, 10**6))
def test_bounded_least_squares_in_any_units_equals_scipy(seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-8, 8, 5)
    A, b = rng.normal(size=(12, 5)), rng.normal(size=12) * 3
    lower, upper = -rng.random(5), np.where(rng.random(5) < 0.5, rng.random(5), np.inf)
    expected = lsq_linear(A, b, (lower, upper), method="bvls")
    found = bounded_least_squares(A / units, b, lower * units, upper * units)
    assert found.status == Convergence.OK
    assert_allclose(found.params / units, expected.x, atol=1e-6)
    assert np.array_equal(found.at_bound, expected.active_mask != 0)


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_a_curved_valley_under_vmap(method):
    def climb(a):
        def objective(x):
            return -jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2) - (a - x[0]) ** 2

        return maximize(
            objective, jnp.array([-1.2, 1.0]), upper=jnp.array([1.5, np.inf]), method=method
        )

    found = jax.jit(jax.vmap(climb))(jnp.array([1.0, 2.0]))
    assert not found.status.any()
    assert_allclose(found.params, [[1, 1], [1.5, 2.25]], atol=1e-5)
    assert found.params[1, 0] == 1.5


def test_the_optimum_has_implicit_gradients_in_the_data_and_the_bounds():
    def estimates(y, floor):
        def loglik(p):
            return -jnp.sum(jnp.log(p["var"]) + (y - p["mean"]) ** 2 / p["var"]) / 2

        return maximize(loglik, {"mean": 0.0, "var": 1.0}, lower={"var": floor}).params

    y = np.array([1.0, 2.0, 6.0])
    jacobian = jax.jit(jax.jacrev(estimates, argnums=(0, 1)))
    free, held = jacobian(y, 1e-3), jacobian(y, 10.0)
    assert_allclose(free["mean"][0], np.full(3, 1 / 3), atol=1e-6)
    assert_allclose(free["var"][0], 2 * (y - 3) / 3, atol=1e-5)
    assert_allclose([free["var"][1], held["var"][1], *held["var"][0]], [0, 1, 0, 0, 0], atol=1e-9)


def test_a_start_on_a_saddle_is_left():
    found = maximize(lambda x: x[0] ** 2 - x[0] ** 4 / 2 - x[1] ** 2, jnp.zeros(2))
    assert_allclose(np.abs(found.params), [1, 0], atol=1e-5)


def test_failures_have_a_status():
    assert maximize(jnp.log, -1.0).status == Convergence.NOT_FINITE
    assert maximize(jnp.log, 1.0, max_steps=20).status == Convergence.MAX_STEPS
    with pytest.raises(InputError, match="bounds"):
        maximize(lambda p: -(p["a"] ** 2), {"a": 1.0}, lower={"b": 0.0})


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_nile_variances(dtype):
    flow = pd.Series(sm.datasets.nile.load().data["volume"]).to_numpy(dtype)

    def loglik(p):
        system = LinearGaussian(transition=1, design=1, state_cov=p["level"], obs_cov=p["noise"])
        return filters.loglik(system, flow)

    found = jax.jit(lambda v: maximize(loglik, {"level": v, "noise": v}, lower=0))(flow.var())
    assert (found.status, found.value.dtype) == (Convergence.OK, dtype)
    slack = {"atol": 0.5} if dtype == np.float64 else {"rtol": 0.01}
    assert_allclose([found.params["noise"], found.params["level"]], [15099, 1469.1], **slack)


def test_covariances_of_a_regression_are_the_classical_and_hc0_ones():
    rng = np.random.default_rng(0)
    X = sm.add_constant(rng.normal(size=(60, 2)))
    y = X @ [1, 2, 3] + rng.normal(size=60) * X[:, 1]
    ols = sm.OLS(y, X).fit()

    def terms(beta):
        return -((y - X @ beta) ** 2) / (2 * ols.scale)

    found = covariances(terms, maximize(lambda beta: terms(beta).sum(), jnp.zeros(3)))
    assert_allclose(found.hessian, ols.cov_params(), rtol=1e-8)
    assert_allclose(found.sandwich, ols.cov_HC0, rtol=1e-6)
    assert not found.tangled.any()


def test_flat_directions_give_neither_a_false_optimum_nor_a_nan_gradient():
    def first(a):
        return maximize(lambda p: -((p[0] - a) ** 2), jnp.ones(2)).params[0]

    assert_allclose(jax.grad(first)(2.0), 1)
    found = maximize(lambda v: -jnp.log(v) - 3e20 / v, jnp.float32(1e20), lower=0)
    assert found.status != Convergence.OK or abs(found.params / 3e20 - 1) < 0.05
    assert maximize(lambda x: -(x**2), 1.0, lower=2, upper=1).status == Convergence.NOT_FINITE


def test_single_precision_covariances_follow_any_scale():
    y = np.random.default_rng(0).normal(size=50).astype(np.float32)

    @jax.jit
    def error(scale):
        def terms(variance):
            system = LinearGaussian(
                transition=0, design=0, state_cov=0, obs_cov=variance, initial_cov=0
            )
            return dm.filters.kalman(system, y * scale).loglik_terms

        best = maximize(lambda variance: terms(variance).sum(), scale**2, lower=0)
        return covariances(terms, best).hessian[0, 0] ** 0.5 / scale**2

    for scale in (1e-8, 1.0, 1e8):
        assert_allclose(error(scale), np.mean(y**2) * (2 / 50) ** 0.5, rtol=1e-3)
