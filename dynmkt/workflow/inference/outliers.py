"""Cells that look mistyped, from their size among their column's and from the fit's errors.

These are only suspects. A large spend that brought large sales is no fault, so `influence` tries
the fit without each of them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynmkt.data.panel import Panel
from dynmkt.models import Model

# How far a cell lies from the rest, in multiples of their range.
_APART, _FAR, ABSURD = 1.5, 5, 10
_FAR_UNSCORED = 3  # for an outcome among the first, which only fix the state and have no error
# The size of a standardised error, in multiples of the median one. For normal errors, 6 of these
# are 4 standard deviations and 10 are nearly 7.
_LARGE, _LARGER, _OUTLYING = 6, 7.5, 10
_LEAST_PERIODS, _LEAST_ACTIVE, _MOST_TRIMMED = 11, 5, 3


class Cell(NamedTuple):
    """A suspect cell.

    Attributes:
        distance: How far it lies from the rest of its column, in multiples of their range. For an
            outcome it is the jump from its neighbours, in multiples of the other large jumps.
        tick: The calendar's tick of its row.
        is_outlying: The fit's error in the period on which it acts is beyond all chance.
    """

    distance: float
    column: str
    tick: int
    is_outlying: bool


def suspects(
    model: Model, panel: Panel, residuals: ArrayLike, among: np.ndarray
) -> dict[int, list[Cell]]:
    """By series, the suspect cells that act on the periods `among`, with the wildest first.

    `residuals` are the standardised one-step errors, as (series, time, outcome).
    """
    by_series: dict[int, list[Cell]] = {}
    sizes = _sizes(residuals)
    for column, lag, distance, error, is_suspect in _by_column(model, panel, sizes):
        is_suspect &= among & (panel.length >= _LEAST_PERIODS)[:, None]
        for i, t in np.argwhere(is_suspect).tolist() if is_suspect.any() else ():
            tick, is_outlying = int(panel.ticks(i, t - lag)), bool(error[i, t] > _OUTLYING)
            by_series.setdefault(i, []).append(
                Cell(float(distance[i, t]), column, tick, is_outlying)
            )
    return {i: sorted(cells, reverse=True) for i, cells in by_series.items()}


def worst_errors(residuals: ArrayLike) -> np.ndarray:
    """Marks each series' largest error of each outcome, if it is beyond all chance."""
    return _worst(_sizes(residuals))


def _worst(sizes: np.ndarray) -> np.ndarray:
    return (sizes > _OUTLYING) & (sizes == np.fmax.reduce(sizes, axis=1, keepdims=True))


def _sizes(residuals: ArrayLike) -> np.ndarray:
    """Each error's size against its series' median one, which a few wild cells cannot swell."""
    sizes = np.abs(residuals)
    count = np.isfinite(sizes).sum(axis=1, keepdims=True)
    middle = np.take_along_axis(np.sort(sizes, axis=1), count // 2 % sizes.shape[1], axis=1)
    return sizes / np.where((middle > 0) & (count >= _LEAST_PERIODS), middle, np.nan)


def _by_column(
    model: Model, panel: Panel, sizes: np.ndarray
) -> Iterator[tuple[str, int, np.ndarray, np.ndarray, np.ndarray]]:
    """Each column's name and lag, and by the period on which a cell acts: its distance from the
    rest, the size of the error there, and whether it is a suspect.
    """
    width, worst = panel.y.shape[1], _worst(sizes)
    # A filter may absorb a wild cell at once, and then fail to predict the next period.
    near = np.fmax(sizes, np.pad(sizes[:, 1:], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan))
    for k, name in enumerate(model.outcomes):
        jump, error = _jumps(panel.y[..., k]), sizes[..., k]
        apart = _distances(panel.y[..., k], False)  # a run of wild cells has no jump within it
        # A sound cell between two wild ones jumps too, but lies within the range of the rest.
        jump = np.fmax(
            np.where(apart > 1, jump, np.minimum(jump, ABSURD)), apart * (apart > ABSURD)
        )
        is_far = jump > np.where(np.isnan(error), _FAR_UNSCORED, _FAR)
        is_missed = (jump > _APART) & (near[..., k] > _LARGER)
        yield name, 0, np.fmax(jump, 0), error, is_far | is_missed | worst[..., k]
    error, is_missed = np.fmax.reduce(sizes, axis=2), (near > _LARGE).any(axis=2)
    for name in (*model.drivers, *model.column_roles.costs.values()):
        lag, is_medium = model.lag * (name in model.media), name in model.media
        values = panel.inputs.columns[name][:, model.lag - lag :][:, :width]
        distance = _distances(np.where(panel.before(panel.length), values, np.nan), is_medium)
        yield name, lag, distance, error, (distance > _FAR) | ((distance > _APART) & is_missed)


def _trimmed(count: np.ndarray) -> np.ndarray:
    """How many of a column's cells may be wild without hiding one another."""
    return np.clip(count // 15, 1, _MOST_TRIMMED)


def _at(ordered: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.take_along_axis(ordered, np.maximum(places, 0), axis=1)


def _distances(values: np.ndarray, is_medium: bool) -> np.ndarray:
    """One plus how far each cell lies beyond the range of the others, in multiples of that range.

    It is zero in a column that is seldom active, whose few cells cannot vouch for one another.
    """
    ordered = np.sort(values, axis=1)
    count = np.isfinite(values).sum(axis=1, keepdims=True)
    active = count - (values == 0).sum(axis=1, keepdims=True)

    def without(trimmed: np.ndarray) -> np.ndarray:
        low, high = _at(ordered, trimmed), _at(ordered, count - 1 - trimmed)
        spread = np.where(high > low, high - low, np.abs(high))
        judged = (active >= _LEAST_ACTIVE) & (spread > 0)
        beyond = np.maximum(values - high, low - values)
        return np.where(judged, 1 + beyond / np.where(judged, spread, 1), 0)

    # Many wild cells hide one another, and stand out only against the middle of the column.
    near, middle = without(_trimmed(active)), without(active // 6)
    far = np.where(middle > 2 * ABSURD, np.fmax(middle, near), near)
    return np.where(values == 0, 0, far) if is_medium else far  # a week off air is no error


def _jumps(y: np.ndarray) -> np.ndarray:
    """How far each outcome stands from both its neighbours, against the other large changes."""
    order = np.argsort(np.isnan(y), axis=1, kind="stable")  # neighbours are sought across gaps
    seen = np.take_along_axis(y, order, axis=1)
    count = np.isfinite(seen).sum(axis=1, keepdims=True)
    large = _at(np.sort(np.abs(np.diff(seen)), axis=1), count - 2 - 2 * _trimmed(count - 1))
    # The first and the last outcome are held against the two nearest on their one side.
    places = np.arange(y.shape[1])
    before = np.where(places == 0, 2, places - 1) + 0 * count
    after = np.where(places >= count - 1, count - 3, places + 1)
    rise, fall = (seen - _at(seen, neighbour) for neighbour in (before, after))
    jumps = np.where(rise * fall < 0, 0, np.minimum(np.abs(rise), np.abs(fall)))
    ratios = np.empty_like(jumps)
    np.put_along_axis(ratios, order, jumps / np.where(large > 0, large, np.nan), axis=1)
    return ratios
