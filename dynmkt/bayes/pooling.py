"""One posterior for several series, some of whose parameters are shared or drawn together.

A pooled parameter has a centre under its own prior. Partly pooled, each series departs from that
by a normal amount in the sampled coordinate, whose deviation is learnt.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.bayes import moves
from dynmkt.bayes.kernel import Chain, Sampler
from dynmkt.bayes.moves import Guide
from dynmkt.bayes.priors import Coordinate
from dynmkt.bayes.selection import Regression
from dynmkt.bayes.target import Data, Target
from dynmkt.models import Model

SPREAD, _DOUBT = 0.25, 0.7  # the median of that deviation's log-normal prior, and its own


class Pooled(eqx.Module):
    """A target whose data lead with the series.

    Its z is the centres, the deviations' logarithms, and then by series the standard departures
    and the parameters that are not pooled.
    """

    each: Target

    @property
    def model(self) -> Model:
        return self.each.model

    @property
    def student(self) -> bool:
        return self.each.student

    @property
    def problem(self) -> Any:
        return self.each.problem

    def _marked(self, *kinds: str | None) -> np.ndarray:
        return np.flatnonzero([p.pooling in kinds for p in self.problem.searched])

    def start(self, z: Float[np.ndarray, "series d"]) -> np.ndarray:
        together, partly, apart = (
            self._marked(*k) for k in (("shared", "partial"), ["partial"], [None])
        )
        own = np.hstack([0 * z[:, partly], z[:, apart]])
        return np.r_[np.median(z[:, together], axis=0), np.zeros(len(partly)), own.ravel()]

    def split(self, z: Array, data: Data) -> tuple[Float[Array, "series d"], Float[Array, ""]]:
        """Each series' own z, and the log prior."""
        together, partly, apart = (
            self._marked(*k) for k in (("shared", "partial"), ["partial"], [None])
        )
        centres, spreads, own = jnp.split(z, np.cumsum([len(together), len(partly)]))
        departures, free = jnp.split(own.reshape(len(data.basis), -1), [len(partly)], axis=1)
        places = np.eye(len(self.problem.searched), dtype=z.dtype)
        middle = (centres @ places[together])[None] + free @ places[apart]
        steps = (SPREAD * jnp.exp(_DOUBT * spreads)[None] * departures) @ places[partly]

        # Series are alike in the parameter's own terms, and their coordinates' units differ.
        pooled, told = places[together].sum(axis=0)[None] > 0, data.likeness > 0
        counts = jnp.maximum(told.astype(z.dtype).sum(axis=0, keepdims=True), 1)
        logs = jnp.log(jnp.where(told & pooled, data.likeness, 1))
        logs = jnp.where(told, logs - logs.sum(axis=0, keepdims=True) / counts, 0)

        def one(data: Data, *arrays: Array) -> tuple[Array, Array]:
            return data.coordinates.map(_placed, *arrays)

        found, priors = jax.vmap(one)(data, middle, steps, logs)
        weights = jnp.where(told.any(axis=0, keepdims=True), told / counts, 1 / len(found))
        prior = jnp.sum(jnp.where(pooled, weights, 1) * priors)
        return found, prior - (jnp.sum(spreads**2) + jnp.sum(departures**2)) / 2

    def posterior(
        self, z: Array, data: Data, included: Any = None, weights: Any = None
    ) -> tuple[Array, Regression]:
        own, prior = self.split(z, data)
        values, found = jax.vmap(partial(self.each.posterior, prior=False))(
            own, data, included, weights
        )
        return prior + values.sum(), found

    def report(self, z: Array, b: Array, data: Data) -> Float[Array, "series p"]:
        return jax.vmap(self.each.report)(self.split(z, data)[0], b, data)

    def nu(self, place: Array, data: Data) -> Array:
        return jax.vmap(self.each.nu)(place, data)


def _placed(coordinate: Coordinate, middle: Array, step: Array, log: Array) -> tuple[Array, Array]:
    return coordinate.times(middle + step, log), coordinate.log_density(
        coordinate.times(middle, log)
    )


class Together(Sampler):
    """NUTS on the whole z, and then each series' other steps. Those fields lead with the series."""

    def sweep(self, chain: Chain, data: Data, guide: Guide) -> Chain:
        target: Any = self.target
        key, *keys = jax.random.split(chain.rng_key, 3)
        leap = moves.nuts(
            keys[0],
            lambda z: target.posterior(z, data, chain.included, chain.weights)[0],
            chain.z,
            chain.step,
            guide,
        )
        own = target.split(leap.z, data)[0]
        each = chain._replace(
            z=own, step=None, diverged=None, rng_key=jax.random.split(keys[1], len(own))
        )
        each = jax.vmap(Sampler(target.each, "given").sweep, (0, 0, None))(each, data, guide)
        return each._replace(z=leap.z, step=leap.step, diverged=leap.diverged, rng_key=key)
