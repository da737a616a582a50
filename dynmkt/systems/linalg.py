"""Linear algebra for small matrices that may be singular, with no absolute tolerance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from dynmkt.runtime.arithmetic import vector_log

# Up to this size a product fuses with its neighbours, which beats a call to a matrix kernel.
_SMALL = 8


def tolerance(dtype: DTypeLike) -> float:
    """The relative size below which a difference is taken for rounding error."""
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


def select(condition: Bool[Array, "*shape"], x: Any, y: Any) -> Array:
    """`jnp.where` for two arrays of one shape, or an array and a number.

    It adds no nested `jit`, and so halves the time to trace a loop's second derivatives.
    """
    like = x if isinstance(x, Array) else y
    x, y = (side if isinstance(side, Array) else lax.full_like(like, side) for side in (x, y))
    return lax.select(condition, x, y)


def matvec(a: Float[Array, "i j"], x: Float[Array, " j"]) -> Float[Array, " i"]:
    if len(x) <= _SMALL:
        return jnp.sum(a * x[None, :], axis=1)
    return jnp.matmul(a, x, precision="highest")


def vecmat(x: Float[Array, " i"], a: Float[Array, "i j"]) -> Float[Array, " j"]:
    if len(x) <= _SMALL:
        return jnp.sum(a * x[:, None], axis=0)
    return jnp.matmul(x, a, precision="highest")


def inner(x: Float[Array, " i"], y: Float[Array, " i"]) -> Float[Array, ""]:
    return jnp.sum(x * y)


def matmul(a: Float[Array, "i j"], b: Float[Array, "j k"]) -> Float[Array, "i k"]:
    if a.shape[1] <= _SMALL:
        return jnp.sum(a[:, :, None] * b[None, :, :], axis=1)
    return jnp.matmul(a, b, precision="highest")


def crossed(a: Float[Array, "t i"], b: Float[Array, "t j"]) -> Float[Array, "i j"]:
    """A'B, four rows at a time. Within one kernel, XLA's matrix product is six times slower."""

    def add(total: Array, rows: tuple[Array, Array]) -> tuple[Array, None]:
        return sum((jnp.outer(rows[0][i], rows[1][i]) for i in range(4)), total), None

    fours = [
        jnp.pad(x, ((0, -len(x) % 4), (0, 0))).reshape(-(-len(x) // 4), 4, x.shape[1])
        for x in (a, b)
    ]
    return lax.scan(add, jnp.zeros((a.shape[1], b.shape[1]), a.dtype), (fours[0], fours[1]))[0]


def symmetric(a: Float[Array, "m m"]) -> Float[Array, "m m"]:
    return (a + a.T) / 2


def congruence(a: Float[Array, "i j"], p: Float[Array, "j j"]) -> Float[Array, "i i"]:
    """A P A', exactly symmetric."""
    return symmetric(matmul(matmul(a, p), a.T))


def flush(x: Float[Array, "*shape"], magnitude: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero what is left of x when terms of this magnitude cancel, and keep its derivative."""
    residue = jnp.abs(x) <= tolerance(x.dtype) * magnitude
    return x - lax.stop_gradient(jnp.where(residue, x, 0))


@jax.custom_jvp
def reciprocal_and_log(
    x: Float[Array, "*shape"],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """1/x and ln x, with derivatives that take no further division.

    The stock rules form powers of x, which underflow in float32 for a variance in large units.
    """
    return 1 / x, vector_log(x)


@reciprocal_and_log.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    reciprocal, log = reciprocal_and_log(*primals)
    relative = tangents[0] * reciprocal
    return (reciprocal, log), (-relative * reciprocal, relative)


class LDL(NamedTuple):
    """A = L diag(pivots) L', with L unit lower triangular."""

    lower: Float[Array, "m m"]
    inverse: Float[Array, "m m"]
    pivots: Float[Array, " m"]

    def solve(self, b: Float[Array, " m"]) -> Float[Array, " m"]:
        """Solve A x = b. An unknown whose column repeats earlier ones is set to zero."""
        positive = self.pivots > 0
        scaled = matvec(self.inverse, b) / jnp.where(positive, self.pivots, 1)
        return matvec(self.inverse.T, jnp.where(positive, scaled, 0))


def ldl(a: Float[Array, "m m"]) -> LDL:
    """Factor a positive semidefinite matrix. A negative pivot shows that it was not one."""
    m = a.shape[0]
    index, identity = jnp.arange(m), jnp.eye(m, dtype=a.dtype)
    if m <= 1:
        return LDL(identity, identity, jnp.diagonal(a))

    def eliminate(rows: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        pivot = flush(rows[j, j], jnp.abs(a[j, j]))
        below = (index > j) & (pivot > 0)
        column = jnp.where(below, rows[:, j], 0) / jnp.where(pivot > 0, pivot, 1)
        return rows - jnp.outer(column, rows[j]), (column, pivot)

    rows, (columns, pivots) = lax.scan(eliminate, jnp.hstack([a, identity]), index)
    return LDL(columns.T + identity, rows[:, m:], pivots)


def root_times(
    cov: Float[Array, "m m"], shock: Float[Array, " m"], is_computed: bool = False
) -> Float[Array, " m"]:
    """Give standard normal shocks a covariance. One that is not semidefinite gives NaN.

    In one that `is_computed` from valid ones, a negative variance is only a rounded zero.
    """
    factor = ldl(cov)
    absent = factor.pivots <= 0 if is_computed else factor.pivots == 0
    deviation = jnp.where(absent, 0, jnp.sqrt(jnp.where(absent, 1, factor.pivots)))
    return matvec(factor.lower, deviation * shock)
