"""One iteration of the sampler as a pure function, and as a kernel for NumPyro's MCMC."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel

from dynmkt.bayes import selection
from dynmkt.bayes.mcmc import gibbs, moves, tails
from dynmkt.bayes.mcmc.moves import Guide, Nuts
from dynmkt.bayes.target import Data
from dynmkt.runtime.compiling import fused

SEGMENT = 50  # sweeps in one compiled call
_PROPOSALS = 2
_FEW = 12  # parameters, beyond which a proposal is not worth trying after NUTS


class Chain(NamedTuple):
    """`regression` is that of z, or has a base of -∞ until a sound z is found.

    Particle Gibbs keeps a `path` of the states.
    """

    z: Any
    included: Any
    b: Any
    tail_shape: Any  # the coordinate of the family's parameter
    weights: Any
    step: Any
    diverged: Any
    regression: selection.Regression
    rng_key: Any
    path: Any = None

    def scoring(self, base: Any) -> "Chain":
        return self._replace(regression=self.regression._replace(base=base))

    @classmethod
    def start(cls, target: Any, z: np.ndarray, data: Data, keys: np.ndarray) -> "Chain":
        """For a batch, as NumPy arrays."""
        zero, b = np.zeros(len(z), z.dtype), np.zeros_like(data.chance)
        unit = np.zeros_like(data.slab) + np.eye(b.shape[-1], dtype=z.dtype)
        blank: Any = b.sum(axis=-1) - np.inf, unit, b, unit, b
        latent = (b.sum(axis=-1) - 2, np.ones_like(data.basis)) if target.mixture else (None, None)
        included, regression = data.chance > 0.5, selection.Regression(*blank)
        return cls(z, included, b, *latent, zero + 0.1, zero > 0, regression, keys)


class Sampler(eqx.Module):
    """`method` is "metropolis" or "nuts" for the collapsed sampler, or "gibbs" for the paper's.

    With "given", z stays as it is.
    """

    target: Any
    method: str
    nuts: Nuts = eqx.field(default=Nuts(), kw_only=True)

    def sweep(self, chain: Chain, data: Data, guide: Guide) -> Chain:
        """Each step leaves the posterior unchanged, and draws anew what it integrated out."""
        target, is_gibbs = self.target, self.method == "gibbs"
        key, *keys = jax.random.split(chain.rng_key, 8)
        if self.method == "nuts" and len(chain.z):
            density = partial(
                target.log_density, data=data, included=chain.included, weights=chain.weights
            )
            leap = moves.nuts(keys[0], density, chain.z, chain.step, guide, self.nuts)
            chain = chain._replace(z=leap.z, step=leap.step, diverged=leap.diverged)
            if not (len(chain.b) or target.mixture):
                return chain.scoring(leap.after)._replace(rng_key=key)

        z, regression, swept = self._metropolis(keys[1], chain, data, guide)
        if target.information is not None and not is_gibbs:
            swept = selection.select(keys[2], regression, swept, data.chance)
        b = selection.coefficients(keys[3], swept)
        chain = chain._replace(z=z, included=swept.included, b=b, regression=regression)

        chain = self.latent(keys[4], chain, data) if target.mixture or is_gibbs else chain
        return chain._replace(rng_key=key)

    def guided(self, guide: Guide) -> Guide:
        """The guide as `sweep` takes it, for a batch of series."""
        return guide

    def latent(self, key: PRNGKeyArray, chain: Chain, data: Data) -> Chain:
        """The steps that are conditional on a path of the states."""
        target, keys, y = self.target, jax.random.split(key, 3), data.series.y
        params, later = target.params(chain.z, chain.b, data), chain
        system = target.system(params, data, chain.weights)
        path = target.model.engine.history(system, y, keys[0])
        if target.mixture:
            errors = tails.errors(target.model, system, y, path.states) / params["obs_var"] ** 0.5
            place, weights = tails.redraw(
                keys[1], target.mixture, errors, chain.tail_shape, target.tails(data)
            )
            later = later._replace(tail_shape=place, weights=weights)
        if self.method == "gibbs":
            z, included, b = gibbs.redraw(keys[2], target, data, later, path)
            later = later._replace(z=z, included=included, b=b)
        sound = jnp.isfinite(chain.regression.base) & jnp.isfinite(later.z).all()
        return jax.tree.map(lambda new, old: jnp.where(sound, new, old), later, chain)

    def _metropolis(self, key: PRNGKeyArray, chain: Chain, data: Data, guide: Guide) -> Any:
        """If another step has outdated the stored regression, the first trial renews it."""
        searched = self.target.problem.searched
        only = np.array([not p.is_variance for p in searched]) if self.method == "gibbs" else None
        count = {"metropolis": _PROPOSALS, "nuts": int(len(searched) <= _FEW), "gibbs": 1}.get(
            self.method, 0
        )
        count *= len(searched) > 0 and (only is None or bool(only.any()))
        variances = np.array([p.is_variance for p in searched], bool)
        trades = self.method == "metropolis" and variances.sum() > 1
        stale = bool(self.target.mixture) or self.method != "metropolis" or not count

        def trial(current: tuple[Any, ...], xs: tuple[Array, ...]) -> tuple[Any, None]:
            (z, regression, swept), (renews, last, key) = current, xs
            keys, ratio = jax.random.split(key, 3), 0.0
            if count:
                proposal, ratio = moves.propose(keys[0], z, guide, only)
                if trades:
                    proposal = jnp.where(last, moves.trade(keys[2], z, variances), proposal)
                    ratio = jnp.where(last, 0, ratio)
                z = jnp.where(renews, z, proposal)
            fit = self.target.regression(z, data, chain.weights)
            new = z, fit, selection.sweep(fit, chain.included)
            value = selection.score(*new[1:])
            gain = value - selection.score(regression, swept) + ratio
            accept = renews | (jnp.log(jax.random.uniform(keys[1], (), z.dtype)) < gain)
            accept &= jnp.isfinite(value)
            return jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, current), None

        current = chain.z, chain.regression, selection.sweep(chain.regression, chain.included)
        turns = jnp.arange(count + stale + trades)
        xs = turns < stale, turns == count + stale, jax.random.split(key, len(turns))
        return lax.scan(trial, current, xs)[0]


class Kernel(MCMCKernel):
    """Its initial parameters are a `Chain`."""

    def __init__(self, sampler: Sampler, data: Data, guide: Guide) -> None:
        self._sampler, self._given = sampler, (data, guide)

    @property
    def sample_field(self) -> str:
        return "z"

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> Chain:
        return init_params._replace(rng_key=rng_key)

    def sample(self, state: Chain, model_args: Any, model_kwargs: Any) -> Chain:
        return self._sampler.sweep(state, *self._given)


@fused
def advance(sampler: Sampler, chain: Chain, data: Data, guide: Guide) -> tuple[Chain, Any]:
    """Run one chain for a segment. Returns it, and its draws in the model's order and units."""
    target = sampler.target
    mcmc = MCMC(Kernel(sampler, data, guide), num_warmup=0, num_samples=SEGMENT, progress_bar=False)
    fields = (
        "included",
        "b",
        "diverged",
        "regression.base",
        *("tail_shape", "weights") * bool(target.mixture),
    )
    mcmc.run(
        jax.random.wrap_key_data(chain.rng_key, impl="threefry2x32"),
        init_params=chain,
        extra_fields=fields,
    )
    trace, last = {"z": mcmc.get_samples(), **mcmc.get_extra_fields()}, mcmc.last_state
    trace["params"] = jax.vmap(lambda z, b: target.report(z, b, data))(trace["z"], trace.pop("b"))
    trace["base"] = trace.pop("regression.base")
    if target.mixture:
        trace["tail_shape"] = jax.vmap(lambda place: target.tail_shape(place, data))(
            trace["tail_shape"]
        )
    return last._replace(rng_key=jax.random.key_data(last.rng_key)), trace
