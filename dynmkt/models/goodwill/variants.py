"""The primer's other models of one stock: Naik (2015), section 2.2."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from dynmkt.errors import InputError, require_integer
from dynmkt.models.base.model import response_field, saturate
from dynmkt.models.base.traits import ClosedForms, ColumnRoles
from dynmkt.models.declarations.columns import including
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State
from dynmkt.models.goodwill.nerlove_arrow import NerloveArrow
from dynmkt.models.goodwill.stock import Stock
from dynmkt.models.media.response import Response
from dynmkt.models.media.saturation import Saturation
from dynmkt.runtime import memory
from dynmkt.systems import Sparse, discretize


class Awareness(NerloveArrow):
    """Awareness measured with noise: Naik (2015), equations 2.1 and 2.2.

    It is `NerloveArrow` with a linear response and no intercept.

    Attributes:
        intercept, season, harmonics: As for `NerloveArrow`.
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.Awareness("recall", media="grps")
        >>> [p.name for p in model.parameters()]
        ['grps', 'carryover', 'obs_var', 'state_var']
    """

    response: Response | Saturation = response_field(Response.LINEAR)
    intercept: bool = eqx.field(default=False, kw_only=True)


class Synergy(NerloveArrow):
    """`NerloveArrow` with a synergy between each pair of media: Naik (2015), equation 2.13.

    Each pair also adds synergy[a,b] · g(u_a) g(u_b) to goodwill. A channel's long-run effect is
    that with the others at zero.

    Attributes:
        intercept, season, harmonics: As for `NerloveArrow`.
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.Synergy("sales", media=["tv", "radio"])
        >>> model.parameters()[-1].name
        'synergy[tv,radio]'
    """

    @property
    def _pairs(self) -> dict[str, tuple[str, str]]:
        return {f"synergy[{a},{b}]": (a, b) for a, b in itertools.combinations(self.media, 2)}

    def parameters(self) -> list[Parameter]:
        y = self.outcomes[0]
        return super().parameters() + [
            Parameter(name, units=self.effect_units(a, y) | self.effect_units(b, y), linear=True)
            for name, (a, b) in self._pairs.items()
        ]

    def push(self, params: Params, regressors: Mapping[str, Any]) -> Any:
        joint = (params[n] * regressors[a] * regressors[b] for n, (a, b) in self._pairs.items())
        return sum(joint, super().push(params, regressors))

    @property
    def closed_forms(self) -> ClosedForms:
        return ClosedForms()


class DelayedForgetting(Stock):
    """`NerloveArrow` in which forgetting sets in late: Naik (2015), equation 2.27.

        b_t = b_{t-1} - decay · b_{t-1-delay} + intercept + Σ β_i g(u_it) + N(0, state_var)

    The decay stays within the stable range. The first stock has a diffuse start. Its changes in the
    `delay` periods before the data have prior variances that add up to the outcome's variance.

    Attributes:
        intercept, season, harmonics: As for `NerloveArrow`.
        delay: The periods that pass before forgetting begins.
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.DelayedForgetting("recall", media="tv", delay=2)
        >>> [p.name for p in model.parameters()]
        ['intercept', 'tv', 'decay', 'obs_var', 'state_var']
    """

    delay: int = eqx.field(default=1, kw_only=True)

    def __check_init__(self) -> None:
        require_integer("delay", self.delay, 0)
        memory.require_states(self.delay, f"a delay of {self.delay:,}")

    def fading(self) -> Parameter:
        return Parameter("decay", lower=0.0, upper=2 * math.sin(math.pi / (4 * self.delay + 2)))

    def decay(self, params: Params) -> Any:
        return params["decay"]

    def states(self) -> list[State]:
        return super().states() + [State()] * self.delay

    def dynamics(self, params: Params, inputs: Inputs, added: Any) -> dict[str, Any]:
        """The states are the stock and its last `delay` changes."""
        places = np.arange(self.delay + 1)
        first, moved = (places == 0).astype(float), (places < 2).astype(float)
        shift = np.diag(first) + np.diag(1 - moved[1:], k=-1)
        loss = np.outer(moved, 2 * first - 1)
        return {
            "transition": Sparse(
                shift - params["decay"] * jnp.asarray(loss), (shift != 0) | (loss != 0)
            ),
            "design": first[None],
            "state_intercept": added[..., None] * moved,
            "state_cov": params["state_var"] * jnp.asarray(np.outer(moved, moved)),
            "initial_cov": inputs.scale(self.outcomes[0]) ** 2
            / max(self.delay, 1)
            * jnp.diag(1 - first),
            "diffuse": first,
        }


class ContinuousGoodwill(Stock):
    """Goodwill in continuous time, read at uneven intervals: Naik (2015), equations 2.14 and 2.26.

        db = (intercept + Σ β_i g(u_i) - decay · b) dt + dW,    Var dW = state_var · dt

    Each row is a reading. Its spend is what was spent since the one before, at a steady rate u.

    Attributes:
        intercept: Whether goodwill has an inflow with no spend.
        gap: The column of the time since the reading before, in any unit.
        season, harmonics, lag: Leave these out: they count rows, which are unevenly spaced here.
        y, media, controls, response, response_scale, log: As for `Model`.

    Example:
        >>> model = dm.models.ContinuousGoodwill("recall", media="tv", gap="days")
        >>> [p.name for p in model.parameters()]
        ['intercept', 'tv', 'decay', 'obs_var', 'state_var']
    """

    gap: str = eqx.field(default="gap", kw_only=True)

    def __post_init__(self) -> None:
        self.controls = including(self.controls, [self.gap])

    def __check_init__(self) -> None:
        if self.season is not None or self.lag:
            raise InputError(
                "A season or a lag counts rows, and this model's rows are unevenly spaced. Leave "
                "out season and lag."
            )

    @property
    def column_roles(self) -> ColumnRoles:
        return ColumnRoles(clock=self.gap)

    def fading(self) -> Parameter:
        starts = (0.02, 0.1, 0.3, 0.8, 2.0)
        return Parameter("decay", lower=0.0, units={self.gap: -1}, starts=starts)

    def decay(self, params: Params) -> Any:
        return params["decay"]

    def effect_units(self, column: str, outcome: str) -> dict[str, float]:
        per_time = {self.gap: self.response.power - 1} if column in self.media else {}
        return super().effect_units(column, outcome) | per_time

    def _rate(self, column: str, spend: Any, gap: Any, inputs: Inputs) -> Any:
        scale = self.response_scale or inputs.scale(column) / inputs.scale(self.gap)
        return saturate(self, column, spend / jnp.where(gap > 0, gap, jnp.inf), inputs, scale=scale)

    def usual(self, column: str, inputs: Inputs, share: Any) -> Any:
        return self._rate(column, share * inputs.mean(column), inputs.mean(self.gap), inputs)

    def regressors(self, inputs: Inputs) -> dict[str, Any]:
        rates = {c: self._rate(c, inputs[c], inputs[self.gap], inputs) for c in self.media}
        return super().regressors(inputs) | rates

    def dynamics(self, params: Params, inputs: Inputs, added: Any) -> dict[str, Any]:
        drift, diffusion = (jnp.reshape(v, (1, 1)) for v in (-params["decay"], params["state_var"]))
        unit = discretize(drift, jnp.ones(1), diffusion, inputs[self.gap])
        move = unit._replace(state_intercept=unit.state_intercept * added[..., None])
        return move._asdict() | {"design": 1.0}

    def derived(self, params: Params, inputs: Inputs) -> dict[str, Any]:
        return {"half_life": math.log(2) / params["decay"]} | super().derived(params, inputs)
