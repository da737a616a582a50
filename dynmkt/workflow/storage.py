"""The saved form of a study. docs/saving.md describes it."""

import dataclasses
import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from dynmkt import __version__
from dynmkt.data.calendar import Calendar
from dynmkt.data.panel import build
from dynmkt.data.records import Records
from dynmkt.data.summing import coarsen
from dynmkt.errors import InputError
from dynmkt.estimation.conservatism import Path
from dynmkt.estimation.solution import Solution
from dynmkt.models import Model
from dynmkt.models.blocks import Block
from dynmkt.workflow import fitting, recipes
from dynmkt.workflow.export import plain
from dynmkt.workflow.options import Options, Sampling
from dynmkt.workflow.study import Study

FORMAT, VERSION = "dynmkt-fit", 1
_MOST_BYTES = 2**33


def pack(study: Study) -> bytes:
    records, (kalman, robust, path, draws) = study.records, study.results
    rows = records.days or records
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "model": _describe(study.model),
        "options": _jsonable(dataclasses.asdict(_described(study.options))),
        "source": records.source,
        "calendar": dataclasses.asdict(rows.calendar),
        "keys": {name: plain(np.asarray(records.keys[name])) for name in records.keys},
        "columns": list(records.values),
        "facts": list(study.panel.inputs.facts),
        "money": records.money,
        "remarks": records.remarks,
        "status": study.status.tolist(),
        "reason": study.reason.tolist(),
    }
    arrays = {
        "rows/series": rows.series,
        "rows/ticks": rows.ticks,
        "train": study.panel.train,
    }
    arrays["rows/values"] = np.stack(list(rows.values.values()), axis=1)
    arrays |= {f"facts/{i}": own for i, own in enumerate(study.panel.inputs.facts.values())}
    solutions = {
        "draws": draws,
        "kalman": None if draws else kalman.solution,
        "robust": robust and robust.solution,
        "path": path and path.fits,
    }
    for group, solution in solutions.items():
        named = solution._asdict() if solution else {}
        arrays |= {f"{group}/{name}": array for name, array in named.items() if array is not None}
    arrays |= {"path/limit": path.limit} if path else {}

    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("manifest.json", json.dumps(manifest, allow_nan=False, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, array, allow_pickle=False)
    return buffer.getvalue()


def _described(options: Options) -> Options:
    if options.sampling is None:
        return options
    priors = {name: recipes.describe(prior) for name, prior in options.sampling.priors.items()}
    return dataclasses.replace(
        options, sampling=dataclasses.replace(options.sampling, priors=priors)
    )


def unpack(path: str | os.PathLike[str], model: Model | None) -> Study:
    try:
        with zipfile.ZipFile(os.path.expanduser(path)) as archive:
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
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            arrays = {
                name[:-4]: np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in names
            }
        return _restore(manifest, arrays, _model(manifest["model"], model))
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror or error}. Check the path."
        ) from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        NotImplementedError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(
            f"{path} is not a saved dynmkt fit, or is truncated or damaged ({error}). Save the fit "
            "again."
        ) from None


def _restore(manifest: dict[str, Any], arrays: dict[str, np.ndarray], model: Model) -> Study:
    status, reason = (np.array(manifest[name], object) for name in ("status", "reason"))
    records = Records(
        pd.DataFrame(manifest["keys"], pd.RangeIndex(len(status))),
        Calendar(**manifest["calendar"]),
        arrays["rows/series"],
        arrays["rows/ticks"],
        dict(zip(manifest["columns"], arrays["rows/values"].T, strict=True)),
        manifest["source"],
        tuple(manifest["money"]),
        tuple(manifest["remarks"]),
    )
    settings = manifest["options"]
    settings["gamma"] = settings["gamma"] and float(settings["gamma"])
    if given := settings.get("sampling"):
        priors = {name: recipes.revive(saved) for name, saved in given["priors"].items()}
        settings["sampling"] = Sampling(**given | {"priors": priors})
    options = Options.of(**settings.pop("layout"), **settings)
    if options.layout.sum_to is not None:
        records, _ = coarsen(records, model, options.layout.sum_to)

    def solution(group: str) -> Any:
        stored = f"{group}/params" in arrays
        return (
            Solution(*(arrays[f"{group}/{name}"] for name in Solution._fields)) if stored else None
        )

    facts = {name: arrays[f"facts/{i}"] for i, name in enumerate(manifest.get("facts", ()))}
    panel = build(records, model, options.gaps, train=arrays["train"], facts=facts)
    path = Path(solution("path"), arrays["path/limit"]) if "path/limit" in arrays else None
    known = solution("kalman"), solution("robust"), path
    if options.sampling is not None:
        from dynmkt.bayes.chains import Draws  # loads NumPyro

        known = Draws(**{n[6:]: array for n, array in arrays.items() if n.startswith("draws/")})
    return fitting.restore(model, records, panel, options, status, reason, known)


def _name(kind: type) -> str:
    """The catalogue's models go by their public names, so that their modules can move."""
    module = "dynmkt.models" if kind.__module__.startswith("dynmkt.") else kind.__module__
    return f"{module}.{kind.__qualname__}"


def _fields(module: eqx.Module) -> dict[str, Any]:
    return _jsonable({f.name: getattr(module, f.name) for f in dataclasses.fields(module)})


def _describe(model: Model) -> dict[str, Any]:
    try:
        fields = _fields(model)
    except TypeError:
        fields = None  # such as a function: the user must pass the model to `load`
    return {
        "class": _name(type(model)),
        "fields": fields,
        "parameters": [p.name for p in model.parameters()],
    }


def _jsonable(value: Any) -> Any:
    if isinstance(value, Block | Model):
        kind = "block" if isinstance(value, Block) else "model"
        return {kind: _name(type(value)), "fields": _fields(value)}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_jsonable(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if value == np.inf if isinstance(value, float) else False:
        return "inf"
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
    return kinds[-1](**_revived(fields))


def _revived(value: Any) -> Any:
    if isinstance(value, dict):
        for kind, base in (("block", Block), ("model", Model)):
            if value.keys() == {kind, "fields"}:
                return _build(base, value[kind], value["fields"])
        return {key: _revived(item) for key, item in value.items()}
    return tuple(map(_revived, value)) if isinstance(value, list) else value


def _model(saved: dict[str, Any], model: Model | None) -> Model:
    """Rebuild a model from a class that is already defined. A file never causes an import."""
    if model is None:
        model = _build(Model, saved["class"], saved["fields"])
    assert model is not None
    names = [p.name for p in model.parameters()]
    if names != saved["parameters"] or saved["fields"] not in (None, _describe(model)["fields"]):
        raise InputError(
            f"The model differs from the saved one, a {saved['class']} with parameters "
            f"{saved['parameters']} and fields {saved['fields']}."
        )
    return model
