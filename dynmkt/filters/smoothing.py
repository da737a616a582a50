"""The backward pass: the fixed-interval smoother and the minimax filter's worst case.

Durbin and Koopman (2012), chapter 5 and section 6.4. Any covariance may be singular.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from dynmkt.filters.belief import Belief, Gain, Status
from dynmkt.filters.driver import Steps, prepare, run
from dynmkt.filters.kalman_step import Kalman
from dynmkt.filters.linear import caution, choose
from dynmkt.filters.minimax_step import Minimax
from dynmkt.systems.linalg import congruence, ldl, matmul, matvec, symmetric
from dynmkt.systems.linear import LinearGaussian


class Smoothed(NamedTuple):
    """The states' moments given all the data."""

    mean: Float[Array, "time m"]
    cov: Float[Array, "time m m"]
    loglik: Float[Array, ""]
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


class _Future(NamedTuple):
    """What later data say about a state: the score r0 + r1/κ, and the variance N of r0."""

    r0: Float[Array, " m"]
    r1: Float[Array, " m"]
    N: Float[Array, "m m"]


def smooth(system: LinearGaussian, y: Any) -> Smoothed:
    """The mean and covariance of every state given all of y, in which NaN is missing."""
    system, y = prepare(system, y)
    if system.diffuse is None:
        return _backward(Kalman(), system, y)[0]

    # The diffuse states' starting values are estimated from the whole series by least squares, as
    # in section 5.7. The recursions of section 5.3 lose twice as many digits in the covariance
    # when the first few observations are nearly collinear.
    exact = run(choose(system), system, y, lambda at: at.evidence.precision)
    marked = lax.stop_gradient(system.diffuse)
    stand_in = system.initial_cov + jnp.diag(marked * _stand_in_variance(system, exact.kept))

    def given_start(shift: Array) -> tuple[Array, tuple[Smoothed, _Future]]:
        proper = eqx.tree_at(
            lambda s: (s.initial_mean, s.initial_cov, s.diffuse),
            system,
            (system.initial_mean + marked * shift, stand_in, None),
        )
        path, future = _backward(Kalman(), proper, y)
        return path.mean, (path, future)

    loading, (path, future) = jax.jacfwd(given_start, has_aux=True)(jnp.zeros_like(marked))
    information = ldl(future.N[0] * jnp.outer(marked, marked))
    start = information.solve(future.r0[0] * marked)
    start_cov = jax.vmap(information.solve)(jnp.diag(marked))
    unresolved = Status.UNRESOLVED.where(jnp.any((marked != 0) & (information.pivots <= 0)))
    return Smoothed(
        path.mean + jax.vmap(matvec, (0, None))(loading, start),
        path.cov + jax.vmap(congruence, (0, None))(loading, start_cov),
        exact.loglik,
        jnp.maximum(jnp.maximum(exact.status, path.status), unresolved),
    )


def worst_case(system: LinearGaussian, y: Any, gamma: Any, *, weight: Any = None) -> WorstCase:
    """The worst-case disturbances of Rubel and Naik (2017), equations 9, 10 and 13.

    At γ = ∞ they are the smoothed disturbances and states.
    """
    system, y = prepare(system, y)
    path, future = _backward(Minimax(*caution(system, gamma, weight)), system, y)
    costate = future.r0

    def disturbances(t: Array) -> tuple[Array, Array]:
        now = system.at(t)
        Q = jnp.where((t > 0) & jnp.any(costate[t] != 0), now.state_cov, 0)
        seen = ~jnp.isnan(y[t])
        signal = matvec(jnp.where(seen[:, None], now.design, 0), path.mean[t])
        return matvec(Q, costate[t]), jnp.where(seen, y[t] - now.obs_intercept, 0) - signal

    state_noise, obs_noise = jax.vmap(disturbances)(jnp.arange(len(y)))
    return WorstCase(path.mean, state_noise, obs_noise, costate, path.status)


def _backward(
    steps: Steps, system: LinearGaussian, y: Float[Array, "time n"]
) -> tuple[Smoothed, _Future]:
    """Smoothed moments, and the future as seen from each period's prediction.

    The covariances hold for a proper start only.
    """
    out = run(steps, system, y, lambda at: (at.now.transition, at.filtered, at.evidence.gains))

    def step(future: _Future, kept: tuple[Array, Belief, Gain]) -> tuple[_Future, tuple[Any, ...]]:
        T, filtered, gains = kept
        future = _Future(matvec(T.T, future.r0), matvec(T.T, future.r1), congruence(T.T, future.N))
        mean = filtered.mean + matvec(filtered.cov, future.r0)
        if filtered.diffuse is not None:
            mean += matvec(filtered.diffuse_cov, future.r1)
        cov = filtered.cov - congruence(filtered.cov, future.N)
        future, _ = lax.scan(_absorb, future, gains, reverse=True)
        return future, (mean, cov, future)

    r, N = jnp.zeros_like(system.initial_mean), jnp.zeros_like(system.initial_cov)
    _, (mean, cov, future) = lax.scan(step, _Future(r, r, N), out.kept, reverse=True)
    status = jnp.maximum(out.status, Status.NOT_FINITE.where(~jnp.all(jnp.isfinite(mean))))
    if system.diffuse is not None:
        unresolved = jnp.sum(out.kept[2].f1 > 0) < jnp.sum(system.diffuse != 0)
        status = jnp.maximum(status, Status.UNRESOLVED.where(unresolved))
    return Smoothed(mean, cov, out.loglik, status), future


def _absorb(future: _Future, gain: Gain) -> tuple[_Future, None]:
    """Add one scalar observation to the future, through L = I - k z'."""
    (r0, r1, N), (z, v, k0, k1, f0, f1) = future, gain
    N = N - jnp.outer(matvec(N, k0), z)
    return _Future(
        r0 + z * (f0 * v - jnp.sum(k0 * r0)),
        r1 + z * (f1 * v - jnp.sum(k0 * r1) - jnp.sum(k1 * r0)),
        symmetric(N + jnp.outer(z, f0 * z - matvec(N.T, k0))),
    ), None


def _stand_in_variance(
    system: LinearGaussian, precision: Float[Array, "time n"]
) -> Float[Array, " m"]:
    """For each first state, a variance that disturbs no observation more than its usual noise.

    Finite variance added to a diffuse state changes no result. It lets the proper filter read an
    observation that has no noise of its own.
    """
    system, precision = lax.stop_gradient((system, precision))
    usual = precision.sum(axis=0) / jnp.maximum((precision > 0).astype(precision.dtype).sum(0), 1)
    usual = jnp.where(jnp.any(usual > 0), usual, 1)

    def step(reach: Array, varying: dict[str, Array]) -> tuple[Array, Array]:
        now = system.period(varying)
        return matmul(now.transition, reach), matvec(matmul(now.design, reach).T ** 2, usual)

    identity = jnp.eye(system.states, dtype=precision.dtype)
    _, exposure = lax.scan(step, identity, system.schedule(), length=len(precision))
    largest = jnp.where(jnp.isfinite(exposure), exposure, 0).max(axis=0)
    return 1 / jnp.where(largest > 0, largest, 1)
