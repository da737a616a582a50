"""Posteriors that start from the mode: its normal approximation, or chains that it guides."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from dynmkt.bayes import laplace
from dynmkt.bayes.chains import Chains, Draws, prepare, random_keys
from dynmkt.bayes.kernel import Chain, Sampler
from dynmkt.bayes.moves import POOL, Guide
from dynmkt.bayes.pooling import Pooled, Together
from dynmkt.bayes.target import Data, Target
from dynmkt.estimation.problem import Series
from dynmkt.systems.lanes import anticipate, join, map_lanes, take

_BATCH = 100


def pools(target: Target, series: int) -> bool:
    return series > 1 and any(p.pooling for p in target.problem.searched)


def run(
    target: Target,
    series: Series,
    basis: np.ndarray,
    chance: np.ndarray,
    seeds: Sequence[Any],
    *,
    method: str,
    chains: int,
    warmup: int,
    draws: int,
    tick: Callable[[], Any],
) -> Draws:
    data, pool, generators = prepare(target, series, basis, chance, seeds)
    starts, joint = np.median(pool, axis=1), target
    if pooled := pools(target, len(seeds)):  # from here on the series are one
        joint = Pooled(target)
        data, starts = take(data, None), joint.start(starts)[None]
        generators = [np.random.default_rng([word for seed in seeds for word in seed])]

    if method == "laplace":
        anticipate(laplace.evaluate, (joint, take(data, 0)), starts, size=1)
        found = join(
            [
                _quick(joint, take(data, i), starts[i], rng, draws)
                for i, rng in enumerate(generators)
            ]
        )
        tick()
    else:
        running = _chains(joint, data, starts, generators, method, chains, tick)
        running.warm(warmup)
        found = running.collect(draws)[0]
    return _by_series(found) if pooled else found


def _chains(
    target: Any,
    data: Data,
    starts: np.ndarray,
    generators: Any,
    method: str,
    chains: int,
    tick: Any,
) -> Chains:
    (count, d), pooled = starts.shape, isinstance(target, Pooled)
    keys = np.concatenate([random_keys(rng, chains) for rng in generators])
    owners = np.repeat(np.arange(count), chains)
    chain = Chain.start(target, starts[owners], take(data, owners), keys)
    sampler = (Together if pooled else Sampler)(target, "nuts" if method == "auto" else method)
    running = Chains(
        sampler, data, Guide.of(np.repeat(starts[:, None], POOL, 1), True), chain, tick
    )
    anticipate(laplace.evaluate, (target, take(data, 0)), starts, size=1)
    running.anticipate()

    normals = [laplace.approximate(target, take(data, i), start) for i, start in enumerate(starts)]
    pool = np.stack([n.draw(rng, POOL) for n, rng in zip(normals, generators, strict=True)])
    running.anchor = np.stack([normal.root @ normal.root.T for normal in normals])
    running.guide = Guide.of(pool, True, running.anchor)
    z = pool[:, np.arange(chains) % POOL].reshape(-1, d)
    running.chain = chain._replace(z=z, step=chain.step * 0 + 0.7 / d**0.25)
    return running


def _quick(
    target: Any, data: Data, start: np.ndarray, rng: np.random.Generator, count: int
) -> Draws:
    """Draws with a leading axis of one series and one chain."""
    included, shared = data.chance > 0.5, (target, data)
    z, b = start[None], data.chance[None]
    anticipate(_report, shared, z, b, size=_BATCH)
    normal = laplace.approximate(target, data, start)
    z = normal.draw(rng, count)
    b = [
        laplace.coefficients(map_lanes(laplace.evaluate, shared, part, size=1)[2], included, rng)
        for part in np.array_split(z, -(-count // _BATCH))
    ]
    params = map_lanes(_report, shared, z, np.concatenate(b), size=_BATCH)
    kept = np.ones(params.shape, bool)
    kept[..., [target.problem.names.index(p.name) for p in target.problem.linear]] = included
    params = params if normal.found else params + np.nan
    return Draws(params[None, None], kept[None, None], np.zeros((1, 1, count), bool))


def _report(shared: tuple[Any, Data], z: Array, b: Array) -> Array:
    return shared[0].report(z, b, shared[1])


def _by_series(draws: Draws) -> Draws:
    weights = None if draws.weights is None else draws.weights[0].swapaxes(0, 1)
    params, included, nu = jax.tree.map(
        lambda array: np.moveaxis(array[0], 2, 0), (draws.params, draws.included, draws.nu)
    )
    return Draws(params, included, np.repeat(draws.diverged, len(params), axis=0), nu, weights)
