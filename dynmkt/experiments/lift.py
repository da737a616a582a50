"""From a gap's forecast to the lift in the outcome's own units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dynmkt.experiments.counterfactual import Evidence, Weights, forecast
from dynmkt.experiments.market import Gap

_WIDEST = 9.0  # a variance in logarithms, beyond which an interval says nothing anyway


class Totals(NamedTuple):
    """Some sums of the outcome, each beside its counterfactual.

    The counterfactual plus `offset` is taken as log-normal, with the mean `expected` plus `offset`
    and the standard deviation `se`.
    """

    actual: Float[np.ndarray, " total"]
    expected: Float[np.ndarray, " total"]
    se: Float[np.ndarray, " total"]
    offset: Float[np.ndarray, " total"]

    @property
    def lift(self) -> np.ndarray:
        return self.actual - self.expected

    @property
    def log_se(self) -> np.ndarray:
        return np.sqrt(np.log1p(_ratio(self.se, self.expected + self.offset) ** 2))

    def quantile(self, score: float) -> np.ndarray:
        """The counterfactual at a normal score."""
        spread = self.log_se
        return (self.expected + self.offset) * np.exp(spread * (score - spread / 2)) - self.offset

    @property
    def score(self) -> np.ndarray:
        """The actual sum's normal score, which is standard normal if nothing happened."""
        rise = np.log(_ratio(self.actual + self.offset, self.expected + self.offset))
        return _ratio(rise, self.log_se) + self.log_se / 2

    def widened(self, factor: float) -> "Totals":
        return self._replace(se=self.se * factor)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.nan)


def totals(
    gap: Gap, evidence: Evidence, prior: Weights, sums: Float[np.ndarray, "total horizon"]
) -> Totals:
    """Each row of `sums` marks the periods after the origin that it adds up. Blanks add nothing."""
    centre, cov = forecast(gap, evidence, sums.shape[1], prior)
    window = slice(evidence.origin, evidence.origin + sums.shape[1])
    actual, scale, offset = (np.nan_to_num(v[window]) for v in (gap.actual, gap.scale, gap.offset))
    cov = cov * _WIDEST / cov.diagonal().max(initial=_WIDEST)
    mean = scale * np.exp(centre + cov.diagonal() / 2)
    variance = np.sum((sums * mean) @ np.expm1(cov) * (sums * mean), axis=1)
    return Totals(sums @ actual, sums @ (mean - offset), np.sqrt(variance), sums @ offset)


def one_step(gap: Gap, error: np.ndarray, variance: np.ndarray) -> Totals:
    """Each period before a test beside its prediction, from `Filtered.one_step`."""
    past, variance = slice(len(error)), np.minimum(variance, _WIDEST)
    mean = gap.scale[past] * np.exp(gap.values[past] - error + variance / 2)
    offset = gap.offset[past]
    parts = gap.actual[past], mean - offset, mean * np.sqrt(np.expm1(variance)), offset
    return Totals(*np.where(np.isnan(error), 0, parts))


def combined(parts: list[Totals], correlation: float) -> Totals:
    """The sums over several groups of regions, whose errors have one correlation."""
    actual, expected, se, offset = np.sum(parts, axis=0)
    independent = np.sum([part.se**2 for part in parts], axis=0)
    return Totals(
        actual, expected, np.sqrt(correlation * se**2 + (1 - correlation) * independent), offset
    )
