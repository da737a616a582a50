"""Forecasts under future spending."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynmkt.data import intake
from dynmkt.data.panel import Panel
from dynmkt.data.records import Records, describe
from dynmkt.data.table import Table
from dynmkt.errors import InputError, counted, listing, one_of, require_integer, warn
from dynmkt.estimation.solution import Standing
from dynmkt.workflow.analysis import controls, spans, tables
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.inference.outliers import ABSURD
from dynmkt.workflow.spec import usage

MOST_PERIODS = 5000
RULES = {
    "mean": "at its training mean",
    "last": "at its last value",
    "zero": "at zero",
    "repeat": "to a repeat of its latest schedule",
    "last_year": "to the same periods a year before",
}


class Scenario(NamedTuple):
    """A panel that runs into the future, and a (series, time) mask of the periods to forecast."""

    panel: Panel
    wanted: np.ndarray


def build(
    analysis: Analysis, future: Any, periods: int | None, spend: str | None
) -> tuple[dict[Any, Scenario], str]:
    """The scenarios by name, which is None for a lone one, and a sentence on what they assume."""
    analysis.fitted()
    if periods is not None:
        check_periods(analysis, periods)
    if future is None:
        if periods is None:
            raise InputError("A forecast needs a table of future inputs, or a number of periods.")
        one_of(
            "spend",
            spend := spend or ("repeat" if analysis.model.media_terms.flighted else "mean"),
            tuple(RULES),
        )
        scenarios = {None: _by_rule(analysis, periods, spend)}
        basis = _basis(analysis, spend)
    elif spend is not None:
        raise InputError("Give either future inputs or a rule for spend, not both.")
    else:
        scenarios = _from_tables(analysis, _tables(analysis, future), periods)
        has_inputs = bool(analysis.model.media or analysis.model.controls)
        basis = "The forecast takes spend and controls as given." * has_inputs
    return scenarios, basis


def _basis(analysis: Analysis, spend: str) -> str:
    model, carried = analysis.model, controls.continuations(analysis)
    clauses = [f"each channel {RULES[spend]}"] * bool(model.media)
    rule = RULES[spend if spend == "last_year" else "mean"]
    if (exposure := model.column_roles.exposure) and exposure not in carried:
        clauses.append(f"the exposure '{exposure}' {rule}")
    if set(model.drivers) - {*model.media, *carried}:
        clauses.append(f"each {'other ' * bool(carried)}control {rule}")
    holds = f"The forecast holds {', and '.join(clauses)}." * bool(clauses)
    return f"{controls.assumption(analysis)} {holds}".strip()


def check_periods(analysis: Analysis, periods: int, least: int = 1) -> None:
    require_integer("periods", periods, least)
    analysis.panel.require_room(periods, "periods", MOST_PERIODS)


def forecast(
    analysis: Analysis,
    future: Any,
    periods: int | None,
    spend: str | None,
    parameter_uncertainty: bool,
) -> pd.DataFrame:
    scenarios, basis = build(analysis, future, periods, spend)
    if future is None and (assumed := controls.assumption(analysis)):
        warn(assumed)
    parameter_uncertainty |= analysis.options.sampling is not None
    by_name = {
        name: _project(analysis, scenario, parameter_uncertainty)
        for name, scenario in scenarios.items()
    }
    table = by_name.get(None)
    if table is None:
        level = "scenario_" if "scenario" in analysis.panel.keys else "scenario"
        table = pd.concat(by_name, names=[level])
    table.attrs = {
        "parameter_uncertainty": parameter_uncertainty,
        "basis": f"{basis} {analysis.basis(parameter_uncertainty)}".strip(),
    }
    return table


def _by_rule(analysis: Analysis, periods: int, spend: str) -> Scenario:
    panel, model = analysis.panel, analysis.model
    if spend in ("repeat", "last_year"):
        longer = controls.continued(analysis, panel, panel.extent, periods, {})
        wanted = longer.before(panel.extent + periods) & ~longer.before(panel.extent)
        names, cycle, carried = model.media, periods, controls.continuations(analysis)
        if spend == "last_year":
            names, cycle = (*model.media, *model.controls), spans.year(panel.calendar)
            if not has_year(analysis):
                raise InputError(
                    "The same periods last year need a year of dated data in every series. Give a "
                    "table of future inputs, or use 'repeat' for the latest periods."
                )
        for name in names:
            repeats = ~carried[name].is_carried if name in carried else np.ones(len(panel), bool)
            values = latest(analysis, name, periods, cycle)[repeats]
            longer.inputs.columns[name][:, model.lag :][wanted & repeats[:, None]] = values.ravel()
        return Scenario(longer, wanted)
    last = np.arange(len(panel)), panel.extent - 1 + model.lag
    levels = {
        name: {
            "mean": panel.inputs.means[name],
            "last": panel.inputs.columns[name][last],
            "zero": 0.0,
        }[spend]
        for name in model.media
    }
    longer = controls.continued(analysis, panel, panel.extent, periods, levels)
    return Scenario(longer, longer.before(panel.extent + periods) & ~longer.before(panel.extent))


def has_year(analysis: Analysis) -> bool:
    """Whether every fitted series has a year of dated periods to repeat."""
    return 0 < spans.year(analysis.panel.calendar) <= analysis.panel.extent[analysis.ok].min()


def latest(analysis: Analysis, column: str, periods: int, back: int | None = None) -> np.ndarray:
    """`periods` values of an input for each series, from `back` periods before its end.

    By default they are its last ones. They start over again when they run out.
    """
    end = analysis.panel.extent[:, None]
    cycle = np.clip(end, 1, back or periods)
    times = np.maximum(end - cycle, 0) + np.arange(periods) % cycle + analysis.model.lag
    return np.take_along_axis(analysis.panel.inputs.columns[column], times, axis=1)


def _tables(analysis: Analysis, future: Any) -> Mapping[Any, Table]:
    """The scenarios by name: a dictionary of tables, one with a scenario column, or just one."""
    if isinstance(future, Mapping):
        if not future:
            raise InputError("There are no scenarios to forecast.")
        return {str(name): Table(data, f"scenario '{name}'") for name, data in future.items()}
    table = Table(future, "the future inputs")
    used = (*analysis.panel.keys, *analysis.model.media, *analysis.model.controls)
    if not table.has("scenario") or "scenario" in map(str.casefold, used):
        return {None: table}
    names, parts = table.column("scenario"), {}
    table.check("scenario", names.isna().to_numpy(), "names no scenario. Fill it in")
    for name in names.unique():
        parts[str(name)] = part = Table(table.frame.loc[(names == name).to_numpy()])
        part.source = f"scenario '{name}' of {table.source}"
    return parts


def _from_tables(
    analysis: Analysis, by_name: Mapping[Any, Table], periods: int | None
) -> dict[Any, Scenario]:
    """Every scenario must cover each fitted series from its next period to one common end."""
    model, panel = analysis.model, analysis.panel
    columns = [
        name for name in model.media + model.controls if name not in model.column_roles.constants
    ]
    step = panel.calendar.step
    rows = {
        name: intake.following(table, analysis.records, model, analysis.options.layout, columns)
        for name, table in by_name.items()
    }
    known = (*model.outcomes, *model.column_roles.constants, *analysis.records.keys, "scenario")
    for table in by_name.values():
        usage.warn_unread(table, known)
    times = {
        name: (future.ticks - panel.start[future.series]) // step for name, future in rows.items()
    }
    end = panel.extent + (periods or 0)
    first = panel.extent.copy()
    for name, future in rows.items():
        np.minimum.at(first, future.series, times[name])
        if periods is None:
            np.maximum.at(end, future.series, times[name] + 1)
    end = np.maximum(end, first + 1) if periods is None else first + periods

    def refuse(mask: np.ndarray, text: str, source: str) -> None:
        if (mask := mask & analysis.ok[:, None]).any():
            i = int(mask.any(axis=1).argmax())
            dates = panel.dates(i, np.flatnonzero(mask[i]))
            where = f" for {describe(panel.keys, i)}" if len(panel.keys.columns) else ""
            raise InputError(f"In {source}{where}, " + text.replace("DATES", listing(dates, 6), 1))

    scenarios = {}
    for name, future in rows.items():
        if (
            early := (times[name] < panel.length[future.series]) & analysis.ok[future.series]
        ).any():
            i = future.series[early.argmax()]
            date, following = (
                panel.calendar.label(t)
                for t in (future.ticks[early.argmax()], panel.start[i] + panel.length[i] * step)
            )
            raise InputError(
                f"In {future.source}, {date} is not in the future of {describe(panel.keys, i)}. "
                f"Start at {following}."
            )
        longer = panel.continued(
            panel.extent, int(max((end - panel.extent)[analysis.ok].max(), 0)), {}
        )
        wanted = longer.before(end) & ~longer.before(first)
        used = (times[name] < end[future.series]) & analysis.ok[future.series]
        cells = future.series[used], times[name][used]
        present = np.zeros_like(wanted)
        present[cells] = True
        refuse(
            wanted & ~present, "there is no row for DATES. Add one for every period.", future.source
        )
        for column in columns:
            values = longer.inputs.columns[column][:, model.lag :]
            values[cells] = future.values[column][used]
            if column in model.column_roles.modifiers:
                values[:] = np.where(np.isnan(values), panel.inputs.means[column][:, None], values)
            refuse(
                np.isnan(values),
                f"there is a blank on DATES in '{column}'. Fill it in.",
                future.source,
            )
        for message in (*future.notes, *_out_of_scale(analysis, future, columns)):
            warn(message)
        scenarios[name] = Scenario(longer, wanted)
    return scenarios


def _out_of_scale(analysis: Analysis, future: Records, columns: list[str]) -> Iterator[str]:
    """Warnings of future inputs that are so unlike the data that a cell or a unit may be wrong."""
    panel = analysis.panel
    for column in columns:
        past = np.abs(panel.inputs.columns[column][:, analysis.model.lag :]) * panel.before(
            panel.length
        )
        least, most = np.where(past > 0, past, np.inf).min(axis=1), past.max(axis=1)
        sizes, series = np.abs(future.values[column]), future.series
        wild = (sizes > ABSURD * most[series]) | ((sizes > 0) & (sizes < least[series] / 50))
        if (wild := wild & analysis.ok[series] & (most[series] > 0)).any():
            row = int(wild.argmax())
            i, when = series[row], panel.calendar.label(future.ticks[row])
            yield (
                f"In {future.source}, '{column}' is {future.values[column][row]:,.10g} in {when}, "
                f"whereas in the data of {describe(panel.keys, i)} its size ranges from "
                f"{least[i]:,.6g} to {most[i]:,.6g} when it is not zero. Check the cell, its unit "
                "and its decimal mark."
            )


def _project(analysis: Analysis, scenario: Scenario, parameter_uncertainty: bool) -> pd.DataFrame:
    panel, wanted = scenario.panel, scenario.wanted & analysis.ok[:, None]
    mean, lower, upper = analysis.forecast(panel, parameter_uncertainty)
    _caution(analysis, Scenario(panel, wanted), np.asarray(np.isnan(mean).any(axis=2)))
    return tables.over_time(analysis, wanted, {"mean": mean, "lower": lower, "upper": upper})


def _caution(analysis: Analysis, scenario: Scenario, failed: np.ndarray) -> None:
    (panel, wanted), model = scenario, analysis.model

    def remark(series: Any, text: str) -> None:
        if series.any():
            example = describe(panel.keys, int(series.argmax()))
            more = f" and {counted(int(series.sum()) - 1, 'other')}" * int(series.sum() > 1)
            warn(f"For {example}{more}: {text}")

    remark(~analysis.ok, "there is no fit, and so no forecast.")
    remark(
        (failed & wanted).any(axis=1),
        "the filter fails after the training periods, or the forecast needs a state that the data "
        "never pin down, so there is no forecast.",
    )
    for column, standing in analysis.standings.items():
        values, mean = panel.inputs.columns[column][:, model.lag :], panel.inputs.means[column]
        moves = (wanted & ~np.isclose(values, mean[:, None], atol=0)).any(axis=1)
        text = f"the effect of '{column}' is not known, so a change in it is not to be trusted."
        remark(moves & (standing >= Standing.IDLE), text)
