"""Checked numbers, each placed in a series and a period."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.data.table import Origin
from dynmkt.data.time.calendar import Calendar


@dataclass(frozen=True)
class Records:
    """`keys` has a row for each series, and the arrays an entry for each row of the table.

    `money` lists the media that are known to be money, and `notes` what was repaired or assumed.
    """

    keys: pd.DataFrame
    calendar: Calendar
    series: np.ndarray
    ticks: np.ndarray
    values: dict[str, np.ndarray]
    source: str
    money: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    days: "Records | None" = None  # the daily rows, if these are their sums
    owners: Any = None  # pandas columns that `values` are views of: held, they copy on a write
    origins: Mapping[str, Origin] = field(default_factory=dict)  # by column, until rows are added

    def locate(self, series: int, tick: int, column: str) -> tuple[float, str]:
        """A cell's value, and its place in the user's table, such as " (row 7 of sales.csv)".

        The place of a sum of days is that of the largest. It is empty if the table is not known.
        """
        rows = np.flatnonzero((self.series == series) & (self.ticks == tick))
        if not len(rows):  # the period has no row, and its spend was filled in
            return np.nan, ""
        value, table, most = float(self.values[column][rows[0]]), self.days or self, ""
        if self.days is not None:
            first, after = self.calendar.dates(tick + np.array([0, self.calendar.step])).astype(int)
            inside = (table.series == series) & (table.ticks >= first) & (table.ticks < after)
            rows, most = np.flatnonzero(inside), "most of all in "
        row = rows[np.abs(np.nan_to_num(table.values[column][rows])).argmax()]
        if (origin := table.origins.get(column)) is None:
            return value, ""
        header = f", column '{origin.column}'," * (origin.column != column)
        return value, f" ({most}row {origin.rows[row]}{header} of {origin.source})"

    def blocks(self, rows: int) -> list[tuple[slice, Callable[[], "Records"]]]:
        """Split the series into blocks of bounded size, each with a function for its records."""
        count = len(self.keys)
        if len(self.series) <= rows:
            return [(slice(0, count), lambda: self)]
        ordered = bool((self.series[1:] >= self.series[:-1]).all())
        order = None if ordered else np.argsort(self.series, kind="stable").astype(np.uint32)
        ends = np.append(0, np.bincount(self.series, minlength=count).cumsum())
        cuts = np.unique(np.append(np.searchsorted(ends, range(0, ends[-1], rows)), count))

        def part(first: int, last: int) -> "Records":
            at = slice(ends[first], ends[last])
            at = at if order is None else order[at]
            return replace(
                self,
                keys=self.keys.iloc[first:last],
                series=self.series[at] - first,
                ticks=self.ticks[at],
                values={name: values[at] for name, values in self.values.items()},
                origins={},
            )

        return [(slice(a, b), partial(part, a, b)) for a, b in pairwise(cuts.tolist())]


def describe(keys: pd.DataFrame, series: int) -> str:
    """A series' key in words."""
    return ", ".join(f"{name} {keys[name].iloc[series]}" for name in keys) or "the series"


def extend(known: Records, more: Records) -> Records:
    """Both sets of rows. Those in `more` replace known rows of the same period."""
    old, new = (pd.MultiIndex.from_arrays([part.series, part.ticks]) for part in (known, more))
    keep = ~old.isin(new)
    blank = np.full(len(more.ticks), np.nan)
    return replace(
        known,
        series=np.concatenate([known.series[keep], more.series]),
        ticks=np.concatenate([known.ticks[keep], more.ticks]),
        values={
            name: np.concatenate([values[keep], more.values.get(name, blank)])
            for name, values in known.values.items()
        },
        notes=tuple(dict.fromkeys(known.notes + more.notes)),
        days=more.days,
        origins={},
    )
