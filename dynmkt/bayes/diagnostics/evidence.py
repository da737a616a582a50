"""Marginal likelihoods by bridge sampling: Meng and Wong (1996)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpyro import diagnostics

from dynmkt.errors import InputError

_T_DF = 10
_ROUNDS = 1000


class Marginal(NamedTuple):
    """The logarithm of a density's integral, and its Monte Carlo standard error."""

    value: float
    error: float


def bridge(
    log_density: Callable[[np.ndarray], Any], draws: Any, seed: Any = 0, *, known: Any = None
) -> Marginal:
    """Estimate a log marginal likelihood by bridge sampling, from draws of the posterior.

    It integrates an unnormalised density over unbounded coordinates. A Student-t is fitted to the
    first half of each chain, and bridged to the second half. The error is that of
    Frühwirth-Schnatter (2004), and allows for the chains' autocorrelation.

    Args:
        log_density: The unnormalised log density, as a function from (points, d) to (points,). It
            must include normalised priors and any Jacobians.
        draws: Draws from that density, as (chain, draw, d).
        seed: The seed of the draws from the Student-t.
        known: The log density at each draw, as (chain, draw). Give it if the density is a noisy
            estimate, as in particle Metropolis: the chain's own values are then the right ones.

    Returns:
        A named pair: `value` is the logarithm of the integral, and `error` its Monte Carlo standard
        error. Both are NaN if the density is not finite at the draws.

    Example:
        >>> draws = np.random.default_rng(0).normal(size=(2, 1000, 1))
        >>> value, error = dm.bayes.bridge(lambda x: -x[:, 0] ** 2 / 2, draws)
        >>> bool(abs(value - np.log(2 * np.pi) / 2) < 0.05)
        True
    """
    draws = np.asarray(draws, float)
    proposal, later = _proposal(draws), draws[:, draws.shape[1] // 2 :]
    flat = later.reshape(-1, draws.shape[2])
    log_p = log_density(flat) if known is None else np.asarray(known)[:, draws.shape[1] // 2 :]
    inside = np.ravel(log_p) - proposal.logpdf(flat)
    outside = _log_ratios(log_density, proposal, len(flat), seed)
    if not (np.isfinite(inside).all() and np.isfinite(outside).any()):
        return Marginal(np.nan, np.nan)

    value, expit = float(np.median(inside)), scipy.special.expit
    for _ in range(_ROUNDS):
        above, below = (scipy.special.log_expit(gap) for gap in (outside - value, value - inside))
        value += (change := float(scipy.special.logsumexp(above) - scipy.special.logsumexp(below)))
        if abs(change) < 1e-9:
            break
    above, below = expit(outside - value), expit(value - inside)
    with np.errstate(all="ignore"):
        size = diagnostics.effective_sample_size(below.reshape(later.shape[:2]))
        size = size if 0 < size < len(flat) else len(flat)
        variance = (
            above.var() / above.mean() ** 2 / len(flat) + below.var() / below.mean() ** 2 / size
        )
    return Marginal(value, float(np.sqrt(variance)))


def importance(log_density: Callable[[np.ndarray], Any], draws: np.ndarray, seed: Any) -> Marginal:
    """Integrate by importance sampling, for a noisy density with no values tied to the draws."""
    return log_mean(_log_ratios(log_density, _proposal(draws), draws[..., 0].size, seed))


def log_mean(log_weights: np.ndarray) -> Marginal:
    if not np.isfinite(top := log_weights.max()):
        return Marginal(np.nan, np.nan)
    weights = np.exp(log_weights - top)
    error = weights.std() / weights.mean() / weights.size**0.5
    return Marginal(float(top + np.log(weights.mean())), float(error))


def _proposal(draws: np.ndarray) -> Any:
    if draws.ndim != 3 or not np.isfinite(draws).all():
        raise InputError(
            f"The draws have shape {draws.shape}; give finite numbers of shape (chain, draw, d)."
        )
    early = draws[:, : draws.shape[1] // 2].reshape(-1, draws.shape[2])
    cov = np.atleast_2d(np.cov(early.T)) if len(early) > 2 * draws.shape[2] else None
    if cov is None or not (np.diagonal(cov) > 0).all():
        raise InputError("A marginal likelihood needs over four distinct draws for each parameter.")
    return _Student(early.mean(axis=0), np.linalg.cholesky(cov + 1e-9 * np.diag(np.diagonal(cov))))


class _Student(NamedTuple):
    """A Student-t proposal, standardised since SciPy takes mixed units for a singular matrix."""

    mean: np.ndarray
    root: np.ndarray

    @property
    def _standard(self) -> Any:
        return scipy.stats.multivariate_t(0 * self.mean, df=_T_DF)

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        shocks = scipy.linalg.solve_triangular(self.root, (points - self.mean).T, lower=True).T
        return self._standard.logpdf(shocks) - np.log(np.diagonal(self.root)).sum()

    def draw(self, count: int, seed: Any) -> np.ndarray:
        shocks = self._standard.rvs(count, np.random.default_rng(seed)).reshape(count, -1)
        return self.mean + shocks @ self.root.T


def _log_ratios(log_density: Any, proposal: _Student, count: int, seed: Any) -> np.ndarray:
    points = proposal.draw(count, seed)
    ratios = np.asarray(log_density(points), float) - proposal.logpdf(points)
    return np.where(ratios < np.inf, ratios, -np.inf)
