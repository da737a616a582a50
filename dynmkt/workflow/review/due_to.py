"""The change in the outcome between two spans, in parts that are due to each driver."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from dynmkt.errors import InputError, counted
from dynmkt.estimation import draws
from dynmkt.forecasting import attribution
from dynmkt.report.naming import Naming
from dynmkt.runtime.batch_map import batch_map, join, take
from dynmkt.workflow.analysis import effects, returns, tables
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.analysis.spans import Span
from dynmkt.workflow.review import span_returns

_DRAWS = 200  # behind an interval. Each is run through the series once for every driver.


class Parts(NamedTuple):
    """The fitted series' first outcome over some spans. The first draw is the estimate.

    Attributes:
        names: The parts, as `contributions` names them. They add up to `actual`.
        columns: The input behind each part, or None.
        seen: The periods of each span in which the outcome is known. Only these count.
    """

    names: list[str]
    columns: list[str | None]
    values: Float[np.ndarray, "series part span draw"]
    inside: Bool[np.ndarray, "series draw"]
    actual: Float[np.ndarray, "series span"]
    seen: Bool[np.ndarray, "series span time"]


class Tables(NamedTuple):
    """By series and over all series: each driver's part, and the same with groups added up."""

    due_to: pd.DataFrame
    by_group: pd.DataFrame
    totals: pd.DataFrame


def parts(analysis: Analysis, spans: Sequence[Span]) -> Parts:
    model, panel, fitted = analysis.model, analysis.panel, analysis.fitted()
    outcome = analysis.outcomes[fitted, :, 0]
    seen = np.stack([span.mask(panel, fitted) & ~np.isnan(outcome) for span in spans], axis=1)
    weights, blocks = analysis.widened(seen * 1.0), []
    shared = analysis.past(panel), *analysis.options.cast((analysis.references, weights))
    for block, points, inside in returns.blocks(analysis, fitted):
        few = np.unique(np.linspace(1, points.shape[1] - 1, _DRAWS).astype(int))
        arrays = analysis.options.cast(points[:, few]), *take(shared, block)
        with analysis.options.arithmetic():
            blocks.append((batch_map(attribution.parts, model, *arrays, size=1), inside[:, few]))
    drawn, inside = join(blocks)
    by_period = np.where((seen.sum(axis=1) > 0)[:, None], analysis.parts()[fitted, :, :, 0], 0)
    estimate = np.einsum("ipt,ist->ips", by_period, seen * 1.0)[..., None]
    inside &= np.isfinite(drawn).all(axis=(1, 2))
    values = np.concatenate([estimate, np.where(inside[:, None, None], drawn, estimate)], axis=-1)
    actual = np.where(seen, outcome[:, None], 0).sum(axis=2)

    by_name = effects.named_parts(analysis, fitted, values)
    columns = dict(zip(effects.part_names(model)[::-1], model.drivers[::-1], strict=False))
    # An input whose effect is not known has no part, and most models lack some of the others.
    negligible = 1e-12 * np.abs(actual).max()
    by_name = {
        name: np.nan_to_num(part)
        for name, part in by_name.items()
        if name in (*columns, "baseline") or np.abs(part[..., 0]).max() > negligible
    }
    by_name["unexplained"] = actual[..., None] - sum(by_name.values())
    values, inside = np.stack(list(by_name.values()), axis=1), np.pad(inside, ((0, 0), (1, 0)))
    return Parts(list(by_name), list(map(columns.get, by_name)), values, inside, actual, seen)


def explain(
    analysis: Analysis, period: Span, against: Span, naming: Naming
) -> tuple[Tables, Tables, list[str]]:
    """The tables by fitted series, those for all of them together, and notes on the comparison."""
    model, fitted, split = analysis.model, analysis.fitted(), parts(analysis, [period, against])
    for k, span in enumerate((period, against)):
        if not split.seen[:, k].any():
            raise InputError(f"The outcome is blank throughout {span.name}. Choose other dates.")
    places = [split.columns.index(c) for c in model.media]
    spend = np.zeros(split.values.shape[:3])
    spend[:, places] = np.einsum("ist,itc->ics", split.seen, span_returns.money(analysis)[fitted])
    is_channel = np.isin(range(len(split.names)), places)

    # The change in spend is valued at the channel's average return over both spans.
    both = spend.sum(axis=2)
    extra = (spend[..., 0] - spend[..., 1]) / np.where(both > 0, both, 1)
    change = split.values[:, :, 0] - split.values[:, :, 1]
    spending = extra[..., None] * split.values.sum(axis=2)
    drawn = np.stack([change, spending, (change - spending) * is_channel[:, None]], axis=2)
    kinds = [
        "channel" if c in model.media else "other" if c is None else "control"
        for c in split.columns
    ]
    is_paid = np.isin(range(len(split.names)), np.array(places)[span_returns.paid(analysis)])
    # As in the returns, a channel that has no cost stays out of a group of those that have one.
    groups = [naming.groups.get(column or "") for column in split.columns]
    of_paid = {group for group, paid in zip(groups, is_paid, strict=True) if paid}
    is_apart = is_channel & ~is_paid
    groups = [None if a and g in of_paid else g for g, a in zip(groups, is_apart, strict=True)]

    def tabled(keys: pd.DataFrame, *arrays: np.ndarray) -> Tables:
        drawn, spend, actual, inside = arrays
        rows = _Rows(split.names, kinds, groups, np.eye(len(kinds), dtype=bool))
        by_driver, by_group = (
            _table(keys, some, drawn, spend, is_paid, inside) for some in (rows, rows.grouped())
        )
        totals = {"actual": actual[:, 0], "actual_against": actual[:, 1]}
        totals["change"] = actual[:, 0] - actual[:, 1]
        return Tables(by_driver, by_group, tables.grid(keys, {}, totals))

    each = tabled(analysis.panel.keys.iloc[fitted], drawn, spend, split.actual, split.inside)
    sums = (values.sum(axis=0, keepdims=True) for values in (drawn, spend, split.actual))
    total = tabled(pd.DataFrame(index=range(1)), *sums, split.inside.max(axis=0, keepdims=True))
    return each, total, list(_notes(analysis, period, against, split.seen))


class _Rows(NamedTuple):
    names: list[str]
    kinds: list[str]
    groups: list[str | None]
    members: Bool[np.ndarray, "row part"]

    def grouped(self) -> "_Rows":
        owners = np.array([g or n for n, g in zip(self.names, self.groups, strict=True)], object)
        names = list(dict.fromkeys(owners))
        members = np.array([owners == name for name in names])
        kinds = [min(np.array(self.kinds, object)[row]) for row in members]  # a channel comes first
        return _Rows(names, kinds, [n if n in self.groups else None for n in names], members)


def _table(
    keys: pd.DataFrame,
    rows: _Rows,
    drawn: Float[np.ndarray, "series part 3 draw"],
    spend: Float[np.ndarray, "series part 2"],
    is_paid: np.ndarray,
    inside: np.ndarray,
) -> pd.DataFrame:
    drawn = np.einsum("rp,ipkd->irkd", rows.members, drawn)
    drawn[:, :, 2] = drawn[:, :, 0] - drawn[:, :, 1]
    estimate, (lower, upper) = drawn[..., 0], draws.interval(drawn, inside[:, None, None])
    ends = np.stack([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])
    is_channel = np.array(rows.kinds) == "channel"
    columns: dict[str, np.ndarray] = dict(
        zip(("estimate", "lower", "upper"), ends[..., 0], strict=True)
    )
    for k, name in enumerate(("spending", "effectiveness"), 1):
        for end, values in zip(("", "_lower", "_upper"), ends[..., k], strict=True):
            columns[name + end] = np.where(is_channel, values, np.nan)
    # Units that are not money are not added to money.
    counted_in = rows.members & (is_paid | (rows.members.sum(axis=1, keepdims=True) == 1))
    spend = np.where(is_channel[:, None], np.einsum("rp,ips->irs", counted_in, spend), np.nan)
    columns |= {"spend": spend[..., 0], "spend_against": spend[..., 1]}
    columns |= {"kind": np.array(rows.kinds, object), "group": np.array(rows.groups, object)}
    return tables.grid(keys, {"driver": rows.names}, columns)


def _notes(analysis: Analysis, period: Span, against: Span, seen: np.ndarray) -> Iterator[str]:
    unit, counts = analysis.panel.calendar.period, seen.sum(axis=2)
    if (uneven := counts[:, 0] != counts[:, 1]).any():
        first, second = counts[uneven.argmax()].tolist()
        where = f" In {int(uneven.sum()):,} of the series, the" if len(counts) > 1 else " The"
        yield (
            f"{where} two spans have different numbers of known outcomes, such as "
            f"{counted(first, unit)} against {second:,}. That alone changes the total, and most of "
            "it is counted as underlying demand."
        ).strip()
    if (seen[:, 0] & seen[:, 1]).any():
        yield f"{period.name} and {against.name} overlap, and the {unit}s in both cancel out."
    if failed := int((~analysis.ok).sum()):
        yield f"{failed:,} series had no fit and are left out."
