"""A vmap whose memory is bounded."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

_NUMBERS = 2**21
_FEW = 8  # a batch smaller than this is slower than a loop


def sweep(function: Callable[..., Any], *arrays: Any, footprint: int) -> Any:
    """`jax.vmap(function)(*arrays)`, in batches if a call has a large `footprint` of numbers."""
    count = len(arrays[0])
    rounds = min(-(-count * footprint // _NUMBERS), count)
    if rounds <= 1:
        return jax.vmap(function)(*arrays)
    size = -(-count // rounds)
    if size < _FEW:
        return lax.map(lambda one: function(*one), arrays)
    index = np.arange(-(-count // size) * size).reshape(-1, size) % count
    found = lax.map(lambda batch: jax.vmap(function)(*batch), [array[index] for array in arrays])
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], found)
