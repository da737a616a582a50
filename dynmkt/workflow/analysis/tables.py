"""A study's arrays as labelled tables. The index is the series' key, then what each table adds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.errors import InputError
from dynmkt.estimation import conservatism
from dynmkt.estimation.conservatism import Limit
from dynmkt.estimation.solution import Verdict
from dynmkt.models.wrappers.curves import class_name
from dynmkt.workflow.analysis import media_checks
from dynmkt.workflow.analysis import notes as sentences
from dynmkt.workflow.analysis.base import Analysis, gamma, reported
from dynmkt.workflow.analysis.checks import by_series as checks_by_series
from dynmkt.workflow.analysis.methods import minimax, pooled
from dynmkt.workflow.inference.check import Check, verdict


def labelled(
    keys: pd.DataFrame, series: np.ndarray, levels: Mapping[str, Any], columns: Mapping[str, Any]
) -> pd.DataFrame:
    """A table whose rows belong to the given series, indexed by their keys and further levels."""
    arrays = [keys[name].to_numpy()[series] for name in keys] + list(levels.values())
    # A level gives way to a key column of the same name.
    names = [*keys, *(f"{name}_" if name in keys else name for name in levels)]
    if len(arrays) > 1:
        # Labels in their order of appearance keep the codes sorted, which `.loc` wants.
        ordered = [True] * len(keys.columns) + [name == "date" for name in levels]
        codes, labels = zip(
            *(pd.factorize(pd.Index(a), sort=o) for a, o in zip(arrays, ordered, strict=True)),
            strict=True,
        )
        return pd.DataFrame(columns, pd.MultiIndex(labels, codes, names=names))
    return pd.DataFrame(columns, pd.Index(arrays[0], name=names[0]) if arrays else None)


def grid(
    keys: pd.DataFrame, axes: Mapping[str, Sequence[Any]], columns: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """A table from arrays that broadcast to (series, *axes)."""
    shape = (len(keys), *map(len, axes.values()))
    series, *places = np.indices(shape).reshape(len(shape), -1)
    levels = {
        name: np.asarray(labels)[at]
        for (name, labels), at in zip(axes.items(), places, strict=True)
    }
    flat = {name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}
    return labelled(keys, series, levels, flat)


def parameter_names(analysis: Analysis) -> list[str]:
    return [parameter.name for parameter in analysis.model.parameters()]


def effect_labels(analysis: Analysis) -> np.ndarray:
    """Each parameter's name, or its column's if it is that column's only one."""
    parameters = analysis.model.parameters()
    owners = [p.column for p in parameters]
    return np.array(
        [p.column if p.column and owners.count(p.column) == 1 else p.name for p in parameters]
    )


def series(analysis: Analysis) -> pd.DataFrame:
    path = analysis.results.path
    columns = {
        "status": analysis.status,
        "reason": analysis.reason,
        "panel": analysis.letters,
        "observations": (
            ~np.isnan(analysis.panel.y) & analysis.panel.before(analysis.panel.train)[..., None]
        ).sum(axis=(1, 2)),
        **{name: analysis.structure[name] for name in list(analysis.structure)[:1]},
        **analysis.summary,
    }
    # The road map tests the Kalman residuals for normality, whichever filter it then chooses.
    columns |= {
        name: analysis.filters["kalman"].summary[name] for name in ("jarque_bera", "jarque_bera_p")
    }
    if path is not None:
        columns |= {
            "gamma_min": np.where(analysis.ok, analysis.gamma_min, np.nan),
            "limit": limits(analysis),
        }
    if analysis.options.minimax:
        columns |= minimax.basis(analysis)
    return grid(analysis.panel.keys, {}, columns)


def limits(analysis: Analysis) -> np.ndarray:
    """What set each series' γ_min."""
    assert analysis.results.path is not None
    names = np.array([*(limit.name.lower() for limit in Limit), None], object)
    return names[np.where(analysis.ok, analysis.results.path.limit, -1)]


def params(analysis: Analysis) -> pd.DataFrame:
    names, table = analysis.table
    order = ("estimate", "se", "se_sandwich", "lower", "upper", "at_bound", "reason")
    order += ("se_bootstrap", "paper_lower", "paper_upper") * analysis.options.minimax
    return grid(analysis.panel.keys, {"parameter": names}, {name: table[name] for name in order})


def panels(analysis: Analysis) -> pd.DataFrame:
    branches = analysis.filters.values()
    estimate = np.stack([branch.params["estimate"] for branch in branches for _ in "AB"], axis=1)
    se = np.stack(
        [branch.params[kind] for branch in branches for kind in ("se", "se_sandwich")], axis=1
    )
    axes = {"panel": list("ABCD"[: 2 * len(branches)]), "parameter": parameter_names(analysis)}
    t = np.divide(estimate, se, np.full(se.shape, np.nan), where=se > 0)
    return grid(analysis.panel.keys, axes, {"estimate": estimate, "se": se, "t": t})


def derived(analysis: Analysis) -> pd.DataFrame:
    return grid(
        analysis.panel.keys, {"quantity": list(analysis.derived)}, derived_columns(analysis)
    )


def derived_columns(analysis: Analysis) -> dict[str, np.ndarray]:
    """Each column as (series, quantity). A minimax fit has the paper's intervals too."""

    def stacked(by_name: dict[str, np.ndarray]) -> np.ndarray:
        return np.stack(list(by_name.values())).T if by_name else np.zeros((3, len(analysis.ok), 0))

    estimate, lower, upper = stacked(analysis.derived)
    columns = {"estimate": estimate, "lower": lower, "upper": upper}
    if analysis.options.minimax:
        _, columns["paper_lower"], columns["paper_upper"] = stacked(analysis.paper.derived)
    return columns


def pooling(analysis: Analysis) -> pd.DataFrame:
    names = analysis.options.pooled_names(analysis.model)
    return grid(analysis.panel.keys, {"parameter": names}, pooled.by_series(analysis))


def population(analysis: Analysis) -> pd.DataFrame:
    names = analysis.options.pooled_names(analysis.model)
    return pd.DataFrame(pooled.population(analysis), pd.Index(names, name="parameter"))


def accuracy(analysis: Analysis) -> pd.DataFrame:
    filters, samples = analysis.filters, analysis.filters["kalman"].accuracy
    columns = {
        measure: np.array(
            [[branch.accuracy[s][measure] for s in samples] for branch in filters.values()]
        ).transpose(2, 0, 1, 3)
        for measure in samples["in_sample"]
    }
    axes = {"filter": list(filters), "sample": list(samples), "outcome": analysis.model.outcomes}
    return by_outcome(analysis, grid(analysis.panel.keys, axes, columns))


def path_columns(analysis: Analysis) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The path's (series, point) columns, and its (series, point, parameter) columns."""
    path = analysis.results.path
    assert path is not None
    ok, values = analysis.ok[:, None] & (path.fits.verdict == Verdict.OK), path.fits.value
    gammas = gamma(path.fits.inverse_gamma)
    points = {
        "gamma": gammas,
        "kappa": conservatism.kappa(gammas, gammas[:, -1:]),
        "criterion": np.where(ok, values, np.nan),
        "statistic": conservatism.statistic(np.where(ok, values, np.nan), values[:, :1]),
        "guaranteed": ok & (path.fits.margin > 0),
    }
    return points, reported(path.fits, ok)


def path(analysis: Analysis) -> pd.DataFrame:
    points, estimates = path_columns(analysis)
    axes = {
        "point": range(analysis.options.path_points + 1),
        "parameter": parameter_names(analysis),
    }
    columns = {name: values[..., None] for name, values in points.items()} | estimates
    return grid(analysis.panel.keys, axes, columns)


def over_time(
    analysis: Analysis, wanted: np.ndarray, columns: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """A table by date, from (series, time, outcome) arrays and a (series, time) mask."""
    panel, shape = analysis.panel, (*wanted.shape, len(analysis.model.outcomes))
    series, time, outcome = cells = np.nonzero(np.broadcast_to(wanted[..., None], shape))
    levels = {
        "date": panel.dates(series, time),
        "outcome": np.array(analysis.model.outcomes)[outcome],
    }
    flat = {name: np.broadcast_to(values, shape)[cells] for name, values in columns.items()}
    return by_outcome(analysis, labelled(panel.keys, series, levels, flat))


def predictions(analysis: Analysis) -> pd.DataFrame:
    panel = analysis.panel
    mean, lower, upper = analysis.band("one_step")
    columns = {"actual": analysis.outcomes, "mean": mean, "lower": lower, "upper": upper}
    columns["residual"] = np.where(np.isnan(mean), np.nan, analysis.estimates.one_step.residuals)
    columns["holdout"] = ~panel.before(panel.train)[..., None]
    return over_time(analysis, panel.before(panel.extent), columns)


def cumulative(analysis: Analysis) -> pd.DataFrame:
    table = predictions(analysis).dropna(subset=["actual", "mean"])
    table = table.loc[table["holdout"]] if analysis.held_out else table
    levels = [table.index.get_level_values(i) for i in range(table.index.nlevels)]
    dates = levels[depth := len(analysis.panel.keys.columns)]
    levels[depth] = pd.Index(getattr(dates, "year", ["all"] * len(dates)), name="year")
    groups = table[["actual", "mean"]].groupby(levels, sort=False)
    sums = pd.DataFrame(groups.sum()).rename(columns={"mean": "predicted"})
    return sums.assign(periods=groups.size())


def states(analysis: Analysis) -> pd.DataFrame:
    panel, paths = analysis.panel, analysis.paths
    if not paths:
        raise InputError(f"This {class_name(analysis.model)} model names no states.")
    values = np.array(list(paths.values())).transpose(1, 2, 0, 3)
    columns: dict[str, Any] = dict(zip(("estimate", "lower", "upper"), values, strict=True))
    return by_state(
        analysis, "state", list(paths), panel.before(panel.length) & analysis.ok[:, None], columns
    )


def by_state(
    analysis: Analysis, level: str, names: list[str], wanted: np.ndarray, columns: Mapping[str, Any]
) -> pd.DataFrame:
    """A table by name and date, from (series, name, time) arrays and a (series, time) mask."""
    panel, shape = analysis.panel, (len(wanted), len(names), wanted.shape[1])
    series, name, time = cells = np.nonzero(np.broadcast_to(wanted[:, None], shape))
    levels = {level: np.array(names)[name], "date": panel.dates(series, time)}
    flat = {column: np.broadcast_to(values, shape)[cells] for column, values in columns.items()}
    return labelled(panel.keys, series, levels, flat)


def diagnostics(analysis: Analysis, lags: int | None) -> pd.DataFrame:
    tests = analysis.diagnostics(lags)
    columns = {
        name: np.where(
            analysis.ok[:, None, None],
            np.stack([test[i] for test in tests.values()], axis=1),
            np.nan,
        )
        for i, name in enumerate(("statistic", "df", "p_value"))
    }
    axes = {"test": list(tests), "outcome": analysis.model.outcomes}
    return by_outcome(analysis, grid(analysis.panel.keys, axes, columns))


def notes(analysis: Analysis) -> pd.DataFrame:
    notes = sentences.collect(analysis)
    series = np.array([note.series for note in notes], int)
    levels = {"kind": [note.kind for note in notes]}
    return labelled(analysis.panel.keys, series, levels, {"text": [note.text for note in notes]})


def checks(analysis: Analysis) -> pd.DataFrame:
    return of_checks(analysis.panel.keys, checks_by_series(analysis))


def of_checks(keys: pd.DataFrame, by_series: list[list[Check]]) -> pd.DataFrame:
    rows = [check for checks in by_series for check in checks]
    series, names, status, named, message = zip(*rows, strict=True)
    columns = {"status": status, "columns": list(map(", ".join, named)), "message": message}
    return labelled(keys, np.array(series), {"check": names}, columns)


def verdicts(analysis: Analysis) -> pd.DataFrame:
    columns = {"verdict": np.array(list(map(verdict, checks_by_series(analysis))), object)}
    if analysis.model.reporting.media_checks:
        columns["media_share"] = media_checks.media_share(analysis)
    return grid(analysis.panel.keys, {}, columns)


def by_outcome(analysis: Analysis, table: pd.DataFrame) -> pd.DataFrame:
    """Drop the last level, which names the outcome, if there is only one."""
    return table if len(analysis.model.outcomes) > 1 else table.droplevel(-1)
