"""The base of a model that is built around another."""

# pyright: reportIncompatibleMethodOverride=false

from collections.abc import Sequence
from dataclasses import fields, replace
from operator import attrgetter
from typing import Any, Self

import equinox as eqx

from dynmkt.errors import InputError
from dynmkt.models.base.model import Model
from dynmkt.models.base.traits import DataNeeds
from dynmkt.models.declarations.columns import names
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State


class Wrapper(Model):
    """A model that delegates to its `base` whatever a subclass does not override."""

    base: Model = eqx.field(kw_only=True)

    @classmethod
    def around(cls, model: Model, **options: Any) -> Self:
        if not isinstance(model, Model):
            raise InputError(
                "The model comes first among the arguments, but the first one has the type "
                f"{type(model).__name__}."
            )
        return cls(**{f.name: getattr(model, f.name) for f in fields(Model)}, base=model, **options)

    def __post_init__(self) -> None:
        """Wildcards are expanded in the wrapper's columns, which the base must then share."""
        columns = {"media": names(self.media), "controls": names(self.controls)}
        if any(getattr(self.base, role) != expanded for role, expanded in columns.items()):
            self.base = replace(self.base, **columns)

    engine = property(attrgetter("base.engine"))
    outcomes = property(attrgetter("base.outcomes"))
    drivers = property(attrgetter("base.drivers"))
    column_roles = property(attrgetter("base.column_roles"))
    search_hints = property(attrgetter("base.search_hints"))
    sampler_hints = property(attrgetter("base.sampler_hints"))
    media_terms = property(attrgetter("base.media_terms"))
    closed_forms = property(attrgetter("base.closed_forms"))
    reporting = property(attrgetter("base.reporting"))

    @property
    def data_needs(self) -> DataNeeds[Model]:
        needs = self.base.data_needs
        if (resolve := needs.resolve) is None:
            return needs
        return replace(needs, resolve=lambda *data: replace(self, base=resolve(*data)))

    def parameters(self) -> Sequence[Parameter]:
        return self.base.parameters()

    def system(self, params: Params, inputs: Inputs) -> Any:
        return self.base.system(params, inputs)

    def states(self) -> Sequence[State]:
        return self.base.states()

    def priors(self, inputs: Inputs) -> dict[str, Any]:
        return self.base.priors(inputs)

    def derived(self, params: Params, inputs: Inputs) -> dict[str, Any]:
        return self.base.derived(params, inputs)

    def regressors(self, inputs: Inputs) -> dict[str, Any]:
        return self.base.regressors(inputs)

    def effect_units(self, column: str, outcome: str) -> dict[str, float]:
        return self.base.effect_units(column, outcome)


def unwrapped(model: Model) -> Model:
    """The model inside any wrappers."""
    return unwrapped(model.base) if isinstance(model, Wrapper) else model
