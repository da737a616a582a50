"""Intervals for functions of the estimates, from draws that stay inside the parameters' ranges."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from dynmkt.models import Inputs, Model
from dynmkt.systems.lanes import map_lanes, take

_BLOCK = 64  # series whose draws are held at once


def draw(
    model: Model, params: np.ndarray, cov: np.ndarray, seeds: Sequence[Any], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Normal draws about each series' estimates, (series, count, p), and which are in range."""
    parameters = model.parameters()
    deviation = np.sqrt(np.maximum(np.diagonal(cov, axis1=1, axis2=2), 0))
    safe = np.where(deviation > 0, deviation, 1)
    values, vectors = np.linalg.eigh(cov / safe[:, :, None] / safe[:, None, :])
    # The symmetric root and shocks dealt by name make the draws independent of column order.
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT * deviation[:, None]
    root = root[:, np.argsort([p.name for p in parameters])]
    shape = ((count + 1) // 2, len(parameters))
    moves = np.stack([np.random.default_rng(seed).standard_normal(shape) for seed in seeds]) @ root
    draws = params[:, None] + np.concatenate([moves, -moves], axis=1)[:, :count]
    inside = np.ones(draws.shape[:2], bool)
    for i, p in enumerate(parameters):
        if np.isfinite([p.lower, p.upper]).any():
            inside &= (draws[..., i] >= p.lower) & (draws[..., i] <= p.upper)
    return draws, inside


def interval(draws: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The central 95% of the draws, along the last axis, that are marked as inside."""
    ordered = np.sort(np.where(inside, draws, np.nan), axis=-1)
    last = (~np.isnan(ordered)).sum(axis=-1, keepdims=True) - 1
    lower, upper = (
        np.take_along_axis(ordered, np.rint(share * last).astype(int), axis=-1)[..., 0]
        for share in (0.025, 0.975)
    )
    return lower, upper


def derived(
    model: Model,
    params: np.ndarray,
    cov: np.ndarray,
    inputs: Inputs,
    seeds: Sequence[Any],
    count: int,
) -> dict[str, np.ndarray]:
    """Each of a model's derived quantities as (series, 3): the estimate and its 95% interval.

    A NaN among the parameters marks one that is not identified, and spreads to what depends on it.
    """
    blocks = []
    for start in range(0, len(params), _BLOCK):
        block = np.s_[start : start + _BLOCK]
        known = np.nan_to_num(params[block])
        draws, inside = draw(model, known, cov[block], seeds[block], count)
        points = np.concatenate([known[:, None], draws], axis=1) + 0 * params[block, None]
        found = map_lanes(derive, model, points, take(inputs, block), size=4)
        blocks.append(
            {
                name: np.stack([values[:, 0], *interval(values[:, 1:], inside)], axis=1)
                for name, values in found.items()
            }
        )
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def derive(model: Model, points: Float[Array, "draw p"], inputs: Inputs) -> dict[str, Array]:
    # JAX would sort a plain dictionary's keys.
    return jax.vmap(lambda values: OrderedDict(model.derived(model.named(values), inputs)))(points)
