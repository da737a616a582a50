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
    """What the data say about the regimes of a hidden Markov chain.

    Attributes:
        loglik: The log-likelihood. It is -∞ unless `status` is `Status.OK`.
        filtered: Each regime's probability given the data so far, as (time, regimes).
        smoothed: Each regime's probability given all the data, as (time, regimes).
        path: The likeliest sequence of regimes (the Viterbi path), as (time,).
        status: A `Status` code.

    Example:
        >>> log_density = np.log([[0.9, 0.1], [0.8, 0.2], [0.1, 0.9]])
        >>> out = dm.filters.regimes([0.5, 0.5], [[0.8, 0.2], [0.2, 0.8]], log_density)
        >>> out.smoothed.shape
        (3, 2)
    """

    loglik: Float[Array, ""]
    filtered: Float[Array, "time k"]
    smoothed: Float[Array, "time k"]
    path: Int[Array, " time"]
    status: Int[Array, ""]


def regimes(initial: Any, transition: Any, log_density: Any) -> Regimes:
    """Infer the regimes of a hidden Markov chain: filter, smooth and find the Viterbi path.

    Args:
        initial: The probability of each of the k regimes in the first period.
        transition: A (k, k) matrix, whose entry [i, j] is the probability of going from i to j.
        log_density: Entry [t, j] is the log density of period t's data in regime j, and zero if
            they are missing. With a middle axis it depends on the regime before as well.

    Returns:
        A `Regimes` with the log-likelihood, the regimes' probabilities and the likeliest path.

    Example:
        >>> log_density = np.log([[0.9, 0.1], [0.8, 0.2], [0.1, 0.9]])
        >>> out = dm.filters.regimes([0.5, 0.5], [[0.8, 0.2], [0.2, 0.8]], log_density)
        >>> out.path.tolist()
        [0, 0, 1]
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
