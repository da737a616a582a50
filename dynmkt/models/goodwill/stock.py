"""What the models of one stock of goodwill have in common."""

import abc
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from dynmkt.models.base.model import Model, saturate
from dynmkt.models.declarations.columns import effect_name
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.season import waves
from dynmkt.models.declarations.state import State, sized
from dynmkt.systems import LinearGaussian


class Stock(Model):
    """The outcome is a stock that media build, plus controls, a season and noise."""

    intercept: bool = eqx.field(default=True, kw_only=True)
    season: float | None = eqx.field(default=None, kw_only=True)
    harmonics: int | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        self.check_one_outcome()
        waves(self.season, self.harmonics)

    @abc.abstractmethod
    def fading(self) -> Parameter:
        """The parameter that sets how fast the stock fades."""

    @abc.abstractmethod
    def decay(self, params: Params) -> Any:
        """The share of a steady stock that is lost in a unit of time."""

    @abc.abstractmethod
    def dynamics(self, params: Params, inputs: Inputs, added: Any) -> dict[str, Any]:
        """The fields of the system that concern its states, given what is added to the stock."""

    def effect(self, column: str) -> str:
        taken = column in ("intercept", self.fading().name, "obs_var", "state_var")
        taken |= column in waves(self.season, self.harmonics)
        return effect_name(column, taken)

    def parameters(self) -> list[Parameter]:
        y = self.outcomes[0]
        per_time = {} if self.column_roles.clock is None else {self.column_roles.clock: -1}
        intercept = Parameter(
            "intercept",
            units={y: 1} | per_time,
            linear=True,
            centre=lambda params, inputs: self.decay(params) * inputs.mean(y),
        )
        return [
            *[intercept] * self.intercept,
            *(
                Parameter(self.effect(c), units=self.effect_units(c, y), linear=True, column=c)
                for c in self.drivers
            ),
            self.fading(),
            Parameter.variance("obs_var", y),
            Parameter("state_var", lower=0.0, units={y: 2} | per_time, is_variance=True),
            *(
                Parameter(name, units={y: 1}, linear=True, component="season")
                for name in waves(self.season, self.harmonics)
            ),
        ]

    def states(self) -> list[State]:
        return [State("goodwill", diffuse=True, spread=sized({self.outcomes[0]: 1}), level=True)]

    def push(self, params: Params, regressors: Mapping[str, Any]) -> Any:
        """What the media add to the stock."""
        return sum(params[self.effect(column)] * regressors[column] for column in self.media)

    def system(self, params: Params, inputs: Inputs) -> LinearGaussian:
        regressors = self.regressors(inputs)
        beside = [
            params[self.effect(c)] * regressors[c]
            for c in self.controls
            if c != self.column_roles.clock
        ]
        for name, wave in waves(self.season, self.harmonics).items():
            beside.append(params[name] * wave(inputs.time))
        added = self.push(params, regressors) + (params["intercept"] if self.intercept else 0.0)
        return LinearGaussian(
            obs_cov=params["obs_var"],
            obs_intercept=jnp.asarray(sum(beside))[..., None],
            **self.dynamics(params, inputs, jnp.asarray(added)),
        )

    def usual(self, column: str, inputs: Inputs, share: Any) -> Any:
        """The saturation curve at a multiple of a channel's mean spend."""
        return saturate(self, column, share * inputs.mean(column), inputs)

    def derived(self, params: Params, inputs: Inputs) -> dict[str, Any]:
        """Each channel's long-run effect, and its elasticity with every channel at mean spend."""

        def push(shares: Mapping[str, Any]) -> Any:
            return self.push(params, {c: self.usual(c, inputs, shares[c]) for c in self.media})

        decay = self.decay(params)
        slopes = jax.grad(push)(dict.fromkeys(self.media, 1.0)) if self.media else {}
        level = 1 if self.log else inputs.mean(self.outcomes[0])
        effects = {f"long_run_effect[{c}]": params[self.effect(c)] / decay for c in self.media}
        return effects | {f"elasticity[{c}]": slopes[c] / decay / level for c in self.media}
