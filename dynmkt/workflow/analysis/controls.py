"""What each control is taken to do after the data end, when no table of future inputs says.

A control that scatters about its mean returns to it. One that wanders stays at its last value, and
one that follows a straight line, as a count of the periods does, goes on along it. One that
moves slowly but comes round each year, as temperature does, repeats its last year.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dynmkt.data.panel import Panel
from dynmkt.errors import listing
from dynmkt.workflow.analysis import spans
from dynmkt.workflow.analysis.base import Analysis

_LEAST_PERIODS = 8
_PERSISTENT = 0.8  # a correlation between neighbouring periods at which the mean is a poor guess
_UNIT_ROOT = -3.43  # Dickey and Fuller's critical value at 1%, with a constant
_NEARER = 0.6  # a yearly cycle's error, as a share of that of a recent value
_TRENDING, _STRAIGHT = 0.7, 0.99  # correlations with time


class Continuation(NamedTuple):
    """By series, how a control continues after the data end.

    If `is_carried`, it goes on from its last value by `step` a period or, if it `repeats`, takes
    its values of a year before. Otherwise it returns to its mean.
    """

    is_carried: np.ndarray
    step: np.ndarray
    repeats: np.ndarray


def continuations(analysis: Analysis) -> dict[str, Continuation]:
    """The continuation of each control that trends or wanders in some fitted series."""
    panel, carried = analysis.panel, {}
    model = analysis.model
    for name in (*model.drivers[len(model.media) :], *filter(None, [model.column_roles.exposure])):
        rule = _continuation(
            _known(analysis, panel, name, panel.extent), spans.year(panel.calendar)
        )
        if (is_carried := rule.is_carried & analysis.ok).any():
            carried[name] = Continuation(
                is_carried, rule.step * is_carried, rule.repeats & is_carried
            )
    return carried


def continued(
    analysis: Analysis, panel: Panel, end: np.ndarray, periods: int, spend: Mapping[str, Any]
) -> Panel:
    """`panel.continued`, with each control that trends or wanders continued from its past."""
    longer = panel.continued(end, periods, spend)
    times, indices = np.arange(longer.y.shape[1]), np.arange(len(panel))
    for name, rule in continuations(analysis).items():
        known = _known(analysis, panel, name, end)
        last = known.shape[1] - 1 - np.isfinite(known[:, ::-1]).argmax(axis=1)
        line = known[indices, last, None] + rule.step[:, None] * (times - last[:, None])
        if rule.repeats.any():
            year = spans.year(panel.calendar)
            before = np.maximum(end[:, None] - year + (times - end[:, None]) % year, 0)
            values = np.take_along_axis(longer.inputs.columns[name], before + analysis.model.lag, 1)
            line = np.where(rule.repeats[:, None], values, line)
        ahead = rule.is_carried[:, None] & (times >= end[:, None])
        longer.inputs.columns[name][:, analysis.model.lag :][ahead] = line[ahead]
    return longer


def assumption(analysis: Analysis) -> str:
    """A sentence on the controls that are not held at their means, or nothing if there are none."""
    carried = continuations(analysis)
    lines = [name for name, rule in carried.items() if rule.step.any()]
    cycles = [name for name, rule in carried.items() if rule.repeats.any()]
    levels = [name for name in carried if name not in lines + cycles]
    parts = [f"{listing(lines)} continues along its straight line"] * bool(lines)
    parts += [f"{listing(cycles)} repeats its values of a year before"] * bool(cycles)
    parts += [f"{listing(levels)} stays at its last value"] * bool(levels)
    if not parts:
        return ""
    some = any((analysis.ok & ~rule.is_carried).any() for rule in carried.values())
    return (
        f"A control that trends or wanders is not set to its mean: {' and '.join(parts)}"
        f"{', in the series where it does so' * some}. The intervals take that as known. To assume "
        "something else, give a table of future inputs."
    )


def _known(analysis: Analysis, panel: Panel, name: str, end: np.ndarray) -> np.ndarray:
    """A control's values before `end`, with NaN where a blank was filled with the mean."""
    values = panel.inputs.columns[name][:, analysis.model.lag :]
    return np.where(
        panel.before(end) & (values != panel.inputs.means[name][:, None]), values, np.nan
    )


def _continuation(values: np.ndarray, year: int) -> Continuation:
    time = np.arange(values.shape[1]) + 0 * values
    trend, slope, count = _regression(time, values)
    memory = _regression(values[:, :-1], values[:, 1:])[0]
    pull = _regression(values[:, :-1], np.diff(values))[0]
    with np.errstate(all="ignore"):
        dickey_fuller = pull * np.sqrt((count - 3) / (1 - pull**2))
    # Above a correlation of a half, the last value predicts the next better than the mean does.
    wanders = (memory > _PERSISTENT) | ((memory > 0.5) & (dickey_fuller > _UNIT_ROOT))
    is_carried = (count >= _LEAST_PERIODS) & (wanders | (np.abs(trend) > _TRENDING))
    is_straight = np.abs(trend) > _STRAIGHT
    return Continuation(is_carried, np.where(is_straight, slope, 0.0), _is_yearly(values, year))


def _is_yearly(values: np.ndarray, year: int) -> np.ndarray:
    """Whether the value a year before is a far better guess than those of a quarter and a half.

    That takes half a year of such comparisons. A trend or a random walk is nearer its recent past.
    """
    if year < 4 or values.shape[1] <= year:
        return np.zeros(len(values), bool)
    lags = (year, year // 4, year // 2)
    misses = np.array([np.abs(values[:, year:] - values[:, year - k : -k]) for k in lags])
    is_known = np.isfinite(misses).all(axis=0)
    yearly, *recent = np.where(is_known, misses, 0).sum(axis=2)
    return (is_known.sum(axis=1) >= max(year // 2, 4)) & (
        yearly < _NEARER * np.mean(recent, axis=0)
    )


def _regression(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By series: the correlation, the slope of y on x, and the number of pairs with no blank."""
    both = np.isfinite(x + y)
    count = both.sum(axis=1)
    with np.errstate(all="ignore"):
        x, y = (
            np.where(both, v - (np.where(both, v, 0).sum(axis=1) / count)[:, None], 0)
            for v in (x, y)
        )
        xy, xx, yy = ((a * b).sum(axis=1) for a, b in ((x, y), (x, x), (y, y)))
        return xy / np.sqrt(xx * yy), xy / xx, count
