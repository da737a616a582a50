"""A study's arrays as labelled tables. The index is the series' key, then what each table adds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.errors import InputError
from dynmkt.estimation import conservatism
from dynmkt.estimation.conservatism import Limit
from dynmkt.estimation.solution import Verdict
from dynmkt.workflow.analysis import notes as remarks
from dynmkt.workflow.analysis.base import gamma, reported
from dynmkt.workflow.inference.study import Study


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


def parameter_names(study: Study) -> list[str]:
    return [parameter.name for parameter in study.model.parameters()]


def effect_labels(study: Study) -> np.ndarray:
    """Each parameter's name, or its column's if it is that column's only one."""
    parameters = study.model.parameters()
    owners = [p.column for p in parameters]
    return np.array(
        [p.column if p.column and owners.count(p.column) == 1 else p.name for p in parameters]
    )


def series(study: Study) -> pd.DataFrame:
    view, path = study.chosen, study.results.path
    columns = {
        "status": study.status,
        "reason": study.reason,
        "panel": study.letters,
        "observations": (
            ~np.isnan(study.panel.y) & study.panel.before(study.panel.train)[..., None]
        ).sum(axis=(1, 2)),
        **view.summary,
    }
    # The road map tests the Kalman residuals for normality, whichever filter it then chooses.
    columns |= {
        name: study.filters["kalman"].summary[name] for name in ("jarque_bera", "jarque_bera_p")
    }
    if path is not None:
        columns |= {
            "gamma_min": np.where(study.ok, study.gamma_min, np.nan),
            "limit": limits(study),
        }
    return grid(study.panel.keys, {}, columns)


def limits(study: Study) -> np.ndarray:
    """What set each series' γ_min."""
    assert study.results.path is not None
    names = np.array([*(limit.name.lower() for limit in Limit), None], object)
    return names[np.where(study.ok, study.results.path.limit, -1)]


def params(study: Study) -> pd.DataFrame:
    names, found = study.chosen.table
    order = ("estimate", "se", "se_sandwich", "lower", "upper", "at_bound", "reason")
    return grid(study.panel.keys, {"parameter": names}, {name: found[name] for name in order})


def panels(study: Study) -> pd.DataFrame:
    views = study.filters.values()
    estimate = np.stack([view.params["estimate"] for view in views for _ in "AB"], axis=1)
    se = np.stack([view.params[kind] for view in views for kind in ("se", "se_sandwich")], axis=1)
    axes = {"panel": list("ABCD"[: 2 * len(views)]), "parameter": parameter_names(study)}
    t = np.divide(estimate, se, np.full(se.shape, np.nan), where=se > 0)
    return grid(study.panel.keys, axes, {"estimate": estimate, "se": se, "t": t})


def derived(study: Study) -> pd.DataFrame:
    found = study.chosen.derived
    values = np.stack(list(found.values()), axis=1) if found else np.zeros((len(study.ok), 0, 3))
    columns = {name: values[..., i] for i, name in enumerate(("estimate", "lower", "upper"))}
    return grid(study.panel.keys, {"quantity": list(found)}, columns)


def accuracy(study: Study) -> pd.DataFrame:
    views, samples = study.filters, study.filters["kalman"].accuracy
    columns = {
        measure: np.array(
            [[view.accuracy[s][measure] for s in samples] for view in views.values()]
        ).transpose(2, 0, 1, 3)
        for measure in samples["in_sample"]
    }
    axes = {"filter": list(views), "sample": list(samples), "outcome": study.model.outcomes}
    return by_outcome(study, grid(study.panel.keys, axes, columns))


def path_columns(study: Study) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The path's (series, point) columns, and its (series, point, parameter) columns."""
    path = study.results.path
    assert path is not None
    ok, values = study.ok[:, None] & (path.fits.verdict == Verdict.OK), path.fits.value
    gammas = gamma(path.fits.inverse_gamma)
    points = {
        "gamma": gammas,
        "kappa": conservatism.kappa(gammas, gammas[:, -1:]),
        "criterion": np.where(ok, values, np.nan),
        "statistic": conservatism.statistic(np.where(ok, values, np.nan), values[:, :1]),
        "guaranteed": ok & (path.fits.margin > 0),
    }
    return points, reported(path.fits, ok)


def path(study: Study) -> pd.DataFrame:
    points, estimates = path_columns(study)
    axes = {"point": range(study.options.path_points + 1), "parameter": parameter_names(study)}
    columns = {name: values[..., None] for name, values in points.items()} | estimates
    return grid(study.panel.keys, axes, columns)


def over_time(study: Study, wanted: np.ndarray, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """A table by date, from (series, time, outcome) arrays and a (series, time) mask."""
    panel, shape = study.panel, (*wanted.shape, len(study.model.outcomes))
    series, time, outcome = cells = np.nonzero(np.broadcast_to(wanted[..., None], shape))
    levels = {
        "date": panel.dates(series, time),
        "outcome": np.array(study.model.outcomes)[outcome],
    }
    flat = {name: np.broadcast_to(values, shape)[cells] for name, values in columns.items()}
    return by_outcome(study, labelled(panel.keys, series, levels, flat))


def predictions(study: Study) -> pd.DataFrame:
    panel, view = study.panel, study.chosen
    mean, lower, upper = view.band("one_step")
    columns = {"actual": study.outcomes, "mean": mean, "lower": lower, "upper": upper}
    columns["residual"] = np.where(np.isnan(mean), np.nan, view.estimates.one_step.residuals)
    columns["holdout"] = ~panel.before(panel.train)[..., None]
    return over_time(study, panel.before(panel.extent), columns)


def cumulative(study: Study) -> pd.DataFrame:
    table = predictions(study).dropna(subset=["actual", "mean"])
    table = table.loc[table["holdout"]] if study.held_out else table
    levels = [table.index.get_level_values(i) for i in range(table.index.nlevels)]
    dates = levels[depth := len(study.panel.keys.columns)]
    levels[depth] = pd.Index(getattr(dates, "year", ["all"] * len(dates)), name="year")
    groups = table[["actual", "mean"]].groupby(levels, sort=False)
    found = pd.DataFrame(groups.sum()).rename(columns={"mean": "predicted"})
    return found.assign(periods=groups.size())


def states(study: Study) -> pd.DataFrame:
    panel, found = study.panel, study.chosen.paths
    if not found:
        raise InputError(f"This {type(study.model).__name__} model names no states.")
    values = np.array(list(found.values())).transpose(1, 2, 0, 3)
    columns: dict[str, Any] = dict(zip(("estimate", "lower", "upper"), values, strict=True))
    return by_state(
        study, "state", list(found), panel.before(panel.length) & study.ok[:, None], columns
    )


def by_state(
    study: Study, level: str, names: list[str], wanted: np.ndarray, columns: Mapping[str, Any]
) -> pd.DataFrame:
    """A table by name and date, from (series, name, time) arrays and a (series, time) mask."""
    panel, shape = study.panel, (len(wanted), len(names), wanted.shape[1])
    series, name, time = cells = np.nonzero(np.broadcast_to(wanted[:, None], shape))
    levels = {
        level: np.array(names)[name],
        "date": panel.dates(series, time),
    }
    flat = {column: np.broadcast_to(values, shape)[cells] for column, values in columns.items()}
    return labelled(panel.keys, series, levels, flat)


def diagnostics(study: Study, lags: int | None) -> pd.DataFrame:
    found = study.chosen.diagnostics(lags)
    columns = {
        name: np.where(
            study.ok[:, None, None], np.stack([test[i] for test in found.values()], axis=1), np.nan
        )
        for i, name in enumerate(("statistic", "df", "p_value"))
    }
    axes = {"test": list(found), "outcome": study.model.outcomes}
    return by_outcome(study, grid(study.panel.keys, axes, columns))


def notes(study: Study) -> pd.DataFrame:
    found = remarks.collect(study)
    series = np.array([note.series for note in found], int)
    levels = {"kind": [note.kind for note in found]}
    return labelled(study.panel.keys, series, levels, {"text": [note.text for note in found]})


def by_outcome(study: Study, table: pd.DataFrame) -> pd.DataFrame:
    """Drop the last level, which names the outcome, if there is only one."""
    return table if len(study.model.outcomes) > 1 else table.droplevel(-1)
