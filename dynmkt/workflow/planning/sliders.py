"""The outcome as a function of each channel's total, in a table that a page can interpolate.

report/planner.js does the arithmetic of `Sliders` in the browser.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from dynmkt.estimation.solution import Standing
from dynmkt.forecasting.accuracy import Z95
from dynmkt.forecasting.histories import is_additive
from dynmkt.report.front.sliders import Sliders, products
from dynmkt.workflow.analysis import returns
from dynmkt.workflow.planning import limited, solving
from dynmkt.workflow.planning.appraisal import Appraiser

_MULTIPLES = (0, 0.0005, 0.005, 0.03, 0.1, 0.25, 0.45, 0.7, 1, 1.25, 1.6, 2)
_FURTHER = (2.5, 3.2, 4, 5, 6.5, 8)  # as far as a plan needs
_CLOSE = 0.002  # the error that needs no terms for pairs of channels


def tabulate(appraiser: Appraiser, planned: np.ndarray) -> Sliders | None:
    """Sliders for the channels that cost money and whose effect is known, or None if none is."""
    analysis, problem = appraiser.analysis, appraiser.problem
    shape, media = limited.pattern(problem), analysis.model.media
    unit, reference, plan = (
        problem.money(s).sum(axis=(0, 1)) for s in (shape, problem.current, planned)
    )
    is_known = returns.standings(analysis, media)[analysis.fitted()] < Standing.IDLE
    if not len(places := np.flatnonzero((unit > 0) & is_known.any(axis=0))):
        return None
    unit, count = unit[places], len(places)
    start, plan = np.rint(reference[places] / unit), plan[places] / unit
    further = [
        m for m, before in zip(_FURTHER, (2, *_FURTHER), strict=False) if before < plan.max()
    ]
    multiples = np.array([*_MULTIPLES, *further])

    def spend(moved: np.ndarray) -> np.ndarray:
        spend = problem.current.copy()
        spend[..., places] = moved * shape[..., places]
        return spend

    def gains(moved: np.ndarray) -> np.ndarray:
        return 0 * appraiser.levels if (moved == start).all() else appraiser.gains(spend(moved))

    def moments(moved: np.ndarray) -> tuple[float, float]:
        value = solving.appraise(analysis.model, problem, spend(moved))
        return float(value["outcome"]), float(value["sd"])

    if is_apart := problem.outlook.prospects is not None and is_additive(analysis.model):
        curves = np.stack([appraiser.gains_singly(spend(m))[places] for m in multiples], axis=1)
    else:
        curves = _singly(gains, start, multiples)
    value = appraiser.appraise(problem.current)
    seen = (problem.seen[1] / np.where(shape > 0, shape, np.nan))[..., places]
    sliders = Sliders(
        channels=[media[i] for i in places],
        unit=unit,
        start=start,
        plan=plan,
        seen=np.nanmin(seen, axis=(0, 1)),
        multiples=multiples,
        curves=curves,
        levels=appraiser.levels,
        outcome=float(value["outcome"]),
        sd=float(value["sd"]),
        other_cost=float(reference.sum() - reference[places].sum()),
        is_log=analysis.model.log,
        totals=None if problem.outlook.prospects is None else appraiser.totals,
    )
    # Channels that act together, as through a synergy, show in plans that move them all.
    trials = np.array([np.full(count, 0.3), np.full(count, 1.6), np.resize([1.8, 0.5], count)])
    sliders = _with_pairs(sliders, gains, trials, may_interact=analysis.model.log or not is_apart)
    return _with_deviation(sliders, moments, trials)


def _singly(function: Callable[..., Any], start: np.ndarray, multiples: np.ndarray) -> np.ndarray:
    """A function's values when each channel alone moves to each multiple."""
    picks = np.eye(len(start), dtype=bool)
    return np.array([[function(np.where(pick, m, start)) for m in multiples] for pick in picks])


def _pairwise(sliders: Sliders, excess: Callable[..., Any], draws: Any) -> np.ndarray:
    """The interaction weight of each pair of channels.

    It is the `excess` when both are switched off, or on if they were off, divided by the product of
    their separate gains.
    """
    start, corner = sliders.start, 1 - sliders.start
    pairs = itertools.combinations(range(len(start)), 2)
    excesses = [excess(np.where(np.isin(range(len(start)), pair), corner, start)) for pair in pairs]
    alone = sliders.linked(sliders.alone(corner))[:, draws]
    product = products(alone)
    return np.array(excesses) / np.where(
        np.abs(product) > 1e-12 * np.max(alone**2), product, np.inf
    )


def _with_pairs(
    sliders: Sliders, gains: Callable[..., np.ndarray], trials: np.ndarray, may_interact: bool
) -> Sliders:
    def shown(drawn: np.ndarray) -> np.ndarray:
        return np.append(drawn[0], np.quantile(drawn, [0.025, 0.975]))

    truths = np.array([shown(gains(trial)) for trial in trials])

    def error(sliders: Sliders) -> float:
        misses = np.abs([shown(sliders.gains(trial)) for trial in trials] - truths).max(axis=1)
        moves = [np.abs(sliders.alone(trial)[:, 0]).sum() for trial in trials]
        sizes = np.maximum(moves, np.abs(truths).max(axis=1))
        return float(np.max(misses / np.maximum(sizes, 1e-9 * abs(sliders.outcome))))

    def excess(moved: np.ndarray) -> np.ndarray:
        return sliders.linked(gains(moved)) - sliders.linked(sliders.gains(moved))

    tried = [sliders]
    if may_interact and error(sliders) > _CLOSE and len(sliders.start) > 1:
        tried.append(sliders._replace(pairs=_pairwise(sliders, excess, slice(None))))
    return min((one._replace(error=error(one)) for one in tried), key=lambda one: one.error)


def _with_deviation(
    sliders: Sliders, moments: Callable[..., tuple[float, float]], trials: np.ndarray
) -> Sliders:
    """The sliders with the tables that give the outcome's standard deviation.

    A fit's comes from the delta method and not from its draws, so it must be tabulated.
    """
    truths = [moments(trial) for trial in trials]

    def error(sliders: Sliders) -> float:
        misses = (
            Z95 * abs(sliders.deviation(trial) - sd) / max(abs(outcome), Z95 * sd, 1e-300)
            for trial, (outcome, sd) in zip(trials, truths, strict=True)
        )
        return max(misses)

    def variance(moved: np.ndarray) -> float:
        outcome, sd = moments(moved)
        return sd**2 / sliders.unit_variance(outcome)

    def excess(moved: np.ndarray) -> float:
        alone = (sliders.spline(moved**0.5) * sliders.variances).sum()
        return variance(moved) - usual - alone

    usual = sliders.sd**2 / sliders.unit_variance(sliders.outcome)
    if sliders.totals is None:
        variances = _singly(variance, sliders.start, sliders.multiples) - usual
        sliders = sliders._replace(variances=variances)
        if error(sliders) > _CLOSE and len(sliders.start) > 1:
            joint = sliders._replace(covariances=_pairwise(sliders, excess, 0))
            sliders = min(sliders, joint, key=error)
    return sliders._replace(error=max(sliders.error, error(sliders)))
