"""The hierarchical linear model: parameters that are partly pooled across series.

Each pooled parameter, in multiples of its unit in a series, is normal across the series. Two steps
alternate. Each series is fitted to the maximum of its likelihood times that normal density, with
all its parameters free. The likelihoods' curvatures at those peaks then give the next mean and
spread.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from dynmkt.estimation.batch import Solver
from dynmkt.estimation.problem import Problem, Series
from dynmkt.estimation.refitting import population
from dynmkt.estimation.refitting.population import Evidence, Population
from dynmkt.estimation.solution import Solution, Standing, Verdict
from dynmkt.filters import Score
from dynmkt.models import Inputs, Model
from dynmkt.runtime.batch_map import either

FEWEST = 3  # series from which a mean and a spread can be estimated
_MEAN, _PRECISION = "population mean of {}", "population precision of {}"
_ROUNDS = 60
_SETTLED = 1e-3  # a move in the mean or the spread, as a share of the spread
_NARROWEST = 0.03  # the least spread, as a share of the series' median standard error
_MIN_GAIN = 1e-4  # the gain for which a series moves to another of its own optima


class Pooling(NamedTuple):
    """What pooling did, as (series, pooled parameter). It is NaN where a series took no part.

    Attributes:
        separate: The estimate from the series alone.
        shrinkage: The weight of the population in the pooled estimate, from 0 to 1.
        unit: The parameter's unit in this series, of which the rest are multiples.
        mean, mean_se, spread: The population's, which are the same in every row.
        last_move: How far the last round moved the mean or the spread, as a share of the spread.
    """

    separate: Any
    shrinkage: Any
    unit: Any
    mean: Any
    mean_se: Any
    spread: Any
    last_move: Any


class Penalised(Problem):
    """A problem whose criterion adds the log of a normal density for each `pooled` parameter.

    The densities are data, kept with a series' fixed values, so one program serves every round.
    """

    pooled: tuple[str, ...] = ()

    def score(self, x: Float[Array, " d"], b: Float[Array, " k"], series: Series) -> Score:
        score, params = super().score(x, b, series), self.params(x, b, series)
        squares = sum(
            params[_PRECISION.format(name)] * (params[name] - params[_MEAN.format(name)]) ** 2
            for name in self.pooled
        )
        return score._replace(total=score.total - squares / 2, squares=score.squares + squares)


def penalised(problem: Problem, series: Series, names: Sequence[str]) -> tuple[Penalised, Series]:
    """A problem and its data with flat densities, under which each series is fitted alone."""
    terms = {field.name: getattr(problem, field.name) for field in fields(problem)}
    flat = np.zeros((len(series.y), len(names)))
    return Penalised(**terms, pooled=tuple(names)), _with_densities(series, names, flat, flat)


def _with_densities(
    series: Series, names: Sequence[str], mean: np.ndarray, precision: np.ndarray
) -> Series:
    densities = {
        key.format(name): values[:, k].astype(series.y.dtype)
        for key, values in ((_MEAN, mean), (_PRECISION, precision))
        for k, name in enumerate(names)
    }
    return series._replace(fixed={**series.fixed, **densities})


def units(model: Model, inputs: Inputs, names: Sequence[str]) -> Float[np.ndarray, "series k"]:
    """The size of each parameter in each series. Effects on a logarithm are relative already."""
    if model.log:
        inputs = replace(inputs, scales={**inputs.scales, **dict.fromkeys(model.outcomes, 1.0)})
    parameters, ones = {p.name: p for p in model.parameters()}, np.ones(len(inputs.time))
    return np.stack([ones * np.asarray(parameters[name].unit(inputs)) for name in names], axis=1)


def pool(solver: Solver, alone: Solution, names: Sequence[str]) -> tuple[Solution, Pooling]:
    """The pooled fits, from each series' fit alone by a solver of a `penalised` problem.

    A series takes no part in a parameter that it cannot estimate alone. One whose pooled fit fails
    keeps its own.
    """
    group = _Group(solver, alone, names)
    if not group.member.any():
        return alone, Pooling(*np.full((len(Pooling._fields), *group.member.shape), np.nan))
    fits, prior = group.settle(alone, None)
    # The population can make another of a series' peaks the highest, so the grid is searched again.
    fresh = group.under(prior).kalman()
    better = (fresh.verdict == Verdict.OK) & (fresh.value > fits.value + _MIN_GAIN)
    fits = either(better | (np.abs(fresh.value - fits.value) < _MIN_GAIN), fresh, fits)
    if better.any():
        fits, prior = group.settle(fits, prior)
    return group.conclude(fits, prior)


class _Group:
    """The series, with the pooled parameters that enough of them can estimate."""

    def __init__(self, solver: Solver, alone: Solution, names: Sequence[str]) -> None:
        self.solver, self.alone, self.names = solver, alone, names
        places = np.array([solver.problem.names.index(name) for name in names])
        standing = np.where((alone.verdict == Verdict.OK)[:, None], alone.standing[:, places], -1)
        self.active = (standing == Standing.FREE).sum(axis=0) >= FEWEST
        self.places = places[self.active]
        self.member = np.isin(standing, (Standing.FREE, Standing.AT_BOUND)) & self.active
        self.unit = units(solver.problem.model, solver.series.inputs, names)[:, self.active]
        errors = np.sqrt(np.abs(np.diagonal(self._cov(alone), axis1=1, axis2=2)))
        free = standing[:, self.active] == Standing.FREE
        self.error = np.nanmedian(np.where(free, errors, np.nan), axis=0)
        self.last_move = np.zeros(len(self.places))

    def _cov(self, fits: Solution) -> Float[np.ndarray, "series k k"]:
        cov = fits.hessian_cov[:, self.places][:, :, self.places]
        return cov / self.unit[:, :, None] / self.unit[:, None]

    def _widened(self, values: np.ndarray) -> Float[np.ndarray, "series pooled"]:
        full = np.zeros(self.member.shape)
        full[:, self.active] = values
        return np.where(self.member, full, 0)

    def _taking_part(self, fits: Solution) -> Bool[np.ndarray, "series k"]:
        return self.member[:, self.active] & (fits.verdict == Verdict.OK)[:, None]

    def under(self, prior: Population) -> Solver:
        mean, precision = prior.mean * self.unit, (prior.spread * self.unit) ** -2.0
        densities = self._widened(mean), self._widened(precision)
        return self.solver.on(_with_densities(self.solver.series, self.names, *densities))

    def settle(self, fits: Solution, prior: Population | None) -> tuple[Solution, Population]:
        """Alternate the two steps. A move that turns back is halved, which damps any cycle."""
        least, pace, last = _NARROWEST * self.error, np.ones((2, len(self.error))), 0
        if prior is None:
            evidence = self._evidence(fits, None)
            most = np.maximum(np.ptp(evidence.at, axis=0), self.error)
            prior = population.estimate(evidence, least, most)
            # A wide start lets a series leave a bound, where it seemed to be known exactly.
            prior = prior._replace(spread=np.maximum(prior.spread, self.error))
        fits = self.under(prior).resume(either(fits.verdict == Verdict.OK, fits, self.alone))
        for _ in range(_ROUNDS):
            lower, upper = np.maximum(prior.spread / 2, least), prior.spread * 2
            new = population.estimate(self._evidence(fits, prior), lower, upper)
            reach = np.hypot(prior.spread, np.sqrt(np.diagonal(new.mean_cov)))
            move = np.array([(new.mean - prior.mean) / reach, np.log(new.spread / prior.spread)])
            pace = np.where(move * last < 0, pace / 2, np.minimum(1.2 * pace, 1))
            last = pace * np.clip(move, -2, 2)
            mean, spread = prior.mean + last[0] * reach, prior.spread * np.exp(last[1])
            prior = new._replace(mean=mean, spread=spread)
            fits = self.under(prior).resume(either(fits.verdict == Verdict.OK, fits, self.alone))
            self.last_move = np.abs(last).max(axis=0)
            if self.last_move.max() < _SETTLED:
                break
        return fits, prior

    def _evidence(self, fits: Solution, prior: Population | None) -> Evidence:
        """The likelihoods' slopes and curvatures, which are the peaks' less the population's.

        An estimate on a bound counts as almost exact.
        """
        member, eye = self._taking_part(fits), np.eye(len(self.places))
        free = member & (fits.standing[:, self.places] == Standing.FREE)
        pairs = free[:, :, None] & free[:, None]
        at = np.where(member, fits.params[:, self.places] / self.unit, 0)
        precision = free * (0 if prior is None else prior.spread**-2.0)
        slope = precision * (at - (0 if prior is None else prior.mean))
        sizes = np.outer(self.error, self.error)
        curvature = np.linalg.pinv(np.where(pairs, self._cov(fits) / sizes, 0), hermitian=True)
        values, vectors = np.linalg.eigh(curvature - eye * precision[:, None] * sizes)
        information = (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT
        information += eye * (member & ~free)[:, None] / _NARROWEST**2
        return Evidence(at, slope, information / sizes, member)

    def conclude(self, fits: Solution, prior: Population) -> tuple[Solution, Pooling]:
        """Take the density out of the criterion, and allow for the population being estimated.

        The allowance is the first-order one of Kass and Steffey (1989).
        """
        member = self._taking_part(fits)
        gap = np.where(member, fits.params[:, self.places] / self.unit - prior.mean, 0)
        precision = member / prior.spread**2
        # How all of a series' estimates follow the population's mean, and its squared spread.
        follow = fits.hessian_cov[:, :, self.places] * (precision / self.unit)[:, None]
        widen = follow * (precision * gap)[:, None]
        extra = follow @ prior.mean_cov @ follow.mT + widen @ prior.variance_cov @ widen.mT
        scatter = (follow * prior.spread**2) @ follow.mT  # the sandwich's scores leave this out
        pooled = fits._replace(
            hessian_cov=fits.hessian_cov + extra,
            sandwich_cov=fits.sandwich_cov + scatter + extra,
            value=fits.value + np.sum(precision * gap**2, axis=1) / 2,
        )
        pooled = jax.tree.map(lambda new, old: new.astype(old.dtype), pooled, self.alone)
        columns = (
            self.alone.params[:, self.places],
            np.clip(np.diagonal(self._cov(fits), axis1=1, axis2=2) * precision, 0, 1),
            self.unit,
            prior.mean,
            np.sqrt(np.diagonal(prior.mean_cov)),
            prior.spread,
            self.last_move,
        )
        record = (self._widened(np.where(member, c, np.nan)) for c in columns)
        table = Pooling(*(np.where(self.member, values, np.nan) for values in record))
        return either(member.sum(axis=1) > 0, pooled, self.alone), table
