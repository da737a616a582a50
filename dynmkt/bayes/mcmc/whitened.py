"""The posterior of the parameters that only shift the outcome's mean, given the others.

The whitened regressors and their inverse Gram matrix do not depend on those. Once they are held, a
gradient takes one pass of a scalar filter, and the linear parameters are still integrated out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from dynmkt.bayes import selection
from dynmkt.bayes.mcmc import moves
from dynmkt.bayes.mcmc.moves import Guide
from dynmkt.bayes.systems import whitened
from dynmkt.bayes.target import Data, Target
from dynmkt.systems.linalg import crossed

_PROPOSALS = 2


class Whitened(NamedTuple):
    """`cov` is that of b given z, and `offset` what its prior mean adds to the pull on it."""

    slopes: Float[Array, "time k"]
    cov: Float[Array, "k k"]
    offset: Float[Array, " k"]
    constant: Float[Array, ""]

    @classmethod
    def at(cls, target: Target, z: Array, data: Data, weights: Any) -> "Whitened":
        params, included = target.searched(z, data), data.chance > 0.5
        assert data.design is not None
        system = target.system(params, data, weights)
        slopes = whitened(target.model.engine, system, data.series.y, data.design)[0]
        precision, mean = target.linear_prior(params, data)
        cov, logdet = selection.invert(crossed(slopes, slopes) + precision, included)
        diagonal = jnp.diagonal(precision)
        constant = jnp.where(included, jnp.log(diagonal) - diagonal * mean**2, 0).sum() - logdet
        return cls(slopes, cov, diagonal * mean, constant / 2)

    def given(self, target: Target, z: Array, data: Data, weights: Any) -> tuple[Array, Array]:
        """The log density without the prior of z, and the mean of b."""
        params = target.searched(z, data)
        score = target.model.engine.score(target.system(params, data, weights), data.series.y)
        pull = score.residuals.ravel() @ self.slopes + self.offset
        b = lax.stop_gradient(self.cov @ pull)
        explained = b @ (2 * pull - lax.stop_gradient(pull))  # its gradient needs no pass through b
        tests = target.log_evidence(params, data)
        return score.total + tests + self.constant + explained / 2, b


def others(target: Target) -> np.ndarray:
    """The places in z of the parameters that do more than shift the mean."""
    shifts = target.model.sampler_hints.shifts
    return np.flatnonzero([p.name not in shifts for p in target.problem.searched])


def move_others(
    target: Target, key: PRNGKeyArray, z: Array, data: Data, weights: Any, guide: Guide
) -> tuple[Array, Whitened]:
    """Take Metropolis steps in the parameters of `others`. The first only evaluates z."""
    places = others(target)

    def trial(carry: tuple[Array, Array, Whitened], xs: tuple[Array, Array]) -> tuple[Any, None]:
        z, keys, ratio = carry[0], jax.random.split(xs[1]), 0.0
        if len(places):
            proposal, ratio = moves.propose(keys[0], z[places], guide)
            z = jnp.where(xs[0], z, z.at[places].set(proposal))
        cache = Whitened.at(target, z, data, weights)
        value = cache.given(target, z, data, weights)[0] + target.log_prior(z, data)
        gain = jnp.where(jnp.isfinite(carry[1]), value - carry[1] + ratio, value + jnp.inf)
        accept = xs[0] | (jnp.log(jax.random.uniform(keys[1], (), z.dtype)) < gain)
        return jax.tree.map(lambda a, b: jnp.where(accept, a, b), (z, value, cache), carry), None

    assert data.design is not None
    zero, turns = jnp.zeros((), z.dtype), jnp.arange(1 + _PROPOSALS * (len(places) > 0))
    blank = Whitened(0 * data.design, 0 * data.slab, 0 * data.chance, zero)
    z, _, cache = lax.scan(
        trial, (z, zero, blank), (turns == 0, jax.random.split(key, len(turns)))
    )[0]
    return z, cache
