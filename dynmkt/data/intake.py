"""From a table to records: every cell that a model reads is checked here."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dynmkt.data import dates, levels, summing, tidy
from dynmkt.data.calendar import Calendar, recognise, spacing
from dynmkt.data.records import Records, describe, extend
from dynmkt.data.table import Table, fold
from dynmkt.data.tidy import Layout
from dynmkt.errors import InputError, counted, listing
from dynmkt.models import Model

MOST_PERIODS = 50_000
MOST_CELLS = 100_000_000


def gather(
    table: Table, model: Model, layout: Layout, spend: Table | None = None
) -> tuple[Records, Model, Layout]:
    """Check every cell that a model reads. Also returns the model with its wildcards expanded, and
    the layout with its date column found.
    """
    if layout.date is None and model.clock is None:
        named = layout.by + model.outcomes + model.media + model.controls
        layout = replace(layout, date=tidy.find_date(table, named))
    tidy.drop_totals(table, layout.date, model.outcomes[0])
    if layout.channel is not None or spend is not None:
        table = tidy.widen(table, layout, model.outcomes + model.controls, spend)

    taken = [*layout.by, *model.outcomes, layout.date or ""]
    media = table.expand(model.media, [*taken, *model.controls])
    controls = table.expand(model.controls, [*taken, *media])
    controls = levels.spell_out(table, controls) if model.takes_text else controls
    if (media, controls) != (model.media, model.controls):
        model = replace(model, media=media, controls=controls)
    values = cells(table, model, model.outcomes + model.media + model.controls)
    roles = [str(table.column(name).name) for name in (*values, *layout.by)]
    if both := [name for name in roles if roles.count(name) > 1]:
        raise InputError(f"'{both[0]}' is used twice, and can have no other role.")

    keys, series = identify(table, layout.by)
    if layout.date is None:
        calendar, ticks = Calendar("number"), positions(series) + 1
    else:
        found = dates.parse(table, layout.date, layout.date_format)
        calendar, ticks = recognise(table, layout.date, found, series)
    money = tuple(name for name in media if table.is_money(name))
    owners = [table.column(name) for name in values]
    result = Records(keys, calendar, series, ticks, values, table.source, money, owners=owners)
    if layout.date is not None:
        check_span(table, layout.date, result)
    if layout.sum_to is not None:
        result, remarks = summing.coarsen(result, model, layout.sum_to)
        for remark in remarks:
            table.warn(remark)
    return replace(result, remarks=tuple(table.remarks)), model, layout


def following(
    table: Table, known: Records, model: Model, layout: Layout, columns: Sequence[str]
) -> Records:
    """More rows of known series on a known calendar: new data, or a scenario."""
    date, calendar = layout.date, known.calendar
    if date is not None and not table.has(date):
        date = tidy.find_date(table, [*layout.by, *columns]) or (
            "date" if table.has("date") else date
        )
    tidy.drop_totals(table, date)
    by = layout.by if len(known.keys) > 1 or all(map(table.has, layout.by)) else ()
    if layout.channel is not None and table.has(layout.channel):
        shared = [name for name in columns if name not in model.media]
        table = tidy.widen(table, replace(layout, date=date, by=by), shared, hint=calendar.order)
        if unused := [
            name for name in table.names if fold(name) not in map(fold, (*columns, *by, date or ""))
        ]:
            table.warn(
                f"the spend on {listing(unused)} is left out, as the fit has no such channel."
            )
    values = cells(table, model, columns)

    keys, series = identify(table, by)
    place: dict[tuple[str, ...], int] = (
        {key: i for i, key in enumerate(_labels(known.keys))} if by else {(): 0}
    )
    matched = np.array([place.get(key, -1) for key in _labels(keys)])
    if (matched < 0).any():
        stranger = describe(keys, int(matched.argmin()))
        raise InputError(
            f"In {table.source}, {stranger} is not a series of this fit. Remove its rows."
        )
    series = matched[series]

    last = np.full(len(known.keys), known.ticks.min())
    np.maximum.at(last, known.series, known.ticks)
    result = replace(known, series=series, values=values, source=table.source)
    if date is None:
        return replace(
            result, ticks=last[series] + 1 + positions(series), remarks=tuple(table.remarks)
        )

    found = dates.parse(
        table, date, layout.date_format if _suits(table, date) else None, calendar.order
    )
    if (found.order == "#") != (calendar.tick == "number"):
        table.refuse(date, 0, f"is not like the fit's dates, such as {calendar.label(last[0])}")
    too_far = np.abs(calendar.ticks(found.values) - last[series]) / calendar.step > _reach(
        known, len(table)
    )
    table.check(date, too_far, "is too far from the fit's last date. Check it")
    if known.days is not None and layout.sum_to is not None:
        _, ticks = summing.periods(known.days.calendar, found.values, layout.sum_to)
        starts = calendar.dates(ticks).astype(np.int64) == found.values
        # New data are daily like the old. A scenario dated at the periods' starts holds their sums.
        if model.outcomes[0] in columns or not starts.all():
            spacing(table, date, found.values, series)
            days = extend(known.days, replace(result, ticks=found.values, days=None))
            return _touched(table, days, model, layout.sum_to, series, ticks)
    result = replace(result, ticks=calendar.ticks(found.values))
    spacing(table, date, result.ticks, series)
    periods = (result.ticks - last[series]) / calendar.step
    problem = f"is not a whole number of {calendar.period}s from the fit's dates. Correct it"
    table.check(date, periods % 1 != 0, problem)
    return replace(result, remarks=tuple(table.remarks))


def _reach(known: Records, rows: int) -> int:
    """How many periods beyond the known ones some more rows may lie."""
    return min(MOST_PERIODS, MOST_CELLS // len(known.keys) // len(known.values), 1000 + 10 * rows)


def _touched(
    table: Table, days: Records, model: Model, period: str, series: np.ndarray, ticks: np.ndarray
) -> Records:
    """The sums of some periods. Earlier days count, so that a split period is made whole."""
    summed, _ = summing.coarsen(days, model, period)
    wanted = pd.MultiIndex.from_arrays([series, ticks])
    rows = pd.MultiIndex.from_arrays([summed.series, summed.ticks]).isin(wanted)
    values = {name: column[rows] for name, column in summed.values.items()}
    if any(np.isnan(values[name]).any() for name in model.media):
        table.warn(f"a {period} lacks some days, so its sums are blank until they come.")
    changes = {"series": summed.series[rows], "ticks": summed.ticks[rows], "values": values}
    return replace(summed, source=table.source, remarks=tuple(table.remarks), **changes)


def _suits(table: Table, date: str) -> bool:
    """A fit's date format holds for later tables too, unless they use ISO dates."""
    return not table.column(date).astype("str").str.match(r"\d{4}-\d\d-\d\d").all()


def cells(table: Table, model: Model, columns: Sequence[str]) -> dict[str, np.ndarray]:
    if model.takes_text:
        levels.supply(table, columns)
    values = {
        name: table.spend(name) if name in model.media else table.numbers(name) for name in columns
    }
    if model.clock in values:
        unusable = ~(values[model.clock] >= 0)
        table.check(
            model.clock, unusable, "is not a length of time. Give zero or more in every row"
        )
    for name in set(columns) & set(model.outcomes) if model.log else ():
        table.check(
            name, values[name] <= 0, "has no logarithm. Leave it empty, or fit without --log"
        )
    return values


def positions(series: np.ndarray) -> np.ndarray:
    """Each row's place among the rows of its series."""
    return pd.Series(series).groupby(series).cumcount().to_numpy()


def identify(table: Table, by: Sequence[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """The series' keys in sorted order, and each row's series."""
    combined, parts = None, {}
    for name in by:
        codes, distinct = pd.factorize(table.column(name))
        table.check(name, codes < 0, "names no series. Fill it in or remove the row")
        codes = codes.astype(np.int32)
        distinct = pd.Series([_key(value) for value in distinct])
        distinct = distinct.map(str) if distinct.dtype == object else distinct
        if totals := [value for value in distinct if tidy.is_total(value)]:
            table.warn(
                f"{listing(totals)} in '{name}' looks like a total. It is fitted as a series."
            )
        if distinct.map(str).map(fold).nunique() < distinct.nunique():
            table.warn(
                f"some names in '{name}' differ only in case or spacing. They are separate series."
            )
        ranks = pd.factorize(distinct, sort=True)[0].astype(np.int32)[codes]
        if combined is not None:
            ranks = pd.factorize(combined * np.int64(len(distinct)) + ranks, sort=True)[0]
        combined, parts[name] = ranks.astype(np.int32, copy=False), (distinct.to_numpy(), codes)
    combined = np.zeros(len(table), np.int32) if combined is None else combined
    first = np.zeros(combined.max() + 1, np.int32)
    first[combined] = np.arange(len(table), dtype=np.int32)
    keys = {name: values[codes[first]] for name, (values, codes) in parts.items()}
    return pd.DataFrame(keys, index=pd.RangeIndex(len(first))), combined


def _key(value: object) -> object:
    """A key as text or a number, which is what JSON and a saved fit can hold."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | float | np.integer | np.floating) and np.isfinite(float(value)):
        return int(value) if value == int(value) else float(value)
    return str(value).strip().removesuffix(" 00:00:00")


def _labels(keys: pd.DataFrame) -> list[tuple[str, ...]]:
    return list(keys.map(str).itertuples(index=False, name=None)) or [()]


def check_span(table: Table, date: str, found: Records) -> None:
    """Refuse a calendar so long that a date must be mistyped, before anything is allocated."""
    first, last = np.full((len(found.keys), 2), [found.ticks.max(), found.ticks.min()]).T.copy()
    np.minimum.at(first, found.series, found.ticks)
    np.maximum.at(last, found.series, found.ticks)
    spans, period = (last - first) // found.calendar.step + 1, found.calendar.period
    most = min(MOST_PERIODS, MOST_CELLS // (len(found.keys) * len(found.values)))
    too_long = spans > np.minimum(most, 1000 + 10 * np.bincount(found.series))
    if too_long.any():
        rows = np.flatnonzero(found.series == too_long.argmax())
        furthest = rows[np.abs(found.ticks[rows] - np.median(found.ticks[rows])).argmax()]
        table.refuse(
            date,
            int(furthest),
            f"makes its series {counted(int(spans[too_long.argmax()]), period)} long, with "
            f"{len(rows):,} rows. Check the "
            f"date. The limit here is {min(most, 1000 + 10 * len(rows)):,} periods",
        )
