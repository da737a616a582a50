"""The extended, iterated and unscented filters, their smoothers, and parameters that drift."""

import equinox as eqx
import filterpy.kalman as peer
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dynmkt as dm
from dynmkt import filters
from dynmkt.filters import Extended, Status, Unscented
from dynmkt.filters.nonlinear.approximations import linearise
from dynmkt.systems import Drift, discretize, drifting
from tests.launches import launch
from tests.oracles import dense, random_data, random_system

pytestmark = pytest.mark.usefixtures("x64")
RULES = [Extended(), Extended(iterations=3), Unscented(), Unscented(0.5, 2.0, 1.0)]
smooth = jax.jit(lambda system, y, rule: filters.smooth(system, y, method=rule))


def moves(x, v):
    return v["transition"] @ x + v["state_intercept"]


def shows(x, v):
    return v["design"] @ x + v["obs_intercept"]


def disguised(spec):
    names = ("transition", "state_intercept", "design", "obs_intercept")
    rest = {k: v for k, v in spec.items() if k not in (*names, "diffuse")}
    inputs = {name: spec[name] for name in names}
    return dm.Nonlinear(transition=moves, observation=shows, inputs=inputs, **rest)


@pytest.mark.parametrize("rule", RULES, ids=["extended", "iterated", "cubature", "scaled"])
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), singular=st.booleans())
def test_on_a_linear_model_each_is_dense_conditioning(rule, seed, singular):
    spec, y = random_system(seed, 2, 3, 6, state_rank=1), random_data(seed, 3, 6)
    spec["initial_mean"] += 1000
    spec["initial_cov"] *= np.outer(*[[1, not singular]] * 2)
    found, (loglik, mean, cov) = smooth(disguised(spec), y, rule), dense(spec, y)
    assert found.status == Status.OK
    assert_allclose(found.loglik, loglik, rtol=1e-9)
    assert_allclose(found.mean, mean, rtol=1e-8, atol=1e-7)
    assert_allclose(found.cov, cov, atol=1e-9)


def swing(x, v=None, xp=jnp):
    return xp.array([x[0] + 0.3 * x[1], 0.9 * x[1] - 0.4 * xp.sin(x[0])])


def sight(x, v=None, xp=jnp):
    return xp.array([xp.sin(x[0]), x[0] * x[1]])


Q, H = np.array([[0.02, 0.01], [0.01, 0.03]]), np.array([[0.1, 0.02], [0.02, 0.2]])
A, P = np.array([1.0, 0.2]), np.array([[0.3, 0.1], [0.1, 0.2]])
Y = np.random.default_rng(0).normal(0.3, 0.5, (12, 2))


def pendulum(scale=1.0, **more):
    noises = {"state_cov": scale * Q, "obs_cov": H, "initial_mean": A, "initial_cov": P}
    return dm.Nonlinear(transition=swing, observation=sight, **noises | more)


def test_the_extended_filter_is_filterpys():
    ekf, total = peer.ExtendedKalmanFilter(2, 2), 0
    ekf.x, ekf.P, ekf.Q, ekf.R = A, P, Q, H
    for t, y in enumerate(Y):
        if t:
            x, ekf.F = ekf.x, np.array([[1, 0.3], [-0.4 * np.cos(ekf.x[0]), 0.9]])
            ekf.predict()
            ekf.x = swing(x, xp=np)
        ekf.update(y, lambda x: np.array([[np.cos(x[0]), 0], x[::-1]]), lambda x: sight(x, xp=np))
        total += ekf.log_likelihood
    found = jax.jit(filters.extended)(pendulum(), Y)
    assert_allclose(found.loglik, total, rtol=1e-11)
    assert_allclose(found.final.mean, ekf.x, rtol=1e-11)
    assert_allclose(found.final.cov, ekf.P, rtol=1e-11)


@pytest.mark.parametrize("shape", [(1.0, 0.0, 0.0), (0.5, 2.0, 1.0)])
def test_the_unscented_filter_and_smoother_are_filterpys(shape):
    points = peer.MerweScaledSigmaPoints(2, *shape)
    ukf = peer.UnscentedKalmanFilter(
        2, 2, 1, lambda x: sight(x, xp=np), lambda x, dt: swing(x, xp=np), points
    )
    ukf.x, ukf.P, ukf.Q, ukf.R, trail, total = A, P, Q, H, [], 0
    for t, y in enumerate(Y):
        if t:
            ukf.predict()
        ukf.sigmas_f = points.sigma_points(ukf.x, ukf.P)  # drawn afresh, to include Q
        ukf.update(y)
        trail.append((ukf.x.copy(), ukf.P.copy()))
        total += ukf.log_likelihood
    mean, cov, _ = ukf.rts_smoother(*map(np.array, zip(*trail, strict=True)))
    found = smooth(pendulum(), Y, Unscented(*shape))
    assert_allclose(found.loglik, total, rtol=1e-10)
    assert_allclose(found.mean, mean, rtol=1e-9)
    assert_allclose(found.cov, cov, rtol=1e-9)


def test_iterating_reaches_the_posterior_mode():
    noises = {"state_cov": 0.0, "obs_cov": 0.1, "initial_mean": 1.0, "initial_cov": 0.5}
    system = dm.Nonlinear(transition=lambda x, v: x, observation=lambda x, v: x**2, **noises)
    found = filters.extended(system, [4.0], iterations=20)
    assert_allclose(found.final.mean, 1.987540, atol=5e-7)


@pytest.mark.parametrize("rule", RULES[::2], ids=["extended", "cubature"])
def test_gradients_hold_at_zero_variance_and_through_padding(rule):
    @jax.jit
    @jax.value_and_grad
    def loglik(scale, y):
        u = jnp.where(jnp.arange(14) < 12, 0.0, jnp.nan)
        line = {"transition": lambda x, v: 0.9 * x + v["u"], "observation": lambda x, v: x}
        noises = {"state_cov": scale * Q, "obs_cov": H, "initial_cov": 0 * P}
        system = dm.Nonlinear(**line, **noises, initial_mean=A, inputs={"u": u})
        return filters.loglik(system, y, method=rule)

    y = np.pad(Y, ((0, 2), (0, 0)), constant_values=np.nan)
    (value, slope), (later, _) = loglik(0.0, y), loglik(1e-8, y)
    assert_allclose(slope, (later - value) / 1e-8, rtol=1e-5)


@pytest.mark.parametrize("rule", [*RULES[::2], Extended(direct=True)])
def test_uneven_gaps_equal_the_exact_discretisation(rule):
    F, push = np.array([[-0.5, 1.0], [-0.3, -0.1]]), np.array([0.2, -0.1])
    gaps, y = np.random.default_rng(1).uniform(0, 1.5, 12), np.where(Y > 0.8, np.nan, Y)
    rest = {"obs_cov": H, "initial_mean": A, "initial_cov": P}
    exact = dm.LinearGaussian(design=np.eye(2), **discretize(F, push, Q, gaps)._asdict(), **rest)
    flow = {"transition": lambda x, v: F @ x + push, "observation": lambda x, v: x}
    system = dm.Nonlinear(**flow, state_cov=Q, gaps=gaps, substeps=40, **rest)
    found, wanted = smooth(system, y, rule), jax.jit(filters.smooth)(exact, y)
    for ours, theirs in zip(found, wanted, strict=True):
        assert_allclose(ours, theirs, atol=1e-7)


def test_draws_in_continuous_time_have_the_exact_moments():
    noises = {"state_cov": 2.0, "obs_cov": 0.5, "initial_mean": 3.0, "initial_cov": 1.0}
    flow = {"transition": lambda x, v: -0.5 * x, "observation": lambda x, v: x}
    system = dm.Nonlinear(**flow, **noises, gaps=1.0, lead=True)
    keys = jax.random.split(jax.random.key(0), 40_000)
    y = jax.jit(jax.vmap(lambda key: dm.simulate(system, key, 2).observations[:, 0]))(keys)
    kept = np.exp(-0.5 * np.array([1, 2]))
    assert_allclose(y.mean(axis=0), 3 * kept, atol=0.03)
    assert_allclose(y.var(axis=0), 2 - kept**2 + 0.5, rtol=0.03)


def bass(z, x, substeps):
    def rate(s, v):
        pace = (v["p"] + v["q"] * s[1] / v["M"]) * jnp.exp(v["a"] * v["x"][0] + v["b"] * v["x"][1])
        return jnp.full(2, pace * (v["M"] - s[1]))

    curve = dm.Nonlinear(
        transition=rate,
        observation=lambda s, v: jnp.log(s[0]),
        state_cov=np.zeros((2, 2)),
        obs_cov=0.02**2,
        initial_mean=np.zeros(2),
        initial_cov=np.zeros((2, 2)),
        params={"p": z[0] / 1.5, "q": 0.04, "M": 1.5, "a": 0.0, "b": 0.0},
        inputs={"x": x},
        gaps=1.0,
        substeps=substeps,
        reset=[0],
        lead=True,
    )
    logs, effects = Drift(0.003**2, 0.7**2, log=True), Drift(1.0, 100.0)
    return drifting(curve, dict.fromkeys("pqM", logs) | dict.fromkeys("ab", effects))


def test_the_reference_launch():
    z, x = (part[:96] for part in launch("sinusoidal", 100))
    assert_allclose(z[:3], [0.00416919, 0.00365337, 0.00455458], atol=5e-9)
    found = filters.extended(bass(z, x, 1), np.log(z), direct=True)
    state = np.asarray(found.final.mean)
    assert round(float(found.loglik), 3) == 160.158
    printed = [f"{value:.5g}" for value in (state[1], *np.exp(state[2:5]), *state[5:])]
    assert printed == ["0.78227", "0.0030613", "0.025963", "0.98829", "8.2446", "9.2273"]
    assert round(float(filters.loglik(bass(z, x, 4), np.log(z))), 3) == 160.151


def test_a_reverting_level_is_an_autoregression():
    noises = {"state_cov": 0.0, "obs_cov": 0.3, "initial_mean": 0.0, "initial_cov": 0.0}
    flat = {"transition": lambda x, v: x, "observation": lambda x, v: v["level"]}
    system = dm.Nonlinear(**flat, **noises, params={"level": 1.0, "noise": 2.0})
    joined = drifting(system, {"level": Drift(0.2, 0.5, reversion=0.4, mean=3.0)})
    spec = {"transition": np.exp([[-0.4]]), "state_intercept": -3 * np.expm1([-0.4])}
    spec |= {"design": np.eye(1), "obs_intercept": np.zeros(1), "initial_mean": np.ones(1)}
    spec |= {
        n: v * np.eye(1) for n, v in (("state_cov", 0.2), ("obs_cov", 0.3), ("initial_cov", 0.5))
    }
    assert_allclose(filters.loglik(joined, Y[:, 0]), dense(spec, Y[:, :1])[0], rtol=1e-12)
    with pytest.raises(dm.InputError, match=r"'noise' cannot drift.*variance"):
        drifting(system, {"noise": Drift(1.0)})


def test_single_precision_batches_and_failures():
    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(lambda s: filters.unscented(pendulum(s), Y)))(jnp.array([1, -1.0]))
    assert found.loglik.dtype == np.float32
    assert found.status.tolist() == [Status.OK, Status.INVALID] and found.loglik[1] == -np.inf
    assert_allclose(found.loglik[0], smooth(pendulum(), Y, Unscented()).loglik, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: filters.kalman(pendulum(), Y), "needs a linear system"),
        (lambda: filters.loglik(pendulum(), Y, 3.0), "needs a linear system"),
        (lambda: filters.extended(pendulum(), Y[:, 0]), r"must be \(time, 2\)"),
        (lambda: filters.extended(pendulum(obs_cov=1.0), Y), "obs_cov has shape"),
        (lambda: filters.extended(pendulum(inputs={"u": np.ones(3)}), Y), "each of the 12 periods"),
        (lambda: pendulum(state_cov=np.eye(3)), "state_cov has shape"),
        (lambda: drifting(pendulum(), {"rate": Drift()}), "no parameter 'rate'"),
    ],
)
def test_misuse_is_refused(call, message):
    with pytest.raises(dm.InputError, match=message):
        call()


def test_a_path_is_drawn_although_rounding_leaves_a_covariance_just_short_of_semidefinite():
    """Two states that are one and the same, as a Bass curve's are when nothing drifts."""
    system = dm.Nonlinear(
        transition=lambda x, v: x,
        observation=lambda x, v: x[0],
        state_cov=np.zeros((2, 2)),
        obs_cov=1.0,
        initial_mean=np.zeros(2),
        initial_cov=np.ones((2, 2)),
    )
    y = np.array([1.0, 2.0])
    linear = linearise(system, y, Extended())
    rounded = eqx.tree_at(lambda s: s.initial_cov, linear, jnp.array([[1, 1], [1, 1 - 1e-9]]))
    draws = (filters.sample_states(s, y, jax.random.key(0)).states for s in (rounded, linear))
    assert_allclose(*draws, atol=1e-6, equal_nan=False)
