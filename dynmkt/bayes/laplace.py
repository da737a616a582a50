"""The normal approximation at a posterior's mode."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Array

from dynmkt.bayes.selection import Regression
from dynmkt.systems.compiling import fused
from dynmkt.systems.lanes import map_lanes

_NUDGE = 1e-5
_STEPS = 2000
_SHORT = 0.05  # in log density: how far below the mode a search may stop
_WIDEST = 3.0  # the deviation in a direction with little or no curvature


class Normal(NamedTuple):
    """`root` is that of the covariance. `found` says that `mode` is a maximum."""

    mode: np.ndarray
    root: np.ndarray
    found: bool

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """In opposite pairs, so that their mean is the mode."""
        shocks = rng.standard_normal((-(-count // 2), len(self.mode)))
        return self.mode + rng.permutation(np.vstack([shocks, -shocks]))[:count] @ self.root.T


@fused
def evaluate(shared: tuple[Any, Any], z: Array) -> tuple[Array, Array, Regression]:
    """The log density, its gradient, and the regression of the linear parameters."""
    target, data = shared
    (value, regression), slope = jax.value_and_grad(target.posterior, has_aux=True)(z, data)
    return value, slope, regression


def approximate(target: Any, data: Any, start: np.ndarray) -> Normal:
    """Climb by L-BFGS. The Hessian is from differences of exact gradients, so one program serves."""

    def descent(z: np.ndarray) -> tuple[float, np.ndarray]:
        (value,), (slope,), _ = map_lanes(evaluate, (target, data), z[None], size=1)
        sound = np.isfinite(value) and np.isfinite(slope).all()
        return (-value, -slope) if sound else (1e300, 0 * z)

    options = {"maxiter": _STEPS, "maxcor": 30, "ftol": 1e-14, "gtol": 1e-5}
    best = scipy.optimize.minimize(descent, start, jac=True, method="L-BFGS-B", options=options)
    near = np.stack([descent(z)[1] for z in best.x + _NUDGE * np.eye(len(start))])
    hessian = (near - best.jac) / _NUDGE
    values, vectors = np.linalg.eigh(hessian + hessian.T)
    root = vectors / np.maximum(np.abs(values) / 2, _WIDEST**-2) ** 0.5 @ vectors.T
    short = np.sum((best.jac @ root) ** 2) / 2
    return Normal(best.x, root, bool(best.fun < 1e300 and values.min() > 0 and short < _SHORT))


def coefficients(
    regression: Regression, included: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A draw of b from each of a stack of regressions, in NumPy."""
    _, gram, pull, precision, mean = regression
    both = included[..., None] & included[..., None, :]
    matrix = np.where(both, gram + precision, np.eye(mean.shape[-1]))
    pull = pull + np.diagonal(precision, axis1=-2, axis2=-1) * mean
    sound = np.isfinite(matrix).all(axis=(-2, -1), keepdims=True)
    root = np.linalg.cholesky(np.where(sound, matrix, np.eye(mean.shape[-1])))
    pull = pull[..., None] + root @ rng.standard_normal((*pull.shape, 1))
    return np.where(included, np.linalg.solve(root @ root.mT, pull)[..., 0], 0)
