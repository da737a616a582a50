"""Plain and synthetic difference in differences (Arkhangelsky et al., 2021, Algorithm 1).

Both give the mean effect on one treated region in one period, from panels with no blanks.
"""

import numpy as np
from jaxtyping import Float
from scipy.optimize import nnls

Outcomes = Float[np.ndarray, "region time"]


def plain(treated: Outcomes, controls: Outcomes, start: int) -> float:
    gap = treated.mean(axis=0) - controls.mean(axis=0)
    return float(gap[start:].mean() - gap[:start].mean())


def synthetic(treated: Outcomes, controls: Outcomes, start: int) -> float:
    """The controls are weighted to follow the treated, and the earlier periods the later ones."""
    before, after, target = controls[:, :start], controls[:, start:], treated.mean(axis=0)
    noise = np.diff(before).std(ddof=1)
    regions = _weights(before.T, target[:start], (len(treated) * after.shape[1]) ** 0.25 * noise)
    periods = _weights(before, after.mean(axis=1), 1e-6 * noise)
    gap = target - regions @ controls
    return float(gap[start:].mean() - periods @ gap[:start])


def _weights(columns: np.ndarray, target: np.ndarray, zeta: float) -> np.ndarray:
    """Ridge regression with an intercept, whose weights are at least 0 and add up to 1.

    For such weights the residual is linear in them, so the least squares with a sum near 1,
    rescaled, are the exact solution.
    """
    rows, count = columns.shape
    misses = columns - target[:, None]
    matrix = np.vstack([misses - misses.mean(axis=0), zeta * rows**0.5 * np.eye(count)])
    matrix = np.vstack([matrix / (np.linalg.norm(matrix, axis=0).mean() or 1), np.ones(count)])
    weights = nnls(matrix, np.eye(1, len(matrix), len(matrix) - 1)[0], maxiter=30 * count)[0]
    return weights / weights.sum()
