"""One step of the Kalman filter, for any number of states and observed series.

Observations are taken one at a time, with an exact diffuse start: Durbin and Koopman (2012),
sections 5.2 and 6.4.
"""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.filters.belief import Belief, Evidence, Gain, Status
from dynmkt.systems.linalg import (
    congruence,
    flush,
    ldl,
    matmul,
    matvec,
    reciprocal_and_log,
    symmetric,
    tolerance,
)
from dynmkt.systems.linear import LinearGaussian, Period

LOG_2PI = math.log(2 * math.pi)


class Kalman(eqx.Module):
    """The Kalman filter's steps. `system.at(t)` gives the matrices that both take."""

    def start(self, system: LinearGaussian) -> Belief:
        """The belief about the first state, before any data."""
        diffuse = None if system.diffuse is None else jnp.diag(lax.stop_gradient(system.diffuse))
        return Belief(system.initial_mean, symmetric(system.initial_cov), diffuse)

    def belief(self, state: Belief) -> Belief:
        return state

    def predict(self, belief: Belief, now: Period) -> Belief:
        """Move a belief one period on."""
        T, A = now.transition, belief.diffuse
        return Belief(
            matvec(T, belief.mean) + now.state_intercept,
            congruence(T, belief.cov) + symmetric(now.state_cov),
            None if A is None else flush(matmul(T, A), matmul(jnp.abs(T), jnp.abs(A))),
        )

    def update(
        self, belief: Belief, now: Period, y: Float[Array, " n"], seen: Bool[Array, " n"]
    ) -> tuple[Belief, Evidence]:
        """Condition on the entries of y that are marked as seen."""
        Z = jnp.where(seen[:, None], now.design, 0)
        c = jnp.where(seen, now.obs_intercept, 0)
        y = jnp.where(seen, y, 0)
        H = jnp.where(jnp.outer(seen, seen), symmetric(now.obs_cov), 0)
        noise = ldl(H)

        # The sizes against which a variance or an innovation counts as zero.
        mix, reach = jnp.abs(noise.inverse), matmul(jnp.abs(noise.inverse), jnp.abs(Z))
        spread = matvec(reach, jnp.sqrt(jnp.abs(jnp.diagonal(lax.stop_gradient(belief.cov)))))
        size = matvec(mix, jnp.abs(y) + jnp.abs(c)) + matvec(reach, jnp.abs(belief.mean))

        Z = flush(matmul(noise.inverse, Z), reach)
        rows = Z, noise.pivots, matvec(noise.inverse, y - c), seen, spread, size
        belief, (terms, codes, gains) = lax.scan(_condition, belief, rows)
        status = jnp.maximum(codes.max(), Status.INVALID.where(jnp.any(noise.pivots < 0)))
        return belief, Evidence(
            terms.sum(), gains.v, gains.f0, status, jnp.ones((), y.dtype), gains
        )


def _condition(belief: Belief, row: tuple[Array, ...]) -> tuple[Belief, tuple[Any, ...]]:
    """Condition on one observation y = z'x + N(0, h), and give its log density."""
    z, h, y, seen, spread, size = row
    a, P, A = belief
    v = y - jnp.sum(z * a)
    M = matvec(P, z)
    F = jnp.sum(z * M) + h

    if A is None:
        resolves, M_inf, F_inf = jnp.asarray(False), M, F
    else:
        w = flush(matvec(A.T, z), matvec(jnp.abs(A.T), jnp.abs(z)))
        resolves, M_inf, F_inf = jnp.any(w != 0), matvec(A, w), jnp.sum(w * w)
        A = _deflate(A, w, resolves)

    floor = 16 * float(jnp.finfo(y.dtype).eps) * spread**2
    certain = (floor >= F) & ((h <= 0) | (F <= 0)) & ~resolves
    regular = seen & ~certain & ~resolves
    r, log_F = reciprocal_and_log(jnp.where(resolves, F_inf, jnp.where(regular, F, 1)))
    f0, f1 = jnp.where(regular, r, 0), jnp.where(resolves, r, 0)
    k = M * f0 + M_inf * f1

    # Joseph's form keeps P semidefinite when h is tiny, and covers the diffuse update too.
    P = P - jnp.outer(k, M)
    P = symmetric(P - jnp.outer(matvec(P, z) - h * k, k))

    term = jnp.where(regular | resolves, -(LOG_2PI + log_F + v * f0 * v) / 2, 0)
    impossible = seen & certain & ~(jnp.abs(v) <= tolerance(y.dtype) * size)
    gain = Gain(z, v, k, (M - k * F) * f1, f0, f1)
    return Belief(a + k * v, P, A), (term, Status.IMPOSSIBLE.where(impossible), gain)


def _deflate(
    A: Float[Array, "m m"], w: Float[Array, " m"], resolves: Bool[Array, ""]
) -> Float[Array, "m m"]:
    """Remove the direction A w from the diffuse factor.

    A reflection gathers that direction in one column, which is then zeroed. The rank so falls by
    exactly one, and the diffuse phase ends with no test of whether a matrix is small.
    """
    pivot = jnp.arange(len(w)) == jnp.argmax(jnp.abs(w))
    w = jnp.where(resolves, w, pivot.astype(w.dtype))
    u = w + jnp.where(pivot, jnp.sign(w) * jnp.sqrt(jnp.sum(w * w)), 0)
    scaled = 2 * u / jnp.sum(u * u)
    magnitude = jnp.abs(A) + jnp.outer(matvec(jnp.abs(A), jnp.abs(u)), jnp.abs(scaled))
    reflected = flush(A - jnp.outer(matvec(A, u), scaled), magnitude)
    return jnp.where(resolves, jnp.where(pivot[None, :], 0, reflected), A)
