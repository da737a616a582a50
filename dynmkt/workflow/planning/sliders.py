"""The outcome as a function of each channel's total, in a table that a page can interpolate.

report/planner.js does the arithmetic of `Sliders.gains` in the browser.
"""

import itertools

import numpy as np

from dynmkt.estimation.solution import Standing
from dynmkt.report.front.sliders import Sliders
from dynmkt.workflow.analysis import returns
from dynmkt.workflow.planning import limited
from dynmkt.workflow.planning.appraisal import Appraiser

_MULTIPLES = (0, 0.02, 0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 1, 1.15, 1.3, 1.5, 1.75, 2)
_FURTHER = (2.5, 3.2, 4, 5, 6.5, 8)  # as far as a plan needs
_CLOSE = 0.002  # the error that needs no terms for pairs of channels


def tabulate(appraiser: Appraiser, planned: np.ndarray) -> Sliders | None:
    """For the channels that cost money and whose effect is known, if there are any."""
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

    def gains(moved: np.ndarray) -> np.ndarray:
        if (moved == start).all():
            return 0 * appraiser.levels
        spend = problem.current.copy()
        spend[..., places] = moved * shape[..., places]
        return appraiser.gains(spend)

    def moving(channels: list[int], to: np.ndarray) -> np.ndarray:
        return gains(np.where(np.isin(range(count), channels), to, start))

    curves = np.array([[moving([c], m) for m in multiples] for c in range(count)])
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
    )

    # Channels that act together, as through a synergy, show in plans that move them all.
    trials = np.array([np.full(count, 0.3), np.full(count, 1.6), np.resize([1.8, 0.5], count)])
    truths = [gains(trial)[0] for trial in trials]

    def error(sliders: Sliders) -> float:
        misses = [sliders.gains(t)[0] - truth for t, truth in zip(trials, truths, strict=True)]
        moves = [np.abs(sliders.alone(trial)[:, 0]).sum() for trial in trials]
        return float(np.max(np.abs(misses) / np.maximum(moves, 1e-9 * abs(sliders.outcome))))

    if error(sliders) > _CLOSE and count > 1:
        corner, pairs = 1 - start, []
        alone = sliders.linked(sliders.alone(corner))
        for i, j in itertools.combinations(range(count), 2):
            joint, product = sliders.linked(moving([i, j], corner)), alone[i] * alone[j]
            is_felt = np.abs(product) > 1e-12 * np.max(alone**2)
            pairs.append(
                np.where(is_felt, joint - alone[i] - alone[j], 0) / np.where(is_felt, product, 1)
            )
        sliders = min(sliders, sliders._replace(pairs=np.array(pairs)), key=error)
    return sliders._replace(error=error(sliders))
