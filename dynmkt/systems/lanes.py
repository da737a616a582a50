"""Running one compiled program over any number of lanes, in chunks of a fixed size.

A fixed size means one compilation whatever the number of series, bounded memory, and that a lane
which has finished can be left out of the next round.
"""

import functools
import gc
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from dynmkt.systems.compiling import lower

Tree = TypeVar("Tree")


def take(tree: Tree, index: Any) -> Tree:
    """Some lanes of every array in a tree."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: Tree, index: Any, values: Tree) -> None:
    """Overwrite some lanes in place."""
    for leaf, new in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[index] = new


def join(trees: list[Tree]) -> Tree:
    """Several trees' lanes, end to end."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def either(condition: np.ndarray, first: Tree, second: Tree) -> Tree:
    """For each lane, the first tree where the condition holds and otherwise the second."""
    return jax.tree.map(
        lambda a, b: np.where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b), first, second
    )


def chunk_size(series: int, footprint: int = 1) -> int:
    """Lanes to a chunk, if each holds a `footprint` of numbers. Equal shapes compile once."""
    most = 2 ** (max(2**23 // footprint, 1).bit_length() - 1)
    return min(4 if series <= 2 else 32 if series <= 200 else 64, most)


def map_lanes(function: Callable[..., Any], shared: Any, *lanes: Any, size: int) -> Any:
    """`function(shared, *lane)` for each lane, as NumPy arrays.

    `function` must be defined at the top of a module, as its identity keys the compiled program.
    """
    compiling, arrays = _lookup(function, shared, lanes, size)
    program, concurrent = compiling.result()
    count, x64 = len(jax.tree.leaves(lanes)[0]), _x64()
    arrays = jax.device_put(arrays) if count > size else arrays

    def chunk(start: int) -> Any:
        whole = start + size <= count
        index = slice(start, start + size) if whole else np.arange(start, start + size) % count
        with jax.enable_x64(x64):  # the setting belongs to a thread
            out = program(arrays, take(lanes, index))
        return jax.tree.map(np.asarray, out)

    # A scan over small arrays occupies one core and often waits, so chunks run side by side.
    starts = range(0, count, size)
    pool = ThreadPoolExecutor(2 * _cores())
    try:
        run = pool.map if concurrent and len(starts) > 1 else map
        return take(join(list(run(chunk, starts))), slice(count))
    finally:
        pool.shutdown(cancel_futures=True)


def bind(function: Callable[..., Any], shared: Any, lane: np.ndarray) -> Callable[..., Any]:
    """The program of `map_lanes` for a loop that calls it on one such lane at a time.

    The result takes a lane, and a function that picks the parts of the output that are wanted.
    """
    compiling, arrays = _lookup(function, shared, (lane[None],), 1)
    program, arrays = compiling.result()[0], jax.device_put(arrays)
    return lambda lane, pick: [np.asarray(part)[0] for part in pick(program(arrays, (lane[None],)))]


def anticipate(function: Callable[..., Any], shared: Any, *lanes: Any, size: int) -> None:
    """Start compiling what `map_lanes` will need for lanes of these shapes, and return."""
    _lookup(function, shared, lanes, size)


def _lookup(
    function: Callable[..., Any], shared: Any, lanes: tuple[Any, ...], size: int
) -> tuple[Future[tuple[Any, bool]], Any]:
    arrays, rest = eqx.partition(shared, eqx.is_array)
    shapes = (
        jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arrays),
        jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((size, *leaf.shape[1:]), leaf.dtype), lanes),
    )
    leaves, structure = jax.tree.flatten((rest, shapes))
    return _compile(function, tuple(leaves), structure, _x64()), arrays


@functools.lru_cache(maxsize=256)
def _compile(
    function: Callable[..., Any], leaves: tuple[Any, ...], structure: Any, x64: bool
) -> Future[tuple[Any, bool]]:
    """Trace now and compile in the background. Also say if several chunks may run at once."""
    rest, shapes = jax.tree.unflatten(structure, leaves)

    def batched(arrays: Any, lanes: tuple[Any, ...]) -> Any:
        one = functools.partial(function, eqx.combine(arrays, rest))
        if len(jax.tree.leaves(lanes)[0]) > 1:
            return jax.vmap(one)(*lanes)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], one(*take(lanes, 0)))

    # Tracing makes so many small objects that collecting them would take a quarter of its time.
    collecting = gc.isenabled()
    gc.disable()
    try:
        program = lower(batched, shapes, getattr(function, "fused", False))
    finally:
        if collecting:
            gc.enable()

    def build() -> tuple[Any, bool]:
        with jax.enable_x64(x64):
            return program.compile(), program.concurrent

    pool = ThreadPoolExecutor(1)
    future = pool.submit(build)
    pool.shutdown(wait=False)
    return future


def _x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
