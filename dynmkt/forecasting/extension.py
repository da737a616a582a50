"""Extending one parameter's filtered path: Kolsarici and Vakratsas (2015), sections 2 to 4.

Each function takes the path so far, and gives its next `periods` values.
"""

import functools

import numpy as np
import scipy
from numpy.polynomial.chebyshev import chebvander

from dynmkt.forecasting.accuracy import Z95

_PENALTIES, _CYCLES = np.geomspace(1e-2, 1e6, 17), np.geomspace(6, 60, 80)
_LONGEST = 240  # the latest values of a path that a spline or a sinusoid is fitted to
_DAMPING, _FADING = 0.8, 0.9


@functools.lru_cache(maxsize=4096)
def _weights(length: int, periods: int, degree: int, damped: bool) -> np.ndarray:
    ahead = np.cumsum((_DAMPING if damped else 1) ** np.arange(1.0, periods + 1))
    degree = max(min(degree, length - 2), 0)
    past, future = np.linspace(-1, 1, length), 1 + 2 * ahead / max(length - 1, 1)
    return chebvander(future, degree) @ np.linalg.pinv(chebvander(past, degree))


def chebyshev(path: np.ndarray, periods: int, degree: int, damped: bool = False) -> np.ndarray:
    """Least squares on Chebyshev polynomials over [-1, 1], read beyond 1: equations 4 to 8.

    A short path lowers the degree. If `damped`, each step into the future is 0.8 of the last.
    """
    return _weights(len(path), periods, degree, damped) @ path


def chebyshev_reach(variances: np.ndarray, periods: int, degree: int) -> np.ndarray:
    """Half the width of the paper's 95% Monte Carlo band, in the limit of many draws.

    It redraws each filtered value on its own, and so is no prediction interval.
    """
    return Z95 * np.sqrt(_weights(len(variances), periods, degree, False) ** 2 @ variances)


def fade(path: np.ndarray, periods: int) -> np.ndarray:
    """From the last value back to the mean."""
    return path.mean() + _FADING ** np.arange(1, periods + 1) * (path[-1] - path.mean())


@functools.lru_cache(maxsize=256)
def _spline_basis(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The roughness matrix's eigenvalues and vectors, and each vector's slope at the end."""
    second = np.diff(np.eye(length), 2, axis=0)
    overlap = (4 * np.eye(length - 2) + np.eye(length - 2, k=1) + np.eye(length - 2, k=-1)) / 6
    values, vectors = np.linalg.eigh(second.T @ np.linalg.solve(overlap, second))
    values[:2] = 0
    curve = scipy.interpolate.CubicSpline(np.arange(length), vectors, bc_type="natural")
    return values, vectors, curve(length - 1, 1)


def spline(path: np.ndarray, periods: int, penalties: np.ndarray = _PENALTIES) -> np.ndarray:
    """A cubic smoothing spline, by generalised cross-validation, continued straight: (14)."""
    if len(path := path[-_LONGEST:]) < 4:
        return np.full(periods, path[-1])
    values, vectors, slopes = _spline_basis(len(path))
    coefs, shrink = path @ vectors, 1 / (1 + np.outer(penalties, values))
    scores = (((1 - shrink) * coefs) ** 2).sum(axis=1) / (1 - shrink).sum(axis=1) ** 2
    fitted = shrink[scores.argmin()] * coefs
    return vectors[-1] @ fitted + slopes @ fitted * np.arange(1, periods + 1)


def _waves(times: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    angle = 2 * np.pi * times / cycles[..., None]
    return np.stack([np.ones_like(angle), np.cos(angle), np.sin(angle)], axis=-1)


@functools.lru_cache(maxsize=256)
def _wave_basis(length: int) -> tuple[np.ndarray, np.ndarray]:
    return np.linalg.qr(_waves(np.arange(length), _CYCLES))


def sinusoid(path: np.ndarray, periods: int) -> np.ndarray:
    """A constant and the best one wave, of 6 to 60 periods."""
    if len(path := path[-_LONGEST:]) < 6:
        return np.full(periods, path.mean())
    Q, R = _wave_basis(len(path))
    best = ((coefs := path @ Q) ** 2).sum(axis=1).argmax()
    return _waves(len(path) + np.arange(periods), _CYCLES[best]) @ np.linalg.solve(
        R[best], coefs[best]
    )


def var(paths: np.ndarray, periods: int) -> np.ndarray:
    """A VAR(1) of (time, parameter) paths, by least squares. An explosive one is scaled back."""
    if len(paths) < paths.shape[1] + 3:
        return np.tile(paths[-1], (periods, 1))
    scale = np.where(np.ptp(paths, axis=0) > 0, paths.std(axis=0), 1)
    before, after = paths[:-1] / scale, paths[1:] / scale
    centres = before.mean(axis=0), after.mean(axis=0)
    A = np.linalg.lstsq(before - centres[0], after - centres[1], rcond=1e-8)[0]
    A /= max(np.abs(np.linalg.eigvals(A)).max(), 1)
    path = [after[-1]]
    for _ in range(periods):
        path.append(centres[1] + (path[-1] - centres[0]) @ A)
    return np.array(path[1:]) * scale
