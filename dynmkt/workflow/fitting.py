"""From a user's table to a study, and from a study to one with more data."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from dynmkt.data import intake
from dynmkt.data.panel import Panel, build
from dynmkt.data.records import Records, describe, extend
from dynmkt.data.table import Table
from dynmkt.errors import InputError
from dynmkt.estimation.solution import Verdict
from dynmkt.models import Model
from dynmkt.systems.lanes import join
from dynmkt.workflow import extending, lifts, procedure
from dynmkt.workflow.estimates import spread
from dynmkt.workflow.options import Options
from dynmkt.workflow.screening import FAILURES, objections, screen
from dynmkt.workflow.study import Study

# Series fitted between two ticks of the progress bar. It also bounds the working memory.
_BLOCK, _PATH_BLOCK, _SAMPLED_BLOCK = 1024, 128, 64


def bar(items: Iterable[Any] | None = None, *, progress: bool | None, **options: Any) -> Any:
    """A progress bar that appears only if the work is long, and by default only at a terminal."""
    hidden = None if progress is None else not progress
    return tqdm(items, delay=1, leave=False, disable=hidden, **options)


def take_in(
    model: Model, data: Any, spend: Any, options: Options
) -> tuple[Records, Model, Options]:
    """Check the data against the model and the options, and settle the names in both."""
    if not isinstance(model, Model):
        raise InputError(
            f"The model comes first and then the data, but {type(model).__name__} came first."
        )
    long = None if spend is None else Table(spend, "the spend table")
    records, model, layout = intake.gather(Table(data), model, options.layout, long)
    money = Table(
        pd.DataFrame([range(len(model.media))], columns=pd.Index(model.media)), "the media"
    )
    declared = tuple(str(money.column(name).name) for name in money.expand(options.money))
    paid = (*records.money, *declared, *model.priced)
    records = replace(records, money=tuple(c for c in model.media if c in paid))
    model = model.settled(records.calendar.per_year, records.money)
    options = options.quick() if model.needs_priors and options.sampling is None else options
    options.check(model)
    if (settings := options.sampling) is not None:
        tests = None if settings.lifts is None else lifts.read(settings.lifts, model, records)
        settings = replace(settings.settled(model, len(records.keys)), lifts=tests)
        options = replace(options, sampling=settings)
    return records, model, replace(options, layout=layout)


def append(study: Study, data: Any, refit: bool, progress: bool | None) -> Study:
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
        if options.sampling and str in map(type, options.sampling.priors.values()):
            raise InputError("One of your priors could not be saved. Call dm.sample again.")
        return estimate(
            model, records, build(records, model, options.gaps, options.holdout), options, progress
        )
    kalman, robust, path, draws = study.results
    panel = build(records, model, options.gaps, train=old.train, facts=old.inputs.facts)
    for i, objection in objections(model, panel, study.ok):
        raise InputError(f"{table.source} does not suit {describe(old.keys, i)}. {objection}")
    known = draws or (kalman.solution, robust and robust.solution, path)
    return restore(model, records, panel, options, study.status, study.reason, known)


def restore(
    model: Model,
    records: Records,
    panel: Panel,
    options: Options,
    status: np.ndarray,
    reason: np.ndarray,
    known: Any,
) -> Study:
    """A study from a posterior's draws, or from the Kalman and minimax solutions and the path."""
    if options.sampling is None:
        results = procedure.replay(model, panel, options, status == "ok", *known)
        return _kind(model)(model, records, panel, options, status, reason, results)
    from dynmkt.workflow import averaging, sampling  # these load NumPyro

    results = sampling.replay(model, panel, options, status == "ok", known)
    return averaging.Sampled(model, records, panel, options, status, reason, results)


def _kind(model: Model) -> type[Study]:
    return extending.Drifted if extending.applies(model) else Study


def estimate(
    model: Model, records: Records, panel: Panel, options: Options, progress: bool | None
) -> Study:
    """Fit every series of a panel that can be fitted."""
    status, reason = screen(model, panel, options)
    lanes, source = np.flatnonzero(status == "ok"), records.source
    if not len(lanes):
        which = f"No series in {source} can be fitted. Take {describe(panel.keys, 0)}"
        raise InputError(f"{which if options.layout.by else f'Cannot fit {source}'}. {reason[0]}")

    kind, blocks = _kind(model), []
    if options.sampling is None:
        step = _PATH_BLOCK if options.minimax and options.gamma is None else _BLOCK
        step = len(lanes) if options.shared else step
        shown = bar(total=len(lanes), desc="Fitting", unit=" series", progress=progress)
        with options.arithmetic(), shown:
            for block in np.array_split(lanes, -(-len(lanes) // step)):
                blocks.append(procedure.run(model, panel, options, block))
                shown.update(len(block))
    else:
        from dynmkt.workflow import averaging, sampling

        step = len(lanes) if sampling.pools(model, options, len(lanes)) else _SAMPLED_BLOCK
        kind, parts = averaging.Sampled, np.array_split(lanes, -(-len(lanes) // step))
        total = sum(sampling.steps(model, options, len(part)) for part in parts)
        shown = bar(total=total, desc="Sampling", unit=" rounds", progress=progress)
        with options.arithmetic(), shown:
            blocks = [sampling.run(model, panel, options, part, shown.update) for part in parts]
    results: procedure.Results = spread(join(blocks), lanes, len(panel))

    for estimates in filter(None, (results.kalman, results.robust)):
        for i in np.flatnonzero((status == "ok") & (estimates.solution.verdict != Verdict.OK)):
            verdict = Verdict(estimates.solution.verdict[i])
            status[i], reason[i] = verdict.name.lower(), FAILURES[verdict]
            if estimates is results.robust:
                status[i] = "gamma_too_small"
                reason[i] = (
                    "The Kalman fit succeeds, but no minimax fit is found at this gamma. Gamma is "
                    "in the outcome's squared units and is seldom useful below the prediction "
                    f"variance, here {procedure.median_variance(results.kalman)[i]:.3g}. Raise "
                    "it, or use kappa."
                )
    return kind(model, records, panel, options, status, reason, results)
