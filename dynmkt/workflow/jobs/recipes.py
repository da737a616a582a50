"""Models, their parts and priors as plain values: the public name of a class and its arguments."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

from dynmkt.errors import InputError
from dynmkt.models import Family, MarketingMix, Model, with_curves
from dynmkt.models.blocks import Block, Trend
from dynmkt.models.media.part import MediaPart
from dynmkt.models.mix.model import RELEASED
from dynmkt.models.wrappers.curves import Saturated
from dynmkt.models.wrappers.time_varying import Drifting

_BASES = {"block": Block, "model": Model, "media": MediaPart, "family": Family}
_PRIVATE = {Drifting: "Drifting", Saturated: "Saturated"}  # classes with no public name to go by


def describe_prior(prior: Any) -> Any:
    """A NumPyro family and its arguments if those rebuild the prior, and otherwise its name."""
    if isinstance(prior, str):
        return prior
    try:
        arguments = {name: float(getattr(prior, name)) for name in prior.arg_constraints}
        recipe = {"family": type(prior).__name__, "arguments": arguments}
        again = revive_prior(recipe)
        same = type(again) is type(prior) and jax.tree.leaves(again) == jax.tree.leaves(prior)
    except (AttributeError, TypeError, ValueError):
        return type(prior).__name__
    return recipe if same else type(prior).__name__


def revive_prior(saved: Any) -> Any:
    if isinstance(saved, str):
        return saved
    from numpyro import distributions

    family = getattr(distributions, saved["family"], None)
    if not (isinstance(family, type) and issubclass(family, distributions.Distribution)):
        raise ValueError(f"{saved['family']} is no distribution")
    with jax.enable_x64(True):
        return family(**{name: float(value) for name, value in saved["arguments"].items()})


def _name(kind: type) -> str:
    """The catalogue's models go by their public names, so that their modules can move."""
    module = "dynmkt.models" if kind.__module__.startswith("dynmkt.") else kind.__module__
    return f"{module}.{_PRIVATE.get(kind, kind.__qualname__)}"


def _fields(module: eqx.Module) -> dict[str, Any]:
    return jsonable({f.name: getattr(module, f.name) for f in dataclasses.fields(module)})


def describe(model: Model) -> dict[str, Any]:
    try:
        fields = _fields(model)
    except TypeError:
        fields = None  # such as a function: the user must pass the model to `load`
    return {
        "class": _name(type(model)),
        "fields": fields,
        "parameters": [p.name for p in model.parameters()],
        "stationary_slope": any(map(_has_stationary_slope, _trends(model)[0])),
        "names_form": True,
    }


def _trends(model: Model) -> tuple[list[Any], Any]:
    """A model flattened as far as its trends."""
    return jax.tree.flatten(model, is_leaf=lambda node: isinstance(node, Trend))


def _has_stationary_slope(node: Any) -> bool:
    return isinstance(node, Trend) and node.stationary


def as_saved(saved: Mapping[str, Any], model: Model) -> Model:
    """The model with the likelihood that it had when `saved` described it.

    A damped slope started diffuse until descriptions began to say otherwise. The estimates in such
    a file belong to that likelihood, so its forecasts and any further chunks must use it too.
    Likewise a marketing mix had only the released form until descriptions began to name one.
    """
    if isinstance(model, MarketingMix) and not saved.get("names_form") and model.form != RELEASED:
        return dataclasses.replace(model, form=RELEASED)
    nodes, structure = _trends(model)
    if saved.get("stationary_slope") or not any(map(_has_stationary_slope, nodes)):
        return model
    return structure.unflatten(
        dataclasses.replace(node, diffuse=True) if _has_stationary_slope(node) else node
        for node in nodes
    )


def earlier_form(model: Model) -> str:
    """In words, what `as_saved` changes in a model."""
    is_mix = isinstance(model, MarketingMix)
    return f"the mix's form '{RELEASED}'" if is_mix else "a damped slope that starts diffuse"


def jsonable(value: Any) -> Any:
    for kind in (kind for kind, base in _BASES.items() if isinstance(value, base)):
        return {kind: _name(type(value)), "fields": _fields(value)}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [jsonable(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}  # JSON has no such number, and bare text could name a column
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(type(value))


def _subclasses(kind: type) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield child
        yield from _subclasses(child)


def _build(base: type, name: str, fields: dict[str, Any] | None) -> Any:
    kinds = [kind for kind in _subclasses(base) if _name(kind) == name]
    if not kinds or fields is None:
        raise InputError(
            f"This fit uses your own class, {name}. Import it before loading, or pass your own "
            "model to load: dm.load(path, model)."
        )
    declared = {field.name: str(field.type) for field in dataclasses.fields(kinds[-1])}
    numeric = [name for name, kind in declared.items() if "float" in kind and "str" not in kind]
    return kinds[-1](**{name: revived(value, name in numeric) for name, value in fields.items()})


def revived(value: Any, numeric: bool) -> Any:
    """Version 1 wrote infinity as bare text, which only a `numeric` field tells from a name."""
    if isinstance(value, dict):
        if _is_float(value):
            return float(value["float"])
        for kind, base in _BASES.items():
            if value.keys() == {kind, "fields"}:
                return _build(base, value[kind], value["fields"])
        return {key: revived(item, numeric) for key, item in value.items()}
    if isinstance(value, list):
        return tuple(revived(item, numeric) for item in value)
    return math.inf if numeric and value == "inf" else value


def _is_float(value: Any) -> bool:
    return value in ({"float": "inf"}, {"float": "-inf"}, {"float": "nan"})


def agrees(saved: Any, current: Any, exact: bool = False) -> bool:
    """Whether a model has the saved fields. It may have more, which a later release added."""
    if _is_float(current) and not isinstance(saved, dict):
        return str(saved) == current["float"]
    if isinstance(saved, dict) and isinstance(current, dict):
        same = saved.keys() == current.keys() if exact else saved.keys() <= current.keys()
        return same and all(agrees(v, current[k], k != "fields") for k, v in saved.items())
    if isinstance(saved, list) and isinstance(current, list):
        return len(saved) == len(current) and all(map(partial(agrees, exact=True), saved, current))
    return saved == current or (saved is None and not exact)


def rebuild(saved: dict[str, Any], model: Model | None) -> Model:
    """Rebuild a model from a class that is already defined. A file never causes an import."""
    if model is None:
        model = _build(Model, saved["class"], saved["fields"])
    assert model is not None
    model = as_saved(saved, with_curves(model))
    names = [p.name for p in model.parameters()]
    if names != saved["parameters"] or not agrees(saved["fields"], describe(model)["fields"]):
        raise InputError(
            f"The model differs from the saved one, a {saved['class']} with parameters "
            f"{saved['parameters']} and fields {saved['fields']}."
        )
    return model


def is_builtin(node: Any) -> bool:
    """Whether a model, and every block and part within it, is of a class of dynmkt's."""
    if not isinstance(node, eqx.Module):
        return not isinstance(node, tuple) or all(map(is_builtin, node))
    return type(node).__module__.startswith("dynmkt.") and is_builtin(tuple(vars(node).values()))
