"""The finished chunks of a long batch, kept on disk: see docs/reference/saved-format.md."""

import contextlib
import hashlib
import io
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from dynmkt.data.panel import Panel
from dynmkt.errors import InputError
from dynmkt.models import Model
from dynmkt.workflow.inference import tasks
from dynmkt.workflow.inference.results import Results
from dynmkt.workflow.jobs import codec, output, recipes
from dynmkt.workflow.jobs.job import changes
from dynmkt.workflow.spec.options import Options

FORMAT, VERSION = "dynmkt-checkpoint", 2
_REREAD = ". An older dynmkt began it, and may have misread the same file's dates or numbers"
_CHUNK = re.compile(r"chunk-\d+-\d+\.npz")


class Checkpoint:
    """A folder that belongs to one job, from the moment that the job starts.

    Each chunk bears a seal, which is a digest of the job, the chunk's name and its contents. A
    chunk that is damaged or is another job's breaks its seal, and is worked out again.

    Attributes:
        chunk_size: The one that the job began with.
    """

    def __init__(
        self, folder: str | os.PathLike[str], job: dict[str, Any], chunk_size: int, chosen: bool
    ) -> None:
        output.check_folder(folder)
        self.folder = output.expanded(folder)
        self._path = self.folder / "job.json"
        header = {"format": FORMAT, "version": VERSION, "chunk_size": chunk_size, "job": job}
        self._begun: dict[str, Any] = json.loads(json.dumps(header))
        self._is_first = self._claim()
        if not self._is_first:
            self._join(chosen)
        self.chunk_size = int(self._begun["chunk_size"])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        """Remove job.json if no chunk was finished, so that another job can use the folder."""
        with contextlib.suppress(OSError):
            if self._is_first and not self._chunks() and self._stored() == self._begun:
                self._path.unlink()

    def write(self, name: str, results: Results) -> None:
        if not self._claim() and self._stored() not in (self._begun, None):
            raise self._refusal("was taken over by another job while this one ran")
        arrays, buffer = codec.estimates(results), io.BytesIO()
        np.savez(buffer, allow_pickle=False, **arrays, seal=self._seal(name, arrays))
        output.write(self.folder, {f"chunk-{name}.npz": buffer.getvalue()})

    def read(self, name: str, model: Model, panel: Panel, options: Options) -> Results | None:
        """A chunk's results, or None if it must be worked out again."""
        if (arrays := self._arrays(name)) is None:
            return None
        try:
            known = codec.known(arrays)
        except (KeyError, TypeError):  # a chunk of format 1 has no seal to show that it is whole
            return None
        if options.sampling and options.sampling.lacks_particles(model, known.draws):
            return None
        if options.minimax and options.bootstrap and known.bootstrap is None:
            return None
        return tasks.replay(model, panel, options, known)

    def _claim(self) -> bool:
        """Write job.json unless there is one. Of two jobs that start together, only one can."""
        if self._path.exists():
            return False
        if (chunks := self._chunks()) and not any(map(self._arrays, chunks)):
            raise self._refusal("has chunks, but no job.json that can be read")
        return output.create(self._path, json.dumps(self._begun, indent=1).encode())

    def _join(self, chosen: bool) -> None:
        """Take up the job that the folder holds, if it is this one."""
        begun, chunks = self._stored(), self._chunks()
        if begun is None or (begun["version"] == 1 and not chunks):
            self._repair(chunks)
            return
        if begun["version"] > VERSION:
            raise self._refusal("is from a newer dynmkt")
        diffs = changes(begun["job"], self._begun["job"])
        if chosen and (size := self._begun["chunk_size"]) != begun["chunk_size"]:
            diffs.append(f"chunk_size was {begun['chunk_size']} and is now {size}")
        if diffs:
            running = "" if chunks else ", which is running or was killed before its first chunk"
            reread = _REREAD * (begun["version"] == 1 and "the data differ" in diffs)
            raise self._refusal(f"belongs to another job{running}: {'; '.join(diffs[:3])}{reread}")
        self._begun = begun

    def _repair(self, chunks: list[str]) -> None:
        """Replace a damaged job.json, if seals show that the job is this one or nothing is done."""
        if chunks and not any(map(self._arrays, chunks)):
            raise self._refusal("has chunks, but no job.json that can be read")
        start = json.dumps({"format": FORMAT}, indent=1).encode()[:-2]
        if not chunks and not start.startswith(_content(self._path)[: len(start)]):
            raise InputError(f"{self._path} is not dynmkt's. Name another checkpoint folder.")
        output.write(self.folder, {"job.json": json.dumps(self._begun, indent=1).encode()})

    def _stored(self) -> dict[str, Any] | None:
        """The folder's job.json, or None if it is damaged or is not dynmkt's."""
        try:
            begun = json.loads(_content(self._path))
            if begun["format"] != FORMAT:
                return None
            if begun["version"] <= VERSION:
                changes(begun["job"], self._begun["job"])  # it fails if a part is missing
            return begun if begun["version"] > VERSION or begun["chunk_size"] >= 1 else None
        except (ValueError, LookupError, TypeError):
            return None

    def _chunks(self) -> list[str]:
        names = (path.name for path in self.folder.glob("chunk-*.npz"))
        return [name[6:-4] for name in names if _CHUNK.fullmatch(name)]

    def _arrays(self, name: str) -> dict[str, np.ndarray] | None:
        """The arrays of a chunk that is whole and is this job's."""
        try:
            content = io.BytesIO(_content(self.folder / f"chunk-{name}.npz"))
            arrays = dict(np.load(content, allow_pickle=False))
            if "seal" not in arrays:
                return arrays if self._begun["version"] == 1 else None
            return arrays if str(arrays.pop("seal")) == self._seal(name, arrays) else None
        except Exception:  # a flipped bit can make zipfile and NumPy raise almost anything
            return None

    def _seal(self, name: str, arrays: Mapping[str, np.ndarray]) -> str:
        job = json.dumps([self._begun["job"], self._begun["chunk_size"], name], sort_keys=True)
        digest = hashlib.sha256(job.encode())
        for key in sorted(arrays):
            digest.update(key.encode() + np.asarray(arrays[key]).tobytes())
        return digest.hexdigest()

    def _refusal(self, why: str) -> InputError:
        return InputError(
            f"The checkpoint {self.folder} {why}. To start afresh, delete it or name another."
        )


def model_as_begun(folder: str | os.PathLike[str], model: Model) -> Model:
    """The model with the likelihood under which the folder's finished chunks were fitted."""
    folder = output.expanded(folder)
    with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError):
        if any(folder.glob("chunk-*.npz")):  # `Checkpoint` deals with a damaged job.json
            return recipes.as_saved(
                json.loads(_content(folder / "job.json"))["job"]["model"], model
            )
    return model


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return b""
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
