"""Where the chunks of a batch run: in this process or on an executor, and perhaps only once."""

import concurrent.futures as futures
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from dynmkt.data.panel import Panel
from dynmkt.errors import InputError, require_integer
from dynmkt.models import Model
from dynmkt.workflow.inference import procedure
from dynmkt.workflow.inference.procedure import Results
from dynmkt.workflow.jobs.checkpoint import Checkpoint
from dynmkt.workflow.jobs.executors import Pool
from dynmkt.workflow.spec.options import Options


class Task(NamedTuple):
    """One chunk of series, with all that a worker needs. Its `name` is unique in its job."""

    name: str
    model: Model
    panel: Panel
    options: Options

    @property
    def steps(self) -> int:
        return steps(self.model, self.options, len(self.panel))

    def portable(self) -> "Task":
        """With NumPy's arrays for JAX's, which a worker in 32-bit mode would round on arrival."""

        def plain(tree: Any) -> Any:
            return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)

        options, sampling = self.options, self.options.sampling
        if sampling is not None:
            options = replace(options, sampling=replace(sampling, priors=plain(sampling.priors)))
        return self._replace(model=plain(self.model), options=options)


def steps(model: Model, options: Options, series: int) -> int:
    """The ticks that a chunk adds to a progress bar."""
    if options.sampling is None:
        return series
    from dynmkt.workflow.inference import sampling  # loads NumPyro

    return sampling.steps(model, options, series)


def work(task: Task, tick: Callable[[], Any] = lambda: None) -> Results:
    """Fit or sample a chunk. This is what a worker runs."""
    with task.options.arithmetic():
        if task.options.sampling is None:
            return procedure.run(*task[1:])
        from dynmkt.workflow.inference import sampling

        return sampling.run(*task[1:], tick)


def bar(*, progress: bool | None, **options: Any) -> Any:
    """A progress bar that appears only if the work is long, and by default only at a terminal."""
    hidden = None if progress is None else not progress
    return tqdm(delay=1, leave=False, disable=hidden, **options)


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

    def results(
        self, tasks: Iterable[Task], kept: Checkpoint | None, advance: Callable[[int], Any]
    ) -> Iterator[tuple[Task, Results]]:
        """Each task with its results, in the order in which they finish."""
        pool = None if self.executor is None else Pool(self.executor, work, self.checkpoint)
        running: dict[futures.Future[Results], Task] = {}

        def finished(task: Task, found: Results, ticks: int = 0) -> tuple[Task, Results]:
            if kept is not None:
                kept.write(task.name, found)
            advance(task.steps - ticks)
            return task, found

        def drain(down_to: int) -> Iterator[tuple[Task, Results]]:
            while pool is not None and len(running) > down_to:
                done, found = pool.next_result(running)
                yield finished(running.pop(done), found)

        try:
            for task in tasks:
                if kept is not None and (found := kept.read(*task)) is not None:
                    advance(task.steps)
                    yield task, found
                elif pool is None:
                    ticks: list[Any] = []
                    found = work(task, lambda ticks=ticks: ticks.append(advance(1)))
                    yield finished(task, found, len(ticks))
                else:
                    running[pool.submit(task.portable())] = task
                    yield from drain(pool.capacity() - 1)
            yield from drain(0)
        finally:
            if pool is not None:
                pool.cancel(running)
