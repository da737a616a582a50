"""The factor A of a belief's infinite covariance, κ A A'.

What cancels is flushed to zero, and each observation that it reaches lowers its rank by exactly
one. The diffuse phase so ends with no test of whether a matrix is small.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.runtime.vmap import any_in_batch
from dynmkt.systems.linalg import flush, inner, matvec, vecmat
from dynmkt.systems.linear import LinearGaussian, Period


class Exposure(NamedTuple):
    """Whether an observation resolves a diffuse direction, with A A' z and z' A A' z."""

    resolves: Bool[Array, ""]
    M: Float[Array, " m"]
    F: Float[Array, ""]


class _Change(NamedTuple):
    """A' as `rows - outer(left, right)`, less the row not kept, with the sizes of its terms."""

    rows: Float[Array, "m m"]
    sizes: Float[Array, "m m"]
    left: Float[Array, " m"]
    right: Float[Array, " m"]
    right_size: Float[Array, " m"]
    kept: Float[Array, " m"]

    def done(self) -> Float[Array, "m m"]:
        size = self.sizes + jnp.outer(jnp.abs(self.left), self.right_size)
        return flush(self.rows - jnp.outer(self.left, self.right), size) * self.kept[:, None]

    def moved(self, now: Period) -> "_Change":
        T, size = now.operator, jax.tree.map(jnp.abs, now.operator)
        return self._replace(
            rows=T.each(self.rows),
            sizes=size.each(self.sizes),
            right=T.times(self.right),
            right_size=size.times(self.right_size),
        )


def move(A: Float[Array, "m m"], now: Period) -> Float[Array, "m m"]:
    T = now.operator
    return flush(T.each(A.T), jax.tree.map(jnp.abs, T).each(jnp.abs(A.T))).T


def resolve(A: Float[Array, "m m"], z: Float[Array, " m"]) -> tuple[Float[Array, "m m"], Exposure]:
    """Observe z'x."""
    change, exposure = _reflect(A.T, z)
    return change.done().T, exposure


def _reflect(rows: Float[Array, "m m"], z: Float[Array, " m"]) -> tuple[_Change, Exposure]:
    """A reflection gathers the direction that z sees in one row of A', which is then dropped."""
    sizes = jnp.abs(rows)
    w = flush(matvec(rows, z), matvec(sizes, jnp.abs(z)))
    F = inner(w, w)
    resolves = F > 0
    pivot = (jnp.arange(len(w)) == jnp.argmax(jnp.abs(w))) & resolves
    u = w + jnp.where(pivot, jnp.sign(w) * jnp.sqrt(jnp.where(resolves, F, 1)), 0)
    left = 2 * u / jnp.where(resolves, inner(u, u), 1)
    right = vecmat(u, rows), vecmat(jnp.abs(u), sizes)
    change = _Change(rows, sizes, left, *right, (~pivot).astype(w.dtype))
    return change, Exposure(resolves, vecmat(w, rows), F)


class Phase(NamedTuple):
    """For one observed series, each period's factor before and after it, and its exposure."""

    before: Float[Array, "*time m m"]
    after: Float[Array, "*time m m"]
    exposure: Exposure


def phase(system: LinearGaussian, A: Float[Array, "m m"], seen: Bool[Array, " time"]) -> Phase:
    """The factor A in every period, which depends on no variance and no outcome.

    It runs in stretches of m periods, and skips those in which A is zero throughout a batch.
    """
    read, size = system.reader(), min(len(A), len(seen))

    def step(change: _Change, xs: tuple[dict[str, Array], Array]) -> tuple[_Change, Phase]:
        now, rows = read(xs[0]), change.done()
        change, exposure = _reflect(rows, jnp.where(xs[1], now.design[0], 0))
        return change.moved(now), Phase(rows.T, change.done().T, exposure)

    def stretch(rows: Array, xs: Any) -> tuple[Array, Phase]:
        def work() -> tuple[Array, Phase]:
            zero = jnp.zeros_like(rows[0])
            change, phases = lax.scan(
                step, _Change(rows, jnp.abs(rows), zero, zero, zero, zero + 1), xs
            )
            return change.done(), phases

        def skip() -> tuple[Array, Phase]:
            template = Phase(rows, rows, Exposure(jnp.asarray(False), rows[0], rows[0, 0]))
            return rows, jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), template)

        return lax.cond(any_in_batch(jnp.any(rows != 0)), work, skip)

    def cut(x: Array) -> Array:
        x = jnp.pad(x, [(0, -len(x) % size)] + [(0, 0)] * (x.ndim - 1))
        return x.reshape(-1, size, *x.shape[1:])

    varying = {name: x for name, x in system.schedule().items() if name in ("transition", "design")}
    _, phases = lax.scan(stretch, A.T, jax.tree.map(cut, (varying, seen)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(seen)], phases)
