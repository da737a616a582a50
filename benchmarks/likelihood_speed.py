"""A batch of one-state likelihoods against dynamax: python -m benchmarks.likelihood_speed"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

import dynmkt as dm

SERIES, PERIODS = 500, 156


def ours(theta, u, y):
    system = dm.LinearGaussian(
        transition=theta[0],
        design=1.0,
        state_cov=theta[1],
        obs_cov=theta[2],
        state_intercept=theta[3] * u,
        initial_cov=10.0,
    )
    return dm.filters.loglik(system, y)


def dynamax(theta, u, y):
    T, Q, H, B = theta.reshape(4, 1, 1)
    one = jnp.ones((1, 1))
    params = make_lgssm_params(
        jnp.zeros(1),
        10 * one,
        T,
        Q,
        one,
        H,
        dynamics_input_weights=B,
        emissions_input_weights=0 * one,
    )
    return lgssm_filter(params, y, u).marginal_loglik


def main():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    shape = (SERIES, PERIODS, 1)
    data = jax.device_put(
        (rng.uniform(0.3, 0.9, (SERIES, 4)), rng.random(shape), rng.normal(size=shape))
    )
    programs, times = {}, {ours: [], dynamax: []}
    for side in times:
        start = time.perf_counter()
        programs[side] = jax.jit(jax.vmap(side)).lower(*data).compile()
        print(f"{side.__name__} compiles in {time.perf_counter() - start:.2f} s")
    np.testing.assert_allclose(programs[ours](*data), programs[dynamax](*data), rtol=1e-7)
    for _ in range(10):  # in turns, so that both meet the same load
        for side, program in programs.items():
            for _ in range(10):
                start = time.perf_counter()
                program(*data).block_until_ready()
                times[side].append((time.perf_counter() - start) / SERIES * 1e6)
    for side, taken in times.items():
        low, median, high = np.percentile(taken, [25, 50, 75])
        print(f"{side.__name__}: {median:.2f} µs a likelihood (quartiles {low:.2f} and {high:.2f})")
    print(f"ratio {np.median(times[dynamax]) / np.median(times[ours]):.1f}")


if __name__ == "__main__":
    main()
