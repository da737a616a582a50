"""The part of `dynmkt about` that tries each speed trick, and says whether it is active."""

import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from dynmkt import filters
from dynmkt.runtime import cache, compiling, devices, last_axis, vmap
from dynmkt.runtime.tricks import FallbackWarning, Trick
from dynmkt.systems import LinearGaussian, Sparse


def describe() -> list[str]:
    """A line for each trick, with what it does or why it is off."""
    lines = ["Speed tricks, which DYNMKT_DISABLE switches off by name:"]
    for trick, (purpose, obstacle) in _TRICKS.items():
        if trick.needless:
            reason = f"JAX {jax.__version__} is as fast without it."
        else:
            reason = obstacle() if trick.enabled else "DYNMKT_DISABLE switches it off."
        lines.append(f"  {trick}: off. {reason}" if reason else f"  {trick}: active. {purpose}")
    if disk := cache.active():
        lines.append(f"The disk cache is {disk.folder}, of at most {disk.limit // 2**20:,} MB.")
        if jax.config.values["jax_compilation_cache_dir"]:
            lines.append("JAX's own disk cache is paused while a command uses this one.")
    return lines


def _for_cpu(obstacle: Callable[[], str | None]) -> Callable[[], str | None]:
    return lambda: obstacle() if devices.on_cpu() else "It suits only a CPU."


def _fallback(trick: Trick, trial: Callable[[], object]) -> str | None:
    """The reason that a trick gives if it falls back during a trial, or None."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FallbackWarning)
        trial()
    messages = (warning.message for warning in caught)
    return next(
        (m.reason for m in messages if isinstance(m, FallbackWarning) and m.trick is trick), None
    )


def _trace_last_axis() -> None:
    """Trace the gradient of a diffuse filter, which has the loops and branches of a real fit."""

    def loglik(variance: jax.Array, y: jax.Array) -> jax.Array:
        eye, pattern = np.eye(7, dtype=np.float32), np.eye(7, k=1, dtype=bool)
        transition = Sparse(jax.numpy.asarray(pattern, np.float32), pattern)
        system = LinearGaussian(
            transition=transition, design=eye[:1], state_cov=eye, obs_cov=variance
        )
        return filters.loglik(system, y)

    batch = partial(last_axis.vmap_last_axis, jax.grad(loglik))
    jax.eval_shape(batch, np.float32(1), np.ones((2, 4), np.float32))


def _cache_obstacle() -> str | None:
    folder, limit = cache.settings()
    return cache.obstacle(folder) if limit else "DYNMKT_CACHE_MB is 0."


# By trick: what it does, and a function that returns the reason why it cannot be used, or None.
_TRICKS: dict[Trick, tuple[str, Callable[[], str | None]]] = {
    Trick.LEGACY_CODEGEN: (
        "XLA's older code generator compiles the programs.",
        _for_cpu(partial(compiling.obstacle, Trick.LEGACY_CODEGEN)),
    ),
    Trick.FAST_COMPILE: (
        "Programs that run only briefly are not optimised.",
        _for_cpu(partial(compiling.obstacle, Trick.FAST_COMPILE)),
    ),
    Trick.ONE_KERNEL: (
        "Loops over small arrays are compiled as one kernel.",
        _for_cpu(partial(compiling.obstacle, Trick.ONE_KERNEL)),
    ),
    Trick.VMAP_LAST_AXIS: (
        "A batch of series lies along the last axis, for the vector units.",
        _for_cpu(partial(_fallback, Trick.VMAP_LAST_AXIS, _trace_last_axis)),
    ),
    Trick.BATCH_SKIP: (
        "A branch is skipped when no series of a batch needs it.",
        partial(_fallback, Trick.BATCH_SKIP, lambda: vmap.any_in_batch(jax.numpy.asarray(True))),
    ),
    Trick.VECTOR_LOG: ("Filters take float64 logarithms several at a time.", lambda: None),
    Trick.DISK_CACHE: ("Compiled programs are kept for later runs.", _cache_obstacle),
    Trick.DIFFERENCING: ("Structural models are scored by Schur's recursion.", lambda: None),
}
