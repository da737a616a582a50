"""The states that effects are measured along, given the data."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dynmkt.filters import Path
from dynmkt.models import Inputs, Model
from dynmkt.models.base.model import footprint
from dynmkt.models.base.readout import state_paths
from dynmkt.runtime.vmap import chunked_vmap

_PATHS = 1000


class Past(NamedTuple):
    """One series' data, the index of its last outcome, and two words that seed its draws."""

    inputs: Inputs
    y: Any
    last: Any
    seed: Any


class Course(NamedTuple):
    """A first state, and the noise of the states that have a column or a component, if any do."""

    first: Float[Array, " m"]
    noise: Float[Array, "time m"] | None = None


def explained(model: Model) -> np.ndarray:
    return np.array([bool(state.column or state.component) for state in model.states()], bool)


def holds_effects(model: Model) -> bool:
    """Whether some effect is a state, so that draws of the parameters miss its uncertainty."""
    return any(state.column for state in model.states())


def history(model: Model, params: Array, inputs: Inputs, y: Array, key: Any = None) -> Path:
    return model.engine.history(model.system(model.named(params), inputs), y, key)


def course(model: Model, path: Path) -> Course:
    mask = explained(model)
    return Course(
        path.states[0], jnp.where(mask[None], path.state_noise, 0) if mask.any() else None
    )


def mean_course(model: Model, params: Array, inputs: Inputs, y: Array) -> Course:
    return course(model, history(model, params, inputs, y))


@eqx.filter_jit  # so that a program that projects several times traces the model once
def project(model: Model, params: Array, inputs: Inputs, along: Course) -> Float[Array, "time n"]:
    system = model.system(model.named(params), inputs)
    return model.engine.project(system, along.first, len(inputs.time), along.noise)


def with_columns(inputs: Inputs, columns: Mapping[str, Any]) -> Inputs:
    """The inputs with some columns replaced. A number fills its column."""
    full = {
        name: jnp.zeros_like(old) + columns.get(name, old) for name, old in inputs.columns.items()
    }
    return eqx.tree_at(lambda i: i.columns, inputs, full)


def is_additive(model: Model) -> bool:
    """Whether the model gives each driver's part of the outcome: see `MediaTerms.additive`."""
    return getattr(model.media_terms.additive, "__self__", None) is model


def one_at_a_time(
    model: Model, params: Array, inputs: Inputs, along: Course, changed: Mapping[str, Any]
) -> Float[Array, "changed time n"]:
    """How the path moves when each of some drivers alone takes other values."""

    def switched(is_changed: Array) -> Inputs:
        pairs = enumerate(changed.items())
        return with_columns(
            inputs, {c: jnp.where(is_changed[j], new, inputs.columns[c]) for j, (c, new) in pairs}
        )

    count = len(changed)
    if (additive := model.media_terms.additive) and is_additive(model):
        both = jnp.array([[True] * count, [False] * count])
        parts = jax.vmap(lambda row: additive(model.named(params), switched(row)))(both)
        return jnp.stack([parts[c][0] - parts[c][1] for c in changed])[..., None]
    paths = jax.vmap(lambda row: project(model, params, switched(row), along))(
        jnp.eye(count + 1, count, dtype=bool)
    )
    return paths[:-1] - paths[-1:]


def over_draws(
    model: Model,
    function: Callable[[Array, Path | None], Any],
    draws: Float[Array, "draw p"],
    past: Past,
) -> Any:
    """A function of each draw, along a last axis. If effects are states, it gets a history too.

    That is the mean for the first draw, which is the estimate, and otherwise a draw.
    """
    numbers = footprint(model, len(past.y)) * (1 + len(model.media))

    def apply(params: Array, key: Any = None) -> Any:
        wanted = holds_effects(model)
        return function(
            params, history(model, params, past.inputs, past.y, key) if wanted else None
        )

    if holds_effects(model):
        keys = jax.random.split(
            jax.random.wrap_key_data(past.seed, impl="threefry2x32"), len(draws) - 1
        )
        drawn = chunked_vmap(apply, draws[1:], keys, footprint=numbers)
        outputs = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), apply(draws[0]), drawn)
    else:
        outputs = chunked_vmap(apply, draws, footprint=numbers)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), outputs)


def paths(model: Model, params: Array, inputs: Inputs, y: Array) -> dict[str, tuple[Array, Array]]:
    # JAX would sort a plain dictionary's keys.
    return OrderedDict(state_paths(model, model.named(params), inputs, y))


def milestones(model: Model, draws: Array, past: Past) -> dict[str, Float[Array, " draw"]]:
    """The model's milestones along many simulated paths, which take the draws in turn."""

    def read(key: Any, i: Array) -> dict[str, Array]:
        params = draws[i % len(draws) if len(draws) > 1 else 0]
        states = history(model, params, past.inputs, past.y, key).states
        assert model.reporting.milestones is not None
        return OrderedDict(
            model.reporting.milestones(model.named(params), past.inputs, states, past.last)
        )

    keys = jax.random.split(jax.random.wrap_key_data(past.seed, impl="threefry2x32"), _PATHS)
    numbers = len(past.y) * len(model.states()) ** (1 + (len(draws) > 1))
    return chunked_vmap(read, keys, jnp.arange(_PATHS), footprint=numbers)


def unresolved(model: Model, params: Array, inputs: Inputs, y: Array) -> Bool[Array, " m"]:
    """The states that the data never pin down."""
    eye = jnp.tile(jnp.eye(len(model.states()), dtype=y.dtype), (len(y), 1, 1))
    return jnp.isinf(model.engine.signals(model.system(model.named(params), inputs), y, eye)[1][0])
