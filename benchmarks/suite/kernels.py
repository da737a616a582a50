"""Linear likelihoods on simulated data: one state in a batch, and a trend with a dummy season."""

import ctypes
import subprocess
from pathlib import Path

import numpy as np

from benchmarks.jobs import seasonal
from benchmarks.suite.side import Scaled, jitted

SERIES, PERIODS = 500, 156
THETA = np.array([1.0, 0.2, 0.01, 0.05])


def _arrays():
    """Every side gets these with the series on the last axis, which suits the C loop best."""
    rng = np.random.default_rng(0)
    return rng.uniform(0.3, 0.9, (4, SERIES)), *rng.random((2, PERIODS, SERIES))


def _each(run):
    return lambda repeat: Scaled(run(repeat), 1 / SERIES)


def scalar(_):
    import jax

    import dynmkt as dm

    def loglik(theta, u, y):
        noise = {"state_cov": theta[1], "obs_cov": theta[2], "initial_cov": 10.0}
        added = theta[3] * u[:, None]
        system = dm.LinearGaussian(transition=theta[0], design=1.0, state_intercept=added, **noise)
        return dm.filters.loglik(system, y)

    return _each(jitted(jax.vmap(loglik, 1), *_arrays()))


def scalar_dynamax(_):
    import jax
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    def loglik(theta, u, y):
        (T, Q, H, B), one = theta.reshape(4, 1, 1), jnp.ones((1, 1))
        weights = {"dynamics_input_weights": B, "emissions_input_weights": 0 * one}
        params = make_lgssm_params(jnp.zeros(1), 10 * one, T, Q, one, H, **weights)
        return lgssm_filter(params, y[:, None], u[:, None]).marginal_loglik

    return _each(jitted(jax.vmap(loglik, 1), *_arrays()))


def scalar_c(folder, stretch=1):
    source, flags = Path(__file__).with_name("limit.c"), "-O3 -march=native -ffast-math -fPIC"
    built, library = folder / "limit.o", folder / "limit.so"
    subprocess.run(
        ["cc", *flags.split(), f"-DSTRETCH={stretch}", "-c", source, "-o", built], check=True
    )
    subprocess.run(["cc", "-shared", built, "-o", library, "-lm"], check=True)
    loop, arrays = ctypes.CDLL(str(library)).logliks, [*_arrays(), np.zeros(SERIES)]
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
    return _each(lambda _: (loop(PERIODS, SERIES, *pointers), arrays[-1])[1])


def scalar_c_products(folder):
    return scalar_c(folder, 12)


def _likelihood(season):
    import dynmkt as dm

    model = dm.models.Structural("y", blocks=[dm.models.Trend(), dm.models.Season(season)])

    def loglik(theta, y):
        params = dict(zip(("obs_var", "level_var", "slope_var", "season_var"), theta, strict=True))
        return dm.filters.loglik(model.system(params, dm.models.Inputs(np.arange(len(y)))), y)

    return loglik


def _batch():
    thetas = THETA * np.random.default_rng(0).uniform(0.5, 2, (256, 4))
    return thetas, seasonal(256, 208, 12)["y"].to_numpy().reshape(256, -1)


def batch(_):
    import jax

    return jitted(jax.vmap(_likelihood(12)), *_batch())


def batch_statsmodels(_):
    from benchmarks.peers import components

    models = [(components(y, 12), theta) for theta, y in zip(*_batch(), strict=True)]
    return lambda _: [model.loglike(theta) for model, theta in models]


def large(_):
    return jitted(_likelihood(52), THETA, _batch()[1][0])


def gradient(_):
    import jax

    return jitted(jax.grad(_likelihood(52)), THETA, _batch()[1][0])


def large_statsmodels(_, method="loglike"):
    from benchmarks.peers import components

    run = getattr(components(_batch()[1][0], 52), method)
    return lambda _: run(THETA)


def gradient_statsmodels(folder):
    return large_statsmodels(folder, "score")
