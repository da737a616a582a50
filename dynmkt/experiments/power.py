"""What a test in some regions could detect. Early periods choose them, and later ones judge."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from dynmkt.experiments import lift, placebos
from dynmkt.experiments.counterfactual import (
    EARLY,
    LEAST_HISTORY,
    Evidence,
    Filtered,
    Noise,
    Weights,
    learnt_prior,
)
from dynmkt.experiments.market import Gap, Market
from dynmkt.experiments.placebos import Regions
from dynmkt.forecasting.accuracy import Z95

LEAST_HELD_OUT = 8  # observed periods
_REFERENCES = 16  # random groups of a like size, for the prior and for placebos in space
_ORIGINS = 8  # of the placebos in the held-out periods
_FINALISTS = 2  # sets of one size with the least relative error. The cheapest set joins them.


class Sensitivity(NamedTuple):
    """How well a test measures the logarithm of its regions' total.

    Attributes:
        claimed: The standard error that the analysis will report.
        true: The standard deviation that its error will really have.
        leverage: The lift, as a share of the counterfactual, for a unit of that logarithm.
    """

    claimed: float
    true: float
    leverage: float

    def power(self, relative_lift: Float[np.ndarray, " effect"]) -> Float[np.ndarray, " effect"]:
        """The chance that the 95% interval excludes zero."""
        shift = np.log(np.maximum(1 + relative_lift / self.leverage, 1e-300))
        return sum(ndtr((sign * shift - Z95 * self.claimed) / self.true) for sign in (1, -1))  # pyright: ignore

    def detectable(self, power: float, sign: int) -> float:
        """The least relative lift of this sign that is found with that chance."""
        return self.leverage * float(
            np.expm1(sign * (Z95 * self.claimed + ndtri(power) * self.true))
        )


class Appraisal(NamedTuple):
    """One set of regions and one length of test.

    Attributes:
        early, held_out: The sensitivity on the periods that chose the set, and on the later ones.
        own, others: The scores of placebos in the later periods: in this set, and in random ones.
    """

    regions: Regions
    horizon: int
    early: Sensitivity
    held_out: Sensitivity
    own: Float[np.ndarray, " placebo"]
    others: Float[np.ndarray, " placebo"]


class Task(NamedTuple):
    """Sets of about one size. `early` is the `market` without its held-out periods."""

    early: Market
    market: Market
    sets: list[Regions]
    horizons: list[int]
    seed: int


def least_periods(horizon: int) -> int:
    return LEAST_HISTORY + horizon + max(horizon, LEAST_HELD_OUT)


def choosing_periods(periods: int, horizon: int) -> int:
    """How many of the first periods choose the regions. Both parts must have room for a test."""
    most = periods - max(horizon, LEAST_HELD_OUT)
    return int(np.clip(round(EARLY * periods), LEAST_HISTORY + horizon, most))


def appraise(task: Task) -> list[Appraisal]:
    """The best few sets on the early periods, at each length. Sets with many blanks are cut."""
    market, split, rng = task.market, task.early.history, np.random.default_rng(task.seed)
    size = int(np.median([len(regions) for regions in task.sets]))
    groups = [g for (g,) in placebos.pretended(market.untreated, [size], _REFERENCES, rng)]
    references = list(filter(None, (_History.of(task, group) for group in groups)))
    prior = learnt_prior([reference.whole for reference in references])
    finalists = [(_History.of(task, regions), early) for regions, early in _finalists(task)]
    appraisals = []
    for horizon in task.horizons:
        windows = (market.history - split) / horizon  # how many placebos in time do not overlap
        others = np.array([r.scores(horizon, prior) for r in references]).ravel()
        factor = placebos.widening(others, len(references) * windows)
        for history, early in finalists:
            if history is None or horizon not in early:
                continue
            own = history.scores(horizon, prior) / factor
            claimed = history.sensitivity(horizon, prior, history.whole, history.recent)
            true = history.sensitivity(horizon, prior, history.held_out)
            if claimed and true:
                # The model's error on the held-out periods is checked against the placebos' own.
                ratio = claimed.true / true.true
                error = true.true * factor * placebos.widening(own * ratio, windows)
                judged = Sensitivity(claimed.true * factor, error, claimed.leverage)
                scores = own, others / factor
                appraisals.append(
                    Appraisal(history.regions, horizon, early[horizon], judged, *scores)
                )
    return appraisals


def _finalists(task: Task) -> Iterator[tuple[Regions, dict[int, Sensitivity]]]:
    """The best sets by the early periods alone, with their sensitivities there."""
    early, fits = task.early, []
    for regions in task.sets:
        if (gap := early.gap(regions)).seen(early.history - max(task.horizons)) >= LEAST_HISTORY:
            filtered = Filtered(gap)
            origins = [filtered.evidence(early.history - horizon) for horizon in task.horizons]
            fits.append((regions, gap, origins, filtered.evidence(early.history).noise))
    prior, scored = learnt_prior([noise for *_, noise in fits]), []
    for regions, gap, origins, noise in fits:
        each = zip(task.horizons, origins, strict=True)
        by_horizon = {h: _sensitivity(gap, [origin], h, prior, noise) for h, origin in each}
        if known := {h: s for h, s in by_horizon.items() if s}:
            scored.append((regions, known))
    errors = np.array(
        [np.mean([s.true * s.leverage for s in known.values()]) for _, known in scored]
    )
    sizes = np.array([early.sizes[regions].sum() for regions, _ in scored])
    for i in sorted({*np.argsort(errors)[:_FINALISTS], *np.argsort(errors * sizes)[:1]}):
        yield scored[i]


def _sensitivity(
    gap: Gap,
    origins: list[Evidence],
    horizon: int,
    prior: Weights,
    noise: Noise,
    recent: Noise | None = None,
) -> Sensitivity | None:
    """The median over tests from some origins, if any has an outcome, given these variances."""
    sums = np.ones((1, horizon))
    tests = [
        lift.totals(gap, origin._replace(noise=noise, recent=recent), prior, sums)
        for origin in origins
    ]
    rows = [(t.log_se[0], 1 + t.offset[0] / t.expected[0]) for t in tests if t.expected[0] > 0]
    if not rows:
        return None
    error, leverage = map(float, np.median(rows, axis=0))
    return Sensitivity(error, error, leverage)


class _History(NamedTuple):
    """A set of regions over all the periods. `origins` lie in the held-out ones, latest first."""

    regions: Regions
    gap: Gap
    origins: dict[int, list[Evidence]]
    whole: Noise
    recent: Noise | None
    held_out: Noise

    @classmethod
    def of(cls, task: Task, regions: Regions) -> "_History | None":
        gap, split, end = task.market.gap(regions), task.early.history, task.market.history
        if gap.seen(split) < LEAST_HISTORY or gap.seen(end) - gap.seen(split) < LEAST_HELD_OUT:
            return None
        filtered, origins = Filtered(gap), {}
        for horizon in task.horizons:
            count = min(
                _ORIGINS, 1 + 2 * (end - horizon - split) // horizon, end - horizon - split + 1
            )
            times = np.linspace(end - horizon, split, count).round().astype(int)
            origins[horizon] = [filtered.evidence(time) for time in times]
        *_, whole, recent = filtered.evidence(end)
        return cls(
            regions, gap, origins, whole, recent, whole.since(filtered.evidence(split).noise)
        )

    def scores(self, horizon: int, prior: Weights) -> Float[np.ndarray, " placebo"]:
        sums = np.ones((1, horizon))
        return np.hstack(
            [lift.totals(self.gap, e, prior, sums).score for e in self.origins[horizon]]
        )

    def sensitivity(self, horizon: int, prior: Weights, *noises: Any) -> Sensitivity | None:
        return _sensitivity(self.gap, self.origins[horizon][:3], horizon, prior, *noises)
