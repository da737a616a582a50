"""The mean and spread of parameters that are normal across series, from each series' evidence.

With a quadratic log-likelihood for each series, the marginal likelihood has a closed form. The mean
is integrated out too, as in restricted maximum likelihood (REML).
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float


class Evidence(NamedTuple):
    """Each series' log-likelihood about the point `at`, with its other parameters integrated out.

    A series has zero slope and information for a parameter of which it is no `member`.
    """

    at: Float[np.ndarray, "series k"]
    slope: Float[np.ndarray, "series k"]
    information: Float[np.ndarray, "series k k"]
    member: Bool[np.ndarray, "series k"]


class Population(NamedTuple):
    """The mean and the spread, with the covariances of the mean and of the squared spread."""

    mean: Float[np.ndarray, " k"]
    spread: Float[np.ndarray, " k"]
    mean_cov: Float[np.ndarray, "k k"]
    variance_cov: Float[np.ndarray, "k k"]


def estimate(
    evidence: Evidence, lower: Float[np.ndarray, " k"], upper: Float[np.ndarray, " k"]
) -> Population:
    """The population of highest marginal likelihood, among those with a spread in this range."""

    def loss(log_spread: np.ndarray) -> tuple[float, np.ndarray]:
        _, value, slope = _marginal(evidence, np.exp(log_spread))
        return -value, -slope

    ends = np.log([lower, upper])
    best = scipy.optimize.minimize(
        loss, ends.mean(axis=0), jac=True, method="L-BFGS-B", bounds=ends.T, tol=1e-12
    )
    return _marginal(evidence, np.exp(best.x))[0]


def _marginal(
    evidence: Evidence, spread: Float[np.ndarray, " k"]
) -> tuple[Population, float, Float[np.ndarray, " k"]]:
    """The best mean at a spread, the marginal log-likelihood, and its slope in ln spread."""
    at, slope, information, _ = evidence
    widened = np.eye(len(spread)) + information * spread**2
    # As a function of the mean, each series' marginal likelihood has this curvature and slope.
    weight = np.linalg.solve(widened, information)
    pull = np.linalg.solve(widened, slope[..., None])[..., 0]
    mean_cov = np.linalg.pinv(total := weight.sum(axis=0), hermitian=True)
    mean = mean_cov @ (pull + np.einsum("sij,sj->si", weight, at)).sum(axis=0)
    gap = mean - at
    score = pull - np.einsum("sij,sj->si", weight, gap)
    value = np.sum(gap * (pull + score)) + np.sum(slope * spread**2 * pull)
    value -= np.linalg.slogdet(widened)[1].sum() + np.linalg.slogdet(total)[1]
    residual = weight - weight @ mean_cov @ weight
    rise = spread**2 * (np.sum(score**2, axis=0) - np.einsum("sii->i", residual))
    variance_cov = np.linalg.pinv(np.sum(residual * weight, axis=0) / 2, hermitian=True)
    return Population(mean, spread, mean_cov, variance_cov), float(value / 2), rise
