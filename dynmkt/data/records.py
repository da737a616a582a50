"""Checked numbers, each placed in a series and a period."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dynmkt.data.calendar import Calendar


@dataclass(frozen=True)
class Records:
    """`keys` has a row for each series, and the arrays an entry for each row of the table.

    `money` lists the media that are known to be money, and `remarks` what was repaired or assumed.
    """

    keys: pd.DataFrame
    calendar: Calendar
    series: np.ndarray
    ticks: np.ndarray
    values: dict[str, np.ndarray]
    source: str
    money: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    days: "Records | None" = None  # the daily rows, if these are their sums


def describe(keys: pd.DataFrame, series: int) -> str:
    """A series' key in words."""
    return ", ".join(f"{name} {keys[name].iloc[series]}" for name in keys) or "the series"


def extend(known: Records, more: Records) -> Records:
    """Both sets of rows. Those in `more` replace known rows of the same period."""
    old, new = (pd.MultiIndex.from_arrays([part.series, part.ticks]) for part in (known, more))
    kept = ~old.isin(new)
    blank = np.full(len(more.ticks), np.nan)
    return replace(
        known,
        series=np.concatenate([known.series[kept], more.series]),
        ticks=np.concatenate([known.ticks[kept], more.ticks]),
        values={
            name: np.concatenate([values[kept], more.values.get(name, blank)])
            for name, values in known.values.items()
        },
        remarks=tuple(dict.fromkeys(known.remarks + more.remarks)),
        days=more.days,
    )
