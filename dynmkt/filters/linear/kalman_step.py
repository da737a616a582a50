"""One step of the Kalman filter, for any number of states and observed series.

Observations are taken one at a time, with an exact diffuse start: Durbin and Koopman (2012),
sections 5.2 and 6.4.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.filters.belief import Belief, Evidence, Gain, Status
from dynmkt.filters.linear import diffuse
from dynmkt.systems.linalg import (
    flush,
    inner,
    ldl,
    matmul,
    matvec,
    reciprocal_and_log,
    symmetric,
    tolerance,
)
from dynmkt.systems.linear import LinearGaussian, Period

LOG_2PI = math.log(2 * math.pi)


class Row(NamedTuple):
    """One observation y = z'x + N(0, h).

    `spread` and `size` are the scales against which √F and the error v count as rounding error.
    """

    z: Float[Array, "*rows m"]
    h: Float[Array, "*rows"]
    y: Float[Array, "*rows"]
    seen: Bool[Array, "*rows"]
    spread: Float[Array, "*rows"]
    size: Float[Array, "*rows"]


class Kalman(eqx.Module):
    """The Kalman filter's steps, to use one period at a time or to subclass.

    `system.at(t)` gives the matrices that `predict` and `update` take.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> steps, now = dm.filters.Kalman(), level.at(0)
        >>> belief, _ = steps.update(steps.start(level), now, jnp.ones(1), jnp.array([True]))
        >>> round(float(steps.predict(belief, now).cov[0, 0]), 2)
        3.0
    """

    def start(self, system: LinearGaussian) -> Belief:
        """The belief about the first state, before any data."""
        A = None if system.diffuse is None else jnp.diag(lax.stop_gradient(system.diffuse))
        return Belief(system.initial_mean, symmetric(system.initial_cov), A)

    def belief(self, state: Belief) -> Belief:
        return state

    def predict(self, belief: Belief, now: Period) -> Belief:
        """Move a belief one period on."""
        T = now.operator
        cov = T.around(belief.cov) + symmetric(now.state_cov)
        return Belief(
            T.times(belief.mean) + now.state_intercept,
            cov,
            None if belief.diffuse is None else diffuse.move(belief.diffuse, now),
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

        mix, reach = jnp.abs(noise.inverse), matmul(jnp.abs(noise.inverse), jnp.abs(Z))
        spread = matvec(reach, jnp.sqrt(jnp.abs(lax.stop_gradient(self._variances(belief.cov)))))
        size = matvec(mix, jnp.abs(y) + jnp.abs(c)) + matvec(reach, jnp.abs(belief.mean))

        Z = flush(matmul(noise.inverse, Z), reach)
        rows = Row(Z, noise.pivots, matvec(noise.inverse, y - c), seen, spread, size)
        belief, (terms, codes, gains) = lax.scan(lambda *args: self._condition(*args), belief, rows)
        status = jnp.maximum(codes.max(), Status.INVALID.where(jnp.any(noise.pivots < 0)))
        return belief, Evidence(
            terms.sum(), gains.v, gains.f0, status, jnp.ones((), y.dtype), gains
        )

    def _condition(self, belief: Belief, row: Row) -> tuple[Belief, tuple[Any, ...]]:
        a, P, A = belief
        M, F = self._project(P, row.z)
        A, exposure = (None, None) if A is None else diffuse.resolve(A, row.z)
        term, status, gain = weigh(row, row.y - inner(row.z, a), M, F + row.h, exposure)
        filtered = Belief(a + gain.k0 * gain.v, self._shrink(P, gain.k0, M, row), A)
        return filtered, (term, status, gain)

    def _times(self, P: Array, z: Array) -> Array:
        return matvec(P, z)

    # The three uses of the covariance, which a filter that stores it otherwise replaces.

    def _variances(self, P: Any) -> Float[Array, " m"]:
        return jnp.diagonal(P)

    def _project(self, P: Any, z: Array) -> tuple[Array, Array]:
        M = self._times(P, z)
        return M, inner(z, M)

    def _shrink(self, P: Any, k: Array, M: Array, row: Row) -> Any:
        """Joseph's form keeps P semidefinite when h is tiny, and covers the diffuse update too."""
        P = P - jnp.outer(k, M)
        return symmetric(P - jnp.outer(self._times(P, row.z) - row.h * k, k))


def weigh(
    row: Row, v: Array, M: Array, F: Array, exposure: diffuse.Exposure | None
) -> tuple[Array, Array, Gain]:
    """An observation's log density, status and gain, from its error, M = P z and F = z'M + h."""
    z, h, y, seen, spread, size = row
    resolves, M_inf, F_inf = exposure or (jnp.asarray(False), M, F)

    floor = 16 * float(jnp.finfo(y.dtype).eps) * spread**2
    certain = (floor >= F) & ((h <= 0) | (F <= 0)) & ~resolves
    regular = seen & ~certain & ~resolves
    r, log_F = reciprocal_and_log(jnp.where(resolves, F_inf, jnp.where(regular, F, 1)))
    f0, f1 = jnp.where(regular, r, 0), jnp.where(resolves, r, 0)
    k = M * f0 + M_inf * f1

    term = jnp.where(regular | resolves, -(LOG_2PI + log_F + v * f0 * v) / 2, 0)
    impossible = seen & certain & ~(jnp.abs(v) <= tolerance(y.dtype) * size)
    return term, Status.IMPOSSIBLE.where(impossible), Gain(z, v, k, (M - k * F) * f1, f0, f1)
