"""Refusing work that cannot fit in memory, before any of it is done."""

import contextlib
import math
import os
from pathlib import Path

import psutil

from dynmkt.errors import InputError

_BYTES = 8  # in a number
_NEGLIGIBLE = 2**24  # bytes that are not worth asking the system about
_CONTAINER = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> float:
    """The bytes that this process may still take. `DYNMKT_MEMORY_MB` overrules the system."""
    if setting := os.environ.get("DYNMKT_MEMORY_MB"):
        if not setting.isdecimal():
            raise InputError(f"DYNMKT_MEMORY_MB is '{setting}'; give a whole number of megabytes.")
        return int(setting) * 2**20
    usage = psutil.Process().memory_info()
    room: list[float] = [psutil.virtual_memory().available]
    for path in _CONTAINER:
        with contextlib.suppress(OSError, ValueError):  # no container, or "max" for no limit
            room.append(int(Path(path).read_text("ascii")) - usage.rss)
    if os.name == "posix":
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            room.append(limit - usage.vms)
    return max(min(room), 0)


def require(numbers: int, work: str, advice: str = "Ask for less.") -> None:
    """Refuse work that would hold so many numbers at once, if they cannot fit.

    `work` is the subject of the message, such as "A forecast of 5,000 periods".
    """
    if (needed := _BYTES * int(numbers)) > _NEGLIGIBLE and needed > (room := available()):
        raise InputError(
            f"{work} would need about {_in_words(needed)} of memory, and {_in_words(room)} is "
            f"available. {advice}"
        )


def require_states(count: int, setting: str) -> None:
    """Refuse a model whose states or coefficients are too many even to list.

    Its filter holds their covariance, and several copies of that, in each period.
    """
    require(16 * int(count) ** 2, f"A model with {setting}", "Choose a smaller model.")


def _in_words(size: float) -> str:
    units = ("MB", "GB", "TB", "PB")
    power = min(max(int(math.log10(max(size, 1))) // 3, 2), len(units) + 1)
    if size >= 10**21:
        return f"10^{int(math.log10(size)) - 15} PB"
    return f"{size / 1000**power:,.1f} {units[power - 2]}"
