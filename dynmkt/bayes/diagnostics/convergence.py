"""Whether chains have mixed: Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

The estimators are those of Stan and ArviZ, down to their handling of odd lengths and ties.
"""

import numpy as np
import scipy
from jaxtyping import Float

R_HAT, ESS = 1.05, 100  # beyond which a warning is given
MEASURES = ("mcse", "ess", "ess_tail", "r_hat")
_TAILS = (0.05, 0.95)
_LEAST_DRAWS = 4


def measure(draws: Float[np.ndarray, "chain draw *shape"]) -> dict[str, np.ndarray]:
    """The convergence diagnostics of each quantity. They are NaN for one that never varies.

    `r_hat` is the larger of the rank-normalised split R-hat of the draws, which compares the
    chains' locations, and that of their distances from the median, which compares their spreads.
    `ess` is the bulk effective sample size, and `ess_tail` the lesser of those of the 5% and 95%
    quantiles. `mcse` is the Monte Carlo error of the mean.
    """
    shape = draws.shape[2:]
    if draws.shape[1] < _LEAST_DRAWS:
        return {name: np.full(shape, np.nan) for name in MEASURES}
    draws = draws.reshape(*draws.shape[:2], -1).astype(float)
    halves = _split(draws)
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
    tails = (_split(draws <= edge) for edge in np.quantile(draws, _TAILS, axis=(0, 1)))
    with np.errstate(all="ignore"):
        stats = {
            "mcse": draws.std(axis=(0, 1), ddof=1) / np.sqrt(_effective_size(halves)),
            "ess": _effective_size(scores),
            "ess_tail": np.minimum(*map(_effective_size, tails)),
            "r_hat": np.fmax(_r_hat(scores), _r_hat(folded)),
        }
    varies = np.ptp(draws, axis=(0, 1)) > 0
    return {name: np.where(varies, values, np.nan).reshape(shape) for name, values in stats.items()}


def _split(draws: Float[np.ndarray, "chain draw k"]) -> Float[np.ndarray, "2*chain half k"]:
    """Each chain's halves as chains of their own. An odd length loses its middle draw."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]]).astype(float)


def _normal_scores(draws: Float[np.ndarray, "chain draw k"]) -> Float[np.ndarray, "chain draw k"]:
    """Equation 14. Tied draws share their mean rank."""
    ranks = scipy.stats.rankdata(np.concatenate(draws), axis=0)
    return scipy.special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _r_hat(draws: Float[np.ndarray, "chain draw k"]) -> Float[np.ndarray, " k"]:
    """Equation 4."""
    within, between = draws.var(axis=1, ddof=1).mean(axis=0), draws.mean(axis=1).var(axis=0, ddof=1)
    return np.sqrt(between / within + 1 - 1 / draws.shape[1])


def _effective_size(draws: Float[np.ndarray, "chain draw k"]) -> Float[np.ndarray, " k"]:
    """Equations 10 to 13, with Geyer's initial monotone sequence. A constant counts in full."""
    chains, length, count = draws.shape
    means, size = draws.mean(axis=1, keepdims=True), scipy.fft.next_fast_len(2 * length)
    power = (np.abs(np.fft.rfft(draws - means, size, axis=1)) ** 2).mean(axis=0)
    autocov = np.fft.irfft(power, size, axis=0)[:length] / length
    within, total = autocov[0] * length / (length - 1), autocov[0] + means.var(axis=(0, 1), ddof=1)
    rho = 1 - (within - autocov) / total
    rho[0] = 1

    # Pairs of lags are summed up to the first that is not positive, or the last that there is.
    end = 2 * max((length - 1) // 2, 1)
    pairs = rho[0:end:2] + rho[1:end:2]
    last = np.vstack([pairs[:-1] <= 0, np.ones(count, bool)]).argmax(axis=0)
    summed = np.minimum.accumulate(pairs).sum(axis=0, where=np.arange(len(pairs))[:, None] < last)
    # The even lag of the pair that ends the sum steadies the estimate for antithetic chains.
    even, pair = rho[2 * last, np.arange(count)], pairs[last, np.arange(count)]
    tau = 2 * summed - 1 + np.where((even > 0) | (pair >= 0), even, 0)
    tau = np.maximum(tau, 1 / np.log10(chains * length))
    return chains * length / np.where(np.ptp(draws, axis=(0, 1)) > 0, tau, 1)
