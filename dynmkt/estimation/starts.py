"""The optimiser's starting points: the peaks of the criterion over a grid."""

import itertools
import math
from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.estimation.problem import Problem, Series
from dynmkt.estimation.scatter import scatter
from dynmkt.models import Inputs, Model, Parameter
from dynmkt.runtime.vmap import chunked_vmap

_SHARES = (0.0, 0.04, 0.25, 1.0)  # a variance beside the largest one
POSITIVE = (0.1, 1.0)  # the same, for a climb that comes down on each variance from above
_MOST_POINTS = 128
_RIVALS = 3
_WITHIN = 6.0  # a peak further than this below the best is not climbed


class Grid(NamedTuple):
    """Points in the searched coordinates, and which of them are next to each other.

    The last points, which `adjacent` leaves out, are used as starts however low they lie.
    """

    points: np.ndarray
    adjacent: np.ndarray

    @property
    def scattered(self) -> int:
        return len(self.points) - len(self.adjacent)


def grid(
    problem: Problem, blank: Collection[str] = (), shares: tuple[float, ...] = _SHARES
) -> Grid:
    """Every combination of the parameters' starting values, or an even sample if there are many.

    A parameter that a simpler model starts is NaN, as is any that is named in `blank`.
    """
    searched = problem.searched
    seeded = [p.name for p in simpler.parameters()] if (simpler := problem.simpler) else []
    seeded += blank
    levels = [(np.nan,) if p.name in seeded else _levels(p, problem, shares) for p in searched]
    sizes = np.array([len(values) for values in levels], int)
    if math.prod(map(len, levels)) <= 16 * _MOST_POINTS:
        cells = np.array(list(itertools.product(*map(range, sizes))), int)
    else:
        cells = np.random.default_rng(0).integers(sizes, size=(16 * _MOST_POINTS, len(sizes)))
        cells[0] = sizes // 2

    # The variances' common scale is solved for, so only their ratios need a grid.
    variances = [i for i, p in enumerate(searched) if p.is_variance and not p.starts]
    if variances and scale_is_free(problem):
        largest = cells[:, variances].argmax(axis=1)
        cells[np.arange(len(cells)), np.array(variances)[largest]] = len(shares) - 1
    cells = cells[np.sort(np.unique(cells, axis=0, return_index=True)[1])] if len(sizes) else cells
    if len(cells) > _MOST_POINTS:
        cells = cells[np.linspace(0, len(cells) - 1, _MOST_POINTS).astype(int)]

    points = np.array(
        [[values[i] for values, i in zip(levels, cell, strict=True)] for cell in cells]
    )
    offsets = np.abs(cells[:, None] - cells[None])
    distance = offsets.sum(axis=-1, dtype=float)
    np.fill_diagonal(distance, np.inf)
    nearest = distance <= distance.min(axis=1, keepdims=True)  # a sample has few true neighbours
    return Grid(problem.coordinates(points), nearest | (offsets.max(axis=-1, initial=0) == 1))


def with_scatter(problem: Problem, regular: Grid) -> Grid:
    """A grid and then the starts of `scatter`, in which the other parameters run through it."""
    if not (lags := scatter(problem)):
        return regular
    count = len(next(iter(lags.values())))
    points = regular.points[np.linspace(0, len(regular.points) - 1, count).astype(int)]
    for i, p in enumerate(problem.searched):
        if p.name in lags:
            points[:, i] = lags[p.name]
        elif p.is_variance and not p.starts:  # at zero, it would leave its lags with no effect
            points[:, i] = np.maximum(points[:, i], _SHARES[1])
    names = [p.name for p in problem.searched]
    for p in problem.searched:
        if p.polynomial and p.polynomial.faint in names:
            points[:, names.index(p.polynomial.faint)] *= _SHARES[1] * (1 - lags[p.name] ** 2)
    return regular._replace(points=np.vstack([regular.points, problem.coordinates(points)]))


def scale_is_free(problem: Problem) -> bool:
    """Whether no variance is fixed or bounded, so that their common scale has a closed form."""
    pinned = any(
        p.is_variance and p.name in (*problem.fixed, *problem.bounded) for p in problem.parameters
    )
    engine = problem.model.engine
    return not pinned and engine.quadratic and not engine.approximate


def survey(
    problem: Problem, points: Float[Array, "points d"], series: Series
) -> tuple[Float[Array, " points"], Float[Array, "points d"], Float[Array, " points"]]:
    """The criterion at each point; the point with its variances rescaled; and the criterion there.

    The last is exact for the Kalman filter when `scale_is_free`, and otherwise a guide.
    """
    box = problem.box(series)
    variances = jnp.array([p.is_variance for p in problem.searched], bool)

    def visit(x: Array) -> tuple[Array, Array, Array]:
        x = jnp.clip(x, *box)
        fit = problem.regress(x, series)
        scale = fit.squares / fit.observations
        scale = jnp.where(variances.any() & (scale > 0), scale, 1)
        gain = (fit.squares * (1 - 1 / scale) - fit.observations * jnp.log(scale)) / 2
        return fit.value, jnp.clip(jnp.where(variances, x * scale, x), *box), fit.value + gain

    numbers, wide = problem.footprint(series), len(problem.model.states()) > 1
    return chunked_vmap(visit, points, footprint=numbers, wide=wide)


def peaks(
    values: np.ndarray, adjacent: np.ndarray, n_starts: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Index each series' few best local maxima, or its `n_starts` best points.

    The two arrays hold the series and the point of the grid. Every series gets at least one.
    """
    values = np.where(np.isfinite(values), values, -np.inf)
    if n_starts is not None:
        ranked = np.argsort(-values, axis=1, kind="stable")[:, :n_starts]
        return np.repeat(np.arange(len(values)), ranked.shape[1]), ranked.ravel()
    neighbours = np.argsort(~adjacent, axis=1, kind="stable")[:, : adjacent.sum(axis=1).max()]
    real = np.take_along_axis(adjacent, neighbours, axis=1)
    around = np.where(real, values[:, neighbours], -np.inf).max(axis=-1)
    heights = np.where(values >= around, values, -np.inf)
    ranked = np.argsort(-heights, axis=1, kind="stable")[:, :_RIVALS]
    heights = np.take_along_axis(heights, ranked, axis=1)
    wanted = heights > heights[:, :1] - _WITHIN
    wanted[:, 0] = True
    return np.nonzero(wanted)[0], ranked[wanted]


def middle(p: Parameter) -> float:
    """A middling value of a parameter, in multiples of its unit."""
    if np.isfinite(p.upper - p.lower) and not p.units:
        return (p.lower + p.upper) / 2
    return 1.0 if p.is_variance else float(np.median(p.starts or [0.1]))


def rough_values(model: Model, inputs: Inputs) -> Float[np.ndarray, "series p"]:
    """Values of a batch's parameters at which its likelihood can be evaluated."""
    zero, values, parameters = np.zeros(len(inputs.time)), {}, model.parameters()
    for p in (p for p in parameters if not p.linear):
        multiple = p.starts[len(p.starts) // 2] if p.starts else middle(p) / (1 + 9 * p.is_variance)
        is_held = p.name in model.search_hints.held
        values[p.name] = inputs.facts[p.name] if is_held else zero + multiple * p.unit(inputs)
    for p in (p for p in parameters if p.linear):
        values[p.name] = zero + (jax.vmap(p.centre)(values, inputs) if p.centre else 0)
    return np.stack([np.clip(values[p.name], p.lower, p.upper) for p in parameters], axis=1)


def _levels(parameter: Parameter, problem: Problem, shares: tuple[float, ...]) -> tuple[float, ...]:
    lower, upper = parameter.lower, parameter.upper
    # The model's starts may all lie outside the user's bounds, which are then spanned instead.
    spanned = parameter.name in problem.bounded and math.isfinite(upper - lower)
    if parameter.starts and not (spanned and not parameter.units and not parameter.size):
        return tuple(sorted(parameter.starts))
    if parameter.is_variance:
        return shares
    if math.isfinite(lower) and math.isfinite(upper) and not parameter.units:
        return tuple(lower + (upper - lower) * share for share in (0.05, 0.3, 0.55, 0.8, 0.95))
    # A bound in the user's units has no fixed place among these; `survey` clips to it.
    sizes = (0.1,) if parameter.linear else (0.1, 0.5, 2.0)
    if math.isfinite(lower):
        return tuple(size + (0 if parameter.units else lower) for size in sizes)
    if math.isfinite(upper):
        return tuple((0 if parameter.units else upper) - size for size in reversed(sizes))
    return (-0.8, -0.2, 0.2, 0.8)
