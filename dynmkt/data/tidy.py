"""Where a table keeps its dates, keys and spend, and turning spend in long form into columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dynmkt.data import keys, totals
from dynmkt.data.table import Origin, Table
from dynmkt.data.text import fold, is_total
from dynmkt.data.time import timeline
from dynmkt.errors import InputError, counted, listing, one_of

_CURRENCY_COLUMN = re.compile(
    r"((code|código|codice|kod) (d[aeio] )?(la )?)?"
    r"(currency|währungs?|devise|moneda|moeda|valuta|walut[ay])( ?code|kode?)?"
)


@dataclass(frozen=True)
class Layout:
    """Where a table keeps its dates, keys and spend. See `dm.fit`.

    A date that spans several columns is their names joined by commas, such as "year,week".
    """

    date: str | None = None
    by: tuple[str, ...] = ()
    date_format: str | None = None
    channel: str | None = None
    amount: str | None = None
    sum_to: str | None = None
    repeats: str = "error"

    def __post_init__(self) -> None:
        if (self.channel is None) != (self.amount is None):
            raise InputError(
                "Spend in long form, with a row for each date and channel, needs both channel "
                "and amount."
            )
        if self.sum_to not in (None, "week", "month"):
            raise InputError(f"sum_to is {self.sum_to!r}; choose from 'week', 'month'.")
        one_of("repeats", self.repeats, ("error", "sum"))


def _keyed(
    table: Table, date: str, layout: Layout, date_format: str | None, hint: str
) -> tuple[pd.DataFrame, str]:
    """Each row's series and date, under the layout's names, and the order of the dates."""
    dates = timeline.read(table, date, layout.by, date_format, hint)
    columns = {}
    for name in layout.by:
        codes, labels = keys.labels(table, name)
        table.check(name, codes < 0, "names no series. Fill it in")
        columns[name] = labels.to_numpy()[codes]
    when = dates.values if dates.order == "#" else dates.values.astype("datetime64[D]")
    return pd.DataFrame({**columns, layout.date: when}), dates.order


def _spend_rows(spend: Table, layout: Layout, hint: str) -> tuple[pd.DataFrame, str]:
    """The series and dates of a table of spend, and its own name for the dates."""
    date, date_format = str(layout.date), layout.date_format
    groups = (*layout.by, str(layout.channel))
    if not timeline.has_date(spend, date):
        date, date_format = (
            timeline.find(spend, (*groups, str(layout.amount)), groups) or date,
            None,
        )
    timeline.assemble(spend, date)
    totals.drop(spend, date, layout.by, layout.amount)
    date_format = timeline.format_for(spend, date, date_format)
    return _keyed(spend, date, layout, date_format, hint)[0], date


def widen(
    table: Table,
    layout: Layout,
    columns: Sequence[str],
    averaged: Sequence[str] = (),
    spend: Table | None = None,
    hint: str = "",
) -> Table:
    """Turn rows of (date, channel, amount) into a column for each channel.

    They are in `spend`, or else in `table`, whose other `columns` must agree within a date. If the
    layout adds repeated rows up, those columns are summed instead, or `averaged`.
    """
    channel, amount, date = layout.channel, layout.amount, layout.date
    if channel is None or amount is None or date is None:
        raise InputError("Spend in long form needs a date, a channel and an amount column.")

    long, index = spend or table, [*layout.by, date]
    main, order = _keyed(table, date, layout, layout.date_format, hint)
    rows, spend_date = (main, date) if spend is None else _spend_rows(spend, layout, order)
    _align(table, main, long, rows, layout, spend_date)
    wide, cases = _by_channel(long, rows, layout)

    shared = pd.DataFrame(
        index=pd.MultiIndex.from_frame(main).unique()
        if layout.by
        else pd.Index(main[date].unique(), name=date)
    )
    origins = {name: (long, amount, cases[name]) for name in wide.columns}
    averaged = table.expand(averaged, index)
    for name in (name for name in table.expand(columns, index) if table.has(name)):
        values = pd.Series(table.numbers(name))
        groups = values.groupby([main[key] for key in index])
        origins[name] = table, name, _largest(values, [main[key] for key in index])
        differs = (values.notna() & (values != groups.transform("first"))).to_numpy()
        # In long form, an outcome that is the same on every row of its date is that date's total.
        if layout.repeats == "sum" and (differs.any() or spend is not None):
            shared[name] = groups.mean() if name in averaged else groups.sum(min_count=1)
            continue
        table.check(
            name,
            differs,
            "differs from an earlier row of its date. Give one value for each date, or add the "
            "rows up with --repeats sum",
        )
        shared[name] = groups.first()
    if clash := [name for name in wide.columns if name in shared or name in index]:
        raise InputError(f"{listing(clash)} is both a channel and a column. Rename one of them.")
    joined = wide.index.union(shared.index)
    if idle := len(joined) * wide.shape[1] - int(cases.notna().sum().sum()):
        long.warn(
            "a channel with no row on a date is taken to have spent nothing "
            f"({counted(idle, 'case')}). "
            f"The spend rows run from {rows[date].min()} to {rows[date].max()}.".replace(
                " 00:00:00", ""
            )
        )
    frame = shared.reindex(joined).join(wide.reindex(joined, fill_value=0.0)).reset_index()
    frame.index = [f"for {when}".removesuffix(" 00:00:00") for when in frame[date]]

    result = Table(frame.rename_axis(None), table.source, with_index=False)
    result.money = set(map(str, wide.columns)) if _is_money(long, amount) else set()
    if spend is not None and (unread := spend.unread()):
        spend.warn(f"only '{amount}' counts as spend, and nothing is read from {listing(unread)}.")
    result.notes = table.notes + (spend.notes if spend else [])
    for name, (source, column, places) in origins.items():
        labels = _or_none(source.frame.index)
        at = places.reindex(joined).fillna(-1).to_numpy(int)
        result.origins[name] = Origin(source.source, column, labels[at])
    return result


def _or_none(values: pd.Index | pd.Series) -> np.ndarray:
    """The values as an array in which the place -1 gives None."""
    return np.append(values.to_numpy(object), np.array([None]))


def _largest(values: pd.Series, groups: list[pd.Series | np.ndarray]) -> pd.Series:
    """The position of each group's largest value, which is the row to blame for a wild sum."""
    return values.abs().fillna(0).groupby(groups).idxmax()


def _align(
    table: Table,
    main: pd.DataFrame,
    long: Table,
    rows: pd.DataFrame,
    layout: Layout,
    spend_date: str,
) -> None:
    """Give the keys of both tables one type, and refuse spend that is dated on another calendar."""
    date = layout.date
    if main[date].dtype != rows[date].dtype:
        raise InputError(
            f"One of {table.source} and {long.source} has dates and the other period numbers."
        )
    for name in layout.by:
        if main[name].dtype != rows[name].dtype:
            main[name], rows[name] = (
                side[name].map(str).str.removesuffix(".0") for side in (main, rows)
            )
    gaps, joint = (np.diff(np.unique(d)) for d in (main[date], pd.concat([main[date], rows[date]])))
    if layout.sum_to is None and len(gaps) and joint.min() / gaps.min() < 0.85:
        long.check(
            spend_date,
            ~rows[date].isin(main[date]).to_numpy(),
            f"is not on the calendar of {table.source}. Align the dates, or give --sum-to",
        )


def _by_channel(
    long: Table, rows: pd.DataFrame, layout: Layout
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each channel's spend by series and date, and the position of the largest row behind it."""
    channel = str(layout.channel)
    (codes, labels), amounts = keys.labels(long, channel), long.spend(str(layout.amount))
    long.check(channel, (codes < 0) & ~np.isnan(amounts), "names no channel. Fill it in")
    labels = labels.map(str)
    labels = labels.groupby(labels.map(fold).to_numpy()).transform("first")
    groups = [*(rows[key] for key in rows), _or_none(labels)[codes]]
    grouped = pd.Series(amounts).groupby(groups)
    sizes = grouped.size()
    wide = grouped.sum().where(grouped.count() == sizes).unstack(fill_value=0.0)
    if repeats := int((sizes > 1).sum()):
        long.warn(f"a channel has several rows on {counted(repeats, 'date')}. They are added up.")
    if named := [name for name in wide.columns if is_total(name, plainly=True)]:
        long.warn(f"{listing(named)} is a total and not a channel, so it is left out.")
    cases = _largest(pd.Series(amounts), groups).unstack()
    return wide.drop(columns=named), cases.drop(columns=named)


def currency_columns(table: Table) -> list[str]:
    """Google Ads names the amounts' currency in a column of its own."""
    return [name for name in table.names if _CURRENCY_COLUMN.fullmatch(fold(name))]


def _is_money(long: Table, amount: str) -> bool:
    for name in currency_columns(long):
        codes, currencies = pd.factorize(long.column(name).replace("--", None))
        if len(currencies):
            long.check(
                name, codes > 0, f"is not {currencies[0]}, as earlier rows are. Use one currency"
            )
            return True
    return long.is_money(amount)
