"""Smoothers of states and of disturbances, given all the data."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dynmkt.filters.belief import Status
from dynmkt.filters.driver import prepare, run
from dynmkt.filters.linear import backward, parallel
from dynmkt.filters.linear.banded_step import BandedKalman
from dynmkt.filters.linear.kalman_step import Kalman
from dynmkt.filters.linear.minimax_step import Minimax
from dynmkt.filters.linear.root_step import SquareRoot
from dynmkt.filters.nonlinear.approximations import Approximation, linearise
from dynmkt.filters.passes import Method, approximation, caution, check_method, choose, linear
from dynmkt.systems.linalg import congruence, ldl, matmul, matvec, vecmat
from dynmkt.systems.linear import LinearGaussian
from dynmkt.systems.nonlinear import Nonlinear
from dynmkt.systems.simulation import noise, propagate


class Smoothed(NamedTuple):
    """The moments of the states given all the data.

    Attributes:
        mean: The smoothed means, as (time, states).
        cov: The smoothed covariances, as (time, states, states).
        lag_cov: Entry t is Cov(x_t, x_{t-1}), so entry 0 is zero.
        loglik: The log-likelihood.
        status: A `Status` code.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> dm.filters.smooth(level, np.array([1.0, 2.0, 4.0])).lag_cov.shape
        (3, 1, 1)
    """

    mean: Float[Array, "time m"]
    cov: Float[Array, "time m m"]
    lag_cov: Float[Array, "time m m"]
    loglik: Float[Array, ""]
    status: Int[Array, ""]


class Disturbances(NamedTuple):
    """The moments of the state and observation noise given all the data.

    Attributes:
        state_mean: The state noise's mean, as (time, states). Entry t moves the state from t-1 to
            t, so entry 0 is zero.
        state_cov: Its covariance, as (time, states, states). Entry 0 is zero too.
        obs_mean: The observation noise's mean, as (time, observed).
        obs_cov: Its covariance, as (time, observed, observed).
        status: A `Status` code.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> dm.filters.disturbances(level, np.array([1.0, 2.0, 4.0])).obs_cov.shape
        (3, 1, 1)
    """

    state_mean: Float[Array, "time m"]
    state_cov: Float[Array, "time m m"]
    obs_mean: Float[Array, "time n"]
    obs_cov: Float[Array, "time n n"]
    status: Int[Array, ""]


class Path(NamedTuple):
    """One path of the states, with the noise that moves each to the next.

    Attributes:
        states: The states, as (time, states).
        state_noise: The state noise, as (time, states). Entry t moves the state from t-1 to t, so
            entry 0 is zero.
        status: A `Status` code.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> path = dm.filters.sample_states(level, np.array([1.0, 2.0, 4.0]), None)
        >>> [round(float(x), 2) for x in path.state_noise[:, 0]]
        [0.0, 0.43, 0.57]
    """

    states: Float[Array, "time m"]
    state_noise: Float[Array, "time m"]
    status: Int[Array, ""]


class WorstCase(NamedTuple):
    """The disturbances that an adversary would choose, and the states that they lead to.

    Attributes:
        states: The states, as (time, states).
        state_noise: The state noise, as (time, states). Entry t moves the state from t-1 to t, so
            entry 0 is zero.
        obs_noise: The observation noise, as (time, observed). It is zero where y is missing.
        costate: The multiplier λ of Rubel and Naik (2017), as (time, states).
        status: A `Status` code.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> dm.filters.worst_case(level, np.array([1.0, 2.0, 4.0]), gamma=10.0).costate.shape
        (3, 1)
    """

    states: Float[Array, "time m"]
    state_noise: Float[Array, "time m"]
    obs_noise: Float[Array, "time n"]
    costate: Float[Array, "time m"]
    status: Int[Array, ""]


def _posterior(system: LinearGaussian, y: Array, method: Method = "standard") -> backward.Posterior:
    check_method(method, system)
    if method == "parallel":
        return backward.posterior(Kalman(), system, y, parallel.run, parallel.futures)
    steps = SquareRoot() if method == "square_root" else Kalman()
    smoother = backward.posterior if system.diffuse is None else backward.diffuse_posterior
    return smoother(steps, system, y)


def _linearised(system: LinearGaussian | Nonlinear, y: Any, method: Any) -> tuple[Any, Array, Any]:
    system, y = prepare(system, y)
    if isinstance(system, Nonlinear):
        return *prepare(linearise(system, y, approximation(method)), y), "standard"
    return system, y, method


def smooth(
    system: LinearGaussian | Nonlinear, y: Any, *, method: Method | Approximation = "standard"
) -> Smoothed:
    """Run the fixed-interval smoother, which gives every state's moments given all the data.

    Args:
        system: A linear or nonlinear system.
        y: The observations, as (time,) or (time, observed). NaN marks a missing value.
        method: For a linear system, one of the methods of `kalman`. For a nonlinear one,
            `Extended()`, which "standard" stands for, or `Unscented()`.

    Returns:
        A `Smoothed` with the means, covariances and lag-one covariances of the states.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> out = dm.filters.smooth(level, np.array([1.0, 2.0, 4.0]))
        >>> [round(float(x), 2) for x in out.mean[:, 0]]
        [1.86, 2.29, 2.86]
    """
    smoothed = _posterior(*_linearised(system, y, method))
    return Smoothed(smoothed.mean, smoothed.cov, smoothed.lag_cov, smoothed.loglik, smoothed.status)


def disturbances(system: LinearGaussian, y: Any) -> Disturbances:
    """Run the disturbance smoother of Durbin and Koopman (2012), section 4.5.

    Args:
        system: The linear Gaussian system.
        y: The observations, as (time,) or (time, observed). NaN marks a missing value.

    Returns:
        A `Disturbances` with the moments of the state and observation noise given all the data.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> out = dm.filters.disturbances(level, np.array([1.0, 2.0, 4.0]))
        >>> [round(float(x), 2) for x in out.obs_mean[:, 0]]
        [-0.86, -0.29, 1.14]
    """
    system, y = prepare(linear(system), y)
    smoothed = _posterior(system, y)

    def moments(t: Array) -> tuple[Array, ...]:
        now, seen = system.at(t), ~jnp.isnan(y[t])
        Q, H = jnp.where(t > 0, now.state_cov, 0), now.obs_cov
        Z = jnp.where(seen[:, None], now.design, 0)
        error = jnp.where(seen, y[t] - now.obs_intercept, 0) - matvec(Z, smoothed.mean[t])
        # Noise that was not seen is known through its regression on the noise that was.
        factor = ldl(jnp.where(jnp.outer(seen, seen), H, 0))
        B = jnp.where(seen[:, None], jnp.diag(seen.astype(y.dtype)), jax.vmap(factor.solve)(H))
        obs_cov = H - congruence(B, H) + congruence(matmul(B, Z), smoothed.cov[t])
        state_cov = Q - congruence(Q, smoothed.future.N[t])
        return matvec(Q, smoothed.future.r0[t]), state_cov, matvec(B, error), obs_cov

    return Disturbances(*jax.vmap(moments)(jnp.arange(len(y))), status=smoothed.status)


def sample_states(system: LinearGaussian, y: Any, key: PRNGKeyArray | None) -> Path:
    """Draw the states given y, by the simulation smoother of Durbin and Koopman (2012), 4.9.

    Args:
        system: The linear Gaussian system.
        y: The observations, as (time,) or (time, observed). NaN marks a missing value.
        key: A JAX random key, or None for the mean in place of a draw. Under `jax.vmap` over keys,
            the draws share one pass of covariances.

    Returns:
        A `Path` with the states and their noise.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> path = dm.filters.sample_states(level, np.array([1.0, 2.0, 4.0]), jax.random.key(0))
        >>> path.states.shape
        (3, 1)
    """
    system, y = prepare(linear(system), y)
    first, state_noise = system.initial_mean, jnp.zeros((len(y), system.states), y.dtype)
    if key is not None:  # smooth what is left once the system has been given these noises
        shift, state_noise, obs_noise = noise(system, key, len(y))
        first, y = first + shift, y - obs_noise
        system = eqx.tree_at(
            lambda s: (s.initial_mean, s.state_intercept),
            system,
            (first, jnp.broadcast_to(system.state_intercept, state_noise.shape) + state_noise),
        )
    steps = choose(system, y)
    out = run(
        steps if isinstance(steps, BandedKalman) else Kalman(),
        system,
        y,
        lambda at: at.evidence.gains,
    )
    r0, r1, _ = backward.futures(system, out.kept)
    _, P, A = Kalman().start(system)
    first = first + matvec(P, r0[0]) + (0 if A is None else matvec(A, vecmat(r1[0], A)))
    correction = _state_noise(system, r0)
    states = propagate(system, first, len(y), correction)[0]
    status = jnp.maximum(out.status, backward.unresolved(system, out.kept))
    status = jnp.maximum(status, Status.NOT_FINITE.where(~jnp.all(jnp.isfinite(states))))
    return Path(states, state_noise + correction, status)


def worst_case(system: LinearGaussian, y: Any, gamma: Any, *, weight: Any = None) -> WorstCase:
    """Compute the worst-case disturbances of Rubel and Naik (2017), equations 9, 10 and 13.

    At γ = ∞ they are the smoothed disturbances and states.

    Args:
        system: The linear Gaussian system.
        y: The observations, as (time,) or (time, observed). NaN marks a missing value.
        gamma: The bound γ on the ratio of errors to disturbances. It is positive, and a smaller one
            is more cautious.
        weight: The matrix, or multiple of the identity, that weights the errors in the states for
            the minimax filter. It is the identity by default.

    Returns:
        A `WorstCase` with the disturbances, the states that they lead to, and the costates.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> out = dm.filters.worst_case(level, np.array([1.0, 2.0, 4.0]), gamma=10.0)
        >>> [round(float(x), 2) for x in out.states[:, 0]]
        [2.0, 2.49, 3.09]
    """
    system, y = prepare(linear(system), y)
    smoothed = backward.posterior(Minimax(*caution(system, gamma, weight)), system, y)

    def obs_noise(t: Array) -> Array:
        now, seen = system.at(t), ~jnp.isnan(y[t])
        signal = matvec(jnp.where(seen[:, None], now.design, 0), smoothed.mean[t])
        return jnp.where(seen, y[t] - now.obs_intercept, 0) - signal

    costate, errors = smoothed.future.r0, jax.vmap(obs_noise)(jnp.arange(len(y)))
    return WorstCase(smoothed.mean, _state_noise(system, costate), errors, costate, smoothed.status)


def _state_noise(system: LinearGaussian, r: Float[Array, "time m"]) -> Float[Array, "time m"]:
    def noise_at(t: Array) -> Array:
        return jnp.where(t > 0, matvec(system.at(t).state_cov, r[t]), 0)

    return jax.vmap(noise_at)(jnp.arange(len(r)))
