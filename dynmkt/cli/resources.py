"""What a command borrows while it runs: the user's cache of programs, and a Dask cluster."""

import contextlib
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

from dynmkt.errors import InputError
from dynmkt.runtime import cache, tricks

_TIMEOUT = 10  # seconds to reach a scheduler


def compilation_cache() -> AbstractContextManager[None]:
    tricks.disabled()  # A mistake in DYNMKT_DISABLE is reported before any work starts.
    return cache.using(*cache.settings())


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
        client = Client(address, timeout=_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            print(f"dynmkt: waiting for a worker to join {address}", file=sys.stderr)
        yield client
