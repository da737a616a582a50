"""Chains for a batch of series, run a segment at a time, with their warm-up pooled by series."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.bayes.kernel import SEGMENT, Chain, Sampler, advance
from dynmkt.bayes.moves import POOL, Guide
from dynmkt.bayes.target import Data, Target
from dynmkt.estimation import batch, starts
from dynmkt.estimation.problem import Series
from dynmkt.systems.lanes import chunk_size, map_lanes, take

_THINNED = 400
_NUTS_ABOVE = 8  # parameters that are not integrated out


class Draws(NamedTuple):
    """Arrays are (series, chain, draw, ...). `weights` are kept for the `thinned` draws alone."""

    params: Any
    included: Any
    diverged: Any
    nu: Any = None
    weights: Any = None


def thinned(chains: int, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """The chains and positions of the draws that are run through the data afterwards."""
    index = np.linspace(0, chains * draws - 1, min(chains * draws, _THINNED)).astype(int)
    return np.divmod(index, draws)


def segments(sweeps: int) -> int:
    return -(-sweeps // SEGMENT)


def run(
    target: Target,
    series: Series,
    basis: np.ndarray,
    chance: np.ndarray,
    seeds: Sequence[Any],
    *,
    method: str = "auto",
    chains: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    tick: Callable[[], Any] = lambda: None,
) -> Draws:
    """Sample each series' posterior. A series that never finds a finite density has NaN."""
    problem, count, dtype = target.problem, len(seeds), series.y.dtype
    d, owner = len(problem.searched), np.repeat(np.arange(count), chains)
    sampler = Sampler(
        target, ("nuts" if d > _NUTS_ABOVE else "metropolis") if method == "auto" else method
    )
    small = target.model.footprint(basis.shape[1]) < 2**14 and sampler.method != "nuts"
    size = (2 if len(owner) <= 16 else 16) if small else 1

    generators = [np.random.default_rng([*seed, 1]) for seed in seeds]
    points = np.stack([_candidates(target, rng) for rng in generators]).astype(dtype)
    if target.model.simpler is not None:
        near = batch.seeds(problem, series, chunk_size(count))[:, None]
        jitter = np.exp([rng.normal(0, 0.02, points.shape[1:]) for rng in generators])
        points = np.where(np.isnan(points), near * jitter, points).astype(dtype)
    data, pool = map_lanes(_prepare, target, series, basis, chance, points, size=1)
    guide, data = Guide.of(pool, True), take(data, owner)
    keys = np.concatenate(
        [rng.integers(2**32, size=(chains, 2), dtype=np.uint32) for rng in generators]
    )
    chain = Chain.start(
        target, pool[:, np.arange(chains) % POOL].reshape(len(owner), d), data, keys
    )

    def segment(chain: Chain, guide: Guide) -> tuple[Chain, dict[str, np.ndarray]]:
        chain, found = map_lanes(advance, sampler, chain, data, take(guide, owner), size=size)
        tick()
        return chain, jax.tree.map(lambda a: a.reshape(count, chains, *a.shape[1:]), found)

    history = []
    for i in range(1, segments(warmup) + 1):
        chain, found = segment(chain, guide)
        history.append(found["z"])
        recent = np.concatenate(history, axis=2)[:, :, i * SEGMENT // 2 :]
        recent = recent.reshape(count, chains * recent.shape[2], d)
        guide = Guide.of(recent, i < segments(warmup))

    sound = np.isfinite(chain.regression.base).reshape(count, chains).all(axis=1)
    parts, (owners, places) = [], thinned(chains, draws)
    weights = np.ones((count, len(places), *basis.shape[1:]), dtype) if target.student else None
    for i in range(segments(draws)):
        chain, found = segment(chain, guide)
        if weights is not None:
            here = places // SEGMENT == i
            weights[:, here] = found.pop("weights")[:, owners[here], places[here] % SEGMENT]
        parts.append(found)
    kept = jax.tree.map(lambda *a: np.concatenate(a, axis=2)[:, :, :draws], *parts)
    included = np.ones(kept["params"].shape, bool)
    included[..., [problem.names.index(p.name) for p in problem.linear]] = kept["included"]
    params = np.where(np.reshape(sound, (-1, 1, 1, 1)), kept["params"], np.nan)
    return Draws(params, included, kept["diverged"], kept.get("nu"), weights)


def _candidates(target: Target, rng: np.random.Generator) -> np.ndarray:
    """Scattered starts, in multiples of their units."""
    grid = starts.grid(target.problem).points
    points = grid[rng.integers(len(grid), size=POOL)]
    variances = np.array([p.is_variance for p in target.problem.searched], bool)
    top = points.max(axis=0)
    smaller = np.maximum(points, 0.01 * top) * np.exp(rng.uniform(-3, 0.5, points.shape))
    return np.where(variances, smaller, points + rng.normal(0, 0.1, points.shape))


def _prepare(
    target: Target, series: Series, basis: Array, chance: Array, points: Array
) -> tuple[Data, Array]:
    data = target.data(series, basis, chance)
    places = [
        c.place(points[:, i] * c.unit, 1e-6 if p.is_variance else 0.02)
        for i, (c, p) in enumerate(
            zip(target.coordinates(data), target.problem.searched, strict=True)
        )
    ]
    return data, jnp.stack(places, axis=1) if places else points
