"""Particle MCMC and bridge sampling, against posteriors that are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dynmkt as dm
from dynmkt.bayes import bridge, particle_gibbs, particle_metropolis
from dynmkt.bayes.diagnostics import convergence
from dynmkt.filters import Particles, Status

Y = np.array([1.2, 2.0, np.nan, 3.1, 1.7, 2.6, 2.2, 3.0])


def build(params, noise=0.5):
    terms = {"transition": 0.6, "design": 1, "state_cov": noise, "obs_cov": 0.4, "initial_cov": 1}
    return dm.LinearGaussian(**terms, state_intercept=params["drive"])


def log_prior(params):
    return jax.scipy.stats.norm.logpdf(params["drive"])


def exact():
    """The posterior mean and variance of the drive, and the log marginal likelihood."""
    seen, lags = ~np.isnan(Y), np.subtract.outer(*[np.arange(len(Y))] * 2)
    carry = np.tril(0.6 ** np.abs(lags))[seen]
    x = carry[:, 1:].sum(axis=1)
    cov = carry @ np.diag([1, *[0.5] * 7]) @ carry.T + 0.4 * np.eye(7) + np.outer(x, x)
    gain = np.linalg.solve(cov, x)
    return gain @ Y[seen], 1 - gain @ x, stats.multivariate_normal.logpdf(Y[seen], cov=cov)


@pytest.mark.parametrize("sampler", [particle_metropolis, particle_gibbs])
@pytest.mark.thorough
def test_four_particles_give_the_exact_posterior(sampler, x64):
    def chain(key):
        terms = {"particles": Particles(4, proposal="bootstrap"), "warmup": 300, "draws": 3000}
        return sampler(build, log_prior, Y, {"drive": 0.0}, key, **terms)

    found = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 4))
    drive, (mean, variance, total) = np.asarray(found.params["drive"]), exact()
    assert not found.status.any()
    for values, expected in ((drive, mean), ((drive - mean) ** 2, variance)):
        assert abs(values.mean() - expected) < 4 * convergence.measure(values[..., None])["mcse"][0]
    if sampler is particle_metropolis:

        def one(z, key):
            estimate = Particles(4, proposal="bootstrap").loglik(build({"drive": z[0]}), Y, key)
            return estimate + log_prior({"drive": z[0]})

        def density(points):
            return jax.jit(jax.vmap(one))(points, jax.random.split(jax.random.key(1), len(points)))

        value, error = bridge(density, drive[..., None], known=found.log_density)
        assert abs(value - total) < 4 * error < 0.5


def test_particle_gibbs_flags_a_state_with_no_noise(x64):
    def run(key):
        terms = {"particles": Particles(4), "warmup": 0, "draws": 2}
        return particle_gibbs(lambda p: build(p, 0.0), log_prior, Y, {"drive": 0.0}, key, **terms)

    assert jax.jit(run)(jax.random.key(0)).status == Status.NOISELESS


def test_the_bridge_integrates_a_skewed_density_and_knows_its_error():
    """Twenty log-gamma coordinates in mixed units, whose integral is a product of Γ(3) · unit."""
    units, scores = np.logspace(-6, 6, 20), []
    for seed in range(40):
        draws = np.log(np.random.default_rng(seed).gamma(3, size=(4, 500, 20))) * units
        value, error = bridge(lambda z: np.sum(3 * z / units - np.exp(z / units), 1), draws, seed)
        scores.append((value - np.log(2 * units).sum()) / error)
        assert error < 0.05
    assert abs(np.mean(scores)) < 4 / 40**0.5 and 0.6 < np.std(scores) < 1.5
    with pytest.raises(dm.InputError, match="draws for each"):
        bridge(jnp.sum, draws[:, :10])
