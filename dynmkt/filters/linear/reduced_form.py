"""A time-invariant system of one series, with its diffuse states differenced away.

Let φ(L) be the reversed characteristic polynomial of the d diffuse states' transition. Then
w_t = φ(L) y_t is stationary, provided that the other states start from their stationary law. With

    B_0 = Z,    B_k = B_(k-1) T + φ_k Z,    and φ_k = 0 beyond d,

it is Σ_(j<d) B_j η_(t-j) + B_d x_(t-d) + φ(L) ε_t, and B_d is zero on the diffuse states.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dynmkt.systems.linalg import congruence, inner, matmul, matvec, vecmat
from dynmkt.systems.linear import LinearGaussian
from dynmkt.systems.sparse import Banded, Dense, layout

_ROUNDING = 1e-11  # how near a whole number a coefficient of φ must be to be taken for it
Entries = tuple[tuple[int, int], ...]


class Autocovariances(NamedTuple):
    """Those of w. `head` has lags 0 to d, and lag d + 1 + j has `reading` · T^j `tail`."""

    head: Float[Array, " d+1"]
    tail: Float[Array, " p"]
    reading: Float[Array, " p"]
    transition: Banded | Dense | None


@dataclass(frozen=True)
class ReducedForm:
    """What a family of systems has in common, whatever its parameters. States go by their places.

    Attributes:
        diffuse: The diffuse states. They feed no other state, and share no noise with one.
        stationary: The other states that have a variance.
        driven: The states that an intercept or a starting mean reaches.
        transition: T among the diffuse states, row by row.
        design: Z on the diffuse states.
        moves, noises: The entries of the whole T, and of the whole Q, that may differ from zero.
    """

    diffuse: tuple[int, ...]
    stationary: tuple[int, ...]
    driven: tuple[int, ...]
    transition: tuple[tuple[float, ...], ...]
    design: tuple[float, ...]
    moves: Entries
    noises: Entries

    @property
    def order(self) -> int:
        """The degree d of φ, which is the number of periods that the diffuse start takes."""
        return len(self.diffuse)

    @cached_property
    def observability(self) -> Float[np.ndarray, "d d"]:
        """The rows Z, ZT and so on, which map the diffuse start to the first outcomes."""
        return self._powers[:-1]

    @cached_property
    def _powers(self) -> Float[np.ndarray, "d+1 d"]:
        rows, T = [np.array(self.design)], np.array(self.transition)
        for _ in range(self.order):
            rows.append(rows[-1] @ T)
        return np.array(rows)

    @cached_property
    def polynomial(self) -> Float[np.ndarray, " d+1"]:
        """φ, from Z φ(T) = 0. Going by T's eigenvalues would lose half the digits of a trend's."""
        phi = np.append(1, -np.linalg.solve(self.observability.T, self._powers[-1])[::-1])
        return np.where(np.abs(phi - phi.round()) < _ROUNDING, phi.round(), phi)

    @cached_property
    def _loadings(self) -> Float[np.ndarray, "d d"]:
        """B_0 to B_(d-1) on the diffuse states."""
        phi = self.polynomial
        return np.array([phi[k::-1] @ self._powers[: k + 1] for k in range(self.order)])

    def difference(self, values: Any) -> Any:
        """φ(L) along the last axis, which comes back shorter by d."""
        d, count = self.order, values.shape[-1]
        lags = np.flatnonzero(self.polynomial)
        return sum(float(self.polynomial[k]) * values[..., d - k : count - k] for k in lags)

    def mean(self, system: LinearGaussian, periods: int) -> Float[Array, " time"]:
        """The outcome's mean, up to what the diffuse start adds."""
        known = jnp.broadcast_to(system.obs_intercept[..., 0], (periods,))
        if not self.driven:
            return known
        T, z = self._operator(system, self.driven), _pick(_fixed(system.design)[0], self.driven)
        added = _pick(system.state_intercept, self.driven)
        added = jnp.roll(jnp.broadcast_to(added, (periods, len(z))), -1, axis=0)
        start = _pick(system.initial_mean, self.driven)
        return known + lax.scan(lambda a, push: (T.times(a) + push, inner(z, a)), start, added)[1]

    def autocovariances(self, system: LinearGaussian) -> Autocovariances:
        Q, B, d = _fixed(system.state_cov), self._loadings, self.order
        place = {state: i for i, state in enumerate(self.diffuse)}

        def correlated(left: np.ndarray, right: np.ndarray) -> Array:
            lagged = np.correlate(np.pad(left, (0, d)), right)
            return jnp.asarray(lagged, Q.dtype)

        head = _fixed(system.obs_cov)[0, 0] * correlated(self.polynomial, self.polynomial)
        for i, j in self.noises:
            if i in place:
                head += Q[i, j] * correlated(B[:, place[i]], B[:, place[j]])
        if not self.stationary:
            return Autocovariances(head, head[:0], head[:0], None)
        more = self._of_stationary(system)
        return more._replace(head=head + more.head)

    def opening(self, system: LinearGaussian) -> tuple[Array, Array, Array]:
        """For the first d outcomes under a proper start: what it adds to `mean`, their covariance,
        and their covariance with the first d differences. No state may be stationary.
        """
        Q, d, place = _fixed(system.state_cov), self.order, self.diffuse.index
        lags = np.arange(d)[:, None] - np.arange(d)  # from each period's noise to each outcome

        def in_outcomes(state: int) -> np.ndarray:
            return np.tril(self.observability[lags, place(state)]) * (np.arange(d) > 0)

        def in_differences(state: int) -> np.ndarray:
            return np.triu(self._loadings[lags, place(state)], 1)

        H, rows = _fixed(system.obs_cov)[0, 0], jnp.asarray(self.observability, Q.dtype)
        cov = congruence(rows, _block(system.initial_cov, self.diffuse, self.diffuse))
        cov, cross = cov + H * np.eye(d), H * np.triu(self.polynomial[np.minimum(lags + d, d)]).T
        for i, j in self.noises:
            cov += Q[i, j] * (in_outcomes(i) @ in_outcomes(j).T)
            cross += Q[i, j] * (in_outcomes(i) @ in_differences(j).T)
        is_counted = np.isin(self.diffuse, self.driven)
        mean = matvec(rows, jnp.where(is_counted, 0, _pick(system.initial_mean, self.diffuse)))
        return mean, cov, cross

    def _of_stationary(self, system: LinearGaussian) -> Autocovariances:
        """The stationary states' part, which is Σ_j B_(j+k) G_j at lag k."""
        states, d, T = self.stationary, self.order, _fixed(system.transition)
        z, within = _pick(_fixed(system.design)[0], states), _block(T, states, states)
        fed = matmul(jnp.asarray(self._loadings, z.dtype), _block(T, self.diffuse, states))
        fed += jnp.outer(jnp.asarray(self.polynomial[1:], z.dtype), z)
        fed = jnp.pad(fed, ((0, d + 1), (0, 0)))
        B = lax.scan(lambda row, more: (vecmat(row, within) + more, row), z, fed)[1]

        Q, P = (_block(x, states, states) for x in (_fixed(system.state_cov), system.initial_cov))
        G = jnp.vstack([matmul(B[:d], Q), vecmat(B[d], P)])

        def add(sums: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
            lagged = matvec(lax.dynamic_slice_in_dim(B, j, d + 1), G[j])
            return (sums[0] + lagged, matvec(within, sums[1] + G[j])), None

        start = jnp.zeros(d + 1, z.dtype), jnp.zeros_like(z)
        head, tail = lax.scan(add, start, jnp.arange(d + 1), reverse=True)[0]
        return Autocovariances(head, tail, B[d], self._operator(system, states))

    def _operator(self, system: LinearGaussian, states: tuple[int, ...]) -> Banded | Dense:
        pattern = np.zeros((system.states, system.states), bool)
        pattern[tuple(np.array(self.moves).T)] = True
        cover = layout(pattern[np.ix_(states, states)])
        T = _block(_fixed(system.transition), states, states)
        return Banded(T, cover) if cover else Dense(T)


def _fixed(matrix: Array) -> Array:
    """A matrix may have an axis of time, though it is the same throughout."""
    return matrix if matrix.ndim == 2 else matrix[-1]


def _pick(x: Array, places: tuple[int, ...]) -> Array:
    """Some entries along the last axis, as slices, which cost less than a gather."""
    runs = np.split(places, np.flatnonzero(np.diff(places) != 1) + 1)
    return jnp.concatenate([x[..., int(run[0]) : int(run[-1]) + 1] for run in runs], axis=-1)


def _block(matrix: Array, rows: tuple[int, ...], columns: tuple[int, ...]) -> Array:
    return _pick(_pick(matrix, columns).T, rows).T
