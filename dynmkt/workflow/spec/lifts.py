"""The results of lift tests, from a table to each series' arrays. docs/mix.md has the columns."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.data import intake, keys
from dynmkt.data.panel import Note
from dynmkt.data.records import Records
from dynmkt.data.table import Table
from dynmkt.data.text import fold
from dynmkt.errors import InputError, listing
from dynmkt.models import Model
from dynmkt.models.wrappers.curves import class_name
from dynmkt.workflow.spec import usage

_NUMBERS = ("spend", "change", "periods", "lift", "se")
_CONFLICT = 3  # standard errors
_DEFAULTS = {"spend": 0.0, "periods": 1.0}


def read(tests: Any, model: Model, records: Records) -> tuple[tuple[float, ...], ...]:
    """A row for each test: series, channel, spend before and after, periods, lift and error."""
    if model.media_terms.lift is None:
        raise InputError(f"{class_name(model)} takes no lift tests. Use MarketingMix.")
    tests = [tests] if isinstance(tests, Mapping) else tests
    table = Table(
        pd.DataFrame(tests) if isinstance(tests, list | tuple) else tests, "the lift tests"
    )
    values = {}
    for name in _NUMBERS:
        if name in _DEFAULTS and not table.has(name):
            values[name] = np.full(len(table), _DEFAULTS[name])
            continue
        values[name] = table.numbers(name)
        table.check(name, np.isnan(values[name]), "is not a number. Fill it in")
    spend, change, periods, lift, error = values.values()
    table.check("spend", spend < 0, "is negative")
    table.check("change", (change == 0) | (spend + change < 0), "must move spend, and not below 0")
    table.check("periods", periods <= 0, "must be positive")
    table.check("se", error <= 0, "must be a positive standard error")

    places = {fold(name): i for i, name in enumerate(model.media)}
    channel = np.array([places.get(fold(str(name)), -1) for name in table.column("channel")])
    table.check("channel", channel < 0, f"is none of the channels, {listing(model.media)}")
    series = np.zeros(len(table), int)
    if len(records.keys) > 1 or any(map(table.has, records.keys)):
        names, rows = keys.identify(table, list(records.keys))
        series = keys.match(records.keys, names)[rows]
        table.check(records.keys.columns[-1], series < 0, "is not a series of the data")
    usage.refuse_unread(table, ("channel", *_NUMBERS, *records.keys))
    rows = np.column_stack([series, channel, spend, spend + change, periods, lift, error])
    return tuple(map(tuple, rows.tolist()))


def by_series(tests: Any, count: int) -> np.ndarray:
    """(series, test, 7), as `target.expected_lifts` reads them."""
    rows = np.array(tests, float)
    owners = rows[:, 0].astype(int)
    padded = np.zeros((count, np.bincount(owners).max(), 7))
    padded[..., 5] = 1
    padded[owners, intake.positions(owners)] = np.column_stack([rows[:, 1:], np.ones(len(rows))])
    return padded


def notes(model: Model, tests: Any, expected: np.ndarray) -> Iterator[Note]:
    """Each test beside the model's (series, draw, test) figures for it."""
    owners = np.array(tests)[:, 0].astype(int)
    for i, j, (_, channel, _, _, _, lift, error) in zip(
        owners, intake.positions(owners), tests, strict=True
    ):
        low, middle, high = np.quantile(expected[i, :, j], [0.025, 0.5, 0.975])
        if np.isnan(middle):
            continue
        text = (
            f"A lift test of '{model.media[int(channel)]}' found {lift:,.4g} (standard error "
            f"{error:,.3g}). The model gives {middle:,.4g} (95% interval {low:,.4g} to "
            f"{high:,.4g})."
        )
        if abs(middle - lift) > _CONFLICT * error:
            text += " They conflict: check its units and periods, and that the channel ran."
            yield Note(int(i), "lift_conflict", text)
        else:
            yield Note(int(i), "lift", text)
