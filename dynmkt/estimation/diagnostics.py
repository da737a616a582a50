"""Tests of residuals for a batch of series. The first two are in Rubel and Naik (2017), 4.4.

Residuals are (series, observation), with NaN where there is none.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use

LEVEL = 0.05


class Test(NamedTuple):
    """A test of each series."""

    statistic: np.ndarray
    df: np.ndarray
    p_value: np.ndarray

    @property
    def rejects(self) -> np.ndarray:
        return self.p_value < LEVEL


def jarque_bera(residuals: np.ndarray, parameters: np.ndarray) -> Test:
    """Normality, by equation 23 with the usual skewness and kurtosis."""
    seen = ~np.isnan(residuals)
    count = seen.sum(axis=1)
    z = _standardised(residuals[:, None], seen)[:, 0]
    skewness, kurtosis = ((z * z * power).sum(axis=1) / count for power in (z, z * z))
    value = (count - parameters) * (skewness**2 + (kurtosis - 3) ** 2 / 4) / 6
    return Test(value, np.full(len(value), 2), scipy.special.chdtrc(2, value))


def white(residuals: np.ndarray, inputs: np.ndarray, predictions: np.ndarray) -> Test:
    """Heteroskedasticity, by N R² of squared residuals on the inputs, their squares and products.

    The test has no power once its terms approach N. With more than N/2 of them, or with no inputs,
    the one-step prediction stands in for the inputs.
    """
    columns = inputs.shape[-1]
    full = (columns > 0) & (columns * (columns + 3) <= (~np.isnan(residuals)).sum(axis=1))
    value, df = np.zeros(len(residuals)), np.zeros(len(residuals), int)
    for chosen, regressors in ((full, inputs), (~full, predictions[..., None])):
        indices = np.flatnonzero(chosen)
        for start in range(0, len(indices), 64):  # bounds the memory that the products take
            block = indices[start : start + 64]
            value[block], df[block] = _auxiliary(residuals[block], regressors[block].mT)
    return Test(value, df, np.where(df > 0, scipy.special.chdtrc(np.maximum(df, 1), value), 1.0))


def ljung_box(residuals: np.ndarray, lags: Any, used: Any) -> Test:
    """Autocorrelation up to `lags`, of whose degrees of freedom the fit has `used` some.

    Each lag is weighed by its own number of pairs, so gaps keep their place in time.
    """
    seen = ~np.isnan(residuals)
    count = seen.sum(axis=-1)
    total, df = np.zeros(count.shape), np.zeros(count.shape) - used
    with np.errstate(all="ignore"):
        x = np.where(seen, residuals - (np.nansum(residuals, axis=-1) / count)[..., None], 0)
        for lag in range(1, min(int(np.max(lags)) + 1, x.shape[-1])):
            pairs = (seen[..., lag:] & seen[..., :-lag]).sum(axis=-1) * (lag <= lags)
            correlation = (x[..., lag:] * x[..., :-lag]).sum(axis=-1) / (x * x).sum(axis=-1)
            total, df = total + np.where(pairs > 0, correlation**2 / pairs, 0), df + (pairs > 0)
    value, df = count * (count + 2) * total, np.maximum(df, 0)
    return Test(value, df, np.where(df > 0, scipy.special.chdtrc(np.maximum(df, 1), value), np.nan))


def heteroskedasticity(residuals: np.ndarray) -> Test:
    """The last third's squares over the first third's: Durbin and Koopman (2012), section 2.12."""
    place = np.cumsum(~np.isnan(residuals), axis=-1)
    count = place[..., -1:]
    third = np.rint(count / 3)
    first, last = (
        np.nansum(residuals**2 * part, axis=-1) for part in (place <= third, place > count - third)
    )
    with np.errstate(all="ignore"):
        value, df = last / first, third[..., 0]
        return Test(value, df, 2 * scipy.special.fdtr(df, df, np.minimum(value, 1 / value)))


def _auxiliary(residuals: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """White's regression, for inputs as (series, column, observation)."""
    seen = ~np.isnan(residuals)
    x = _standardised(inputs, seen)
    i, j = np.triu_indices(x.shape[1])
    terms = np.concatenate([x, x[:, i] * x[:, j], residuals[:, None] ** 2], axis=1)
    terms = _standardised(terms, seen)
    moments = terms @ terms.mT / seen.sum(axis=1)[:, None, None]
    values, vectors = np.linalg.eigh(moments[:, :-1, :-1])
    real = values > 1e-11  # of a correlation matrix; the square of a 0/1 input repeats the input
    loadings = np.einsum("sij,si->sj", vectors, moments[:, :-1, -1])
    explained = np.divide(loadings**2, values, np.zeros_like(values), where=real).sum(axis=1)
    return seen.sum(axis=1) * explained, real.sum(axis=1)


def _standardised(x: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Rows at mean 0 and variance 1 over the observations seen; zero elsewhere, and if constant."""
    seen, count = seen[:, None], seen.sum(axis=1)[:, None, None]
    x = np.where(seen, x, 0).astype(float, order="C", copy=False)
    mean = x.sum(axis=2, keepdims=True) / count
    x -= mean
    x *= seen
    spread = np.sqrt(np.vecdot(x, x)[..., None] / count)
    x *= 1 / np.where(spread > 1e-12 * np.abs(mean), spread, np.inf)
    return x
