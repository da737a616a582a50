"""Lift tests, from a table to each series' arrays. docs/explanation/mix.md has the columns."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynmkt.data import keys
from dynmkt.data.panel import Note
from dynmkt.data.records import Records
from dynmkt.data.table import Table
from dynmkt.data.text import fold, split_names
from dynmkt.data.time import dates
from dynmkt.errors import InputError, listing, warn
from dynmkt.models import Model
from dynmkt.models.declarations.lifts import LiftTests
from dynmkt.models.wrappers.curves import class_name
from dynmkt.report.sheets import as_typed
from dynmkt.workflow.spec import usage

_COLUMNS = ("channel", "spend", "change", "periods", "lift", "se", "start", "end", "share")
_COLUMNS += ("total_change", "days", "regions", "market_share")  # as a geo experiment gives them
_LATEST = 13  # periods, whose spend is taken to go on into a geo experiment after the data
_CONFLICT = 3  # standard errors


class Row(NamedTuple):
    """One series' part in a test, as it is saved. `test` numbers one that has several `members`.

    The other fields are those of `LiftTests`. A row of a test with no dates, no share and one
    series is saved without the last four.
    """

    series: float
    channel: float
    without: float
    during: float
    periods: float
    lift: float
    error: float
    start: float | None = None
    share: float = 1.0
    members: float = 1.0
    test: float | None = None


def read(
    tests: Any, model: Model, records: Records, pooled: bool, gaps: str
) -> tuple[tuple[Any, ...], ...]:
    """A `Row` for each series of each test. A blank in the data's spend is unknown, unless `gaps`
    takes it as zero.
    """
    if gaps == "zero":
        zeros = {c: np.nan_to_num(records.values[c]) for c in model.media}
        records = replace(records, values=records.values | zeros)
    if model.media_terms.lift is None:
        raise InputError(f"{class_name(model)} takes no lift tests. Use MarketingMix.")
    tests = [tests] if isinstance(tests, Mapping) else tests
    frame = pd.DataFrame(tests) if isinstance(tests, list | tuple) else tests
    table = Table(frame, "the lift tests")
    moving = "total_change" if table.has("total_change") and not table.has("change") else "change"
    change, lift, error = (_numbers(table, name) for name in (moving, "lift", "se"))
    first, periods = _timing(table, records)
    change = change / periods if moving == "total_change" else change
    spend, share = _numbers(table, "spend", np.nan), _share(table, records)
    undated = np.isnan(first)
    table.check("spend", spend < 0, "is negative")
    if table.has("spend"):
        table.check("spend", np.isnan(spend) & undated, "is not a number. Fill it in")
    spend = np.where(np.isnan(spend) & undated, 0, spend)
    table.check(moving, (change == 0) | (spend + change < 0), "must move spend, and not below 0")
    table.check("se", error <= 0, "must be a positive standard error")
    places = {fold(name): i for i, name in enumerate(model.media)}
    channel = np.array([places.get(fold(str(name)), -1) for name in table.column("channel")])
    table.check("channel", channel < 0, f"is none of the channels, {listing(model.media)}")
    covered = _series(table, records, pooled)
    usage.refuse_unread(table, (*_COLUMNS, *records.keys))

    rows = []
    for t, series in enumerate(covered):
        column = model.media[channel[t]]
        weights = _weights(records, column, series)
        # Each series' spend is scaled up to what it would be if the test covered all its market.
        moved, without = change[t] * weights / share[t], spend[t] * weights / share[t]
        if np.isnan(spend[t]) and table.has("regions") and first[t] > records.ticks.max():
            since = records.ticks.max() - (_LATEST - 1) * records.calendar.step
            without = _spend_during(table, t, records, column, series, since, _LATEST)
            warn(
                "A lift test is after the data, so its change is taken to add to their latest "
                f"spend on '{column}'."
            )
        elif np.isnan(spend[t]):
            actual = _spend_during(table, t, records, column, series, first[t], periods[t])
            without = np.maximum(actual - change[t] * weights, 0)
        start = None if undated[t] else float(first[t] // records.calendar.step)
        more = start, float(share[t]), float(len(series)), t if len(series) > 1 else None
        for i, low, high in zip(series, without, np.maximum(without + moved, 0), strict=True):
            numbers = map(float, (i, channel[t], low, high, periods[t], lift[t], error[t]))
            rows.append((*numbers, *(more if more != (None, 1, 1, None) else ())))
    return tuple(rows)


def _numbers(table: Table, name: str, default: float | None = None) -> np.ndarray:
    """A column. With a default, it may be absent or have blanks."""
    if default is None:
        table.check(name, np.isnan(values := table.numbers(name)), "is not a number. Fill it in")
        return values
    values = table.numbers(name) if table.has(name) else np.full(len(table), np.nan)
    return np.where(np.isnan(values), default, values)


def _share(table: Table, records: Records) -> np.ndarray:
    """The fraction of its series' market that each test covered."""
    names = ["share", *["market_share"] * table.has("market_share")]
    shares = [_numbers(table, name, 1.0) for name in names]
    for name, share in zip(names, shares, strict=True):
        table.check(name, ~((share > 0) & (share <= 1)), "must be a fraction above 0, such as 0.25")
    return shares[0] if _is_regional(table, records) else np.prod(shares, axis=0)


def _is_regional(table: Table, records: Records) -> bool:
    """Whether the tests name series of the data. Otherwise the data are one whole market."""
    if len(records.keys) > 1 or any(map(table.has, records.keys)):
        return True
    known = set(map(str, records.keys.iloc[0]))
    return table.has("regions") and set(table.column("regions").map(str)) <= known


def _timing(table: Table, records: Records) -> tuple[np.ndarray, np.ndarray]:
    """The tick of the period in which each test starts, or NaN, and how many periods it lasts."""
    calendar, periods = records.calendar, _numbers(table, "periods", np.nan)
    start, end = (_dates(table, name, records) for name in ("start", "end"))
    table.check("end", np.isnan(start) & ~np.isnan(end), "needs a start")
    table.check("end", end < start, "is before the start")
    days = np.nan_to_num([start, end], nan=0).astype(np.int64)
    ticks = calendar.ticks(days.ravel())
    ticks = ticks - (ticks - records.ticks[0]) % calendar.step
    # The end is the test's last day, unless both dates name periods as the data do.
    are_labels = (calendar.dates(ticks).astype(np.int64).reshape(2, -1) == days).all(axis=0)
    first, last = ticks.reshape(2, -1) + 0 * np.array([start, end])
    lasting = _numbers(table, "days", np.nan)
    table.check(
        "days", np.abs(lasting - (end - start + 1)) > 0, "differs from the start and the end"
    )
    table.check("days", ~np.isnan(lasting) & np.isnan(end), "needs a start and an end")
    are_labels &= np.isnan(lasting) | (calendar.per_year > 100)
    spans = (end - start + 1) * calendar.per_year / 365.25
    spans = np.where(np.abs(spans - np.rint(spans)) < 0.1, np.rint(spans), spans)
    spans = np.where(
        are_labels | (not calendar.per_year), (last - first) / calendar.step + 1, spans
    )
    table.check("periods", np.abs(periods - spans) >= 1, "differs from the start and the end")
    periods = np.where(np.isnan(periods), spans, periods)
    if table.has("periods"):
        table.check("periods", np.isnan(periods), "is not a number. Fill it in")
    table.check("periods", periods <= 0, "must be positive")
    return first, np.nan_to_num(periods, nan=1)


def _dates(table: Table, name: str, records: Records) -> np.ndarray:
    """A column of dates as days since 1970 or as numbers, with NaN for a blank."""
    days = np.full(len(table), np.nan)
    if table.has(name) and (given := table.column(name).notna().to_numpy()).any():
        part = Table(table.frame.loc[given], table.source)
        parsed = dates.parse(part, name, None, records.calendar.order)
        if (parsed.order == "#") != (records.calendar.tick == "number"):
            example = records.calendar.label(records.ticks[0])
            part.refuse(name, 0, f"is not like the data's dates, such as {example}")
        days[given] = parsed.values
    return days


def _series(table: Table, records: Records, pooled: bool) -> list[np.ndarray]:
    """The series that each test covers. The last key column may list several, or say * for all."""
    listed = table.column("regions") if table.has("regions") else None
    if not _is_regional(table, records):
        return [np.zeros(1, int)] * len(table)
    *others, last = records.keys
    column = last if listed is None or table.has(last) else "regions"
    known, covered = list(dict.fromkeys(records.keys[last].map(str))), []
    for t, cell in enumerate(table.column(column)):
        cell = as_typed(cell) if isinstance(cell, str) else cell
        is_all = isinstance(cell, str) and cell.strip() == "*" and cell not in known
        if isinstance(cell, str) and cell not in known:
            cell = known if is_all else split_names(cell.replace(";", ","), known)
        named = pd.DataFrame({last: cell if isinstance(cell, list | tuple) else [cell]})
        named = named.assign(**{name: table.column(name).iloc[t] for name in others})
        series = np.unique(keys.match(records.keys, named)) if len(named) else np.array([-1])
        series = series[series >= 0] if is_all and series[-1] >= 0 else series
        if series[0] < 0:
            table.refuse(column, t, "is not a series of the data")
        if len(series) > 1 and not pooled:
            table.refuse(column, t, "names several series, which needs them pooled")
        covered.append(series)
    return covered


def _weights(records: Records, column: str, series: np.ndarray) -> np.ndarray:
    """How a test's spend is split among its series: as all their spend on the channel is."""
    totals = np.bincount(records.series, np.nan_to_num(records.values[column]))[series]
    return totals / totals.sum() if totals.any() else np.full(len(series), 1 / len(series))


def _spend_during(
    table: Table,
    t: int,
    records: Records,
    column: str,
    series: np.ndarray,
    first: float,
    periods: float,
) -> np.ndarray:
    """Each series' mean spend in the data over the periods of test t."""
    values, end = records.values[column], first + periods * records.calendar.step
    during = (records.ticks >= first) & (records.ticks < end) & ~np.isnan(values)
    totals, counts = (
        np.bincount(records.series[during], weights, len(records.keys))[series]
        for weights in (values[during], None)
    )
    if not counts.all():
        table.refuse(
            "start",
            t,
            "has no spend in the data, so give the spend without the test too, in the column "
            "'spend'",
        )
    return totals / counts


def by_test(tests: Any) -> list[list[Row]]:
    """The rows of each test."""
    groups: dict[Any, list[Row]] = {}
    for i, row in enumerate(Row(*values) for values in tests):
        groups.setdefault(("alone", i) if row.test is None else row.test, []).append(row)
    return list(groups.values())


def _slots(groups: list[list[Row]]) -> list[int]:
    """Each test's place along the axis of tests. One of several series has a place of its own."""
    joint = [i for i, rows in enumerate(groups) if rows[0].test is not None]
    slots, used = {i: slot for slot, i in enumerate(joint)}, Counter[float]()
    for i, (row, *_) in enumerate(groups):
        if row.test is None:
            slots[i] = len(joint) + used[row.series]
            used[row.series] += 1
    return [slots[i] for i in range(len(groups))]


def by_series(tests: Any, count: int) -> np.ndarray:
    """(series, test, field of `LiftTests`). A test that has lost one of its series is left out."""
    groups = by_test(tests)
    slots, unused = _slots(groups), LiftTests(0, 0, 0, 0, 0, 1, np.nan, 1, 0)
    padded = np.tile(np.array(unused, float), (count, max(slots) + 1, 1))
    for slot, rows in zip(slots, groups, strict=True):
        for row in rows if len(rows) == rows[0].members else ():
            padded[int(row.series), slot] = np.array(row[1:-1], float)
    return padded


def notes(model: Model, tests: Any, expected: np.ndarray) -> Iterator[Note]:
    """Each test beside the model's (series, draw, test) figures for it."""
    groups = by_test(tests)
    for slot, rows in zip(_slots(groups), groups, strict=True):
        series, test = [int(row.series) for row in rows], rows[0]
        low, middle, high = np.quantile(expected[series, :, slot].sum(axis=0), [0.025, 0.5, 0.975])
        text = f"A lift test of '{model.media[int(test.channel)]}'"
        text += f" in {len(series)} series" * (len(series) > 1)
        if np.isnan(middle):
            kind, text = "lift_unused", f"{text} is left out, as a series in it was not fitted."
        else:
            kind = "lift_conflict" if abs(middle - test.lift) > _CONFLICT * test.error else "lift"
            text += (
                f" found {test.lift:,.4g} (standard error {test.error:,.3g}). The model gives "
                f"{middle:,.4g} (95% interval {low:,.4g} to {high:,.4g})."
            )
        if kind == "lift_conflict":
            text += " They conflict: check its units and periods, and that the channel ran."
        yield from (Note(i, kind, text) for i in series)
