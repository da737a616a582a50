"""Maximum likelihood for many series: survey a grid, climb from its peaks, and keep the best."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dynmkt.estimation import approaches, newton, starts
from dynmkt.estimation.newton import Convergence, Local, State
from dynmkt.estimation.problem import MANY, Details, Problem, Series
from dynmkt.estimation.solution import Solution, Verdict, conclude
from dynmkt.models import Model
from dynmkt.systems.compiling import Style
from dynmkt.systems.devices import on_cpu
from dynmkt.systems.lanes import anticipate, map_lanes, put, take

_MAX_STEPS = 200
_PATIENCE = 24  # steps after which a climb that is short of the margin asked for is given up
_SCORING_STEPS, _SCORING_GAIN = 20, 1e-8  # where Newton's method takes over
_COSTLY = 10  # states, from which scoring repays its compiling


class Solver:
    """Fits one problem to a batch of series, at any γ.

    The series' `inverse_gamma` is None if only the Kalman filter is wanted, and otherwise zero.
    `method` names the approach to a Kalman fit from the grid.
    """

    def __init__(self, problem: Problem, series: Series, size: int, method: str = "newton") -> None:
        self.problem, self.series, self.size, self.method = problem, series, size, method
        self.grid, self._searched = starts.grid(problem), problem.searched
        names, self._blank = problem.names, problem.blank(series)
        self._places = [names.index(p.name) for p in self._searched]
        usual = style(problem.model, series.y.shape[1], size)
        self._wide: Any = {"size": size, "style": usual._replace(sideways=size >= 8)}

        # The slowest program compiles while the others are traced and the grid is surveyed.
        points = self._points(series, False)
        state = newton.begin(points[:, 0], self._blank, np)
        self._step = anticipate(_step, problem, state, series, **self._wide)
        few = max(size // 4, 1) if usual.fused or not on_cpu() else 1
        self._survey = anticipate(starts.survey, problem, points, series, size=few, style=usual)
        plain = Style(hasty=True)  # it runs once, and over no periods
        self._conclude = anticipate(conclude, problem, state, series, size=size, style=plain)

    def subset(self, index: np.ndarray) -> "Solver":
        return Solver(self.problem, take(self.series, index), self.size, self.method)

    def fixing(self, values: Mapping[str, Any]) -> "Solver":
        """A solver that also holds these parameters, at one value or one for each series."""
        zeros = np.zeros(len(self.series.y), self.series.y.dtype)
        fixed = {**self.series.fixed, **{name: zeros + value for name, value in values.items()}}
        problem = Problem(self.problem.model, tuple(sorted(fixed)))
        return Solver(problem, self.series._replace(fixed=fixed), self.size, self.method)

    def kalman(self) -> Solution:
        """The maximum-likelihood fit of every series."""
        x, owner = self._peaks(self.series, starts.scale_is_free(self.problem))
        if self.method == "newton" and _worth_scoring(self.problem):
            x, owner = self._scored(x, owner)
        usual = approaches.first_order if x.shape[1] > MANY else None
        return self._solve(self.series, x, owner, approach=approaches.METHODS[self.method] or usual)

    def resume(self, near: Solution) -> Solution:
        """The maximum of the likelihood that lies uphill of each series' earlier fit."""
        x = near.params[:, self._places] / self._units(self.series)
        return self._solve(self.series, x.astype(self.series.y.dtype), np.arange(len(x)))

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
        x = np.concatenate([near.params, near.rival[rivalled]])[:, self._places]
        x = x / self._units(series)[owner]

        # Variances that fall in step with γ leave the gains, and so the margin, as they were.
        load = np.maximum(1 - near.margin, 0.5) * near.inverse_gamma
        growth = (1 - near.margin) * inverse_gamma
        shrink = np.divide(load, growth, np.ones(len(index)), where=(growth > load) & (load > 0))
        x[:, [p.is_variance for p in self._searched]] *= shrink[owner, None]
        solution = self._solve(series, x.astype(series.y.dtype), owner, margin)
        if len(lost := np.flatnonzero(solution.verdict == Verdict.NOT_FINITE)):
            series = take(series, lost)
            put(solution, lost, self._solve(series, *self._peaks(series, False)))
        return solution

    def _units(self, series: Series) -> np.ndarray:
        units = np.ones((len(series.y), len(self._searched)), series.y.dtype)
        for i, parameter in enumerate(self._searched):
            units[:, i] = parameter.unit(series.inputs)
        return units

    def _points(self, series: Series, seeded: bool = True) -> np.ndarray:
        points = self.grid.points.astype(series.y.dtype)
        points = np.broadcast_to(points, (len(series.y), *points.shape))
        if not (seeded and self.problem.model.simpler):
            return points
        return np.where(np.isnan(points), seeds(self.problem, series, self.size)[:, None], points)

    def _peaks(self, series: Series, rescaling_is_exact: bool) -> tuple[np.ndarray, np.ndarray]:
        _, points, values = self._survey(self._points(series), series)
        values = values if rescaling_is_exact else self._survey(points, series)[0]
        owner, peak = starts.peaks(values, self.grid.adjacent, self.problem.model.climbs)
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
            x = map_lanes(approach, self.problem, x, take(series, owner), size=self.size)
        ends = self._climb(x, series, owner, margin)

        # A climb that converged wins over one that did not, unless it is clearly lower.
        converged = ends.status == Convergence.OK
        merit = ends.local.value - np.where(converged, 0, 1e-3)
        best = _best_of(owner, merit)
        solution = self._conclude(take(ends, best), series)

        # Another climb found a rival if it ended more than a standard error or so away.
        heights = np.where(
            converged & (_distance(ends, best[owner]) > 1), ends.local.value, -np.inf
        )
        rival = _best_of(owner, heights)
        found, gap = np.isfinite(heights[rival]), np.full(len(rival), np.inf)
        gap[found] = solution.value[found] - heights[rival[found]]
        params = np.full_like(solution.params, np.nan)
        params[:, self._places] = ends.x[rival] * self._units(series)
        return solution._replace(rival=params, rival_gap=gap)

    def _climb(self, x: np.ndarray, series: Series, owner: np.ndarray, margin: float) -> State:
        def hopeless(state: State) -> np.ndarray:
            return (state.steps >= _PATIENCE) & (Details.unpack(state.local.aux).margin < margin)

        return _rounds(self._step, x, self._blank, series, owner, hopeless)

    def _scored(self, x: np.ndarray, owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Starts and their owners after Fisher scoring. Those that meet their best are dropped."""
        blank, series = self._blank._replace(aux=None), self.series
        step = anticipate(
            _score_step, self.problem, newton.begin(x, blank, np), series, **self._wide
        )
        ends = _rounds(step, x, blank, series, owner, lambda state: state.gain < _SCORING_GAIN)
        best = _best_of(owner, ends.local.value)[owner]
        kept = (best == np.arange(len(x))) | (_distance(ends, best) > 1e-3)
        return ends.x[kept], owner[kept]


def _rounds(
    step: Callable[..., State],
    x: np.ndarray,
    blank: Local,
    series: Series,
    owner: np.ndarray,
    stop: Callable[[State], np.ndarray],
) -> State:
    """Climb a step at a time, packing the unfinished lanes together for each."""
    state = jax.tree.map(np.array, newton.begin(x, blank, np))
    while len(active := np.flatnonzero(state.status == Convergence.RUNNING)):
        put(state, active, step(take(state, active), take(series, owner[active])))
        state.status[stop(state) & (state.status == Convergence.RUNNING)] = Convergence.MAX_STEPS
    return state


def style(model: Model, periods: int, size: int) -> Style:
    """How to compile a model's passes over chunks of `size` series.

    One kernel is quicker for a single state. For a short series or two, compiling is all the wait.
    """
    single = len(model.states()) == 1 and model.engine.linear
    return Style(fused=single, hasty=single and size * periods <= 4 * 320)


def _worth_scoring(problem: Problem) -> bool:
    model, variances = problem.model, [p.is_variance for p in problem.searched]
    simple = len(model.outcomes) == 1 and model.engine.linear and 1 < len(variances) <= MANY
    return simple and all(variances) and len(model.states()) >= _COSTLY


def _distance(ends: State, best: np.ndarray) -> np.ndarray:
    """From each end to the `best` of its series, in squared standard errors."""
    apart = ends.x - ends.x[best]
    return np.abs(np.einsum("li,lij,lj->l", apart, ends.local.hessian[best], apart))


def seeds(problem: Problem, series: Series, size: int) -> np.ndarray:
    """By series, the searched coordinates at the simpler model's estimates. Others are NaN."""
    simpler = problem.model.simpler
    assert simpler is not None
    names = [p.name for p in simpler.parameters()]
    fixed = {name: values for name, values in series.fixed.items() if name in names}
    solver = Solver(Problem(simpler, tuple(sorted(fixed))), series._replace(fixed=fixed), size)
    found, blank = simpler.named(solver.kalman().params), series.y[:, 0, 0] + np.nan
    columns = [found.get(p.name, blank) / p.unit(series.inputs) for p in problem.searched]
    return np.stack(columns, axis=1).astype(series.y.dtype)


def _best_of(owner: np.ndarray, merit: Any) -> np.ndarray:
    """For each owner in turn, the position of its entry of highest merit."""
    order = np.lexsort((-merit, owner))
    return order[np.unique(owner[order], return_index=True)[1]]


def _score_step(problem: Problem, state: State, series: Series) -> State:
    found = problem.expect(state.trial, series)
    return newton.advance(state, found, problem.box(series), _SCORING_STEPS)


def _step(problem: Problem, state: State, series: Series) -> State:
    box, trial = problem.box(series), state.trial
    state = newton.advance(state, problem.evaluate(trial, series), box, _MAX_STEPS)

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

    return newton.restart(state, x, again & (state.steps < _MAX_STEPS))
