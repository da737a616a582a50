"""A panel of regions, and the gap between some of them and the rest."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import median_filter

FACTORS = 6  # principal components of the control regions, beside their common path
_WEEKDAY = 0.5  # the prior deviation of a weekday's effect, in deviations of the gap's noise
_NEIGHBOURS = 15  # the periods whose median shows where an outcome should lie
_WILD_RATIO, _WILD_DEVIATIONS = 1.5, 7  # An outcome is wild if it is off by more than both.
_SHIFT = 0.5  # of a region's mean: the least that a logarithm is taken of, in data with zeros


class Gap(NamedTuple):
    """The treated regions' logarithm less the controls' common path, and what may explain it.

    Attributes:
        values: The gap, which is NaN where the treated regions or all the controls lack an outcome.
        factors: The common path and the controls' principal components, each of about unit noise.
        weekdays: A column for each day of the week, or none if the data are not daily.
        actual: The treated regions' outcome. A region adds nothing to a period that it lacks.
        scale, offset: The outcome that goes with a gap g is `scale` exp(g) - `offset`.
    """

    values: Float[np.ndarray, " time"]
    factors: Float[np.ndarray, "time factor"]
    weekdays: Float[np.ndarray, "time weekday"]
    actual: Float[np.ndarray, " time"]
    scale: Float[np.ndarray, " time"]
    offset: Float[np.ndarray, " time"]

    @property
    def regressors(self) -> Float[np.ndarray, "time k"]:
        return np.hstack([self.factors, self.weekdays])

    def seen(self, origin: int) -> int:
        """The observed periods before an origin."""
        return int(np.count_nonzero(~np.isnan(self.values[: max(origin, 0)])))


class Market:
    """Outcomes by region and period, with NaN for a blank.

    Args:
        y: The outcomes. Each region must have a positive mean over the first `history` periods.
        history: The periods before any region is treated.
        untreated: The regions that can serve as controls.
        cycle: The periods in a week, or 0 if the data are not daily.
    """

    def __init__(
        self,
        y: Float[np.ndarray, "region time"],
        history: int,
        untreated: Int[np.ndarray, " control"],
        cycle: int = 0,
    ) -> None:
        self.y, self.history, self.untreated, self.cycle = y, history, untreated, cycle
        self.sizes = np.nanmean(y[:, :history], axis=1)
        least = np.nanmin(y / self.sizes[:, None])
        self.shift = 0.0 if least > 0 else _SHIFT - least

    @cached_property
    def _common(self) -> Float[np.ndarray, " time"]:
        """A first estimate of the controls' common path, which only serves to fill blanks."""
        logs = self._tame_logs[self.untreated]
        seen = ~np.isnan(logs)
        levels = np.nanmean(logs[:, : self.history], axis=1, keepdims=True)
        totals, counts = np.nansum(logs - levels, axis=0), seen.sum(axis=0)
        return np.where(counts > 0, totals / np.maximum(counts, 1), np.nan)

    @cached_property
    def _raw_logs(self) -> Float[np.ndarray, "region time"]:
        return np.log(self.y / self.sizes[:, None] + self.shift)

    @cached_property
    def wild(self) -> Float[np.ndarray, "region time"]:
        """For a wild outcome, such as that of an outage, its distance in logarithms. Otherwise 0.

        It is judged against the region's neighbouring periods, less the controls' median movement.
        """
        logs, controls = self._raw_logs, np.ma.masked_invalid(self._raw_logs[self.untreated])
        gaps = np.array([_interpolated(r) for r in logs - np.ma.median(controls, 0).filled(np.nan)])
        distances = np.abs(gaps - median_filter(gaps, (1, _NEIGHBOURS), mode="mirror"))
        # In data with zeros, such as small counts, most changes may be none at all.
        usual = (np.mean if self.shift else np.median)(np.abs(np.diff(gaps)), axis=1, keepdims=True)
        least = np.maximum(_WILD_DEVIATIONS * usual, np.log1p((_WILD_RATIO - 1) / (1 + self.shift)))
        is_wild = (distances > least) & ~np.isnan(logs)
        # In a period where half of the controls look wild, nothing says which half is.
        has_majority = 2 * is_wild[self.untreated].sum(axis=0) < controls.count(axis=0)
        return np.where(is_wild & has_majority, distances, 0)

    @cached_property
    def _tame_logs(self) -> Float[np.ndarray, "region time"]:
        """What a region shows as a control. A treated region's outcomes all count."""
        return np.where(self.wild > 0, np.nan, self._raw_logs)

    @cached_property
    def deviations(self) -> Float[np.ndarray, "region time"]:
        """Each region's logarithm less the common path, with lines across blanks and wild ones."""
        return np.array([_interpolated(row) for row in self._tame_logs - self._common])

    @cached_property
    def filled(self) -> Float[np.ndarray, "region time"]:
        """The outcomes, with each blank filled from the region's neighbouring periods."""
        index = np.exp(self.deviations + _interpolated(self._common)) - self.shift
        return np.where(np.isnan(self.y), self.sizes[:, None] * index, self.y)

    @cached_property
    def precisions(self) -> Float[np.ndarray, " region"]:
        """The weight of each region as a control, which is less for a noisy one."""
        variances = np.diff(self.deviations[:, : self.history]).var(axis=1)
        return 1 / (variances + variances[self.untreated].mean() / 10 + np.finfo(float).eps)

    def gap(self, treated: Int[np.ndarray, " treated"]) -> Gap:
        """The gap between some regions and all the untreated ones that are not among them."""
        controls = np.setdiff1d(self.untreated, treated)
        weights = self.precisions[controls] / self.precisions[controls].sum()
        average = weights @ self.deviations[controls]
        has_control = ~np.isnan(self.y[controls]).all(axis=0)
        common = np.where(has_control, self._common + average, np.nan)
        size = self.sizes[treated] @ ~np.isnan(self.y[treated])
        size = np.where((size > 0) & has_control, size, np.nan)
        actual = np.nansum(self.y[treated], axis=0) + 0 * size
        gaps = _standardised(self.deviations[controls] - average)
        factors = np.vstack([_standardised(_interpolated(common)[None]) / 2, _components(gaps)]).T
        days = np.arange(len(common))[:, None] % max(self.cycle, 1) == np.arange(self.cycle)
        values = np.log(actual / size + self.shift) - common
        return Gap(
            values, factors, _WEEKDAY * days, actual, size * np.exp(common), size * self.shift
        )


def _interpolated(values: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
    seen = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), seen, values[seen])


def _standardised(rows: Float[np.ndarray, "row time"]) -> Float[np.ndarray, "row time"]:
    """Rows about their means, in units of their noise. One that never moves becomes zero."""
    noise = np.sqrt(np.mean(np.diff(rows) ** 2, axis=1, keepdims=True) / 2)
    return (rows - rows.mean(axis=1, keepdims=True)) / np.where(noise > 1e-9, noise, np.inf)


def _components(rows: Float[np.ndarray, "row time"]) -> Float[np.ndarray, "factor time"]:
    """The leading principal components. They are found in the changes from period to period,
    since regions that wander independently would seem to share trends in their levels.
    """
    changes = np.diff(rows)
    loadings = np.linalg.eigh(changes @ changes.T)[1][:, : -FACTORS - 1 : -1]
    scores = loadings.T @ rows / len(rows) ** 0.5
    return np.pad(scores, ((0, FACTORS - len(scores)), (0, 0)))
