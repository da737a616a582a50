"""The lift of one experiment, in groups of regions that may start at different times."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dynmkt.experiments import lift, placebos
from dynmkt.experiments.counterfactual import (
    FLAT,
    LEAST_HISTORY,
    Evidence,
    Filtered,
    Weights,
    learnt_prior,
)
from dynmkt.experiments.lift import Totals
from dynmkt.experiments.market import Gap, Market
from dynmkt.experiments.placebos import Regions

_IN_SPACE, _IN_TIME = 40, 20  # the most placebos of each kind
_MOST_FITS = 400  # for placebos in space, which has fewer of them if there are many cohorts


class Cohort(NamedTuple):
    """Regions that are treated together. Their lift is counted in the periods [start, stop)."""

    regions: Regions
    start: int
    stop: int


class Placebo(NamedTuple):
    """A test that never ran, with the period in which it would have begun."""

    regions: Regions
    start: int
    total: Totals


class Measurement(NamedTuple):
    """Each cohort's sums, with the errors that the placebos in space call for.

    Attributes:
        by_period: Each period from the start of the data. Before its cohort starts, it is set
            beside a prediction one step ahead. Afterwards the forecast is from the start.
        running: The total up to each period, from the first cohort's start.
        correlation: The correlation of the cohorts' errors, for `lift.combined`.
        widening: The factor by which the placebos in space have scaled every standard error.
    """

    by_period: list[Totals]
    running: list[Totals]
    correlation: float
    widening: float
    in_space: list[Placebo]
    in_time: list[Placebo]


class _Fitted(NamedTuple):
    """A cohort up to its start. The filter's own output is too large to keep for every placebo."""

    cohort: Cohort
    gap: Gap
    evidence: Evidence
    residuals: Float[np.ndarray, " time"]

    def total(self, prior: Weights) -> Totals:
        periods = self.cohort.stop - self.cohort.start
        return lift.totals(self.gap, self.evidence, prior, np.ones((1, periods)))


def _fit(cohort: Cohort, gap: Gap, filtered: Filtered) -> _Fitted:
    evidence = filtered.evidence(cohort.start)
    error, variance = filtered.one_step(evidence, FLAT)
    return _Fitted(cohort, gap, evidence, np.nan_to_num(error / np.sqrt(variance)))


def _correlation(fits: list[_Fitted]) -> float:
    """The mean correlation between the cohorts' errors before any was treated, if positive."""
    if len(fits) < 2:
        return 0.0
    history = min(fit.cohort.start for fit in fits)
    errors = np.array([fit.residuals[:history] for fit in fits])
    errors /= np.maximum(np.linalg.norm(errors, axis=1, keepdims=True), np.finfo(float).eps)
    return max(float((errors @ errors.T)[np.triu_indices(len(fits), 1)].mean()), 0.0)


def measure(market: Market, cohorts: list[Cohort], seed: int) -> Measurement:
    """Each cohort needs `LEAST_HISTORY` observed periods before it starts."""
    first, length = min(cohort.start for cohort in cohorts), market.y.shape[1]
    trials = _in_space(market, cohorts, seed)
    priors = [learnt_prior([t[c].evidence.noise for t in trials]) for c in range(len(cohorts))]
    parts = [[fit.total(prior) for fit, prior in zip(t, priors, strict=True)] for t in trials]
    factor = placebos.widening(np.array([[p.score for p in t] for t in parts]), len(trials))
    in_space = [
        Placebo(
            np.unique(np.concatenate([fit.cohort.regions for fit in trial])),
            first,
            lift.combined(totals, _correlation(trial)).widened(factor),
        )
        for trial, totals in zip(trials, parts, strict=True)
    ]

    gaps = [market.gap(cohort.regions) for cohort in cohorts]
    shifts = _shifts(cohorts, gaps)
    fits, by_period, running, earlier = [], [], [], []
    for cohort, gap, prior in zip(cohorts, gaps, priors, strict=True):
        filtered = Filtered(gap)
        fits.append(fit := _fit(cohort, gap, filtered))
        window = np.arange(cohort.start, cohort.stop)
        before = lift.one_step(gap, *filtered.one_step(fit.evidence, prior))
        each, so_far = (
            lift.totals(gap, fit.evidence, prior, sums.astype(float)).widened(factor)
            for sums in (
                np.arange(cohort.start, length)[:, None] == window,
                np.arange(first, length)[:, None] >= window,
            )
        )
        by_period.append(Totals(*np.hstack([before, each])))
        running.append(so_far)
        origins = (filtered.evidence(cohort.start - shift) for shift in shifts)
        earlier.append([lift.totals(gap, e, prior, np.ones((1, len(window)))) for e in origins])

    correlation, treated = _correlation(fits), np.concatenate([c.regions for c in cohorts])
    in_time = [
        Placebo(treated, first - shift, lift.combined(totals, correlation).widened(factor))
        for shift, *totals in zip(shifts, *earlier, strict=True)
    ]
    known = ([p for p in kind if np.isfinite(p.total.score[0])] for kind in (in_space, in_time))
    return Measurement(by_period, running, correlation, factor, *known)


def _in_space(market: Market, cohorts: list[Cohort], seed: int) -> list[list[_Fitted]]:
    """The same experiment on groups of the controls, each against the other controls."""
    sizes, rng = [len(cohort.regions) for cohort in cohorts], np.random.default_rng(seed)
    most, trials = min(_IN_SPACE, max(_MOST_FITS // len(cohorts), 10)), []
    for groups in placebos.pretended(market.untreated, sizes, most, rng):
        pairs = [
            (cohort._replace(regions=group), market.gap(group))
            for cohort, group in zip(cohorts, groups, strict=True)
        ]
        if all(gap.seen(cohort.start) >= LEAST_HISTORY for cohort, gap in pairs):
            trials.append([_fit(cohort, gap, Filtered(gap)) for cohort, gap in pairs])
    return trials


def _shifts(cohorts: list[Cohort], gaps: list[Gap]) -> list[int]:
    """How far back the whole experiment can be moved, to periods that do not overlap."""
    span = max(cohort.stop for cohort in cohorts) - min(cohort.start for cohort in cohorts)
    return [
        shift
        for shift in range(span, (_IN_TIME + 1) * span, span)
        if all(g.seen(c.start - shift) >= LEAST_HISTORY for c, g in zip(cohorts, gaps, strict=True))
    ]
