"""How a program is handed to XLA's CPU compiler."""

import functools
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax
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


def lower(
    function: Callable[..., Any], shapes: Any, fuse: bool
) -> tuple[Any, dict[str, Any], bool]:
    """A lowered program, its compiler options, and whether several runs of it may overlap."""
    # The older code generator compiles these programs in half the time.
    program, options = jax.jit(function), _accepted(xla_cpu_use_fusion_emitters=False)

    def whole(*arguments: Any) -> Any:
        found = program(*arguments)
        return set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")

    if fuse and options and jax.default_backend() == "cpu":
        plain = _accepted(xla_cpu_experimental_ynn_fusion_type="")
        if plain and not _APART.search((lowered := jax.jit(whole).lower(*shapes)).as_text()):
            return lowered, options | plain, True
    # A LAPACK call waits for XLA's own threads, and deadlocks if other chunks hold them.
    lowered = program.lower(*shapes)
    return lowered, options, "custom_call" not in lowered.as_text()


@functools.cache
def _accepted(**options: Any) -> dict[str, Any]:
    """The options, if this version of XLA knows them."""
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
