"""Whether chains have mixed: Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)."""

import numpy as np
import scipy
from numpyro import diagnostics

R_HAT, ESS = 1.05, 100  # beyond which a warning is given


def measure(draws: np.ndarray) -> dict[str, np.ndarray]:
    """From (chain, draw, ...) draws: rank-normalised split R-hat and effective sample size, and
    the Monte Carlo error of the mean. Each is NaN for a quantity that never varies.
    """
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]]).astype(float)
    flat = halves.reshape(2 * half * len(draws), -1)
    scores = scipy.special.ndtri((scipy.stats.rankdata(flat, axis=0) - 0.375) / (len(flat) + 0.25))
    scores = scores.reshape(halves.shape)

    def size(values: np.ndarray) -> np.ndarray:
        found = diagnostics.effective_sample_size(values)
        return np.where((found > 0) & (found < len(flat)), found, len(flat))

    with np.errstate(all="ignore"):
        found = {
            "mcse": halves.std(axis=(0, 1)) / size(halves) ** 0.5,
            "ess": size(scores),
            "r_hat": diagnostics.gelman_rubin(scores),
        }
    varies = halves.max(axis=(0, 1)) > halves.min(axis=(0, 1))
    return {name: np.where(varies, values, np.nan) for name, values in found.items()}
