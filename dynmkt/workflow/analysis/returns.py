"""Each channel's average and marginal return (ROI, or ROAS), which `effects` makes tables of."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dynmkt.errors import InputError, require_integer
from dynmkt.estimation import draws
from dynmkt.estimation.solution import Standing
from dynmkt.forecasting import effects
from dynmkt.forecasting.histories import Course, Past
from dynmkt.models.wrappers.curves import class_name
from dynmkt.runtime.batch_map import batch_map, join, take
from dynmkt.workflow.analysis.base import Analysis, cached

_MOST_HORIZON = 2000


class Returns(NamedTuple):
    """An axis of 2 is the average and the marginal return, and one of 3 a figure and its interval.

    Attributes:
        by_series: The returns of each series, which are NaN if it has no fit.
        total: The returns over all series together, at the estimates and then at each draw.
        spend: Each series' input that its returns are on.
        deviations: The standard deviations of each series' returns.
    """

    by_series: Float[np.ndarray, "series channel 2 outcome 3"]
    total: Float[np.ndarray, "1 channel 2 outcome draw"]
    spend: Float[np.ndarray, "series channel"]
    deviations: Float[np.ndarray, "series channel 2 outcome"]


def standings(analysis: Analysis, columns: tuple[str, ...]) -> Int[np.ndarray, "series column"]:
    """By series and column, the `Standing` of its effect, which says whether it was estimated."""
    worst = [analysis.standings[column] for column in columns]
    return np.array(worst, int).reshape(len(columns), len(analysis.ok)).T


def checked_horizon(analysis: Analysis, horizon: int | None) -> int:
    if not analysis.model.media:
        raise InputError(f"This {class_name(analysis.model)} model declares no media.")
    horizon = analysis.panel.calendar.horizon + analysis.model.lag if horizon is None else horizon
    require_integer("horizon", horizon, 0)
    analysis.panel.require_room(horizon, "horizon", _MOST_HORIZON)
    return horizon


def blocks(
    analysis: Analysis, indices: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Series in blocks, with their draws and which of those are in range."""
    for start in range(0, len(indices), 64):
        block = indices[start : start + 64]
        yield block, *analysis.draws(block)


def summarise(
    analysis: Analysis,
    values: Float[np.ndarray, "series ... draw"],
    inside: Bool[np.ndarray, "..."],
) -> Float[np.ndarray, "series ... 3"]:
    """The estimate and its interval along the last axis, which held the estimate and then draws."""
    inside = inside.reshape(len(inside), *[1] * (values.ndim - 2), -1)
    return np.stack([analysis.centre(values), *draws.interval(values, inside)], axis=-1)


def known(analysis: Analysis, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Blank the (series, channel, ...) results of channels whose effect was not estimated."""
    unknown = standings(analysis, analysis.model.media)[indices] >= Standing.IDLE
    return np.where(unknown.reshape(*unknown.shape, *[1] * (values.ndim - 2)), np.nan, values)


@cached
def default(analysis: Analysis) -> Returns:
    """The returns at the calendar's own horizon."""
    return compute(analysis, checked_horizon(analysis, None))


class Terms(NamedTuple):
    """Each series' arguments of `effects.returns`, after its draws."""

    past: Past
    course: Course
    window: Bool[np.ndarray, "series history"]
    counted: Bool[np.ndarray, "series time"]


def terms(analysis: Analysis, horizon: int) -> Terms:
    """The data, followed by `horizon` periods without spend in which effects still count."""
    model = analysis.model
    extent = analysis.panel.length  # spend that is only planned has no return yet
    panel = analysis.panel.continued(extent, horizon, dict.fromkeys(model.media, 0.0))
    window = _window(analysis, panel.y.shape[1])
    if (noise := analysis.course.noise) is not None:
        noise = np.pad(noise, ((0, 0), (0, panel.y.shape[1] - noise.shape[1]), (0, 0)))
    course = analysis.options.cast(analysis.course._replace(noise=noise))
    return Terms(analysis.past(panel), course, window, panel.before(extent + horizon))


def compute(analysis: Analysis, horizon: int) -> Returns:
    """The returns on all spend in the data, counted until `horizon` periods after the data end."""
    model, summaries, gains, outlay = analysis.model, [], 0, 0
    for part in analysis.in_parts():
        given, paid = terms(part, horizon), _spent(part) * part.prices
        for block, points, inside in blocks(part, part.fitted()):
            arrays, prices = (part.options.cast(points), *take(given, block)), part.prices[block]
            with part.options.arithmetic():
                drawn = batch_map(effects.returns, model, *arrays, size=1).swapaxes(1, 2)
            drawn = known(part, block, drawn) / prices[:, :, None, None, None]
            drawn = drawn * (model.media_terms.value or 1)
            summaries.append((summarise(part, drawn, inside), drawn[..., 1:].std(axis=-1)))
            valued = known(part, block, paid[block])
            gains += np.nansum(drawn * valued[..., None, None, None], axis=0, keepdims=True)
            outlay += np.nansum(valued, axis=0, keepdims=True)
    total = gains / np.where(outlay > 0, outlay, np.nan)[..., None, None, None]
    by_series, deviations = analysis.widened(join(summaries))
    return Returns(by_series, total, _spent(analysis), deviations)


def _window(analysis: Analysis, periods: int) -> Bool[np.ndarray, "series history"]:
    """The spend that has a return. What acts on the first period is part of the starting stock."""
    times = np.arange(-analysis.model.lag, periods)
    return (times > times[0]) & (times < analysis.panel.length[:, None])


def _spent(analysis: Analysis) -> Float[np.ndarray, "series channel"]:
    window, columns = _window(analysis, analysis.panel.y.shape[1]), analysis.panel.inputs.columns
    sums = [columns[c].sum(axis=1, dtype=float, where=window) for c in analysis.model.media]
    return np.stack(sums, axis=1)
