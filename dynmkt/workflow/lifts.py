"""The results of lift tests, from a table to each series' arrays. docs/mix.md has the columns."""

from typing import Any

import numpy as np
import pandas as pd

from dynmkt.data import intake
from dynmkt.data.records import Records, describe
from dynmkt.data.table import Table, fold
from dynmkt.errors import InputError, listing
from dynmkt.models import Model

_USUAL = {"spend": 0.0, "periods": 1.0}


def read(given: Any, model: Model, records: Records) -> tuple[tuple[float, ...], ...]:
    """A row for each test: series, channel, spend before and after, periods, lift and error."""
    if not model.supplies("log_evidence"):
        raise InputError(f"{type(model).__name__} takes no lift tests. Use MarketingMix.")
    given = pd.DataFrame(given) if isinstance(given, list | tuple) else given
    table = Table(given, "the lift tests")
    values = {}
    for name in ("spend", "change", "periods", "lift", "error"):
        absent = name in _USUAL and not table.has(name)
        values[name] = np.full(len(table), _USUAL[name]) if absent else table.numbers(name)
        table.check(name, np.isnan(values[name]), "is not a number. Fill it in")
    spend, change, periods, lift, error = values.values()
    table.check("spend", spend < 0, "is negative")
    table.check("change", (change == 0) | (spend + change < 0), "must move spend, and not below 0")
    table.check("periods", periods <= 0, "must be positive")
    table.check("error", error <= 0, "must be a positive standard error")

    places = {fold(name): i for i, name in enumerate(model.media)}
    channel = np.array([places.get(fold(str(name)), -1) for name in table.column("channel")])
    table.check("channel", channel < 0, f"is none of the channels, {listing(model.media)}")
    series = np.zeros(len(table), int)
    if len(records.keys) > 1:
        keys, own = intake.identify(table, list(records.keys))
        known = {describe(records.keys, i): i for i in range(len(records.keys))}
        series = np.array([known.get(describe(keys, i), -1) for i in own])
        table.check(records.keys.columns[-1], series < 0, "is not a series of the data")
    rows = np.column_stack([series, channel, spend, spend + change, periods, lift, error])
    return tuple(map(tuple, rows.tolist()))


def by_series(tests: Any, count: int) -> np.ndarray:
    """(series, test, 7): the rows without their series, and with a last column of ones.

    A series with fewer tests has rows whose last column is zero.
    """
    rows = np.array(tests, float)
    owners = rows[:, 0].astype(int)
    found = np.zeros((count, np.bincount(owners).max(), 7))
    found[..., 5] = 1
    found[owners, intake.positions(owners)] = np.column_stack([rows[:, 1:], np.ones(len(rows))])
    return found
