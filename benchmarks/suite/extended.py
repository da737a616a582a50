"""A batch of extended-filter likelihoods against dynamax and filterpy.

The model is a Bass curve in discrete time with two drifting effects, on simulated launches. The
state is log sales, adopters, the logarithms of p, q and M, and the effects. filterpy is given the
Jacobian in closed form.
"""

import jax
import jax.numpy as jnp
import numpy as np

import dynmkt as dm
from benchmarks.suite.side import jitted
from tests.launches import launch

SERIES, PERIODS = 250, 96
START = np.array([np.log(0.003), 0.003, np.log(0.003), np.log(0.03), 0.2, 0, 0])
P, Q = np.diag([0.1, 1e-6, 0.1, 0.1, 0.1, 25, 25]), np.diag([1e-4, 0, 1e-5, 1e-5, 1e-5, 1, 1])
R, SEEN = np.array([[0.02**2]]), np.eye(1, 7)


def move(s, x, xp=jnp):
    p, q, M = xp.exp(s[2]), xp.exp(s[3]), xp.exp(s[4])
    sales = (p + q * s[1] / M) * (M - s[1]) * xp.exp(s[5] * x[0] + s[6] * x[1])
    return xp.concatenate([xp.array([xp.log(sales), s[1] + sales]), s[2:]])


def _ours(x, y):
    system = dm.Nonlinear(
        transition=lambda s, v: move(s, v["x"]),
        observation=lambda s, v: s[:1],
        state_cov=Q,
        obs_cov=R,
        initial_mean=START,
        initial_cov=P,
        inputs={"x": x},
    )
    return dm.filters.loglik(system, y)


def _dynamax(x, y):
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    params = ParamsNLGSSM(START, P, move, Q, lambda s, x: s[:1], R)
    return extended_kalman_filter(params, y, x, output_fields=[]).marginal_loglik


def _filterpy(x, y):
    from filterpy.kalman import ExtendedKalmanFilter

    ekf, total = ExtendedKalmanFilter(7, 1), 0.0
    ekf.x, ekf.P, ekf.Q, ekf.R = START, P, Q, R
    for t in range(len(y)):
        if t:
            N, (p, q, M), moved = ekf.x[1], np.exp(ekf.x[2:5]), move(ekf.x, x[t], np)
            imitation, hazard = q * N / M, p + q * N / M
            logs = p / hazard, imitation / hazard, M / (M - N) - imitation / hazard
            ekf.F[0] = 0, q / M / hazard - 1 / (M - N), *logs, *x[t]
            ekf.F[1] = np.exp(moved[0]) * ekf.F[0]
            ekf.F[1, 1] += 1
            ekf.predict()
            ekf.x = moved
        ekf.update(y[t], lambda s: SEEN, lambda s: s[:1])
        total -= (np.log(2 * np.pi * ekf.S[0, 0]) + ekf.y[0] ** 2 / ekf.S[0, 0]) / 2
    return total


def _data():
    launches = zip(*(launch("ar1", seed) for seed in range(SERIES)), strict=True)
    z, x = (np.array(part)[:, :PERIODS] for part in launches)
    return x, np.log(z)[..., None]


def ours(_):
    return jitted(jax.vmap(_ours), *_data())


def dynamax(_):
    return jitted(jax.vmap(_dynamax), *_data())


def filterpy(_):
    series = list(zip(*_data(), strict=True))
    return lambda _: [_filterpy(*one) for one in series]
