"""The fast path of both linear filters, for one state and one observed series."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.filters.belief import Belief, Evidence, Status
from dynmkt.filters.linear.kalman_step import LOG_2PI
from dynmkt.systems.linalg import reciprocal_and_log, select, tolerance
from dynmkt.systems.linear import LinearGaussian, Period


class _State(NamedTuple):
    """While the state is diffuse, `spread` is P∞: a finite variance beside it has no effect.

    Sharing the slot spares a loop's derivatives a quarter of their arrays.
    """

    mean: Float[Array, ""]
    spread: Float[Array, ""]
    waiting: Bool[Array, ""] | None


class Scalar(eqx.Module):
    """`Kalman`, or `Minimax` when given 1/γ, in closed form."""

    inverse_gamma: Float[Array, ""] | None = None
    weight: Float[Array, "1 1"] | None = None

    def start(self, system: LinearGaussian) -> _State:
        mean, variance = system.initial_mean.reshape(()), system.initial_cov.reshape(())
        if system.diffuse is None:
            return _State(mean, variance, None)
        waiting = system.diffuse.reshape(()) != 0
        return _State(mean, select(waiting, 1, variance), waiting)

    def belief(self, state: _State) -> Belief:
        mean, spread, waiting = state
        if waiting is None:
            return Belief(mean.reshape(1), spread.reshape(1, 1))
        factor = select(waiting, jnp.sqrt(select(waiting, spread, 1)), 0)
        return Belief(
            mean.reshape(1), select(waiting, 0, spread).reshape(1, 1), factor.reshape(1, 1)
        )

    def predict(self, state: _State, now: Period) -> _State:
        T, d, Q = (x.reshape(()) for x in (now.transition, now.state_intercept, now.state_cov))
        carried, waiting = T * T * state.spread, state.waiting
        if waiting is not None:
            waiting = waiting & (T != 0)
            Q = select(waiting, 0, Q)
        return _State(T * state.mean + d, carried + Q, waiting)

    def update(
        self, state: _State, now: Period, y: Float[Array, " 1"], seen: Bool[Array, " 1"]
    ) -> tuple[_State, Evidence]:
        (a, P, waiting), shown = state, seen.reshape(())
        z, h, c, value = (x.reshape(()) for x in (now.design, now.obs_cov, now.obs_intercept, y))
        v = select(shown, value - c - z * a, 0)

        # An observation that resolves a diffuse state has the usual gain, with P∞ for P and no h.
        resolves = None if waiting is None else waiting & shown & (z != 0)
        F = z * z * P + (h if resolves is None else select(resolves, 0, h))
        used = shown & ~(F <= 0)
        r, log_F = reciprocal_and_log(select(used, F, 1))
        share = select(used, P * r, 0)
        k, M = share * z, select(used, share * h, P)
        precision = select(used if resolves is None else used & ~resolves, r, 0)

        size = jnp.abs(value) + jnp.abs(c) + jnp.abs(z * a)
        status = Status.IMPOSSIBLE.where(shown & ~used & ~(jnp.abs(v) <= tolerance(v.dtype) * size))
        margin = jnp.ones_like(v)
        if self.inverse_gamma is not None:
            weight = z * z if self.weight is None else self.weight.reshape(())
            rate = select(
                shown if waiting is None else shown & ~waiting, self.inverse_gamma * weight, 0
            )
            pivot, margin = 1 - rate * M, lax.stop_gradient(1 - rate * P)
            factor, _ = reciprocal_and_log(select(pivot > 0, pivot, 1))
            k, M = k * factor, M * factor
            status = jnp.maximum(status, Status.INADMISSIBLE.where(pivot <= 0))
            invalid = ~(self.inverse_gamma >= 0) | (weight < 0)
            status = jnp.maximum(status, Status.INVALID.where(invalid))

        term = (used.astype(v.dtype) * LOG_2PI + log_F + v * precision * v) * -0.5
        filtered = _State(
            a + k * v, M, None if waiting is None or resolves is None else waiting & ~resolves
        )
        return filtered, Evidence(term, v.reshape(1), precision.reshape(1), status, margin)
