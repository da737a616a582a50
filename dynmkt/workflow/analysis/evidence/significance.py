"""Which inputs have an effect that cannot be told from zero at the 95% level.

Most effects are judged by the parameters and states that carry them, which costs nothing beyond
the fit. Where those do not tell the whole story, the interval of the channel's return decides.
A lift test that clearly found an effect settles the question.
"""

from collections.abc import Iterator

import numpy as np
import scipy
from jaxtyping import Bool, Float

from dynmkt.data.panel import Note
from dynmkt.errors import listing
from dynmkt.estimation.solution import Standing
from dynmkt.models import Model
from dynmkt.workflow.analysis import returns
from dynmkt.workflow.analysis.base import Analysis, cached
from dynmkt.workflow.analysis.evidence import calibration, confounding

KIND = "could_be_zero"


@cached
def could_be_zero(analysis: Analysis) -> Bool[np.ndarray, "series driver"]:
    """By series and input, whether an estimated effect on the first outcome could be zero.

    An effect that could not be estimated at all is left out, as it has a note of its own.
    """
    model = analysis.model
    if not analysis.ok.any():
        return np.zeros((len(analysis.ok), len(model.drivers)), bool)
    doubtful = by_estimates(analysis).copy()
    undeclared = any(not (_parameters(model, c) or _states(model, c)) for c in model.media)
    # With several outcomes, or flights that wear out, an effect passes through other parameters.
    if model.media and (undeclared or len(model.outcomes) > 1 or model.media_terms.flighted):
        average = returns.default(analysis).by_series[:, :, 0, 0]
        doubtful[:, : len(model.media)] |= spans_zero(average[..., 1], average[..., 2])
    doubtful[:, : len(model.media)] |= confounding.could_be_season(analysis)
    doubtful[:, : len(model.media)] &= ~calibration.shows_effect(analysis)
    return (
        doubtful
        & analysis.ok[:, None]
        & (returns.standings(analysis, model.drivers) < Standing.IDLE)
    )


@cached
def by_estimates(analysis: Analysis) -> Bool[np.ndarray, "series driver"]:
    """By series and input, whether all the parameters and states of its effect could be zero."""
    model = analysis.model
    doubtful = np.zeros((len(analysis.ok), len(model.drivers)), bool)
    for j, column in enumerate(model.drivers):
        tests = [_path_could_be_zero(analysis, name) for name in _states(model, column)]
        if places := _parameters(model, column):
            tests.append(_parameters_could_be_zero(analysis, places))
        doubtful[:, j] = bool(tests) and np.all(tests, axis=0)
    return doubtful


def spans_zero(
    lower: Float[np.ndarray, "*shape"], upper: Float[np.ndarray, "*shape"]
) -> Bool[np.ndarray, "*shape"]:
    """Whether each interval fails to rule zero out. One that is missing rules nothing out."""
    return ~((lower > 0) | (upper < 0))


def notes(analysis: Analysis) -> Iterator[Note]:
    """One note for each series that has such effects."""
    drivers, doubtful = np.array(analysis.model.drivers, object), could_be_zero(analysis)
    for i in np.flatnonzero(doubtful.any(axis=1)).tolist():
        names = listing(drivers[doubtful[i]])
        yield Note(
            i,
            KIND,
            f"The effect of {names} cannot be told from zero, so whatever is credited to it may "
            "be noise."
            if doubtful[i].sum() == 1
            else f"The effects of {names} cannot be told from zero, so whatever is credited to "
            "them may be noise.",
        )


def _parameters(model: Model, column: str) -> list[int]:
    """The places of an input's coefficients.

    A channel's also include those that are per unit of its response, such as a synergy.
    """
    return [
        j
        for j, p in enumerate(model.parameters())
        if p.column == column
        or (column in model.media and p.units.get(column, 1) <= 0 and not p.is_variance)
    ]


def _states(model: Model, column: str) -> list[str]:
    return list(dict.fromkeys(s.name for s in model.states() if s.column == column and s.name))


def _parameters_could_be_zero(analysis: Analysis, places: list[int]) -> Bool[np.ndarray, " series"]:
    """A Wald test that some parameters are all zero.

    It also serves a posterior whose prior rules out one sign. There no interval reaches zero
    whatever the data say, but the mean can still lie within two standard deviations of it.
    """
    solution = analysis.estimates.solution
    standing, estimate = solution.standing[:, places], analysis.midpoints[:, places]
    free = (standing == Standing.FREE) & analysis.ok[:, None]
    cov = np.where(free[:, :, None] & free[:, None], analysis.cov[:, places][:, :, places], 0)
    cov = np.where(np.isfinite(cov), cov, 0)
    deviation = np.sqrt(np.maximum(np.diagonal(cov, axis1=1, axis2=2), 0))
    scale = np.where(deviation > 0, deviation, np.inf)
    t, correlation = np.where(free, estimate, 0) / scale, cov / scale[:, :, None] / scale[:, None]
    statistic = np.einsum("si,sij,sj->s", t, np.linalg.pinv(correlation, hermitian=True), t)
    doubtful = statistic <= scipy.special.chdtri(np.maximum(free.sum(axis=1), 1), 0.05)
    if len(places) == 1:  # a spike at zero can reach into the interval however large the slab is
        doubtful |= spans_zero(*(analysis.params[end][:, places[0]] for end in ("lower", "upper")))
    # A value that the user fixed, or that ended on a bound other than zero, has no test.
    pinned = np.isin(standing, (Standing.FIXED, Standing.AT_BOUND)) & (estimate != 0)
    return doubtful & ~pinned.any(axis=1) & (standing != Standing.FIXED).any(axis=1)


def _path_could_be_zero(analysis: Analysis, name: str) -> Bool[np.ndarray, " series"]:
    """Whether an effect that varies in time lies, on average, within its 95% margin of zero."""
    if name not in analysis.paths:  # the model does not show this state
        return np.zeros(len(analysis.ok), bool)
    estimate, lower, upper = analysis.paths[name]
    seen = analysis.panel.before(analysis.panel.length) & np.isfinite(upper)
    size, margin = (np.where(seen, x, 0).sum(axis=1) for x in (abs(estimate), (upper - lower) / 2))
    return size <= margin
