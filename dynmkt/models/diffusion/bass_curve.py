"""The Bass curve in closed form, and its fit to one series with constant parameters."""

from collections.abc import Callable, Mapping

import numpy as np
import scipy

Terms = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # p, q, the size and the multiplier

_NOISE, _LEAST_NOISE, _ROUNDS = 0.2, 1e-3, 3


def share(p: float, q: float, effort: np.ndarray) -> np.ndarray:
    """The share of the market that has adopted, once the multiplier has added up to `effort`."""
    e = np.exp(-(p + q) * effort)
    return -np.expm1(-(p + q) * effort) / (1 + q / p * e)


def step(terms: Terms, before: np.ndarray) -> np.ndarray:
    """The adopters after a period within which the terms hold."""
    a, b, c = _coefficients(*terms)
    return (a + b * before) / (1 + c * before)


def adopters(terms: Terms) -> np.ndarray:
    """The adopters at launch and after each period. Time is the first axis."""
    a, b, c = _coefficients(*terms)
    N = np.zeros((len(a) + 1, *a.shape[1:]))
    for t in range(len(a)):
        N[t + 1] = (a[t] + b[t] * N[t]) / (1 + c[t] * N[t])
    return N


def _coefficients(
    p: np.ndarray, q: np.ndarray, size: np.ndarray, multiplier: np.ndarray
) -> tuple[np.ndarray, ...]:
    """By the closed form, a period takes N adopters to (a + b N) / (1 + c N)."""
    gone = -np.expm1(-(p + q) * multiplier)
    base = p + q * (1 - gone)
    return size * p * gone / base, (q + p * (1 - gone)) / base, q * gone / (size * base)


def fit(
    curve: Callable[[Mapping[str, float]], np.ndarray],
    y: np.ndarray,
    priors: Mapping[str, tuple[float, float]],
) -> dict[str, float]:
    """The posterior mode of a curve's terms, under normal priors given as (mean, deviation).

    Errors are those of square roots, which suit both counts with zeros and large sales. Their size
    is estimated along the way.
    """
    mean, spread = np.array(list(priors.values())).T
    seen, scale = ~np.isnan(y), np.sqrt(np.nanmean(y, axis=0)) / 2

    def named(z: np.ndarray) -> dict[str, float]:
        return dict(zip(priors, (mean + spread * z).tolist(), strict=True))

    def errors(z: np.ndarray) -> np.ndarray:
        return ((np.sqrt(y) - np.sqrt(np.maximum(curve(named(z)), 0))) / scale)[seen]

    z, noise = np.zeros(len(mean)), _NOISE
    for _ in range(_ROUNDS):
        solution = scipy.optimize.least_squares(
            lambda z, noise=noise: np.append(errors(z) / noise, z), z, bounds=(-8, 8)
        )
        z, used = solution.x, min(np.count_nonzero(spread), seen.sum() - 1)
        noise = max(np.sqrt(np.sum(errors(z) ** 2) / (seen.sum() - used)), _LEAST_NOISE)
    return named(z)
