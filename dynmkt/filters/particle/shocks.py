"""Standard normal shocks in bulk. Drawn by `jax.random.normal`, they are half a filter's time."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, PRNGKeyArray


def draw(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any, paired: bool = False) -> Array:
    """Draw standard normal shocks, which have float32's resolution and so stop at ±5.3.

    If `paired`, neighbours are opposite. Each is still standard normal, so means are unbiased.
    """
    count, trailing = shape[0], shape[1:]
    words = jnp.resize(jax.random.key_data(key), (4,))
    # XLA's own rule for a batch would ignore all keys but the first.
    bits = sequential_vmap(partial(_bits, (-(-count // 2) if paired else count, *trailing)))(words)
    uniform = ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-22 - 1
    normal = (math.sqrt(2) * lax.erf_inv(uniform)).astype(dtype)
    if not paired:
        return normal
    signs = jnp.array([1, -1], dtype).reshape(1, 2, *[1] * len(trailing))
    return (normal[:, None] * signs).reshape(-1, *trailing)[:count]


def _bits(shape: tuple[int, ...], words: Array) -> Array:
    return lax.rng_bit_generator(words, shape, jnp.uint32, lax.RandomAlgorithm.RNG_THREE_FRY)[1]
