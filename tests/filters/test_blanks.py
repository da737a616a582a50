"""A hundred periods whose first, last and ten middle outcomes are blank, through every filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynmkt as dm
from dynmkt import filters
from tests import oracles

pytestmark = pytest.mark.usefixtures("x64")
BLANKS = [0, *range(45, 55), 99]
Y = np.random.default_rng(0).normal(6, 1, (100, 1))
Y[BLANKS] = np.nan
GAMMA = 30.0


def terms(carry, xp=np):
    one = xp.ones((1, 1))
    noises = {"state_cov": 0.3 * one, "obs_cov": 0.5 * one, "initial_cov": one}
    means = {"state_intercept": one[0], "obs_intercept": one[0], "initial_mean": 4 * one[0]}
    return {"transition": carry * one, "design": one, **noises, **means}


def linear(carry):
    return dm.LinearGaussian(**terms(carry, jnp))


def nonlinear(carry):
    rest = {k: v for k, v in terms(carry, jnp).items() if k.startswith("initial") or "cov" in k}
    return dm.Nonlinear(
        transition=lambda x, v: carry * x + 1, observation=lambda x, v: x + 1, **rest
    )


FILTERS = {
    "kalman": lambda c: filters.kalman(linear(c), Y, length=100),
    "square_root": lambda c: filters.kalman(linear(c), Y, length=100, method="square_root"),
    "parallel": lambda c: filters.kalman(linear(c), Y, length=100, method="parallel"),
    "minimax": lambda c: filters.robust(linear(c), Y, GAMMA, length=100),
    "extended": lambda c: filters.extended(nonlinear(c), Y, length=100),
    "iterated": lambda c: filters.extended(nonlinear(c), Y, length=100, iterations=3),
    "unscented": lambda c: filters.unscented(nonlinear(c), Y, length=100),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "parallel")) for n in FILTERS]
)
@pytest.mark.thorough
def test_blanks_add_nothing_while_the_state_advances_and_the_gradient_is_exact(name):
    def run(carry):
        out = FILTERS[name](carry)
        return out.loglik, out

    def reference(carry):
        return oracles.minimax(terms(carry), Y, GAMMA if name == "minimax" else np.inf)

    slope, out = jax.jit(jax.grad(run, has_aux=True))(0.8)
    loglik, mean, cov, _ = reference(0.8)
    assert out.status == 0 and not np.asarray(out.loglik_terms)[BLANKS].any()
    assert_allclose(out.loglik, loglik, rtol=1e-10)
    assert_allclose(out.predicted_mean, mean, rtol=1e-10)
    assert_allclose(out.predicted_cov, cov, rtol=1e-10)
    assert_allclose(slope, (reference(0.8 + 1e-6)[0] - reference(0.8 - 1e-6)[0]) / 2e-6, rtol=1e-6)
