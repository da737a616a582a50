"""The forecasts that a model has to beat."""

import numpy as np

from dynmkt.forecasting.accuracy import Z95


def naive(y: np.ndarray, season: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For (series, time, outcome) data, the last outcome seen a whole number of seasons earlier.

    A season of 1 gives the naive forecast. The 95% interval is that of a random walk.
    """
    last, age = np.full(y.shape, np.nan), np.ones(y.shape)
    for t in range(season, y.shape[1]):
        seen = ~np.isnan(y[:, t - season])
        last[:, t] = np.where(seen, y[:, t - season], last[:, t - season])
        age[:, t] = np.where(seen, 1, age[:, t - season] + 1)
    squares = (y - last) ** 2 / age
    count = (~np.isnan(squares)).sum(axis=1, keepdims=True)
    variance = np.nansum(squares, axis=1, keepdims=True) / np.where(count > 0, count, np.nan)
    reach = Z95 * np.sqrt(variance * age)
    return last, last - reach, last + reach
