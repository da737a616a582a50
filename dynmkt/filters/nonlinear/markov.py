"""A hidden Markov chain: its filter, its smoother and the Viterbi path."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from dynmkt.errors import InputError
from dynmkt.filters.belief import Status
from dynmkt.systems.linalg import matvec, tolerance
from dynmkt.systems.linear import common_dtype


class Regimes(NamedTuple):
    """Each regime's probability given the data so far and given all, and the likeliest path."""

    loglik: Float[Array, ""]
    filtered: Float[Array, "time k"]
    smoothed: Float[Array, "time k"]
    path: Int[Array, " time"]
    status: Int[Array, ""]


def regimes(initial: Any, transition: Any, log_density: Any) -> Regimes:
    """Infer the regimes, where `transition[i, j]` is the chance of going from i to j.

    `log_density[t, j]` is that of period t's data in regime j, and zero if they are missing. With
    a middle axis it depends on the regime before as well.
    """
    arrays = initial, transition, log_density
    initial, transition, density = (jnp.asarray(array, common_dtype(arrays)) for array in arrays)
    k = initial.size
    if initial.ndim != 1 or transition.shape != (k, k) or density.shape[1:] not in ((k,), (k, k)):
        shapes = initial.shape, transition.shape, density.shape
        raise InputError(f"The shapes are {shapes}; they must be (k,), (k, k) and (time, k).")
    density = jnp.broadcast_to(density.reshape(len(density), -1, k), (len(density), k, k))
    first = jnp.arange(len(density))[:, None, None] == 0
    moves = jnp.where(first, initial[None, None], transition[None])

    def forward(before: Array, xs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        pairs, term = weigh(before[:, None] * xs[0], xs[1])
        return pairs.sum(axis=0), (pairs, pairs.sum(axis=0), term)

    def backward(later: Array, xs: tuple[Array, Array]) -> tuple[Array, Array]:
        return matvec(xs[0], later / jnp.where(xs[1] > 0, xs[1], 1)), later

    _, (pairs, filtered, terms) = lax.scan(forward, initial, (moves, density))
    _, smoothed = lax.scan(backward, filtered[-1], (pairs, filtered), reverse=True)
    rows = jnp.vstack([initial, transition])
    invalid = jnp.any(rows < 0) | jnp.any(
        jnp.abs(rows.sum(axis=1) - 1) > tolerance(rows.dtype) ** 0.5
    )
    status = jnp.maximum(
        Status.NOT_FINITE.where(~jnp.isfinite(terms.sum())), Status.INVALID.where(invalid)
    )
    path = _viterbi(*lax.stop_gradient((jnp.log(initial), jnp.log(moves) + density)))
    return Regimes(jnp.where(status == 0, terms.sum(), -jnp.inf), filtered, smoothed, path, status)


def weigh(prior: Array, log_density: Array) -> tuple[Array, Float[Array, ""]]:
    """Bayes' rule, and the log of its denominator, with no underflow."""
    top = lax.stop_gradient(jnp.where(prior > 0, log_density, -jnp.inf).max())
    joint = prior * jnp.exp(jnp.where(log_density > top, 0, log_density - top))
    return joint / joint.sum(), top + jnp.log(joint.sum())


def _viterbi(start: Float[Array, " k"], scores: Float[Array, "time k k"]) -> Int[Array, " time"]:
    def forward(best: Array, score: Array) -> tuple[Array, Array]:
        total = best[:, None] + score
        return total.max(axis=0) - total.max(), total.argmax(axis=0)

    best, choices = lax.scan(forward, start, scores)
    return lax.scan(lambda j, choice: (choice[j], j), best.argmax(), choices, reverse=True)[1]
