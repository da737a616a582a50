"""Transitions that are mostly zeros, applied as shifts and sums."""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dynmkt.systems.linalg import congruence, inner, matmul, matvec

_SMALL = 6  # states, up to which a dense product is as fast and compiles sooner
_MAX_SLICES = 3  # entries in a row, up to which slices beat a product


class Sparse(NamedTuple):
    """A transition matrix that is zero outside a known pattern.

    Filters apply it as three diagonals and a few full rows, in O(m²) steps for m states and not
    O(m³).

    Attributes:
        matrix: The transition, as (states, states) or with a leading time axis.
        pattern: Booleans, as (states, states), that are true where it may differ from zero. They
            must be known when tracing.

    Example:
        >>> lags = np.eye(8, k=-1)
        >>> system = dm.LinearGaussian(
        ...     transition=dm.systems.Sparse(lags, lags != 0), design=np.ones((1, 8)),
        ...     state_cov=np.eye(8), obs_cov=1.0,
        ... )
        >>> len(system.entries)
        7
    """

    matrix: Any
    pattern: Any


class Layout(eqx.Module):
    """The diagonals, by offset, and the other rows with their columns, that cover a pattern."""

    offsets: tuple[int, ...] = eqx.field(static=True)
    rows: tuple[int, ...] = eqx.field(static=True)
    columns: tuple[tuple[int, ...], ...] = eqx.field(static=True)


def layout(pattern: np.ndarray) -> Layout | None:
    """The cheapest cover, or None if a dense product is cheaper."""
    row, column = np.nonzero(pattern)
    choices = [(), (-1,), (0,), (-1, 0), (-1, 0, 1)]

    def with_bands(offsets: tuple[int, ...]) -> Layout:
        rows = np.unique(row[~np.isin(column - row, offsets)]).tolist()
        return Layout(offsets, tuple(rows), tuple(tuple(column[row == i].tolist()) for i in rows))

    def cost(cover: Layout) -> int:
        return len(cover.offsets) ** 2 + 2 * len(cover.rows)

    best = min(map(with_bands, choices), key=cost)
    return best if len(pattern) > max(cost(best), _SMALL) else None


class Dense(eqx.Module):
    """A transition T as the products that a filter needs."""

    matrix: Float[Array, "m m"]

    def times(self, x: Float[Array, " m"]) -> Float[Array, " m"]:
        return matvec(self.matrix, x)

    def each(self, vectors: Float[Array, "k m"]) -> Float[Array, "k m"]:
        """T v for each row v."""
        return matmul(vectors, self.matrix.T)

    def around(self, P: Float[Array, "m m"]) -> Float[Array, "m m"]:
        """T P T' for a symmetric P."""
        return congruence(self.matrix, P)


class Banded(eqx.Module):
    """The same products, for a T that is banded apart from some `rows`."""

    bands: list[Float[Array, " m"]]
    rows: list[Float[Array, " m"]]
    units: Float[Array, "k m"]
    cover: Layout

    def __init__(self, matrix: Float[Array, "m m"], cover: Layout) -> None:
        banded = ~np.isin(np.arange(len(matrix)), cover.rows)
        diagonals = (
            jnp.pad(jnp.diagonal(matrix, k), (max(-k, 0), max(k, 0))) for k in cover.offsets
        )
        self.bands = [jnp.where(banded, diagonal, 0) for diagonal in diagonals]
        self.rows, self.cover = [matrix[i] for i in cover.rows], cover
        self.units = jnp.asarray(np.eye(len(matrix))[list(cover.rows)], matrix.dtype)

    def _full(self, x: Array, product: Callable[[Array], Array]) -> list[Array]:
        """The entries of T x that the bands do not give. `product` takes a row to row'x."""
        return [
            product(row) if len(used) > _MAX_SLICES else reduce(add, (row[j] * x[j] for j in used))
            for used, row in zip(self.cover.columns, self.rows, strict=True)
        ]

    def times(self, x: Float[Array, " m"]) -> Float[Array, " m"]:
        out = jnp.zeros_like(x)
        for k, band in zip(self.cover.offsets, self.bands, strict=True):
            out += band * _shift(x, k)
        for unit, total in zip(self.units, self._full(x, partial(inner, x)), strict=True):
            out += total * unit
        return out

    def each(self, vectors: Float[Array, "k m"]) -> Float[Array, "k m"]:
        out = jnp.zeros_like(vectors)
        for k, band in zip(self.cover.offsets, self.bands, strict=True):
            out += band[None] * _shift(vectors, 0, k)
        for unit, total in zip(
            self.units, self._full(vectors.T, partial(matvec, vectors)), strict=True
        ):
            out += jnp.outer(total, unit)
        return out

    def core(self, P: Float[Array, "m m"]) -> Float[Array, "m m"]:
        """What the bands alone give of T P T'."""
        bands, out = list(zip(self.cover.offsets, self.bands, strict=True)), jnp.zeros_like(P)
        for i, (j, left) in enumerate(bands):
            out += jnp.outer(left, left) * _shift(P, j, j)
            for k, right in bands[:i]:  # in pairs, so that the sum is exactly symmetric
                out += jnp.outer(left, right) * _shift(P, j, k) + jnp.outer(right, left) * _shift(
                    P, k, j
                )
        return out

    def border(self, P: Float[Array, "m m"]) -> list[Float[Array, " m"]]:
        """The rest of T P T', to be `paired` with `units`: full rows, halved where they cross."""
        once = 1 - self.units.sum(axis=0) / 2
        return [once * self.times(row) for row in self._full(P, partial(matvec, P))]

    def around(self, P: Float[Array, "m m"]) -> Float[Array, "m m"]:
        return paired(self.core(P), self.units, self.border(P))


def paired(P: Float[Array, "m m"], left: Iterable[Array], right: Iterable[Array]) -> Array:
    """P + Σ a b' + b a'. As products, which reverse mode transposes faster than broadcasts."""
    outer = partial(lax.dot_general, dimension_numbers=(((), ()), ((), ())), precision="highest")
    return sum((outer(a, b) + outer(b, a) for a, b in zip(left, right, strict=True)), P)


def _shift(x: Array, *offsets: int) -> Array:
    """Entry i holds x[i + offset] along each leading axis, or zero."""
    padding = [(-k, k, 0) for k in offsets] + [(0, 0, 0)] * (x.ndim - len(offsets))
    return lax.pad(x, jnp.zeros((), x.dtype), padding)
