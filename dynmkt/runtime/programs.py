"""The compiled program for one chunk of a batch: made once, and shared among the local devices."""

import contextlib
import gc
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from dynmkt.runtime import cache, devices, last_axis, progress
from dynmkt.runtime.arithmetic import full_precision
from dynmkt.runtime.compiling import Program, Style, lower
from dynmkt.runtime.layout import Layout, described
from dynmkt.runtime.ownership import is_own
from dynmkt.runtime.tricks import Trick

_COMPILING = "Compiling"
_tracing, _serial = threading.RLock(), threading.Lock()


class Compiled:
    """A program from the shared arrays and one chunk of a batch to NumPy arrays `like` a tree."""

    def __init__(
        self, executable: Any, takes: Sequence[Layout], concurrent: bool, like: Any
    ) -> None:
        self._executable, self._takes, self._gives = executable, takes, Layout(like)
        self.concurrent = concurrent

    def __call__(self, arrays: Any, batch: Any, pick: Callable[[Any], Any] = lambda x: x) -> Any:
        with contextlib.nullcontext() if self.concurrent else _serial:
            leaves = self._executable(*map(Layout.flatten, self._takes, (arrays, batch)))[0]
            return jax.tree.map(np.asarray, pick(self._gives.unflatten(leaves)))


class _Stored(Compiled):
    """A program from the disk cache. If a run of it fails, `rebuild` compiles its replacement."""

    def __init__(self, *program: Any, rebuild: Callable[[Exception], Compiled]) -> None:
        super().__init__(*program)
        self._rebuild, self._rebuilding = rebuild, threading.Lock()
        self._replacement: Compiled | None = None

    def __call__(self, arrays: Any, batch: Any, pick: Callable[[Any], Any] = lambda x: x) -> Any:
        if self._replacement is None:
            try:
                return super().__call__(arrays, batch, pick)
            except Exception as error:
                if "RESOURCE_EXHAUSTED" in str(error) or isinstance(error, MemoryError):
                    raise  # A new copy would need the same memory.
                with self._rebuilding:  # Chunks on several threads may fail together.
                    self._replacement = self._replacement or self._rebuild(error)
        return self._replacement(arrays, batch, pick)


def find(
    function: Callable[..., Any],
    shared: Any,
    batch: tuple[Any, ...],
    size: int,
    style: Style | None,
    targets: list[Any],
) -> tuple[Future[Compiled], Any]:
    """The program for `size` items on each target device, and the arrays of `shared`."""
    arrays, static = eqx.partition(shared, eqx.is_array)
    count = size * len(targets)
    shapes = (
        jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arrays),
        jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape[1:]), leaf.dtype), batch
        ),
    )
    leaves, structure = jax.tree.flatten((static, shapes))
    style = (style or getattr(function, "style", Style())) if devices.on_cpu() else None
    with _tracing:
        return _compile(function, tuple(leaves), structure, style, tuple(targets), x64()), arrays


def forget() -> None:
    _compile.cache_clear()


@lru_cache(maxsize=256)
def _compile(
    function: Callable[..., Any],
    leaves: tuple[Any, ...],
    structure: Any,
    style: Style | None,
    targets: tuple[Any, ...],
    double: bool,
) -> Future[Compiled]:
    """Load the program from the disk cache, or trace it now and compile it in the background."""
    static, shapes = jax.tree.unflatten(structure, leaves)
    disk, used, takes = cache.active(), list(targets), list(map(Layout, shapes))
    request = repr((function.__module__, function.__qualname__, style, targets, double))
    request += described((static, shapes)) if disk else ""
    is_named = bool(disk) and " at 0x" not in request and is_own((function, static, shapes))

    def trace(style: Style | None) -> tuple[Program, Any]:
        with jax.enable_x64(double), progress.doing(_COMPILING):
            return _trace(function, static, shapes, takes, style, used)

    def build(program: Program, like: Any) -> Compiled:
        try:
            with jax.enable_x64(double):
                executable = program.lowered.compile(program.options)
        except jax.errors.JaxRuntimeError as error:
            if not (style and program.fused):
                raise
            Trick.ONE_KERNEL.warn(
                f"XLA could not compile {function.__qualname__} with it: {error}."
            )
            return build(*trace(style._replace(fused=False)))
        if disk and entry:
            disk.write(entry, executable, (program.concurrent, like if is_named else None))
        return Compiled(executable, takes, program.concurrent, like)

    traced = None if is_named else trace(style)
    description = _text(traced[0]) if disk and traced else request
    entry = disk.entry(description) if disk and description else None
    if not (disk and entry and (loaded := disk.read(entry, used))):
        return _in_background(partial(build, *(traced or trace(style))))

    def rebuild(error: Exception) -> Compiled:
        disk.reject(error)
        return build(*trace(style))

    executable, (concurrent, like) = loaded
    stored = _Stored(executable, takes, concurrent, traced[1] if traced else like, rebuild=rebuild)
    if not stored.concurrent:
        _load_lapack()
    return _in_background(lambda: stored)


def ready(compiling: Future[Compiled]) -> Compiled:
    """Wait for a program."""
    with contextlib.nullcontext() if compiling.done() else progress.doing(_COMPILING):
        return compiling.result()


def _text(program: Program) -> str | None:
    """What identifies a traced program, or None if it calls back into this process."""
    text = program.lowered.as_text()
    return None if "callback" in text else repr((text, program.options, program.lowered.in_tree))


def _trace(
    function: Callable[..., Any],
    static: Any,
    shapes: Any,
    takes: Sequence[Layout],
    style: Style | None,
    targets: list[Any],
) -> tuple[Program, Any]:
    """The traced program, and a tree with the structure of its result."""
    like = []

    def flat(*leaves: list[Any]) -> list[Any]:
        """Lists in and out, since a description of Equinox's trees does not survive storage."""
        arrays, batch = map(Layout.unflatten, takes, leaves)
        with full_precision():
            outputs = _batched(function, static, style or Style(), arrays, batch)
        like.append(jax.tree.map(lambda _: 0, outputs))
        return Layout(outputs).flatten(outputs)

    with _gc_paused():
        program = lower(
            flat, list(map(Layout.flatten, takes, shapes)), style, partial(_spread, targets)
        )
    return program, like[0]


def _batched(
    function: Callable[..., Any], static: Any, style: Style, arrays: Any, batch: Any
) -> Any:
    """Apply `function` to the shared arguments and each item of a batch."""

    def apply(arrays: Any, item: tuple[Any, ...]) -> Any:
        return function(eqx.combine(arrays, static), *item)

    if len(jax.tree.leaves(batch)[0]) == 1:
        outputs = apply(arrays, jax.tree.map(lambda leaf: leaf[0], batch))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], outputs)
    if style.in_turn:
        return jax.lax.map(partial(apply, arrays), batch)
    if style.last_axis:
        return last_axis.vmap_last_axis(apply, arrays, batch)
    return jax.vmap(apply, (None, 0))(arrays, batch)


def _spread(targets: list[Any], function: Callable[..., Any]) -> Any:
    """`jit`, with each device given its own part of the batch. The devices exchange nothing."""
    if len(targets) == 1:
        return jax.jit(function)
    mesh, parts = Mesh(np.array(targets), ("batch",)), (PartitionSpec(), PartitionSpec("batch"))
    mapped = jax.shard_map(function, mesh=mesh, in_specs=parts, out_specs=parts[1], check_vma=False)
    return jax.jit(mapped, in_shardings=tuple(NamedSharding(mesh, part) for part in parts))


@lru_cache(1)
def _load_lapack() -> None:
    """JAX does so when it traces a call to it. A stored program that came first would crash."""
    jax.jit(jax.lax.linalg.eigh).lower(np.eye(2, dtype=np.float32))


def _in_background(work: Callable[[], Compiled]) -> Future[Compiled]:
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work)
    pool.shutdown(wait=False)
    return future


@contextlib.contextmanager
def _gc_paused() -> Iterator[None]:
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
