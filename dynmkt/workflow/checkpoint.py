"""The finished chunks of a long batch, kept on disk. docs/scale.md describes the format."""

import dataclasses
import hashlib
import io
import json
import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from types import CodeType
from typing import Any

import equinox as eqx
import jax
import numpy as np

from dynmkt.data.panel import Panel
from dynmkt.data.records import Records
from dynmkt.errors import InputError
from dynmkt.models import Model
from dynmkt.workflow import encoding, output, procedure
from dynmkt.workflow.options import Options
from dynmkt.workflow.procedure import Results

FORMAT, VERSION = "dynmkt-checkpoint", 1
_KNOWN = ("dynmkt.", "equinox.", "builtins", "abc", "collections.")


class Checkpoint:
    """A folder that belongs to one job. `chunk_size` is the one that the job began with."""

    def __init__(
        self, folder: str | os.PathLike[str], job: dict[str, Any], chunk_size: int, chosen: bool
    ) -> None:
        self.folder = Path(folder).expanduser()
        output.check_folder(self.folder)
        manifest = {"format": FORMAT, "version": VERSION, "chunk_size": chunk_size, "job": job}
        if not any(self.folder.glob("chunk-*.npz")):  # nothing is done, so nothing can be lost
            self._manifest, self.chunk_size = json.dumps(manifest, indent=1).encode(), chunk_size
            return
        self._manifest = None
        try:
            begun = json.loads((self.folder / "job.json").read_bytes())
            if begun["format"] != FORMAT or begun["version"] > VERSION:
                raise self._refusal("is from a newer dynmkt, or from another program")
            changes = _changes(begun["job"], json.loads(json.dumps(job)))
            self.chunk_size = int(begun["chunk_size"])
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError):
            raise self._refusal("has chunks, but no job.json that can be read") from None
        if chosen and chunk_size != self.chunk_size:
            changes.append(f"chunk_size was {self.chunk_size} and is now {chunk_size}")
        if changes:
            raise self._refusal(f"belongs to another job: {'; '.join(changes[:3])}")

    def _refusal(self, why: str) -> InputError:
        return InputError(
            f"The checkpoint {self.folder} {why}. To start afresh, delete it or name another."
        )

    def write(self, name: str, results: Results) -> None:
        if self._manifest is not None:
            output.write(self.folder, {"job.json": self._manifest})
        buffer, self._manifest = io.BytesIO(), None
        np.savez(buffer, allow_pickle=False, **encoding.estimates(results))
        output.write(self.folder, {f"chunk-{name}.npz": buffer.getvalue()})

    def read(self, name: str, model: Model, panel: Panel, options: Options) -> Results | None:
        """A chunk's results. One that is absent or damaged is None, and is worked out again."""
        try:
            content = (self.folder / f"chunk-{name}.npz").read_bytes()
            known = encoding.known(dict(np.load(io.BytesIO(content), allow_pickle=False)))
        except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
            return None
        return procedure.replay(model, panel, options, known)


def describe(model: Model, records: Records, options: Options, **more: Any) -> dict[str, Any]:
    """All that a job's results depend on, as plain values."""
    priors = options.sampling and dict(options.sampling.priors)
    arrays = [records.series, records.ticks, *records.values.values()]
    arrays += filter(None, [records.calendar.pattern])
    return {
        "model": encoding.describe(model),
        "code": _digest([*_own(model), *_own(list((priors or {}).values()))]),
        "options": encoding.settings(options),
        "call": more,
        "data": _digest([records.keys.to_csv(), list(records.values), records.calendar, *arrays]),
    }


def _own(tree: Any) -> Iterator[Any]:
    """What plain values cannot describe: the user's classes and functions, and priors' parts."""
    if isinstance(tree, list | tuple):
        for item in tree:
            yield from _own(item)
    elif isinstance(tree, eqx.Module):
        own = (kind for kind in type(tree).__mro__ if not kind.__module__.startswith(_KNOWN))
        for kind in own:
            members = (m for name, m in sorted(vars(kind).items()) if not name.startswith("__"))
            yield from (part for member in members for part in _code(member))
            yield from _own([getattr(tree, field.name) for field in dataclasses.fields(tree)])
        if isinstance(tree, Model):  # one of the catalogue may wrap the user's
            yield from _own([v for v in vars(tree).values() if isinstance(v, Model)])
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
    found = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray | jax.Array):
            flat = np.asarray(part).ravel()
            for start in range(0, len(flat), 2**20):  # as floats, whatever type holds them
                found.update(np.ascontiguousarray(flat[start : start + 2**20], float).data)
        else:
            found.update(re.sub(r" at 0x\w+", "", str(part)).encode())
    return found.hexdigest()


def _changes(before: Any, now: Any, name: str = "") -> list[str]:
    """What differs, in words. An option that a later version adds is not among the old keys."""
    if isinstance(before, dict) and isinstance(now, dict) and name not in _BY_NAME:
        return [c for key in before for c in _changes(before[key], now.get(key), key)]
    if before == now or (name == "fields" and encoding.agrees(before, now)):
        return []
    return [_HASHED.get(name) or f"{name} was {json.dumps(before)} and is now {json.dumps(now)}"]


_BY_NAME = ("fixed", "priors", "inclusion", "fields", "call")
_HASHED = {"data": "the data differ", "code": "the model or a prior differs"}
