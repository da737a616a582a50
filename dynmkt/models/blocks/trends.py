"""A level, and a level with a slope: Durbin and Koopman (2012), section 3.2.1."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from dynmkt.models.blocks.block import Block, Scope, part
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.polynomial import LagPolynomial
from dynmkt.models.declarations.state import State, sized
from dynmkt.systems import LinearGaussian

_DAMPINGS = (0.2, 0.5, 0.8, 0.95, 0.995)
_FORGETFUL, _UNDAMPED = 1e-7, 0.9999


def _state(name: str, scope: Scope, diffuse: bool = True) -> State:
    spread = sized({scope.y: 1})
    return State(name, component="baseline", diffuse=diffuse, spread=spread, level=name == "level")


class Level(Block):
    """A block for a local level, which is a baseline that follows a random walk.

        level_t = level_{t-1} + N(0, level_var)

    Example:
        >>> model = dm.models.Structural("sales", blocks=dm.models.Level())
        >>> [p.name for p in model.parameters()]
        ['level_var', 'obs_var']
    """

    @property
    def roots(self) -> set[Fraction]:
        return {Fraction(0)}

    def parameters(self, scope: Scope) -> list[Parameter]:
        return [Parameter.variance("level_var", scope.y)]

    def states(self, scope: Scope) -> list[State]:
        return [_state("level", scope)]

    def system(self, scope: Scope, params: Params, inputs: Inputs) -> LinearGaussian:
        return part(1, [1], params["level_var"])


class Trend(Block):
    """A block for a local linear trend, which is a level that moves by a slope.

        level_t = level_{t-1} + slope_{t-1} + N(0, level_var)
        slope_t = damping · slope_{t-1} + N(0, slope_var)

    A damped slope starts from its stationary law, N(0, slope_var / (1 - damping²)). An undamped
    one has no such law and starts diffuse, as does one whose damping is fixed at 1.

    Attributes:
        damped: Estimate the damping, which is otherwise 1.
        diffuse: Start a damped slope diffuse too. That biases the damping towards zero, where
            the slope is free to absorb the first change in the outcome.

    Example:
        >>> model = dm.models.Structural("sales", blocks=dm.models.Trend(damped=True))
        >>> [p.name for p in model.parameters()]
        ['level_var', 'slope_var', 'damping', 'obs_var']
    """

    damped: bool = eqx.field(default=False, kw_only=True)
    diffuse: bool = eqx.field(default=False, kw_only=True)

    @property
    def stationary(self) -> bool:
        """Whether the slope starts from its stationary law."""
        return self.damped and not self.diffuse

    @property
    def roots(self) -> set[Fraction]:
        return {Fraction(0)}

    def parameters(self, scope: Scope) -> list[Parameter]:
        damping = Parameter("damping", lower=0.0, upper=1.0, starts=(0.5, 0.9))
        if self.stationary:
            slope = LagPolynomial(("damping",), faint="slope_var")
            damping = replace(damping, starts=_DAMPINGS, polynomial=slope)
        variances = [Parameter.variance(name, scope.y) for name in ("level_var", "slope_var")]
        return variances + [damping] * self.damped

    def states(self, scope: Scope) -> list[State]:
        return [_state("level", scope), _state("slope", scope, not self.stationary)]

    def system(self, scope: Scope, params: Params, inputs: Inputs) -> LinearGaussian:
        transition = jnp.array([[1.0, 1.0], [0.0, params["damping"] if self.damped else 1.0]])
        variances = jnp.array([params["level_var"], params["slope_var"]])
        if not self.stationary:
            return part(transition, [1, 0], jnp.diag(variances))
        undamped = params["damping"] >= 1
        spread = params["slope_var"] / jnp.where(undamped, 1, 1 - params["damping"] ** 2)
        return part(
            transition,
            [1, 0],
            jnp.diag(variances),
            initial_cov=jnp.diag(jnp.array([0.0, spread])),
            diffuse=jnp.array([True, undamped]),
        )

    def identify(self, scope: Scope, params: Params) -> dict[str, Any]:
        """With a damping of zero the slope is only noise, so report it in level_var."""
        if not self.stationary:
            return {}
        moved = jnp.where(params["damping"] < _FORGETFUL, params["slope_var"], 0)
        return {"level_var": params["level_var"] + moved, "slope_var": params["slope_var"] - moved}

    def notes(self, scope: Scope, estimated: Mapping[str, float]) -> list[str]:
        if "damping" not in estimated:
            return []
        if self.diffuse:
            return [
                "The damped slope starts diffuse, which biases the damping towards zero. A new fit "
                "with Trend(damped=True) starts it from its stationary law."
            ]
        if estimated.get("slope_var") == 0:
            return ["The data show no slope, so there is nothing to damp. Level() fits as well."]
        if estimated["damping"] > _UNDAMPED:
            return ["The slope shows no sign of fading, so an undamped Trend() would serve."]
        return []
