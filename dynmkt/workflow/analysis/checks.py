"""The checks behind each series' verdict. docs/reference/warnings.md gives their rules."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from dynmkt.data.panel import Note
from dynmkt.forecasting.baselines import naive
from dynmkt.report.formats import number
from dynmkt.workflow.analysis import media_checks, notes, returns
from dynmkt.workflow.analysis.base import Analysis, cached
from dynmkt.workflow.inference.check import Check, verdict
from dynmkt.workflow.inference.influence import UNTRIED

# By check: the kinds of note that make it warn, and what it says if there is none.
_FROM_NOTES = {
    "convergence": (
        ("not_mixed", "diverged", "poor_weights", "collapsed", "rival", "rounding"),
        "The estimation converged.",
    ),
    "identification": (("not_estimable", "inseparable"), "Every effect could be estimated."),
    "collinearity": (
        ("collinear",),
        "No two inputs are so correlated that their effects cannot be told apart.",
    ),
    "wild_cells": (("wild",), "No cell was found to sway the estimates."),
    "residuals": (("autocorrelated", "overdispersed"), "The errors show no strong pattern."),
    "lift_tests": (
        ("lift_conflict", "lift_unused", "lift_extrapolated"),
        "The model agrees with the lift tests.",
    ),
    "model": ((), ""),
}
_CHECK_OF = {kind: name for name, (kinds, _) in _FROM_NOTES.items() for kind in kinds}
_UNMIXED = 1.1  # the R-hat at which chains plainly disagree
_WORSE = 1.5  # the holdout's mean absolute error over that of a naive forecast
_CHANCE = 2.0  # what chance can add to that ratio in one period
_FEWEST = 3  # outcomes in the holdout by which its intervals can be judged
_FACTOR = 2  # within which the whole interval of a well measured return lies


@cached
def by_series(analysis: Analysis) -> list[list[Check]]:
    """Each series' checks. One that was not fitted has only the check that says so."""
    checks: list[list[Check]] = [[] for _ in analysis.ok]
    for i in np.flatnonzero(~analysis.ok).tolist():
        checks[i].append(Check(i, "convergence", "fail", (), f"Not fitted. {analysis.reason[i]}"))
    if analysis.ok.any():
        of_media = media_checks.run(analysis)
        ahead = (*_holdout(analysis), *_coverage(analysis)) if analysis.options.holdout else ()
        for check in (*_from_notes(analysis), *ahead, *of_media, *analysis.stress):
            checks[check.series].append(check)
    return checks


def reminder(analysis: Analysis) -> list[str]:
    """A sentence on any verdicts that are not reliable, for figures that are shown without them."""
    verdicts = Counter(verdict(by_series(analysis)[i]) for i in analysis.fitted().tolist())
    where = " in {:,} series" * (len(analysis.ok) > 1)
    named = [n + where.format(verdicts[n]) for n in ("unreliable", "caution") if n in verdicts]
    text = f"The fit's verdict is {' and '.join(named)}. Its report says why."
    return [text] * bool(named)


def doubted(analysis: Analysis) -> Bool[np.ndarray, "series channel"]:
    """Whether some check that does not pass bears on each channel."""
    media = analysis.model.media
    return np.array(
        [
            [any(k.status != "pass" and c in (k.columns or media) for k in checks) for c in media]
            for checks in by_series(analysis)
        ]
    )


def well_measured(analysis: Analysis) -> Bool[np.ndarray, "series channel"]:
    """Whether each return is known to within a factor of two, and no check doubts it."""
    estimate, lower, upper = np.moveaxis(returns.default(analysis).by_series[:, :, 0, 0], -1, 0)
    ends = np.stack([lower, upper]) / np.where(estimate != 0, estimate, np.nan)
    return ((ends > 1 / _FACTOR) & (ends < _FACTOR)).all(axis=0) & ~doubted(analysis)


def _from_notes(analysis: Analysis) -> Iterator[Check]:
    of_model = {note.kind for note in analysis.method_warnings()} - {"no_evidence"}
    cells = (cell for cell in analysis.wild_cells if cell.is_serious or UNTRIED in cell.text)
    wild = (Note(cell.series, "wild", cell.text) for cell in cells)
    texts = defaultdict(list)
    for note in (*notes.collect(analysis), *wild):
        if name := _CHECK_OF.get(note.kind, "model" * (note.kind in of_model)):
            texts[note.series, name].append(note.text)
    sampling, drivers = analysis.options.sampling, analysis.model.drivers
    silent = {"model", *["lift_tests"] * (not (sampling and sampling.lifts))}
    r_hat = analysis.summary.get("r_hat", np.ones(len(analysis.ok)))
    for i in analysis.fitted().tolist():
        for name, (_, all_well) in _FROM_NOTES.items():
            if text := " ".join(texts.get((i, name), ())):
                status = "fail" if name == "convergence" and r_hat[i] > _UNMIXED else "warn"
                named = (c for c in drivers if f"'{c}'" in text and name != "wild_cells")
                yield Check(i, name, status, tuple(named), text)
            elif name not in silent:
                yield Check(i, name, "pass", (), all_well)


def forecasts(analysis: Analysis) -> tuple[Float[np.ndarray, "2 series time"], np.ndarray]:
    """The first outcome's forecast from the end of training, and a naive one.

    Also says for each series whether the naive forecast repeats the last season or the last value.
    """
    panel, actual = analysis.panel, analysis.outcomes[..., :1]
    history = np.where(panel.before(panel.train)[..., None], actual, np.nan)
    season = panel.calendar.season or 1
    is_seasonal = (panel.train >= season) & (season > 1)
    plain = np.where(is_seasonal[:, None, None], naive(history, season)[0], naive(history, 1)[0])
    return np.stack([analysis.band("from_origin")[0][..., :1], plain])[..., 0], is_seasonal


def _holdout(analysis: Analysis) -> Iterator[Check]:
    panel, (both, is_seasonal) = analysis.panel, forecasts(analysis)
    errors = np.abs(both - analysis.outcomes[..., 0])
    scored = np.isfinite(errors).all(axis=0) & ~panel.before(panel.train)
    ours, theirs = np.where(scored, errors, 0).sum(axis=2) / np.maximum(scored.sum(axis=1), 1)
    # A few periods can flatter the naive forecast, or wrong the model, by chance.
    before = np.isfinite(errors[1]) & panel.before(panel.train)
    usual = np.where(before, errors[1], 0).sum(axis=1) / np.maximum(before.sum(axis=1), 1)
    allowed = np.maximum(1 + _CHANCE / np.maximum(scored.sum(axis=1), 1) ** 0.5, _WORSE)
    allowed *= np.maximum(theirs, usual)
    for i in np.flatnonzero(analysis.ok & scored.any(axis=1)).tolist():
        rival = "the same period a season earlier" if is_seasonal[i] else "the last outcome"
        text = (
            f"In the holdout the forecast misses by {number(ours[i])} on average, and repeating "
            f"{rival} misses by {number(theirs[i])}."
        )
        if worse := sum(ours[i] > times * allowed[i] for times in (1, 2)):
            text += " The model lacks something that matters, such as a season or a control."
        yield Check(i, "holdout", ("pass", "warn", "fail")[worse], (), text)


def _coverage(analysis: Analysis) -> Iterator[Check]:
    """Whether the forecast's 95% intervals hold at least half of the first outcome's holdout.

    The limit is low because errors from one origin run together, so that one chance shock can
    leave many periods outside. A binomial test would often reject a model that is right.
    """
    scores = analysis.accuracy["from_origin"]
    share, periods = scores["coverage"][:, 0], scores["periods"][:, 0]
    for i in np.flatnonzero(analysis.ok & (periods >= _FEWEST)).tolist():
        text = (
            f"The forecast's 95% intervals hold {share[i] * periods[i]:,.0f} of the "
            f"{periods[i]:,} outcomes in the holdout."
        )
        if is_low := share[i] < 0.5:
            text += (
                " Either the market changed in those periods or the intervals are too narrow. Add "
                "a control for what changed, or use a model whose level can move."
            )
        yield Check(i, "coverage", "warn" if is_low else "pass", (), text)
