"""Maximum likelihood for many series: survey a grid, climb from its peaks, and keep the best."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.estimation import lbfgs, newton, starts
from dynmkt.estimation.lanes import anticipate, map_lanes, put, take
from dynmkt.estimation.newton import Convergence, State
from dynmkt.estimation.problem import Problem, Series
from dynmkt.estimation.solution import Solution, conclude

_MAX_STEPS = 120
_FIRST_ORDER_ABOVE = 12  # searched parameters; beyond this L-BFGS does the approach


class Solver:
    """Fits one problem to a batch of series, at any γ.

    The series' `inverse_gamma` is None if only the Kalman filter is wanted, and otherwise zero.
    """

    def __init__(self, problem: Problem, series: Series, size: int) -> None:
        self.problem, self.series, self.size = problem, series, size
        self.grid = starts.grid(problem)
        shape = (len(series.y), *self.grid.points.shape)
        points = np.broadcast_to(self.grid.points.astype(series.y.dtype), shape)

        # The slowest program compiles while the others are traced and the grid is surveyed.
        state = newton.begin(points[:, 0], problem.blank(series), np)
        anticipate(_resume, problem, state, series, state.steps, size=size)
        anticipate(starts.survey, problem, points, series, size=max(size // 4, 1))
        anticipate(conclude, problem, state, series, size=size)
        _, self.points, self.values = self._survey(points, series)

    def kalman(self) -> Solution:
        """The maximum-likelihood fit of every series."""
        exact = starts.scale_is_free(self.problem)
        values = self.values if exact else self._survey(self.points, self.series)[0]
        return self._solve(self.series, self.points, values, ())

    def robust(
        self, index: np.ndarray, inverse_gamma: np.ndarray, warm: Sequence[np.ndarray]
    ) -> Solution:
        """The minimax fit of series `index` at each 1/γ. `warm` holds more points to climb from."""
        series = take(self.series, index)
        series = series._replace(inverse_gamma=inverse_gamma.astype(series.y.dtype))
        points = self.points[index]
        return self._solve(series, points, self._survey(points, series)[0], warm)

    def _survey(self, points: np.ndarray, series: Series) -> tuple[np.ndarray, ...]:
        size = max(self.size // 4, 1)
        return map_lanes(starts.survey, self.problem, points, series, size=size)  # pyright: ignore[reportReturnType]

    def _solve(
        self, series: Series, points: np.ndarray, values: np.ndarray, warm: Sequence[np.ndarray]
    ) -> Solution:
        lanes = np.arange(len(points))
        owner, peak = starts.peaks(values, self.grid.adjacent)
        x = np.concatenate([points[owner, peak], *warm])
        owner = np.concatenate([owner, *[lanes] * len(warm)])
        ends = self._climb(x, series, owner)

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
        found = np.isfinite(heights[rival])
        gap = np.subtract(solution.value, heights[rival], np.full(len(lanes), np.inf), where=found)
        params = np.full_like(solution.params, np.nan)
        for x, parameter in zip(ends.x[rival].T, self.problem.searched, strict=True):
            params[:, self.problem.names.index(parameter.name)] = x * parameter.unit(series.inputs)
        return solution._replace(rival=params, rival_gap=gap)

    def _climb(self, x: np.ndarray, series: Series, owner: np.ndarray) -> State:
        """Run Newton's method in rounds, packing the unfinished lanes together for each."""
        if x.shape[1] > _FIRST_ORDER_ABOVE:
            x = map_lanes(_approach, self.problem, x, take(series, owner), size=self.size)
        state = jax.tree.map(np.array, newton.begin(x, self.problem.blank(series), np))
        budget = 3  # hardly any lane needs fewer
        while len(active := np.flatnonzero(state.status == Convergence.RUNNING)):
            pause = np.full(
                len(active), budget if len(active) > self.size else _MAX_STEPS, np.int32
            )
            lanes = take(state, active), take(series, owner[active]), pause
            put(state, active, map_lanes(_resume, self.problem, *lanes, size=self.size))
            budget = 1
        return state


def _best_of(owner: np.ndarray, merit: np.ndarray) -> np.ndarray:
    """For each owner in turn, the position of its entry of highest merit."""
    order = np.lexsort((-merit, owner))
    return order[np.unique(owner[order], return_index=True)[1]]


def _resume(problem: Problem, state: State, series: Series, pause: Array) -> State:
    box = problem.box(series)
    state = newton.iterate(lambda x: problem.evaluate(x, series), state, box, _MAX_STEPS, pause)
    # If the model prefers an equivalent point, start again there: its derivatives are needed.
    preferred = problem.identify(state.x, state.local.aux.b, series)
    again = (state.status == Convergence.OK.value) & jnp.any(preferred != state.x)
    fresh = newton.begin(preferred, state.local)._replace(steps=state.steps)
    again &= state.steps < _MAX_STEPS
    return jax.tree.map(lambda new, old: jnp.where(again, new, old), fresh, state)


def _approach(problem: Problem, x: Array, series: Series) -> Array:
    return lbfgs.approach(lambda x: problem.profile(x, series), x, problem.box(series))
