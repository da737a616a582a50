"""The particle filters, against the Kalman filter and against sums over a grid."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dynmkt as dm
from dynmkt.filters import Particles, Status
from dynmkt.filters.particle import resampling
from dynmkt.systems import NegativeBinomial, Poisson, StudentT
from tests import oracles

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)
GRID = np.linspace(-6, 8, 701)


def many(function, count):
    return jax.jit(jax.vmap(function))(jax.random.split(KEY, count))


def assert_mean(values, expected, deviations=4):
    error = np.std(values, axis=0) / len(values) ** 0.5
    np.testing.assert_array_less(
        np.abs(np.mean(values, axis=0) - expected), deviations * error + 1e-9
    )


def linear(periods=6, **options):
    spec = oracles.random_system(1, 2, 3, periods, **options)
    spec["initial_mean"] = spec["initial_mean"] + 1000
    spec["obs_cov"] = spec["obs_cov"] + 2 * np.eye(3)
    system = dm.LinearGaussian(**spec)
    y = np.array(dm.simulate(system, KEY).observations)
    y[0], y[2, 1], y[-1] = np.nan, np.nan, np.nan
    return spec, system, y


def walk(carry=0.8):
    return dm.LinearGaussian(
        transition=carry, design=1, state_cov=0.3, obs_cov=0.5, obs_intercept=1.0, initial_cov=1
    )


def on_grid(density, y, move=lambda x: 0.8 * x):
    """The log-likelihood and last filtered mean of one state, by the rectangle rule."""
    step = GRID[1] - GRID[0]
    mass, total = stats.norm.pdf(GRID) * step, 0
    for t, value in enumerate(y):
        if t:
            mass = stats.norm.pdf(GRID[:, None], move(GRID)[None], 0.3**0.5) @ mass * step
        mass = mass * (1 if np.isnan(value) else density(value, GRID))
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
    return total, mass @ GRID


@pytest.mark.parametrize(
    "method",
    [
        Particles(64, proposal="bootstrap"),
        Particles(33, proposal="auxiliary", threshold=1),
        Particles(8),
        Particles(32, proposal="bootstrap", moves=2),
    ],
    ids=["bootstrap", "auxiliary", "optimal", "moves"],
)
@pytest.mark.thorough
def test_the_likelihood_is_unbiased_for_that_of_dense_conditioning(method):
    spec, system, y = linear()
    ratios = np.exp(many(partial(method.loglik, system, y), 3000) - oracles.dense(spec, y)[0])
    assert_mean(ratios, 1)
    assert ratios.std() < 1.5


@pytest.mark.parametrize("rank", [None, 1], ids=["full", "singular"])
@pytest.mark.thorough
def test_backward_paths_match_the_smoother(rank):
    spec, system, y = linear(state_rank=rank)
    _, mean, cov = oracles.dense(spec, y)
    found = many(lambda key: Particles(500).sample_states(system, y, key, 2), 600)
    assert not found.status.any()
    assert_mean(found.states[:, 0], mean)
    assert_mean((np.asarray(found.states[:, 1]) - mean[None]) ** 2, np.diagonal(cov, 0, 1, 2))


@pytest.mark.parametrize("proposal", ["optimal", "bootstrap"])
@pytest.mark.thorough
def test_ancestor_sampling_is_exact_with_three_particles(proposal):
    (spec, system, y), method = linear(), Particles(3, proposal=proposal)
    _, mean, cov = oracles.dense(spec, y)

    def chain(key):
        path = method.sample_states(system, y, key)

        def step(i, path):
            return method.redraw_states(system, y, jax.random.fold_in(key, 9 + i), path)

        return jax.lax.fori_loop(0, 60, step, path).states

    states = np.asarray(many(chain, 800))
    assert_mean(states, mean)
    assert_mean((states - mean) ** 2, np.diagonal(cov, 0, 1, 2))


@pytest.mark.parametrize(
    ("system", "density", "proposal"),
    [
        (Poisson, lambda y, x: stats.poisson.pmf(y, np.exp(1 + x)), "auto"),
        (
            partial(NegativeBinomial, concentration=3),
            lambda y, x: stats.nbinom.pmf(y, 3, 3 / (3 + np.exp(1 + x))),
            "auxiliary",
        ),
        (partial(StudentT, df=3), lambda y, x: stats.t.pdf(y, 3, 1 + x, 0.5**0.5), "auxiliary"),
    ],
    ids=["poisson", "negative_binomial", "student"],
)
def test_other_observations_match_a_grid(system, density, proposal):
    y = np.array([2, 0, np.nan, 5, 9, 3.0])
    found = many(partial(Particles(300, proposal=proposal).filter, system(walk()), y), 300)
    total, last = on_grid(density, y)
    assert_mean(np.exp(found.loglik - total), 1)
    assert abs(found.filtered_mean[:, -1].mean() - last) < 0.02
    drawn = many(lambda key: dm.simulate(system(walk()), key, 1).observations[0, 0], 4000)
    weights = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()
    if system is Poisson:
        assert_mean(np.asarray(drawn) == 2, density(2, GRID) @ weights)


def test_a_curved_model_matches_a_grid():
    system = dm.Nonlinear(
        transition=lambda x, v: 2 * jnp.sin(x),
        observation=lambda x, v: x + 0.3 * x**2,
        state_cov=0.3,
        obs_cov=0.5,
        initial_mean=0.0,
        initial_cov=1.0,
    )
    y = np.array([0.3, 2.5, 3.1, np.nan, 1.0, 3.0])
    total, _ = on_grid(
        lambda y, x: stats.norm.pdf(y, x + 0.3 * x**2, 0.5**0.5), y, lambda x: 2 * np.sin(x)
    )
    assert_mean(np.exp(many(partial(Particles(200).loglik, system, y), 500) - total), 1)


def test_continuous_time_matches_the_exact_discretisation():
    terms = {"state_cov": 1.0, "obs_cov": 0.2, "initial_mean": 1.0, "initial_cov": 0.5}
    gaps, y = np.array([0.5, 1, 0.3, 2]), np.array([0.4, 1.5, 1.0, -1])
    system = dm.Nonlinear(
        transition=lambda x, v: -0.5 * x,
        observation=lambda x, v: x,
        **terms | {"gaps": gaps, "substeps": 16, "lead": True},
    )
    times = gaps.cumsum()
    near, both = np.abs(times[:, None] - times), times[:, None] + times
    cov = np.exp(-near / 2) - 0.5 * np.exp(-both / 2) + 0.2 * np.eye(4)
    total = stats.multivariate_normal.logpdf(y, np.exp(-times / 2), cov)
    assert_mean(np.exp(many(partial(Particles(100).loglik, system, y), 300) - total), 1)


@pytest.mark.thorough
def test_the_gradient_estimates_the_score():
    y = np.array(dm.simulate(walk(), KEY, 20).observations)
    slope = jax.grad(lambda carry, key: Particles(400, threshold=1).loglik(walk(carry), y, key))
    assert_mean(
        many(partial(slope, 0.5), 200), jax.grad(lambda c: dm.filters.loglik(walk(c), y))(0.5)
    )
    with pytest.raises(dm.InputError, match="no gradient"):
        jax.grad(lambda carry: Particles(4, moves=1).loglik(walk(carry), y, KEY))(0.5)


@pytest.mark.thorough
def test_an_outlier_collapses_the_weights_and_moves_spread_them():
    y = np.array(dm.simulate(walk(), KEY, 100).observations)
    y[[0, *range(40, 50), 99]], y[70] = np.nan, 1000

    def run(method, y=y):
        return jax.jit(lambda: method.filter(walk(), y, KEY))()

    found = run(Particles(500, proposal="bootstrap"))
    assert found.status == 0 and np.isfinite(found.loglik) and not found.loglik_terms[40:50].any()
    assert np.flatnonzero(found.collapsed).tolist() == [70]
    assert np.isfinite(jax.jit(jax.grad(lambda c: Particles(50).loglik(walk(c), y, KEY)))(0.8))

    y = np.array([0.0, 9.0])
    exact = dm.filters.kalman(walk(), y).filtered_mean[-1, 0]
    plain, moved = (run(Particles(500, proposal="bootstrap", moves=n), y) for n in (0, 40))
    assert abs(moved.filtered_mean[-1, 0] - exact) < abs(plain.filtered_mean[-1, 0] - exact)
    assert moved.filtered_cov[-1, 0, 0] > 0.1


def test_a_likelihood_keeps_no_history_and_ignores_padding_and_batches():
    def memory(periods):
        program = jax.jit(Particles(1000).loglik).lower(walk(), np.zeros(periods), KEY).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(2000) < memory(20) + 2000 * 100
    y, method = np.array([1.0, 2, 0]), Particles(20)
    alone = jax.jit(method.loglik)(walk(), y, jax.random.split(KEY, 3)[2])
    padded = many(partial(method.loglik, walk(), np.append(y, [np.nan] * 2)), 3)
    assert float(alone) == pytest.approx(float(padded[2]), rel=1e-12)
    single = jax.eval_shape(method.loglik, walk().astype(np.float32), y.astype(np.float32), KEY)
    assert single.dtype == np.float32


@given(st.lists(st.floats(-30, 0) | st.just(-np.inf), min_size=8, max_size=8), st.integers(0, 99))
def test_systematic_counts_are_within_one_of_their_expectation(logs, seed):
    logs = np.array([*logs, -3.0])
    picks = jax.jit(resampling.systematic)(jax.random.key(seed), logs)
    counts, weights = np.bincount(picks, minlength=9), np.exp(logs) / np.exp(logs).sum()
    assert (np.abs(counts - 9 * weights) < 1 + 1e-9).all() and not counts[weights == 0].any()


def test_bad_input_is_refused_or_gets_a_status():
    y, method = np.array([1.0, 2.5]), Particles(4)
    assert method.filter(Poisson(walk()), y, KEY).status >= Status.IMPOSSIBLE
    assert method.loglik(StudentT(walk(), -1.0), y, KEY) == -np.inf
    diffuse = dm.LinearGaussian(transition=1, design=1, state_cov=1, obs_cov=1)
    for call, message in [
        (lambda: method.loglik(diffuse, y, KEY), "diffuse"),
        (lambda: Particles(proposal="optimal").loglik(Poisson(walk()), y, KEY), "normal errors"),
        (lambda: dm.filters.loglik(Poisson(walk()), y), "Particles"),
        (lambda: Particles(threshold=500), "from 0 to 1"),
    ]:
        with pytest.raises(dm.InputError, match=message):
            call()
