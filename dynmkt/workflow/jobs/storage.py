"""The saved form of a study. docs/saving.md describes it."""

import dataclasses
import io
import json
import os
import zipfile
from typing import Any

import numpy as np
import pandas as pd

from dynmkt import __version__
from dynmkt.data.panel import build
from dynmkt.data.records import Records
from dynmkt.data.summing import coarsen
from dynmkt.data.time.calendar import Calendar
from dynmkt.data.time.patterns import Pattern
from dynmkt.errors import InputError
from dynmkt.forecasting import prediction
from dynmkt.models import Model
from dynmkt.workflow.analysis.export import plain
from dynmkt.workflow.inference.study import Study, WildCell
from dynmkt.workflow.jobs import codec, fitting, output

FORMAT, VERSION = "dynmkt-fit", 2
_MOST_BYTES = 2**33


def pack(study: Study) -> bytes:
    records = study.records
    rows = records.days or records
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "model": codec.describe(study.model),
        "options": codec.settings(study.options),
        "source": records.source,
        "calendar": dataclasses.asdict(rows.calendar),
        "keys": {name: plain(np.asarray(records.keys[name])) for name in records.keys},
        "columns": list(records.values),
        "facts": list(study.panel.inputs.facts),
        "money": records.money,
        "remarks": records.remarks,
        "status": study.status.tolist(),
        "reason": study.reason.tolist(),
        "wild_cells": [cell._asdict() for cell in study.wild_cells],
    }
    arrays = {
        "rows/series": rows.series,
        "rows/ticks": rows.ticks,
        "train": study.panel.train,
    }
    arrays["rows/values"] = np.stack(list(rows.values.values()), axis=1)
    arrays |= {f"facts/{i}": own for i, own in enumerate(study.panel.inputs.facts.values())}
    arrays |= codec.estimates(study.results)

    manifest["arrays"] = list(arrays)

    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("manifest.json", json.dumps(manifest, allow_nan=False, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, array, allow_pickle=False)
    return buffer.getvalue()


def unpack(path: str | os.PathLike[str], model: Model | None) -> Study:
    manifest, arrays = _open(path)
    try:
        return _restore(manifest, arrays, codec.rebuild(manifest["model"], model))
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise _damaged(path, error) from None


def _open(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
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
            if manifest["format"] != FORMAT:
                raise KeyError("format")
            if manifest["version"] > VERSION:
                raise InputError(
                    f"{path} has format version {manifest['version']}, from a newer dynmkt. This "
                    f"one reads up to version {VERSION}. Upgrade dynmkt."
                )
            # A damaged directory can hide entries. Format 1 does not list its arrays, but it gives
            # no entry the comment that would swallow those after it.
            if any(entry.comment for entry in archive.infolist()):
                raise ValueError("its directory is broken")
            held = [n.removesuffix(".npy") for n in archive.namelist() if n != "manifest.json"]
            return manifest, {
                name: np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
                for name in manifest.get("arrays", held)
            }
    except InputError:
        raise
    except Exception as error:  # a flipped bit can make zipfile and NumPy raise almost anything
        raise _damaged(path, error) from None


def _damaged(path: str | os.PathLike[str], error: Exception) -> InputError:
    return InputError(
        f"{path} is not a saved dynmkt fit, or is truncated or damaged ({error}). Save the fit "
        "again."
    )


def _restore(manifest: dict[str, Any], arrays: dict[str, np.ndarray], model: Model) -> Study:
    status, reason = (np.array(manifest[name], object) for name in ("status", "reason"))
    records = Records(
        pd.DataFrame(manifest["keys"], pd.RangeIndex(len(status))),
        _calendar(**manifest["calendar"]),
        arrays["rows/series"],
        arrays["rows/ticks"],
        dict(zip(manifest["columns"], arrays["rows/values"].T, strict=True)),
        manifest["source"],
        tuple(manifest["money"]),
        tuple(manifest["remarks"]),
    )
    options = codec.options(manifest["options"])
    if options.layout.sum_to is not None:
        records, _ = coarsen(records, model, options.layout.sum_to)
    facts = {name: arrays[f"facts/{i}"] for i, name in enumerate(manifest.get("facts", ()))}
    panel = build(records, model, options.gaps, train=arrays["train"], facts=facts)
    study = fitting.restore(model, records, panel, options, status, reason, codec.known(arrays))
    wild = tuple(WildCell(**cell) for cell in manifest.get("wild_cells", ()))
    study = dataclasses.replace(study, wild_cells=wild)
    if not manifest["model"]["class"].startswith("dynmkt.") and _rewritten(study):
        raise InputError(
            f"{type(model).__name__} no longer gives the likelihood that was saved, so its "
            "equations have changed. Restore them, or fit it again."
        )
    return study


def _calendar(pattern: dict[str, Any] | None = None, **fields: Any) -> Calendar:
    if pattern is None:
        return Calendar(**fields)
    starts, leaps = tuple(pattern["starts"]), tuple(pattern["leaps"])
    return Calendar(**fields, pattern=Pattern(pattern["cycle"], starts, leaps))


def _rewritten(study: Study) -> bool:
    """A posterior keeps no likelihood to check a user's class by."""
    if study.options.sampling is not None or not study.ok.any():
        return False
    now = study.filters["kalman"].run(prediction.log_densities, study.training).sum(axis=1)
    saved = study.results.kalman.solution.value
    return not np.allclose(now[study.ok], saved[study.ok], rtol=1e-4, atol=1e-2)
