"""A saved result as one zip archive. A study's holds what `codec` makes of it."""

import contextlib
import dataclasses
import io
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dynmkt.data.panel import build
from dynmkt.data.records import Records
from dynmkt.data.summing import coarsen
from dynmkt.errors import InputError
from dynmkt.forecasting import prediction
from dynmkt.models import Model
from dynmkt.models.base.wrapper import unwrapped
from dynmkt.report.naming import Naming
from dynmkt.version import __version__
from dynmkt.workflow.inference.check import Check
from dynmkt.workflow.inference.study import Study, WildCell
from dynmkt.workflow.jobs import codec, fitting, output, recipes
from dynmkt.workflow.spec.options import Options

FORMAT, VERSION = "dynmkt-fit", 2
GEO_FORMAT = "dynmkt-geo"
_VERSIONS = {FORMAT: VERSION, GEO_FORMAT: 1}
_MOST_BYTES = 2**33


def pack(study: Study, naming: Naming) -> bytes:
    described, arrays = codec.encode(study)
    described |= {"labels": dict(naming.labels), "groups": dict(naming.groups)}
    return zipped(FORMAT, described, arrays)


def zipped(kind: str, described: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> bytes:
    manifest = {"format": kind, "version": _VERSIONS[kind], "written_by": __version__} | described
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("manifest.json", json.dumps(manifest, allow_nan=False, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, array, allow_pickle=False)
    return buffer.getvalue()


def unpack(
    manifest: dict[str, Any], arrays: dict[str, np.ndarray], model: Model | None
) -> tuple[Study, Naming]:
    study = restore(recipes.rebuild(manifest["model"], model), **codec.decode(manifest, arrays))
    named = manifest.get("labels"), manifest.get("groups")
    return study, Naming().updated(study.model.drivers, *named)


@contextlib.contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report a missing or malformed entry as an `InputError` that names the damaged file."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise _damaged(path, error) from None


def unzipped(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        file = open(output.expanded(path), "rb")  # noqa: SIM115
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{path} cannot be read: {cause}. Check the path.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
                raise InputError(f"{path} unpacks to more than {_MOST_BYTES:,} bytes.")
            manifest = json.loads(archive.read("manifest.json"))
            if manifest["format"] not in _VERSIONS:
                raise KeyError("format")
            if manifest["version"] > (newest := _VERSIONS[manifest["format"]]):
                raise InputError(
                    f"{path} has format version {manifest['version']}, from a newer dynmkt. This "
                    f"one reads up to version {newest}. Upgrade dynmkt."
                )
            # A damaged directory can hide entries. Format 1 does not list its arrays, but it gives
            # no entry the comment that would swallow those after it.
            if any(entry.comment for entry in archive.infolist()):
                raise ValueError("its directory is broken")
            stored = [n.removesuffix(".npy") for n in archive.namelist() if n != "manifest.json"]
            return manifest, {
                name: np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
                for name in manifest.get("arrays", stored)
            }
    except InputError:
        raise
    except Exception as error:  # a flipped bit can make zipfile and NumPy raise almost anything
        raise _damaged(path, error) from None


def _damaged(path: str | os.PathLike[str], error: Exception) -> InputError:
    return InputError(
        f"{path} is not a saved dynmkt fit, or is truncated or damaged ({error}). Give the folder "
        "that a fit's --out wrote, or save the fit again."
    )


def restore(
    model: Model,
    records: Records,
    options: Options,
    train: np.ndarray,
    facts: dict[str, np.ndarray],
    wild_cells: list[WildCell],
    stress: list[Check],
    **outcome: Any,
) -> Study:
    if options.layout.sum_to is not None:
        records, _ = coarsen(records, model, options.layout.sum_to)
    if (sampling := options.sampling) and sampling.lacks_particles(model, outcome["known"].draws):
        options = dataclasses.replace(options, sampling=dataclasses.replace(sampling, particles=0))
    panel = build(records, model, options.gaps, train=train, facts=facts)
    study = fitting.restore(model, records, panel, options, **outcome)
    if not recipes.is_builtin(model) and _rewritten(study):
        raise InputError(
            f"{type(unwrapped(model)).__name__} no longer gives the likelihood that was saved, so "
            "its equations have changed. Restore them, or fit it again."
        )
    return dataclasses.replace(study, wild_cells=tuple(wild_cells), stress=tuple(stress))


def _rewritten(study: Study) -> bool:
    """Whether the model's likelihood differs from the saved one. A posterior saves none."""
    if study.options.sampling is not None or not study.ok.any():
        return False
    saved = study.results.kalman.solution
    now = study.map_fitted(prediction.log_densities, saved, study.training).sum(axis=1)
    return not np.allclose(now[study.ok], saved.value[study.ok], rtol=1e-4, atol=1e-2)
