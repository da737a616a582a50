"""A model's system as the posterior sees it: with a proper start, and with weighted errors."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.filters import Engine, Score
from dynmkt.models import Inputs, Model, State
from dynmkt.models.base.scale import exposure
from dynmkt.systems import LinearGaussian
from dynmkt.systems.linalg import matvec

_WIDE = 10


def build(
    model: Model,
    params: Mapping[str, Any],
    inputs: Inputs,
    basis: Float[Array, "time n"],
    weights: Float[Array, "time n"] | None = None,
    core: bool = False,
) -> Any:
    """`basis` is the training outcomes, which place the start. Each error's variance is divided
    by its weight, as in a `ScaleMixture`.
    """

    def is_linear(node: Any) -> bool:
        return isinstance(node, LinearGaussian)

    def adapt(node: Any) -> Any:
        if not is_linear(node):
            return node
        node = (
            node if weights is None else _weighted(node, weights, model.sampler_hints.noise_state)
        )
        return node if node.diffuse is None else _proper(model, node, inputs, basis)

    if (family := model.data_needs.counts) is not None:  # any other exposure is in the system
        trials = exposure(model, inputs)[:, None] if family.has_trials else 1.0
        basis = family.rough_signal(basis, trials, jnp)
    system = (core and model.sampler_hints.core) or model.system
    return jax.tree.map(adapt, system(params, inputs), is_leaf=is_linear)


def whitened(
    engine: Engine, system: Any, y: Float[Array, "time 1"], design: Float[Array, "time k"]
) -> tuple[Float[Array, "time k"], Score]:
    """Some regressors as the filter standardises them, and the score of a system without them."""

    def residuals(y: Array) -> tuple[Array, Score]:
        score = engine.score(system, y)
        return score.residuals.ravel(), score

    def column(x: Array) -> tuple[Array, Score]:
        return jax.jvp(residuals, (y,), (x[:, None],), has_aux=True)[1:]

    return jax.vmap(column, 1, (1, None))(design)


def _weighted(system: LinearGaussian, weights: Array, state: int | None) -> LinearGaussian:
    if state is None:
        cov = jnp.broadcast_to(system.obs_cov, (len(weights), 1, 1)) / weights[..., None]
        return eqx.tree_at(lambda s: s.obs_cov, system, cov)
    is_error = np.outer(*[np.arange(system.states) == state] * 2)
    factors = jnp.where(is_error[None], 1 / weights[..., None], 1)
    return eqx.tree_at(
        lambda s: (s.state_cov, s.initial_cov),
        system,
        (
            jnp.broadcast_to(system.state_cov, factors.shape) * factors,
            system.initial_cov * factors[0],
        ),
    )


def _proper(model: Model, system: LinearGaussian, inputs: Inputs, basis: Array) -> LinearGaussian:
    states, now = model.states() or [State()] * system.states, system.at(0)
    sizes = jnp.array([jnp.hypot(inputs.mean(y), inputs.scale(y)) for y in model.outcomes])
    design = jnp.broadcast_to(system.design, (*basis.shape, system.states))
    reach = jnp.where(jnp.isnan(basis)[..., None], 0, jnp.abs(design) / sizes[None, :, None])
    reach = jax.lax.stop_gradient(reach.max(axis=(0, 1)))
    wide = _WIDE / jnp.where(reach > 0, reach, 1 / sizes.max())
    spread = jnp.array([s.spread(inputs) if s.spread else wide[i] for i, s in enumerate(states)])
    assert system.diffuse is not None
    mean, cov = system.initial_mean, system.initial_cov + jnp.diag(system.diffuse * spread**2)

    # A level is measured from what the inputs add, so its prior says nothing of their effects.
    if any(state.level for state in states):
        z, level = now.design[0], jnp.array([state.level for state in states], mean.dtype)
        level /= z @ level
        median, room = jnp.nanmedian(basis[:5, 0]), 2 * inputs.scale(model.outcomes[0])
        first = jnp.clip(basis[0, 0], median - room, median + room)  # in case it is an outlier
        mean += level * (first - now.obs_intercept[0] - z @ mean)
        if any(state.column for state in states):
            w = jnp.where(np.array([state.column is not None for state in states]), z, 0)
            cross = matvec(cov, w) - level * (w @ matvec(cov, w)) / 2
            cov -= jnp.outer(level, cross) + jnp.outer(cross, level)
    return eqx.tree_at(
        lambda s: (s.initial_mean, s.initial_cov, s.diffuse), system, (mean, cov, None)
    )
