"""The carry-over model: Rubel and Naik (2017), equations 25 and 26."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from dynmkt.models.base.model import Model
from dynmkt.models.base.traits import ClosedForms, Reporting, SearchHints
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.goodwill.stock import Stock
from dynmkt.models.media.adstock import GEOMETRIC
from dynmkt.models.media.response import Response

# Closer together near 1, where the likelihood turns fastest. Zero is left to the optimiser,
# because every split of the variance ties there.
_CARRYOVERS = (0.03, 0.25, 0.5, 0.7, 0.85, 0.95, 0.99)


class NerloveArrow(Stock):
    """The Nerlove-Arrow model, in which spend builds a stock of goodwill b that carries over.

        y_t = b_t + Σ k_j w_jt + season_t + N(0, obs_var)
        b_t = intercept + carryover · b_{t-1} + Σ β_i g(u_{i,t-lag}) + N(0, state_var)

    Goodwill is also called adstock, and here it is geometric. The saturation curve g is chosen by
    `response`. Goodwill has a diffuse start, so the first observation determines it. Each β and k
    is named after its column. The paper's form is `lag=1, intercept=False` with no controls.

    Attributes:
        intercept: Whether goodwill has an inflow with no spend.
        season: The periods in a fixed seasonal cycle, such as 12 or 52.18.
        harmonics: The sine waves that shape it. The default, up to 6, gives any pattern for a cycle
            of 13 periods or fewer and a smooth one for longer cycles.
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.NerloveArrow("sales", media=["tv", "radio"])
        >>> [p.name for p in model.parameters()]
        ['intercept', 'tv', 'radio', 'carryover', 'obs_var', 'state_var']
    """

    def fading(self) -> Parameter:
        return replace(GEOMETRIC.parameters()[0], starts=_CARRYOVERS)

    def decay(self, params: Params) -> Any:
        return GEOMETRIC.steady_state(params)[0]

    def dynamics(self, params: Params, inputs: Inputs, added: Any) -> dict[str, Any]:
        return {
            "transition": params["carryover"],
            "design": 1.0,
            "state_cov": params["state_var"],
            "state_intercept": added[..., None],
        }

    def derived(self, params: Params, inputs: Inputs) -> dict[str, Any]:
        return GEOMETRIC.derived(params) | super().derived(params, inputs)

    @property
    def search_hints(self) -> SearchHints[Model]:
        return SearchHints(identify=self._identify)

    @property
    def closed_forms(self) -> ClosedForms:
        return ClosedForms(goodwill=self._goodwill)

    @property
    def reporting(self) -> Reporting:
        return Reporting(notes=self._notes)

    def _goodwill(self, params: Params, inputs: Inputs) -> dict[str, Any] | None:
        if self.log or self.response is not Response.SQRT:
            return None
        level = sum(params[self.effect(column)] * inputs.mean(column) for column in self.controls)
        return {
            "effect": jnp.stack([params[self.effect(column)] for column in self.media]),
            "carryover": params["carryover"],
            "variance": params["state_var"],
            "intercept": self.decay(params) * level
            + (params["intercept"] if self.intercept else 0),
        }

    def _identify(self, params: Params) -> Params:
        moved = jnp.where(params["carryover"] == 0, params["state_var"], 0)
        return {
            **params,
            "obs_var": params["obs_var"] + moved,
            "state_var": params["state_var"] - moved,
        }

    def _notes(self, estimated: Mapping[str, float]) -> list[str]:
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
