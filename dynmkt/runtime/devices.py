"""The local devices, and the sizes of work that suit them."""

import functools
import math
import os

import jax

from dynmkt.runtime.quota import cpu_quota

# The numbers that one chunk may hold before derivatives' and XLA's own copies: 128 MB and 1 GB.
_CPU_BUDGET, _ACCELERATOR_BUDGET = 2**24, 2**27
_quota = functools.cache(cpu_quota)


def on_cpu() -> bool:
    return local()[0].platform == "cpu"


def local() -> list[jax.Device]:  # pyright: ignore[reportInvalidTypeForm]
    """The devices that share the work: all of them, unless `jax.default_device` names one."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def cores() -> int:
    """The cores that this process may run on, or fewer if a container's quota allows fewer."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(visible or 1, _quota()))


def budget() -> int:
    return _CPU_BUDGET if on_cpu() else _ACCELERATOR_BUDGET


def chunk_size(series: int, footprint: int = 1) -> int:
    """How many items one device takes at a time, if each holds `footprint` numbers.

    There are few sizes, so that similar jobs share a program. A CPU is fastest when a chunk stays
    in its cache, and an accelerator when the chunk is as wide as the job.
    """
    most = 2 ** (max(budget() // footprint, 1).bit_length() - 1)
    if on_cpu():
        return min(4 if series <= 2 else 16 if series <= 64 else 64, most)
    share = -(-series // len(local()))
    return min(next((size for size in (32, 256, 2048) if size >= share), 16_384), most)


def alike(series: int, batch: int) -> int:
    """The fewest items, from `series` up, that share the compiled programs of a whole `batch`."""
    wanted = chunk_size(batch)
    return next(count for count in range(series, batch + 1 + series) if chunk_size(count) >= wanted)


def width() -> int:
    """The series that it takes to keep every core or device busy through several chunks."""
    return max(1024, 256 * cores()) if on_cpu() else 16_384 * len(local())
