"""Choosing particles in proportion to their weights, which are given as logarithms."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray


def effective_share(log_weights: Float[Array, " particles"]) -> Float[Array, ""]:
    """The effective sample size of normalised weights, over their number."""
    return 1 / (len(log_weights) * jnp.sum(jnp.exp(2 * lax.stop_gradient(log_weights))))


def _cumulative(log_weights: Array) -> Array:
    log_weights = lax.stop_gradient(log_weights)
    sums = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
    return sums / sums[-1]


def systematic(key: PRNGKeyArray, log_weights: Array) -> Int[Array, " particles"]:
    """Evenly spaced picks with one random offset, in linear time."""
    count, offset = len(log_weights), jax.random.uniform(key, (), log_weights.dtype)
    ends = jnp.ceil(count * _cumulative(log_weights) - offset).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends[:-1]].add(1, mode="drop"), dtype="int32")


def multinomial(key: PRNGKeyArray, log_weights: Array, count: int) -> Int[Array, " count"]:
    """Independent picks. The weights need not be normalised."""
    uniforms = jax.random.uniform(key, (count,), log_weights.dtype)
    method = "compare_all" if count == 1 else "scan"
    picks = jnp.searchsorted(_cumulative(log_weights), uniforms, side="right", method=method)
    return jnp.minimum(picks, len(log_weights) - 1).astype(jnp.int32)


def when(
    needed: Bool[Array, ""], key: PRNGKeyArray, log_weights: Array
) -> tuple[Int[Array, " particles"], Float[Array, " particles"]]:
    """Systematic picks with equal weights if they are needed, and otherwise no change.

    The new weights keep the gradient of the old, as in Ścibior and Wood (2021). Without that, the
    likelihood's gradient would have a bias that no number of particles removes.
    """
    count = len(log_weights)
    picks = lax.cond(
        needed, lambda: systematic(key, log_weights), lambda: jnp.arange(count, dtype=jnp.int32)
    )
    return picks, jnp.where(needed, _unit(log_weights)[picks] - math.log(count), log_weights)


@jax.custom_jvp
def _unit(log_weights: Array) -> Array:
    return jnp.zeros_like(log_weights)


_unit.defjvps(lambda tangent, *_: tangent)
