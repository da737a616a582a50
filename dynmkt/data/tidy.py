"""From a table as exported to one with a row for each series and date."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dynmkt.data import dates
from dynmkt.data.numbers import Column
from dynmkt.data.table import Table, fold
from dynmkt.errors import InputError, counted, listing

_TOTAL = r"(grand |sub-?)?(totals?|sum|average|summe|gesamt|totaal|totale)\b.{0,20}|.{1,40} total"


@dataclass(frozen=True)
class Layout:
    """Where a table keeps its dates, keys and spend. See `dm.fit`."""

    date: str | None = None
    by: tuple[str, ...] = ()
    date_format: str | None = None
    channel: str | None = None
    amount: str | None = None
    sum_to: str | None = None

    def __post_init__(self) -> None:
        if (self.channel is None) != (self.amount is None):
            raise InputError("Spend in long form needs both channel and amount.")
        if self.sum_to not in (None, "week", "month"):
            raise InputError(f"sum_to is {self.sum_to!r}; choose from 'week', 'month'.")


def find_date(table: Table, taken: Sequence[str]) -> str | None:
    """The column of dates, for a user who named none."""
    others = [name for name in table.names if fold(name) not in map(fold, taken)]
    found = [
        name
        for name in others
        if dates.looks_like_dates(table.frame.iloc[:, table.names.index(name)])
    ]
    if len(found) > 1:
        raise InputError(
            f"In {table.source}, {listing(found)} all hold dates. Choose one with --date."
        )
    timelike = [
        name for name in others if re.search(r"date|week|month|year|period|day", fold(name))
    ]
    if timelike and not found:
        table.warn(
            f"rows are taken as consecutive periods. If '{timelike[0]}' orders them, give it as "
            "--date."
        )
    return found[0] if found else None


def is_total(label: object) -> bool:
    return bool(re.fullmatch(_TOTAL, fold(str(label))))


def drop_totals(table: Table, date: str | None, outcome: str | None = None) -> None:
    """Leave out empty rows, and undated rows that are labelled as totals or sum the outcome.

    With no dates, an empty row between others is a period, unless `read` has already removed it.
    """
    filled = np.any([column.notna().to_numpy() for _, column in table.frame.items()], axis=0)
    if date is None:
        filled = np.maximum.accumulate(filled) & np.maximum.accumulate(filled[::-1])[::-1]
        if table.attrs.get("empty_rows"):
            table.warn("empty rows are skipped, and with no dates they are not counted as periods.")
    table.frame = table.frame if filled.all() else table.frame.loc[filled]

    def labelled(column: pd.Series) -> np.ndarray:
        if column.dtype not in (object, "str"):
            return np.zeros(len(column), bool)
        codes, cells = pd.factorize(column.map(str), use_na_sentinel=False)
        return np.array([is_total(cell) for cell in cells], bool)[codes]

    undated = np.ones(len(table), bool) if date is None else table.column(date).isna().to_numpy()
    totals = np.zeros(len(table), bool) if date is None else labelled(table.column(date))
    if undated.any():
        named = np.any([labelled(column) for _, column in table.frame.items()], axis=0)
        totals |= undated & named & (named.mean() < 0.25)  # or it is a name that rows share
    if undated.any() and outcome and table.has(outcome) and len(table) > 5:
        values = Column(table.column(outcome)).numbers(table.attrs.get("decimal"), ".")[0]
        for end in (0, -1):
            rest = np.nansum(np.delete(np.where(totals, 0, values), end))
            totals[end] |= undated[end] and rest != 0 and np.isclose(values[end], rest, rtol=1e-4)
    if totals.any():
        table.warn(
            f"{counted(int(totals.sum()), 'row')} of totals left out, first "
            f"{table.row(int(totals.argmax()))}."
        )
        table.frame = table.frame.loc[~totals]
    if len(table) == 0:
        raise InputError(f"There are 0 rows of data in {table.source}.")


def widen(
    table: Table, layout: Layout, columns: Sequence[str], spend: Table | None = None, hint: str = ""
) -> Table:
    """Turn rows of (date, channel, amount) into a column for each channel.

    They are in `spend`, or else in `table`, whose other `columns` must agree within a date.
    """
    channel, amount, date = layout.channel, layout.amount, layout.date
    if channel is None or amount is None or date is None:
        raise InputError("Spend in long form needs a date, a channel and an amount column.")

    def keyed(source: Table) -> pd.DataFrame:
        found = dates.parse(source, date, layout.date_format, hint)
        when = found.values if found.order == "#" else found.values.astype("datetime64[D]")
        for name in layout.by:
            source.check(name, source.column(name).isna().to_numpy(), "names no series. Fill it in")
        return pd.DataFrame(
            {**{name: source.column(name).to_numpy() for name in layout.by}, date: when}
        )

    long, keys = spend or table, [*layout.by, date]
    if spend is not None:
        drop_totals(spend, date, amount)
    main, rows = keyed(table), keyed(long)
    if main[date].dtype != rows[date].dtype:
        raise InputError(
            f"One of {table.source} and {long.source} has dates and the other period numbers."
        )
    for name in layout.by:
        if main[name].dtype != rows[name].dtype:
            main[name], rows[name] = (
                side[name].map(str).str.removesuffix(".0") for side in (main, rows)
            )
    own, both = (np.diff(np.unique(d)) for d in (main[date], pd.concat([main[date], rows[date]])))
    if layout.sum_to is None and len(own) and both.min() / own.min() < 0.85:
        stray = ~rows[date].isin(main[date]).to_numpy()
        long.check(
            date,
            stray,
            f"is not on the calendar of {table.source}. Align the dates, or give --sum-to",
        )
    labels, amounts = long.column(channel), long.spend(amount)
    long.check(
        channel, labels.isna().to_numpy() & ~np.isnan(amounts), "names no channel. Fill it in"
    )
    names = labels.astype("str").str.strip()
    names = (
        names.groupby(names.map(fold, na_action="ignore").to_numpy()).transform("first").to_numpy()
    )
    grouped = pd.Series(amounts).groupby([*(rows[key] for key in keys), names])
    wide = grouped.sum(skipna=False).unstack(fill_value=0.0)
    if totals := [name for name in wide.columns if is_total(name)]:
        table.warn(f"{listing(totals)} is a total and not a channel, so it is left out.")
    if repeats := int((grouped.size() > 1).sum()):
        table.warn(f"a channel has several rows on {counted(repeats, 'date')}. They are added up.")

    shared = pd.DataFrame(
        index=pd.MultiIndex.from_frame(main).unique()
        if layout.by
        else pd.Index(main[date].unique(), name=date)
    )
    for name in (name for name in table.expand(columns, keys) if table.has(name)):
        values = pd.Series(table.numbers(name))
        groups = values.groupby([main[key] for key in keys])
        differs = values.notna() & (values != groups.transform("first"))
        table.check(
            name,
            differs.to_numpy(),
            "differs from an earlier row of its date. Give one value for each date",
        )
        shared[name] = groups.first()
    if clash := [name for name in wide.columns if name in shared or name in keys]:
        raise InputError(f"{listing(clash)} is both a channel and a column. Rename one of them.")
    joined = wide.index.union(shared.index)
    if idle := len(joined) * wide.shape[1] - grouped.ngroups:
        table.warn(
            "a channel with no row on a date is taken to have spent nothing "
            f"({counted(idle, 'case')}). "
            f"The spend rows run from {rows[date].min()} to {rows[date].max()}.".replace(
                " 00:00:00", ""
            )
        )
    wide = wide.drop(columns=totals)
    frame = shared.reindex(joined).join(wide.reindex(joined, fill_value=0.0)).reset_index()

    result = Table(
        frame,
        table.source,
    )
    result.frame.index = [f"for {when}".removesuffix(" 00:00:00") for when in frame[date]]
    result.remarks = table.remarks + (spend.remarks if spend else [])
    result.money = set(map(str, wide.columns)) if long.is_money(amount) else set()
    return result
