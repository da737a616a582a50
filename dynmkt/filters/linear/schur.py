"""The exact diffuse likelihood in O(m) a period, by Schur's recursion on a `ReducedForm`.

The recursion factors the Toeplitz covariance of the differenced outcomes a row at a time, and so
gives the Kalman filter's one-step errors and variances without a matrix of covariances.

A missing outcome is filled in and gets a dummy regressor. The first difference that holds the dummy
only tells its coefficient, and recursive least squares carries that coefficient on.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dynmkt.filters.driver import Run
from dynmkt.filters.linear.kalman_step import LOG_2PI
from dynmkt.filters.linear.reduced_form import Autocovariances, ReducedForm
from dynmkt.systems.linalg import inner, reciprocal_and_log, select
from dynmkt.systems.linear import LinearGaussian

_NEGLIGIBLE = 1e-9  # a dummy's entries are of order one, so this is what elimination leaves of zero


class Differences(eqx.Module):
    """A series as the recursion takes it, with an entry for each period after the first d.

    Attributes:
        values: φ(L) y.
        informative: Whether the period has a one-step error.
        dummies: The regressors, as (period, gap), each of which is zero until it is 1.
        firsts: Where each dummy is first 1.
        constant: The part of the log-likelihood that depends on no parameter. It is NaN if the
            outcomes never tell one of the diffuse states, and the Kalman filter is then needed.
    """

    form: ReducedForm = eqx.field(static=True)
    values: Any
    informative: Any
    dummies: Any
    firsts: Any
    constant: Any


def gaps(y: Float[np.ndarray, "series time"]) -> np.ndarray:
    """Marks the missing outcomes that come before a series' last one."""
    seen = ~np.isnan(y)
    return ~seen & np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]


def fill(y: Float[np.ndarray, "series time"]) -> Float[np.ndarray, "series time"]:
    """The nearest earlier outcome fills a blank, so that no digit is lost to a huge jump."""
    seen = ~np.isnan(y)
    latest = np.maximum.accumulate(np.where(seen, np.arange(y.shape[1]), 0), axis=1)
    return np.take_along_axis(y, np.maximum(latest, seen.argmax(axis=1)[:, None]), axis=1)


def differences(form: ReducedForm, y: Float[np.ndarray, "series time"], room: int) -> Differences:
    """Prepare a batch, in which no series has more than `room` gaps."""
    missing, seen, d = gaps(y), ~np.isnan(y), form.order
    within = (seen | missing)[:, d:]
    dummies = np.zeros((*within.shape, room), y.dtype)
    firsts = np.zeros(dummies.shape, bool)
    constant = -seen.sum(axis=1) * LOG_2PI / 2 - np.linalg.slogdet(form.observability)[1]
    constant[~within.any(axis=1)] = np.nan
    for i in np.flatnonzero(missing.any(axis=1)):
        places = np.flatnonzero(missing[i])
        marks = (places[:, None] == np.arange(y.shape[1])).astype(float)
        columns, periods, log_determinant = _echelon(form.difference(marks) * within[i])
        dummies[i, :, : len(places)] = columns.T
        firsts[i, periods, np.arange(len(periods))] = True
        constant[i] -= log_determinant
    informative = within & ~firsts.any(axis=2)
    return Differences(form, form.difference(fill(y)), informative, dummies, firsts, constant)


def _echelon(rows: np.ndarray) -> tuple[np.ndarray, list[int], float]:
    """Combine the dummies so that each starts at 1 in a period of its own.

    Returns them, those periods, and the log determinant of the change, which is NaN if singular.
    """
    periods, log_determinant = [], 0.0
    for k in range(len(rows)):
        rows[np.abs(rows) < _NEGLIGIBLE] = 0
        if not len(later := np.flatnonzero(rows[k:].any(axis=0))):
            return rows, periods, np.nan
        periods.append(t := int(later[0]))
        pivot = k + int(np.abs(rows[k:, t]).argmax())
        rows[[k, pivot]] = rows[[pivot, k]]
        log_determinant += np.log(abs(rows[k, t]))
        rows[k] /= rows[k, t]
        rows[k + 1 :] -= np.outer(rows[k + 1 :, t], rows[k])
    return rows, periods, log_determinant


class _Gaps(NamedTuple):
    """The dummies' predictions of themselves, and the mean and covariance of their coefficients."""

    ahead: Float[Array, "gap lag"]
    mean: Float[Array, " gap"]
    cov: Float[Array, "gap gap"]


def run(system: LinearGaussian, data: Differences) -> Run:
    """Score one series. `kept` has each period's term and standardised error, as in `Score`."""
    form, room = data.form, data.dummies.shape[1]
    moments = form.autocovariances(system)
    w = data.values - form.difference(form.mean(system, len(data.values) + form.order))

    def step(carry: tuple[Any, ...], xs: tuple[Array, ...]) -> tuple[Any, tuple[Array, Array]]:
        (u, v, ahead, holes), (value, dummies, firsts) = carry, xs
        F, error = u[0], value - ahead[0]
        gain = u * reciprocal_and_log(F)[0]
        reflection = v[0] * reciprocal_and_log(F)[0]
        ahead = shift(ahead + error * gain, moments)
        if room:
            holes, error, F = _allow_for(holes, dummies, firsts, gain, error, F, moments)
        return (u - reflection * v, shift(v - reflection * u, moments), ahead, holes), (error, F)

    u = jnp.concatenate([moments.head, moments.tail])
    zeros = (jnp.zeros(shape, u.dtype) for shape in ((room, len(u)), room, (room, room)))
    start = u, shift(u, moments), jnp.zeros_like(u), _Gaps(*zeros) if room else None
    errors, F = lax.scan(step, start, (w, data.dummies, data.firsts))[1]

    errors, F = select(data.informative, errors, 0), select(data.informative, F, 1)
    precision, log_F = reciprocal_and_log(F)
    squares = errors * errors * precision
    terms = (log_F + squares) * -0.5
    total = terms.sum() + data.constant
    sound = jnp.all(F > 0) & jnp.isfinite(total)
    kept = jnp.append(data.constant, terms), (errors * jnp.sqrt(precision))
    kept = jnp.pad(kept[0], (form.order - 1, 0)), jnp.pad(kept[1], (form.order, 0))[:, None]
    status, margin = (~sound).astype(jnp.int32), jnp.ones_like(total)
    return Run(
        select(sound, total, -jnp.inf), status, margin, lax.stop_gradient(squares.sum()), kept
    )


def _allow_for(
    holes: _Gaps,
    dummies: Array,
    firsts: Array,
    gain: Array,
    error: Array,
    F: Array,
    moments: Autocovariances,
) -> tuple[_Gaps, Array, Array]:
    """Update the dummies' coefficients, and give the error and variance that allow for them."""
    x = dummies - holes.ahead[:, 0]
    M = jnp.sum(holes.cov * x[None], axis=1)
    error, F = error - inner(x, holes.mean), F + inner(x, M)
    k = jnp.where(firsts.any(), firsts.astype(M.dtype), M * reciprocal_and_log(F)[0])
    half = jnp.outer(k, F * k / 2 - M)
    ahead = shift(holes.ahead + jnp.outer(x, gain), moments)
    return _Gaps(ahead, holes.mean + k * error, holes.cov + half + half.T), error, F


def shift(x: Array, moments: Autocovariances | None = None) -> Array:
    """Move sequences that are stored as the autocovariances are on by one lag."""
    if moments is None or moments.transition is None:
        return lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0)] * (x.ndim - 1) + [(-1, 1, 0)])
    size, T = len(moments.head), moments.transition
    tail = x[..., size:]
    last = jnp.sum(tail * jnp.broadcast_to(moments.reading, tail.shape), axis=-1, keepdims=True)
    moved = T.times(tail) if x.ndim == 1 else T.each(tail)
    return jnp.concatenate([x[..., 1:size], last, moved], axis=-1)
