"""Maximum likelihood for many series: survey a grid, climb from its peaks, and keep the best."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.estimation import approaches, climbs, newton, scoring, starts
from dynmkt.estimation.newton import Convergence, State
from dynmkt.estimation.problem import MANY, Details, Problem, Series
from dynmkt.estimation.solution import Solution, Standing, Verdict, conclude
from dynmkt.filters.engines.signal import SignalEngine
from dynmkt.models import Model, Parameter
from dynmkt.models.base.model import footprint
from dynmkt.runtime.batch_map import anticipate, batch_map, put, take
from dynmkt.runtime.compiling import Style
from dynmkt.runtime.devices import chunk_size, on_cpu

_PATIENCE = 24  # steps after which a climb that is short of the margin asked for is given up
_LARGE = 8  # states, beyond which a CPU filters one series at a time faster than many at once
_NEGLIGIBLE = 1e-3  # a gain in the log-likelihood that no reader would notice
_MIN_GAIN = 1e-4  # the gain in the criterion for which a second search replaces the first


class Solver:
    """Fits one problem to a batch of series, at any γ.

    The series' `inverse_gamma` is None if only the Kalman filter is wanted, and otherwise zero.
    `method` names the approach to a Kalman fit from the grid. `guesses` are the user's starting
    values, from which each series makes one more climb.
    """

    def __init__(
        self,
        problem: Problem,
        series: Series,
        size: int,
        method: str = "newton",
        guesses: Mapping[str, float] | None = None,
    ) -> None:
        self.problem, self.series, self.size, self.method = problem, series, size, method
        self.guesses = guesses or {}
        self._searched, model = problem.searched, problem.model
        # A bounded effect has no usual size, so it starts from its estimate without the bounds.
        effects = [p.name for p in self._searched if p.linear and p.name in problem.bounded]
        self.grid = starts.grid(problem, effects)
        if scoring.is_possible(model) and not model.search_hints.simpler:
            self.grid = starts.with_scatter(problem, self.grid)
        self._is_gradual = method == "newton" and not self.grid.scattered
        self._is_gradual &= scoring.suits_variances(problem, series)
        if self._is_gradual:
            self.grid = starts.grid(problem, effects, starts.POSITIVE)
        names, self._blank = problem.names, problem.blank(series)
        self._places = [names.index(p.name) for p in self._searched]
        base = style(problem.model, series.y.shape[1], size)
        base = base if series.differences is None else Style(fused=size >= 8)
        self._wide: Any = {"size": size, "style": base._replace(last_axis=size >= 8)}

        # The slowest program compiles while the others are traced and the grid is surveyed.
        points = self._bare_grid(series)
        state = newton.begin(points[:, 0], self._blank, np)
        # A few climbs along ARMA ridges take most rounds, and each round pays for a whole chunk.
        narrow = {"size": min(size, 16)} if self.grid.scattered and on_cpu() else {}
        self._step = anticipate(_step, problem, state, series, **self._wide | narrow)
        few = max(size // 4, 1) if base.fused or not on_cpu() else 1
        self._survey = anticipate(starts.survey, problem, points, series, size=few, style=base)
        plain = Style(fast_compile=True)  # it runs once, and over no periods
        self._conclude = anticipate(conclude, problem, state, series, size=size, style=plain)

    def subset(self, index: np.ndarray) -> "Solver":
        return self.on(take(self.series, index))

    def on(self, series: Series) -> "Solver":
        """A solver of other series of the same shape, which shares the compiled programs."""
        return Solver(self.problem, series, self.size, self.method, self.guesses)

    def fixing(self, values: Mapping[str, Any]) -> "Solver":
        """A solver that also holds these parameters, at one value or one for each series."""
        zeros = np.zeros(len(self.series.y), self.series.y.dtype)
        fixed = {**self.series.fixed, **{name: zeros + value for name, value in values.items()}}
        problem, series = self.problem.fixing(values), self.series._replace(fixed=fixed)
        return Solver(problem, series, self.size, self.method, self.guesses)

    def kalman(self) -> Solution:
        """The maximum-likelihood fit of every series."""
        step = None
        if self.grid.scattered or self._is_gradual:
            x, blank = self._bare_grid(self.series)[:, 0], self._blank._replace(aux=None)
            given = (self.problem, self._is_gradual), newton.begin(x, blank, np), self.series
            step = anticipate(scoring.step, *given, **self._wide)
        origins = [self._peaks(self.series, starts.scale_is_free(self.problem))]
        indices = np.arange(len(self.series.y))
        if self.problem.bounds:
            origins.append((coordinates(self.problem, self._unbounded, self.series), indices))
        if any(p.name in self.guesses for p in self._searched):
            origins.append((self._guessed(), indices))
        x, owner = map(np.concatenate, zip(*origins, strict=True))
        if step is not None:
            x, owner = scoring.approach(
                step, self.problem, self.series, (x, owner), self._is_gradual
            )
        default = approaches.first_order if x.shape[1] > MANY else None
        approach = approaches.METHODS[self.method] or default
        solution = self._solve(self.series, x, owner, approach=approach)
        if self.grid.scattered:
            self._revive(solution)
        return solution

    def _revive(self, solution: Solution) -> None:
        """Climb again where a variance of zero has left some lags or a damping with no effect.

        They cannot move from there, yet at other values of them the variance might rise.
        """
        idle = solution.standing[:, self._places] == Standing.IDLE
        idle &= [p.polynomial is not None for p in self._searched]
        if not len(index := np.flatnonzero(idle.any(axis=1))):
            return
        series, others = take(self.series, index), self.grid.points[-self.grid.scattered :]
        ends = coordinates(self.problem, solution.params[index], series)
        x = np.concatenate(np.where(idle[index, None], others.astype(ends.dtype), ends[:, None]))
        refit = self._solve(series, x, np.repeat(np.arange(len(index)), len(others)))
        better = (refit.verdict == Verdict.OK) & (refit.value > solution.value[index] + _MIN_GAIN)
        put(solution, index[better], take(refit, better))

    def resume(self, near: Solution) -> Solution:
        """The maximum of the likelihood that lies uphill of each series' earlier fit."""
        x = coordinates(self.problem, near.params, self.series)
        return self._solve(self.series, x, np.arange(len(x)))

    def robust(
        self, index: np.ndarray, inverse_gamma: np.ndarray, near: Solution, margin: float = -np.inf
    ) -> Solution:
        """The minimax fit of series `index` at each 1/γ, climbing from their fits at a nearby one.

        The search is local on purpose. Where the filter is about to break down its gain explodes,
        and the criterion has narrow spikes there that fit single observations. A slow climb with
        less than `margin` of guarantee is left unfinished.
        """
        series = take(self.series, index)
        series = series._replace(inverse_gamma=inverse_gamma.astype(series.y.dtype))
        rivalled = np.flatnonzero(np.isfinite(near.rival_gap))
        owner = np.concatenate([np.arange(len(index)), rivalled])
        params = np.concatenate([near.params, near.rival[rivalled]])
        x = coordinates(self.problem, params, take(series, owner))

        # Variances that fall in step with γ leave the gains, and so the margin, as they were.
        load = np.maximum(1 - near.margin, 0.5) * near.inverse_gamma
        growth = (1 - near.margin) * inverse_gamma
        shrink = np.divide(load, growth, np.ones(len(index)), where=(growth > load) & (load > 0))
        x[:, [p.is_variance for p in self._searched]] *= shrink[owner, None]
        solution = self._solve(series, x.astype(series.y.dtype), owner, margin)
        if len(lost := np.flatnonzero(solution.verdict == Verdict.NOT_FINITE)):
            series = take(series, lost)
            put(solution, lost, self._solve(series, *self._peaks(series, False, index[lost])))
        return solution

    @cached_property
    def _unbounded(self) -> np.ndarray:
        """Each series' estimates without the user's bounds, and then moved inside them.

        A climb from there makes sure that bounds which contain the optimum do not hide it.
        """
        problem = replace(self.problem, bounds=())
        solver = Solver(problem, self.series, self.size, self.method, self.guesses)
        lower, upper = np.array([(p.lower, p.upper) for p in self.problem.parameters]).T
        return np.clip(np.nan_to_num(solver.kalman().params), lower, upper)

    def _guessed(self) -> np.ndarray:
        """The user's starting values, with the best point of the grid for the other parameters."""
        lags = {name for p in self._searched if p.name in self.guesses for name in _coupled(p)}
        guesses = dict.fromkeys(lags, 0.0) | dict(self.guesses)
        guessed = np.array([p.name in guesses for p in self._searched])
        params = np.tile([guesses.get(n, 0.0) for n in self.problem.names], (len(self.series.y), 1))
        guess = coordinates(self.problem, params, self.series)[:, None]
        points = self._survey(np.where(guessed, guess, self._points(self.series)), self.series)[1]
        points = np.where(guessed, guess, points)
        best = np.nan_to_num(self._survey(points, self.series)[0], nan=-np.inf).argmax(axis=1)
        return points[np.arange(len(best)), best]

    def _points(self, series: Series, index: Any = slice(None)) -> np.ndarray:
        """The grid for each of `series`, which are at `index` among the solver's own."""
        points = self._bare_grid(series)
        if self.problem.model.search_hints.simpler:
            seeded = seeds(self.problem, series, self.size)
            points = np.where(np.isnan(points), seeded[:, None], points)
        if self.problem.bounds:
            seeded = coordinates(self.problem, self._unbounded[index], series)
            points = np.where(np.isnan(points), seeded[:, None], points)
        return points

    def _bare_grid(self, series: Series) -> np.ndarray:
        points = self.grid.points.astype(series.y.dtype)
        return np.broadcast_to(points, (len(series.y), *points.shape))

    def _peaks(
        self, series: Series, rescaling_is_exact: bool, index: Any = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        _, points, values = self._survey(self._points(series, index), series)
        values = values if rescaling_is_exact else self._survey(points, series)[0]
        regular = len(self.grid.adjacent)
        owner, peak = starts.peaks(
            values[:, :regular], self.grid.adjacent, self.problem.model.search_hints.n_starts
        )
        rows, scattered = np.nonzero(np.isfinite(values[:, regular:]))
        owner, peak = np.append(owner, rows), np.append(peak, regular + scattered)
        return points[owner, peak], owner

    def _solve(
        self,
        series: Series,
        x: np.ndarray,
        owner: np.ndarray,
        margin: float = -np.inf,
        approach: Any = None,
    ) -> Solution:
        """Climb from each x for the series that owns it, and keep each series' best end."""
        if approach is not None:
            x = batch_map(approach, self.problem, x, take(series, owner), size=self.size)
        ends = self._climb(x, series, owner, margin)

        # A climb that converged wins over one that did not, unless it is clearly lower.
        converged = ends.status == Convergence.OK
        merit = ends.local.value - np.where(converged, 0, 1e-3)
        best = climbs.best_of(owner, merit)
        solution = self._conclude(take(ends, best), series)

        # Another climb found a rival if it ended more than a standard error or so away.
        heights = np.where(
            converged & (climbs.distance(ends, best[owner]) > 1), ends.local.value, -np.inf
        )
        rival = climbs.best_of(owner, heights)
        rivalled, gap = np.isfinite(heights[rival]), np.full(len(rival), np.inf)
        gap[rivalled] = solution.value[rivalled] - heights[rival[rivalled]]
        params = np.full_like(solution.params, np.nan)
        multiples = np.array(self.problem.multiples(ends.x[rival], np)).T
        params[:, self._places] = multiples * _units(self.problem, series)
        return solution._replace(rival=params, rival_gap=gap)

    def _climb(self, x: np.ndarray, series: Series, owner: np.ndarray, margin: float) -> State:
        def hopeless(state: State) -> np.ndarray:
            return (state.steps >= _PATIENCE) & (Details.unpack(state.local.aux).margin < margin)

        def crawls(state: State) -> np.ndarray:
            return (state.steps >= _PATIENCE) & (state.gain < _NEGLIGIBLE)

        if self.problem.model.engine.quadratic:
            return climbs.run(self._step, x, self._blank, series, owner, hopeless)
        # Linear parameters that must be searched can make a curved ridge that never ends, as a
        # starting stock does beside a level when the carry-over nears 1. Any point of it serves.
        ends = climbs.run(self._step, x, self._blank, series, owner, crawls)
        ends.status[crawls(ends) & (ends.status == Convergence.MAX_STEPS)] = Convergence.OK
        return ends


def evaluated(problem: Problem, series: Series) -> Solution:
    """The solution of a problem whose parameters are all fixed, which needs no optimiser."""
    params = np.stack([series.fixed[name] for name in problem.names], axis=1)
    how = one_pass(problem.model, len(params), series.y.shape[1])
    value, observations = batch_map(_scored, problem, series, **how)
    cov, zero = np.zeros((*params.shape, params.shape[1]), params.dtype), np.zeros_like(value)
    standing = np.full(params.shape, Standing.FIXED, np.int32)
    verdict = np.where(np.isfinite(value), Verdict.OK, Verdict.NOT_FINITE).astype(np.int32)
    fields = params, cov, cov, standing, cov != 0, value, zero, zero + 1, observations, verdict
    return Solution(*fields, rival=params + np.nan, rival_gap=zero + np.inf)


def _scored(problem: Problem, series: Series) -> tuple[Array, Array]:
    system, engine = problem.model.system(series.fixed, series.inputs), problem.model.engine
    count = engine.score(system, series.y).observations
    return engine.loglik(system, series.y), count.astype(series.y.dtype)


def _coupled(parameter: Parameter) -> tuple[str, ...]:
    """The parameters whose coordinates depend on one another: those of one lag polynomial."""
    return parameter.polynomial.names if parameter.polynomial else (parameter.name,)


def _units(problem: Problem, series: Series) -> np.ndarray:
    units = np.ones((len(series.y), len(problem.searched)), series.y.dtype)
    for i, parameter in enumerate(problem.searched):
        units[:, i] = parameter.unit(series.inputs)
    return units


def coordinates(problem: Problem, params: np.ndarray, series: Series) -> np.ndarray:
    """By series, the searched coordinates at parameters that are in the model's order."""
    names = problem.names
    values = params[:, [names.index(p.name) for p in problem.searched]]
    return problem.coordinates((values / _units(problem, series)).astype(series.y.dtype))


def style(model: Model, periods: int, size: int) -> Style:
    """How to compile a model's passes over chunks of `size` series.

    One kernel is quicker for a single state. For a short series or two, compiling is all the wait.
    """
    single = len(model.states()) == 1 and model.engine.linear
    return Style(fused=single, fast_compile=single and size * periods <= 4 * 320)


def one_pass(model: Model, count: int, periods: int) -> dict[str, Any]:
    """The `size` and `style` with which `batch_map` runs one filter over each of some series."""
    size, engine = chunk_size(count, footprint(model, periods)), model.engine
    if on_cpu() and isinstance(engine, SignalEngine):  # this also compiles soonest
        return {"size": min(size, 16), "style": Style(fused=True, in_turn=True)}
    if on_cpu() and engine.linear and len(model.states()) > _LARGE:
        return {"size": min(size, 4), "style": Style(fused=True, in_turn=True)}
    return {"size": size, "style": style(model, periods, size)}


def seeds(problem: Problem, series: Series, size: int) -> np.ndarray:
    """By series, the searched coordinates at the simpler model's estimates. Others are NaN."""
    simpler = problem.model.search_hints.simpler
    assert simpler is not None
    names = [p.name for p in simpler.parameters()]
    fixed = {name: values for name, values in series.fixed.items() if name in names}
    plain = series._replace(fixed=fixed, differences=None)
    solver = Solver(Problem(simpler, tuple(sorted(fixed))), plain, size)
    fitted, blank = simpler.named(solver.kalman().params), series.y[:, 0, 0] + np.nan
    columns = [fitted.get(p.name, blank) / p.unit(series.inputs) for p in problem.searched]
    return problem.coordinates(np.stack(columns, axis=1).astype(series.y.dtype))


def _step(problem: Problem, state: State, series: Series) -> State:
    box = problem.box(series)
    trial = jnp.clip(state.trial, *box)
    state = newton.advance(
        state._replace(trial=trial), problem.evaluate(trial, series), box, climbs.MAX_STEPS
    )

    # If the model prefers an equivalent point, start again there: its derivatives are needed.
    x = problem.identify(state.x, Details.unpack(state.local.aux).b, series)
    again = (state.status == Convergence.OK.value) & jnp.any(x != state.x)

    # Shrinking the variances acts like a larger γ, so it brings a start to where the filter exists.
    if series.inverse_gamma is not None:
        variances = jnp.array([p.is_variance for p in problem.searched], bool)
        smaller = jnp.clip(jnp.where(variances, 0.6 * trial, trial), *box)
        outside = (state.status == Convergence.NOT_FINITE.value) & (series.inverse_gamma > 0)
        outside &= jnp.any(smaller != trial)
        x, again = jnp.where(outside, smaller, x), again | outside

    return newton.restart(state, x, again & (state.steps < climbs.MAX_STEPS))
