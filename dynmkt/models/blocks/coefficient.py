"""One input's coefficient, fixed or varying in time: Naik (2015), equations 2.3 to 2.5."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from dynmkt.models.blocks.block import Scope, known, leading, part
from dynmkt.models.blocks.waves import Cycle
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State, sized
from dynmkt.systems import LinearGaussian, combine


class Coefficient(NamedTuple):
    """`kind` is None for a parameter, "diffuse" for a constant state, or a way of varying."""

    scope: Scope
    column: str
    kind: str | None
    driver: str | None
    cycle: Cycle

    @property
    def name(self) -> str:
        return self.scope.effect(self.column)

    @property
    def _cycle_scope(self) -> Scope:
        return self.scope._replace(suffix=f"[{self.column}]")

    def parameters(self) -> list[Parameter]:
        units = self.scope.model.effect_units(self.column, self.scope.y)
        squared = {name: 2 * power for name, power in units.items()}
        mean = Parameter(self.name, units=units, linear=True, column=self.column)
        step = Parameter(f"drift_var[{self.column}]", lower=0.0, units=squared, is_variance=True)
        match self.kind:
            case "diffuse":
                return []
            case "random_walk":
                return [replace(step, starts=(0.0, 1e-3, 0.03))]
            case "spline":
                return [replace(step, starts=(0.0, 1e-6, 1e-4))]
            case "cycle":
                return [mean, *self.cycle.parameters(self._cycle_scope, squared)]
            case "driver":
                per_driver = units | {str(self.driver): -1}
                return [mean, Parameter(f"driver[{self.column}]", units=per_driver, linear=True)]
        return [mean]

    def states(self) -> list[State]:
        count = {"diffuse": 1, "random_walk": 1, "spline": 2, "cycle": 2}.get(self.kind or "", 0)
        names = [self.name, None][:count]
        spread = sized(self.scope.model.effect_units(self.column, self.scope.y), 100)
        diffuse = self.kind != "cycle"
        return [State(name, column=self.column, diffuse=diffuse, spread=spread) for name in names]

    def system(self, params: Params, inputs: Inputs) -> LinearGaussian:
        """The system whose observation is the coefficient."""
        level = jnp.full(len(inputs.time), params.get(self.name, 0.0))
        variance = params.get(f"drift_var[{self.column}]", 0.0)
        match self.kind:
            case "diffuse" | "random_walk":
                return combine(known(level), part(1, [1], variance))
            case "spline":
                return combine(known(level), part([[2, -1], [1, 0]], [1, 0], leading(variance, 2)))
            case "cycle":
                return combine(known(level), self.cycle.system(self._cycle_scope, params, inputs))
            case "driver":
                gap = inputs[str(self.driver)] - inputs.mean(str(self.driver))
                return known(level + params[f"driver[{self.column}]"] * gap)
        return known(level)

    def times(self, regressor: Float[Array, " time"], system: LinearGaussian) -> LinearGaussian:
        """The system whose observation is the coefficient times a regressor."""
        if not system.states:
            return known(system.obs_intercept[:, 0] * regressor)
        return part(
            system.transition,
            system.design * regressor[:, None],
            system.state_cov,
            initial_cov=system.initial_cov,
            diffuse=system.diffuse,
            obs_intercept=system.obs_intercept * regressor[:, None],
        )
