"""Adding rows up: daily rows to weeks or months, and several rows of one period to one."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dynmkt.data.records import Records
from dynmkt.data.table import Table
from dynmkt.data.time.calendar import Calendar
from dynmkt.errors import InputError, counted
from dynmkt.models import Model


def averaged(model: Model) -> list[str]:
    """The columns that are averaged when rows are added up: all controls but costs and exposure."""
    roles = model.column_roles
    return [name for name in model.controls if name not in (*roles.costs.values(), roles.exposure)]


def add_repeats(
    table: Table, model: Model, values: dict[str, np.ndarray], series: np.ndarray, days: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The values with one entry for each series and date, and the first row of each.

    The table is cut to those rows too.
    """
    groups, sums = [series, days], {}
    first = pd.Series(np.arange(len(days))).groupby(groups, sort=False).first().to_numpy()
    for name, cells in values.items():
        grouped = pd.Series(cells).groupby(groups, sort=False)
        sums[name] = (
            grouped.mean() if name in averaged(model) else grouped.sum(min_count=1)
        ).to_numpy()
        if (partly := np.isnan(cells) & (grouped.transform("count") > 0).to_numpy()).any():
            table.warn(
                f"'{name}' is blank in {counted(int(partly.sum()), 'row')}, first "
                f"{table.row(int(partly.argmax()))}. Only the other rows of that date count "
                "towards its sum."
            )
        largest = pd.Series(np.nan_to_num(np.abs(cells))).groupby(groups, sort=False).idxmax()
        origin = table.origin(name)
        table.origins[str(table.column(name).name)] = origin._replace(
            rows=origin.rows[largest.to_numpy()]
        )
    table.frame = table.frame.iloc[first]
    return sums, first


def periods(days: Calendar, ticks: np.ndarray, period: str) -> tuple[Calendar, np.ndarray]:
    """The calendar of weeks from Monday or of months, and the tick of each day's period in it."""
    if period == "week":
        return replace(days, step=7), ticks - (ticks + 3) % 7
    months = replace(days, tick="month")
    return months, months.ticks(ticks)


def coarsen(days: Records, model: Model, period: str) -> tuple[Records, list[str]]:
    """Sum days to periods and average the controls. Also returns a remark on incomplete periods.

    A sum is blank if it lacks a day of the week on which that column usually has a value.
    """
    if days.calendar.period != "day":
        raise InputError(
            f"Only daily rows can be summed to {period}s; {days.source} has a row for each "
            f"{days.calendar.period}."
        )
    calendar, ticks = periods(days.calendar, days.ticks, period)
    group, groups = pd.MultiIndex.from_arrays([days.series, ticks]).factorize(sort=True)
    series, ticks = (groups.get_level_values(level).to_numpy() for level in (0, 1))
    first, after = (calendar.dates(ticks + k).astype(np.int64) for k in (0, calendar.step))
    covered = first[:, None] + np.arange(31)

    values, partial = {}, np.zeros(len(series), bool)
    for name, cells in days.values.items():
        seen = ~np.isnan(cells)
        total = np.bincount(group, np.where(seen, cells, 0))
        if name in averaged(model):
            count = np.bincount(group, seen)
            values[name] = total / np.where(count > 0, count, np.nan)
            continue
        often = np.zeros((len(days.keys), 7))
        np.add.at(often, (days.series, days.ticks % 7), seen)
        is_open = 2 * often >= often.max(axis=1, keepdims=True)
        expected = (is_open[series[:, None], covered % 7] & (covered < after[:, None])).sum(axis=1)
        complete = np.bincount(group, seen & is_open[days.series, days.ticks % 7]) == expected
        values[name], partial = np.where(complete, total, np.nan), partial | ~complete

    summed = replace(
        days, calendar=calendar, series=series, ticks=ticks, values=values, days=days, origins={}
    )
    lacking = counted(int(partial.sum()), period)
    note = f"some days are missing from {lacking}, whose sums are left blank."
    return summed, [note] if partial.any() else []
