"""From a user's table to a study, and from a study to one with more data."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dynmkt.data import intake
from dynmkt.data.panel import Panel, build
from dynmkt.data.records import Records, describe, extend
from dynmkt.data.spill import Gathered
from dynmkt.data.table import Table
from dynmkt.errors import InputError, NothingToFitError, warn
from dynmkt.models import Model
from dynmkt.runtime import devices
from dynmkt.runtime.batch_map import join, take
from dynmkt.runtime.progress import doing
from dynmkt.workflow.inference import influence, limits, stress, tasks
from dynmkt.workflow.inference.results import Known, Results
from dynmkt.workflow.inference.screening import failures, screen, unsuitable_series
from dynmkt.workflow.inference.study import Study
from dynmkt.workflow.inference.tasks import Task, steps
from dynmkt.workflow.jobs import job, recipes
from dynmkt.workflow.jobs.checkpoint import Checkpoint, model_as_begun
from dynmkt.workflow.jobs.running import Runner
from dynmkt.workflow.spec import needs, usage
from dynmkt.workflow.spec.options import Options

# Series to a chunk. A posterior's draws may depend on it, so its size follows no machine.
_SAMPLED, _REMOTE = 64, 256
_BEGUN_EARLIER = (
    "The checkpoint {} was begun with {}, so every series is fitted that way. For the current "
    "model, delete the checkpoint or name another."
)


def append(study: Study, data: Any, refit: bool, runner: Runner) -> Study:
    """Add periods that follow each series' last outcome."""
    model, options, old = study.model, study.options, study.panel
    table = Table(data, "the new data")
    more = intake.following(table, study.records, model, options.layout, list(study.records.values))
    next_tick = (old.start + old.length * old.calendar.step)[more.series]
    if (early := (more.ticks < next_tick) & (old.length > 0)[more.series]).any():
        row = int(early.argmax())
        raise InputError(
            f"In {table.source}, {old.calendar.label(more.ticks[row])} is already in the data of "
            f"{describe(old.keys, more.series[row])}. Append from "
            f"{old.calendar.label(next_tick[row])} on."
        )
    records = extend(study.records, more)
    if refit:
        return _refitted(study, records, runner)
    panel = build(records, model, options.gaps, train=old.train, facts=old.inputs.facts)
    for i, fault in unsuitable_series(model, panel, study.ok):
        raise InputError(f"{table.source} does not suit {describe(old.keys, i)}. {fault}")
    known = study.status, study.reason, study.results.known
    kept = {"wild_cells": study.wild_cells, "stress": study.stress}
    return replace(restore(model, records, panel, options, *known), **kept)


def refresh(study: Study, data: Any, spend: Any, runner: Runner) -> Study:
    """Fit again with a newer table, whose rows replace those of the same periods."""
    known, layout, table = study.records, study.options.layout, Table(data, "the newer data")
    long = None if spend is None else Table(spend, "the spend table")
    if long is not None and layout.channel is None:
        raise InputError("This fit has no spend in long form, so it takes no table of spend.")
    more = intake.following(table, known, study.model, layout, list(known.values), long)
    if layout.date is None:  # rows that have no dates are the whole history, as they first were
        more = replace(more, ticks=intake.positions(more.series) + 1, notes=())
    elif any(intake.UNDATED in note for note in more.notes):
        raise InputError(
            f"{table.source} has no dates, so its rows cannot be matched with the earlier ones. "
            f"Add the column '{layout.date}'."
        )
    return _refitted(study, replace(extend(known, more), source=table.source), runner)


def _refitted(study: Study, records: Records, runner: Runner) -> Study:
    model, options = study.model, study.options
    if options.sampling and str in map(type, options.sampling.priors.values()):
        raise InputError("One of your priors could not be saved. Call dm.sample again.")
    panel = build(records, model, options.gaps, options.holdout)
    return estimate(model, records, panel, options, runner)


def restore(
    model: Model,
    records: Records,
    panel: Panel,
    options: Options,
    status: np.ndarray,
    reason: np.ndarray,
    known: Known,
) -> Study:
    """A study from estimates or draws that are already known."""
    ok, gathered = status == "ok", Gathered(len(panel))
    for indices in _split(
        np.flatnonzero(ok | ~ok.any()), _default_size(options, records, Runner())
    ):
        chunk = panel.subset(indices), options.among(indices), take(known, indices)
        gathered.add(indices, tasks.replay(model, *chunk))
    results: Results = gathered.joined()
    if known.kalman is not None:  # a failed series keeps its last estimates
        robust = results.robust and results.robust._replace(solution=known.robust)
        results = Results(results.kalman._replace(solution=known.kalman), robust, *known[2:])
    return Study(model, records, panel, options, status, reason, results)


def estimate(
    model: Model, records: Records, panel: Panel, options: Options, runner: Runner, **more: Any
) -> Study:
    """Fit every series of a panel that can be fitted. `more` helps identify a checkpoint."""
    ((_, study),) = estimate_each(model, records, [lambda: (panel, options)], options, runner, more)
    with doing("Checking the fit", runner.progress):
        study = influence.examined(study)
        return stress.stressed(study) if options.sampling and options.sampling.stress else study


def estimate_each(
    model: Model,
    records: Records,
    jobs: Sequence[Callable[[], tuple[Panel, Options]]],
    options: Options,
    runner: Runner,
    more: Mapping[str, Any],
) -> Iterator[tuple[int, Study]]:
    """The studies of several layouts of the same records, each by its place as it is finished.

    A job is laid out only when its turn comes, and all their chunks share the executor.
    """
    if runner.chunk_size is not None and runner.chunk_size < len(records.keys):
        call = needs.Call(model, options, len(records.keys))
        usage.check_options(["chunk_size"], needs.NEEDS, call)
    size, checkpoint = int(runner.chunk_size or _default_size(options, records, runner)), None
    if runner.checkpoint is not None:
        asked, model = model, model_as_begun(runner.checkpoint, model)
        identity = job.describe(model, records, options, **more)
        checkpoint = Checkpoint(runner.checkpoint, identity, size, runner.chunk_size is not None)
        size = checkpoint.chunk_size
        if model is not asked:
            text = _BEGUN_EARLIER.format(checkpoint.folder, recipes.earlier_form(model))
            warn(text)
    name, unit = ("Fitting", "series") if options.sampling is None else ("Sampling", "rounds")
    owners: dict[str, tuple[int, _Batch, np.ndarray]] = {}

    def chunk_tasks() -> Iterator[Task]:
        for k, lay_out in enumerate(jobs):
            batch = _Batch(model, records, *lay_out(), size)
            for i, indices in enumerate(batch.chunks):
                task = Task(
                    f"{k}-{i}", model, batch.panel.subset(indices), batch.options.among(indices)
                )
                owners[task.name] = k, batch, indices
                shown.total = shown.total or len(jobs) * sum(map(batch.steps, batch.chunks))
                yield task

    with (
        doing(name, runner.progress, unit) as shown,
        checkpoint or contextlib.nullcontext(),
    ):
        for task, results in runner.results(chunk_tasks(), checkpoint, shown.advance):
            k, batch, indices = owners.pop(task.name)
            if (study := batch.add(indices, results)) is not None:
                yield k, study


class _Batch:
    """The series of one panel that are worth fitting, in chunks, and their results so far."""

    def __init__(
        self, model: Model, records: Records, panel: Panel, options: Options, size: int
    ) -> None:
        self.model, self.records, self.panel, self.options = model, records, panel, options
        limits.check(model, panel, options, size)
        blocks = _split(np.arange(len(panel)), devices.width())
        self.status, self.reason = join([screen(model, panel.subset(b), options) for b in blocks])
        if not len(indices := np.flatnonzero(self.status == "ok")):
            which = (
                f"No series in {records.source} can be fitted. One example is "
                f"{describe(panel.keys, 0)}"
            )
            which = which if options.layout.by else f"Cannot fit {records.source}"
            error = NothingToFitError(f"{which}. {self.reason[0]}")
            error.series = {**panel.keys, "status": self.status, "reason": self.reason}
            raise error
        together = options.is_joint or options.pools(model, len(indices))
        self.chunks = _split(indices, len(indices) if together else size)
        self._gathered, self._left = Gathered(len(panel)), len(self.chunks)

    def steps(self, indices: np.ndarray) -> int:
        return steps(self.model, self.options, len(indices))

    def add(self, indices: np.ndarray, results: Results) -> Study | None:
        """Take in a chunk's results. With the last, the study is whole."""
        self._gathered.add(indices, results)
        for i, status, reason in failures(results):
            self.status[indices[i]], self.reason[indices[i]] = status, reason
        self._left -= 1
        if self._left:
            return None
        fields = self.model, self.records, self.panel, self.options, self.status, self.reason
        return Study(*fields, self._gathered.joined())


def _default_size(options: Options, records: Records, runner: Runner) -> int:
    """Series to a chunk: enough to keep the machine busy, within its budget of memory."""
    if options.sampling is not None:
        return _SAMPLED
    size = devices.width() if runner.executor is None else _REMOTE
    size //= 8 if options.minimax and options.gamma is None else 1  # a path has many fits
    cells = len(records.ticks) // len(records.keys) * (len(records.values) + 4)
    return max(min(size, devices.budget() // max(cells, 1)), 1)


def _split(indices: np.ndarray, size: int) -> list[np.ndarray]:
    return np.array_split(indices, -(-len(indices) // size))
