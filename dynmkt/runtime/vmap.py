"""Additions to vmap: batches whose memory is bounded, and a branch that a whole batch skips."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from dynmkt.runtime import devices
from dynmkt.runtime.last_axis import vmap_last_axis
from dynmkt.runtime.tricks import Trick

_MIN_BATCH = 8  # a batch smaller than this is slower on a CPU than a loop


def chunked_vmap(
    function: Callable[..., Any], *arrays: Any, footprint: int, wide: bool = False
) -> Any:
    """`jax.vmap(function)(*arrays)`, in batches if a call has a large `footprint` of numbers.

    On a CPU, `wide` puts each batch on the last axis.
    """

    def mapped(batch: Any) -> Any:
        if wide and devices.on_cpu():
            return vmap_last_axis(lambda _, item: function(*item), None, batch)
        return jax.vmap(function)(*batch)

    count = len(arrays[0])
    rounds = min(-(-count * footprint // (devices.budget() // 8)), count)
    if rounds <= 1:
        return mapped(arrays)
    size = -(-count // rounds)
    if size < _MIN_BATCH and devices.on_cpu():
        return lax.map(lambda item: function(*item), arrays)
    index = np.arange(-(-count // size) * size).reshape(-1, size) % count
    chunks = lax.map(mapped, [array[index] for array in arrays])
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], chunks)


def any_in_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """A condition for `lax.cond`, which under `vmap` is true if the flag is true for any member.

    A batched condition makes `lax.cond` run both branches, and this one lets it skip one. The true
    branch must be right for a member whose flag is false. The fallback is the flag itself.
    """
    if not Trick.BATCH_SKIP.enabled:
        return flag
    try:
        from equinox.internal import unvmap_any  # Equinox does not promise to keep it.
    except (ImportError, AttributeError) as error:
        Trick.BATCH_SKIP.warn(f"This release of Equinox does not offer it: {error}.")
        return flag
    return unvmap_any(flag)
