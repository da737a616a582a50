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
    """The states' moments. Entry t of `lag_cov` is Cov(x_t, x_{t-1}), so entry 0 is zero."""

    mean: Float[Array, "time m"]
    cov: Float[Array, "time m m"]
    lag_cov: Float[Array, "time m m"]
    loglik: Float[Array, ""]
    status: Int[Array, ""]


class Disturbances(NamedTuple):
    """The noises' moments. Entry t of `state_*` moves t-1 to t, so entry 0 is zero."""

    state_mean: Float[Array, "time m"]
    state_cov: Float[Array, "time m m"]
    obs_mean: Float[Array, "time n"]
    obs_cov: Float[Array, "time n n"]
    status: Int[Array, ""]


class Path(NamedTuple):
    """One path of the states, and the noise that moves each to the next."""

    states: Float[Array, "time m"]
    state_noise: Float[Array, "time m"]
    status: Int[Array, ""]


class WorstCase(NamedTuple):
    """The disturbances that nature would choose, and the states that they lead to.

    Entry t of `state_noise` moves t-1 to t, so entry 0 is zero. `obs_noise` is zero where y is
    missing. `costate` is the paper's λ.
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
    """The fixed-interval smoother: every state's moments given all of y, where NaN is missing.

    For a nonlinear system the method is `Extended()`, which is the standard one, or `Unscented()`.
    """
    smoothed = _posterior(*_linearised(system, y, method))
    return Smoothed(smoothed.mean, smoothed.cov, smoothed.lag_cov, smoothed.loglik, smoothed.status)


def disturbances(system: LinearGaussian, y: Any) -> Disturbances:
    """The disturbance smoother: Durbin and Koopman (2012), section 4.5."""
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
    """The simulation smoother of Durbin and Koopman (2012), section 4.9: one draw given y.

    With no key it is the mean. Under a vmap over keys, the draws share one pass of covariances.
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
    """The worst-case disturbances of Rubel and Naik (2017), equations 9, 10 and 13.

    At γ = ∞ they are the smoothed disturbances and states.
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
