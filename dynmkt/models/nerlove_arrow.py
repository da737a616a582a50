"""The carry-over model: Rubel and Naik (2017), equations 25 and 26."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from dynmkt.errors import InputError
from dynmkt.models.inputs import Inputs
from dynmkt.models.model import Model
from dynmkt.models.parameter import Parameter
from dynmkt.models.response import Response
from dynmkt.models.season import waves
from dynmkt.systems import LinearGaussian

# Closer together near 1, where the likelihood turns fastest. Zero is left to the optimiser,
# because every split of the variance ties there.
_CARRYOVERS = (0.03, 0.25, 0.5, 0.7, 0.85, 0.95, 0.99)


class NerloveArrow(Model):
    """Spend builds a stock of goodwill b, of which a share carries over to the next period.

        y_t = b_t + Σ k_j w_jt + season_t + N(0, obs_var)
        b_t = intercept + carryover · b_{t-1} + Σ β_i g(u_{i,t-lag}) + N(0, state_var)

    The first observation fixes b. Each β and k is named after its column. The paper's form is
    `lag=1, intercept=False` with no controls.

    Attributes:
        season: The periods in a fixed seasonal cycle, such as 12 or 52.18.
        harmonics: The sine waves that shape it. The default, up to 6, gives any pattern for a cycle
            of 13 periods or fewer and a smooth one for longer cycles.
    """

    intercept: bool = eqx.field(default=True, kw_only=True)
    season: float | None = eqx.field(default=None, kw_only=True)
    harmonics: int | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if len(self.outcomes) != 1:
            raise InputError(f"NerloveArrow takes one outcome, not {len(self.outcomes)}.")

        waves(self.season, self.harmonics)

    def effect(self, column: str) -> str:
        """The name of a column's coefficient."""
        taken = column in ("intercept", "carryover", "obs_var", "state_var")
        taken |= column in waves(self.season, self.harmonics)
        return f"effect[{column}]" if taken else column

    def parameters(self) -> list[Parameter]:
        y = self.outcomes[0]
        powers = dict.fromkeys(self.media, self.response.power) | dict.fromkeys(self.controls, 1)
        intercept = Parameter(
            "intercept",
            units={y: 1},
            linear=True,
            centre=lambda params, inputs: (1 - params["carryover"]) * inputs.mean(y),
        )
        return [
            *([intercept] if self.intercept else []),
            *(
                Parameter(
                    self.effect(column), units={y: 1, column: -power}, linear=True, column=column
                )
                for column, power in powers.items()
            ),
            Parameter("carryover", lower=0.0, upper=1.0, starts=_CARRYOVERS),
            Parameter.variance("obs_var", y),
            Parameter.variance("state_var", y),
            *(
                Parameter(name, units={y: 1}, linear=True, component="season")
                for name in waves(self.season, self.harmonics)
            ),
        ]

    def system(self, params: Mapping[str, Any], inputs: Inputs) -> LinearGaussian:
        regressors = self.regressors(inputs)

        def total(columns: tuple[str, ...], constant: Any = 0.0) -> Any:
            terms = (
                params[self.effect(column)] * regressors[column][:, None] for column in columns
            )
            return sum(terms, constant)

        season = sum(
            params[name] * wave(inputs.time)[:, None]
            for name, wave in waves(self.season, self.harmonics).items()
        )
        return LinearGaussian(
            transition=params["carryover"],
            design=1.0,
            state_cov=params["state_var"],
            obs_cov=params["obs_var"],
            state_intercept=total(self.media, params["intercept"] if self.intercept else 0.0),
            obs_intercept=total(self.controls, season),
            diffuse=True,
        )

    def derived(self, params: Mapping[str, Any], inputs: Inputs) -> dict[str, Any]:
        """The half-life, and each channel's long-run effect and elasticity at mean spend."""
        carryover = params["carryover"]
        found = {"half_life": math.log(2) / jnp.abs(jnp.log(carryover))}
        for column in self.media:
            found[f"long_run_effect[{column}]"] = params[self.effect(column)] / (1 - carryover)
        for column in self.media:
            spend = jnp.asarray(inputs.mean(column))
            slope = jax.grad(self.curve, argnums=1)(column, spend, inputs)
            gain = spend * slope * found[f"long_run_effect[{column}]"]
            found[f"elasticity[{column}]"] = (
                gain if self.log else gain / inputs.mean(self.outcomes[0])
            )
        return found

    def goodwill(self, params: Mapping[str, Any], inputs: Inputs) -> dict[str, Any] | None:
        if self.log or self.response is not Response.SQRT:
            return None
        level = sum(params[self.effect(column)] * inputs.mean(column) for column in self.controls)
        return {
            "effect": jnp.stack([params[self.effect(column)] for column in self.media]),
            "carryover": params["carryover"],
            "variance": params["state_var"],
            "intercept": (1 - params["carryover"]) * level
            + (params["intercept"] if self.intercept else 0),
        }

    def identify(self, params: Mapping[str, Any]) -> Mapping[str, Any]:
        moved = jnp.where(params["carryover"] == 0, params["state_var"], 0)
        return {
            **params,
            "obs_var": params["obs_var"] + moved,
            "state_var": params["state_var"] - moved,
        }

    def remarks(self, estimated: Mapping[str, float]) -> list[str]:
        if estimated.get("carryover") == 1:
            return [
                "With a carry-over of 1 nothing decays: there is no half-life or long-run effect."
            ]
        if estimated.get("carryover") == 0 and {"obs_var", "state_var"} <= estimated.keys():
            return [
                "With no carry-over only the sum of the two variances is identified. "
                "It is reported as obs_var."
            ]
        return []
