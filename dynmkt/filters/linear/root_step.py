"""The square-root filter, in the form W diag(w) W' that takes no roots.

No covariance is formed or subtracted, so each is semidefinite by construction and keeps about twice
the digits. The factor is squared up by weighted Gram-Schmidt, which unlike a QR decomposition has
a gradient when the rank is low.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from dynmkt.filters.belief import Belief
from dynmkt.filters.linear import diffuse
from dynmkt.filters.linear.kalman_step import Kalman, Row
from dynmkt.systems.linalg import ldl, matmul, matvec, symmetric, vecmat
from dynmkt.systems.linear import LinearGaussian, Period


class _Factor(NamedTuple):
    """A prediction's factor ends in an empty column for each observation to fill."""

    columns: Float[Array, "m k"]
    weights: Float[Array, " k"]

    def with_room(self, count: int) -> Any:
        return _Factor(
            jnp.pad(self.columns, ((0, 0), (0, count))), jnp.pad(self.weights, (0, count))
        )


class SquareRoot(Kalman):
    def start(self, system: LinearGaussian) -> Belief:
        belief = super().start(system)
        lower, _, pivots = ldl(belief.cov)
        return belief._replace(cov=_Factor(lower, pivots).with_room(system.observed))

    def belief(self, state: Belief) -> Belief:
        W, w = state.cov
        return state._replace(cov=symmetric(matmul(W * w[None], W.T)))

    def predict(self, belief: Belief, now: Period) -> Belief:
        (a, (W, w), A), T, noise = belief, now.operator, ldl(symmetric(now.state_cov))
        wide = _Factor(jnp.hstack([T.each(W.T).T, noise.lower]), jnp.concatenate([w, noise.pivots]))
        factor = _square(wide).with_room(len(now.design))
        return Belief(
            T.times(a) + now.state_intercept, factor, None if A is None else diffuse.move(A, now)
        )

    def _variances(self, P: _Factor) -> Float[Array, " m"]:
        return matvec(P.columns**2, P.weights)

    def _project(self, P: _Factor, z: Array) -> tuple[Array, Array]:
        f = vecmat(z, P.columns)
        return matvec(P.columns, P.weights * f), jnp.sum(P.weights * f * f)

    def _shrink(self, P: _Factor, k: Array, M: Array, row: Row) -> _Factor:
        """Joseph's form: (I - k z') P (I - k z')' + h k k'."""
        shrunk = P.columns - jnp.outer(k, vecmat(row.z, P.columns))
        return _Factor(jnp.hstack([k[:, None], shrunk[:, :-1]]), jnp.append(row.h, P.weights[:-1]))


def _square(factor: _Factor) -> _Factor:
    index = jnp.arange(len(factor.columns))

    def eliminate(rows: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        products = matvec(rows, factor.weights * rows[j])
        pivot = products[j]
        column = jnp.where((index > j) & (pivot > 0), products, 0) / jnp.where(pivot > 0, pivot, 1)
        return rows - jnp.outer(column, rows[j]), (column, pivot)

    _, (columns, pivots) = lax.scan(eliminate, factor.columns, index)
    return _Factor(columns.T + jnp.eye(len(index), dtype=pivots.dtype), pivots)
