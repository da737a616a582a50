"""A covariate that is forecast as a state: Kolsarici and Vakratsas (2015), equations 15 and 16."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.errors import InputError
from dynmkt.models.base.model import Model, saturate
from dynmkt.models.base.nonlinear import NonlinearModel
from dynmkt.models.base.traits import DataNeeds
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State
from dynmkt.systems import Nonlinear


class ForecastCovariate(NonlinearModel):
    """Sales that follow a second outcome, such as unemployment, whose future is unknown.

        S_t = mean S + offset + loading · (U_{t-1} - mean U) + Σ effect_{i,t-1} x_{i,t-1} + noise

    `y` is (sales, covariate). They measure S and U with noise, and U and each effect are random
    walks. x is g(spend), or a control less its mean. With `log`, both outcomes are logarithms. S
    and U start about their means, and an effect about zero, each with three times its usual size.

    Attributes:
        filter: As for `NonlinearModel`.
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.ForecastCovariate(["sales", "unemployment"], media="tv")
        >>> [state.name for state in model.states() if state.name]
        ['unemployment', 'effect[tv]']
    """

    lag: int = eqx.field(default=1, kw_only=True)

    def __check_init__(self) -> None:
        if len(self.outcomes) != 2:
            raise InputError("Give y as two columns: the sales, and the covariate to forecast.")

    @property
    def data_needs(self) -> DataNeeds[Model]:
        return DataNeeds(warm_up=1, facts=self._facts)

    def parameters(self) -> list[Parameter]:
        y, u = self.outcomes
        static = partial(Parameter, dynamic=False)
        variance = partial(Parameter, lower=0.0, is_variance=True)
        return [
            static("offset", units={y: 1}, starts=(0.0,)),
            static("loading", units={y: 1, u: -1}, starts=(-0.5, 0.5)),
            variance(f"obs_var[{y}]", units={y: 2}, starts=(0.03, 0.3)),
            variance(f"obs_var[{u}]", units={u: 2}, starts=(0.01, 0.1)),
            variance(f"drift_var[{u}]", units={u: 2}, starts=(0.01, 0.1)),
            *(
                variance(f"drift_var[{c}]", units=_squared(self.effect_units(c, y)), starts=(0.01,))
                for c in self.drivers
            ),
        ]

    def states(self) -> list[State]:
        levels = [State(), State(self.outcomes[1], component="covariate", extended=True)]
        return levels + [State(f"effect[{c}]", column=c, extended=True) for c in self.drivers]

    def _facts(self, y: np.ndarray, inputs: Inputs) -> dict[str, float]:
        return {f"spread[{c}]": inputs.deviation(c) for c in self.controls}

    def regressors(self, inputs: Inputs) -> dict[str, Any]:
        controls = {c: inputs.lagged(c, self.lag) - inputs.mean(c) for c in self.controls}
        return super().regressors(inputs) | controls

    def system(self, params: Params, inputs: Inputs) -> Nonlinear:
        """Only the sum of the two noises of sales is identified, so it is all in obs_var."""
        (y, u), x = self.outcomes, self.regressors(inputs)
        sizes = [saturate(self, c, inputs.scale(c), inputs) for c in self.media]
        sizes += [inputs.facts.get(f"spread[{c}]", 1.0) for c in self.controls]
        spreads = [inputs.scale(y), inputs.scale(u), *(inputs.scale(y) / size for size in sizes)]
        steps = [params[f"drift_var[{c}]"] for c in (u, *self.drivers)]
        level = inputs.mean(y) + params["offset"] - params["loading"] * inputs.mean(u)
        return Nonlinear(
            transition=_transition,
            observation=_observation,
            state_cov=jnp.diag(jnp.array([0, *steps])),
            obs_cov=jnp.diag(jnp.array([params[f"obs_var[{c}]"] for c in (y, u)])),
            initial_mean=jnp.array([inputs.mean(y), inputs.mean(u), *[0] * len(sizes)]),
            initial_cov=jnp.diag(9 * jnp.array(spreads) ** 2),
            params={"level": level, "loading": params["loading"]},
            inputs={"x": jnp.array([x[c] for c in self.drivers]).reshape(-1, len(inputs.time)).T},
        )


def _squared(units: Mapping[str, float]) -> dict[str, float]:
    return {column: 2 * power for column, power in units.items()}


def _transition(state: Array, values: Mapping[str, Any]) -> Array:
    sales = values["level"] + values["loading"] * state[1] + jnp.sum(state[2:] * values["x"])
    return jnp.append(sales, state[1:])


def _observation(state: Array, values: Mapping[str, Any]) -> Array:
    return state[:2]
