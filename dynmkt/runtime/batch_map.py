"""Running one compiled program over any number of lanes, in chunks of a fixed size.

A fixed size means one compilation whatever the number of series, bounded memory, and that a lane
which has finished can be left out of the next round.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from dynmkt.runtime import devices, programs
from dynmkt.runtime.compiling import Style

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


def batch_map(
    function: Callable[..., Any], shared: Any, *lanes: Any, size: int, style: Style | None = None
) -> Any:
    """`function(shared, *lane)` for each lane, as NumPy arrays. A device takes `size` at a time.

    `function` must be defined at the top of a module, as its identity keys the compiled program.
    """
    return anticipate(function, shared, *lanes, size=size, style=style)(*lanes)


def anticipate(
    function: Callable[..., Any], shared: Any, *lanes: Any, size: int, style: Style | None = None
) -> Callable[..., Any]:
    """Start compiling for lanes of these shapes, and return `map_lanes` as a function of them."""
    among, x64 = devices.local(), programs.x64()
    compiling, given = programs.find(function, shared, lanes, size, style, among)
    size *= len(among)
    # A scan over small arrays occupies one core and often waits, so chunks run side by side.
    threads = 2 * devices.cores() // len(among) if devices.on_cpu() else 1

    def run(*lanes: Any) -> Any:
        program, count = compiling.result(), len(jax.tree.leaves(lanes)[0])
        arrays = jax.device_put(given) if count > size and len(among) == 1 else given

        def chunk(start: int) -> Any:
            whole = start + size <= count
            index = slice(start, start + size) if whole else np.arange(start, start + size) % count
            with jax.enable_x64(x64):  # the setting belongs to a thread
                return program(arrays, take(lanes, index))

        found = in_parallel(chunk, range(0, count, size), threads * program.concurrent or 1)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *found)

    return run


def in_parallel(function: Callable[[Any], Tree], items: Any, threads: int = 0) -> list[Tree]:
    """`map`, by default on a thread for each core. NumPy and XLA let go of Python's lock."""
    threads = min(threads or devices.cores(), len(items))
    if threads <= 1:
        return list(map(function, items))
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def bind(function: Callable[..., Any], shared: Any, lane: np.ndarray) -> Callable[..., Any]:
    """The program of `map_lanes` for a loop that calls it on one such lane at a time.

    The result takes a lane, and a function that picks the parts of the output that are wanted.
    """
    compiling, arrays = programs.find(function, shared, (lane[None],), 1, None, devices.local()[:1])
    program, arrays = compiling.result(), jax.device_put(arrays)
    return lambda lane, pick: [part[0] for part in program(arrays, (lane[None],), pick)]


def call(function: Callable[..., Any], shared: Any, *arguments: Any) -> Any:
    """`map_lanes` for a single lane, which has no axis of its own."""
    lane = jax.tree.map(lambda leaf: np.asarray(leaf)[None], arguments)
    compiling, arrays = programs.find(function, shared, lane, 1, None, devices.local()[:1])
    return take(compiling.result()(arrays, lane), 0)
