import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dynmkt import InputError, LinearGaussian, filters
from dynmkt.filters import Status
from tests.oracles import dense, random_data, random_system

pytestmark = pytest.mark.usefixtures("x64")
kalman, smooth = jax.jit(filters.kalman), jax.jit(filters.smooth)
EXACT = {"rtol": 1e-9, "atol": 1e-9}

CASES = {
    "one state": {"m": 1, "n": 1},
    "one diffuse state": {"m": 1, "n": 1, "diffuse": 1},
    "one state, no observation noise": {"m": 1, "n": 1, "diffuse": 1, "obs_rank": 0},
    "one state, no state noise": {"m": 1, "n": 1, "diffuse": 1, "state_rank": 0},
    "correlated noise": {"m": 2, "n": 3},
    "constant": {"m": 2, "n": 3, "varying": False},
    "partly diffuse": {"m": 3, "n": 2, "diffuse": 2},
    "all diffuse": {"m": 3, "n": 2, "diffuse": 3},
    "no observation noise": {"m": 3, "n": 2, "diffuse": 2, "obs_rank": 0},
    "singular noise": {"m": 3, "n": 2, "diffuse": 1, "obs_rank": 1, "state_rank": 1},
    "many states": {"m": 10, "n": 1, "state_rank": 2},
}


def check_against_dense(spec, y, since):
    system = LinearGaussian(**spec)
    out, smoothed = kalman(system, y), smooth(system, y)
    loglik, mean, cov = dense(spec, y)
    assert out.status == smoothed.status == Status.OK
    assert_allclose([out.loglik, out.loglik_terms.sum(), smoothed.loglik], loglik, **EXACT)
    assert_allclose(smoothed.mean, mean, **EXACT)
    assert_allclose(smoothed.cov, cov, **EXACT)
    for t in range(since, len(y)):
        for upto, means, covs in [
            (t - 1, out.predicted_mean, out.predicted_cov),
            (t, out.filtered_mean, out.filtered_cov),
        ]:
            _, mean, cov = dense(spec, np.where(np.arange(len(y))[:, None] <= upto, y, np.nan))
            assert_allclose(means[t], mean[t], **EXACT)
            assert_allclose(covs[t], cov[t], **EXACT)


@pytest.mark.parametrize("case", CASES)
def test_filter_and_smoother_equal_dense_conditioning(case):
    options = CASES[case]
    y = random_data(0, options["n"], 10)
    y[[0, 5, 9]] = np.nan
    check_against_dense(random_system(0, periods=10, **options), y, 5)


@given(seed=st.integers(0, 10**6), diffuse=st.integers(1, 3))
def test_any_system_and_pattern_of_blanks_equals_dense_conditioning(seed, diffuse):
    y = random_data(seed, 2, 10)
    assume(np.isfinite(y[:4]).sum() > diffuse)
    check_against_dense(random_system(seed, 3, 2, 10, diffuse=diffuse), y, 8)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_diffuse_regression_is_least_squares_in_any_units(unit):
    rng = np.random.default_rng(1)
    # The dummy is idle at first, and the first two rows repeat, so most periods resolve nothing.
    X = np.column_stack([np.ones(12), rng.normal(size=12) + 3, np.arange(12) >= 7])
    X[1] = X[0]
    y = X @ [1.0, 2.0, 3.0] + rng.normal(size=12)
    units = np.array([1, unit, 1])
    system = LinearGaussian(
        transition=np.eye(3), design=(X * units)[:, None], state_cov=np.zeros((3, 3)), obs_cov=1.0
    )
    out = kalman(system, y)
    assert np.flatnonzero(~out.informative).tolist() == [0, 2, 7]
    assert_allclose(out.final.mean * units, np.linalg.lstsq(X, y)[0], rtol=1e-9)
    assert not out.final.is_diffuse


def test_smoothed_covariances_survive_nearly_collinear_first_rows():
    price = np.r_[3.0527, 3.0532, np.random.default_rng(0).normal(3, 0.3, 30)]
    X = np.column_stack([np.ones(32), price])
    system = LinearGaussian(
        transition=np.eye(2), design=X[:, None], state_cov=np.zeros((2, 2)), obs_cov=1.0
    )
    assert_allclose(smooth(system, price**2).cov, [np.linalg.inv(X.T @ X)] * 32, rtol=1e-9)


def test_a_pulse_lands_in_its_own_period_and_entry_zero_is_not_read():
    retention = np.tile([0.2, 0.9], 4)
    pulse = 5.0 * (np.arange(8) == 4)
    retention[0] = pulse[0] = np.nan

    def build(scale):
        return LinearGaussian(
            transition=retention[:, None, None],
            state_intercept=pulse[:, None],
            design=1.0,
            state_cov=0.0,
            obs_cov=scale,
            initial_cov=0.0,
        )

    y = np.ones(8)
    assert_allclose(kalman(build(1.0), y).predicted_mean[:, 0], [0, 0, 0, 0, 5, 4.5, 0.9, 0.81])
    assert np.isfinite(jax.grad(lambda scale: filters.loglik(build(scale), y))(1.0))


def test_placeholder_values_are_data():
    spec = random_system(2, 1, 1, 4)
    y = np.array([[-9999.0], [0.0], [np.nan], [1.0]])
    assert_allclose(filters.loglik(LinearGaussian(**spec), y), dense(spec, y)[0], rtol=1e-12)


def test_single_steps_reproduce_the_scan():
    spec, y = random_system(3, 2, 2, 4, diffuse=1), random_data(3, 2, 4)
    system, steps = LinearGaussian(**spec), filters.Kalman()
    update, belief, total = jax.jit(steps.update), steps.start(system), 0.0
    for t in range(4):
        belief = steps.predict(belief, system.at(t)) if t else belief
        belief, evidence = update(belief, system.at(t), y[t], ~np.isnan(y[t]))
        total += evidence.loglik
    assert_allclose(total, dense(spec, y)[0], rtol=1e-12)


def test_a_repeated_exact_observation_adds_nothing_unless_it_disagrees():
    common = {"transition": 0.5, "state_cov": 1.0, "initial_cov": 2.0}
    twice = LinearGaussian(design=[[0.3], [0.9]], obs_cov=np.zeros((2, 2)), **common)
    once = LinearGaussian(design=0.3, obs_cov=0.0, **common)
    y = np.array([1.0, -2.0, 0.7])
    assert_allclose(kalman(twice, np.c_[y, 3 * y]).loglik, kalman(once, y).loglik)
    assert kalman(twice, np.c_[y, 3.1 * y]).status == Status.IMPOSSIBLE


@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize(
    ("change", "value", "status"),
    [
        ({}, np.inf, Status.NOT_FINITE),
        ({"transition": np.nan}, 1.0, Status.NOT_FINITE),
        ({"obs_cov": np.nan}, 1.0, Status.NOT_FINITE),
        ({"obs_cov": -0.1}, 1.0, Status.INVALID),
        ({"state_cov": -0.1}, 1.0, Status.INVALID),
        ({"obs_cov": 0.0, "state_cov": 0.0}, 1.0, Status.IMPOSSIBLE),
    ],
)
def test_failures_have_a_status_and_never_a_nan_likelihood(m, change, value, status):
    sizes = {"transition": 0.5, "state_cov": 1.0, "obs_cov": 1.0, "initial_cov": 1.0} | change
    matrices = {k: v * np.eye(1 if k == "obs_cov" else m) for k, v in sizes.items()}
    out = kalman(LinearGaussian(design=np.eye(1, m), **matrices), np.array([1.0, 2.0, value, 4.0]))
    assert (out.status, out.loglik) == (status, -np.inf)
    assert Status(int(out.status)).advice


def test_the_smoother_reports_a_diffuse_state_that_is_never_seen():
    system = LinearGaussian(transition=np.eye(2), design=[[1, 0]], state_cov=np.eye(2), obs_cov=1)
    assert smooth(system, np.ones(5)).status == Status.UNRESOLVED


def test_covariances_stay_symmetric_and_semidefinite_over_a_long_stiff_series():
    T = np.zeros((13, 13))
    T[:2, :2], T[2, 2:], T[3:, 2:-1] = [[1, 1], [0, 1]], -1, np.eye(10)
    Q = np.diag([1.0, 0.0, 0.1] + [0.0] * 10)
    system = LinearGaussian(transition=T, design=[[1, 0, 1] + [0] * 10], state_cov=Q, obs_cov=1e-10)
    y = np.random.default_rng(0).normal(size=5000).cumsum()
    for cov in map(np.asarray, (kalman(system, y).filtered_cov, smooth(system, y).cov)):
        assert np.array_equal(cov, cov.swapaxes(1, 2))
        eigenvalues = np.linalg.eigvalsh(cov[1:])
        assert np.all(eigenvalues[:, 0] >= -1e-10 * eigenvalues[:, -1])


@pytest.mark.parametrize("shape", [(4, 4, 2), (4, 3), (5, 2), (0, 2), (4,)])
def test_data_that_do_not_fit_are_refused(shape):
    with pytest.raises(InputError, match=r"shape|periods"):
        filters.kalman(LinearGaussian(**random_system(0, 4, 2, 4)), jnp.ones(shape))
