"""Maximum likelihood for many series: survey a grid, climb from its peaks, and keep the best."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dynmkt.estimation import approaches, newton, starts
from dynmkt.estimation.newton import Convergence, State
from dynmkt.estimation.problem import MANY, Details, Problem, Series
from dynmkt.estimation.solution import Solution, Verdict, conclude
from dynmkt.systems.lanes import anticipate, map_lanes, put, take

_MAX_STEPS = 200
_PATIENCE = 24  # steps after which a climb that is short of the margin asked for is given up


class Solver:
    """Fits one problem to a batch of series, at any γ.

    The series' `inverse_gamma` is None if only the Kalman filter is wanted, and otherwise zero.
    `method` names the approach to a Kalman fit from the grid.
    """

    def __init__(self, problem: Problem, series: Series, size: int, method: str = "newton") -> None:
        self.problem, self.series, self.size, self.method = problem, series, size, method
        self.grid = starts.grid(problem)

        # The slowest program compiles while the others are traced and the grid is surveyed.
        points = self._points(series, False)
        state = newton.begin(points[:, 0], problem.blank(series), np)
        anticipate(_step, problem, state, series, size=size)
        anticipate(starts.survey, problem, points, series, size=max(size // 4, 1))
        anticipate(conclude, problem, state, series, size=size)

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
        x[:, [p.is_variance for p in self.problem.searched]] *= shrink[owner, None]
        solution = self._solve(series, x.astype(series.y.dtype), owner, margin)
        if len(lost := np.flatnonzero(solution.verdict == Verdict.NOT_FINITE)):
            series = take(series, lost)
            put(solution, lost, self._solve(series, *self._peaks(series, False)))
        return solution

    @property
    def _places(self) -> list[int]:
        return [self.problem.names.index(p.name) for p in self.problem.searched]

    def _units(self, series: Series) -> np.ndarray:
        units = np.ones((len(series.y), len(self.problem.searched)), series.y.dtype)
        for i, parameter in enumerate(self.problem.searched):
            units[:, i] = parameter.unit(series.inputs)
        return units

    def _points(self, series: Series, seeded: bool = True) -> np.ndarray:
        points = self.grid.points.astype(series.y.dtype)
        points = np.broadcast_to(points, (len(series.y), *points.shape))
        if not (seeded and self.problem.model.simpler):
            return points
        return np.where(np.isnan(points), seeds(self.problem, series, self.size)[:, None], points)

    def _peaks(self, series: Series, rescaling_is_exact: bool) -> tuple[np.ndarray, np.ndarray]:
        def survey(points: np.ndarray) -> tuple[np.ndarray, ...]:
            size = max(self.size // 4, 1)
            return map_lanes(starts.survey, self.problem, points, series, size=size)

        _, points, values = survey(self._points(series))
        values = values if rescaling_is_exact else survey(points)[0]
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
        solution = map_lanes(conclude, self.problem, take(ends, best), series, size=self.size)

        # Another climb found a rival if it ended more than a standard error or so away.
        apart = ends.x - ends.x[best][owner]
        distance = np.abs(np.einsum("li,lij,lj->l", apart, ends.local.hessian[best][owner], apart))
        heights = np.where(converged & (distance > 1), ends.local.value, -np.inf)
        rival = _best_of(owner, heights)
        found, gap = np.isfinite(heights[rival]), np.full(len(rival), np.inf)
        gap[found] = solution.value[found] - heights[rival[found]]
        params = np.full_like(solution.params, np.nan)
        params[:, self._places] = ends.x[rival] * self._units(series)
        return solution._replace(rival=params, rival_gap=gap)

    def _climb(self, x: np.ndarray, series: Series, owner: np.ndarray, margin: float) -> State:
        """Run Newton's method a step at a time, packing the unfinished lanes together for each."""
        state = jax.tree.map(np.array, newton.begin(x, self.problem.blank(series), np))
        while len(active := np.flatnonzero(state.status == Convergence.RUNNING)):
            lanes = take(state, active), take(series, owner[active])
            put(state, active, map_lanes(_step, self.problem, *lanes, size=self.size))
            slow = (state.steps >= _PATIENCE) & (Details.unpack(state.local.aux).margin < margin)
            state.status[slow & (state.status == Convergence.RUNNING)] = Convergence.MAX_STEPS
        return state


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
