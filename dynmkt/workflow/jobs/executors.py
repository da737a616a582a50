"""Sending tasks to Dask or to another executor, and explaining its failures."""

import concurrent.futures as futures
import contextlib
import os
from collections.abc import Callable, Collection, Iterator
from typing import Any

from dynmkt import version
from dynmkt.errors import InputError, listing
from dynmkt.runtime import devices

_POLL_SECONDS = 2  # seconds between checks that Dask's scheduler is still there


class Pool:
    """A Dask `Client` or a `concurrent.futures` executor, which calls `work` on each task.

    A failure of the executor itself becomes an `InputError` that says how to resume.
    """

    def __init__(
        self, executor: Any, work: Callable[[Any], Any], checkpoint: str | os.PathLike[str] | None
    ) -> None:
        self._client: Any = executor if hasattr(executor, "get_executor") else None
        self._executor, self._work, self._checkpoint = executor, work, checkpoint
        if self._client is not None:
            with self._explaining():
                _check_releases(self._client.run(_release_finder()))
                # Dask's scheduler runs a task again if its worker dies.
                self._executor = self._client.get_executor(pure=False)

    def capacity(self) -> int:
        """How many tasks the executor should hold, since each is a copy of its data."""
        if self._client is None:
            return 4 * devices.cores()
        with self._explaining():
            return 2 * sum(self._client.nthreads().values()) + 2

    def submit(self, task: Any) -> futures.Future[Any]:
        with self._explaining():
            return self._executor.submit(_work_as, version.__version__, self._work, task)

    def next_result(self, running: Collection[futures.Future[Any]]) -> tuple[Any, Any]:
        """Wait for one of some tasks to finish, and return its future and its result."""
        with self._explaining():
            while not (done := futures.wait(running, _POLL_SECONDS, futures.FIRST_COMPLETED).done):
                if self._has_lost_scheduler():
                    raise futures.CancelledError
            # A chunk that succeeded is kept before another's failure ends the job.
            first = min(done, key=lambda f: f.cancelled() or f.exception() is not None)
            return first, first.result()

    def cancel(self, running: Collection[futures.Future[Any]]) -> None:
        for future in running:
            future.cancel()

    def _has_lost_scheduler(self) -> bool:
        return self._client is not None and self._client.status != "running"

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            if (cause := self._cause(error)) is None:
                raise
            advice = (
                "No chunk was kept. To be able to resume, give a folder with --checkpoint."
                if self._checkpoint is None
                else f"Finished chunks are in {self._checkpoint}. Run the same command to resume."
            )
            raise InputError(f"{cause} {advice}") from error

    def _cause(self, error: Exception) -> str | None:
        """Why the executor failed, or None if the error is the task's own."""
        smaller = "Give the workers more memory, or start again with a smaller --chunk-size."
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
            return f"A worker ran out of memory. {smaller}"
        if isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker":
            return f"A worker died on a chunk, most likely for want of memory. {smaller}"
        if self._client is None:
            return None
        is_cut_off = isinstance(error, futures.CancelledError) or (
            isinstance(error, OSError) and "distributed" in type(error).__module__
        )
        if is_cut_off or self._has_lost_scheduler():
            return "The Dask scheduler stopped, or can no longer be reached."
        return None


def _release_finder() -> Callable[[], str]:
    """A function that returns a worker's version of dynmkt.

    It is local so that it is pickled by value, and so runs on a worker with any version or none.
    """

    def release() -> str:
        try:
            return __import__("dynmkt").__version__
        except ImportError:
            return "no dynmkt"

    return release


def _check_releases(releases: dict[str, str]) -> None:
    """Refuse workers whose dynmkt is not this one, since their estimates could differ."""
    if others := {worker: v for worker, v in releases.items() if v != version.__version__}:
        raise InputError(
            f"This is dynmkt {version.__version__}, but {listing(others, 3)} has "
            f"{listing(sorted(set(others.values())))}. Install the same release on every machine."
        )


def _work_as(release: str, work: Callable[[Any], Any], task: Any) -> Any:
    """What a worker runs. It may have joined after the others were checked."""
    if release != version.__version__:
        raise InputError(
            f"The job is from dynmkt {release}, but a worker has {version.__version__}. Install "
            "the same release on every machine."
        )
    return work(task)
