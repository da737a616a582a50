"""The filters for counts, against quadrature on a fine grid and SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import dynmkt as dm
from dynmkt.filters.counts import predictive

pytestmark = pytest.mark.usefixtures("x64")
Y = np.array([2.0, 0.0, 1.0, np.nan, 5.0, 3.0, 0.0, 4.0])
TRIALS = np.array([9.0, 4.0, 6.0, 5.0, 7.0, 8.0, 3.0, 9.0])
GRID = np.linspace(-9, 6, 901)
FAMILIES = {
    "poisson": (dm.systems.Poisson, lambda signal, n: stats.poisson(np.exp(signal))),
    "negative binomial": (
        lambda system: dm.systems.NegativeBinomial(system, 2.5),
        lambda signal, n: stats.nbinom(2.5, 2.5 / (2.5 + np.exp(signal))),
    ),
    "binomial": (
        lambda system: dm.systems.Binomial(system, TRIALS),
        lambda signal, n: stats.binom(n, special.expit(signal)),
    ),
}


def walk(variance=0.2, **start):
    return dm.LinearGaussian(transition=1, design=1, state_cov=variance, obs_cov=0, **start)


def quadrature(law, variance=0.2):
    """The exact log-likelihood of a random walk with a diffuse start."""
    step = GRID[1] - GRID[0]
    moves = stats.norm.pdf(GRID[:, None], GRID, variance**0.5) * step
    mass = np.full(len(GRID), step * (2 * np.pi) ** -0.5)
    for y, n in zip(Y, TRIALS, strict=True):
        mass = mass * (1 if np.isnan(y) else law(GRID, n).pmf(y))
        total, mass = mass.sum(), moves @ mass
    return np.log(total)


@pytest.mark.parametrize("name", FAMILIES)
def test_simulated_counts_have_the_mean_and_variance_of_their_family(name):
    family, law = FAMILIES[name]
    system, expected = family(walk(0.0)), law(np.full(len(Y), 0.4), TRIALS)

    def draw(key):
        return dm.simulate(system, key, len(Y), initial_state=0.4).observations[:, 0]

    drawn = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 4000)))
    assert (np.abs(drawn.mean(axis=0) - expected.mean()) < 4 * expected.std() / 4000**0.5).all()
    np.testing.assert_allclose(drawn.var(axis=0), expected.var(), rtol=0.15)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_corrected_likelihood_is_that_of_quadrature(name):
    family, law = FAMILIES[name]
    exact = quadrature(law)
    out = jax.jit(lambda key: dm.filters.laplace(family(walk()), Y, key, draws=4000))(
        jax.random.key(0)
    )
    assert out.status == 0 and out.error < 0.01
    assert abs(out.loglik - exact) < 3 * out.error < abs(out.loglik_terms.sum() - exact)


@pytest.mark.parametrize("name", FAMILIES)
def test_one_step_predictions_match_each_posteriors_moments(name):
    family, law = FAMILIES[name]
    system, expected = family(walk(initial_mean=0.5, initial_cov=1.0)), [(0.5, 1.0)]
    for y, n in zip(Y[:-1], TRIALS, strict=False):
        mass = stats.norm.pdf(GRID, expected[-1][0], expected[-1][1] ** 0.5)
        mass *= 1 if np.isnan(y) else law(GRID, n).pmf(y)
        mean = np.average(GRID, weights=mass)
        expected.append((mean, np.average((GRID - mean) ** 2, weights=mass) + 0.2))
    *moments, status = jax.jit(dm.filters.CountEngine().signal)(system, Y[:, None])
    assert status == 0
    np.testing.assert_allclose(np.hstack(moments), expected, atol=1e-3)


def test_the_approximation_has_exact_first_and_second_derivatives():
    @jax.jit
    def loglik(z):
        system = walk(z[0], obs_intercept=z[1] * jnp.arange(8.0)[:, None])
        return dm.filters.laplace(dm.systems.NegativeBinomial(system, 1 / z[2]), Y).loglik

    z, steps = np.array([0.2, 0.1, 0.01]), 1e-5 * np.eye(3)
    gradient = jax.jit(jax.grad(loglik))
    for function, derivative in ((loglik, gradient), (gradient, jax.jit(jax.jacfwd(gradient)))):
        differences = [(function(z + step) - function(z - step)) / 2e-5 for step in steps]
        np.testing.assert_allclose(derivative(z), differences, rtol=1e-4)


@pytest.mark.parametrize("name", FAMILIES)
def test_quantiles_are_those_of_the_mixture_for_small_and_large_counts(name):
    family, law = FAMILIES[name]
    means = np.array([-3.0, -0.5, 0.5, 1.0, 2.0, 4.0, 8.0, 8.0])
    deviations = np.array([0.1, 1.5, 0.0, 0.3, 0.05, 0.5, 0.001, 0.2])
    trials = np.array([5.0, 1.0, 30.0, 2000.0, 10.0, 400.0, 9000.0, 50.0])
    size = trials if name == "binomial" else np.full(8, 2.5)
    given = means[:, None], deviations[:, None] ** 2, size[:, None]
    find = jax.jit(lambda share: predictive.quantile(family(walk()), share, *given))
    signals = means + deviations * stats.norm.ppf((np.arange(4000)[:, None] + 0.5) / 4000)
    for share in (0.025, 0.975):
        k = np.asarray(find(share))[:, 0]
        below, through = (law(signals, trials).cdf(j).mean(axis=0) for j in (k - 1, k))
        assert (k % 1 == 0).all() and (k >= 0).all()
        assert (below < share + 0.002).all() and (through > share - 0.002).all()


def test_an_impossible_count_has_a_status_and_other_systems_are_refused():
    out = jax.jit(dm.filters.laplace)(dm.systems.Binomial(walk(), 3), Y)
    assert out.status == dm.filters.Status.IMPOSSIBLE and out.loglik == -np.inf
    with pytest.raises(dm.InputError, match="Particles"):
        dm.filters.laplace(walk(), Y)
