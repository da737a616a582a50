"""A level, and a level with a slope: Durbin and Koopman (2012), section 3.2.1."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from dynmkt.models.blocks.block import Block, Scope, part
from dynmkt.models.inputs import Inputs
from dynmkt.models.parameter import Parameter
from dynmkt.models.state import State, sized
from dynmkt.systems import LinearGaussian


def _state(name: str, scope: Scope) -> State:
    spread = sized({scope.y: 1})
    return State(name, component="baseline", diffuse=True, spread=spread, level=name == "level")


class Level(Block):
    """level_t = level_{t-1} + N(0, level_var)."""

    @property
    def roots(self) -> set[Fraction]:
        return {Fraction(0)}

    def parameters(self, scope: Scope) -> list[Parameter]:
        return [Parameter.variance("level_var", scope.y)]

    def states(self, scope: Scope) -> list[State]:
        return [_state("level", scope)]

    def system(self, scope: Scope, params: Mapping[str, Any], inputs: Inputs) -> LinearGaussian:
        return part(1, [1], params["level_var"])


class Trend(Block):
    """A level that moves by a slope.

        level_t = level_{t-1} + slope_{t-1} + N(0, level_var)
        slope_t = damping · slope_{t-1} + N(0, slope_var)

    Attributes:
        damped: Estimate the damping, which is otherwise 1.
    """

    damped: bool = eqx.field(default=False, kw_only=True)

    @property
    def roots(self) -> set[Fraction]:
        return {Fraction(0)}

    def parameters(self, scope: Scope) -> list[Parameter]:
        damping = Parameter("damping", lower=0.0, upper=1.0, starts=(0.5, 0.9))
        variances = [Parameter.variance(name, scope.y) for name in ("level_var", "slope_var")]
        return variances + [damping] * self.damped

    def states(self, scope: Scope) -> list[State]:
        return [_state(name, scope) for name in ("level", "slope")]

    def system(self, scope: Scope, params: Mapping[str, Any], inputs: Inputs) -> LinearGaussian:
        transition = jnp.array([[1.0, 1.0], [0.0, params["damping"] if self.damped else 1.0]])
        variances = jnp.array([params["level_var"], params["slope_var"]])
        return part(transition, [1, 0], jnp.diag(variances))
