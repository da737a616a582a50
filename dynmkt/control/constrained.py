"""The best amounts within linear constraints, by successive linear programming.

This is the method of Griffith and Stewart (1961), with a move limit for each amount. HiGHS solves
the linear programmes, so every point that is tried meets the constraints. It runs on the host.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

Vector = Float[np.ndarray, " n"]
Objective = Callable[[Vector], tuple[float, Vector]]  # the value and its gradient

_ROUNDS = 300
_SETTLED, _NEARLY = 1e-8, 1e-5  # what a step still promises, as a share of the value
_LEVELS = 12


class Polytope(NamedTuple):
    """The x within its bounds that have least ≤ matrix · x ≤ most. No entry is negative."""

    lower: Vector
    upper: Vector
    matrix: Any  # sparse
    least: Float[np.ndarray, " m"]
    most: Float[np.ndarray, " m"]

    def tightened(self) -> "Polytope":
        """The same set, with the upper bounds that its rows imply."""
        entries, upper = self.matrix.tocoo(), self.upper.copy()
        room = (self.most - self.matrix @ self.lower)[entries.row]
        used = entries.data > 0
        limits = self.lower[entries.col[used]] + room[used] / entries.data[used]
        np.minimum.at(upper, entries.col[used], limits)
        return self._replace(upper=np.maximum(upper, self.lower))


def vertex(slope: Vector, within: Polytope) -> Vector | None:
    """The point with the most slope · x, or None if there is no point. The bounds are finite.

    The solver's tolerances are absolute, so each variable and each row is scaled to its range.
    """
    lower, width = within.lower, within.upper - within.lower
    matrix, used = within.matrix @ scipy.sparse.diags_array(width), within.matrix @ lower
    norms = matrix.sum(axis=1)
    norms = np.where(norms > 0, np.maximum(norms, 1e-6 * np.abs(used)), np.abs(used) + 1e-300)
    with np.errstate(over="ignore"):
        ends = (within.least - used) / norms, (within.most - used) / norms
    if (width < 0).any() or (ends[0] > 2).any() or (ends[1] < -1).any():
        return None
    scaled = (scipy.sparse.diags_array(1 / norms) @ matrix).tocsc()
    # Older releases of SciPy hand HiGHS the indices as they are, and it takes only 32 bits.
    scaled.indices, scaled.indptr = (x.astype(np.int32) for x in (scaled.indices, scaled.indptr))
    rows = scipy.optimize.LinearConstraint(scaled, *ends)
    worth = slope * width
    solution = scipy.optimize.milp(
        -worth / (np.abs(worth).max() or 1), constraints=rows, bounds=scipy.optimize.Bounds(0, 1)
    )
    return None if solution.x is None else lower + width * np.clip(solution.x, 0, 1)


def maximise(
    objective: Objective, within: Polytope, start: Vector, sizes: Vector
) -> tuple[Vector, bool]:
    """A local maximum, and whether the search converged. There must be a point within the limits.

    The search begins at the better of two points. One is nearest `start`, so the result is never
    worse if that is allowed. The other is the best of a survey, since a response may be S-shaped.
    `sizes` are the amounts' usual sizes.
    """
    within = within.tightened()
    lower, upper = within.lower, within.upper
    knots = np.stack([lower, np.clip(start, lower, upper), upper])
    nearest = _best_on_segments(knots, np.stack([1 / sizes, -1 / sizes]), within)
    levels = lower + np.linspace(0, 1, _LEVELS + 1)[:, None] ** 1.5 * (upper - lower)
    slopes = np.stack([objective(middle)[1] for middle in (levels[1:] + levels[:-1]) / 2])
    surveyed = _best_on_segments(levels, _concave(np.nan_to_num(slopes), levels), within)
    better = max(nearest, surveyed, key=lambda x: np.nan_to_num(objective(x)[0], nan=-np.inf))
    return _search(objective, within, better, sizes)


def _concave(slopes: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The slopes of each curve's concave envelope, which is their falling isotonic regression."""
    widths = np.diff(knots, axis=0)
    envelope = slopes.copy()
    for j in np.flatnonzero((np.diff(slopes, axis=0) > 0).any(axis=0) & widths.all(axis=0)):
        fit = scipy.optimize.isotonic_regression(
            slopes[:, j], weights=widths[:, j], increasing=False
        )
        envelope[:, j] = fit.x
    return envelope


def _best_on_segments(knots: np.ndarray, slopes: np.ndarray, within: Polytope) -> Vector:
    """The maximum of a sum of concave curves, which have these slopes between their knots."""
    widths, used = np.diff(knots, axis=0), within.matrix @ knots[0]
    matrix = scipy.sparse.hstack([within.matrix] * len(widths), format="csr")
    ends = within.least - used, within.most - used
    parts = vertex(slopes.ravel(), Polytope(0 * widths.ravel(), widths.ravel(), matrix, *ends))
    if parts is None:  # the constraints leave no room, to within rounding
        point = vertex(slopes[0], within)
        assert point is not None
        return point
    return np.minimum(knots[0] + parts.reshape(widths.shape).sum(axis=0), within.upper)


def _search(
    objective: Objective, within: Polytope, point: Vector, sizes: Vector
) -> tuple[Vector, bool]:
    """An amount's move limit grows while it keeps its direction, and shrinks when it turns."""
    (value, slope), last, promised = objective(point), 0 * point, 0.0
    limit = 0.1 * np.minimum(within.upper - within.lower, point + sizes)
    for _ in range(_ROUNDS):
        if not np.isfinite([value, *slope]).all():
            return point, False
        used = within.matrix @ point
        moves = Polytope(
            np.maximum(within.lower - point, -limit),
            np.minimum(within.upper - point, limit),
            within.matrix,
            np.minimum(within.least - used, 0),
            np.maximum(within.most - used, 0),
        )
        step = vertex(slope, moves)
        if step is None or (promised := slope @ step) <= _SETTLED * abs(value):
            return point, step is not None
        trial = np.clip(point + step, within.lower, within.upper)
        reached, new_slope = objective(trial)
        if reached > value:
            is_held = np.abs(step) > 0.99 * limit
            limit = limit * np.where(step * last < 0, 0.5, np.where(is_held, 1.3, 1))
            point, value, slope, last = trial, reached, new_slope, step
        else:  # the amounts whose slopes fell most are the most to blame
            losses = np.nan_to_num((slope - new_slope) * step)
            limit = limit * np.where(losses >= losses.mean(), 0.3, 0.7)
    return point, bool(promised <= _NEARLY * abs(value))
