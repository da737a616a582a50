"""The note for estimates whose covariance has too few digits left to combine them."""

from collections.abc import Iterator

import numpy as np

from dynmkt.data.panel import Note
from dynmkt.estimation.solution import Standing
from dynmkt.workflow.analysis.base import Analysis

_DIGITS_LEFT = 100  # times the rounding error, so that a variance is still good to 1%


def notes(analysis: Analysis) -> Iterator[Note]:
    """Note each series whose estimates' correlation matrix is singular to within rounding.

    Far from zero, an intercept and a carry-over must offset each other almost exactly. The variance
    of a prediction is then a small difference between huge terms, which rounding can swamp.
    """
    if analysis.options.sampling is not None:  # a posterior combines its draws, and no covariance
        return
    cov, standing = analysis.cov, analysis.estimates.solution.standing
    variance = np.diagonal(cov, axis1=1, axis2=2)
    free = (standing == Standing.FREE) & analysis.ok[:, None] & (variance > 0) & (variance < np.inf)
    deviation = np.sqrt(np.where(free, variance, 1))
    correlation = np.where(free[:, :, None] & free[:, None], cov, np.eye(cov.shape[1]))
    correlation = np.nan_to_num(correlation / deviation[:, :, None] / deviation[:, None])
    least = np.linalg.eigvalsh(correlation).min(axis=1, initial=1)
    remedy = ", or use float64" * (analysis.options.precision == "float32")
    for i in np.flatnonzero(
        least < _DIGITS_LEFT * np.finfo(analysis.options.precision).eps
    ).tolist():
        yield Note(
            i,
            "rounding",
            "Some estimates offset each other so exactly that rounding can spoil a plan's risk and "
            "a forecast's parameter uncertainty. Subtract a constant from the outcome, and from "
            f"any control, that is far from zero{remedy}.",
        )
