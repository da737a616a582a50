"""Sentences on what a reader should know about each series' results."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from dynmkt.data.panel import Note
from dynmkt.data.records import describe
from dynmkt.errors import counted, listing
from dynmkt.estimation.conservatism import CRITICAL
from dynmkt.estimation.solution import Standing
from dynmkt.workflow.analysis import rounding
from dynmkt.workflow.analysis.base import Analysis, cached
from dynmkt.workflow.analysis.evidence import significance
from dynmkt.workflow.analysis.methods import minimax, pooled
from dynmkt.workflow.inference import outliers

_COLLINEAR = 0.95  # the correlation between two estimates beyond which neither stands alone
_OVERDISPERSED = 3.5  # standard errors by which the variance of the residuals exceeds 1
_LJUNG_BOX_P = 0.001  # strict, so that a batch of sound models seldom gets the note


@cached
def collect(analysis: Analysis) -> list[Note]:
    """Every note, by series."""
    notes = [
        *analysis.panel.notes,
        *_caveats(analysis),
        *_on_estimates(analysis),
        *_outliers(analysis),
    ]
    notes += [*significance.notes(analysis), *rounding.notes(analysis), *analysis.method_notes()]
    return sorted(notes, key=lambda note: note.series)


def warnings(analysis: Analysis) -> list[str]:
    """One message for each kind of repair, wild cell, failure, or effect not estimated."""
    wild = [
        Note(cell.series, "outlier", cell.text) for cell in analysis.wild_cells if cell.is_serious
    ]
    return data_warnings(analysis) + condensed(analysis, [*wild, *_caveats(analysis)])


def data_warnings(analysis: Analysis) -> list[str]:
    """The repairs to the data alone."""
    return list(analysis.records.notes) + condensed(analysis, analysis.panel.notes)


def condensed(analysis: Analysis, notes: Iterable[Note]) -> list[str]:
    by_kind = defaultdict(list)
    for note in notes:
        by_kind[note.kind].append(note)
    messages = []
    for notes in by_kind.values():
        others = len({note.series for note in notes}) - 1
        text = " ".join(note.text for note in notes if note.series == notes[0].series)
        where = (
            f"For {describe(analysis.panel.keys, notes[0].series)}: "
            if analysis.options.layout.by
            else ""
        )
        more = (
            f" {others:,} more series {'has' if others == 1 else 'have'} a note like this."
            if others
            else ""
        )
        messages.append(where + text + more)
    return messages


def _caveats(analysis: Analysis) -> Iterator[Note]:
    for i in np.flatnonzero(~analysis.ok):
        yield Note(int(i), analysis.status[i], f"Not fitted. {analysis.reason[i]}")

    yield from analysis.method_warnings()
    solution, parameters = analysis.estimates.solution, analysis.model.parameters()
    owners = [p.column for p in parameters]
    effects = np.array([c is not None and owners.count(c) == 1 for c in owners])
    names = np.array(
        [
            p.column if is_effect else p.name
            for p, is_effect in zip(parameters, effects, strict=True)
        ]
    )
    for column in dict.fromkeys(
        s.column
        for s in analysis.model.states()
        if s.column and (s.diffuse or s.reported or analysis.model.media_terms.flighted)
    ):
        text = (
            f"The data never pin down the effect of '{column}', which may be always zero or "
            "constant."
        )
        lost = analysis.ok & (analysis.standings[column] == Standing.IDLE)
        yield from (Note(i, "not_estimable", text) for i in np.flatnonzero(lost).tolist())
    unscored = np.zeros(len(analysis.ok), int)
    if analysis.held_out:
        series, time = np.nonzero(
            analysis.panel.before(analysis.panel.length)
            & ~analysis.panel.before(analysis.panel.train)
        )
        variance = analysis.estimates.from_origin.variance[series, time]
        np.add.at(
            unscored,
            series,
            (~np.isnan(analysis.panel.y[series, time]) & np.isinf(variance)).any(axis=1),
        )
    for i in np.flatnonzero(unscored).tolist():
        yield Note(
            i,
            "unscored",
            f"Accuracy from the origin leaves out {counted(unscored[i], 'period')}. Their "
            "forecasts need a state or an effect that the training periods do not determine.",
        )
    inseparable = solution.standing == Standing.TANGLED
    for i, j in np.argwhere(analysis.ok[:, None] & (solution.standing >= Standing.IDLE)).tolist():
        if parameters[j].alike and not parameters[j].column:
            continue  # its channel's note covers it
        if solution.standing[i, j] == Standing.IDLE:
            cause = (
                "never varies in a way that reaches the outcome"
                if parameters[j].column
                else "plays no part"
            )
            if names[j] in analysis.model.media and not analysis.panel.inputs.means[names[j]][i]:
                cause = "never runs"
            yield Note(
                i,
                "not_estimable",
                f"'{names[j]}' {cause} in the training periods, so its effect cannot be estimated.",
            )
        elif solution.standing[i, j] == Standing.CONSTANT:
            yield Note(
                i,
                "not_estimable",
                f"'{names[j]}' is constant in the training periods, to within rounding, so its "
                "effect cannot be estimated: the baseline includes it.",
            )
        elif solution.standing[i, j] == Standing.RIDGE:
            if j == (group := np.flatnonzero(solution.standing[i] == Standing.RIDGE))[0]:
                yield Note(
                    i,
                    "ridge",
                    f"Other values of {listing(names[group])} fit equally well, as when an AR "
                    "root and an MA root cancel, so these have no standard errors. The forecasts "
                    "can be used, but a model with fewer terms would fit as well.",
                )
        elif j == (group := np.flatnonzero(solution.tangled[i, j] & inseparable[i]))[0]:
            verb = (
                "cannot be told apart, so none has"
                if len(group) > 1
                else "is not identified, so it does not have"
            )
            yield Note(
                i,
                "inseparable",
                f"{listing(names[group])} {verb} an estimate of its own."
                + _joint(analysis, i, group),
            )

    free = (solution.standing == Standing.FREE) & effects & analysis.ok[:, None]
    cov = solution.hessian_cov
    variance = np.diagonal(cov, axis1=1, axis2=2)
    collinear = cov**2 > _COLLINEAR**2 * variance[:, :, None] * variance[:, None, :]
    for i, j, k in np.argwhere(
        np.triu(collinear, 1) & free[:, :, None] & free[:, None, :]
    ).tolist():
        pair = np.array([j, k])
        yield Note(
            i,
            "collinear",
            f"{listing(names[pair])} move almost together, so their separate effects are poorly "
            f"determined.{_joint(analysis, i, pair)}",
        )


def _outliers(analysis: Analysis) -> Iterator[Note]:
    """The wild cells that the fit named, or else a series' worst error if it is beyond chance.

    A fit that was saved in format 1 named none.
    """
    yield from (Note(cell.series, "outlier", cell.text) for cell in analysis.wild_cells)
    worst = outliers.worst_errors(analysis.results.kalman.from_origin.residuals)[..., 0]
    worst[[cell.series for cell in analysis.wild_cells]] = False
    for i, t in np.argwhere(worst & analysis.ok[:, None]).tolist():
        when = analysis.panel.calendar.label(analysis.panel.ticks(i, t))
        yield Note(
            i,
            "outlier",
            f"'{analysis.model.outcomes[0]}' is {analysis.outcomes[i, t, 0]:,.6g} in {when}, far "
            "from its prediction, and may sway the estimates. If it is an error, leave it blank. "
            "If an event caused it, add a control for that.",
        )


def _joint(analysis: Analysis, i: int, group: np.ndarray) -> str:
    """The combined effect of some media, or of some controls, at their mean levels."""
    model = analysis.model
    columns = [model.parameters()[j].column for j in group]
    alone = len(model.outcomes) == 1 and all(model.parameters()[j].linear for j in group)
    if not alone or not any(set(columns) <= set(role) for role in (model.media, model.controls)):
        return ""
    places = [(model.media + model.controls).index(column) for column in columns]
    levels = analysis.estimates.regressor_means[i, places]
    total = levels @ analysis.estimates.solution.params[i, group]
    error = np.sqrt(max(levels @ analysis.cov[i][np.ix_(group, group)] @ levels, 0))
    effect = f"{total:.4g} (standard error {error:.2g})"
    return f" Together, at their mean levels, their immediate effect is {effect}."


def _on_estimates(analysis: Analysis) -> Iterator[Note]:
    parameters = analysis.model.parameters()
    names = [p.name for p in parameters]
    estimates, solution = analysis.estimates, analysis.estimates.solution
    autocorrelated = analysis.diagnostics(None)["ljung_box"].p_value < _LJUNG_BOX_P
    for i in np.flatnonzero(analysis.ok).tolist():
        rows = list(
            zip(names, solution.params[i].tolist(), solution.standing[i].tolist(), strict=True)
        )
        if bound := [
            f"{name} = {value:g}" for name, value, standing in rows if standing == Standing.AT_BOUND
        ]:
            yield Note(
                i,
                "boundary",
                f"The optimum is on a boundary ({', '.join(bound)}). A parameter there has no "
                "standard error, and those of the rest take it as known.",
            )
        estimated = {name: value for name, value, standing in rows if standing != Standing.FIXED}
        if analysis.structure:
            text = f"The training data favour {analysis.structure['structure'][i]}."
            yield Note(i, "structure", f"{text} The variances are averages over all structures.")
        yield from (Note(i, "model", text) for text in analysis.model.reporting.notes(estimated))
        if analysis.options.shared:
            yield Note(
                i,
                "shared",
                f"All {analysis.ok.sum():,} series share {listing(analysis.options.shared)}. "
                "Intervals for totals over series take their errors as independent, and so are too "
                "narrow."
                + " The minimax fit takes what is shared as known."
                * bool(solution.inverse_gamma[i]),
            )
        if analysis.options.pooled:
            yield from pooled.notes(analysis, i)
        if solution.rival_gap[i] < CRITICAL / 2:
            rival = [
                f"{name} {value:.3g}"
                for name, value in zip(names, solution.rival[i], strict=True)
                if not np.isnan(value)
            ]
            yield Note(
                i,
                "rival",
                f"Another optimum fits almost as well, only {solution.rival_gap[i]:.2g} lower in "
                f"the criterion: {', '.join(rival)}. The intervals do not allow for it.",
            )
        if (
            analysis.model.engine.linear
            and not (analysis.options.minimax or analysis.options.pooled)
            and not (analysis.options.sampling and analysis.options.sampling.mixture)
            and estimates.jarque_bera.rejects[i]
        ):
            yield Note(
                i,
                "non_normal",
                "The residuals are not normal, so "
                + (
                    "Rubel and Naik (2017) advise the minimax filter: try robust, or --robust."
                    if analysis.options.sampling is None
                    else f"try {'a log outcome or ' * (not analysis.model.log)}Student-t errors."
                ),
            )
        if analysis.model.data_needs.counts is not None:
            errors = estimates.from_origin.residuals[i]
            errors = errors[np.isfinite(errors)]
            if np.sum(errors**2) > len(errors) + _OVERDISPERSED * np.sqrt(2 * len(errors)):
                yield Note(
                    i,
                    "overdispersed",
                    "The counts scatter more than their family allows, so the intervals are too "
                    "narrow. Add what the model misses, or use the negative binomial family with "
                    "the same exposure.",
                )
        if autocorrelated[i].any():
            yield Note(
                i,
                "autocorrelated",
                "The errors run in patterns (Ljung-Box p < 0.001), so the model misses something, "
                "such as a trend or a season, and its intervals may be too narrow.",
            )
        if solution.inverse_gamma[i] > 0:
            yield Note(
                i,
                "conservative",
                "The minimax filter's variances are bounds and not error variances, so its "
                "prediction intervals are wider than its estimates of the variances imply.",
            )
            yield from minimax.notes(analysis, i)
            if solution.margin[i] <= 0:
                yield Note(
                    i,
                    "not_guaranteed",
                    "At this gamma the minimax filter exists, but its worst-case bound is not "
                    "guaranteed.",
                )
        for name, other in analysis.filters.items():
            if other.estimates.one_step.status[i]:
                yield Note(
                    i,
                    "holdout_failed",
                    f"The {name} filter fails in the holdout, so it has no one-step accuracy "
                    "there.",
                )
