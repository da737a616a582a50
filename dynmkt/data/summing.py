"""Daily rows summed to weeks or months."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dynmkt.data.records import Records
from dynmkt.data.table import Table
from dynmkt.errors import InputError, counted
from dynmkt.models import Model


def coarsen(table: Table, found: Records, model: Model, period: str | None) -> Records:
    """Sum days to weeks from Monday, or to months. Controls are averaged.

    A sum that lacks a day is blank, unless the series never has a row on that day of the week.
    """
    if period is None:
        return found
    if found.calendar.period != "day":
        raise InputError(
            f"Only daily rows can be summed to {period}s; {table.source} has a row for each "
            f"{found.calendar.period}."
        )
    if period == "week":
        calendar, ticks = replace(found.calendar, step=7), found.ticks - (found.ticks + 3) % 7
    else:
        calendar = replace(found.calendar, tick="month")
        ticks = calendar.ticks(found.ticks)
    grouped = pd.DataFrame(found.values).groupby([found.series, ticks])
    sums, means, counts = grouped.sum(), grouped.mean(), grouped.count()
    series, ticks = (sums.index.get_level_values(level).to_numpy() for level in (0, 1))

    trades = np.zeros((len(found.keys), 7), bool)
    trades[found.series, found.ticks % 7] = True
    first, after = (calendar.dates(ticks + k).astype(np.int64) for k in (0, calendar.step))
    days = first[:, None] + np.arange(31)
    expected = (trades[series[:, None], days % 7] & (days < after[:, None])).sum(axis=1)
    whole = counts.ge(expected, axis=0)
    if partial := int(
        (~whole[[name for name in counts if name not in model.controls]]).any(axis=1).sum()
    ):
        table.warn(
            f"some days are missing from {counted(partial, period)}, whose sums are left blank."
        )
    values = {
        name: np.asarray(means[name] if name in model.controls else sums[name].where(whole[name]))
        for name in found.values
    }
    return replace(found, calendar=calendar, series=series, ticks=ticks, values=values)
