"""A study as plain values that are strict JSON. docs/cli.md describes the keys."""

import datetime
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.report.findings import Findings
from dynmkt.workflow.analysis import notes, tables
from dynmkt.workflow.analysis.base import View
from dynmkt.workflow.inference.study import Study

SCHEMA_VERSION = 1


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


def rows(columns: Mapping[str, Any]) -> list[Any]:
    """Arrays of one shape as nested lists of dictionaries."""

    def gather(*parts: Any) -> Any:
        if parts and isinstance(parts[0], list):
            return [gather(*entries) for entries in zip(*parts, strict=True)]
        return dict(zip(columns, parts, strict=True))

    return gather(*(plain(np.asarray(values)) for values in columns.values()))


def extend(found: dict[str, Any], findings: Findings, more: dict[str, pd.DataFrame]) -> None:
    """Add tables to a study's dictionary: as lists of rows, or as one row if a series has one."""

    def add(entry: dict[str, Any], name: str, table: pd.DataFrame) -> None:
        entry[name] = rows(dict(table.reset_index().items()))
        if name == "returns":
            ends = {"estimate": "average", "lower": "average_lower", "upper": "average_upper"}
            entry["roi"] = dict(
                zip(table.index, rows({a: table[b] for a, b in ends.items()}), strict=True)
            )

    if "total_returns" in more:
        add(found, "returns", more.pop("total_returns"))
    for name, table in more.items():
        for i, series in enumerate(found["series"]):
            if not findings.ok[i]:
                series |= dict.fromkeys([name, *["roi"] * (name == "returns")])
            elif table.index.names[-1] in (None, *findings.keys):
                series[name] = rows(dict(table.iloc[[i]].items()))[0]
            else:
                add(series, name, findings.rows(table, i))


def keys(study: Study) -> list[dict[str, Any]]:
    frame = study.panel.keys
    return rows({name: frame[name] for name in frame}) if len(frame.columns) else [{}]


def to_dict(study: Study) -> dict[str, Any]:
    remarks: list[list[str]] = [[] for _ in study.ok]
    for note in notes.collect(study):
        remarks[note.series].append(note.text)
    series = [
        {
            "key": key,
            "status": status,
            "reason": reason or None,
            "notes": texts,
            "panel": panel,
            **block,
        }
        for key, status, reason, texts, panel, block in zip(
            keys(study),
            study.status,
            study.reason,
            remarks,
            study.letters,
            _blocks(study.chosen),
            strict=True,
        )
    ]
    extras = {name: _blocks(view) for name, view in study.filters.items() if study.options.minimax}
    drivers = np.array(study.model.drivers, object)
    extras["could_be_zero"] = [drivers[doubtful].tolist() for doubtful in study.could_be_zero]
    if study.results.path is not None:
        extras |= {
            "gamma_min": plain(study.gamma_min),
            "limit": tables.limits(study).tolist(),
            "path": _paths(study),
        }
    for name, values in extras.items():
        for entry, value, ok in zip(series, values, study.ok, strict=True):
            entry[name] = value if ok else None
    calendar = study.panel.calendar
    data = {
        "source": study.records.source,
        "period": calendar.period,
        "notes": list(study.records.remarks),
    }
    return {"schema_version": SCHEMA_VERSION, **data, "series": series}


def forecast_to_dict(study: Study, table: pd.DataFrame) -> dict[str, Any]:
    """A forecast with an entry in `series` for each series and scenario."""
    depth, several = len(study.panel.keys.columns), len(study.model.outcomes) > 1
    named = table.index.nlevels > depth + 1 + several
    levels = [np.asarray(table.index.get_level_values(i)) for i in range(table.index.nlevels)]
    columns = {"date": levels[named + depth]} | ({"outcome": levels[-1]} if several else {})
    found = defaultdict(list)
    for i, point in enumerate(rows(columns | {name: table[name] for name in table})):
        found[tuple(level[i] for level in levels[: named + depth])].append(point)
    series = [
        {
            "key": key,
            "status": status,
            "scenario": name,
            "forecast": found[((name,) if named else ()) + tuple(key.values())],
        }
        for name in (list(dict.fromkeys(levels[0].tolist())) if named else [None])
        for key, status in zip(keys(study), study.status, strict=True)
    ]
    return {"schema_version": SCHEMA_VERSION, **table.attrs, "series": series}


def _blocks(view: View) -> list[dict[str, Any]]:
    """One filter's results for each series."""
    study = view.study
    derived = {
        name: rows({"estimate": values[:, 0], "lower": values[:, 1], "upper": values[:, 2]})
        for name, values in view.derived.items()
    }
    scores = {sample: rows(measures) for sample, measures in view.accuracy.items()}

    tests = {name: rows(test._asdict()) for name, test in view.diagnostics(None).items()}

    def first(values: list[dict[str, Any]]) -> dict[str, Any]:
        each = dict(zip(study.model.outcomes, values, strict=True))
        return values[0] | ({"by_outcome": each} if len(each) > 1 else {})

    blocks, (names, table) = rows(view.summary), view.table
    for i, (block, params) in enumerate(zip(blocks, rows(_with_null_reasons(table)), strict=True)):
        block["params"] = dict(zip(names, params, strict=True))
        if study.options.sampling is not None:
            chances = zip(
                tables.effect_labels(study).tolist(), params[len(view.reported) :], strict=True
            )
            block["inclusion"] = {
                n: p["inclusion"] for n, p in chances if p["inclusion"] is not None
            }
        block["derived"] = {name: values[i] for name, values in derived.items()}
        block["in_sample"] = first(scores["in_sample"][i])
        block["diagnostics"] = (
            {n: first(test[i]) for n, test in tests.items()} if study.ok[i] else None
        )
        block["holdout"] = {
            sample: first(scores[sample][i]) for sample in scores if sample != "in_sample"
        } or None
    return blocks


def _paths(study: Study) -> list[list[dict[str, Any]]]:
    points, estimates = tables.path_columns(study)
    paths, names = rows(points), tables.parameter_names(study)
    for path, fits in zip(paths, rows(_with_null_reasons(estimates)), strict=True):
        for point, params in zip(path, fits, strict=True):
            point["params"] = dict(zip(names, params, strict=True))
    return paths


def _with_null_reasons(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    reason = columns["reason"].copy()
    reason[reason == ""] = None
    return columns | {"reason": reason}
