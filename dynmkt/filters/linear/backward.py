"""The backward pass that every smoother is built on.

Durbin and Koopman (2012), chapter 5 and section 6.4. Any covariance may be singular.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from dynmkt.filters.belief import Gain, Status
from dynmkt.filters.driver import Run, Steps, run
from dynmkt.systems.linalg import congruence, ldl, matmul, matvec, symmetric, vecmat
from dynmkt.systems.linear import LinearGaussian


class Future(NamedTuple):
    """What later data say about a state: the score r0 + r1/κ, and the variance N of r0."""

    r0: Float[Array, "*time m"]
    r1: Float[Array, "*time m"]
    N: Float[Array, "*time m m"]


class Posterior(NamedTuple):
    """The states given all the data, and the future as seen from each period's prediction."""

    mean: Float[Array, "time m"]
    cov: Float[Array, "time m m"]
    lag_cov: Float[Array, "time m m"]
    future: Future
    loglik: Float[Array, ""]
    status: Int[Array, ""]


def nothing(system: LinearGaussian) -> Future:
    r = jnp.zeros_like(system.initial_mean)
    return Future(r, r, jnp.zeros_like(system.initial_cov))


def absorb(future: Future, gains: Gain) -> Future:
    """Add one period's observations to the future, each through L = I - k z'."""

    def step(future: Future, gain: Gain) -> tuple[Future, None]:
        (r0, r1, N), (z, v, k0, k1, f0, f1) = future, gain
        N = N - jnp.outer(matvec(N, k0), z)
        return Future(
            r0 + z * (f0 * v - jnp.sum(k0 * r0)),
            r1 + z * (f1 * v - jnp.sum(k0 * r1) - jnp.sum(k1 * r0)),
            symmetric(N + jnp.outer(z, f0 * z - vecmat(k0, N))),
        ), None

    return lax.scan(step, future, gains, reverse=True)[0]


def _through(T: Float[Array, "m m"], future: Future) -> Future:
    return Future(vecmat(future.r0, T), vecmat(future.r1, T), congruence(T.T, future.N))


def futures(system: LinearGaussian, gains: Gain) -> Future:
    """The future as seen from each period's prediction."""
    read = system.reader()

    def step(future: Future, xs: tuple[dict[str, Array], Gain]) -> tuple[Future, Future]:
        future = absorb(_through(read(xs[0]).transition, future), xs[1])
        return future, future

    return lax.scan(step, nothing(system), (system.schedule(), gains), reverse=True)[1]


def unresolved(system: LinearGaussian, gains: Gain) -> Int[Array, ""]:
    diffuse = 0 if system.diffuse is None else jnp.sum(system.diffuse != 0)
    return Status.UNRESOLVED.where(jnp.sum(gains.f1 > 0) < diffuse)


def posterior(
    steps: Steps,
    system: LinearGaussian,
    y: Float[Array, "time n"],
    forward: Callable[..., Run] = run,
    backward: Callable[[LinearGaussian, Gain], Future] = futures,
) -> Posterior:
    """Both passes. The covariances hold for a proper start only."""
    out = forward(steps, system, y, lambda at: (at.filtered, at.evidence.gains))
    filtered, gains = out.kept
    scores, read = backward(system, gains), system.reader()

    def moments(varying: dict[str, Array], filtered: Any, later: Future) -> tuple[Array, ...]:
        now = read(varying)
        future, P = _through(now.transition, later), filtered.cov
        mean = filtered.mean + matvec(P, future.r0)
        if filtered.diffuse is not None:
            mean += matvec(filtered.diffuse, vecmat(future.r1, filtered.diffuse))
        moved = matmul(now.transition, P)
        lag_cov = moved - matmul(matmul(now.operator.around(P) + now.state_cov, later.N), moved)
        return mean, P - congruence(P, future.N), lag_cov

    later = jax.tree.map(lambda x: jnp.concatenate([x[1:], jnp.zeros_like(x[:1])]), scores)
    mean, cov, lag_cov = jax.vmap(moments)(system.schedule(), filtered, later)
    status = jnp.maximum(out.status, Status.NOT_FINITE.where(~jnp.all(jnp.isfinite(mean))))
    status = jnp.maximum(status, unresolved(system, gains))
    return Posterior(mean, cov, _delayed(lag_cov), scores, out.loglik, status)


def _delayed(x: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]])


def diffuse_posterior(steps: Steps, system: LinearGaussian, y: Float[Array, "time n"]) -> Posterior:
    """Estimate the diffuse states' starting values from the whole series, as in section 5.7.

    The recursions of section 5.3 lose twice as many digits in the covariance when the first few
    observations are nearly collinear.
    """
    assert system.diffuse is not None
    exact = run(steps, system, y, lambda at: at.evidence.precision)
    marked = lax.stop_gradient(system.diffuse)
    stand_in = system.initial_cov + jnp.diag(marked * _stand_in_variance(system, exact.kept))

    def smooth_from(shift: Array) -> tuple[tuple[Array, Array], Posterior]:
        proper = eqx.tree_at(
            lambda s: (s.initial_mean, s.initial_cov, s.diffuse),
            system,
            (system.initial_mean + marked * shift, stand_in, None),
        )
        smoothed = posterior(steps, proper, y)
        return (smoothed.mean, smoothed.future.r0), smoothed

    (loading, pull), smoothed = jax.jacfwd(smooth_from, has_aux=True)(jnp.zeros_like(marked))
    r, _, N = smoothed.future
    information = ldl(N[0] * jnp.outer(marked, marked))
    start = information.solve(r[0] * marked)
    start_cov = jax.vmap(information.solve)(jnp.diag(marked))
    unknown = Status.UNRESOLVED.where(jnp.any((marked != 0) & (information.pivots <= 0)))
    shifted, spread = (
        jax.vmap(lambda B: matvec(B, start)),
        jax.vmap(lambda B: congruence(B, start_cov)),
    )
    lag_cov = jax.vmap(lambda B, C: matmul(matmul(B, start_cov), C.T))(loading, _delayed(loading))
    return Posterior(
        smoothed.mean + shifted(loading),
        smoothed.cov + spread(loading),
        smoothed.lag_cov + lag_cov,
        smoothed.future._replace(r0=r + shifted(pull), N=N - spread(pull)),
        exact.loglik,
        jnp.maximum(jnp.maximum(exact.status, smoothed.status), unknown),
    )


def _stand_in_variance(
    system: LinearGaussian, precision: Float[Array, "time n"]
) -> Float[Array, " m"]:
    """For each first state, a variance that disturbs no observation more than its usual noise.

    Finite variance added to a diffuse state changes no result. It lets the proper filter read an
    observation that has no noise of its own.
    """
    system, precision = lax.stop_gradient((system, precision))
    typical = precision.sum(axis=0) / jnp.maximum((precision > 0).astype(precision.dtype).sum(0), 1)
    typical = jnp.where(jnp.any(typical > 0), typical, 1)

    read = system.reader()

    def step(reach: Array, varying: dict[str, Array]) -> tuple[Array, Array]:
        now = read(varying)
        return matmul(now.transition, reach), matvec(matmul(now.design, reach).T ** 2, typical)

    identity = jnp.eye(system.states, dtype=precision.dtype)
    _, exposure = lax.scan(step, identity, system.schedule(), length=len(precision))
    largest = jnp.where(jnp.isfinite(exposure), exposure, 0).max(axis=0)
    return 1 / jnp.where(largest > 0, largest, 1)
