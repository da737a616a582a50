"""The compiled program for one chunk of lanes: made once, and shared among the local devices."""

import contextlib
import gc
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from dynmkt.systems import cache, devices, sideways
from dynmkt.systems.compiling import Style, lower

_tracing, _alone = threading.RLock(), threading.Lock()


class Compiled:
    """Takes the shared arrays and a chunk of lanes, and gives NumPy arrays shaped `like` a tree."""

    def __init__(self, executable: Any, concurrent: bool, like: Any) -> None:
        self._executable, self._structure = executable, jax.tree.structure(like)
        self.concurrent = concurrent

    def __call__(self, arrays: Any, lanes: Any, pick: Callable[[Any], Any] = lambda x: x) -> Any:
        with contextlib.nullcontext() if self.concurrent else _alone:
            found = self._executable(jax.tree.leaves(arrays), jax.tree.leaves(lanes))[0]
            return jax.tree.map(np.asarray, pick(jax.tree.unflatten(self._structure, found)))


def find(
    function: Callable[..., Any],
    shared: Any,
    lanes: tuple[Any, ...],
    size: int,
    style: Style | None,
    among: list[Any],
) -> tuple[Future[Compiled], Any]:
    """The program for `size` lanes on each of some devices, and the arrays of `shared`."""
    arrays, rest = eqx.partition(shared, eqx.is_array)
    count = size * len(among)
    shapes = (
        jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arrays),
        jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape[1:]), leaf.dtype), lanes
        ),
    )
    leaves, structure = jax.tree.flatten((rest, shapes))
    style = (style or getattr(function, "style", Style())) if devices.on_cpu() else None
    with _tracing:
        return _compile(function, tuple(leaves), structure, style, tuple(among), x64()), arrays


def forget() -> None:
    _compile.cache_clear()


@lru_cache(maxsize=256)
def _compile(
    function: Callable[..., Any],
    leaves: tuple[Any, ...],
    structure: Any,
    style: Style | None,
    among: tuple[Any, ...],
    double: bool,
) -> Future[Compiled]:
    """Trace now and compile in the background."""
    request = function.__module__, function.__qualname__, leaves, structure, style, among, double
    kept, used = cache.active(), list(among)
    entry = kept and kept.entry(repr(request))
    if kept and entry and (found := kept.read(entry, used)):
        program = Compiled(found[0], *found[1])
        if not program.concurrent:
            _load_lapack()
        return _later(lambda: program)

    (rest, shapes), like = jax.tree.unflatten(structure, leaves), []

    def flat(*given: list[Any]) -> list[Any]:
        """Lists in and out, since a description of Equinox's trees does not survive storage."""
        arrays, lanes = jax.tree.unflatten(jax.tree.structure(shapes), [*given[0], *given[1]])
        found = _batched(function, rest, bool(style and style.sideways), arrays, lanes)
        like.append(jax.tree.map(lambda _: 0, found))
        return jax.tree.leaves(found)

    with _uncollected():
        program = lower(flat, list(map(jax.tree.leaves, shapes)), style, partial(_spread, used))

    def build() -> Compiled:
        with jax.enable_x64(double):
            executable = program.lowered.compile(program.options)
        if kept and entry:
            kept.write(entry, executable, (program.concurrent, like[0]))
        return Compiled(executable, program.concurrent, like[0])

    return _later(build)


def _batched(function: Callable[..., Any], rest: Any, across: bool, arrays: Any, lanes: Any) -> Any:
    """`function` of what is shared and of each lane."""

    def one(arrays: Any, lane: tuple[Any, ...]) -> Any:
        return function(eqx.combine(arrays, rest), *lane)

    if len(jax.tree.leaves(lanes)[0]) == 1:
        found = one(arrays, jax.tree.map(lambda leaf: leaf[0], lanes))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], found)
    if across:
        return sideways.across(one, arrays, lanes)
    return jax.vmap(one, (None, 0))(arrays, lanes)


def _spread(among: list[Any], function: Callable[..., Any]) -> Any:
    """`jit`, with each device given its own part of the lanes. They exchange nothing."""
    if len(among) == 1:
        return jax.jit(function)
    mesh, parts = Mesh(np.array(among), ("lanes",)), (PartitionSpec(), PartitionSpec("lanes"))
    each = jax.shard_map(function, mesh=mesh, in_specs=parts, out_specs=parts[1], check_vma=False)
    return jax.jit(each, in_shardings=tuple(NamedSharding(mesh, part) for part in parts))


@lru_cache(1)
def _load_lapack() -> None:
    """JAX does so when it traces a call to it. A stored program that came first would crash."""
    jax.jit(jax.lax.linalg.eigh).lower(np.eye(2, dtype=np.float32))


def _later(work: Callable[[], Compiled]) -> Future[Compiled]:
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work)
    pool.shutdown(wait=False)
    return future


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Tracing makes so many small objects that collecting them would take a quarter of its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64
