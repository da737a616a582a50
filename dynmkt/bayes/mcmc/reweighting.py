"""From chains under the Laplace approximation to the exact posterior of counts.

Each draw is weighted by an unbiased estimate of its likelihood over the approximate one, as in
Vihola, Helske and Franks (2020).
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.bayes import systems
from dynmkt.bayes.mcmc.chains import Draws, effective_share, random_keys, resampled
from dynmkt.bayes.priors import Coordinate
from dynmkt.bayes.target import Data, Target
from dynmkt.estimation.problem import Series
from dynmkt.filters import laplace
from dynmkt.runtime.batch_map import batch_map, take

USABLE = 0.2  # the weights' effective share of the draws, below which they are not applied
_PATHS, _BATCH = 16, 20  # of the signal for each draw, and draws at a time


def run(
    target: Target,
    series: Series,
    chance: np.ndarray,
    seeds: Sequence[Any],
    draws: Draws,
    is_pooled: bool,
) -> Draws:
    """The draws resampled by their weights, which a pooled group of series has in common."""
    data = batch_map(_data, target, series, chance, size=1)
    generators, logs = [np.random.default_rng([*seed, 3]) for seed in seeds], []
    for i, (params, rng) in enumerate(zip(draws.params, generators, strict=True)):
        flat, shared = np.concatenate(params), (target, take(data, i))
        weights = batch_map(_log_weight, shared, flat, random_keys(rng, len(flat)), size=_BATCH)
        logs.append(np.nan_to_num(weights, nan=-np.inf, neginf=-np.inf).reshape(params.shape[:2]))
    efficiency = np.zeros(len(seeds))
    for members in [np.arange(len(seeds))] if is_pooled else np.arange(len(seeds))[:, None]:
        total = np.sum([logs[i] for i in members], axis=0)
        efficiency[members] = effective_share(total)
        for chain, row in enumerate(total if efficiency[members[0]] >= USABLE else ()):
            picks = resampled(row, generators[members[0]])
            for array in (draws.params, draws.included):
                array[members, chain] = array[members, chain][:, picks]
    return draws._replace(efficiency=efficiency)


def _data(target: Target, series: Series, chance: Array) -> Data:
    return target.data(series, series.y, chance)


def _log_weight(shared: tuple[Target, Data], values: Float[Array, " p"], key: Array) -> Array:
    (target, data), params = shared, shared[0].model.named(values)
    problem, (y, inputs, *_) = target.problem, data.series
    searched = jnp.array([params[p.name] for p in problem.searched], values.dtype)
    z = data.coordinates.map(Coordinate.place, searched)
    centres = target.params(z, 0 * data.chance, data)
    b = [(params[p.name] - centres[p.name]) / p.unit(inputs) for p in problem.linear]
    b, (base, gram, pull, *_) = jnp.array(b, values.dtype), target.regression(z, data, None, False)
    approximate = base + b @ (pull - gram @ b / 2) - target.log_evidence(params, data)
    system = systems.build(target.model, params, inputs, y, core=True)
    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    return laplace(system, y, key, draws=_PATHS).loglik - approximate
