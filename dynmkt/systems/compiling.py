"""How a program is handed to XLA's CPU compiler."""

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


def fused(function: Function) -> Function:
    """Mark a function for `map_lanes` to compile as one kernel, where that can be done.

    XLA otherwise dispatches each operation in a loop by itself. On the small arrays of one series
    that takes nine tenths of the time.
    """
    setattr(function, "fused", True)  # noqa: B010
    return function


class Program(NamedTuple):
    """A traced program. `concurrent` says that several runs of it may overlap."""

    lowered: Any
    options: dict[str, Any]
    concurrent: bool

    def compile(self) -> Callable[..., Any]:
        compiled = self.lowered.compile(self.options)
        return lambda *arguments: compiled(*arguments)[0]


def lower(function: Callable[..., Any], shapes: Any, fuse: bool) -> Program:
    # The older code generator compiles these programs in half the time.
    traced, options = jax.jit(function), _accepted(xla_cpu_use_fusion_emitters=False)
    plain = _accepted(xla_cpu_experimental_ynn_fusion_type="") if fuse and options else {}
    if plain and jax.default_backend() == "cpu":
        lowered = jax.jit(functools.partial(_whole, traced)).lower(*shapes)
        if not _APART.search(lowered.as_text()):
            return Program(lowered, options | plain, True)
    # A LAPACK call waits for XLA's own threads, and deadlocks if other chunks hold them.
    lowered = jax.jit(lambda *arguments: (traced(*arguments),)).lower(*shapes)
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
    return found, set_xla_metadata(read, xla_cpu_small_call="true", inlineable="false")


@functools.cache
def _accepted(**options: Any) -> dict[str, Any]:
    """The options, if this version of XLA knows them."""
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
