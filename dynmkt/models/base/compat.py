"""The members that `Model` had in dynmkt 0.1, which are now fields of its optional objects.

A program may still call them, and a subclass may still override them. dynmkt itself uses none.
"""

import inspect
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import equinox as eqx

from dynmkt.errors import InputError
from dynmkt.models.base.readout import smoothed_paths
from dynmkt.models.declarations.state import summed

# By optional object: each released member, with its arguments, and after ">" its field if renamed.
_RELEASED = {
    "column_roles": "clock constants costs takes_text",
    "data_needs": "launches warm_up least_rows>min_rows facts(y,inputs) "
    "objection(y,inputs)>validate_series settled(per_year,money)>resolve",
    "search_hints": "climbs>n_starts simpler identify(params)",
    "sampler_hints": "needs_priors corrected>uses_particles expected_size shifts "
    "fixed_regressors(inputs) core(params,inputs) spreads(params)",
    "media_terms": "flighted curved>fits_curves priced knee(usual)>response_scale "
    "lift(params,inputs,channel,levels)",
    "closed_forms": "closed_form(params,inputs,state)>control goodwill(params,inputs)",
    "reporting": "exhibits read(params,inputs,states) paths(params,inputs,y) "
    "doubts(found)>warnings milestones(params,inputs,states,last) remarks(estimated)>notes",
}


def _no_lift(model: Any, *arguments: Any) -> None:
    raise NotImplementedError


def _no_closed_form(model: Any, *arguments: Any) -> None:
    raise InputError(
        f"No closed form is known for the optimal spending of {type(model).__name__}. Use dm.plan."
    )


# What each method does for a model that leaves its field as None.
_DEFAULTS: dict[str, Callable[..., Any]] = {
    "objection": lambda model, y, inputs: None,
    "settled": lambda model, per_year, money: model,
    "core": lambda model, params, inputs: model.system(params, inputs),
    "knee": lambda model, usual: model.response_scale or usual,
    "lift": _no_lift,
    "closed_form": _no_closed_form,
    "read": lambda model, params, inputs, states: summed(model.states(), states),
    "paths": smoothed_paths,
    "milestones": lambda model, params, inputs, states, last: {},
    "doubts": lambda model, found: {},
}
_FIELDS: dict[str, dict[str, str]] = {trait: {} for trait in _RELEASED}
_IS_ADAPTING = ContextVar("is_adapting", default=False)


class _Adapted:
    """An optional object into which a subclass's overrides of released members are copied.

    It is no subclass of `property`, which cloudpickle could not send to a Dask worker.
    """

    def __init__(self, trait: str, fields: dict[str, str]) -> None:
        self.trait, self.fields = trait, fields

    def __get__(self, model: Any, kind: type | None = None) -> Any:
        if model is None:
            return self
        sources = [vars(base).get(self.trait) for base in type(model).__mro__]
        inherited = next(s for s in sources[sources.index(self) :] if isinstance(s, property))
        token = _IS_ADAPTING.set(True)
        try:
            overrides = {field: getattr(model, member) for member, field in self.fields.items()}
        finally:
            _IS_ADAPTING.reset(token)
        return replace(inherited.__get__(model), **overrides)


class ReleasedMembers(eqx.Module):
    """The base of `Model` that carries the released members."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        later = cls.__mro__[: cls.__mro__.index(ReleasedMembers)]
        defined = {name for kind in later for name in (*vars(kind), *inspect.get_annotations(kind))}
        for trait, fields in _FIELDS.items():
            overridden = {member: field for member, field in fields.items() if member in defined}
            if overridden and trait not in vars(cls):
                setattr(cls, trait, _Adapted(trait, overridden))


def _forwarder(trait: str, member: str, field: str, arguments: list[str] | None) -> Any:
    def value(model: Any) -> Any:
        sources = [vars(base).get(trait) for base in type(model).__mro__]
        adapted = [source for source in sources if isinstance(source, _Adapted)]
        # An override that calls `super()` or another member must not be handed itself again.
        if adapted and (_IS_ADAPTING.get() or member in adapted[0].fields):
            sources = sources[sources.index(adapted[-1]) + 1 :]
        return getattr(next(filter(None, sources)).__get__(model), field)

    doc = f"The earlier name of `{trait}.{field}`, which can still be called and overridden."
    if arguments is None:
        return property(value, doc=doc)
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    signature = inspect.Signature([inspect.Parameter(n, kind) for n in ("self", *arguments)])

    def method(*positional: Any, **named: Any) -> Any:
        model, *values = signature.bind(*positional, **named).args
        function = value(model)
        return function(*values) if function else _DEFAULTS[member](model, *values)

    vars(method).update(__signature__=signature)
    method.__name__, method.__doc__ = member, doc
    return method


def _install() -> None:
    for trait, entries in _RELEASED.items():
        for call, _, field in (entry.partition(">") for entry in entries.split()):
            member, _, arguments = call.rstrip(")").partition("(")
            _FIELDS[trait][member] = field = field or member
            names = arguments.split(",") if arguments else None
            setattr(ReleasedMembers, member, _forwarder(trait, member, field, names))


_install()
