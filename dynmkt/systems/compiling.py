"""How a program is handed to XLA. Every choice here is for the CPU, and left out elsewhere."""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

Function = TypeVar("Function", bound=Callable[..., Any])

# XLA runs these through its libraries, which one kernel cannot call.
_APART = re.compile(r"custom_call|hlo\.(sort|fft|cholesky|triangular_solve|convolution|top_k)")


class Style(NamedTuple):
    """Choices that change a program's speed and not its meaning.

    Attributes:
        fused: Compile it as one kernel, where that can be done. XLA otherwise dispatches each
            operation in a loop by itself, which on small arrays takes most of the time.
        sideways: Put the lanes on the last axis: see `sideways.across`.
        hasty: Do not optimise it. It compiles in a third of the time and runs at a tenth the speed.
    """

    fused: bool = False
    sideways: bool = False
    hasty: bool = False


def fused(function: Function) -> Function:
    """Mark a function that `map_lanes` should compile as one kernel."""
    setattr(function, "style", Style(fused=True))  # noqa: B010
    return function


class Program(NamedTuple):
    """A traced program, whose result is the first of a tuple.

    `concurrent` says that several runs of it may overlap.
    """

    lowered: Any
    options: dict[str, Any]
    concurrent: bool


def lower(
    function: Callable[..., Any], shapes: Any, style: Style | None, spread: Callable[..., Any]
) -> Program:
    """Trace a function, for the CPU if it has a `style`. `spread` jits it for the devices."""
    traced = jax.jit(function)
    # The older code generator compiles these programs in half the time.
    options = {} if style is None else _accepted(xla_cpu_use_fusion_emitters=False)
    if style and style.hasty:
        options = options | _accepted(xla_backend_optimization_level=0)
    plain = _accepted(xla_cpu_experimental_ynn_fusion_type="") if style and style.fused else {}
    if options and plain:
        lowered = spread(functools.partial(_whole, traced)).lower(*shapes)
        if not _APART.search(lowered.as_text()):
            return Program(lowered, options | plain, True)
    # A LAPACK call waits for XLA's own threads, and deadlocks if other chunks hold them.
    lowered = spread(lambda *arguments: (traced(*arguments),)).lower(*shapes)
    return Program(lowered, options, "custom_call" not in lowered.as_text())


def _whole(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """XLA aborts on a kernel with an argument that it never reads, so a second result reads all."""
    leaves, structure = jax.tree.flatten(arguments)

    @jax.jit
    def kernel(*full: Any) -> tuple[Any, Any]:
        given = iter(full)
        every = [next(given) if leaf.size else jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
        read = sum(leaf.ravel()[0].astype(jnp.float32) for leaf in full)
        return function(*jax.tree.unflatten(structure, every)), read

    found, read = kernel(*(leaf for leaf in leaves if leaf.size))
    marked: Any = set_xla_metadata(read, xla_cpu_small_call="true", inlineable="false")
    return found, marked[None]


@functools.cache
def _accepted(**options: Any) -> dict[str, Any]:
    """The options, if this version of XLA knows them."""
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
