"""A first look at a series by least squares, which finds the baseline's few large terms.

A prior that shrinks a real peak leaves it to be explained by whatever spend follows it (Hahn,
Carvalho, Puelz and He, 2018). So the terms that plainly move the outcome are found first, by
forward selection, and their priors are made too wide to shrink them.
"""

import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

PEAKS, KNOTS = 8, 5
_CLEAR = 3.5  # the t statistic at which a term is taken to matter
_MOST = 0.25  # terms for each observation
_CARRYOVERS = (0.0, 0.6)


class Screen(NamedTuple):
    """Coefficients are for the given columns and then the peaks, and are 0 for any not selected.

    Attributes:
        peaks: The phase and the half-width of each peak, in periods.
        sizes: Each coefficient's larger size, without the media in the regression and with them.
        coefficients: The coefficients with the media in it.
        trend: The level at evenly spaced knots.
    """

    peaks: Float[np.ndarray, "2 peak"]
    sizes: Float[np.ndarray, " k"]
    coefficients: Float[np.ndarray, " k"]
    trend: Float[np.ndarray, " knot"]


def tents(time: Any, peaks: Any, cycle: float, xp: ModuleType = np) -> Any:
    """By period and peak: 1 at the peak's phase of each cycle, falling to 0 a half-width away."""
    distance = xp.abs((time[:, None] - peaks[:1] + cycle / 2) % cycle - cycle / 2)
    return xp.maximum(1 - distance / peaks[1:], 0)


def knots(count: int, periods: int) -> Float[np.ndarray, "time knot"]:
    """The regressors of a line that may bend at evenly spaced knots."""
    places = np.linspace(0, count - 1, periods)
    return np.maximum(1 - np.abs(places[:, None] - np.arange(count)), 0)


def screen(
    y: Float[np.ndarray, " time"],
    time: Float[np.ndarray, " time"],
    columns: Float[np.ndarray, "time k"],
    spend: Float[np.ndarray, "time channel"],
    cycle: float | None,
) -> Screen:
    """`cycle` is the length of the season that may have sharp peaks, if there is one."""
    candidates, k = _candidates(cycle), columns.shape[1]
    bumps = tents(time, candidates, cycle or 1.0)
    seen = np.isfinite(y)
    design, y, trend = np.hstack([columns, bumps])[seen], y[seen], knots(KNOTS, len(time))[seen]
    carried = [scipy.signal.lfilter([1 - a], [1, -a], spend, axis=0) for a in _CARRYOVERS]
    media = np.sqrt(np.hstack(carried))[seen]
    # The years are counted from half a cycle before each peak, so that none is cut in two.
    years = np.rint((time[seen, None] - candidates[:1]) / (cycle or 1.0)).astype(int)

    chosen: list[int] = []

    def select(target: np.ndarray, base: np.ndarray, only_peaks: bool = False) -> None:
        while len(chosen) < _MOST * len(y):
            t, residuals = _t_statistics(target, np.hstack([base, design[:, chosen]]), design)
            t[:k] *= not only_peaks
            t[k:] *= sum(j >= k for j in chosen) < PEAKS
            clear = np.argsort(-t)[: (t > _CLEAR).sum()].tolist()
            recurring = (
                j for j in clear if j < k or _recurs(residuals, design[:, j], years[:, j - k])
            )
            if (best := next(recurring, None)) is None:
                break
            chosen.append(best)

    sizes, coefficients, levels = *np.zeros((2, design.shape[1])), np.zeros(KNOTS)
    for base in (trend, np.hstack([trend, media]))[: 1 + (len(y) > 3 * media.shape[1])]:
        select(y, base)
        fitted = np.linalg.lstsq(np.hstack([design[:, chosen], base]), y)[0]
        coefficients[chosen], levels = fitted[: len(chosen)], fitted[len(chosen) :][:KNOTS]
        sizes = np.maximum(sizes, np.abs(coefficients))
    # Spend that traces a real peak would fill in whatever the chosen bumps miss of its shape. So
    # the bumps that predict spend join them (Belloni, Chernozhukov and Hansen, 2014).
    for values in spend[seen].T if (largest := sizes[k:].max(initial=0)) else ():
        count = len(chosen)
        select(values, trend, only_peaks=True)
        sizes[chosen[count:]] = largest / 3
    peaks = [j - k for j in chosen if j >= k]
    spare = np.linspace(0, (cycle or 0) - 1, PEAKS).astype(int).tolist() if cycle else []
    spare += range(PEAKS if cycle else 0)
    peaks = list(dict.fromkeys(peaks + spare))[:PEAKS]
    kept = [*range(k), *(k + j for j in peaks)]
    return Screen(candidates[:, peaks], sizes[kept], coefficients[kept], levels)


def _candidates(cycle: float | None) -> Float[np.ndarray, "2 candidate"]:
    """Every phase, at half-widths of 1, 2, 4 and so on, up to a twelfth of the cycle."""
    if cycle is None:
        return np.zeros((2, 0))
    widths = 2.0 ** np.arange(int(math.log2(max(cycle / 12, 1))) + 1)
    pairs = [(phase, w) for w in widths for phase in np.arange(0, cycle - 0.5, max(w // 2, 1))]
    return np.array(pairs).T


def _t_statistics(y: np.ndarray, base: np.ndarray, design: np.ndarray) -> tuple[Any, Any]:
    """The size of each column's t statistic if it were added to a regression, and its residuals."""
    basis = scipy.linalg.orth(base / np.maximum(np.linalg.norm(base, axis=0), 1e-300))
    residuals, novel = (a - basis @ (basis.T @ a) for a in (y, design))
    squares = (novel**2).sum(axis=0)
    is_new = squares > 1e-8 * (design**2).sum(axis=0)
    explained = np.where(is_new, (residuals @ novel) ** 2 / np.where(is_new, squares, 1), 0)
    noise = (residuals @ residuals - explained) / max(len(y) - basis.shape[1] - 1, 1)
    return np.sqrt(explained / np.maximum(noise, 1e-12 * (y @ y) + 1e-300)), residuals


def _recurs(residuals: np.ndarray, bump: np.ndarray, years: np.ndarray) -> bool:
    """Whether a bump shows in at least two years, and in most of them at a third of its size."""
    years = years - years.min()
    pulls, weights = np.bincount(years, residuals * bump), np.bincount(years, bump**2)
    heights = pulls[weights > 0.2] / weights[weights > 0.2]
    overall = pulls.sum() / weights.sum()
    return len(heights) > 1 and bool(np.mean(heights * overall > overall**2 / 3) > 0.6)
