"""Intervals for a series in a minimax panel, by a wild bootstrap of the Kalman innovations.

A minimax estimate's error is its shift from the Kalman estimate plus that estimate's own error. The
shift is observed, so only the second part is resampled, and the intervals are centred on the Kalman
estimates. A replicate is the series that the Kalman fit would have seen had each one-step error
been multiplied by a random number. That is the innovations form of Stoffer and Wall (1991), except
that each error stays in its own period, which keeps heavy tails and uneven variances.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dynmkt.estimation.batch import Solver, style
from dynmkt.estimation.solution import ESTIMATED, Solution, Standing, Verdict
from dynmkt.filters.belief import Evidence
from dynmkt.filters.driver import Moment, Steps, align, run
from dynmkt.filters.passes import choose
from dynmkt.models import Inputs, Model
from dynmkt.runtime.batch_map import batch_map, take
from dynmkt.systems.linalg import matvec
from dynmkt.systems.linear import LinearGaussian, Period

FEWEST, MOST = 20, 10_000  # replicates of one series
_Z95 = NormalDist().inv_cdf(0.975)
_AT_ONCE = 4096  # replicates that are held in memory
_STREAM = 1  # sets these random numbers apart from others that have the series' seed


class Bootstrap(NamedTuple):
    """By series, the covariance of the normal distribution that has the bootstrap's 95% intervals.

    `replicates` counts those that were refitted. Where it is zero the series has no bootstrap.
    """

    cov: Float[np.ndarray, "series p p"]
    replicates: Int[np.ndarray, " series"]


def bootstrap(
    solver: Solver,
    kalman: Solution,
    wanted: Bool[np.ndarray, " series"],
    seeds: Sequence[Sequence[int]],
    count: int,
) -> Bootstrap:
    """Refit `count` replicates of each wanted series. At least half of them must converge."""
    result = Bootstrap(np.zeros(kalman.hessian_cov.shape), np.zeros(len(wanted), int))
    indices = np.flatnonzero(wanted & (kalman.verdict == Verdict.OK))
    if not (len(indices) and _has_innovations_form(solver, kalman)):
        return result
    step, periods = max(_AT_ONCE // count, 1), solver.series.y.shape[1]
    for block in (indices[start : start + step] for start in range(0, len(indices), step)):
        owner = np.repeat(block, count)
        weights = np.concatenate([multipliers(seeds[i], count, periods) for i in block])
        refits = _refit(solver, kalman, owner, weights)
        for i in block:
            kept = (owner == i) & (refits.verdict == Verdict.OK)
            if 2 * kept.sum() >= count:
                result.cov[i] = _covariance(take(kalman, i), take(refits, kept))
                result.replicates[i] = kept.sum()
    return result


def _has_innovations_form(solver: Solver, kalman: Solution) -> bool:
    """Whether the system is linear as it stands. One that is linearised depends on the outcomes."""
    model = solver.problem.model

    def marker(params: Array, inputs: Inputs) -> Array | None:
        is_linear = isinstance(model.system(model.named(params), inputs), LinearGaussian)
        return params if is_linear else None

    return jax.eval_shape(marker, *take((kalman.params, solver.series.inputs), 0)) is not None


def multipliers(seed: Sequence[int], count: int, periods: int) -> Float[np.ndarray, "count time"]:
    """Uniform numbers of mean 0 and variance 1. Each period's do not depend on how many follow.

    Random signs would leave the sum of squares as it is, and the variances with no uncertainty.
    """
    return np.random.default_rng([*seed, _STREAM]).uniform(-(3**0.5), 3**0.5, (periods, count)).T


def _covariance(fit: Solution, refits: Solution) -> Float[np.ndarray, "p p"]:
    """The replicates' covariance, widened wherever a symmetric bootstrap-t interval is wider.

    Standard errors vary with the estimates, as when a high carry-over looks precise, and the
    t-ratios allow for that. An estimate on a bound has no t-ratio.
    """
    errors = (refits.params - fit.params).astype(float)
    cov = np.atleast_2d(np.cov(errors.T))
    scale = np.ones(len(cov))
    for j in np.flatnonzero((fit.standing == Standing.FREE) & (np.diagonal(cov) > 0)):
        variance = refits.hessian_cov[:, j, j]
        free = (refits.standing[:, j] == Standing.FREE) & (variance > 0)
        if 2 * free.sum() >= FEWEST:
            ratios = np.abs(errors[free, j]) / np.sqrt(variance[free])
            critical = np.quantile(ratios, 0.95, method="weibull")
            scale[j] = max(critical / _Z95 * np.sqrt(fit.hessian_cov[j, j] / cov[j, j]), 1)
    return cov * np.outer(scale, scale)


def _refit(
    solver: Solver,
    kalman: Solution,
    owner: Int[np.ndarray, " replicate"],
    weights: Float[np.ndarray, "replicate time"],
) -> Solution:
    """The Kalman fit of each replicate, starting from that of the series that owns it."""
    kalman, series = take((kalman, solver.series), owner)
    # Residuals are smaller than errors, by the degrees of freedom that the fit used.
    spare = np.maximum(kalman.observations - np.isin(kalman.standing, ESTIMATED).sum(axis=1), 1)
    weights = (weights * np.sqrt(kalman.observations / spare)[:, None]).astype(series.y.dtype)
    model, arrays = solver.problem.model, (kalman.params, series.inputs, series.y, weights)
    how = style(model, series.y.shape[1], solver.size)
    y = batch_map(replicate, model, *arrays, size=solver.size, style=how)
    return solver.on(series._replace(y=y)).resume(kalman)


def replicate(
    model: Model,
    params: Float[Array, " p"],
    inputs: Inputs,
    y: Float[Array, "time n"],
    weights: Float[Array, " time"],
) -> Float[Array, "time n"]:
    """The series whose one-step errors are those of y times `weights`.

    Blanks stay blank, and a period that only fixes a diffuse state keeps its error.
    """
    system, y = align(model.system(model.named(params), inputs), y)
    steps = getattr(model.engine, "steps", choose)(system, y)  # an engine may have its own filter
    mean, informative = run(steps, system, y, _predicted).kept
    errors = (y - mean) * jnp.where(informative, weights, 1)[:, None]
    return run(_FromErrors(steps), system, errors, _predicted).kept[0] + errors


def _predicted(at: Moment) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    mean = matvec(at.now.design, at.predicted.mean) + at.now.obs_intercept
    return mean, jnp.any(at.evidence.precision > 0)


class _FromErrors:
    """A filter that is given each one-step error in place of the observation."""

    def __init__(self, steps: Steps) -> None:
        self.start, self.predict, self.belief = steps.start, steps.predict, steps.belief
        self._update = steps.update

    def update(
        self, state: Any, now: Period, error: Float[Array, " n"], seen: Bool[Array, " n"]
    ) -> tuple[Any, Evidence]:
        y = matvec(now.design, self.belief(state).mean) + now.obs_intercept + error
        return self._update(state, now, jnp.where(seen, y, 0), seen)
