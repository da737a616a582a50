"""A study as plain values that are strict JSON. docs/reference/cli.md describes the keys."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.report.findings import Findings
from dynmkt.report.naming import Naming
from dynmkt.workflow.analysis import checks, notes, tables
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.analysis.evidence import significance
from dynmkt.workflow.analysis.methods import minimax, pooled
from dynmkt.workflow.inference.check import Check
from dynmkt.workflow.jobs.codec import plain

SCHEMA_VERSION = 1


def rows(columns: Mapping[str, Any]) -> list[Any]:
    """Arrays of one shape as nested lists of dictionaries."""

    def gather(*parts: Any) -> Any:
        if parts and isinstance(parts[0], list):
            return [gather(*entries) for entries in zip(*parts, strict=True)]
        return dict(zip(columns, parts, strict=True))

    return gather(*(plain(np.asarray(values)) for values in columns.values()))


def extend(document: dict[str, Any], findings: Findings, more: dict[str, pd.DataFrame]) -> None:
    """Add tables to a study's dictionary: as lists of rows, or as one row if a series has one."""

    def add(entry: dict[str, Any], name: str, table: pd.DataFrame) -> None:
        entry[name] = rows(dict(table.reset_index().items()))
        if name == "returns":
            ends = {"estimate": "average", "lower": "average_lower", "upper": "average_upper"}
            entry["roi"] = dict(
                zip(table.index, rows({a: table[b] for a, b in ends.items()}), strict=True)
            )

    if "total_returns" in more:
        add(document, "returns", more.pop("total_returns"))
    for name, table in more.items():
        for i, series in enumerate(document["series"]):
            if not findings.ok[i]:
                series |= dict.fromkeys([name, *["roi"] * (name == "returns")])
            elif table.index.names[-1] in (None, *findings.keys):
                series[name] = rows(dict(table.iloc[[i]].items()))[0]
            else:
                add(series, name, findings.rows(table, i))


def naming(given: Naming) -> dict[str, Any]:
    """The labels and groups by column, if there are any."""
    return {name: dict(texts) for name, texts in vars(given).items() if texts}


def by_series(analysis: Analysis, entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each series' key and status, with an entry for each fitted one and nulls for the others."""
    fitted = dict(zip(analysis.fitted().tolist(), entries, strict=True))
    return [
        {"key": key, "status": status, **fitted.get(i, dict.fromkeys(entries[0]))}
        for i, (key, status) in enumerate(zip(keys(analysis), analysis.status, strict=True))
    ]


def interval_rows(columns: Mapping[Any, Any], more: tuple[str, ...] = ()) -> list[dict[str, Any]]:
    """Rows in which the columns x, x_lower and x_upper are one entry, with x as its estimate.

    `more` names other suffixes that join the entry if they are there, such as "se".
    """
    records = rows(columns)
    for name in (name for name in columns if f"{name}_lower" in columns):
        ends = [end for end in (*more, "lower", "upper") if f"{name}_{end}" in columns]
        for row in records:
            row[name] = {"estimate": row[name]} | {end: row.pop(f"{name}_{end}") for end in ends}
    return records


def nested(table: pd.DataFrame, count: int, levels: tuple[str, ...]) -> list[list[dict[str, Any]]]:
    """The `interval_rows` of each of `count` series. `levels` names the index's last levels."""
    flat = {name: table.index.get_level_values(i) for i, name in enumerate(levels, -len(levels))}
    records = interval_rows(flat | dict(table.items()))
    size = len(records) // count
    return [records[i * size : (i + 1) * size] for i in range(count)]


def keys(analysis: Analysis) -> list[dict[str, Any]]:
    return key_rows(analysis.panel.keys)


def key_rows(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return rows({name: frame[name] for name in frame}) if len(frame.columns) else [{}]


def to_dict(analysis: Analysis) -> dict[str, Any]:
    texts_of: list[list[str]] = [[] for _ in analysis.ok]
    for note in notes.collect(analysis):
        texts_of[note.series].append(note.text)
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
            keys(analysis),
            analysis.status,
            analysis.reason,
            texts_of,
            analysis.letters,
            _blocks(analysis),
            strict=True,
        )
    ]
    extras = {
        name: _blocks(branch)
        for name, branch in analysis.filters.items()
        if analysis.options.minimax
    }
    drivers = np.array(analysis.model.drivers, object)
    extras["could_be_zero"] = [
        drivers[doubtful].tolist() for doubtful in significance.could_be_zero(analysis)
    ]
    if analysis.structure:
        extras["structure"] = rows(analysis.structure)
    if analysis.results.path is not None:
        extras |= {
            "gamma_min": plain(analysis.gamma_min),
            "limit": tables.limits(analysis).tolist(),
            "path": _paths(analysis),
        }
    if names := analysis.options.pooled_names(analysis.model):
        shrunk = rows(pooled.by_series(analysis))
        extras["pooling"] = [dict(zip(names, entries, strict=True)) for entries in shrunk]
    for name, values in extras.items():
        for entry, value, ok in zip(series, values, analysis.ok, strict=True):
            entry[name] = value if ok else None
    verdicts = rows(dict(tables.verdicts(analysis).items()))
    for entry, verdict, done in zip(series, verdicts, checks.by_series(analysis), strict=True):
        entry |= verdict | {"checks": list(map(check_entry, done))}
    calendar = analysis.panel.calendar
    data = {
        "source": analysis.records.source,
        "period": calendar.period,
        "notes": list(analysis.records.notes),
    }
    if names:
        data["population"] = dict(zip(names, rows(pooled.population(analysis)), strict=True))
    return {"schema_version": SCHEMA_VERSION, **data, "series": series}


def check_entry(check: Check) -> dict[str, Any]:
    _, name, status, columns, message = check
    return {"name": name, "status": status, "columns": list(columns), "message": message}


def forecast_to_dict(analysis: Analysis, table: pd.DataFrame) -> dict[str, Any]:
    """A forecast with an entry in `series` for each series and scenario."""
    depth, several = len(analysis.panel.keys.columns), len(analysis.model.outcomes) > 1
    named = table.index.nlevels > depth + 1 + several
    levels = [np.asarray(table.index.get_level_values(i)) for i in range(table.index.nlevels)]
    columns = {"date": levels[named + depth]} | ({"outcome": levels[-1]} if several else {})
    points = defaultdict(list)
    for i, point in enumerate(rows(columns | {name: table[name] for name in table})):
        points[tuple(level[i] for level in levels[: named + depth])].append(point)
    series = [
        {
            "key": key,
            "status": status,
            "scenario": name,
            "forecast": points[((name,) if named else ()) + tuple(key.values())],
        }
        for name in (list(dict.fromkeys(levels[0].tolist())) if named else [None])
        for key, status in zip(keys(analysis), analysis.status, strict=True)
    ]
    return {"schema_version": SCHEMA_VERSION, **table.attrs, "series": series}


def _blocks(analysis: Analysis) -> list[dict[str, Any]]:
    """One filter's results for each series."""
    derived = rows(tables.derived_columns(analysis))
    scores = {sample: rows(measures) for sample, measures in analysis.accuracy.items()}

    tests = {name: rows(test._asdict()) for name, test in analysis.diagnostics(None).items()}

    def first(values: list[dict[str, Any]]) -> dict[str, Any]:
        named = dict(zip(analysis.model.outcomes, values, strict=True))
        return values[0] | ({"by_outcome": named} if len(named) > 1 else {})

    basis = minimax.basis(analysis) if analysis.options.minimax else {}
    blocks, (names, table) = rows(analysis.summary | basis), analysis.table
    for i, (block, params) in enumerate(zip(blocks, rows(_with_null_reasons(table)), strict=True)):
        block["params"] = dict(zip(names, params, strict=True))
        if analysis.options.sampling is not None:
            chances = zip(
                tables.effect_labels(analysis).tolist(),
                params[len(analysis.reported) :],
                strict=True,
            )
            block["inclusion"] = {
                n: p["inclusion"] for n, p in chances if p["inclusion"] is not None
            }
        block["derived"] = dict(zip(analysis.derived, derived[i], strict=True))
        block["in_sample"] = first(scores["in_sample"][i])
        block["diagnostics"] = (
            {n: first(test[i]) for n, test in tests.items()} if analysis.ok[i] else None
        )
        block["holdout"] = {
            sample: first(scores[sample][i]) for sample in scores if sample != "in_sample"
        } or None
    return blocks


def _paths(analysis: Analysis) -> list[list[dict[str, Any]]]:
    points, estimates = tables.path_columns(analysis)
    paths, names = rows(points), tables.parameter_names(analysis)
    for path, fits in zip(paths, rows(_with_null_reasons(estimates)), strict=True):
        for point, params in zip(path, fits, strict=True):
            point["params"] = dict(zip(names, params, strict=True))
    return paths


def _with_null_reasons(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    reason = columns["reason"].copy()
    reason[reason == ""] = None
    return columns | {"reason": reason}
