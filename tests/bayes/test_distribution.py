"""The bridge to NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from scipy import stats

import dynmkt as dm
from dynmkt.bayes import CappedInverseGamma, StateSpace
from tests.oracles import dense, joint, random_data, random_system

PERIODS = 30


def level(mean):
    return dm.LinearGaussian(
        transition=0.7, design=1.0, state_cov=1.0, obs_cov=0.5, initial_cov=2.0, obs_intercept=mean
    )


@pytest.mark.thorough
def test_densities_draws_and_states_are_those_of_the_joint_gaussian(x64):
    spec, y = random_system(0, 2, 2, 5), random_data(0, 2, 5)
    law, (expected, states, _) = StateSpace(dm.LinearGaussian(**spec)), dense(spec, y)
    np.testing.assert_allclose(law.log_prob(np.stack([y, y])), [expected] * 2, rtol=1e-9)

    mean, cov, _, Z, c, H = joint(spec, 5)
    draws = np.asarray(law.sample(jax.random.key(0), (4000,))).reshape(4000, -1)
    white = np.linalg.solve(np.linalg.cholesky(Z @ cov @ Z.T + H), (draws - Z @ mean - c).T)
    np.testing.assert_allclose(white @ white.T / 4000, np.eye(10), atol=0.1)
    paths = np.asarray(law.sample_states(jax.random.key(1), y, (4000,)))
    assert (np.abs(paths.mean(axis=0) - states) < 4 * paths.std(axis=0) / 4000**0.5).all()


@pytest.mark.thorough
def test_nuts_and_svi_find_a_conjugate_posterior_under_a_plate():
    def model(y):
        with numpyro.plate("region", 3):
            mean = numpyro.sample("mean", dist.Normal(0, 2))
            numpyro.sample("y", StateSpace(jax.vmap(level)(mean), PERIODS), obs=y)

    law = StateSpace(jax.vmap(level)(jnp.array([-2.0, 0, 3])), PERIODS)
    y = np.array(law.sample(jax.random.key(0)))
    y[0, 5:15] = np.nan
    spec = {
        name: np.asarray(leaf, float) for name, leaf in vars(level(0.0)).items() if name[0] != "e"
    }
    _, cov, _, _, _, H = joint(spec | {"diffuse": None}, PERIODS)
    weights = [np.linalg.inv((cov + H)[np.ix_(s, s)]).sum(axis=0) for s in ~np.isnan(y)]
    variance = 1 / np.array([w.sum() + 1 / 4 for w in weights])
    mean = variance * [w @ row[~np.isnan(row)] for w, row in zip(weights, y, strict=True)]

    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=1500, progress_bar=False)
    mcmc.run(jax.random.key(1), y)
    draws = np.asarray(mcmc.get_samples()["mean"])
    np.testing.assert_allclose([draws.mean(0), draws.std(0)], [mean, variance**0.5], atol=0.08)
    svi = SVI(model, AutoNormal(model), numpyro.optim.Adam(lambda i: 0.1 * 0.997**i), Trace_ELBO(8))
    found = svi.run(jax.random.key(2), 1500, y, progress_bar=False).params
    np.testing.assert_allclose(found["mean_auto_loc"], mean, atol=0.08)


def test_a_diffuse_start_and_a_wrong_shape_are_refused():
    with pytest.raises(dm.InputError, match="diffuse"):
        StateSpace(dm.LinearGaussian(transition=1, design=1, state_cov=1, obs_cov=1), 5)
    with pytest.raises(dm.InputError, match="must end in"):
        StateSpace(level(0.0), 5).log_prob(np.zeros((5, 1)))


def test_the_capped_inverse_gamma(x64):
    law, whole = CappedInverseGamma(3.0, 4.0, 1.5), stats.invgamma(3, scale=4)
    np.testing.assert_allclose(law.log_prob(1.0), whole.logpdf(1) - whole.logcdf(1.5))
    draws = np.asarray(law.sample(jax.random.key(0), (2000,)))
    assert stats.kstest(whole.cdf(draws) / whole.cdf(1.5), "uniform").pvalue > 0.001
