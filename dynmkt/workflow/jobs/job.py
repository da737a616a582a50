"""What identifies a job: its model, options and data, as plain values and digests."""

import dataclasses
import hashlib
import json
import re
from collections.abc import Iterator
from types import CodeType
from typing import Any

import equinox as eqx
import jax
import numpy as np

from dynmkt.data.records import Records
from dynmkt.models import Family, Model
from dynmkt.models.media.part import MediaPart
from dynmkt.workflow.jobs import codec, recipes
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.sampling_options import Sampling

_KNOWN = ("dynmkt.", "equinox.", "builtins", "abc", "collections.")
_BY_NAME = ("fixed", "priors", "inclusion", "starts", "bounds", "fields", "call")
_HASHED = {"data": "the data differ", "code": "the model or a prior differs"}


def describe(model: Model, records: Records, options: Options, **more: Any) -> dict[str, Any]:
    """All that a job's results depend on, as plain values."""
    priors = options.sampling and dict(options.sampling.priors)
    errors = options.sampling and options.sampling.errors
    parts = [*(priors or {}).values(), *[errors] * isinstance(errors, Family)]
    arrays: list[Any] = [records.series, records.ticks, *records.values.values()]
    arrays += filter(None, [records.calendar.pattern])
    return {
        "model": recipes.describe(model),
        "code": _digest([*_custom(model), *_custom(parts)]),
        "options": codec.settings(options),
        "call": more,
        "data": _digest([records.keys.to_csv(), list(records.values), records.calendar, *arrays]),
    }


def _custom(tree: Any) -> Iterator[Any]:
    """What plain values cannot describe: the user's classes and functions, and priors' parts."""
    if isinstance(tree, list | tuple):
        for item in tree:
            yield from _custom(item)
    elif isinstance(tree, eqx.Module):
        classes = (kind for kind in type(tree).__mro__ if not kind.__module__.startswith(_KNOWN))
        for kind in classes:
            members = (m for name, m in sorted(vars(kind).items()) if not name.startswith("__"))
            yield from (part for member in members for part in _code(member))
            yield from _custom([getattr(tree, field.name) for field in dataclasses.fields(tree)])
        if isinstance(tree, Model):  # one of the catalogue may hold the user's model or parts
            nodes = jax.tree.leaves(
                list(vars(tree).values()), lambda v: isinstance(v, Model | MediaPart)
            )
            yield from _custom([node for node in nodes if isinstance(node, Model | MediaPart)])
    elif code := list(_code(tree)):
        yield from code
    else:
        yield jax.tree.structure(tree)
        yield from jax.tree.leaves(tree)


def _code(member: Any) -> Iterator[Any]:
    """A function's bytecode, names and constants. A notebook keeps no source text."""
    for wrapped in ("method", "fget", "__func__", "__code__"):
        member = getattr(member, wrapped, member)
    if isinstance(member, CodeType):
        yield member.co_code, member.co_names
        for constant in member.co_consts:
            stable = sorted(map(str, constant)) if isinstance(constant, frozenset) else constant
            yield from _code(constant) if isinstance(constant, CodeType) else [stable]


def _digest(parts: list[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray | jax.Array):
            flat = np.asarray(part).ravel()
            for start in range(0, len(flat), 2**20):  # as floats, whatever type holds them
                digest.update(np.ascontiguousarray(flat[start : start + 2**20], float).data)
        else:
            digest.update(re.sub(r" at 0x\w+", "", str(part)).encode())
    return digest.hexdigest()


def changes(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """What differs between two jobs, in words.

    An option that the earlier job lacks was added by a later release, and had its default.
    """
    defaults = codec.settings(Options())
    options = defaults | before["options"]
    options["layout"] = defaults["layout"] | options["layout"]
    if options["sampling"]:
        sampling = codec.settings(Options(sampling=Sampling()))["sampling"]
        options["sampling"] = sampling | options["sampling"]
    return _changes(before | {"options": options}, json.loads(json.dumps(now)))


def _changes(before: Any, now: Any, name: str = "") -> list[str]:
    if isinstance(before, dict) and isinstance(now, dict) and name not in _BY_NAME:
        return [c for key in before for c in _changes(before[key], now.get(key), key)]
    if before == now or (name == "fields" and recipes.agrees(before, now)):
        return []
    return [_HASHED.get(name) or f"{name} was {json.dumps(before)} and is now {json.dumps(now)}"]
