"""How a program is handed to XLA. Every choice here is for the CPU, and left out elsewhere."""

import contextlib
import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from dynmkt.runtime.tricks import Trick

Function = TypeVar("Function", bound=Callable[..., Any])

# XLA runs these through its libraries, which one kernel cannot call.
_EXTERN = re.compile(r"custom_call|hlo\.(sort|fft|cholesky|triangular_solve|convolution|top_k)")
# One kernel cannot call XLA's library of fused operations either, which had another name before.
_OPTIONS: dict[Trick, list[tuple[str, Any]]] = {
    Trick.LEGACY_CODEGEN: [("xla_cpu_use_fusion_emitters", False)],
    Trick.FAST_COMPILE: [("xla_backend_optimization_level", 0)],
    Trick.ONE_KERNEL: [
        ("xla_cpu_experimental_ynn_fusion_type", ""),
        ("xla_cpu_experimental_xnn_fusion_type", ""),
    ],
}


class Style(NamedTuple):
    """Choices that change a program's speed and not its meaning.

    Attributes:
        fused: Compile it as one kernel, where that can be done. XLA otherwise dispatches each
            operation in a loop by itself, which on small arrays takes most of the time.
        last_axis: Put the batch on the last axis of every array: see `vmap_last_axis`.
        fast_compile: Do not optimise it. It compiles in a third of the time, and runs at a tenth
            of the speed.
        in_turn: Loop over a chunk's items, which is quicker if one alone fills the core's cache.
    """

    fused: bool = False
    last_axis: bool = False
    fast_compile: bool = False
    in_turn: bool = False


def fused(function: Function) -> Function:
    """Mark a function that `batch_map` should compile as one kernel."""
    setattr(function, "style", Style(fused=True))  # noqa: B010
    return function


class Program(NamedTuple):
    """A traced program, whose result is the first of a tuple.

    `concurrent` says that several runs of it may overlap, and `fused` that it is one kernel.
    """

    lowered: Any
    options: dict[str, Any]
    concurrent: bool
    fused: bool = False


def lower(
    function: Callable[..., Any], shapes: Any, style: Style | None, spread: Callable[..., Any]
) -> Program:
    """Trace a function, for the CPU if it has a `style`. `spread` jits it for the devices."""
    traced, options = jax.jit(function), {}
    # The older code generator's absence deserves no warning: later releases of XLA have only one.
    if style and Trick.LEGACY_CODEGEN.enabled:
        options |= xla_options(Trick.LEGACY_CODEGEN)
    if style and style.fast_compile and _usable(Trick.FAST_COMPILE):
        options |= xla_options(Trick.FAST_COMPILE)
    if style and style.fused and _usable(Trick.ONE_KERNEL):
        lowered = spread(functools.partial(_fuse, traced)).lower(*shapes)
        if not _EXTERN.search(lowered.as_text()):
            return Program(lowered, options | xla_options(Trick.ONE_KERNEL), True, fused=True)
    # A LAPACK call waits for XLA's own threads, and deadlocks if other chunks hold them.
    lowered = spread(lambda *arguments: (traced(*arguments),)).lower(*shapes)
    return Program(lowered, options, "custom_call" not in lowered.as_text())


def _usable(trick: Trick) -> bool:
    """Whether to use a trick. The user is warned if it is switched on and cannot work."""
    if trick.enabled and (reason := obstacle(trick)):
        trick.warn(reason)
        return False
    return trick.enabled


@functools.cache
def obstacle(trick: Trick) -> str | None:
    """A sentence that says why this XLA cannot do one of the tricks of compiling, or None."""
    if not xla_options(trick):
        return f"The XLA of JAX {jax.__version__} has no option {_OPTIONS[trick][0][0]}."
    if trick is not Trick.ONE_KERNEL:
        return None
    try:
        lowered = jax.jit(functools.partial(_fuse, jnp.negative)).lower(np.ones(2, np.float32))
        took = "xla_cpu_small_call" in (lowered.compile(xla_options(trick)).as_text() or "")
    except Exception as error:  # JAX calls these attributes experimental, and may drop them.
        return f"It failed on JAX {jax.__version__} with {error!r}."
    return None if took else f"The XLA of JAX {jax.__version__} ignores the request for one kernel."


@functools.cache
def xla_options(trick: Trick) -> dict[str, Any]:
    """The option that a trick needs, under the first of its names that this XLA knows, if any."""
    for name, value in _OPTIONS[trick]:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0).lower().compile({name: value})
            return {name: value}
    return {}


def _fuse(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """Call a function as one XLA kernel.

    XLA aborts on a kernel with an argument that it never reads, so a second result reads them all.
    """
    from jax.experimental.xla_metadata import set_xla_metadata

    leaves, structure = jax.tree.flatten(arguments)

    @jax.jit
    def kernel(*nonempty: Any) -> tuple[Any, Any]:
        feed = iter(nonempty)
        args = [next(feed) if leaf.size else jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
        read = sum(leaf.ravel()[0].astype(jnp.float32) for leaf in nonempty)
        return function(*jax.tree.unflatten(structure, args)), read

    outputs, read = kernel(*(leaf for leaf in leaves if leaf.size))
    marked: Any = set_xla_metadata(read, xla_cpu_small_call="true", inlineable="false")
    return outputs, marked[None]
