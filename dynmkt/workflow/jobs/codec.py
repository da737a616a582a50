"""Models, options and estimates as plain values and named arrays, for the files that keep them."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

from dynmkt.errors import InputError
from dynmkt.estimation.conservatism import Path
from dynmkt.estimation.solution import Solution
from dynmkt.models import Model
from dynmkt.models.blocks import Block, Trend
from dynmkt.workflow.inference.procedure import Known, Results
from dynmkt.workflow.jobs import recipes
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.sampling_options import Sampling


def estimates(results: Results) -> dict[str, np.ndarray]:
    """The part of some results from which the rest can be worked out again."""
    kalman, robust, path, draws = results.known
    groups = {"draws": draws, "kalman": kalman, "robust": robust, "path": path and path.fits}
    return {
        f"{group}/{name}": array
        for group, found in groups.items()
        for name, array in (found._asdict() if found else {}).items()
        if array is not None
    } | ({"path/limit": path.limit} if path else {})


def known(arrays: Mapping[str, np.ndarray]) -> Known:
    """The inverse of `estimates`."""
    if "draws/params" in arrays:
        from dynmkt.bayes.mcmc.chains import Draws  # loads NumPyro

        own = {name[6:]: array for name, array in arrays.items() if name.startswith("draws/")}
        return Known(draws=Draws(**own))

    def solution(group: str) -> Solution:
        return Solution(*(arrays[f"{group}/{name}"] for name in Solution._fields))

    return Known(
        solution("kalman"),
        solution("robust") if "robust/params" in arrays else None,
        Path(solution("path"), arrays["path/limit"]) if "path/limit" in arrays else None,
    )


def settings(options: Options) -> dict[str, Any]:
    if options.sampling is not None:
        priors = {name: recipes.describe(own) for name, own in options.sampling.priors.items()}
        sampling = dataclasses.replace(options.sampling, priors=priors)
        options = dataclasses.replace(options, sampling=sampling)
    gamma = "inf" if options.gamma == math.inf else options.gamma
    return _jsonable(dataclasses.asdict(options) | {"gamma": gamma})


def options(saved: dict[str, Any]) -> Options:
    """The inverse of `settings`."""
    saved = saved | {"gamma": saved["gamma"] and float(saved["gamma"])}
    if given := saved.get("sampling"):
        priors = {name: recipes.revive(recipe) for name, recipe in given["priors"].items()}
        saved["sampling"] = Sampling(**given | {"priors": priors})
    return Options.of(**saved.pop("layout"), **saved)


def _name(kind: type) -> str:
    """The catalogue's models go by their public names, so that their modules can move."""
    module = "dynmkt.models" if kind.__module__.startswith("dynmkt.") else kind.__module__
    return f"{module}.{kind.__qualname__}"


def _fields(module: eqx.Module) -> dict[str, Any]:
    return _jsonable({f.name: getattr(module, f.name) for f in dataclasses.fields(module)})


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
    """
    nodes, structure = _trends(model)
    if saved.get("stationary_slope") or not any(map(_has_stationary_slope, nodes)):
        return model
    return structure.unflatten(
        dataclasses.replace(node, diffuse=True) if _has_stationary_slope(node) else node
        for node in nodes
    )


def _jsonable(value: Any) -> Any:
    if isinstance(value, Block | Model):
        kind = "block" if isinstance(value, Block) else "model"
        return {kind: _name(type(value)), "fields": _fields(value)}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_jsonable(item) for item in value]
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
            f"This fit is of your own model, {name}. Pass that model to load: dm.load(path, model)."
        )
    declared = {field.name: str(field.type) for field in dataclasses.fields(kinds[-1])}
    numeric = [name for name, kind in declared.items() if "float" in kind and "str" not in kind]
    return kinds[-1](**{name: _revived(value, name in numeric) for name, value in fields.items()})


def _revived(value: Any, numeric: bool) -> Any:
    """Version 1 wrote infinity as bare text, which only a `numeric` field tells from a name."""
    if isinstance(value, dict):
        if _is_float(value):
            return float(value["float"])
        for kind, base in (("block", Block), ("model", Model)):
            if value.keys() == {kind, "fields"}:
                return _build(base, value[kind], value["fields"])
        return {key: _revived(item, numeric) for key, item in value.items()}
    if isinstance(value, list):
        return tuple(_revived(item, numeric) for item in value)
    return math.inf if numeric and value == "inf" else value


def _is_float(value: Any) -> bool:
    return value in ({"float": "inf"}, {"float": "-inf"}, {"float": "nan"})


def agrees(saved: Any, own: Any, whole: bool = False) -> bool:
    """Whether a model has the saved fields. It may have more, which a later release added."""
    if _is_float(own) and not isinstance(saved, dict):
        return str(saved) == own["float"]
    if isinstance(saved, dict) and isinstance(own, dict):
        same = saved.keys() == own.keys() if whole else saved.keys() <= own.keys()
        return same and all(agrees(v, own[k], k != "fields") for k, v in saved.items())
    if isinstance(saved, list) and isinstance(own, list):
        return len(saved) == len(own) and all(map(partial(agrees, whole=True), saved, own))
    return saved == own or (saved is None and not whole)


def rebuild(saved: dict[str, Any], model: Model | None) -> Model:
    """Rebuild a model from a class that is already defined. A file never causes an import."""
    if model is None:
        model = _build(Model, saved["class"], saved["fields"])
    assert model is not None
    model = as_saved(saved, model)
    names = [p.name for p in model.parameters()]
    if names != saved["parameters"] or not agrees(saved["fields"], describe(model)["fields"]):
        raise InputError(
            f"The model differs from the saved one, a {saved['class']} with parameters "
            f"{saved['parameters']} and fields {saved['fields']}."
        )
    return model
