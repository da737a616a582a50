"""How close predictions came."""

import numpy as np

Z95 = 1.959963984540054


def accuracy(
    actual: np.ndarray, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> dict[str, np.ndarray]:
    """MSE, MAPE in percent, MAD and interval coverage, along the second axis and skipping NaN.

    MAPE leaves out outcomes of zero. A measure with nothing to average is NaN.
    """
    scored = ~np.isnan(actual) & ~np.isnan(mean)
    error = np.abs(actual - mean)
    nonzero = scored & (actual != 0)

    def average(values: np.ndarray, over: np.ndarray) -> np.ndarray:
        count = over.sum(axis=1)
        return np.where(over, values, 0).sum(axis=1) / np.where(count > 0, count, np.nan)

    return {
        "mse": average(error**2, scored),
        "mape": 100 * average(error / np.where(nonzero, np.abs(actual), 1), nonzero),
        "mad": average(error, scored),
        "coverage": average((lower <= actual) & (actual <= upper), scored),
        "periods": scored.sum(axis=1),
    }
