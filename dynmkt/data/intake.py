"""From a table to records: every cell that a model reads is checked here."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dynmkt.data import keys, levels, summing, tidy, totals
from dynmkt.data.records import Records, describe, extend
from dynmkt.data.table import Table
from dynmkt.data.text import fold, split_names
from dynmkt.data.tidy import Layout
from dynmkt.data.time import timeline
from dynmkt.data.time.calendar import Calendar, Owner, recognise, spacing
from dynmkt.data.time.dates import Dates
from dynmkt.errors import InputError, counted, listing
from dynmkt.models import CountFamily, Model
from dynmkt.models.base.scale import takes_logs

MOST_PERIODS = 50_000
MOST_CELLS = 100_000_000
UNDATED = "no dates are read, so the rows are taken as the next periods, oldest first."


def gather(
    table: Table, model: Model, layout: Layout, spend: Table | None = None
) -> tuple[Records, Model, Layout]:
    """Check every cell that a model reads. Also returns the model with its wildcards expanded, and
    the layout with its date column found.
    """
    layout = replace(layout, date=_date_columns(table, model, layout))
    date, by = layout.date, layout.by
    is_long = layout.amount is not None and spend is None
    totals.drop(table, date, by, layout.amount if is_long else model.outcomes[0])
    if layout.channel is not None or spend is not None:
        shared = model.outcomes + model.controls
        table = tidy.widen(table, layout, shared, summing.averaged(model), spend)
    dates = None if date is None else timeline.read(table, date, by, layout.date_format)

    taken = [
        *by,
        *model.outcomes,
        *([] if date is None else [date, *split_names(date, table.names)]),
    ]
    media = table.expand(model.media, [*taken, *model.controls])
    controls = table.expand(model.controls, [*taken, *media])
    media = _without_totals(table, media, model)
    if model.column_roles.takes_text:
        controls = levels.spell_out(table, controls, model.column_roles.needs_reference)
    if (media, controls) != (model.media, model.controls):
        model = replace(model, media=media, controls=controls)
    values = cells(table, model, model.outcomes + model.media + model.controls)
    if layout.channel is not None and (unused := [n for n in table.unread() if n not in by]):
        table.warn(f"the spend on {listing(unused)} is left out, since the media do not name it.")
    roles = [str(table.column(name).name) for name in (*values, *by)]
    if reused := [name for name in roles if roles.count(name) > 1]:
        raise InputError(f"'{reused[0]}' is used twice. Give each column only one role.")

    names, series = keys.identify(table, by)
    _check_currency(table, series)
    if date is None or dates is None:
        calendar, ticks = Calendar("number"), positions(series) + 1
    else:
        values, series, dates = _without_repeats(table, model, layout, values, series, dates)
        uneven = layout.sum_to is None
        calendar, ticks = recognise(table, date, dates, series, _owner(names, series), uneven)
    money = tuple(name for name in media if table.is_money(name))
    result = Records(
        names,
        calendar,
        series,
        ticks,
        values,
        table.source,
        money,
        owners=[table.column(name) for name in values],
        origins={name: table.origin(name) for name in values},
    )
    if date is not None:
        check_span(table, date, result)
    if layout.sum_to is not None:
        result, notes = summing.coarsen(result, model, layout.sum_to)
        for note in notes:
            table.warn(note)
    return replace(result, notes=tuple(table.notes)), model, layout


def _date_columns(table: Table, model: Model, layout: Layout) -> str | None:
    """The date that the user named or that the table shows, which is then one of its columns."""
    groups = (*layout.by, *filter(None, [layout.channel]))
    named = (*groups, *model.outcomes, *model.media, *model.controls, layout.amount or "")
    if layout.date == "none" and not table.has("none"):
        date = None
    elif layout.date is not None:
        date = timeline.with_year(table, layout.date, groups, layout.date_format)
    else:
        date = timeline.find(table, named, groups) if model.column_roles.clock is None else None
    if date is None:
        timeline.warn_of_assumed_order(table, named, model.column_roles.clock)
    else:
        timeline.assemble(table, date)
    return date


def _without_totals(table: Table, media: tuple[str, ...], model: Model) -> tuple[str, ...]:
    """The media, less any column that only a wildcard chose and that is the sum of the others."""
    if media == model.media or len(media) < 3:
        return media
    sums = totals.summing_the_rest({name: table.spend(name) for name in media})
    if sums := [name for name in sums if name not in model.media]:
        table.warn(f"{listing(sums)} is the total of the other channels, so it is left out.")
    return tuple(name for name in media if name not in sums)


def _check_currency(table: Table, series: np.ndarray) -> None:
    """Series may differ in their currency, but none should change its own."""
    for name in tidy.currency_columns(table):
        codes = table.column(name).replace("--", None).reset_index(drop=True)
        if (changed := codes.notna() & (codes != codes.groupby(series).transform("first"))).any():
            table.warn(
                f"'{name}' changes within a series, first in {table.row(int(changed.argmax()))}. "
                "Amounts are not converted, so give each series in one currency."
            )


def _owner(names: pd.DataFrame, series: np.ndarray) -> Owner:
    return lambda row: f" for {describe(names, int(series[row]))}" if len(names.columns) else ""


def _without_repeats(
    table: Table,
    model: Model,
    layout: Layout,
    values: dict[str, np.ndarray],
    series: np.ndarray,
    dates: Dates,
) -> tuple[dict[str, np.ndarray], np.ndarray, Dates]:
    """The rows with those of one series and date added up, if the layout asks for that."""
    if layout.repeats != "sum":
        return values, series, dates
    values, first = summing.add_repeats(table, model, values, series, dates.values)
    return values, series[first], dates.rows(first)


def following(
    table: Table,
    known: Records,
    model: Model,
    layout: Layout,
    columns: Sequence[str],
    spend: Table | None = None,
) -> Records:
    """More rows of known series on a known calendar: new data, or a scenario."""
    calendar, date_format = known.calendar, layout.date_format
    by = layout.by if len(known.keys) > 1 or all(map(table.has, layout.by)) else ()
    date = _later_date(table, layout, by, columns, model)
    # With no dates to tell, a burst of planned spend could pass for the sum of the other rows.
    amounts = [] if date is None else [layout.amount or "", *columns]
    totals.drop(table, date, by, next(filter(table.has, amounts), None))
    if date is not None:
        date_format = timeline.format_for(table, date, date_format)
    if layout.channel is not None and (spend is not None or table.has(layout.channel)):
        shared = [name for name in columns if name not in model.media]
        long = replace(layout, date=date, by=by, date_format=date_format)
        table = tidy.widen(table, long, shared, summing.averaged(model), spend, calendar.order)
        if unused := [
            name for name in table.names if fold(name) not in map(fold, (*columns, *by, date or ""))
        ]:
            table.warn(
                f"the spend on {listing(unused)} is left out, as the fit has no such channel."
            )
    dates = None if date is None else timeline.read(table, date, by, date_format, calendar.order)
    if date is not None and dates is not None and calendar.pattern and dates.order != "#":
        dates = _on_pattern(table, date, dates, calendar, model)
    values = cells(table, model, columns)

    names, series = keys.identify(table, by)
    matched = keys.match(known.keys, names)
    if (matched < 0).any():
        stranger = describe(names, int(matched.argmin()))
        raise InputError(
            f"In {table.source}, {stranger} is not a series of this fit. Remove its rows."
        )
    series = matched[series]
    last = np.full(len(known.keys), known.ticks.min())
    np.maximum.at(last, known.series, known.ticks)
    result = replace(known, series=series, values=values, source=table.source, origins={})
    if date is None or dates is None:
        ticks = last[series] + (1 + positions(series)) * calendar.step
        return replace(result, ticks=ticks, notes=tuple(table.notes))

    values, series, dates = _without_repeats(table, model, layout, values, series, dates)
    result, owner = replace(result, series=series, values=values), _owner(known.keys, series)
    if (dates.order == "#") != (calendar.tick == "number"):
        table.refuse(
            date,
            0,
            f"is not like the fit's dates, such as {calendar.label(last[0])}. Write it in that "
            "form",
        )
    too_far = np.abs(calendar.ticks(dates.values) - last[series]) / calendar.step > _reach(
        known, len(table)
    )
    table.check(date, too_far, "is too far from the fit's last date. Check it")
    if known.days is not None and layout.sum_to is not None:
        _, ticks = summing.periods(known.days.calendar, dates.values, layout.sum_to)
        starts = calendar.dates(ticks).astype(np.int64) == dates.values
        # New data are daily like the old. A scenario dated at the periods' starts holds their sums.
        if model.outcomes[0] in columns or not starts.all():
            spacing(table, date, dates.values, series, owner)
            days = extend(known.days, replace(result, ticks=dates.values, days=None))
            return _touched(table, days, model, layout.sum_to, series, ticks)
    result = replace(result, ticks=calendar.ticks(dates.values))
    spacing(table, date, result.ticks, series, owner)
    periods = (result.ticks - last[series]) / calendar.step
    problem = f"is not a whole number of {calendar.period}s from the fit's dates. Correct it"
    table.check(date, periods % 1 != 0, problem)
    return replace(result, notes=tuple(table.notes))


def _later_date(
    table: Table, layout: Layout, by: Sequence[str], columns: Sequence[str], model: Model
) -> str | None:
    """The date column of a table that continues the data. It may have another name, or be absent.

    Without one, the rows follow the data in the order given. That is refused if some column looks
    as if it should have been the date.
    """
    date, taken = layout.date, [*by, *columns, *model.outcomes]
    if date is not None and not timeline.has_date(table, date):
        date = timeline.find(table, taken, (*by, *filter(None, [layout.channel])))
        date = date or next(iter(timeline.timelike(table, taken)), None)
        if date is None and layout.sum_to is not None:
            date = layout.date
    if date is None:
        table.warn(UNDATED)
    else:
        timeline.assemble(table, date)
    return date


def _on_pattern(table: Table, date: str, dates: Dates, calendar: Calendar, model: Model) -> Dates:
    """Check later dates against trading days or retail months. Idle rows between are dropped."""
    assert calendar.pattern is not None
    dated = calendar.pattern.days(calendar.ticks(dates.values))
    away = np.abs(dates.values - dated)
    if (shifted := (away == calendar.pattern.slack) & (away > 0)).any():
        row = int(shifted.argmax())
        table.warn(
            f"{table.row(row)} is dated a week from where the fit expects a {calendar.period}, as "
            f"after a 53rd week. It is shown as {np.datetime64(int(dated[row]), 'D')}."
        )
    if not (off := (away > 0) & ~shifted).any():
        return dates
    amounts = [table.spend(name) for name in model.media + model.outcomes if table.has(name)]
    active = np.any([np.zeros(len(table)), *np.nan_to_num(amounts)], axis=0)
    problem = f"is not a {calendar.period} of the fit's calendar. Move its amounts to one that is"
    table.check(date, off & (active | off.all()), problem)
    table.warn(
        f"{counted(int(off.sum()), 'row')} with no spend left out for not being a "
        f"{calendar.period}, first {table.row(int(off.argmax()))}."
    )
    table.frame = table.frame.loc[~off]
    return dates.rows(~off)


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
        table.warn(f"a {period} lacks some days, so its sums are blank until those days are added.")
    changes = {"series": summed.series[rows], "ticks": summed.ticks[rows], "values": values}
    return replace(summed, source=table.source, notes=tuple(table.notes), **changes)


def cells(table: Table, model: Model, columns: Sequence[str]) -> dict[str, np.ndarray]:
    if model.column_roles.takes_text:
        levels.supply(table, columns)
    values = {
        name: table.spend(name) if name in model.media else table.numbers(name) for name in columns
    }
    if model.column_roles.clock in values:
        unusable = ~(values[model.column_roles.clock] >= 0)
        table.check(
            model.column_roles.clock,
            unusable,
            "is not a length of time. Give zero or more in every row",
        )
    for name in set(columns) & set(model.outcomes) if takes_logs(model) else ():
        table.check(
            name, values[name] <= 0, "has no logarithm. Leave it empty, or fit without --log"
        )
    if (family := model.data_needs.counts) is not None:
        _check_counts(table, model, family, values)
    return values


def _check_counts(
    table: Table, model: Model, family: CountFamily, values: dict[str, np.ndarray]
) -> None:
    outcome, column = model.outcomes[0], model.column_roles.exposure
    exposure = values.get(column, np.nan) if column else 1.0
    if column in values:
        table.check(column, values[column] < 0, "is a negative exposure. Correct it")
        is_partial = family.has_trials & (values[column] % 1 > 0)
        table.check(column, is_partial, "is not a whole number of trials. Correct it")
    if outcome not in values:
        return
    y, advice = values[outcome], "Correct it or leave it empty"
    if family.has_trials:
        advice += ". For a share, give the successes as the outcome and the trials as the exposure"
    problem = f"is not a count, which the {family.title} family needs: a whole number from 0 up"
    table.check(outcome, (y < 0) | (y % 1 > 0), f"{problem}. {advice}")
    if family.has_trials:
        trials = f"the trials in '{column}'" if column else "1, and no exposure gives the trials"
        table.check(outcome, y > exposure, f"is more than {trials}. {advice}")
    table.check(
        outcome,
        (y > 0) & (exposure == 0),
        f"is a count with no '{column}': it is above zero where that exposure is zero. {advice}",
    )


def positions(series: np.ndarray) -> np.ndarray:
    """Each row's place among the rows of its series."""
    return pd.Series(series).groupby(series).cumcount().to_numpy()


def check_span(table: Table, date: str, records: Records) -> None:
    """Refuse a calendar so long that a date must be mistyped, before anything is allocated."""
    extremes = [records.ticks.max(), records.ticks.min()]
    first, last = np.full((len(records.keys), 2), extremes).T.copy()
    np.minimum.at(first, records.series, records.ticks)
    np.maximum.at(last, records.series, records.ticks)
    spans, period = (last - first) // records.calendar.step + 1, records.calendar.period
    most = min(MOST_PERIODS, MOST_CELLS // (len(records.keys) * len(records.values)))
    too_long = spans > np.minimum(most, 1000 + 10 * np.bincount(records.series))
    if too_long.any():
        rows = np.flatnonzero(records.series == too_long.argmax())
        furthest = rows[np.abs(records.ticks[rows] - np.median(records.ticks[rows])).argmax()]
        table.refuse(
            date,
            int(furthest),
            f"makes its series {counted(int(spans[too_long.argmax()]), period)} long, with "
            f"{len(rows):,} rows. Check the "
            f"date. The limit here is {min(most, 1000 + 10 * len(rows)):,} periods",
        )
