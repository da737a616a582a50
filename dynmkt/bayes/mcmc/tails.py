"""Heavy-tailed errors as normal ones with random weights: Gallego et al., section 2.5.1."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from dynmkt.bayes.priors import Coordinate
from dynmkt.models import Model, ScaleMixture
from dynmkt.systems import LinearGaussian

_STEPS = 8


def errors(model: Model, system: LinearGaussian, y: Array, states: Array) -> Float[Array, "time 1"]:
    """The observation errors along a path of the states, with NaN where there is none."""
    if model.sampler_hints.noise_state is not None:
        return states[:, model.sampler_hints.noise_state, None]
    design = jnp.broadcast_to(system.design, (*y.shape, system.states))
    signal = jnp.sum(design * states[:, None], axis=-1)
    return y - signal - jnp.broadcast_to(system.obs_intercept, y.shape)


def redraw(
    key: PRNGKeyArray,
    family: ScaleMixture,
    errors: Float[Array, "time 1"],
    place: Array,
    tails: Coordinate,
) -> tuple[Float[Array, ""], Float[Array, "time 1"]]:
    """Draw the family's parameter with the weights integrated out, and then the weights."""
    seen, keys = ~jnp.isnan(errors), jax.random.split(key, 3)
    errors = jnp.where(seen, errors, 0)

    def density(z: Array) -> Array:
        terms = family.log_density(errors, tails.value(z))
        return jnp.where(seen, terms, 0).sum() + tails.log_density(z)

    def step(carry: tuple[Array, Array], xs: tuple[Array, Array]) -> tuple[Any, None]:
        trial = carry[0] + xs[0]
        value = density(trial)
        accept = jnp.log(xs[1]) < value - carry[1]
        return (jnp.where(accept, trial, carry[0]), jnp.where(accept, value, carry[1])), None

    jumps = 1.5 * jax.random.normal(keys[0], (_STEPS,), errors.dtype)
    xs = jumps, jax.random.uniform(keys[1], (_STEPS,), errors.dtype)
    (place, _), _ = lax.scan(step, (place, density(place)), xs)
    return place, family.draw_weights(keys[2], errors, seen, tails.value(place))
