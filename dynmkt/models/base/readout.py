"""The paths that `fit.states` shows, read from a model's states."""

from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dynmkt.filters import Engine
from dynmkt.models.base.traits import Reporting
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Params
from dynmkt.models.declarations.state import State, summed

Paths = dict[str, tuple[Float[Array, " time"], Float[Array, " time"]]]


class Readable(Protocol):
    """The members of `Model` that this module uses."""

    @property
    def engine(self) -> Engine: ...
    @property
    def reporting(self) -> Reporting: ...
    def states(self) -> Sequence[State]: ...
    def system(self, params: Params, inputs: Inputs) -> Any: ...


def read_states(
    model: Readable, params: Params, inputs: Inputs, states: Float[Array, "time m"]
) -> dict[str, Float[Array, " time"]]:
    """What `fit.states` shows for one path of the states."""
    read = model.reporting.read
    return read(params, inputs, states) if read else summed(model.states(), states)


def state_paths(model: Readable, params: Params, inputs: Inputs, y: Array) -> Paths:
    """The mean and variance, given all of y, of each path that `fit.states` shows."""
    paths = model.reporting.paths
    return paths(params, inputs, y) if paths else smoothed_paths(model, params, inputs, y)


def smoothed_paths(model: Readable, params: Params, inputs: Inputs, y: Array) -> Paths:
    if not model.reporting.affine:
        return _by_delta_method(model, params, inputs, y)
    zero = jnp.zeros(len(model.states()), y.dtype)

    def read(state: Array) -> dict[str, Array]:
        return read_states(model, params, inputs, jnp.tile(state, (len(y), 1)))

    if not (offsets := read(zero)):
        return {}
    weights = jax.jacfwd(lambda state: jnp.stack(list(read(state).values()), axis=1))(zero)
    mean, variance = model.engine.signals(model.system(params, inputs), y, weights)
    return {name: (offsets[name] + mean[:, i], variance[:, i]) for i, name in enumerate(offsets)}


def _by_delta_method(model: Readable, params: Params, inputs: Inputs, y: Array) -> Paths:
    identity = jnp.tile(jnp.eye(len(model.states()), dtype=y.dtype), (len(y), 1, 1))
    mean, variance = model.engine.signals(model.system(params, inputs), y, identity)
    spread = jnp.zeros_like(mean).at[:, 0].set(jnp.sqrt(jnp.maximum(variance[:, 0], 0)))
    values, change = jax.jvp(lambda x: read_states(model, params, inputs, x), (mean,), (spread,))
    states = {s.name: (mean[:, i], variance[:, i]) for i, s in enumerate(model.states()) if s.name}
    return states | {
        name: (values[name], change[name] ** 2) for name in values if name not in states
    }
