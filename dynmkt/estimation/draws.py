"""Intervals for functions of the estimates, from draws that stay inside the parameters' ranges."""

from collections import OrderedDict
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.estimation.problem import Problem
from dynmkt.models import Inputs, Model
from dynmkt.runtime import devices
from dynmkt.runtime.batch_map import anticipate, in_parallel, join, take

_BLOCK = 16  # series whose draws a thread holds at once


def draw(
    problem: Problem, params: np.ndarray, cov: np.ndarray, seeds: Sequence[Any], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Normal draws about each series' estimates, (series, count, p), and which are in range."""
    shocks = np.stack([_shocks(seed, count, params.shape[1]) for seed in seeds])
    draws = params[:, None] + shocks @ _root(problem.model, cov)
    return draws, _inside(problem, draws, np)


def _shocks(seed: Any, count: int, size: int) -> np.ndarray:
    half = np.random.default_rng(seed).standard_normal(((count + 1) // 2, size))
    return np.concatenate([half, -half])[:count]


def _root(model: Model, cov: np.ndarray) -> np.ndarray:
    """The symmetric root, with shocks dealt by name, so that column order changes no draw."""
    deviation = np.sqrt(np.maximum(np.diagonal(cov, axis1=1, axis2=2), 0))
    safe = np.where(deviation > 0, deviation, 1)
    values, vectors = np.linalg.eigh(cov / safe[:, :, None] / safe[:, None, :])
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT * deviation[:, None]
    return root[:, np.argsort([p.name for p in model.parameters()])]


def _inside(problem: Problem, draws: Any, xp: ModuleType) -> Any:
    inside = xp.ones(draws.shape[:-1], bool)
    for i, p in enumerate(problem.parameters):
        if np.isfinite([p.lower, p.upper]).any():
            inside &= (draws[..., i] >= p.lower) & (draws[..., i] <= p.upper)
    return inside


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
    problem: Problem,
    params: np.ndarray,
    cov: np.ndarray,
    inputs: Inputs,
    seed: int,
    count: int,
    shift: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """Each of a model's derived quantities as (series, 3): the estimate and its 95% interval.

    The draws are centred on the estimates, plus any `shift`.
    A NaN among the parameters marks one that is not identified, and spreads to what depends on it.
    Nothing here is summed over series, so one set of shocks serves them all.
    """
    shift = np.zeros_like(params) if shift is None else shift
    shocks = np.pad(_shocks(seed, count, params.shape[1]), ((1, 0), (0, 0))).astype(params.dtype)
    batch = params, shift, _root(problem.model, cov), inputs
    run = anticipate(
        _drawn, (problem, shocks), *batch, size=min(devices.chunk_size(len(params)), _BLOCK)
    )

    step = _BLOCK * len(devices.local())

    def block(start: int) -> OrderedDict[str, np.ndarray]:
        quantities, inside = run(*take(batch, np.s_[start : start + step]))
        return OrderedDict(
            (name, np.stack([values[:, 0], *interval(values[:, 1:], inside[:, 1:])], axis=1))
            for name, values in quantities.items()
        )

    return dict(join(in_parallel(block, range(0, len(params), step))))


def _drawn(
    shared: tuple[Problem, Float[Array, "draw p"]],
    params: Array,
    shift: Array,
    root: Array,
    inputs: Inputs,
) -> tuple[dict[str, Array], Array]:
    problem, shocks = shared
    moves = jnp.matmul(shocks, root, precision="highest").at[1:].add(shift[None])
    inside = _inside(problem, jnp.nan_to_num(params)[None] + moves, jnp)
    return derive(problem.model, params[None] + moves, inputs), inside


def derive(model: Model, points: Float[Array, "draw p"], inputs: Inputs) -> dict[str, Array]:
    # JAX would sort a plain dictionary's keys.
    return jax.vmap(lambda values: OrderedDict(model.derived(model.named(values), inputs)))(points)
