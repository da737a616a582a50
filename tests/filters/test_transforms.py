"""Every kernel under jit, vmap, grad and hessian, in both precisions."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose

from dynmkt import LinearGaussian, filters, simulate
from tests.oracles import random_data, random_system

KERNELS = {
    "kalman": lambda system, y: filters.kalman(system, y).loglik,
    "robust": lambda system, y: filters.robust(system, y, 30.0).loglik,
    "smooth": lambda system, y: filters.smooth(system, y).mean[2].sum(),
    "worst_case": lambda system, y: filters.worst_case(system, y, 30.0).state_noise[3].sum(),
    "simulate": lambda system, y: simulate(
        system, jax.random.key(0), len(y), initial_state=system.initial_mean
    ).observations.sum(),
}


def objective(kernel, m, n, dtype):
    spec = random_system(9, m, n, 8, diffuse=1, varying=False)
    spec = {k: v.astype(dtype) for k, v in spec.items()}
    y = random_data(9, n, 8).astype(dtype)
    names = ("transition", "state_cov", "obs_cov")

    def f(theta):
        scaled = {name: spec[name] * theta[i] for i, name in enumerate(names)}
        return KERNELS[kernel](LinearGaussian(**spec | scaled), y)

    return f


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("kernel", "m", "n"),
    [
        ("kalman", 1, 1),
        ("robust", 1, 1),
        *[
            pytest.param(k, 2, 2, marks=[pytest.mark.slow] * (k in ("smooth", "worst_case")))
            for k in KERNELS
        ],
    ],
)
@pytest.mark.thorough
def test_derivatives_equal_finite_differences_and_single_precision_follows(kernel, m, n):
    def derivatives(dtype):
        def slope(theta):
            value, grad = jax.value_and_grad(objective(kernel, m, n, dtype))(theta)
            return grad, (value, grad)

        return jax.jit(jax.vmap(jax.jacfwd(slope, has_aux=True)))(points.astype(dtype))

    step = 1e-5
    points = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]) * step + 0.9
    hessian, (value, grad) = derivatives(np.float64)
    assert_allclose(grad[0], (value[1:4] - value[4:]) / (2 * step), rtol=1e-6, atol=1e-7)
    assert_allclose(hessian[0], (grad[1:4] - grad[4:]) / (2 * step), rtol=1e-6, atol=1e-7)

    single, _ = derivatives(np.float32)
    assert single.dtype == np.float32
    if kernel != "simulate":  # the two precisions draw different numbers
        assert_allclose(single[0], hessian[0], atol=1e-3 * np.abs(hessian[0]).max())


def test_single_precision_hessians_do_not_depend_on_units():
    y = np.random.default_rng(0).normal(size=30).astype(np.float32)

    @jax.jit
    @jax.hessian
    def curvature(theta, unit):
        noise = {"state_cov": theta[1] * unit**2, "obs_cov": theta[2] * unit**2}
        return filters.loglik(LinearGaussian(transition=theta[0], design=1, **noise), y * unit)

    theta = jnp.array([0.5, 1.0, 2.0])
    for unit in (1e-6, 1e9):
        assert_allclose(curvature(theta, unit), curvature(theta, 1.0), rtol=1e-3)


@pytest.mark.usefixtures("x64")
def test_vmap_equals_a_loop_when_every_axis_has_the_same_size():
    systems = [LinearGaussian(**random_system(seed, 4, 4, 4)) for seed in range(4)]
    ys = np.stack([random_data(seed, 4, 4) for seed in range(4)])
    gammas = np.array([np.inf, 100.0, 50.0, 1e-3])
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *systems)
    grid = jax.vmap(jax.vmap(filters.loglik, (None, None, 0)), (0, 0, None))(stacked, ys, gammas)
    one = jax.jit(filters.loglik)
    loop = [[one(s, y, gamma) for gamma in gammas] for s, y in zip(systems, ys, strict=True)]
    assert_allclose(grid, loop, rtol=1e-12)


def test_a_likelihood_stores_no_covariances():
    def temporary_bytes(periods):
        system = LinearGaussian(**random_system(0, 20, 1, periods, varying=False))
        program = jax.jit(filters.loglik).lower(system, jnp.ones((periods, 1))).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert temporary_bytes(10_100) - temporary_bytes(100) < 10_000 * 4 * 20


def test_a_likelihood_serves_inside_numpyro():
    y = np.random.default_rng(0).normal(size=20)

    def system(noise):
        return LinearGaussian(transition=0.5, design=1, state_cov=1, obs_cov=noise, initial_cov=1)

    def model():
        noise = numpyro.sample("noise", numpyro.distributions.Exponential(1.0))
        numpyro.factor("y", filters.loglik(system(noise), y))

    density, _ = numpyro.infer.util.log_density(model, (), {}, {"noise": 0.7})
    assert_allclose(density, filters.loglik(system(0.7), y) - 0.7, rtol=1e-6)


def test_kernels_load_no_pandas_and_change_no_setting():
    script = (
        "import sys, dynmkt; assert 'jax' not in sys.modules; import jax;"
        "before = dict(jax.config.values); dynmkt.filters, dynmkt.estimation, dynmkt.models;"
        "assert 'pandas' not in sys.modules;"
        "assert all(jax.config.values[k] == v for k, v in before.items())"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_the_value_that_comes_with_a_gradient_can_itself_be_differentiated():
    def loglik(variance):
        level = LinearGaussian(transition=1, design=1, state_cov=variance, obs_cov=2.0)
        return filters.loglik(level, jnp.array([1.0, 2.0, 4.0, 3.0]))

    with jax.enable_x64(True):
        again = jax.grad(lambda variance: jax.value_and_grad(loglik)(variance)[0])(0.3)
        np.testing.assert_allclose(again, (loglik(0.3001) - loglik(0.2999)) / 2e-4, rtol=1e-6)
