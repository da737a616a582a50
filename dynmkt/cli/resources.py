"""What a command borrows while it runs: the user's cache of programs, and a Dask cluster."""

import contextlib
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from dynmkt.errors import InputError
from dynmkt.runtime import cache, tricks
from dynmkt.runtime.tricks import Trick

NO_HOME = "There is no home folder to keep programs in. Set DYNMKT_CACHE_DIR to another folder."
_MEGABYTES = 512
_PATIENCE = 10  # seconds to reach a scheduler


def compilation_cache() -> AbstractContextManager[None]:
    tricks.disabled()  # A mistake in DYNMKT_DISABLE is reported before any work starts.
    folder, limit = cache_settings()
    if folder is not None:
        return cache.using(folder, limit)
    if limit and Trick.DISK_CACHE.enabled:
        Trick.DISK_CACHE.warn(NO_HOME)
    return contextlib.nullcontext()


def cache_settings() -> tuple[Path | None, int]:
    """The cache's folder, or None if the user has no home folder, and its limit in bytes."""
    size = os.environ.get("DYNMKT_CACHE_MB") or str(_MEGABYTES)
    if not size.isdecimal():
        raise InputError(f"DYNMKT_CACHE_MB is '{size}'; give a whole number, or 0 for no cache.")
    try:
        folder = Path(os.environ.get("DYNMKT_CACHE_DIR") or _usual_folder()).expanduser()
    except RuntimeError:
        folder = None
    return folder, int(size) * 2**20


def _usual_folder() -> Path:
    base = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    return Path(base or ("~/Library/Caches" if sys.platform == "darwin" else "~/.cache"), "dynmkt")


@contextlib.contextmanager
def cluster(args: Namespace) -> Iterator[Any]:
    """A client of the scheduler that the flags name, or None."""
    if (address := getattr(args, "scheduler", None)) is None:
        yield None
        return
    try:
        from distributed import Client  # pyright: ignore[reportMissingImports]
    except ImportError:
        raise InputError("--scheduler needs Dask. Install dynmkt with its extra [dask].") from None
    try:
        client = Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            print(f"dynmkt: waiting for a worker to join {address}", file=sys.stderr)
        yield client
