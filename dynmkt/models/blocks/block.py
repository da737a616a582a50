"""What a block is."""

import abc
import re
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.models.base.model import Model
from dynmkt.models.declarations.columns import effect_name
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State, summed
from dynmkt.systems import LinearGaussian

_RESERVED = re.compile(
    r"intercept|carryover|start|half_life|level|slope|damping|season|goodwill|errors"
    r"|cycle(_.*)?|.*_var|s?(ar|ma)\d+"
)


class Scope(NamedTuple):
    """A block's place in a model. `suffix` tells apart two blocks of one kind."""

    model: Model
    suffix: str = ""

    @property
    def y(self) -> str:
        return self.model.outcomes[0]

    def effect(self, column: str) -> str:
        """The name of a column's coefficient."""
        reserved = any(column in block.reserved for block in getattr(self.model, "blocks", ()))
        return effect_name(column, reserved or _RESERVED.fullmatch(column))


class Block(eqx.Module):
    """One independent part of the outcome. Its methods mirror those of `Model`."""

    @abc.abstractmethod
    def parameters(self, scope: Scope) -> list[Parameter]: ...

    @abc.abstractmethod
    def states(self, scope: Scope) -> list[State]: ...

    @abc.abstractmethod
    def system(self, scope: Scope, params: Params, inputs: Inputs) -> LinearGaussian: ...

    @property
    def tag(self) -> str | None:
        """The label that tells the block from another of its kind. None uses its number."""
        return None

    @property
    def roots(self) -> set[Fraction]:
        """The frequencies, in cycles a period, of the block's unit roots."""
        return set()

    @property
    def reserved(self) -> tuple[str, ...]:
        """Names of its parameters that a column's coefficient may have in other models."""
        return ()

    def on_calendar(self, per_year: float) -> "Block":
        """The block, adapted to data that have `per_year` periods in a year."""
        return self

    def facts(self, scope: Scope, y: np.ndarray, inputs: Inputs) -> dict[str, Any]:
        return {}

    def read(
        self, scope: Scope, params: Params, inputs: Inputs, states: Float[Array, "time m"]
    ) -> dict[str, Float[Array, " time"]]:
        return summed(self.states(scope), states)

    def derived(self, scope: Scope, params: Params, inputs: Inputs) -> dict[str, Any]:
        return {}

    def identify(self, scope: Scope, params: Params) -> dict[str, Any]:
        return {}

    def notes(self, scope: Scope, estimated: Mapping[str, float]) -> list[str]:
        return []


def part(transition: Any, design: Any, state_cov: Any, **fields: Any) -> LinearGaussian:
    """A system of one series with no noise of its own. `design` has no axis for the series."""
    design = jnp.asarray(design)[..., None, :]
    return LinearGaussian(
        transition=transition, design=design, state_cov=state_cov, obs_cov=0, **fields
    )


def known(values: Float[Array, " time"]) -> LinearGaussian:
    """A system with no states, whose observations are known values."""
    empty = jnp.zeros((0, 0), values.dtype)
    return part(empty, empty.sum(0), empty, initial_cov=empty, obs_intercept=values[:, None])


def leading(variance: Any, size: int) -> Float[Array, "m m"]:
    """The covariance of noise in the first state alone."""
    return jnp.pad(jnp.reshape(variance, (1, 1)), (0, size - 1))
