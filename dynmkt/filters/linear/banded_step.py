"""The fast path of the Kalman filter, for one observed series and a sparse transition.

The update's rank-two change goes through the transition as two vectors, and is added in the next
period: XLA vectorises that sum only if the loop has stored its terms. The diffuse phase is worked
out beforehand, and costs nothing once it has ended.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dynmkt.filters.belief import Belief, Evidence
from dynmkt.filters.linear import diffuse
from dynmkt.filters.linear.kalman_step import Kalman, Row, weigh
from dynmkt.systems.linalg import inner, matvec
from dynmkt.systems.linear import LinearGaussian, Period
from dynmkt.systems.sparse import paired


class _Predicted(NamedTuple):
    """The covariance is `core`, plus `change` paired, plus `border` paired with unit vectors."""

    t: Int[Array, ""]
    mean: Float[Array, " m"]
    core: Float[Array, "m m"]
    change: tuple[Array, Array]
    border: list[Array]


class _Updated(_Predicted):
    pass


class BandedKalman(eqx.Module):
    units: list[Float[Array, " m"]]
    phase: diffuse.Phase | None

    def __init__(self, system: LinearGaussian, seen: Bool[Array, " time"]) -> None:
        assert system.cover is not None
        _, P, A = Kalman().start(system)
        self.units = [jnp.asarray(np.eye(len(P))[i], P.dtype) for i in system.cover.rows]
        self.phase = None if A is None else diffuse.phase(system, A, seen)

    def start(self, system: LinearGaussian) -> _Predicted:
        a, P, _ = Kalman().start(system)
        zero = jnp.zeros_like(a)
        return _Predicted(jnp.zeros((), jnp.uint32), a, P, (zero, zero), [zero] * len(self.units))

    def belief(self, state: _Predicted) -> Belief:
        t, mean, core, (k, u), border = state
        A = self.phase and (self.phase.after if isinstance(state, _Updated) else self.phase.before)
        cov = paired(core, [k, *self.units[: len(border)]], [u, *border])
        return Belief(mean, cov, None if A is None else A[t])

    def update(
        self, state: _Predicted, now: Period, y: Float[Array, " 1"], seen: Bool[Array, " 1"]
    ) -> tuple[_Updated, Evidence]:
        (a, P, _), shown = self.belief(state), seen[0]
        z = jnp.nan_to_num(now.design[0])  # masked afterwards, so that a batch can share it
        M, deviation = matvec(P, z), jnp.sqrt(jnp.abs(jnp.diagonal(lax.stop_gradient(P))))
        h, c = (jnp.where(shown, x, 0) for x in (now.obs_cov[0, 0], now.obs_intercept[0]))
        v = jnp.where(shown, y[0] - c - inner(z, a) + 0 * now.design.max(), 0)
        F = inner(z, M) + h
        row = Row(
            jnp.where(shown, z, 0),
            h,
            y[0],
            shown,
            inner(jnp.abs(z), deviation),
            jnp.abs(y[0]) + jnp.abs(c) + inner(jnp.abs(z), jnp.abs(a)),
        )
        exposure = self.phase and jax.tree.map(lambda leaf: leaf[state.t], self.phase.exposure)
        term, status, gain = weigh(row, v, M, F, exposure)
        gains, k = jax.tree.map(lambda leaf: leaf[None], gain), gain.k0
        evidence = Evidence(term, gains.v, gains.f0, status, jnp.ones_like(term), gains)
        return _Updated(state.t, a + k * v, P, (k, F * k / 2 - M), []), evidence

    def predict(self, state: _Updated, now: Period) -> _Predicted:
        assert now.banded is not None
        T, (t, a, P, (k, u), _) = now.banded, state
        mean, core = T.times(a) + now.state_intercept, T.core(P) + now.state_cov
        return _Predicted(t + 1, mean, core, (T.times(k), T.times(u)), T.border(P))
