"""Daily rows summed to weeks or months."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dynmkt.data.calendar import Calendar
from dynmkt.data.records import Records
from dynmkt.errors import InputError, counted
from dynmkt.models import Model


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
        if name in model.controls and name not in model.costs.values():
            count = np.bincount(group, seen)
            values[name] = total / np.where(count > 0, count, np.nan)
            continue
        often = np.zeros((len(days.keys), 7))
        np.add.at(often, (days.series, days.ticks % 7), seen)
        usual = 2 * often >= often.max(axis=1, keepdims=True)
        expected = (usual[series[:, None], covered % 7] & (covered < after[:, None])).sum(axis=1)
        whole = np.bincount(group, seen & usual[days.series, days.ticks % 7]) == expected
        values[name], partial = np.where(whole, total, np.nan), partial | ~whole

    summed = replace(days, calendar=calendar, series=series, ticks=ticks, values=values, days=days)
    lacking = counted(int(partial.sum()), period)
    remark = f"some days are missing from {lacking}, whose sums are left blank."
    return summed, [remark] if partial.any() else []
