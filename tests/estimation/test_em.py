"""EM and BHHH, against Newton's method and the primer's closed-form step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dynmkt as dm
from dynmkt.estimation import Convergence, em, maximize

pytestmark = pytest.mark.usefixtures("x64")
START = {"T": 0.1, "Q": 3.0, "H": 0.2}
LOWER = {"Q": 0.0, "H": 0.0}


def scalar(p):
    return dm.LinearGaussian(
        transition=p["T"], design=1.0, state_cov=p["Q"], obs_cov=p["H"], initial_cov=2.0
    )


def data(seed=0):
    truth = scalar({"T": 0.8, "Q": 1.0, "H": 1.0})
    return np.array(dm.simulate(truth, jax.random.key(seed), 150).observations[:, 0])


@pytest.mark.thorough
def test_one_step_is_the_primers():
    y = data()
    mean, cov, lag = (np.ravel(part) for part in dm.filters.smooth(scalar(START), y)[:3])
    second, cross = mean**2 + cov, (mean[1:] * mean[:-1] + lag[1:]).sum()
    T = cross / second[:-1].sum()
    expected = {"T": T, "Q": (second[1:].sum() - T * cross) / 149}
    expected["H"] = np.mean((y - mean) ** 2 + cov)
    found = em(scalar, y, START, lower=LOWER, max_steps=1)
    assert jax.tree.map(float, found.params) == pytest.approx(expected, rel=1e-6)
    assert found.status == Convergence.MAX_STEPS


@pytest.mark.slow
def test_em_rises_at_every_step_to_newtons_optimum_and_bhhh_finds_it_too():
    y = np.stack([data(seed) for seed in range(4)])
    y[:, 20:25] = np.nan

    def optimum(y, method):
        def terms(p):
            return dm.filters.kalman(scalar(p), y).loglik_terms

        return maximize(terms, START, lower=LOWER, method=method)

    best, outer = (jax.vmap(lambda y, k=k: optimum(y, k))(y) for k in ("newton", "bhhh"))
    found = jax.vmap(lambda y: em(scalar, y, START, lower=LOWER, max_steps=2000))(y)
    assert (np.diff(found.trace) >= 0).all() and (np.diff(found.trace)[:, :20] > 0).all()
    for other in (found, outer):
        assert (np.asarray(other.status) == Convergence.OK).all()
        np.testing.assert_allclose(other.value, best.value, atol=1e-6)


@pytest.mark.slow
def test_em_takes_diffuse_states_singular_noise_and_partly_missing_rows():
    def build(p):
        return dm.LinearGaussian(
            transition=[[1.0, 1.0], [0.0, 1.0]],
            design=jnp.array([[1.0, 0.0], [p["load"], 0.0]]),
            state_cov=jnp.diag(jnp.array([p["Q"], 0.0])),
            obs_cov=jnp.array([[p["H"], p["both"]], [p["both"], 2.0]]),
        )

    truth = build({"load": 0.5, "Q": 1.0, "H": 1.5, "both": 0.8})
    y = dm.simulate(truth, jax.random.key(0), 80, initial_state=[5.0, 0.2]).observations
    y = np.where(np.random.default_rng(0).random(y.shape) < 0.2, np.nan, y)
    start = {"load": 1.0, "Q": 3.0, "H": 3.0, "both": 0.0}
    found = em(build, y, start, lower=LOWER)
    best = maximize(lambda p: dm.filters.loglik(build(p), y), start, lower=LOWER)
    assert found.status == Convergence.OK
    np.testing.assert_allclose(found.value, best.value, atol=1e-6, rtol=0)


@pytest.mark.thorough
def test_em_says_when_a_zero_variance_holds_it_back():
    assert em(scalar, data(), START | {"H": 0.0}, lower=LOWER).status == Convergence.STALLED


def test_bhhh_needs_terms():
    with pytest.raises(dm.InputError, match="one term for each period"):
        maximize(lambda p: dm.filters.loglik(scalar(p), np.ones(9)), START, method="bhhh")
