"""Running one compiled program over a batch of any length, in chunks of a fixed size.

A fixed size means one compilation whatever the number of series, bounded memory, and that an item
which has finished can be left out of the next round.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from dynmkt.runtime import devices, programs
from dynmkt.runtime.compiling import Style

Tree = TypeVar("Tree")


def take(tree: Tree, index: Any) -> Tree:
    """Select some items of a batch, by indexing the first axis of every array in a tree."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: Tree, index: Any, values: Tree) -> None:
    """Overwrite some items of a batch in place."""
    for leaf, new in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[index] = new


def join(trees: list[Tree]) -> Tree:
    """Concatenate several batches."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def either(condition: np.ndarray, first: Tree, second: Tree) -> Tree:
    """Take each item from the first batch where the condition holds, and else from the second."""
    return jax.tree.map(
        lambda a, b: np.where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b), first, second
    )


def batch_map(
    function: Callable[..., Any], shared: Any, *batch: Any, size: int, style: Style | None = None
) -> Any:
    """Compute `function(shared, *item)` for each item of a batch, as NumPy arrays.

    The items lie along the first axis of every array in `batch`. A device takes `size` at a time.
    `function` must be defined at the top of a module, as its identity keys the compiled program.
    """
    return anticipate(function, shared, *batch, size=size, style=style)(*batch)


def anticipate(
    function: Callable[..., Any], shared: Any, *batch: Any, size: int, style: Style | None = None
) -> Callable[..., Any]:
    """Start compiling for items of these shapes, and return `batch_map` as a function of them."""
    targets, x64 = devices.local(), programs.x64()
    compiling, host_arrays = programs.find(function, shared, batch, size, style, targets)
    size *= len(targets)
    # A scan over small arrays occupies one core and often waits, so chunks run side by side.
    threads = 2 * devices.cores() // len(targets) if devices.on_cpu() else 1

    def run(*batch: Any) -> Any:
        program, count = programs.ready(compiling), len(jax.tree.leaves(batch)[0])
        arrays = jax.device_put(host_arrays) if count > size and len(targets) == 1 else host_arrays

        def chunk(start: int) -> Any:
            fits = start + size <= count
            index = slice(start, start + size) if fits else np.arange(start, start + size) % count
            with jax.enable_x64(x64):  # the setting belongs to a thread
                return program(arrays, take(batch, index))

        outputs = in_parallel(chunk, range(0, count, size), threads * program.concurrent or 1)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *outputs)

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


def side_by_side(jobs: Sequence[Callable[[], Tree]]) -> list[Tree]:
    """Run jobs that call `batch_map` at once, so that no core idles while one of them waits."""
    return in_parallel(_with_these_settings(), jobs)


@contextlib.contextmanager
def meanwhile(
    jobs: Mapping[str, Callable[[], Tree]], at_once: bool = True
) -> Iterator[dict[str, Tree]]:
    """Run jobs while a block of code runs, so that their programs compile side by side.

    The dictionary that this yields has their results when the block ends. The block stays on the
    calling thread, where Ctrl-C reaches it. Unless `at_once`, the jobs follow it one at a time.
    """
    results: dict[str, Tree] = {}
    if not at_once or devices.cores() == 1:
        yield results
        results.update({name: job() for name, job in jobs.items()})
        return
    pool, run = ThreadPoolExecutor(devices.cores()), _with_these_settings()
    try:
        futures = {name: pool.submit(run, job) for name, job in jobs.items()}
        yield results
        results.update({name: future.result() for name, future in futures.items()})
    finally:
        pool.shutdown(cancel_futures=True)


def _with_these_settings() -> Callable[[Callable[[], Any]], Any]:
    """A function that runs a job under this thread's JAX settings, which no other thread has."""
    x64, device = programs.x64(), jax.default_device.value

    def run(job: Callable[[], Any]) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return job()

    return run


def bind(function: Callable[..., Any], shared: Any, item: np.ndarray) -> Callable[..., Any]:
    """Compile the program of `batch_map` for a loop that calls it on one such item at a time.

    The result takes an item, and a function that picks the parts of the output that are wanted.
    """
    compiling, arrays = programs.find(function, shared, (item[None],), 1, None, devices.local()[:1])
    program, arrays = programs.ready(compiling), jax.device_put(arrays)
    return lambda item, pick: [part[0] for part in program(arrays, (item[None],), pick)]


def call(function: Callable[..., Any], shared: Any, *arguments: Any) -> Any:
    """Run `batch_map` on a single item, whose arrays have no batch axis."""
    return anticipate_call(function, shared, *arguments)()


def anticipate_call(
    function: Callable[..., Any], shared: Any, *arguments: Any
) -> Callable[[], Any]:
    """Start compiling for `call`, and return a function that makes the call."""
    batch = jax.tree.map(lambda leaf: np.asarray(leaf)[None], arguments)
    compiling, arrays = programs.find(function, shared, batch, 1, None, devices.local()[:1])
    return lambda: take(programs.ready(compiling)(arrays, batch), 0)
