"""Any model, with the shapes of its saturation curves among its parameters."""

from dataclasses import replace
from typing import Any

import numpy as np

from dynmkt.errors import InputError, listing
from dynmkt.models.base.model import Model
from dynmkt.models.base.traits import (
    ClosedForms,
    DataNeeds,
    MediaTerms,
    Reporting,
    SamplerHints,
    SearchHints,
)
from dynmkt.models.base.wrapper import Wrapper
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.media.part import start
from dynmkt.models.media.response import Response
from dynmkt.models.media.saturation import Saturation, as_saturation, check_units


def with_curves(model: Model) -> Model:
    """Add the parameters of a model's saturation curves to it. `dm.fit` and `dm.sample` do so.

    Args:
        model: Any model. It is returned as it is if its `response` has a fixed shape.

    Returns:
        A model that also has each channel's copy of the curve's parameters.

    Example:
        >>> model = dm.models.NerloveArrow("sales", media="tv", response="hill")
        >>> [p.name for p in dm.models.with_curves(model).parameters()[-2:]]
        ['half_point[tv]', 'steepness[tv]']
    """
    inner = model
    while isinstance(inner, Wrapper) and not isinstance(inner, Saturated):
        inner = inner.base
    is_needed = isinstance(model.response, Saturation) and not isinstance(inner, Saturated)
    return Saturated.around(model) if is_needed else model


def class_name(model: Model) -> str:
    """The name of the class that the user chose, which `with_curves` may since have wrapped."""
    return type(model.base if isinstance(model, Saturated) else model).__name__


def with_shapes(model: Model, params: np.ndarray, inputs: Inputs) -> Inputs:
    """A batch's inputs, with each series' estimated shapes in place of the middling ones."""
    if not isinstance(model, Saturated):
        return inputs
    estimates, names = model.named(params), (p.name for p in model.shapes())
    return inputs.knowing(
        {n: np.where(np.isfinite(estimates[n]), estimates[n], inputs.facts[n]) for n in names}
    )


class Saturated(Wrapper):
    """See `with_curves`. The base finds the curves' shapes in `inputs.facts`."""

    def __check_init__(self) -> None:
        check_units(as_saturation(self.response))
        if self.column_roles.clock is not None:
            raise InputError(
                "With unevenly spaced rows, spend is a rate, and the shape of its saturation curve "
                f"cannot be estimated. Give a response of {listing(Response)}."
            )

    def shapes(self) -> list[Parameter]:
        return [p for c in self.media for p in as_saturation(self.response).declared_for(c)]

    def _shaped(self, method: Any) -> Any:
        """A function of `(params, inputs, ...)`, given the shapes that `params` holds."""

        def shaped(params: Params, inputs: Inputs, *rest: Any) -> Any:
            shapes = {p.name: params[p.name] for p in self.shapes()}
            return method(params, inputs.knowing(shapes), *rest)

        return method and shaped

    def parameters(self) -> list[Parameter]:
        return [*self.base.parameters(), *self.shapes()]

    def system(self, params: Params, inputs: Inputs) -> Any:
        return self._shaped(self.base.system)(params, inputs)

    def derived(self, params: Params, inputs: Inputs) -> dict[str, Any]:
        return self._shaped(self.base.derived)(params, inputs)

    def priors(self, inputs: Inputs) -> dict[str, Any]:
        curve = as_saturation(self.response)
        return self.base.priors(inputs) | {
            f"{name}[{c}]": prior
            for c in self.media
            for name, prior in curve.priors(inputs.scale(c)).items()
        }

    @property
    def data_needs(self) -> DataNeeds[Model]:
        """Put default shapes in the facts, for code that reads regressors without parameters."""
        needs = super().data_needs

        def facts(y: np.ndarray, inputs: Inputs) -> dict[str, Any]:
            shapes = {p.name: start(p) * p.unit(inputs) for p in self.shapes()}
            return shapes | needs.facts(y, inputs.knowing(shapes))

        return replace(needs, facts=facts)

    @property
    def search_hints(self) -> SearchHints[Model]:
        hints = self.base.search_hints
        return replace(hints, simpler=hints.simpler and with_curves(hints.simpler))

    @property
    def sampler_hints(self) -> SamplerHints:
        hints = self.base.sampler_hints  # the regressors now depend on parameters
        return replace(hints, fixed_regressors=lambda inputs: None, core=None, shifts=())

    @property
    def media_terms(self) -> MediaTerms:
        terms = self.base.media_terms
        return replace(terms, fits_curves=True, lift=self._shaped(terms.lift))

    @property
    def closed_forms(self) -> ClosedForms:
        forms = self.base.closed_forms
        return ClosedForms(
            control=self._shaped(forms.control), goodwill=self._shaped(forms.goodwill)
        )

    @property
    def reporting(self) -> Reporting:
        shown = self.base.reporting
        names = ("read", "paths", "milestones")
        return replace(shown, **{name: self._shaped(getattr(shown, name)) for name in names})
