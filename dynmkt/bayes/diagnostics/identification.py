"""What one series' data taught: how far each prior moved, and the marginal likelihood."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from dynmkt.bayes.diagnostics import evidence
from dynmkt.bayes.priors import Coordinate
from dynmkt.bayes.target import Data, Target
from dynmkt.forecasting.accuracy import Z95
from dynmkt.runtime.batch_map import anticipate, batch_map
from dynmkt.runtime.compiling import Style, fused

_REACH, _POINTS = 14.0, 8001


def places(target: Target, data: Data, params: Float[Array, "draw p"]) -> Float[Array, "draw d"]:
    """The unbounded coordinates z of each draw."""
    columns = [target.problem.names.index(p.name) for p in target.problem.searched]
    return data.coordinates.map(Coordinate.place, params[:, np.array(columns, int)].T).T


def _survey(coordinate: Coordinate, z: Float[Array, " draw"]) -> tuple[Array, Array]:
    """The prior's mass within the parameter's range, and a row of `movement`.

    The grid is fine about the posterior and grows ever coarser, so that it suits any prior.
    """
    u = jnp.linspace(-_REACH, _REACH, _POINTS, dtype=z.dtype)
    size = jnp.where(z.std() > 0, z.std(), 1)
    grid = z.mean() + size * jnp.sinh(u)
    density = jnp.exp(jax.vmap(coordinate.log_density)(grid)) * size * jnp.cosh(u) * (u[1] - u[0])
    density = jnp.where(jnp.isfinite(density), density, 0)
    below = (jnp.cumsum(density) - density / 2) / density.sum()
    scores = ndtri(jnp.clip(jnp.interp(z, grid, below), 1e-14, 1 - 1e-14))
    quantiles = coordinate.value(jnp.interp(jnp.array([0.5, 0.025, 0.975], z.dtype), below, grid))
    return density.sum(), jnp.append(quantiles, jnp.stack([scores.mean(), scores.std()]))


def movement(
    target: Target, data: Data, params: Float[Array, "draw p"], included: Bool[Array, "draw p"]
) -> Float[Array, "p 5"]:
    """Each prior's median and 95% interval, and the mean and deviation of the draws' normal scores
    under it. Draws that are the prior's give 0 and 1. A selected effect's are given its inclusion.
    """
    problem, z, table = target.problem, places(target, data, params), {}
    if problem.searched:
        rows = data.coordinates.map(_survey, z.T)[1]
        table = {p.name: row for p, row in zip(problem.searched, rows, strict=True)}
    if problem.linear:
        middle = jnp.median(z, axis=0)
        precision, mean = target.linear_prior(target.searched(middle, data), data)
        reach = jnp.outer(jnp.array([0, -Z95, Z95]), jnp.diagonal(jnp.linalg.inv(precision)) ** 0.5)
        ends = jax.vmap(lambda step: target.params(middle, mean + step, data))(reach)
        for p in problem.linear:
            prior, j = ends[p.name], problem.names.index(p.name)
            scores, used = Z95 * (params[:, j] - prior[0]) / (prior[2] - prior[0]), included[:, j]
            table[p.name] = jnp.append(
                prior, jnp.stack([scores.mean(where=used), scores.std(where=used)])
            )
    return jnp.stack([table.get(name, jnp.full(5, jnp.nan)) for name in problem.names])


@fused
def _density(shared: tuple[Target, Data], z: Array) -> Array:
    target, data = shared
    return target.log_density(z, data)


def _log_mass(target: Target, data: Data, z: Float[Array, "draw d"]) -> Array:
    return jnp.log(data.coordinates.map(_survey, z.T)[0]).sum()


def log_mass(target: Target, data: Data, z: np.ndarray) -> float:
    """The log of what the priors hold once they are cut to their parameters' ranges."""
    batch = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (data, z.reshape(-1, z.shape[-1])))
    return float(batch_map(_log_mass, target, *batch, size=1, style=Style(fast_compile=True))[0])


def anticipate_marginal(target: Target, data: Data, z: np.ndarray) -> None:
    """Start compiling for `marginal`, given some (draw, d) points."""
    anticipate(_density, (target, data), z, size=1)


def marginal(
    target: Target, data: Data, z: np.ndarray, seed: Any, known: Any = None
) -> evidence.Marginal:
    """The marginal likelihood from (chain, draw, d) draws, before `log_mass` is subtracted."""

    def density(points: np.ndarray) -> np.ndarray:
        return batch_map(_density, (target, data), points, size=1)

    if not z.shape[-1]:
        return evidence.Marginal(float(density(z[0, :1])[0]), 0.0)
    return evidence.bridge(density, z, seed, known=known)
