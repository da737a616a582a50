"""The share of the processors that Linux's control groups allow, as a container sets it."""

import contextlib
import math
from pathlib import Path, PurePosixPath


def cpu_quota(root: Path = Path("/")) -> float:
    """The number of cores' worth of time that this process may use, or infinity with no limit.

    A limit on any enclosing group applies too. `root` is the folder that holds `proc` and `sys`.
    """
    groups = {PurePosixPath("/")}
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text("utf-8", "replace").splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                groups |= {PurePosixPath(name), *PurePosixPath(name).parents}
    layouts = {"": ["cpu.max"], "cpu": ["cpu.cfs_quota_us", "cpu.cfs_period_us"]}  # v2 and v1
    return min(
        _limit(root / "sys/fs/cgroup" / mount / group.relative_to("/"), files)
        for group in groups
        for mount, files in layouts.items()
    )


def _limit(folder: Path, files: list[str]) -> float:
    """One group's quota over its period. Version 2 writes no limit as "max", and 1 as -1."""
    try:
        quota, period = map(int, " ".join((folder / name).read_text() for name in files).split())
    except (OSError, ValueError):
        return math.inf
    return quota / period if min(quota, period) > 0 else math.inf
