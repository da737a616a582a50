"""The fast path of both linear filters, for one state and one observed series."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.filters.belief import Belief, Evidence, Status
from dynmkt.filters.kalman_step import LOG_2PI, Kalman
from dynmkt.systems.linalg import reciprocal_and_log, select, tolerance
from dynmkt.systems.linear import LinearGaussian, Period


class Scalar(eqx.Module):
    """`Kalman`, or `Minimax` when given 1/γ, in closed form.

    Every array has one entry, so products are elementwise.
    """

    inverse_gamma: Float[Array, ""] | None = None
    weight: Float[Array, "1 1"] | None = None

    def start(self, system: LinearGaussian) -> Belief:
        return Kalman().start(system)

    def predict(self, belief: Belief, now: Period) -> Belief:
        T = now.transition
        return Belief(
            T[0] * belief.mean + now.state_intercept,
            T * T * belief.cov + now.state_cov,
            None if belief.diffuse is None else T * belief.diffuse,
        )

    def update(
        self, belief: Belief, now: Period, y: Float[Array, " 1"], seen: Bool[Array, " 1"]
    ) -> tuple[Belief, Evidence]:
        shown = seen.reshape(())
        a, P = belief.mean.reshape(()), belief.cov.reshape(())
        z, h, c, value = (
            select(shown, x.reshape(()), 0) for x in (now.design, now.obs_cov, now.obs_intercept, y)
        )
        v = value - c - z * a

        # An observation that resolves a diffuse state has the usual gain, with P∞ for P and no h.
        A, resolves, variance, noise = belief.diffuse, jnp.asarray(False), P, h
        if A is not None:
            resolves = belief.is_diffuse & (z != 0)
            variance, noise = select(resolves, (A * A).reshape(()), P), select(resolves, 0, h)
            A = select(resolves, 0, A)
        F = z * z * variance + noise
        used = ~(F <= 0)
        r, log_F = reciprocal_and_log(select(used, F, 1))
        k = variance * r * z
        M = select(used, variance * r * h, P)
        precision = select(used & ~resolves, r, 0)

        size = jnp.abs(value) + jnp.abs(c) + jnp.abs(z * a)
        status = Status.IMPOSSIBLE.where(shown & ~used & ~(jnp.abs(v) <= tolerance(v.dtype) * size))
        margin = jnp.ones_like(v)
        if self.inverse_gamma is not None:
            weight = z * z if self.weight is None else self.weight.reshape(())
            rate = select(shown & ~belief.is_diffuse, self.inverse_gamma * weight, 0)
            pivot, margin = 1 - rate * M, lax.stop_gradient(1 - rate * P)
            factor, _ = reciprocal_and_log(select(pivot > 0, pivot, 1))
            k, M = k * factor, M * factor
            status = jnp.maximum(status, Status.INADMISSIBLE.where(pivot <= 0))
            invalid = ~(self.inverse_gamma >= 0) | (weight < 0)
            status = jnp.maximum(status, Status.INVALID.where(invalid))

        term = select(used, -(LOG_2PI + log_F + v * precision * v) / 2, 0)
        filtered = Belief((a + k * v).reshape(1), M.reshape(1, 1), A)
        return filtered, Evidence(term, v.reshape(1), precision.reshape(1), status, margin)
