"""Naming wild cells, with how far each moves the estimates.

A series with a suspect cell is fitted again with that cell blank. The cell is wild if the other
periods are then predicted far better. docs/reference/data.md gives the rules.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dynmkt.data import spill
from dynmkt.data.panel import Panel, build
from dynmkt.data.records import Records
from dynmkt.errors import listing
from dynmkt.estimation.solution import Solution, Verdict
from dynmkt.models import Model
from dynmkt.runtime import devices
from dynmkt.runtime.batch_map import take
from dynmkt.workflow.inference import outliers, tasks
from dynmkt.workflow.inference.outliers import Cell
from dynmkt.workflow.inference.results import Results
from dynmkt.workflow.inference.study import Study, WildCell
from dynmkt.workflow.spec.options import Options

_GAIN = 5  # in the other periods' log-likelihood: a likelihood ratio of about 150
_ROUNDS = 3  # refits, each of which tries one more cell of every series
_MOST_FITTED, _MOST_SAMPLED = 256, 8  # the series that are refitted, with the wildest first
_NOTICED, _SERIOUS = 0.5, 1  # moves of an estimate, in standard errors
_SHOWN, _NAMED = 4, 5  # the estimates and the cells that a note gives in full
UNTRIED = "It may sway the estimates. To learn how much, fit this series alone."
_ADVICE = "If it is an error, correct it or leave it blank."
_IF_RIGHT = " If it is right, check that period's inputs, or add a control for what caused it."


class _Attempt(NamedTuple):
    """One series' fit with some cells blank, with its one-step log densities by tick."""

    solution: Solution
    densities: dict[tuple[int, int], float]
    suspects: list[Cell]

    @property
    def ok(self) -> bool:
        return self.solution.verdict == Verdict.OK


@dataclass
class _Case:
    """What is known so far of one series: its first fit, and its best with `wild` cells blank."""

    first: _Attempt
    best: _Attempt
    wild: list[Cell] = field(default_factory=list)
    tried: set[tuple[str, int]] = field(default_factory=set)

    def next_suspects(self) -> list[Cell]:
        """The wildest cell not yet tried, with any others of its column that are absurd."""
        cells = [cell for cell in self.best.suspects if (cell.column, cell.tick) not in self.tried]
        alike = (
            c for c in cells[1:] if c.column == cells[0].column and c.distance > outliers.ABSURD
        )
        return [*cells[:1], *alike]

    def judge(self, cells: list[Cell], without: _Attempt, is_outcome: bool) -> None:
        self.tried |= {(cell.column, cell.tick) for cell in cells}
        if not without.ok:
            return
        before, after = self.best.densities, without.densities
        gain = sum(after[k] - before[k] for k in after.keys() & before.keys())
        # In a long series, or on an input with little effect, a wild cell harms the rest little.
        is_plain = cells[0].is_outlying if is_outcome else cells[0].distance > outliers.ABSURD
        if not self.best.ok or gain > (-_GAIN if is_plain else _GAIN):
            self.wild, self.best = self.wild + cells, without


def examined(study: Study) -> Study:
    """The study with its wild cells named."""
    training, holdout = _suspects(study)
    most = _MOST_FITTED if study.options.sampling is None else _MOST_SAMPLED
    ranked = sorted(training, key=lambda i: training[i][0], reverse=True)
    notes = []
    for i, case in _cases(study, sorted(ranked[:most]), training).items():
        if case.wild:
            effect, is_serious = _effect(study, case)
            effect += " More cells may be wild." * bool(case.next_suspects())
            notes.append(_note(study, i, case.wild, effect, is_serious))
    unseen = "It is in the holdout, so it moves no estimate, but it spoils the measured accuracy."
    for cells, effect in (({i: training[i] for i in ranked[most:]}, UNTRIED), (holdout, unseen)):
        for i, suspects in cells.items():
            if plain := [c for c in suspects if c.is_outlying or c.distance > outliers.ABSURD][:1]:
                notes.append(_note(study, i, plain, effect, plain[0].distance > outliers.ABSURD))
    return replace(study, wild_cells=tuple(sorted(notes)))


def _suspects(study: Study) -> tuple[dict[int, list[Cell]], dict[int, list[Cell]]]:
    """By series, the suspects of the training periods and those of the holdout."""
    estimates, training, holdout = study.results.kalman, {}, {}
    tried = np.flatnonzero(estimates.solution.observations > 0)
    for indices in np.array_split(tried, max(len(tried) // devices.width(), 1)):
        panel = study.panel.subset(indices)
        within, known = panel.before(panel.train), replace(panel, y=panel.training_y)
        suspects = outliers.suspects(
            study.model, known, estimates.from_origin.residuals[indices], within
        )
        training |= {int(indices[i]): cells for i, cells in suspects.items()}
        if study.options.holdout:
            suspects = outliers.suspects(
                study.model, panel, estimates.one_step.residuals[indices], ~within
            )
            holdout |= {int(indices[i]): cells for i, cells in suspects.items()}
        spill.release()
    return training, holdout


def _cases(study: Study, series: list[int], suspects: dict[int, list[Cell]]) -> dict[int, _Case]:
    """Try each series' suspects in turn, keeping blank those that prove wild."""
    if not series:
        return {}
    if _is_approximated(study):
        firsts = _refit(study, {i: [] for i in series})
    else:
        firsts = {i: _attempt(study.model, study.panel, study.results, i, []) for i in series}
    cases = {i: _Case(firsts[i], firsts[i]._replace(suspects=suspects[i])) for i in series}
    for _ in range(_ROUNDS):
        cells = {i: more for i, case in cases.items() if (more := case.next_suspects())}
        if not cells:
            break
        again = cases if _is_joint(study) else cells  # there, every wild cell bears on all series
        blank = {i: cases[i].wild + cells.get(i, []) for i in again}
        for i, without in _refit(study, blank).items():
            if i in cells:
                cases[i].judge(cells[i], without, cells[i][0].column in study.model.outcomes)
    return cases


def _is_joint(study: Study) -> bool:
    return bool(study.options.shared) or study.pooled


def _is_approximated(study: Study) -> bool:
    """Whether the posterior is slow to sample, so that its normal approximation stands in."""
    settings, model = study.options.sampling, study.model
    if settings is None or settings.method == "laplace" or settings.mixture:
        return False
    return not settings.selects(model) and (
        model.sampler_hints.needs_priors or study.pooled or settings.uses_particles(model)
    )


def _options(study: Study) -> Options:
    """The options of a refit, which follows no path of γ but shares the fit's compiled programs."""
    options = study.options
    if options.minimax:
        kalman = {"robust": False, "kappa": None, "panel": None, "hold_variances": False}
        return replace(options, gamma=math.inf, **kalman)
    if _is_approximated(study):
        quick = replace(options.settings, method="laplace", chains=1, draws=1000, particles=None)
        return replace(options, sampling=quick)
    return options


def _refit(study: Study, blank: dict[int, list[Cell]]) -> dict[int, _Attempt]:
    """Fit some series again with some of their cells blank, as the user could."""
    model, options = study.model, _options(study)
    indices = np.array(sorted({*blank, *(np.flatnonzero(study.ok) if _is_joint(study) else ())}))
    gaps = "zero" if options.gaps == "zero" else "mean"
    records = _blanked(study.records, indices, blank)
    panel = build(records, model, gaps, options.holdout, width=study.panel.y.shape[1])
    places = np.arange(len(indices))
    if options.sampling is None and not _is_joint(study):
        places = np.resize(places, devices.alike(len(indices), int(study.ok.sum())))
    results = tasks.work(tasks.Task("", model, panel.subset(places), options.among(indices)))
    residuals = results.kalman.from_origin.residuals[: len(indices)]
    known = replace(panel, y=panel.training_y)
    suspects = outliers.suspects(model, known, residuals, panel.before(panel.train))
    return {
        i: _attempt(model, panel, results, place, suspects.get(place, []))
        for place, i in enumerate(indices.tolist())
        if i in blank
    }


def _blanked(records: Records, indices: np.ndarray, blank: dict[int, list[Cell]]) -> Records:
    rows = np.flatnonzero(np.isin(records.series, indices))
    series, ticks = records.series[rows], records.ticks[rows]
    values = {name: column[rows] for name, column in records.values.items()}
    for i, cells in blank.items():
        for cell in cells:
            values[cell.column][(series == i) & (ticks == cell.tick)] = np.nan
    keys = records.keys.iloc[indices].reset_index(drop=True)
    return replace(
        records, keys=keys, series=np.searchsorted(indices, series), ticks=ticks, values=values
    )


def _attempt(
    model: Model, panel: Panel, results: Results, i: int, suspects: list[Cell]
) -> _Attempt:
    mean, variance = (part[i, : panel.train[i]] for part in results.kalman.from_origin[:2])
    with np.errstate(all="ignore"):
        errors = (panel.y[i, : panel.train[i]] - mean) / np.sqrt(variance)
        if model.data_needs.counts is not None:
            errors = results.kalman.from_origin.residuals[i, : panel.train[i]]
        logs = -(np.log(variance) + errors**2) / 2
    densities = {
        (int(panel.ticks(i, t)), k): logs.item(t, k) for t, k in np.argwhere(np.isfinite(logs))
    }
    return _Attempt(take(results.kalman.solution, i), densities, suspects)


def _effect(study: Study, case: _Case) -> tuple[str, bool]:
    """A sentence on how the estimates move without the wild cells, and whether that is serious."""
    without = f"With {'it' if len(case.wild) == 1 else 'them'} left blank"
    if not case.first.ok:
        return f"{without}, the series can be fitted.", True
    before, after, parameters = case.first.solution, case.best.solution, study.model.parameters()
    errors = np.sqrt(np.abs([np.diagonal(fit.hessian_cov) for fit in (after, before)]))
    error = np.where(errors[0] > 0, *errors)  # an estimate on a boundary has none
    moves = np.nan_to_num(np.abs(after.params - before.params) / np.where(error > 0, error, np.inf))
    moved = [j for j in np.argsort(-moves) if moves[j] >= _NOTICED]
    moved = [j for j in moved if not parameters[j].is_variance] or moved
    without += ", in the Kalman fit" * study.options.minimax
    without += ", in the quick approximation" * _is_approximated(study)
    if not moved:
        return f"{without}, no estimate moves by as much as half a standard error.", False
    most = moves[moved[0]]
    # Effects and carry-over matter more to a reader than an intercept or a season's waves do.
    moved.sort(key=lambda j: parameters[j].linear and not parameters[j].column)
    changes = "; ".join(
        f"{parameters[j].name} would be {_figure(after.params[j])} instead of "
        f"{_figure(before.params[j])}"
        for j in moved[:_SHOWN]
    )
    return (
        f"{without}, {changes}. The largest move is {most:,.1f} standard errors.",
        most > _SERIOUS,
    )


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def _note(study: Study, i: int, cells: list[Cell], effect: str, is_serious: bool) -> WildCell:
    sentences, outcomes = [], [cell for cell in cells if cell.column in study.model.outcomes]
    for cell in cells[:_NAMED]:
        value, place = study.records.locate(i, cell.tick, cell.column)
        when = study.panel.calendar.label(cell.tick)
        when = f"period {when}" if study.panel.calendar.tick == "number" else when
        benchmark = (
            "what the other periods lead one to expect" if cell in outcomes else "its other values"
        )
        sentences.append(
            f"'{cell.column}' is {value:,.10g} in {when}{place}, far from {benchmark}."
        )
    for column in dict.fromkeys(cell.column for cell in cells[_NAMED:]):
        ticks = sorted(cell.tick for cell in cells[_NAMED:] if cell.column == column)
        sentences.append(f"So is '{column}' in {listing(map(study.panel.calendar.label, ticks))}.")
    event = _IF_RIGHT * bool(outcomes)
    is_serious |= max(cells).distance > outliers.ABSURD
    return WildCell(i, f"{' '.join(sentences)} {effect} {_ADVICE}{event}", bool(is_serious))
