"""The steps of the paper's Gibbs sampler that are conditional on the states: section 2.5."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, PRNGKeyArray

from dynmkt.bayes import selection
from dynmkt.bayes.target import Data, Target, whiten
from dynmkt.errors import InputError
from dynmkt.filters import Path
from dynmkt.filters.driver import last_seen
from dynmkt.models.declarations.priors import CappedInverseGamma


def redraw(
    key: PRNGKeyArray, target: Target, data: Data, chain: Any, path: Path
) -> tuple[Array, Array, Array]:
    """New z, inclusion and b, given the noise along a path of the states."""
    z, b, model, y = chain.z, chain.b, target.model, data.series.y
    names, coordinates = (
        [p.name for p in target.problem.searched],
        target.coordinates(data.series.inputs),
    )
    variances = [i for i, p in enumerate(target.problem.searched) if p.is_variance]
    conjugate = all(isinstance(coordinates[i].prior, CappedInverseGamma) for i in variances)
    user_priors = any(p.column and p.name in target.priors for p in target.problem.linear)
    if not (model.sampler_hints.conjugate and conjugate and "obs_var" in names) or user_priors:
        raise InputError(
            "The Gibbs sampler needs a BSTS model with no further blocks, a free obs_var, the "
            "default priors on its effects, and CappedInverseGamma priors on its variances."
        )
    params, keys = target.params(z, b, data), jax.random.split(key, len(z) + 2)
    noise = path.state_noise.at[0].set(
        path.states[0] - target.system(params, data, None).initial_mean
    )
    live = (jnp.arange(len(y)) <= last_seen(~jnp.isnan(y)))[:, None]

    def updated(i: int, count: Array, squares: Array) -> CappedInverseGamma:
        prior = coordinates[i].prior
        return CappedInverseGamma(
            prior.concentration + count / 2, prior.rate + squares / 2, prior.cap
        )

    for i in (i for i in variances if names[i] != "obs_var"):

        def spread(value: Array, name: str = names[i]) -> Array:
            system = target.system(params | {name: value}, data, None)
            later = jnp.broadcast_to(jnp.diagonal(system.state_cov), noise.shape)
            return later.at[0].set(jnp.diagonal(system.initial_cov))

        share = jax.jacfwd(spread)(params[names[i]])
        used = live & (share > 0)
        squares = jnp.where(used, noise**2 / share, 0).sum()
        value = updated(i, used.astype(z.dtype).sum(), squares).sample(keys[i])
        z = z.at[i].set(coordinates[i].place(value))

    # What is left is a regression on the slab's columns, whose errors have one unknown scale.
    is_error = np.arange(noise.shape[1]) == model.sampler_hints.noise_state
    known, block = jnp.where(is_error[None], 0, noise), np.outer(is_error, is_error)

    def system_at(b: Array) -> Any:
        system = target.system(target.params(z, b, data) | {"obs_var": 1.0}, data, chain.weights)
        return eqx.tree_at(
            lambda s: (s.initial_mean, s.state_intercept, s.initial_cov, s.state_cov),
            system,
            (
                system.initial_mean + known[0],
                jnp.broadcast_to(system.state_intercept, known.shape) + known,
                jnp.where(block, system.initial_cov, 0),
                jnp.where(jnp.broadcast_to(block, system.state_cov.shape), system.state_cov, 0),
            ),
        )

    within, i = target.in_slab, names.index("obs_var")
    others = jnp.where(within, 0, b)
    gram, pull, score = whiten(model, system_at, others, data)
    regression = selection.Regression(score.total, gram, pull, data.slab, 0 * b)

    def scale(explained: Array) -> CappedInverseGamma:
        return updated(i, score.observations.astype(z.dtype), score.squares - explained)

    def fit(explained: Array) -> Array:
        left = scale(explained)
        below = gammaincc(left.concentration, left.rate / left.cap)
        return jnp.log(below) - left.concentration * jnp.log(left.rate)

    swept = selection.sweep(regression, chain.included & within)
    swept = selection.select(keys[-2], regression, swept, jnp.where(within, data.chance, 0), fit)
    value = scale(swept.explained).sample(keys[i])
    b = others + selection.coefficients(keys[-1], swept, value**0.5)
    included = jnp.where(within, swept.included, chain.included)
    return z.at[i].set(coordinates[i].place(value)), included, b
