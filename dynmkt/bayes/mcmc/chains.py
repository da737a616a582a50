"""Chains for a batch of series, run a segment at a time, with their warm-up pooled by series."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.bayes.mcmc.kernel import SEGMENT, Chain, Sampler, advance
from dynmkt.bayes.mcmc.moves import POOL, Guide, Nuts
from dynmkt.bayes.priors import Coordinate
from dynmkt.bayes.target import Data, Target
from dynmkt.estimation import batch, differencing, starts
from dynmkt.estimation.problem import Series
from dynmkt.models.base.model import footprint
from dynmkt.runtime.batch_map import anticipate, batch_map, take
from dynmkt.runtime.devices import chunk_size, on_cpu

_THINNED = 400
_NUTS_ABOVE = 8  # parameters that are not integrated out


class Schedule(NamedTuple):
    """How chains are run. `tick` is called after each segment, to move a progress bar."""

    method: str = "auto"
    chains: int = 4
    warmup: int = 500
    draws: int = 1000
    nuts: Nuts = Nuts()
    tick: Callable[[], Any] = lambda: None


def default_method(dimension: int) -> str:
    """The move that suits so many parameters that are not integrated out."""
    return "nuts" if dimension > _NUTS_ABOVE else "metropolis"


class Draws(NamedTuple):
    """Arrays are (series, chain, draw, ...). `weights` are kept for the `thinned` draws alone.

    The last six have one number for each series, if particles were used: their count; the
    standard deviation of their log-likelihood; the share of filters that collapsed; the effective
    share of the weighted draws, which a posterior of counts has too; and the log marginal
    likelihood with its standard error.
    """

    params: Any
    included: Any
    diverged: Any
    tail_shape: Any = None
    weights: Any = None
    particles: Any = None
    noise: Any = None
    collapsed: Any = None
    efficiency: Any = None
    evidence: Any = None
    evidence_error: Any = None


def thinned(chains: int, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """The chains and positions of the draws that are run through the data afterwards."""
    index = np.linspace(0, chains * draws - 1, min(chains * draws, _THINNED)).astype(int)
    return np.divmod(index, draws)


def resampled(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The positions of one chain's draws by their weights. They keep their order, so that R-hat and
    the effective sample size show what the weights cost.
    """
    sums, count = np.cumsum(np.exp(log_weights - log_weights.max())), len(log_weights)
    picks = np.searchsorted(sums, (np.arange(count) + rng.random()) * sums[-1] / count)
    return np.minimum(picks, count - 1)


def effective_share(log_weights: np.ndarray) -> float:
    """The effective sample size of (chain, draw) weights, as a share of their number.

    It is zero if some chain has no weight at all.
    """
    if not np.isfinite(log_weights.max(axis=1)).all():
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / np.mean(weights**2))


def segments(sweeps: int) -> int:
    return -(-sweeps // SEGMENT)


def prepare(
    target: Target, series: Series, basis: np.ndarray, chance: np.ndarray, seeds: Sequence[Any]
) -> tuple[Data, np.ndarray, list[np.random.Generator]]:
    """Each series' priors, its scattered starts, and the generator that drew those."""
    generators, dtype = [np.random.default_rng([*seed, 1]) for seed in seeds], series.y.dtype
    points = np.stack([_candidates(target, rng) for rng in generators]).astype(dtype)
    if target.problem.simpler is not None:
        near = batch.seeds(target.problem, series, chunk_size(len(seeds)))[:, None]
        jitter = np.exp([rng.normal(0, 0.02, points.shape[1:]) for rng in generators])
        points = np.where(np.isnan(points), near * jitter, points).astype(dtype)
    return *batch_map(_prepare, target, series, basis, chance, points, size=1), generators


@dataclass
class Chains:
    """The chains of some series, which `warm` and `collect` move on.

    `data` and `guide` lead with the series, and `chain` with each series' chains in turn.
    """

    sampler: Sampler
    data: Data
    guide: Guide
    chain: Chain
    tick: Callable[[], Any]
    anchor: np.ndarray | None = None

    @classmethod
    def start(cls, target: Target, prepared: Any, schedule: Schedule) -> "Chains":
        data, pool, generators = prepared
        (count, _, d), chains = pool.shape, schedule.chains
        method = default_method(d) if schedule.method == "auto" else schedule.method
        keys = np.concatenate([random_keys(rng, chains) for rng in generators])
        z = pool[:, np.arange(chains) % POOL].reshape(count * chains, d)
        chain = Chain.start(target, z, take(data, np.repeat(np.arange(count), chains)), keys)
        sampler = Sampler(target, method, nuts=schedule.nuts)
        return cls(sampler, data, Guide.of(pool, True), chain, schedule.tick)

    @property
    def shape(self) -> tuple[int, int]:
        count = len(self.data.basis)
        return count, len(self.chain.z) // count

    def _call(self, how: Callable[..., Any]) -> Any:
        (count, chains), sampler = self.shape, self.sampler
        numbers = footprint(sampler.target.model, self.data.basis.shape[-2])
        small = numbers < 2**14 and sampler.method in ("metropolis", "gibbs")
        size = (2 if count * chains <= 16 else 16) if small else 1
        size = size if on_cpu() else min(count * chains, chunk_size(count * chains, 64 * numbers))
        batch = take((self.data, sampler.guided(self.guide)), np.repeat(np.arange(count), chains))
        return how(advance, sampler, self.chain, *batch, size=size)

    def anticipate(self) -> None:
        self._call(anticipate)

    def segment(self) -> dict[str, np.ndarray]:
        self.chain, samples = self._call(batch_map)
        self.tick()
        return jax.tree.map(lambda a: a.reshape(*self.shape, *a.shape[1:]), samples)

    def warm(self, sweeps: int) -> None:
        (count, chains), history = self.shape, []
        for i in range(1, segments(sweeps) + 1):
            history.append(self.segment()["z"])
            recent = np.concatenate(history, axis=2)[:, :, i * SEGMENT // 2 :]
            recent = recent.reshape(count, chains * recent.shape[2], recent.shape[3])
            self.guide = Guide.of(recent, i < segments(sweeps), self.anchor)

    def collect(self, draws: int) -> tuple[Draws, np.ndarray, np.ndarray]:
        """The draws, their z and their regressions' bases. With no finite density, they are NaN."""
        (count, chains), target, basis = self.shape, self.sampler.target, self.data.basis
        sound = np.isfinite(self.chain.regression.base).reshape(count, -1).all(axis=1)
        parts, (owners, places), problem = [], thinned(chains, draws), target.problem
        shape = count, len(places), *basis.shape[1:]
        weights = np.ones(shape, basis.dtype) if target.mixture else None
        for i in range(segments(draws)):
            parts.append(segment := self.segment())
            if weights is not None:
                here = places // SEGMENT == i
                weights[:, here] = segment.pop("weights")[:, owners[here], places[here] % SEGMENT]
        trace = jax.tree.map(lambda *a: np.concatenate(a, axis=2)[:, :, :draws], *parts)
        included = np.ones(trace["params"].shape, bool)
        included[..., [problem.names.index(p.name) for p in problem.linear]] = trace["included"]
        params = np.where(sound, trace["params"].T, np.nan).T
        segment = Draws(params, included, trace["diverged"], trace.get("tail_shape"), weights)
        return segment, trace["z"], trace["base"]


def run(
    target: Target,
    series: Series,
    basis: np.ndarray,
    chance: np.ndarray,
    seeds: Sequence[Any],
    schedule: Schedule,
) -> Draws:
    """Sample each series' posterior under its model's own filter."""

    def warmed(filled: Any) -> Chains:
        data, pool, generators = prepare(target, series, basis, chance, seeds)
        running = Chains.start(target, (data._replace(filled=filled), pool, generators), schedule)
        running.warm(schedule.warmup)
        return running

    hints, size = target.model.sampler_hints, chunk_size(len(seeds))
    is_plain = not (target.mixture or hints.core or schedule.method == "gibbs")
    filled = differencing.for_posterior(target.problem, series, size) if is_plain else None
    running = warmed(filled)
    if filled is not None and not _agrees(running):
        running = warmed(None)
    return running.collect(schedule.draws)[0]


def _agrees(running: Chains) -> bool:
    """Whether the Kalman filter confirms the density at each chain's current position."""
    data = take(running.data, np.repeat(np.arange(running.shape[0]), running.shape[1]))
    given = running.chain.z, data._replace(filled=None)
    expected = batch_map(_base, running.sampler.target, *given, size=1)
    return bool(np.isclose(running.chain.regression.base, expected, 1e-9, 1e-5).all())


def _base(target: Target, z: Array, data: Data) -> Array:
    return target.regression(z, data, None).base


def random_keys(rng: np.random.Generator, count: int) -> np.ndarray:
    """The raw data of some JAX keys, as two 32-bit integers each."""
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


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
    insets = jnp.array([1e-6 if p.is_variance else 0.02 for p in target.problem.searched])

    def place(coordinate: Coordinate, points: Array, inset: Array) -> Array:
        return coordinate.place(points * coordinate.unit, inset)

    return data, data.coordinates.map(place, points.T, insets).T
