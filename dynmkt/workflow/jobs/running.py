"""Where the chunks of a batch run: in this process or on an executor, and perhaps only once."""

import concurrent.futures as futures
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from dynmkt.errors import InputError, require_integer
from dynmkt.runtime.batch_map import in_parallel
from dynmkt.workflow.inference.results import Results
from dynmkt.workflow.inference.tasks import Task, work
from dynmkt.workflow.jobs.checkpoint import Checkpoint
from dynmkt.workflow.jobs.executors import Pool


@dataclass(frozen=True)
class Runner:
    """The options of a call that say how it runs. None of them is saved with a fit."""

    progress: bool | None = None
    executor: Any = None
    chunk_size: int | None = None
    checkpoint: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if self.chunk_size is not None:
            require_integer("chunk_size", self.chunk_size, 1)
        if self.executor is not None and not callable(getattr(self.executor, "submit", None)):
            raise InputError(
                f"executor is {self.executor!r}; give a Dask Client or a concurrent.futures "
                "executor. For an address, give dask.distributed.Client(address)."
            )

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """A function's result for each of a few items, on the executor or on a thread per core."""
        if self.executor is None:
            return in_parallel(function, items)
        pool = Pool(self.executor, function, None)
        running = [pool.submit(item) for item in items]
        try:
            return [pool.next_result([future])[1] for future in running]
        finally:
            pool.cancel(running)

    def results(
        self, tasks: Iterable[Task], store: Checkpoint | None, advance: Callable[[int], Any]
    ) -> Iterator[tuple[Task, Results]]:
        """Each task with its results, in the order in which they finish."""
        pool = None if self.executor is None else Pool(self.executor, work, self.checkpoint)
        running: dict[futures.Future[Results], Task] = {}

        def finished(task: Task, results: Results, ticks: int = 0) -> tuple[Task, Results]:
            if store is not None:
                store.write(task.name, results)
            advance(task.steps - ticks)
            return task, results

        def drain(down_to: int) -> Iterator[tuple[Task, Results]]:
            while pool is not None and len(running) > down_to:
                done, results = pool.next_result(running)
                yield finished(running.pop(done), results)

        try:
            for task in tasks:
                if store is not None and (results := store.read(*task)) is not None:
                    advance(task.steps)
                    yield task, results
                elif pool is None:
                    ticks: list[Any] = []
                    results = work(task, lambda ticks=ticks: ticks.append(advance(1)))
                    yield finished(task, results, len(ticks))
                else:
                    running[pool.submit(task.portable())] = task
                    yield from drain(pool.capacity() - 1)
            yield from drain(0)
        finally:
            if pool is not None:
                pool.cancel(running)
