"""Moves of the few parameters that are not integrated out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro.infer import hmc_util

from dynmkt.bayes.mcmc import leapfrog
from dynmkt.systems.linalg import matmul, matvec

POOL = 192
_T_DF = 5
_TRADE = 3.0
_ANCHOR = 4  # an anchor covariance counts as this many draws for each parameter
_REMOTE = 1e30  # an energy above that of any sound point


class Guide(NamedTuple):
    """Points from the warm-up, and a root of their covariance with its inverse.

    The sampler is exact under any guide that is held fixed.
    """

    pool: Float[Array, "pool d"]
    root: Float[Array, "d d"]
    inverse: Float[Array, "d d"]
    tuning: Bool[Array, ""]
    rest: "Guide | None" = None

    def split(self, others: np.ndarray) -> "Guide":
        """For a batch: a root that holds some places still, and in `rest` a guide for each row of
        those. That root is of the covariance given them, and has fewer columns than rows.
        """
        root, pool = np.asarray(self.root), np.asarray(self.pool)[..., others]
        order = np.r_[others.ravel(), np.setdiff1d(np.arange(root.shape[1]), others)]
        factor = np.linalg.cholesky(root[:, order] @ root[:, order].mT)
        conditional, rest = factor[:, np.argsort(order), others.size :], None
        if others.size:
            rest = Guide.of(np.concatenate(list(pool.swapaxes(1, 2))), False)
            rest = jax.tree.map(lambda a: a.reshape(len(root), len(others), *a.shape[1:]), rest)
        return self._replace(root=conditional, inverse=None, rest=rest)  # pyright: ignore

    @classmethod
    def of(cls, draws: np.ndarray, tuning: bool, anchor: np.ndarray | None = None) -> "Guide":
        """From (series, draw, d) draws, and any covariance to lean on while they are few."""
        count, d = draws.shape[1:]
        gaps, identity = draws - draws.mean(axis=1, keepdims=True), np.eye(d)
        cov = gaps.mT @ gaps / count
        if anchor is None:
            cov += identity * cov * min(5 * d / count, 1) / 10
        else:
            cov += (anchor - cov) * _ANCHOR * d / (_ANCHOR * d + count)
        root = np.linalg.cholesky(cov + identity * 1e-8)
        pool = draws[:, np.linspace(0, count - 1, POOL).astype(int)]
        return cls(pool, root, np.linalg.inv(root), np.full(len(draws), tuning))  # pyright: ignore


def propose(
    key: PRNGKeyArray, z: Float[Array, " d"], guide: Guide, only: np.ndarray | None = None
) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """A Metropolis-Hastings proposal, and the log ratio of its reverse and forward densities.

    Most are independent draws from a kernel density on the pool, which can cross between modes and
    follow a curved ridge. The rest are random walks of any size, in all coordinates or in one.
    With a mask, they are walks in one of the coordinates that it marks.
    """
    d, keys = len(z), jax.random.split(key)
    u = jax.random.uniform(keys[0], (3,), z.dtype)
    shock, extra = jnp.split(jax.random.normal(keys[1], (d + _T_DF,), z.dtype), [d])
    places = np.arange(d) if only is None else np.flatnonzero(only)
    picked = jnp.arange(d) == jnp.asarray(places)[(u[1] * len(places)).astype(int)]
    size, step = 3 * 0.1 ** u[2], matvec(guide.root, shock)
    single = z + jnp.where(picked, size * step, 0)
    if only is not None:
        return single, jnp.zeros((), z.dtype)

    width = min(0.35 + 0.04 * d, 0.7)
    middle = guide.pool.mean(axis=0, keepdims=True)
    centres = middle + (guide.pool - middle) * (1 - width**2) ** 0.5

    def density(z: Array) -> Array:
        squares = jnp.sum(matmul(centres - z[None], guide.inverse.T) ** 2, axis=1) / width**2
        return jax.nn.logsumexp(-(_T_DF + d) / 2 * jnp.log1p(squares / _T_DF))

    fresh = centres[(u[1] * len(centres)).astype(int)] + width * step / jnp.mean(extra**2) ** 0.5
    walk = jnp.where(u[0] < 0.85, single, z + size * step / d**0.5)
    return jnp.where(u[0] < 0.7, fresh, walk), jnp.where(u[0] < 0.7, density(z) - density(fresh), 0)


def trade(key: PRNGKeyArray, z: Float[Array, " d"], variances: np.ndarray) -> Float[Array, " d"]:
    """A symmetric proposal that shares out two variances anew, and about keeps their sum.

    The data often fix that sum alone, and the ridge is too sharply bent for other moves.
    """
    keys = jax.random.split(key)
    pair = jax.random.permutation(keys[0], jnp.asarray(np.flatnonzero(variances)))[:2]
    gap = z[pair[0]] - z[pair[1]] + _TRADE * jax.random.normal(keys[1], (), z.dtype)
    return z.at[pair].set(jax.nn.logsumexp(z[pair]) + jax.nn.log_sigmoid(jnp.stack([gap, -gap])))


class Nuts(NamedTuple):
    """The acceptance rate that warm-up tunes the step size to, and the most doublings of a path."""

    target_accept: float = 0.85
    max_tree_depth: int = 7


class Leap(NamedTuple):
    """Where a move ends, the next step size, and the log density before and after it."""

    z: Float[Array, " d"]
    step: Float[Array, ""]
    diverged: Bool[Array, ""]
    before: Float[Array, ""]
    after: Float[Array, ""]


def nuts(
    key: PRNGKeyArray,
    log_density: Callable[[Array], Array],
    z: Float[Array, " d"],
    step: Float[Array, ""],
    guide: Guide,
    options: Nuts,
) -> Leap:
    """One No-U-Turn move in the guide's metric. From a point of no density, it goes to the pool.

    While the guide is tuning, the step size moves towards the target acceptance rate.
    """

    def potential(u: Array) -> Array:
        return -log_density(z + matvec(guide.root, u))

    keys, kinetic = jax.random.split(key, 3), hmc_util.euclidean_kinetic_energy
    leap, zero = leapfrog.splitting(potential), jnp.zeros_like(guide.root[0])
    momentum = jax.random.normal(keys[0], zero.shape, z.dtype)

    def grow(carry: tuple[Array, leapfrog.Slope], real: Array) -> tuple[Any, Any]:
        state = hmc_util.IntegratorState(zero, momentum, *carry)
        most = options.max_tree_depth
        depth, size = (jnp.where(real, most, 1), most), jnp.where(real, step, 0)
        tree = hmc_util.build_tree(leap, kinetic, state, zero + 1, size, keys[1], 1000.0, depth)
        rate = tree.sum_accept_probs / tree.num_proposals
        diverged = tree.z_left_grad.diverged | tree.z_right_grad.diverged
        outputs = tree.z_proposal, tree.z_proposal_pe, rate, diverged
        return (tree.z_proposal_pe, tree.z_proposal_grad), outputs

    # A first tree of one null step finds the gradient at z, so that the density compiles once.
    remote = jnp.asarray(_REMOTE, z.dtype)
    start = remote, leapfrog.Slope(remote, zero, jnp.zeros((), bool))
    u, energy, rate, diverged = lax.scan(grow, start, jnp.array([False, True]))[1]
    sound, energy = energy[0] < _REMOTE, jnp.where(energy < _REMOTE, energy, jnp.inf)
    step = jnp.where(
        guide.tuning & sound, step * jnp.exp(0.25 * (rate[1] - options.target_accept)), step
    )
    z = jnp.where(sound, z + matvec(guide.root, u[1]), jax.random.choice(keys[2], guide.pool))
    return Leap(z, step, diverged[1], -energy[0], jnp.where(sound, -energy[1], -jnp.inf))
