"""Stress tests: quick refits that show whether a marketing mix's returns are stable.

They follow the tests of Mutinex's mmm-eval. docs/reference/warnings.md gives the rules.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynmkt.data.panel import build
from dynmkt.data.records import Records
from dynmkt.errors import listing
from dynmkt.estimation.solution import Verdict
from dynmkt.models import Model
from dynmkt.runtime.batch_map import join
from dynmkt.workflow.inference import tasks
from dynmkt.workflow.inference.check import Check
from dynmkt.workflow.inference.study import Study

_NEWER, _NOISE = 0.1, 0.05  # shares of the training periods, and of each period's spend
_PLACEBO, _CLEAR = "placebo channel", 2.5  # standard deviations above zero
# By check: what the refit changes, and the share by which a return may move.
_REFITS = {
    "newer_data": ("Without the last tenth of the periods", 0.15),
    "noisy_spend": ("With 5% noise added to the spend", 0.08),
}
_CHUNK = 64  # series
_CHANCE = 1.5  # standard deviations, within which a move is no more than the interval allows


class _Returns(NamedTuple):
    """Each is (series, channel), and NaN where there is no estimate."""

    mean: np.ndarray
    deviation: np.ndarray


def stressed(study: Study) -> Study:
    """The study with the checks of three refits. Each is a quick fit, and is compared with one."""
    if not study.ok.any():
        return study
    records, train, rng = (
        study.records,
        study.panel.train,
        np.random.default_rng(study.options.seed),
    )
    noisy = {
        c: records.values[c] * rng.lognormal(-(_NOISE**2) / 2, _NOISE, len(records.series))
        for c in study.model.media
    }
    first = _refit(study, study.model, records, train)
    refits = {
        "newer_data": _refit(
            study, study.model, records, train - np.ceil(_NEWER * train).astype(int)
        ),
        "noisy_spend": _refit(
            study, study.model, replace(records, values=records.values | noisy), train
        ),
    }
    checks = [
        check for name, refit in refits.items() for check in _moves(study, name, first, refit)
    ]
    return replace(study, stress=tuple(sorted([*checks, *_placebo(study, rng)])))


def _refit(study: Study, model: Model, records: Records, train: np.ndarray) -> _Returns:
    quick = {"method": "laplace", "chains": 1, "draws": 1000, "errors": "gaussian"}
    settings = replace(study.options.settings, **quick, expected_size=None, inclusion={})
    options, fitted = replace(study.options, sampling=settings), study.fitted()
    panel = build(records, model, options.gaps, train=train, width=study.panel.y.shape[1])
    chunks = np.array_split(fitted, 1 if study.pooled else -(-len(fitted) // _CHUNK))
    work = (tasks.Task("", model, panel.subset(c), options.among(c)) for c in chunks)
    solution = join([tasks.work(task).kalman.solution for task in work])
    names = [p.name for p in model.parameters()]
    places = [names.index(model.media_terms.roi[c]) for c in model.media]
    is_known = (solution.verdict == Verdict.OK)[:, None] & (solution.standing == 0)
    deviations = np.sqrt(np.diagonal(solution.hessian_cov, axis1=1, axis2=2))
    moments = (np.where(is_known, a, np.nan)[:, places] for a in (solution.params, deviations))
    return _Returns(*map(study.widened, moments))


def _moves(study: Study, name: str, first: _Returns, refit: _Returns) -> Iterator[Check]:
    (change, allowed), media = _REFITS[name], np.array(study.model.media, object)
    gaps = np.abs(refit.mean - first.mean)
    is_unstable = (gaps > allowed * np.abs(first.mean)) & (gaps > _CHANCE * first.deviation)
    for i in study.fitted().tolist():
        if np.isnan(gaps[i]).all():
            yield Check(i, name, "warn", (), f"{change}, the model could not be fitted.")
        elif (moved := np.flatnonzero(is_unstable[i])).size:
            figures = (
                f"'{media[j]}' moves from {first.mean[i, j]:.3g} to {refit.mean[i, j]:.3g}"
                for j in moved
            )
            text = f"{change}, the return of {', and of '.join(figures)}. That is more than its "
            yield Check(i, name, "warn", tuple(media[moved]), text + "interval allows for.")
        else:
            most = np.nanmax(gaps[i] / np.abs(first.mean[i]))
            text = f"{change}, the returns move by at most {most:.0%}, as their intervals allow."
            yield Check(i, name, "pass", (), text)


def _placebo(study: Study, rng: np.random.Generator) -> Iterator[Check]:
    """A copy of the largest channel, with each series' periods shuffled, should have no effect."""
    model, records = study.model, study.records
    cost = model.column_roles.costs
    assert model.media_terms.with_channel is not None
    source = max(model.media, key=lambda c: np.nansum(records.values[cost.get(c, c)]))
    shuffled, order = np.empty(len(records.series)), np.argsort(records.series, kind="stable")
    shuffled[order] = records.values[source][np.lexsort((rng.random(len(order)), records.series))]
    larger = model.media_terms.with_channel(_PLACEBO)
    values = records.values | {_PLACEBO: shuffled}
    refit = _refit(study, larger, replace(records, values=values), study.panel.train)
    for i in study.fitted().tolist():
        mean, deviation = refit.mean[i, -1], refit.deviation[i, -1]
        text = f"A shuffled copy of {listing([source])} was added as a channel, "
        if np.isnan(mean):
            yield Check(i, "placebo", "warn", (), text + "and the model could not be fitted.")
        elif mean > _CLEAR * deviation:
            text += f"and was credited with a clear return of {mean:.3g}, although it has none. "
            yield Check(
                i, "placebo", "fail", (), text + "The model finds effects that are not there."
            )
        else:
            yield Check(i, "placebo", "pass", (), text + "and its effect cannot be told from zero.")
