"""A trend and a dummy season against statsmodels: python -m benchmarks.structural_speed"""

import time

import jax
import numpy as np
import statsmodels.api as sm

import dynmkt as dm
from dynmkt.models import Inputs, Season, Structural, Trend

PERIODS, BATCH = 208, 256
NAMES = ("obs_var", "level_var", "slope_var", "season_var")
THETA = np.array([1.0, 0.2, 0.01, 0.05])


def likelihood(season):
    model = Structural("y", blocks=[Trend(), Season(season)])

    def loglik(theta, y):
        params = dict(zip(NAMES, theta, strict=True))
        return dm.filters.loglik(model.system(params, Inputs(np.arange(len(y)))), y)

    return loglik


def peer(season, y):
    return sm.tsa.UnobservedComponents(y, "lltrend", seasonal=season, use_exact_diffuse=True)


def compiled(function, *arrays):
    start = time.perf_counter()
    program = jax.jit(function).lower(*arrays).compile()
    return lambda: np.asarray(program(*arrays)), time.perf_counter() - start


def race(label, ours, theirs):
    program, compiling = ours
    np.testing.assert_allclose(program(), theirs(), rtol=1e-7)
    times = np.zeros((30, 2))
    for row in times:  # in turns, so that both meet the same load
        for i, side in enumerate((program, theirs)):
            side()
            start = time.perf_counter()
            side()
            row[i] = 1e3 * (time.perf_counter() - start)
    own, other = np.median(times, axis=0)
    print(f"{label}: {own:.2f} ms, peer {other:.1f} ms, ratio {other / own:.1f}", end="")
    print(f" (compiles in {compiling:.1f} s)")


def main():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    y = rng.normal(size=(BATCH, PERIODS)).cumsum(axis=1) + rng.normal(size=(BATCH, PERIODS))
    thetas = THETA * rng.uniform(0.5, 2, (BATCH, 4))
    small, large = [peer(12, series) for series in y], peer(52, y[0])
    race(
        f"13 states, {BATCH} likelihoods",
        compiled(jax.vmap(likelihood(12)), thetas, y),
        lambda: [each.loglike(theta) for each, theta in zip(small, thetas, strict=True)],
    )
    race("53 states", compiled(likelihood(52), THETA, y[0]), lambda: large.loglike(THETA))
    gradient = compiled(jax.grad(likelihood(52)), THETA, y[0])
    race("53 states, gradient", gradient, lambda: large.score(THETA))
    for periods in (100, 1000, 10_000):
        taken = compiled(jax.grad(likelihood(52)), THETA, np.zeros(periods))[1]
        print(f"The gradient over {periods:,} periods compiles in {taken:.1f} s")


if __name__ == "__main__":
    main()
