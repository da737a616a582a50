"""The normal approximation at a posterior's modes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Array

from dynmkt.bayes.selection import Regression
from dynmkt.runtime.batch_map import bind
from dynmkt.runtime.compiling import fused

_NUDGE = 1e-5
_STEPS, _ROUGH, _RETRIES = 2000, 150, 2
_PAIRS, _SHIFTS = 24, 6  # of draws and of Newton steps, in the correction of the means
_REMOTE = 1e300
_SHORT = 0.05  # in log density: how far below the mode a search may stop
_WIDEST = 3.0  # the deviation in a direction with little or no curvature


@fused
def evaluate(shared: tuple[Any, Any], z: Array) -> tuple[Array, Array, Regression]:
    """The log density, its gradient, and the regression of the linear parameters."""
    target, data = shared
    (value, regression), slope = jax.value_and_grad(target.posterior, has_aux=True)(z, data)
    return value, slope, regression


def hessian(
    gradient: Callable[[np.ndarray], np.ndarray], z: np.ndarray, blocks: np.ndarray
) -> np.ndarray:
    """A Hessian from differences of gradients.

    Each row of `blocks` lists places that interact with those of no other row. One gradient then
    serves a whole column of `blocks`, so the cost does not grow with the number of rows.
    """
    base, matrix = gradient(z), np.zeros((len(z), len(z)))

    def change(places: Any) -> np.ndarray:
        return (gradient(z + _NUDGE * np.isin(np.arange(len(z)), places)) - base) / _NUDGE

    for place in np.setdiff1d(np.arange(len(z)), blocks):
        matrix[place] = change(place)
        matrix[blocks, place] = matrix[place, blocks]
    for column in blocks.T:
        matrix[column[:, None], blocks] = change(column)[blocks]
    return (matrix + matrix.T) / 2


def _root(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The root of the covariance that a Hessian implies, and its eigenvalues and eigenvectors."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.maximum(np.abs(values), _WIDEST**-2) ** 0.5 @ vectors.T, values, vectors


def _minimize(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    steps: int,
    root: np.ndarray | None = None,
) -> Any:
    """SciPy's result of L-BFGS. With a symmetric `root`, it moves along that matrix's columns."""
    options = {"maxiter": steps, "maxcor": 30, "ftol": 1e-14, "gtol": 1e-4}
    if root is None:
        return scipy.optimize.minimize(objective, start, (), "L-BFGS-B", True, options=options)

    def whitened(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = objective(start + root @ u)
        return value, root @ slope

    end = _minimize(whitened, 0 * start, steps)
    end.x = start + root @ end.x
    end.jac = objective(end.x)[1]
    return end


class Modes(NamedTuple):
    """A normal at each mode, with the root of its covariance and its share of the mass.

    If no search `found` a maximum, they are centred where the searches ended.
    """

    shared: tuple[Any, Any]
    means: np.ndarray
    roots: np.ndarray
    shares: np.ndarray
    found: bool

    @classmethod
    def of(cls, target: Any, data: Any, starts: np.ndarray, enough: int) -> "Modes":
        """Find the modes by L-BFGS. Hessians are differences of gradients, so one program serves.

        If the first `enough` starts all lead to one peak, the rest are not tried.
        """
        program, peaks = bind(evaluate, (target, data), starts[0]), []

        def descent(z: np.ndarray, volume: Any = None) -> tuple[float, np.ndarray]:
            value, slope = program(z, lambda outputs: outputs[:2])
            if not (np.isfinite(value) and np.isfinite(slope).all()):
                return _REMOTE, 0 * z
            penalty = (0, 0) if volume is None else volume(z)
            return penalty[0] - float(value), penalty[1] - slope

        def climb(start: np.ndarray, volume: Any = None, steps: int = _STEPS) -> Any:
            return _minimize(partial(descent, volume=volume), start, steps)

        def climb_together(start: np.ndarray) -> tuple[Any, Any]:
            """A pooled posterior is badly scaled, so each pass is preconditioned by the last."""
            end, volume = climb(start, steps=_ROUGH), None
            for steps in (_ROUGH, _ROUGH, _STEPS):
                matrix = curvature(end.x)
                volume, root = target.volume(end.x, np.diagonal(matrix)), _root(matrix)[0]
                end = _minimize(partial(descent, volume=volume), end.x, steps, root)
            return end, volume

        def peak(end: Any, volume: Any, retries: int = _RETRIES) -> tuple[Any, ...]:
            """Restart a search that stopped short, or on a saddle, from a step beyond."""
            root, values, vectors = _root(curvature(end.x, volume))
            short = np.sum((end.jac @ root) ** 2) / 2
            is_peak = end.fun < _REMOTE and values.min() > 0 and short < _SHORT
            if is_peak or not retries or end.fun >= _REMOTE:
                return end.x, root, np.linalg.slogdet(root)[1] - end.fun, is_peak
            step = root @ (vectors[:, 0] * (values[0] <= 0) - np.clip(root @ end.jac, -1, 1))
            return peak(climb(end.x + step / 2, volume), volume, retries - 1)

        def curvature(z: np.ndarray, volume: Any = None) -> np.ndarray:
            return hessian(lambda point: descent(point, volume)[1], z, target.blocks(data))

        for count, start in enumerate(starts):
            if count >= enough and len(peaks) == 1 and peaks[0][3]:
                break
            end, volume = climb_together(start) if target.size > 1 else (climb(start), None)
            if any(
                np.linalg.norm(np.linalg.solve(p[1], end.x - p[0])) < 0.5 for p in peaks if p[3]
            ):
                continue
            peaks.append(peak(end, volume))
        means, roots, masses, is_peak = map(
            np.array, zip(*([p for p in peaks if p[3]] or peaks), strict=True)
        )
        return cls((target, data), means, roots, scipy.special.softmax(masses), bool(is_peak.all()))

    def centred(self) -> "Modes":
        """Move each normal to where it best fits the posterior (van Niekerk and Rue, 2024).

        In a logarithm, a posterior that reaches down to zero has its mode far above its mean, so a
        normal at the mode would inflate every effect that the data hardly show.
        """
        program, means = bind(evaluate, self.shared, self.means[0]), self.means.copy()
        steps = np.random.default_rng(0).standard_normal((_PAIRS, means.shape[1]))
        steps = np.vstack([steps, -steps])

        def average(mean: np.ndarray, root: np.ndarray) -> tuple[float, np.ndarray]:
            outputs = [program(z, lambda outputs: outputs[:2]) for z in mean + steps @ root]
            values, slopes = map(np.array, zip(*outputs, strict=True))
            return values.mean(), slopes.mean(axis=0) @ root

        for mean, root in zip(means, self.roots, strict=True):
            (value, slope), size = average(mean, root), 0.5
            for _ in range(_SHIFTS if np.isfinite(value) else 0):
                step = size * slope / max(np.abs(slope).max(), 1) @ root
                if (trial := average(mean + step, root))[0] > value:
                    mean[:], (value, slope) = mean + step, trial
                else:
                    size /= 2
        return self._replace(means=means)

    @property
    def cov(self) -> np.ndarray:
        gaps = self.means - self.shares @ self.means
        return np.tensordot(self.shares, self.roots @ self.roots, 1) + gaps.T * self.shares @ gaps

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw in antithetic pairs, so that each mode is the mean of its own draws."""
        half = -(-count // 2)
        owners = np.searchsorted(self.shares.cumsum()[:-1], (np.arange(half) + 0.5) / half)
        steps = rng.standard_normal((half, self.means.shape[1]))
        for i, root in enumerate(self.roots):
            steps[owners == i] @= root
        return rng.permutation(np.vstack([self.means[owners] + s for s in (steps, -steps)]))[:count]


def coefficients(
    regression: Regression, included: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A draw of b from each of a stack of regressions, in NumPy."""
    _, gram, pull, precision, mean = regression
    block = included[..., None] & included[..., None, :]
    matrix = np.where(block, gram + precision, np.eye(mean.shape[-1]))
    pull = pull + np.diagonal(precision, axis1=-2, axis2=-1) * mean
    sound = np.isfinite(matrix).all(axis=(-2, -1), keepdims=True)
    root = np.linalg.cholesky(np.where(sound, matrix, np.eye(mean.shape[-1])))
    pull = pull[..., None] + root @ rng.standard_normal((*pull.shape, 1))
    return np.where(included, np.linalg.solve(root @ root.mT, pull)[..., 0], 0)
