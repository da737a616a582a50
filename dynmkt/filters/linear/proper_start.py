"""Schur's recursion for a `ReducedForm` whose diffuse states have been given a normal prior.

The density of y is that of its differences w, times that of the first d outcomes given w (Ansley,
1979). Those outcomes share noise only with the first d differences, so the recursion runs backwards
in time and meets them last. The errors are white, but are not the Kalman filter's one-step errors.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dynmkt.filters.linear import schur
from dynmkt.filters.linear.kalman_step import LOG_2PI
from dynmkt.filters.linear.reduced_form import ReducedForm
from dynmkt.systems.linalg import inner, matmul, matvec
from dynmkt.systems.linear import LinearGaussian


class Filled(eqx.Module):
    """A series of at least 2d periods, whose form has no stationary state.

    Attributes:
        y: The outcomes, with any value in a gap.
        within: Marks the periods up to the last outcome.
        marks: A row for each gap, which is 1 in its period. Spare rows are zero.
    """

    form: ReducedForm = eqx.field(static=True)
    y: Any
    within: Any
    marks: Any


def filled(form: ReducedForm, y: Float[np.ndarray, "series time"], room: int) -> Filled:
    """Prepare a batch, in which no series has more than `room` gaps."""
    missing = schur.gaps(y)
    marks = missing[:, None] & (missing.cumsum(axis=1)[:, None] == np.arange(1, room + 1)[:, None])
    return Filled(form, schur.fill(y), missing | ~np.isnan(y), marks.astype(y.dtype))


def whiten(system: LinearGaussian, data: Filled) -> tuple[Float[Array, ""], Float[Array, " time"]]:
    """The log-likelihood, and errors whose sum of squares is its quadratic form."""
    form, d = data.form, data.form.order
    centred = jnp.where(data.within, data.y - form.mean(system, len(data.y)), 0)
    mean, cov, cross = form.opening(system)
    firsts = (centred[:d] - mean)[None], data.marks[:, :d]
    later = [form.difference(x)[:, ::-1].T for x in (centred[None], data.marks)]
    within, gamma = data.within[d:][::-1], form.autocovariances(system).head

    def step(carry: tuple[Any, ...], xs: tuple[Any, Array]) -> tuple[Any, tuple[Any, Array]]:
        """The padding comes first, and changes nothing."""
        (u, v, aheads), (values, counts) = carry, xs
        pairs = zip(values, aheads, strict=True)
        errors = [jnp.where(counts, value - ahead[:, 0], 0) for value, ahead in pairs]
        gain, reflection = u / u[0], jnp.where(counts, v[0] / u[0], 0)
        aheads = [schur.shift(a + jnp.outer(e, gain)) for a, e in zip(aheads, errors, strict=True)]
        u, v = u - reflection * v, jnp.where(counts, schur.shift(v - reflection * u), v)
        F = jnp.where(counts, carry[0][0], 1)
        return (u, v, aheads), ([error * lax.rsqrt(F) for error in errors], F)

    def blank(rows: int) -> Array:
        return jnp.zeros((rows, d + 1), gamma.dtype)

    start = gamma, schur.shift(gamma), [blank(x.shape[1]) for x in later]
    (u, v, aheads), (most, F) = lax.scan(step, start, ([x[:-d] for x in later], within[:-d]))
    rest = [*(x[-d:] for x in later), cross.T[::-1]], within[-d:]
    (*last, shared), last_F = lax.scan(step, (u, v, [*aheads, blank(d)]), rest)[1]

    given = [first - matmul(e.T, shared) for first, e in zip(firsts, last, strict=True)]
    opening, first_F = _standardised(cov - matmul(shared.T, shared), given)
    errors, dummies = (jnp.concatenate(parts) for parts in zip(most, last, opening, strict=True))
    errors, log_gram = _without(dummies.T, errors[:, 0])
    variances, count = jnp.concatenate([F, last_F, first_F]), data.within.astype(F.dtype).sum()
    total = (count - data.marks.sum()) * LOG_2PI + jnp.log(variances).sum() + log_gram
    total = -(total + inner(errors, errors)) / 2
    return jnp.where(jnp.isfinite(total), total, -jnp.inf), errors


def _standardised(cov: Float[Array, "d d"], rows: list[Array]) -> tuple[list[Array], Array]:
    """Each entry of some rows given the entries before it, as (d, row), and its variance."""

    def step(carry: tuple[Array, list[Array]], k: Array) -> tuple[Any, tuple[list[Array], Array]]:
        cov, rows = carry
        F, gain = cov[k, k], cov[k] / cov[k, k]
        carry = cov - jnp.outer(cov[k], gain), [x - jnp.outer(x[:, k], gain) for x in rows]
        return carry, ([x[:, k] * lax.rsqrt(F) for x in rows], F)

    return lax.scan(step, (cov, rows), jnp.arange(len(cov)))[1]


def _without(dummies: Float[Array, "gap time"], errors: Array) -> tuple[Array, Any]:
    """The errors less their fit on some dummies, and the log determinant of their Gram matrix."""

    def step(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        dummies, errors = carry
        size = inner(dummies[k], dummies[k])
        size = jnp.where(size > 0, size, 1)  # a spare row is zero
        unit = dummies[k] / size
        errors -= inner(unit, errors) * dummies[k]
        return (dummies - jnp.outer(matvec(dummies, unit), dummies[k]), errors), jnp.log(size)

    if not len(dummies):
        return errors, 0.0
    (_, errors), logs = lax.scan(step, (dummies, errors), jnp.arange(len(dummies)))
    return errors, logs.sum()
