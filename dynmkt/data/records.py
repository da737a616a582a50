"""A table's rows as checked numbers, each placed in a series and a period."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dynmkt.data.calendar import Calendar, recognise
from dynmkt.data.table import Table
from dynmkt.errors import InputError, listing
from dynmkt.models import Model

MOST_PERIODS = 50_000
MOST_CELLS = 200_000_000


@dataclass(frozen=True)
class Records:
    """`keys` has a row for each series, and the arrays an entry for each row of the table."""

    keys: pd.DataFrame
    calendar: Calendar
    series: np.ndarray
    ticks: np.ndarray
    values: dict[str, np.ndarray]


def bind(model: Model, table: Table, taken: Sequence[str]) -> Model:
    """The model with its wildcards expanded. They skip the columns that have another role."""
    taken = [*taken, *model.outcomes]
    media = table.expand(model.media, [*taken, *model.controls])
    controls = table.expand(model.controls, [*taken, *media])
    if (media, controls) == (model.media, model.controls):
        return model
    return replace(model, media=media, controls=controls)


def records(table: Table, model: Model, date: str | None, by: Sequence[str]) -> Records:
    """Check every cell that the model reads. With no `date`, each series' rows are in order."""
    columns = model.outcomes + model.media + model.controls
    if both := [name for name in by if name in columns or name == date]:
        raise InputError(f"{listing(both)} names the series, so it can have no other role.")
    values = {name: table.numbers(name) for name in columns}
    for name in model.media:
        problem = "is negative, and spend cannot be. Correct it, or use the column as a control"
        table.check(name, values[name] < 0, problem)
    keys, series = _series(table, by)
    if date is None:
        calendar, ticks = (
            Calendar("number"),
            pd.Series(series).groupby(series).cumcount().to_numpy() + 1,
        )
    else:
        calendar, ticks = recognise(table, date, series)
        _check_span(table, date, calendar, ticks, series, len(keys) * len(columns))
    return Records(keys, calendar, series, ticks, values)


def _series(table: Table, by: Sequence[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """The series' keys in sorted order, and each row's series."""
    combined, parts = np.zeros(len(table), np.int64), {}
    for name in by:
        column = table.column(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object).infer_objects()
        if pd.api.types.is_float_dtype(column) and (column % 1 == 0).all():
            column = column.astype(np.int64)
        codes, distinct = pd.factorize(column, sort=True)
        table.check(name, codes < 0, "names no series. Fill it in or remove the row")
        combined, parts[name] = pd.factorize(combined * len(distinct) + codes, sort=True)[0], column
    first = np.zeros(combined.max() + 1, int)
    first[combined] = np.arange(len(table))
    keys = {name: column.iloc[first].to_numpy() for name, column in parts.items()}
    return pd.DataFrame(keys, index=pd.RangeIndex(len(first))), combined


def _check_span(
    table: Table, date: str, calendar: Calendar, ticks: np.ndarray, series: np.ndarray, arrays: int
) -> None:
    """Refuse a calendar so long that a date must be mistyped, before anything is allocated."""
    grouped = pd.Series(ticks).groupby(series)
    spans = (np.asarray(grouped.max()) - np.asarray(grouped.min())) // calendar.step + 1
    if spans.max() > min(MOST_PERIODS, MOST_CELLS // arrays):
        rows = np.flatnonzero(series == spans.argmax())
        furthest = rows[np.abs(ticks[rows] - np.median(ticks[rows])).argmax()]
        table.refuse(
            date,
            int(furthest),
            f"makes its series {spans.max():,} {calendar.period}s long. The limits are "
            f"{MOST_PERIODS:,} periods and {MOST_CELLS:,} cells in all. Check the date",
        )
