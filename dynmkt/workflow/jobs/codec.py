"""The saved format: the only module that knows the names under which things are stored.

The tables below pin those names, so renaming a field of a class means adding it to `_FIELDS`, and
changes no file. The integers of `Standing`, `Verdict` and `Limit` are stored as they are.
docs/reference/saved-format.md describes the format.
"""

import datetime
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.data.records import Records
from dynmkt.data.time.calendar import Calendar
from dynmkt.data.time.patterns import Pattern
from dynmkt.estimation.conservatism import Path
from dynmkt.estimation.refitting.bootstrap import Bootstrap
from dynmkt.estimation.refitting.pooling import Pooling
from dynmkt.estimation.solution import Solution
from dynmkt.workflow.inference.check import Check
from dynmkt.workflow.inference.results import Known, Results
from dynmkt.workflow.inference.study import Study, WildCell
from dynmkt.workflow.jobs import recipes
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.sampling_options import Sampling

STORED = {
    "solution": "params hessian_cov sandwich_cov standing tangled value inverse_gamma margin "
    "observations verdict rival rival_gap value_error",
    "draws": "params included diverged nu weights particles noise collapsed efficiency evidence "
    "evidence_error",
    "options": "layout money holdout gaps fixed shared method robust kappa gamma panel "
    "hold_variances path_points draws seed precision extension degree sampling starts bounds "
    "bootstrap pooled",
    "bootstrap": "cov replicates",
    "pooling": "separate shrinkage unit mean mean_se spread last_move",
    "layout": "date by date_format channel amount sum_to repeats",
    "sampling": "priors expected_size inclusion information errors method chains warmup draws "
    "particles lifts target_accept max_tree_depth stress",
    "calendar": "tick step day order pattern",
    "pattern": "cycle starts leaps",
    "check": "series name status columns message",
    "wild_cell": "series text is_serious",
}
_FIELDS = {("draws", "nu"): "tail_shape"}  # where a field's name is not the stored one


def _stored(kind: str, value: Any) -> dict[str, Any]:
    """An object's fields by their stored names."""
    return {key: getattr(value, _FIELDS.get((kind, key), key)) for key in STORED[kind].split()}


def _fields(kind: str, stored: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The inverse of `_stored`. What an earlier release did not store is left to its default."""
    keys = (key for key in STORED[kind].split() if prefix + key in stored)
    return {_FIELDS.get((kind, key), key): stored[prefix + key] for key in keys}


def estimates(results: Results) -> dict[str, np.ndarray]:
    """The part of some results from which the rest can be worked out again."""
    kalman, robust, path, draws, bootstrap, pooling = results.known
    groups = {"draws": draws, "kalman": kalman, "robust": robust, "path": path and path.fits}
    groups |= {"bootstrap": bootstrap, "pooling": pooling}
    return {
        f"{group}/{key}": array
        for group, value in groups.items()
        if value
        for key, array in _stored(group if group in STORED else "solution", value).items()
        if array is not None
    } | ({"path/limit": path.limit} if path else {})


def known(arrays: Mapping[str, np.ndarray]) -> Known:
    """The inverse of `estimates`."""
    if "draws/params" in arrays:
        from dynmkt.bayes.mcmc.chains import Draws  # loads NumPyro

        return Known(draws=Draws(**_fields("draws", arrays, "draws/")))

    def solution(group: str) -> Solution:
        return Solution(**_fields("solution", arrays, f"{group}/"))

    def group(name: str, kind: type) -> Any:
        stored = _fields(name, arrays, f"{name}/")
        return kind(**stored) if stored else None

    return Known(
        solution("kalman"),
        solution("robust") if "robust/params" in arrays else None,
        Path(solution("path"), arrays["path/limit"]) if "path/limit" in arrays else None,
        bootstrap=group("bootstrap", Bootstrap),
        pooling=group("pooling", Pooling),
    )


def settings(options: Options) -> dict[str, Any]:
    stored = _stored("options", options) | {"layout": _stored("layout", options.layout)}
    stored["gamma"] = "inf" if options.gamma == math.inf else options.gamma
    if (sampling := options.sampling) is not None:
        priors = {name: recipes.describe_prior(prior) for name, prior in sampling.priors.items()}
        stored["sampling"] = _stored("sampling", sampling) | {"priors": priors}
    return recipes.jsonable(stored)


def options(stored: dict[str, Any]) -> Options:
    """The inverse of `settings`."""
    stored = stored | {"gamma": stored["gamma"] and float(stored["gamma"])}
    if sampling := stored.get("sampling"):
        priors = {name: recipes.revive_prior(prior) for name, prior in sampling["priors"].items()}
        revived = {"priors": priors, "errors": recipes.revived(sampling["errors"], False)}
        stored["sampling"] = Sampling(**_fields("sampling", sampling | revived))
    return Options.of(**_fields("layout", stored.pop("layout")), **_fields("options", stored))


def encode(study: Study) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A study as a manifest of plain values, and arrays by name."""
    records, facts = study.records, study.panel.inputs.facts
    rows = records.days or records
    pattern = rows.calendar.pattern and _stored("pattern", rows.calendar.pattern)
    arrays = {"rows/series": rows.series, "rows/ticks": rows.ticks, "train": study.panel.train}
    arrays["rows/values"] = np.stack(list(rows.values.values()), axis=1)
    arrays |= {f"facts/{i}": values for i, values in enumerate(facts.values())}
    arrays |= estimates(study.results)
    return {
        "model": recipes.describe(study.model),
        "options": settings(study.options),
        "source": records.source,
        "calendar": _stored("calendar", rows.calendar) | {"pattern": pattern},
        "keys": {name: plain(np.asarray(records.keys[name])) for name in records.keys},
        "columns": list(records.values),
        "facts": list(facts),
        "money": records.money,
        "remarks": records.notes,
        "status": study.status.tolist(),
        "reason": study.reason.tolist(),
        "wild_cells": [_stored("wild_cell", cell) for cell in study.wild_cells],
        "stress": [_stored("check", check) for check in study.stress],
        "arrays": list(arrays),
    }, arrays


def decode(manifest: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """The inverse of `encode` but for the model, as the arguments of `storage.restore`."""
    calendar = _fields("calendar", manifest["calendar"])
    if pattern := calendar.get("pattern"):
        calendar["pattern"] = Pattern(**recipes.revived(_fields("pattern", pattern), False))
    records = Records(
        pd.DataFrame(manifest["keys"], pd.RangeIndex(len(manifest["status"]))),
        Calendar(**calendar),
        arrays["rows/series"],
        arrays["rows/ticks"],
        dict(zip(manifest["columns"], arrays["rows/values"].T, strict=True)),
        manifest["source"],
        tuple(manifest["money"]),
        tuple(manifest["remarks"]),
    )
    return {
        "records": records,
        "options": options(manifest["options"]),
        "train": arrays["train"],
        "facts": {name: arrays[f"facts/{i}"] for i, name in enumerate(manifest.get("facts", ()))},
        "status": np.array(manifest["status"], object),
        "reason": np.array(manifest["reason"], object),
        "known": known(arrays),
        "stress": [
            Check(**_fields("check", recipes.revived(c, False))) for c in manifest.get("stress", ())
        ],
        "wild_cells": [WildCell(**_fields("wild_cell", c)) for c in manifest.get("wild_cells", ())],
    }


def plain(value: Any) -> Any:
    """Python's own types, with None for any number that JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f":
            numbers = np.array(value, object)
            numbers[~np.isfinite(value)] = None
            return numbers.tolist()
        value = (value.astype("datetime64[D]") if value.dtype.kind == "M" else value).tolist()
    if isinstance(value, list):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    return value if value is None or isinstance(value, int | str) else str(value)
