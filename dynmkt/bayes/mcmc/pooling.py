"""One posterior for a group of series, some of whose parameters are shared or drawn together.

A pooled parameter has a centre under its own prior. Partly pooled, each series departs from that
by a normal amount in the sampled coordinate, whose deviation is learnt. A group of one pools none.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.bayes import selection
from dynmkt.bayes.mcmc import moves, whitened
from dynmkt.bayes.mcmc.kernel import Chain, Sampler
from dynmkt.bayes.mcmc.moves import Guide
from dynmkt.bayes.priors import Coordinate
from dynmkt.bayes.selection import Regression
from dynmkt.bayes.target import Data, Target, expected_lifts
from dynmkt.models import Model, ScaleMixture
from dynmkt.models.declarations.lifts import LiftTests

_SD_MEDIAN, _SD_SIGMA = 0.25, 0.7  # the median and log-scale sigma of that deviation's prior


def _vmap(function: Any, *arrays: Any) -> Any:
    """Apply `jax.vmap` over the series. A group of one is quicker without it."""
    if len(jax.tree.leaves(arrays)[0]) > 1:
        return jax.vmap(function)(*arrays)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], arrays)))


class Group(eqx.Module):
    """A target whose data lead with its `size` series.

    Its z is the centres, the deviations' logarithms, and then by series the standard departures
    and the parameters that are not pooled.
    """

    each: Target
    size: int

    @property
    def model(self) -> Model:
        return self.each.model

    @property
    def mixture(self) -> ScaleMixture | None:
        return self.each.mixture

    @property
    def problem(self) -> Any:
        return self.each.problem

    @property
    def _kinds(self) -> list[np.ndarray]:
        """The places in a series' z of what is pooled, what is partly so, and the rest."""
        kinds = np.array([p.pooling if self.size > 1 else None for p in self.problem.searched])
        return [np.flatnonzero(m) for m in (kinds != None, kinds == "partial", kinds == None)]  # noqa: E711

    @property
    def others(self) -> np.ndarray | None:
        """By series, the places in z of `whitened.others`, if they can move apart from the rest."""
        (together, partly, apart), places = self._kinds, whitened.others(self.each)
        applies = (
            self.each.information is None and self.problem.linear and np.isin(places, apart).all()
        )
        if not applies or len(places) == len(self.problem.searched):
            return None
        starts = len(together) + 2 * len(partly) + np.arange(self.size) * len([*partly, *apart])
        return starts[:, None] + np.searchsorted(apart, places)

    def blocks(self, data: Data) -> np.ndarray:
        """By series, the places in z that are its own. A lift test of several makes them one."""
        together, partly, apart = map(len, self._kinds)
        places = together + partly + np.arange(self.size * (partly + apart))
        table = data.series.inputs.facts.get("lifts")
        is_joint = table is not None and (LiftTests(*np.moveaxis(table, -1, 0)).members > 1).any()
        return places.reshape(1 if is_joint else self.size, -1)

    def volume(self, z: np.ndarray, curvature: np.ndarray) -> Callable[[np.ndarray], Any]:
        """From the Hessian's diagonal at z: what integrating out the departures takes from the log
        density, with its gradient. The joint mode alone puts their deviations far too high.
        """
        together, partly, apart = map(len, self._kinds)
        spreads = np.s_[together : together + partly]
        diagonal = curvature[spreads.stop :].reshape(self.size, partly + apart)[:, :partly]
        information = np.maximum(diagonal - 1, 0) * np.exp(-2 * _SD_SIGMA * z[spreads])

        def penalty(z: np.ndarray) -> tuple[float, np.ndarray]:
            ratio, slope = information * np.exp(2 * _SD_SIGMA * np.minimum(z[spreads], 50)), 0 * z
            slope[spreads] = _SD_SIGMA * np.sum(ratio / (1 + ratio), axis=0)
            return np.log1p(ratio).sum() / 2, slope

        return penalty

    def start(self, z: Float[np.ndarray, "series d"]) -> np.ndarray:
        together, partly, apart = self._kinds
        by_series = np.hstack([0 * z[:, partly], z[:, apart]])
        return np.r_[np.median(z[:, together], axis=0), np.zeros(len(partly)), by_series.ravel()]

    def split(self, z: Array, data: Data) -> tuple[Float[Array, "series d"], Float[Array, ""]]:
        """Each series' own z, and the log density of all that ties the series together."""
        if self.size == 1:
            return z[None], _vmap(self.each.log_prior, z[None], data)[0]
        together, partly, apart = self._kinds
        centres, spreads, by_series = jnp.split(z, np.cumsum([len(together), len(partly)]))
        departures, free = jnp.split(by_series.reshape(self.size, -1), [len(partly)], axis=1)
        middle = jnp.hstack([jnp.tile(centres, (self.size, 1)), free])
        middle = middle[:, np.argsort([*together, *apart])]
        steps = _SD_MEDIAN * jnp.exp(_SD_SIGMA * spreads)[None] * departures
        steps = jnp.zeros_like(middle).at[:, partly].set(steps, unique_indices=True)

        # Series are alike in the parameter's own terms, and their coordinates' units differ.
        pooled, known = np.isin(np.arange(middle.shape[1]), together)[None], data.likeness > 0
        counts = jnp.maximum(known.astype(z.dtype).sum(axis=0, keepdims=True), 1)
        logs = jnp.log(jnp.where(known & pooled, data.likeness, 1))
        logs = jnp.where(known, logs - logs.sum(axis=0, keepdims=True) / counts, 0)

        def place(data: Data, *arrays: Array) -> tuple[Array, Array, Array]:
            series_z, centres, priors = data.coordinates.map(_placed, *arrays)
            return series_z, priors, jnp.asarray(self.each.log_coupling(centres, data), z.dtype)

        series_z, priors, couplings = jax.vmap(place)(data, middle, steps, logs)
        weights = jnp.where(known.any(axis=0, keepdims=True), known / counts, 1 / self.size)
        prior = jnp.sum(jnp.where(pooled, weights, 1) * priors) + couplings.mean()
        prior += self._log_joint_evidence(series_z, data)
        return series_z, prior - (jnp.sum(spreads**2) + jnp.sum(departures**2)) / 2

    def _log_joint_evidence(self, zs: Float[Array, "series d"], data: Data) -> Any:
        """The log density of the lift tests that cover several series."""
        if (table := data.series.inputs.facts.get("lifts")) is None:
            return 0.0

        def expected(z: Array, data: Data) -> Array:
            return expected_lifts(self.model, self.each.searched(z, data), data.series.inputs)

        tests = LiftTests(*jnp.moveaxis(table, -1, 0))
        is_joint = tests.members > 1
        totals = jnp.where(is_joint, jax.vmap(expected)(zs, data), 0).sum(axis=0, keepdims=True)
        density = jax.scipy.stats.norm.logpdf(tests.lift, totals, tests.error)
        return jnp.sum(jnp.where(is_joint, density / jnp.maximum(tests.members, 1), 0))

    def posterior(
        self, z: Array, data: Data, included: Any = None, weights: Any = None
    ) -> tuple[Array, Regression]:
        zs, prior = self.split(z, data)
        values, fits = _vmap(partial(self.each.posterior, prior=False), zs, data, included, weights)
        return prior + values.sum(), fits

    def report(self, z: Array, b: Array, data: Data) -> Float[Array, "series p"]:
        return _vmap(self.each.report, self.split(z, data)[0], b, data)

    def tail_shape(self, place: Array, data: Data) -> Array:
        return _vmap(self.each.tail_shape, place, data)


def _placed(coordinate: Coordinate, middle: Array, step: Array, log: Array) -> tuple[Array, ...]:
    """A series' z, the z of the centre in that series' units, and the centre's log prior."""
    centre = coordinate.times(middle, log)
    return coordinate.times(middle + step, log), centre, coordinate.log_density(centre)


class Together(Sampler):
    """A group's sweep, around a NUTS move of z. A chain's other arrays lead with the series."""

    def guided(self, guide: Guide) -> Guide:
        others = self.target.others
        return guide if others is None else guide.split(others)

    def sweep(self, chain: Chain, data: Data, guide: Guide) -> Chain:
        group: Group = self.target
        (key, *keys), solo = jax.random.split(chain.rng_key, 5), Sampler(group.each, "given")
        first, second, third = (jax.random.split(k, group.size) for k in keys[1:])
        batch = chain._replace(z=None, step=None, diverged=None, rng_key=first)
        if (others := group.others) is None:

            def density(z: Array) -> Array:
                return group.posterior(z, data, chain.included, chain.weights)[0]

            leap = moves.nuts(keys[0], density, chain.z, chain.step, guide, self.nuts)
            batch = batch._replace(z=group.split(leap.z, data)[0])
            batch = _vmap(partial(solo.sweep, guide=guide), batch, data)
        else:
            arrays = second, group.split(chain.z, data)[0], data, chain.weights, guide.rest
            zs, cache = _vmap(partial(whitened.move_others, group.each), *arrays)

            def given_cache(zs: Array) -> tuple[Array, Array]:
                return _vmap(lambda k, *a: k.given(group.each, *a), cache, zs, data, chain.weights)

            def density(z: Array) -> Array:
                zs, prior = group.split(z, data)
                return prior + given_cache(zs)[0].sum()

            z = chain.z.at[others].set(zs[:, whitened.others(group.each)])
            leap = moves.nuts(keys[0], density, z, chain.step, guide, self.nuts)
            values, b = given_cache(zs := group.split(leap.z, data)[0])
            b = _vmap(selection.normal, third, b, cache.cov, chain.included)
            batch = batch.scoring(values)._replace(z=zs, b=b)
            if group.mixture:
                batch = _vmap(lambda c, data: solo.latent(c.rng_key, c, data), batch, data)
        return batch._replace(z=leap.z, step=leap.step, diverged=leap.diverged, rng_key=key)
