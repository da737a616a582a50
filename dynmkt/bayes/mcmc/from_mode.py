"""Posteriors that start from their modes: a normal approximation, or chains that it guides."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.bayes.mcmc import laplace, variational
from dynmkt.bayes.mcmc.chains import Chains, Draws, Schedule, prepare, random_keys
from dynmkt.bayes.mcmc.kernel import Chain
from dynmkt.bayes.mcmc.moves import POOL, Guide
from dynmkt.bayes.mcmc.pooling import Group, Together
from dynmkt.bayes.priors import Coordinate
from dynmkt.bayes.target import Data, Target
from dynmkt.estimation.problem import Series
from dynmkt.runtime.batch_map import anticipate, batch_map, join, take

_BATCH = 100
_INSET = 1e-3  # of its range, by which a start on a bound is moved inside
_ENOUGH = 4  # starts that lead to one peak, after which no more are tried
_N_STARTS = 8  # for one series. A pooled group has many times the data, and takes one.


def pools(target: Target, series: int) -> bool:
    return series > 1 and any(p.pooling for p in target.problem.searched)


def run(
    target: Target,
    series: Series,
    basis: np.ndarray,
    chance: np.ndarray,
    seeds: Sequence[Any],
    schedule: Schedule,
    guesses: Mapping[str, float],
) -> Draws:
    """Sample around the mode. The search for it also starts from the user's `guesses`."""
    method, chains, warmup, draws, nuts, tick = schedule
    # The search for the modes is the same for every seed, so that no fit depends on luck.
    data, pool, searches = prepare(target, series, basis, chance, [[0]] * len(seeds))
    generators = [np.random.default_rng([*seed, 1]) for seed in seeds]
    group = Group(target, len(seeds) if pools(target, len(seeds)) else 1)
    count = len(seeds) // group.size
    data, pool = jax.tree.map(lambda a: a.reshape(count, group.size, *a.shape[1:]), (data, pool))
    starts = np.stack([group.start(z) for z in np.median(pool, axis=2)])
    generators = generators[:count]
    anticipate(laplace.evaluate, (group, take(data, 0)), starts, size=1)

    guess = np.array([guesses.get(p.name, np.nan) for p in target.problem.searched])

    def modes(i: int) -> laplace.Modes:
        jitter = searches[i].normal(size=(_N_STARTS if group.size == 1 else 1, starts.shape[1]))
        points = starts[i] + np.r_[0 * jitter[:1], jitter[1:]]
        if guesses:
            z = batch_map(_guessed, guess, np.median(pool[i], 1), take(data, i), size=1)
            points = np.vstack([group.start(z), points])
        return laplace.Modes.of(group, take(data, i), points, _ENOUGH + bool(guesses))

    def normal(i: int) -> laplace.Modes:
        """A pooled group has too many parameters for a variational fit's few draws."""
        centred = modes(i).centred()
        is_single = group.size == 1 and centred.found
        return variational.widest(centred, starts[i]) if is_single else centred

    if method == "laplace":
        anticipate(_report, (group, take(data, 0)), starts, data.chance, size=_BATCH)
        sample = join([_quick(normal(i), rng, draws) for i, rng in enumerate(generators)])
        tick()
    else:
        keys = np.concatenate([random_keys(rng, chains) for rng in generators])
        owners = np.repeat(np.arange(count), chains)
        chain = Chain.start(group, starts[owners], take(data, owners), keys)
        guide = Guide.of(np.repeat(starts[:, None], POOL, axis=1), True)
        running = Chains(Together(group, "nuts", nuts=nuts), data, guide, chain, tick)
        running.anticipate()
        _begin(running, list(map(modes, range(count))), generators)
        running.warm(warmup)
        sample = running.collect(draws)[0]

    def by_series(array: np.ndarray, axis: int = 3) -> np.ndarray:
        return np.concatenate(list(np.moveaxis(array, axis, 1)))

    params, included, tail_shape = jax.tree.map(
        by_series, (sample.params, sample.included, sample.tail_shape)
    )
    weights = None if sample.weights is None else by_series(sample.weights, 2)
    return Draws(
        params, included, np.repeat(sample.diverged, group.size, axis=0), tail_shape, weights
    )


def _guessed(values: Array, z: Array, data: Data) -> Array:
    """One series' z, with the parameters whose values are not NaN moved to those."""
    places = data.coordinates.map(partial(Coordinate.place, inset=_INSET), values)
    return jnp.where(jnp.isnan(values), z, places)


def _begin(chains: Chains, modes: list[laplace.Modes], generators: Any) -> None:
    """Start the chains at draws from the approximation, and in its metric."""
    pool = np.stack([fit.draw(rng, POOL) for fit, rng in zip(modes, generators, strict=True)])
    chains.anchor = np.stack([fit.cov for fit in modes])
    chains.guide = Guide.of(pool, True, chains.anchor)
    z = np.concatenate(list(pool[:, np.arange(chains.shape[1]) % POOL]))
    chains.chain = chains.chain._replace(z=z, step=np.full(len(z), 0.7 / z.shape[1] ** 0.25))


def _quick(modes: laplace.Modes, rng: np.random.Generator, count: int) -> Draws:
    """Draws with leading axes of one group and one chain. With no maximum, they are NaN."""
    group, data = modes.shared
    z, included = modes.draw(rng, count), data.chance > 0.5
    b = [
        laplace.coefficients(
            batch_map(laplace.evaluate, modes.shared, part, size=1)[2], included, rng
        )
        for part in np.array_split(z, -(-count // _BATCH))
    ]
    params = batch_map(_report, modes.shared, z, np.concatenate(b), size=_BATCH)
    mask = np.ones(params.shape, bool)
    mask[..., [group.problem.names.index(p.name) for p in group.problem.linear]] = included
    params = params if modes.found else params + np.nan
    return Draws(params[None, None], mask[None, None], np.zeros((1, 1, count), bool))


def _report(shared: tuple[Group, Data], z: Array, b: Array) -> Array:
    return shared[0].report(z, b, shared[1])
