"""Arrays over a whole batch, filled a block of series at a time."""

import contextlib
import math
import mmap
import os
import tempfile
import weakref
from typing import Any

import jax
import numpy as np

_RESIDENT = 2**25  # bytes of one array, beyond which it lives in a temporary file
_maps: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()


class Gathered:
    """A tree of arrays with a leading axis of `count` series, NaN or zero until they are given.

    A large array is mapped from a file with no name, and takes memory only as it is read.
    """

    def __init__(self, count: int) -> None:
        self._count, self._arrays = count, []
        self._structure: Any = None
        self._given = np.zeros(count, bool)

    def add(self, indices: Any, tree: Any) -> None:
        leaves, self._structure = jax.tree.flatten(tree)
        self._arrays = self._arrays or [self._room(leaf) for leaf in leaves]
        self._given[indices] = True
        for array, leaf in zip(self._arrays, leaves, strict=True):
            array[indices] = leaf
        release()

    def joined(self) -> Any:
        for array in self._arrays:
            array[~self._given] = np.nan if array.dtype.kind == "f" else 0
        release()
        return jax.tree.unflatten(self._structure, self._arrays)

    def _room(self, leaf: np.ndarray) -> np.ndarray:
        shape = self._count, *leaf.shape[1:]
        dtype = np.dtype(float) if leaf.dtype.kind == "f" else leaf.dtype
        if (size := math.prod(shape) * dtype.itemsize) > _RESIDENT:
            with contextlib.suppress(OSError, AttributeError), tempfile.TemporaryFile() as file:
                # Reserved now, since a full disk would later kill the process without a word.
                os.posix_fallocate(file.fileno(), 0, size)
                _maps.add(mapped := mmap.mmap(file.fileno(), size))
                return np.frombuffer(mapped, dtype).reshape(shape)
        return np.empty(shape, dtype)


def release() -> None:
    """Hand back the pages that were touched, of inputs and results alike. The files keep them."""
    for mapped in list(_maps):
        mapped.madvise(mmap.MADV_DONTNEED)
