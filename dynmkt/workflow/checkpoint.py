"""The finished chunks of a long batch, kept on disk. docs/scale.md describes the format."""

import contextlib
import hashlib
import inspect
import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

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


class Checkpoint:
    """A folder that belongs to one job. `chunk_size` is the one that the job began with."""

    def __init__(
        self, folder: str | os.PathLike[str], job: dict[str, Any], chunk_size: int, chosen: bool
    ) -> None:
        self.folder = Path(folder).expanduser()
        output.check_folder(self.folder)
        manifest = {"format": FORMAT, "version": VERSION, "chunk_size": chunk_size, "job": job}
        if not (self.folder / "job.json").exists():
            if any(self.folder.glob("chunk-*.npz")):
                raise self._refusal("has chunks but no job.json")
            output.write(self.folder, {"job.json": json.dumps(manifest, indent=1).encode()})
        try:
            begun = json.loads((self.folder / "job.json").read_bytes())
            if begun["format"] != FORMAT or begun["version"] > VERSION:
                raise self._refusal("is from a newer dynmkt, or from another program")
            changes = _changes(begun["job"], json.loads(json.dumps(job)))
            self.chunk_size: int = int(begun["chunk_size"])
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError):
            raise self._refusal("has a job.json that cannot be read") from None
        if chosen and chunk_size != self.chunk_size:
            changes.append(f"chunk_size was {self.chunk_size} and is now {chunk_size}")
        if changes:
            raise self._refusal(f"belongs to another job: {'; '.join(changes[:3])}")

    def _refusal(self, why: str) -> InputError:
        return InputError(
            f"The checkpoint {self.folder} {why}. To start afresh, delete it or name another."
        )

    def write(self, name: str, results: Results) -> None:
        buffer = io.BytesIO()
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
    return {
        "model": encoding.describe(model),
        "code": _digest([*_sources(model), *jax.tree.leaves((model, priors))]),
        "options": encoding.settings(options),
        "call": more,
        "data": _digest([records.keys.to_csv(), list(records.values), records.calendar, *arrays]),
    }


def _sources(model: Model) -> list[str]:
    """The text of the user's own classes, where Python can find it."""
    found = []
    for kind in type(model).__mro__:
        if issubclass(kind, Model) and not kind.__module__.startswith("dynmkt."):
            with contextlib.suppress(OSError, TypeError):
                found.append(inspect.getsource(kind))
    return found


def _digest(parts: list[Any]) -> str:
    found = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray | jax.Array):
            flat = np.asarray(part).ravel()
            for start in range(0, len(flat), 2**20):  # as floats, whatever type holds them
                found.update(np.ascontiguousarray(flat[start : start + 2**20], float).data)
        else:
            found.update(str(getattr(part, "__qualname__", part)).encode())
    return found.hexdigest()


def _changes(before: Any, now: Any, name: str = "") -> list[str]:
    """What differs, in words. An option that a later version adds is not among the old keys."""
    if isinstance(before, dict) and isinstance(now, dict) and name not in _BY_NAME:
        return [c for key in before for c in _changes(before[key], now.get(key), key)]
    if before == now:
        return []
    return [_HASHED.get(name) or f"{name} was {json.dumps(before)} and is now {json.dumps(now)}"]


_BY_NAME = ("fixed", "priors", "inclusion", "fields", "call")
_HASHED = {"data": "the data differ", "code": "the model or a prior differs"}
