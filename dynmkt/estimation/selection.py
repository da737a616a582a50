"""Information criteria and likelihood ratios: Naik (2015), equation 4.7."""

import numpy as np
import scipy

from dynmkt.estimation.diagnostics import Test

_REJECTS = 2
# The primer prefers BIC for small K/N, AIC for moderate and AICc for large, and gives no cut-offs.
_SMALL, _LARGE = 1 / 40, 1 / 10


def rank(
    loglik: np.ndarray, k: np.ndarray, n: np.ndarray, regression: bool
) -> dict[str, np.ndarray]:
    """Criteria and verdicts from (series, model) arrays, with NaN for a model that has no fit."""
    room = n - k - (2 if regression else 1)
    penalty = n * (n + k) if regression else 2 * k * n
    criteria = {
        "aic": -2 * loglik + 2 * k,
        "aicc": -2 * loglik + np.divide(penalty, room, np.full(k.shape, np.inf), where=room > 0),
        "bic": -2 * loglik + k * np.log(np.maximum(n, 1)),
    }
    ratio = np.nan_to_num(k / np.maximum(n, 1)).max(axis=1, keepdims=True)
    rule = np.select([ratio < _SMALL, ratio < _LARGE], ["bic", "aic"], "aicc")
    score = np.select([rule == name for name in criteria], list(criteria.values()))
    least = np.where(np.isnan(score), np.inf, score).min(axis=1, keepdims=True)
    gap = score - np.where(np.isfinite(least), least, np.nan)
    return criteria | {"rule": rule, "gap": gap, "best": gap == 0, "rejected": gap > _REJECTS}


def likelihood_ratio(statistic: np.ndarray, df: np.ndarray, boundary: bool) -> Test:
    def tail(df: np.ndarray) -> np.ndarray:
        beyond = scipy.special.chdtrc(np.maximum(df, 1), np.maximum(statistic, 0))
        return np.where(df > 0, beyond, statistic < 1e-6)

    p_value = (tail(df) + tail(df - 1)) / 2 if boundary else tail(df)
    return Test(statistic, df, np.where(df > 0, p_value, np.nan))
