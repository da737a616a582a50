"""The interface that fitting, forecasting and reporting are written against."""

import abc
import inspect
from collections import Counter
from collections.abc import Sequence
from types import ModuleType
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from dynmkt.errors import InputError, listing, require_integer
from dynmkt.filters import Engine, KalmanEngine
from dynmkt.models.base.compat import ReleasedMembers
from dynmkt.models.base.traits import (
    ClosedForms,
    ColumnRoles,
    DataNeeds,
    MediaTerms,
    Reporting,
    SamplerHints,
    SearchHints,
)
from dynmkt.models.declarations.columns import is_collection, names
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State
from dynmkt.models.media.response import Response, as_response, fixed_curve
from dynmkt.models.media.saturation import Saturation

_ELSEWHERE = {
    "saturation": "Give the saturation curve as response, such as response='hill'.",
    "adstock": "To choose an adstock, use MarketingMix, or Structural with a Goodwill block.",
}


def _outcome(columns: Any) -> str | tuple[str, ...]:
    return names(columns) if is_collection(columns) else str(columns)


def _takes(kind: type, option: str) -> bool:
    """Whether a model's constructor may take an option. A user's own may take any."""
    parameters = inspect.signature(kind).parameters
    return option in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def response_field(default: Response) -> Any:
    """The field `response`, for a model with this default."""
    return eqx.field(default=default, converter=as_response, kw_only=True)


class Model(ReleasedMembers):
    """A model of one series. A subclass supplies `parameters` and `system`; the rest is optional.

    Attributes:
        y: The outcome's column, or several.
        media: Columns of spend or exposure, which may not be negative.
        controls: Any other inputs.
        response: The saturation curve g that spend passes through. "sqrt", "log1p" and "linear"
            have a fixed shape. That of "hill", "power", "log" or a `Saturation` is estimated.
        response_scale: The scale s of the `log1p` response, ln(1 + spend / s). By default it is
            each channel's mean spend in the training periods in which it ran, so that results do
            not depend on units.
        lag: The number of periods between spend and its first effect.
        log: Whether the system describes the outcome's logarithm, so that effects multiply.

    Example:
        >>> class LocalLevel(dm.models.Model):
        ...     def parameters(self):
        ...         names = "level_var", "obs_var"
        ...         return [dm.models.Parameter.variance(name, self.y) for name in names]
        ...
        ...     def system(self, params, inputs):
        ...         noise = {"state_cov": params["level_var"], "obs_cov": params["obs_var"]}
        ...         return dm.LinearGaussian(transition=1.0, design=1.0, **noise)
        >>> LocalLevel("sales").outcomes
        ('sales',)
    """

    y: Any = eqx.field(converter=_outcome)
    media: tuple[str, ...] = eqx.field(default=(), converter=names, kw_only=True)
    controls: tuple[str, ...] = eqx.field(default=(), converter=names, kw_only=True)
    response: Response | Saturation = response_field(Response.SQRT)
    response_scale: float | None = eqx.field(default=None, kw_only=True)
    lag: int = eqx.field(default=0, kw_only=True)
    log: bool = eqx.field(default=False, kw_only=True)

    def __new__(cls, *columns: Any, **options: Any) -> Self:
        """Point someone who uses the field's words to the option or the model that has them."""
        for word, advice in _ELSEWHERE.items():
            if word in options and not _takes(cls, word):
                raise InputError(f"{cls.__name__} has no option {word}. {advice}")
        return super().__new__(cls)

    def __check_init__(self) -> None:
        require_integer("lag", self.lag, 0)
        if self.response_scale is not None and not self.response_scale > 0:
            raise InputError(f"response_scale is {self.response_scale!r}; it must be positive.")
        uses = Counter(self.outcomes + self.media + self.controls)
        if repeated := [column for column, count in uses.items() if count > 1]:
            raise InputError(
                f"{listing(repeated)} is used more than once among the outcome, the media and "
                "the controls. Give each column one role."
            )

    @abc.abstractmethod
    def parameters(self) -> Sequence[Parameter]:
        """Every parameter that `system` reads."""

    @abc.abstractmethod
    def system(self, params: Params, inputs: Inputs) -> Any:
        """The state-space system at these parameters, as a pure JAX function of both arguments."""

    @property
    def engine(self) -> Engine:
        """The `Engine` that computes the system's likelihood, predictions and simulations."""
        return KalmanEngine()

    def states(self) -> Sequence[State]:
        """A `State` for each entry of the state vector, in order. The list may be empty."""
        return ()

    def priors(self, inputs: Inputs) -> dict[str, Any]:
        """NumPyro distributions by name, for nonlinear parameters that need their own prior."""
        return {}

    def derived(self, params: Params, inputs: Inputs) -> dict[str, Any]:
        """Quantities to report with intervals, as a pure JAX function."""
        return {}

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' columns."""
        return names(self.y)

    @property
    def drivers(self) -> tuple[str, ...]:
        """The inputs that have an effect of their own, unlike a cost or a clock column."""
        roles = self.column_roles
        others = (roles.clock, roles.exposure, *roles.constants, *roles.modifiers)
        return tuple(column for column in self.media + self.controls if column not in others)

    def regressors(self, inputs: Inputs) -> dict[str, Any]:
        """The regressors by column: each channel's lagged, saturated spend, and the controls."""
        media = {c: saturate(self, c, inputs.lagged(c, self.lag), inputs) for c in self.media}
        return media | {column: inputs[column] for column in self.controls}

    def effect_units(self, column: str, outcome: str) -> dict[str, float]:
        """The units of an input's coefficient."""
        return {outcome: 1, column: -(self.response.power if column in self.media else 1)}

    def named(self, values: Any) -> dict[str, Any]:
        """Turn a vector in the order of `parameters` into a dictionary by name."""
        return {p.name: values[..., i] for i, p in enumerate(self.parameters())}

    def check_one_outcome(self) -> None:
        """Raise an `InputError` if there are several outcomes. Call it in `__check_init__`."""
        if len(self.outcomes) != 1:
            raise InputError(f"{type(self).__name__} takes one outcome, not {len(self.outcomes)}.")

    @property
    def column_roles(self) -> ColumnRoles:
        """Optional: the controls that are read for something other than their effect."""
        return ColumnRoles()

    @property
    def data_needs(self) -> DataNeeds["Model"]:
        """Optional: what the model needs of each series, and what it takes from it."""
        return DataNeeds()

    @property
    def search_hints(self) -> SearchHints["Model"]:
        """Optional: help for the optimiser."""
        return SearchHints()

    @property
    def sampler_hints(self) -> SamplerHints:
        """Optional: help for the sampler."""
        return SamplerHints()

    @property
    def media_terms(self) -> MediaTerms:
        """Optional: how the media are priced, tested and planned."""
        return MediaTerms()

    @property
    def closed_forms(self) -> ClosedForms:
        """Optional: the closed-form solutions for the model's optimal spending."""
        return ClosedForms()

    @property
    def reporting(self) -> Reporting:
        """Optional: what a reader is shown beyond the estimates."""
        return Reporting()


def response_scale(model: Model, mean_spend: Any) -> Any:
    """The s of a channel's response, given its mean spend in its active training periods."""
    scale = model.media_terms.response_scale
    return scale(mean_spend) if scale else model.response_scale or mean_spend


def saturate(
    model: Model, column: str, spend: Any, inputs: Inputs, xp: ModuleType = jnp, scale: Any = None
) -> Array:
    """One channel's saturated spend. `with_curves` puts a fitted shape in `inputs.facts`."""
    curve = model.response
    if isinstance(curve, Response):
        scale = response_scale(model, inputs.scale(column)) if scale is None else scale
        return fixed_curve(curve).apply(spend, scale, xp)
    if any(p.name not in inputs.facts for p in curve.declared_for(column)):
        raise InputError(
            f"The shape of {type(curve).__name__} is estimated. To use this model outside dm.fit "
            "and dm.sample, add its parameters with dm.models.with_curves(model)."
        )
    return curve(spend, curve.values(inputs.facts, f"[{column}]"), inputs.scale(column))


def footprint(model: Model, periods: int) -> int:
    """Roughly how many numbers a pass over a series may hold, which limits batches."""
    return periods * (max(len(model.states()), 1) ** 2 + model.search_hints.extra_memory)


def inverse_gamma_by_outcome(model: Model, inverse_gamma: Any, inputs: Inputs) -> Any:
    """1/γ by outcome, so that γ has the first one's units and the others' do not matter."""
    if inverse_gamma is None or len(model.outcomes) == 1:
        return inverse_gamma
    scales = jnp.array([inputs.scale(name) for name in model.outcomes])
    return inverse_gamma * (scales[0] / scales) ** 2
