"""Every variant of the filter and smoother, against dense conditioning on hard cases."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm, solve_discrete_lyapunov

from dynmkt import InputError, LinearGaussian, filters, simulate, systems
from dynmkt.filters.linear.banded_step import BandedKalman
from dynmkt.filters.passes import choose
from tests.oracles import by_period, dense, random_data, random_system

close = partial(assert_allclose, rtol=1e-8, atol=1e-8)
PERIODS = 7


@partial(jax.jit, static_argnums=2)
def both(system, y, method):
    return filters.kalman(system, y, method=method), filters.smooth(system, y, method=method)


@pytest.mark.parametrize(("method", "diffuse"), [("square_root", 1), ("parallel", 0)])
@settings(max_examples=10, suppress_health_check=["function_scoped_fixture"])
@given(seed=st.integers(0, 10**6), state_rank=st.sampled_from([None, 1]))
def test_variants_equal_dense_conditioning(x64, method, diffuse, seed, state_rank):
    spec = random_system(seed, 2, 3, PERIODS, diffuse=diffuse, state_rank=state_rank)
    spec["initial_mean"] += 1000
    system, y = LinearGaussian(**spec), random_data(seed, 3, PERIODS)
    y[0, 0] = 50
    filtered, smoothed = both(system, y, method)
    loglik, mean, cov = dense(spec, y)
    close([filtered.loglik, smoothed.loglik], loglik)
    close(smoothed.mean, mean)
    close(smoothed.cov, cov)
    for ours, standard in zip(
        *map(jax.tree.leaves, ((filtered, smoothed), both(system, y, "standard"))), strict=True
    ):
        close(ours, standard)


def test_the_parallel_method_refuses_what_it_cannot_do(x64):
    smooth_trend = {
        "transition": [[1, 1], [0, 1]],
        "design": [[1, 0]],
        "state_cov": np.diag([0, 1.0]),
    }
    system = LinearGaussian(**smooth_trend, obs_cov=0, initial_cov=np.eye(2))
    status = jax.jit(lambda y: filters.kalman(system, y, method="parallel").status)(np.arange(3.0))
    assert status == filters.Status.NOISELESS
    with pytest.raises(InputError, match="proper start"):
        filters.loglik(LinearGaussian(**smooth_trend, obs_cov=1), np.arange(3.0), method="parallel")


def with_noises(spec, periods):
    """The same system with x_{t-1}, and both noises, among its states."""
    T, Z, Q, H, d, c = by_period(spec, periods)
    (n, m), eye = Z.shape[1:], np.eye(T.shape[-1])
    spread = np.vstack([eye, 0 * eye, eye])
    return {
        "transition": np.array(
            [np.pad(np.vstack([t, eye]), ((0, m + n), (0, 2 * m + n))) for t in T]
        ),
        "design": np.array([np.hstack([z, 0 * z, 0 * z, np.eye(n)]) for z in Z]),
        "state_cov": np.array(
            [block_diag(spread @ q @ spread.T, h) for q, h in zip(Q, H, strict=True)]
        ),
        "obs_cov": 0 * H,
        "state_intercept": np.pad(d, ((0, 0), (0, 2 * m + n))),
        "obs_intercept": c,
        "initial_mean": np.pad(spec["initial_mean"], (0, 2 * m + n)),
        "initial_cov": block_diag(spec["initial_cov"], np.zeros((2 * m, 2 * m)), H[0]),
        "diffuse": np.pad(spec["diffuse"], (0, 2 * m + n)),
    }


@pytest.mark.thorough
def test_disturbances_lagged_covariances_and_draws_equal_dense_conditioning(x64):
    spec, y = random_system(1, 2, 3, PERIODS, diffuse=1), random_data(1, 3, PERIODS)
    y[3:5] = np.nan
    system, (_, mean, cov) = LinearGaussian(**spec), dense(with_noises(spec, PERIODS), y)
    close(both(system, y, "standard")[1].lag_cov, cov[:, :2, 2:4])
    found = jax.jit(filters.disturbances)(system, y)
    expected = mean[:, 4:6], cov[:, 4:6, 4:6], mean[:, 6:], cov[:, 6:, 6:], 0
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs)

    close(jax.jit(filters.sample_states)(system, y, None).states, mean[:, :2])
    keys = jax.random.split(jax.random.key(0), 40_000)
    paths = jax.jit(jax.vmap(filters.sample_states, (None, None, 0)))(system, y, keys)
    states = np.asarray(paths.states)
    draws = np.dstack([states, np.roll(states, 1, axis=1), paths.state_noise])[:, 1:] - mean[1:, :6]
    sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))[1:, :6]
    assert np.abs(draws.mean(axis=0) / sd).max() < 4 / 200
    spread = np.einsum("dti,dtj->tij", draws, draws) / len(draws)
    assert (
        np.abs((spread - cov[1:, :6, :6]) / sd[:, :, None] / sd[:, None]).max() < 4 * 2**0.5 / 200
    )


def test_the_primers_golden_smoother(x64):
    Y = np.array([[1.2, 0.4], [0.9, np.nan], [np.nan, np.nan], [2.1, 1.5], [1.7, 0.8]])
    Z, c = np.array([[1.0, 0.0], [0.5, 1.0]]), np.array([0.1, -0.2])
    T, d = np.array([[0.8, 0.2], [-0.1, 0.6]]), np.array([0.3, 0.0])
    H, Q = np.array([[0.5, 0.1], [0.1, 0.4]]), np.array([[0.3, 0.05], [0.05, 0.2]])
    a, P = np.array([1.0, 0.0]), np.array([[2.0, 0.0], [0.0, 1.0]])
    fields = {"design": Z, "obs_intercept": c, "obs_cov": H, "transition": T, "state_intercept": d}
    system = LinearGaussian(
        **fields, state_cov=Q, initial_mean=T @ a + d, initial_cov=T @ P @ T.T + Q
    )
    # These values were computed independently of dynmkt.
    mean = [
        [0.991055005, 0.09529935779],
        [1.069589966, 0.08608840982],
        [1.366979681, 0.1716298371],
        [1.732481649, 0.2917535555],
        [1.715946308, 0.053447078],
    ]
    cov = [
        [[0.283912389, -0.06344869361], [-0.06344869361, 0.2352753379]],
        [[0.228824766, -0.0004389681075], [-0.0004389681075, 0.2737737087]],
        [[0.3220504999, 0.02186843693], [0.02186843693, 0.2435767142]],
        [[0.2172793644, -0.01839821807], [-0.01839821807, 0.1512198417]],
        [[0.2288556443, -0.01584382815], [-0.01584382815, 0.1558906978]],
    ]
    lag_cov = [
        [[0.1254186116, -0.006415864157], [-0.07991368652, 0.1393558471]],
        [[0.1431809699, 0.03109794383], [-0.030822437, 0.1384414466]],
        [[0.1431731906, 0.01464250964], [-0.04036379671, 0.08103360669]],
        [[0.107982603, -0.003798400403], [-0.03952878382, 0.05977578529]],
    ]
    found = jax.jit(filters.smooth)(system, Y)
    close(found.loglik, -7.625627693)
    close(found.mean, mean)
    close(found.cov, cov)
    close(found.lag_cov[1:], lag_cov)


def test_fixed_lag_and_fixed_point_equal_smoothing_the_data_so_far(x64):
    spec, y = random_system(2, 2, 3, PERIODS, diffuse=2), random_data(2, 3, PERIODS)
    y[0] = np.nan
    system = LinearGaussian(**spec)
    lagged = jax.jit(filters.fixed_lag, static_argnums=2)(system, y, 2)
    point = jax.jit(filters.fixed_point, static_argnums=2)(system, y, 0)
    assert np.isinf(point.cov[0].diagonal()).all()
    for end in range(2, PERIODS + 2):
        _, mean, cov = dense(spec, np.where(np.arange(PERIODS)[:, None] <= end, y, np.nan))
        close(lagged.mean[end - 2], mean[end - 2])
        close(lagged.cov[end - 2], cov[end - 2])
        close(point.mean[min(end, PERIODS - 1)], mean[0])
        close(point.cov[min(end, PERIODS - 1)], cov[0])


@pytest.mark.parametrize(("offsets", "varying"), [((-1,), False), ((-1, 0, 1), True)])
@pytest.mark.thorough
def test_a_sparse_transition_changes_no_result_or_gradient(x64, offsets, varying):
    spec, y = random_system(3, 14, 1, 40, diffuse=5, varying=varying), random_data(3, 1, 40)
    y[2:17] = np.nan  # the diffuse phase outlasts one stretch
    pattern = sum(np.eye(14, k=k) for k in offsets) > 0
    pattern[0], pattern[4, [0, 9]] = True, True
    spec["transition"] = (spec["transition"] / 3 + np.eye(14, k=-1) * 0.8) * pattern

    def passes(sparse, transition, state_cov):
        transition = (
            systems.Sparse(transition, pattern)
            if sparse
            else transition * pattern.astype(float).reshape(*[1] * varying, 14, 14)
        )
        system = LinearGaussian(
            **spec | {"transition": transition, "state_cov": (state_cov + state_cov.mT) / 2}
        )
        assert isinstance(choose(system, y), BandedKalman) == sparse
        out = filters.kalman(system, y)
        return out.loglik, (out._replace(final=out.final[:2]), filters.loglik(system, y, 1e5))

    found = [
        jax.jit(jax.grad(partial(passes, sparse), (0, 1), has_aux=True))(
            spec["transition"], spec["state_cov"]
        )
        for sparse in (True, False)
    ]
    assert found[0][1][0].status == 0
    for ours, theirs in zip(*map(jax.tree.leaves, found), strict=True):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6 * np.abs(theirs).max())


def seasonal(obs_var, slope_var):
    T = block_diag([[1, 1], [0, 1]], np.vstack([-np.ones(11), np.eye(10, 11)]))
    variances = np.pad([0.1, slope_var, 0.01], (0, 10))
    design = np.eye(13)[[0]] + np.eye(13)[[2]]
    return LinearGaussian(
        transition=systems.Sparse(T, T != 0),
        design=design,
        state_cov=np.diag(variances),
        obs_cov=obs_var,
    )


@pytest.mark.parametrize("method", ["standard", "square_root"])
@pytest.mark.slow
def test_covariances_stay_semidefinite_over_5000_nearly_noiseless_steps(x64, method):
    system = seasonal(1e-10, 0)
    y = simulate(system, jax.random.key(0), 5000, initial_state=np.ones(13)).observations
    filtered, smoothed = both(system, y, method)
    assert filtered.status == smoothed.status == 0
    for cov in (filtered.predicted_cov, filtered.filtered_cov, smoothed.cov):
        assert np.array_equal(cov, cov.mT)
        values = np.linalg.eigvalsh(cov)
        assert np.all(values[:, 0] >= -1e-10 * values[:, -1])
    if method == "standard":
        keys = jax.random.split(jax.random.key(1), 100)
        paths = jax.jit(jax.vmap(filters.sample_states, (None, None, 0)))(system, y, keys)
        assert (
            np.abs(np.asarray(paths.states) @ np.asarray(system.design).T - np.asarray(y)).max()
            < 1e-4
        )


@pytest.mark.thorough
def test_the_square_root_filter_keeps_float32_near_float64(x64):
    system = seasonal(1.0, 0)
    y = simulate(system, jax.random.key(0), 5000, initial_state=np.eye(13)[0] * 100).observations
    narrow, y = system.astype(jnp.float32), y.astype(jnp.float32)
    single = jax.jit(partial(filters.kalman, method="square_root"))(narrow, y)
    double = both(narrow.astype(float), y.astype(float), "standard")[0]
    assert single.loglik.dtype == jnp.float32
    assert_allclose(single.loglik_terms, double.loglik_terms, rtol=1e-3)
    sizes = np.abs(double.filtered_mean).max(axis=0)
    assert np.all(
        np.abs(np.asarray(single.filtered_mean) - np.asarray(double.filtered_mean)) < 1e-3 * sizes
    )


def test_regimes_equal_enumeration(x64):
    rng = np.random.default_rng(0)
    initial, transition = rng.dirichlet(np.ones(3)), rng.dirichlet(np.ones(3), 3)
    transition[0] = [0.3, 0.7, 0]
    density = rng.normal(size=(6, 3)) * 2 - 1000
    paths = np.array(list(itertools.product(range(3), repeat=6)))

    def weights(end):
        chance = initial[paths[:, 0]] * transition[paths[:, :-1], paths[:, 1:]].prod(axis=1)
        return chance * np.exp(density[np.arange(6), paths][:, :end].sum(axis=1) + 1000 * end)

    found, whole = jax.jit(filters.regimes)(initial, transition, density), weights(6)
    close(found.loglik, np.log(whole.sum()) - 6000)
    assert found.path.tolist() == paths[whole.argmax()].tolist()
    for t in range(6):
        close(found.smoothed[t], np.bincount(paths[:, t], whole) / whole.sum())
        close(found.filtered[t], np.bincount(paths[:, t], weights(t + 1)) / weights(t + 1).sum())
    assert (
        jax.jit(filters.regimes)(initial, 2 * transition, density).status == filters.Status.INVALID
    )


def test_discretising_equals_van_loan_and_a_long_gap_is_stationary(x64):
    A, b, Q = (
        np.array([[-0.5, 2], [-0.3, -0.1]]),
        np.array([1, 2.0]),
        np.array([[1, 0.3], [0.3, 0.5]]),
    )
    gaps = np.array([0, 1e-6, 0.7, 5, 1e4])
    T, d, V = systems.discretize(A, b, Q, gaps)
    for i, gap in enumerate(gaps[:-1]):
        F = expm(np.block([[-A, Q], [0 * A, A.T]]) * gap)
        close(T[i], F[2:, 2:].T)
        close(V[i], F[2:, 2:].T @ F[:2, 2:])
        close(d[i], np.linalg.solve(A, (F[2:, 2:].T - np.eye(2)) @ b))
    mean, cov = systems.stationary(T[2], d[2], V[2])
    close(cov, solve_discrete_lyapunov(T[2], V[2]))
    close(V[-1], cov)
    close(d[-1], mean)
    assert np.isnan(systems.stationary(np.eye(2), b, Q)[1]).all()
