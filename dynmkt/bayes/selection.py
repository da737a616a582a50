"""Spike-and-slab selection with the coefficients integrated out: Gallego et al., section 2.4.1.

The sweep operator keeps the inverse of the included block, so the score of a flip or a swap is a
few numbers, and only a move that is accepted costs O(k²).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from dynmkt.runtime.vmap import any_in_batch


class Regression(NamedTuple):
    """The log-likelihood `base` + pull'b - b'gram b/2, and a normal prior on coefficients b.

    Each model takes its block of `precision`. An entry whose `mean` is not zero must be
    independent of the others.
    """

    base: Float[Array, ""]
    gram: Float[Array, "k k"]
    pull: Float[Array, " k"]
    precision: Float[Array, "k k"]
    mean: Float[Array, " k"]

    @property
    def bonus(self) -> Float[Array, " k"]:
        return -jnp.diagonal(self.precision) * self.mean**2 / 2


class Swept(NamedTuple):
    """The posterior and prior precisions, bordered by the pull, and swept on what is included."""

    included: Bool[Array, " k"]
    matrices: Float[Array, "2 k+1 k+1"]
    log_ratio: Float[Array, ""]  # of the included blocks' determinants, prior over posterior

    @property
    def explained(self) -> Float[Array, ""]:
        return -self.matrices[0, -1, -1]


def _when(flag: Array, change: Callable[[Any], Any], value: Any) -> Any:
    """The work is skipped unless some member of a batch needs it."""

    def changed(value: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.where(flag, a, b), change(value), value)

    return lax.cond(any_in_batch(flag), changed, lambda value: value, value)


def _flip(swept: Swept, j: Array) -> Swept:
    included, A, log_ratio = swept
    e_j = jnp.arange(A.shape[-1], dtype=j.dtype) == j
    row = A[:, j]
    pivot = jnp.where(A[:, j, j] == 0, 1, A[:, j, j])[:, None]
    edge = jnp.where(e_j[None], -1 / pivot, row / jnp.abs(pivot))
    A = A - row[:, :, None] * row[:, None, :] / pivot[..., None]
    A = jnp.where(e_j[None, :, None], edge[:, None], jnp.where(e_j[None, None], edge[..., None], A))
    return Swept(included ^ e_j[:-1], A, log_ratio + jnp.log(jnp.abs(pivot[1, 0] / pivot[0, 0])))


def sweep(regression: Regression, included: Bool[Array, " k"]) -> Swept:
    _, gram, pull, precision, mean = regression
    pull = jnp.pad(pull + jnp.diagonal(precision) * mean, (0, 1))
    A = jnp.pad(jnp.stack([gram + precision, precision]), ((0, 0), (0, 1), (0, 1)))
    start = Swept(included & False, A.at[0, -1].set(pull).at[0, :, -1].set(pull), 0 * pull[-1])
    if not len(included):
        return start

    def step(swept: Swept, j: Array) -> tuple[Swept, None]:
        return _when(included[j], lambda swept: _flip(swept, j), swept), None

    return lax.scan(step, start, jnp.arange(len(included)))[0]


def score(regression: Regression, swept: Swept) -> Float[Array, ""]:
    """The log marginal likelihood of the included columns."""
    bonus = jnp.where(swept.included, regression.bonus, 0).sum()
    return regression.base + bonus + (swept.log_ratio + swept.explained) / 2


def marginal(regression: Regression, included: Bool[Array, " k"], diagonal: bool) -> Array:
    """`score`, with a first derivative that needs no pass back through the sweeps.

    `diagonal` is true if the prior's precision is a diagonal matrix.
    """
    base, gram, pull, precision, mean = regression
    if not len(included):
        return base

    def factored(matrix: Array) -> tuple[Array, Array]:
        const = lax.stop_gradient(matrix)
        inverse, logdet = invert(const, included)
        return inverse, logdet + jnp.sum(inverse * (matrix - const))

    diag, matrix = jnp.diagonal(precision), gram + precision
    prior = jnp.log(jnp.where(included, diag, 1)).sum() if diagonal else factored(precision)[1]
    inverse, posterior = factored(matrix)
    pull = jnp.where(included, pull + diag * mean, 0)
    b = lax.stop_gradient(inverse @ pull)
    bonus = jnp.where(included, regression.bonus, 0).sum()
    return base + bonus + (prior - posterior + b @ (2 * pull - matrix @ b)) / 2


def invert(matrix: Array, included: Bool[Array, " k"]) -> tuple[Array, Float[Array, ""]]:
    """The inverse of the included block, among zeros, and that block's log determinant."""
    block, identity = jnp.outer(included, included), jnp.eye(len(matrix), dtype=matrix.dtype)
    negated, pivots = lax.scan(_pivot, jnp.where(block, matrix, identity), jnp.arange(len(matrix)))
    return jnp.where(block, -negated, 0), jnp.log(pivots).sum()


def _pivot(A: Array, j: Array) -> tuple[Array, Array]:
    """A sweep as one update of rank one. All of them leave minus the inverse."""
    row, e_j = A[j], jnp.arange(len(A)) == j
    edge = jnp.where(e_j, -1, row)
    return jnp.where(e_j[None] | e_j[:, None], 0, A) - jnp.outer(edge, edge / row[j]), row[j]


def select(
    key: PRNGKeyArray,
    regression: Regression,
    swept: Swept,
    chance: Float[Array, " k"],
    fit: Callable[[Array], Array] = lambda explained: explained / 2,
) -> Swept:
    """Visit the columns in random order, with a Gibbs flip and a swap at each.

    `chance` is each one's prior probability. `fit` gives the score's term in what is explained.
    """
    free = (chance > 0) & (chance < 1)
    odds = jnp.where(free, jax.scipy.special.logit(jnp.where(free, chance, 0.5)), 0)
    odds += regression.bonus

    def gain(swept: Swept, explained: Array, pivots: Array) -> Array:
        ratio = jnp.log(jnp.abs(pivots[1] / pivots[0]))
        return fit(swept.explained + explained) - fit(swept.explained) + ratio / 2

    def visit(swept: Swept, xs: tuple[Array, Array]) -> tuple[Swept, None]:
        (j, u), A = xs, swept.matrices
        change = gain(swept, A[0, j, -1] ** 2 / A[0, j, j], A[:, j, j])
        change += jnp.where(swept.included[j], -odds[j], odds[j])
        swept = _when(free[j] & (u[0] < jax.nn.sigmoid(change)), lambda s: _flip(s, j), swept)

        # A swap keeps both counts, so uniform picks make its proposal symmetric.
        pools, A = (free & swept.included, free & ~swept.included), swept.matrices
        i, j = (_pick(pool, share) for pool, share in zip(pools, u[1:3], strict=True))
        a, b, c, g, h = A[:, i, i], A[:, i, j], A[:, j, j], A[0, i, -1], A[0, j, -1]
        pivots = a * c - b * b
        explained = (c[0] * g * g - 2 * b[0] * g * h + a[0] * h * h) / pivots[0]
        accept = jnp.log(u[3]) < gain(swept, explained, pivots) + odds[j] - odds[i]
        accept &= pools[0].any() & pools[1].any()
        return _when(accept, lambda s: _flip(_flip(s, i), j), swept), None

    u = jax.random.uniform(key, (len(chance), 5), chance.dtype)
    return lax.scan(visit, swept, (jnp.argsort(u[:, -1]), u))[0] if len(chance) else swept


def _pick(pool: Bool[Array, " k"], share: Array) -> Array:
    counts = jnp.cumsum(pool.astype(share.dtype))
    return jnp.argmax(counts > share * counts[-1])


def coefficients(key: PRNGKeyArray, swept: Swept, scale: Any = 1.0) -> Float[Array, " k"]:
    """A draw of b. `scale` multiplies its standard deviations."""
    A = swept.matrices[0]
    return normal(key, A[:-1, -1], -A[:-1, :-1], swept.included, scale)


def normal(key: PRNGKeyArray, mean: Array, cov: Array, included: Array, scale: Any = 1.0) -> Array:
    """A draw of the included entries, one at a time."""
    shocks = scale * jax.random.normal(key, included.shape, mean.dtype)

    def step(moments: tuple[Array, Array], j: Array) -> tuple[Any, None]:
        def condition(moments: tuple[Array, Array]) -> tuple[Array, Array]:
            mean, cov = moments
            column = cov[j] * lax.rsqrt(jnp.where(cov[j, j] > 0, cov[j, j], jnp.inf))
            return mean + column * shocks[j], cov - jnp.outer(column, column)

        return _when(included[j], condition, moments), None

    if not len(included):
        return shocks
    (b, _), _ = lax.scan(step, (mean, cov), jnp.arange(len(included)))
    return jnp.where(included, b, 0)
