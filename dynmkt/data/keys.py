"""The keys that tell series apart. A key is the text that was typed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dynmkt.data.table import Table
from dynmkt.data.text import fold, is_total
from dynmkt.data.time.date_forms import attempt
from dynmkt.errors import listing


def identify(table: Table, by: Sequence[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """The series' keys in sorted order, and each row's series."""
    combined, parts = None, {}
    for name in by:
        codes, distinct = labels(table, name)
        table.check(
            name,
            codes < 0,
            "names no series. Fill it in, undoing any merged cells, or remove the row",
        )
        if totals := [value for value in distinct if is_total(value)]:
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


def labels(table: Table, name: str) -> tuple[np.ndarray, pd.Series]:
    """A column's distinct labels, and each row's place among them, which is -1 for a blank."""
    column = table.column(name)
    codes, cells = pd.factorize(column)
    typed = table.attrs.get("spellings", {}).get(str(column.name), "").split()
    spellings = {float(text): text for text in typed}
    values = [_key(cell) for cell in cells]
    if any(value in spellings for value in values):
        values = [spellings.get(value, str(value)) for value in values]  # pyright: ignore
    distinct = pd.Series(values)
    return codes.astype(np.int32), distinct.map(str) if distinct.dtype == object else distinct


def _key(value: object) -> object:
    """A key as text or a number, which is what JSON and a saved fit can hold."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | float | np.integer | np.floating) and np.isfinite(float(value)):
        return int(value) if value == int(value) else float(value)
    return str(value).strip().removesuffix(" 00:00:00")


def match(known: pd.DataFrame, keys: pd.DataFrame) -> np.ndarray:
    """The place of each of `keys` among the known ones, or -1.

    A number matches the one known key of that value, since a frame may hold 1.1 for the code 1.10.
    """
    if not len(keys.columns):
        return np.zeros(len(keys), int)
    spelt = {}
    for name in known:
        texts = set(known[name].map(str))
        values = pd.Series({text: attempt(float, text) for text in texts}, dtype=float).dropna()
        by_value = {value: text for text, value in values.drop_duplicates(keep=False).items()}
        has_numbers = known[name].dtype.kind != "O" or keys[name].dtype.kind != "O"
        spelt[name] = [
            text if text in texts or not has_numbers else by_value.get(attempt(float, text), text)
            for text in keys[name].map(str)
        ]
    places = {key: i for i, key in enumerate(zip(*(known[n].map(str) for n in known), strict=True))}
    return np.array([places.get(key, -1) for key in zip(*spelt.values(), strict=True)])
