import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, sqrtm

from dynmkt import InputError, LinearGaussian, filters
from dynmkt.filters import Status
from tests.oracles import by_period, dense, minimax, random_data, random_system

pytestmark = pytest.mark.usefixtures("x64")
robust, worst_case = jax.jit(filters.robust), jax.jit(filters.worst_case)


@jax.jit
def error_map(system, gamma, weight, zeros):
    """The matrix that takes the first state's error and all disturbances to prediction errors."""
    periods, m = len(zeros), system.states

    def errors(noise):
        moves, blurs = noise[: periods * m].reshape(periods, m), noise[periods * m :]
        _, x = jax.lax.scan(lambda x, w: (system.transition @ x + w,) * 2, jnp.zeros(m), moves)
        y = x @ system.design.T + blurs.reshape(zeros.shape)
        return (x - filters.robust(system, y, gamma, weight=weight).predicted_mean).ravel()

    return jax.jacfwd(errors)(jnp.zeros(periods * m + zeros.size))


def worst_case_ratio(system, gamma, periods, weight=None):
    weight = np.eye(system.states) if weight is None else weight
    M = error_map(system, gamma, weight, np.zeros((periods, system.observed)))
    noise = block_diag(
        system.initial_cov, *[system.state_cov] * (periods - 1), *[system.obs_cov] * periods
    )
    priced = np.kron(np.eye(periods), sqrtm(weight)) @ M
    return np.linalg.eigvalsh(priced @ noise @ priced.T)[-1]


def test_reference_values():
    system = LinearGaussian(
        transition=[[0.8, 0.1], [0.0, 0.6]],
        design=[[1.0, 0.0], [0.5, 1.0]],
        state_cov=[[0.5, 0.1], [0.1, 0.3]],
        obs_cov=[[1.0, 0.3], [0.3, 2.0]],
        state_intercept=[0.2, -0.1],
        initial_mean=[1.0, 0.0],
        initial_cov=[[1.0, 0.2], [0.2, 0.8]],
    )
    y = np.array([[1.2, 0.4], [0.7, 1.5], [2.1, -0.3], [1.6, 0.9], [0.2, 0.1], [1.1, 2.2]])
    # These values were computed independently of dynmkt.
    cases = [
        (
            np.inf,
            -17.780870758410586,
            [0.8590723346179363, -0.24685122194683917],
            [[0.7852684877558082, 0.1442084590454503], [0.14420845904545032, 0.41972998175366927]],
            1.8805788629317417,
        ),
        (
            5.0,
            -17.862645953659225,
            [0.8206905235784747, -0.25414936737811034],
            [[0.8213085114397489, 0.15081679599436243], [0.15081679599436243, 0.4316579045099065]],
            1.7314398304544463,
        ),
        (
            2.0,
            -18.043467139161816,
            [0.7194248323559969, -0.27358877461752495],
            [[0.9026797967604541, 0.16615280246934266], [0.16615280246934266, 0.4571175911262698]],
            1.4884462830372371,
        ),
    ]
    for gamma, loglik, last_mean, last_cov, ratio in cases:
        out = robust(system, y, gamma)
        assert_allclose(out.loglik, loglik, rtol=1e-12)
        assert_allclose(out.predicted_mean[-1], last_mean, rtol=1e-12)
        assert_allclose(out.predicted_cov[-1], last_cov, rtol=1e-12)
        assert_allclose(worst_case_ratio(system, gamma, 6), ratio, rtol=1e-9)


@pytest.mark.parametrize(
    ("gamma", "ratio", "guaranteed"),
    [(np.inf, 2.754, True), (2.0, 1.835, True), (1.5, 2.003, False)],
)
def test_an_admissible_filter_need_not_be_guaranteed(gamma, ratio, guaranteed):
    system = LinearGaussian(transition=0.8, design=1, state_cov=1, obs_cov=1, initial_cov=1)
    out = robust(system, np.zeros(40), gamma)
    assert (out.status, out.guaranteed) == (Status.OK, guaranteed)
    assert worst_case_ratio(system, gamma, 40) == pytest.approx(ratio, abs=1e-3)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (3, 2)])
@given(seed=st.integers(0, 10**6))
def test_the_ratio_stays_below_gamma_whenever_it_is_guaranteed(m, n, seed):
    system = LinearGaussian(**random_system(seed, m, n, 12, varying=False))
    weight = random_system(seed + 1, m, n, 1)["initial_cov"]
    y, low, high = np.zeros((12, n)), 1e-4, 1e5
    assert robust(system, y, high, weight=weight).guaranteed
    for _ in range(25):  # down to the edge of the guarantee, where the bound is tight
        gamma = (low * high) ** 0.5
        guaranteed = robust(system, y, gamma, weight=weight).guaranteed
        low, high = (low, gamma) if guaranteed else (gamma, high)
    assert 0.999 * high < worst_case_ratio(system, high, 12, weight) < high


@pytest.mark.parametrize(("m", "n", "weighted"), [(1, 1, False), (3, 2, False), (3, 2, True)])
def test_filter_and_worst_case_equal_the_printed_equations(m, n, weighted):
    spec, y = random_system(4, m, n, 9), random_data(4, n, 9)
    y[3] = np.nan
    weight = np.outer([1, 2, 0], [1, 2, 0]) / 5 if weighted else None
    system = LinearGaussian(**spec)
    out, worst = robust(system, y, 20.0, weight=weight), worst_case(system, y, 20.0, weight=weight)
    criterion, a, P, costate = minimax(spec, y, 20.0, weight)
    assert out.status == worst.status == Status.OK
    assert abs(criterion - dense(spec, y)[0]) > 1e-3
    for ours, theirs in [(out.loglik, criterion), (out.predicted_mean, a), (out.predicted_cov, P)]:
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)
    assert_allclose(worst.costate, costate, atol=1e-9)
    assert_allclose(worst.states, a + np.einsum("tij,tj->ti", P, costate), atol=1e-9)
    T, _, _, _, d, _ = by_period(spec, 9)
    moved = np.einsum("tij,tj->ti", T[1:], worst.states[:-1]) + d[1:] + worst.state_noise[1:]
    assert_allclose(worst.states[1:], moved, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"obs_rank": 0}])
def test_infinite_gamma_gives_the_kalman_filter_and_smoothed_disturbances(options):
    spec, y = random_system(5, 3, 2, 9, diffuse=2, **options), random_data(5, 2, 9)
    system = LinearGaussian(**spec)
    loglik, mean, _ = dense(spec, y)
    T, Z, _, _, d, c = by_period(spec, 9)
    worst = worst_case(system, y, np.inf)
    assert_allclose(robust(system, y, np.inf).loglik, loglik, rtol=1e-10)
    assert_allclose(worst.states, mean, atol=1e-9)
    moves = mean[1:] - np.einsum("tij,tj->ti", T[1:], mean[:-1]) - d[1:]
    assert_allclose(worst.state_noise, np.vstack([np.zeros(3), moves]), atol=1e-9)
    blurs = np.nan_to_num(y - c - np.einsum("tij,tj->ti", Z, mean))
    assert_allclose(worst.obs_noise, blurs, atol=1e-9)


def test_without_observation_noise_the_filters_coincide():
    system = LinearGaussian(transition=0.7, design=1, state_cov=1, obs_cov=0)
    y = np.random.default_rng(0).normal(size=20)
    assert_allclose(robust(system, y, 0.01).loglik, filters.loglik(system, y), rtol=1e-14)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (3, 2)])
@pytest.mark.parametrize(
    ("gamma", "status"),
    [
        (1e-3, Status.INADMISSIBLE),
        (0.0, Status.INVALID),
        (-1.0, Status.INVALID),
        (np.nan, Status.INVALID),
    ],
)
def test_a_gamma_that_cannot_serve_has_a_status(m, n, gamma, status):
    out = robust(LinearGaussian(**random_system(4, m, n, 9)), random_data(4, n, 9), gamma)
    assert (out.status, out.loglik, out.guaranteed) == (status, -np.inf, False)
    assert np.isfinite(out.filtered_mean).all()


def test_gamma_and_weight_of_the_wrong_shape_are_refused():
    system = LinearGaussian(**random_system(0, 2, 1, 4))
    with pytest.raises(InputError, match="vmap"):
        filters.robust(system, np.ones(4), np.ones(4))
    with pytest.raises(InputError, match="weight"):
        filters.robust(system, np.ones(4), 1.0, weight=np.ones(2))


def test_no_guarantee_is_claimed_while_a_state_stays_diffuse():
    system = LinearGaussian(transition=np.eye(2), design=[[1, 0]], state_cov=np.eye(2), obs_cov=1)
    assert not robust(system, np.ones(5), 1e-6).guaranteed
