"""A variational normal, which replaces the one at the modes if those hold little of the mass.

Steep saturation curves let each channel fit a few spikes of the outcome. The density is then
highest at a narrow peak, from which the bulk of the posterior lies far away.
"""

from collections.abc import Callable

import numpy as np

from dynmkt.bayes.mcmc.laplace import Modes, evaluate
from dynmkt.runtime.batch_map import bind

_RATES = (0.3,) * 25 + (0.1,) * 15  # of the natural gradient's steps, which end by averaging noise
_PAIRS, _JUDGING = 24, 100  # of opposite draws: in a step, and in an evidence lower bound
_MARGIN = 3.0  # the gain in that bound for which the modes are given up
_OPENING = 0.5  # the deviation of each coordinate at the start

Density = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def widest(modes: Modes, start: np.ndarray) -> Modes:
    """The modes, or a normal that is fitted from `start` if its evidence lower bound is higher."""
    program, rng = bind(evaluate, modes.shared, start), np.random.default_rng(0)

    def density(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = zip(
            *(program(z, lambda outputs: outputs[:2]) for z in points), strict=True
        )
        return np.array(values), np.array(slopes)

    mean, root = start, _OPENING * np.eye(len(start))
    for rate in _RATES:
        gaps = np.linalg.solve(modes.roots, (mean - modes.means)[..., None])
        if np.sum(gaps**2, axis=(1, 2)).min() < len(start) / 4:  # it has come to a known mode
            return modes
        mean, root = _step(density, mean, root, _shocks(rng, _PAIRS, len(start)), rate)

    shocks, best = _shocks(rng, _JUDGING, len(start)), modes.shares.argmax()

    def bound(mean: np.ndarray, root: np.ndarray) -> float:
        values = density(mean + shocks @ root.T)[0]
        return (
            np.nan_to_num(values, nan=-np.inf, neginf=-np.inf).mean() + np.linalg.slogdet(root)[1]
        )

    if not bound(mean, root) > bound(modes.means[best], modes.roots[best]) + _MARGIN:
        return modes
    vectors, sizes, _ = np.linalg.svd(root)  # `Modes` holds symmetric roots
    return Modes(modes.shared, mean[None], (vectors * sizes @ vectors.T)[None], np.ones(1), True)


def _shocks(rng: np.random.Generator, pairs: int, size: int) -> np.ndarray:
    half = rng.standard_normal((pairs, size))
    return np.vstack([half, -half])


def _step(
    density: Density, mean: np.ndarray, root: np.ndarray, shocks: np.ndarray, rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """A step of the natural gradient, with the mean Hessian from Stein's lemma.

    In the normal's own units that Hessian is -I at the optimum, and `excess` is what it has beyond.
    """
    slopes = density(mean + shocks @ root.T)[1] @ root
    slopes = np.where(np.isfinite(slopes).all(axis=1, keepdims=True), slopes, -2 * shocks)
    excess = shocks.T @ (slopes + shocks) / len(shocks)
    values, vectors = np.linalg.eigh((excess + excess.T) / 2)
    move = vectors @ (slopes.mean(axis=0) @ vectors / (1 + np.maximum(-values, 0)))
    growth = vectors * np.exp(np.clip(rate * values / 2, -0.4, 0.1)) @ vectors.T
    return mean + 1.5 * rate * root @ np.clip(move, -2, 2), root @ growth
