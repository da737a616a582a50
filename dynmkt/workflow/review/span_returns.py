"""Incremental outcome and ROI over spans of time, by channel, by group and for all media."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from dynmkt.forecasting import attribution
from dynmkt.forecasting.accuracy import Z95
from dynmkt.report.naming import Naming
from dynmkt.runtime.batch_map import batch_map, join, take
from dynmkt.workflow.analysis import returns, tables
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.analysis.evidence import confounding, significance
from dynmkt.workflow.analysis.spans import Span

_SPAN_MULTIPLE = 32  # spans are padded to this, so that most questions share one program
_ENDS = ("", "_lower", "_upper")


class Sums(NamedTuple):
    """The rows of a table of channels: each one's name, its kind, and the channels that it adds."""

    names: list[str]
    kinds: list[str]
    members: Bool[np.ndarray, "row channel"]


def paid(analysis: Analysis) -> Bool[np.ndarray, " channel"]:
    """The channels that are money or have a cost. If none is known to be, all are taken to be."""
    is_money = np.isin(analysis.model.media, analysis.records.money)
    return is_money if is_money.any() else ~is_money


def money(analysis: Analysis) -> Float[np.ndarray, "series time channel"]:
    """Each period's spend, from a channel's cost column if it has one."""
    model, columns = analysis.model, analysis.panel.inputs.columns
    costs = [columns[model.column_roles.costs.get(c, c)] for c in model.media]
    return np.stack(costs, axis=-1)[:, model.lag :]


def sums(analysis: Analysis, naming: Naming) -> Sums:
    """Each channel, each group and all media. Only the channels that cost money are added up."""
    media, is_paid = analysis.model.media, paid(analysis)
    groups = {g: np.isin(media, naming.members(g, media)) & is_paid for g in naming.groups.values()}
    groups = {name: members for name, members in groups.items() if members.any()}
    return Sums(
        [*media, *groups, "All media" if is_paid.all() else "All paid media"],
        ["channel"] * len(media) + ["group"] * len(groups) + ["total"],
        np.vstack([np.eye(len(media), dtype=bool), *groups.values(), is_paid]),
    )


def compute(
    analysis: Analysis,
    spans: Sequence[Span],
    naming: Naming,
    horizon: int | None = None,
    series: np.ndarray | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table by fitted series, and that for all of them together, or for some `series`."""
    model, panel = analysis.model, analysis.panel
    fitted = analysis.fitted() if series is None else series
    rows, spent = sums(analysis, naming), money(analysis)
    terms = returns.terms(analysis, returns.checked_horizon(analysis, horizon))
    by_series, in_all = [], [np.zeros(1)] * 3
    for block, points, inside in returns.blocks(analysis, fitted):
        masks = np.stack([span.mask(panel, block) for span in spans], axis=1)
        after = terms.window.shape[1] - model.lag - masks.shape[2]
        padded = np.pad(masks, ((0, 0), (0, -len(spans) % _SPAN_MULTIPLE), (model.lag, after)))
        points, padded = analysis.options.cast((points, padded))
        with analysis.options.arithmetic():
            drawn = batch_map(
                attribution.credits, model, points, *take(terms, block), padded, size=1
            )
        spend = np.einsum("ist,itc->isc", masks, spent[block])
        is_known = ~np.isnan(returns.known(analysis, block, np.ones(spend[:, 0].shape)))
        drawn = np.where(is_known[:, None, :, None, None], drawn[:, : len(spans)], 0)
        added = (
            _added(rows, drawn),
            _added(rows, spend),
            _added(rows, spend * is_known[:, None]),
            masks.sum(axis=2)[..., None],
        )
        by_series.append(_figures(analysis, rows, *added, inside))
        totals = [part.sum(axis=0, keepdims=True) for part in added[:3]]
        in_all = [a + b for a, b in zip(totals, in_all, strict=True)]

    each = join(by_series)
    doubtful = significance.could_be_zero(analysis)[fitted, : len(model.media)]
    each["could_be_zero"] |= (doubtful[:, None] | ~rows.members).min(axis=2)[:, None]
    total = each
    if len(fitted) > 1:
        (drawn, spend, valued), periods = in_all, each["periods"].max(axis=0, keepdims=True)
        inside = np.ones((1, drawn.shape[-1]), bool)
        total = _figures(analysis, rows, drawn, spend, valued, periods, inside)
        drawn, seasonal = drawn[:, :, :, 0], confounding.could_be_season(analysis)[fitted]
        is_faint = np.abs(analysis.centre(drawn)) < Z95 * drawn[..., 1:].std(axis=-1)
        total["could_be_zero"] |= is_faint | (seasonal.all(axis=0) | ~rows.members).all(axis=1)
    order = list(by_series[0])
    return (
        _table(analysis, panel.keys.iloc[fitted], spans, rows, naming, {n: each[n] for n in order}),
        _table(
            analysis,
            pd.DataFrame(index=range(1)),
            spans,
            rows,
            naming,
            {n: total[n] for n in order},
        ),
    )


def _added(rows: Sums, values: np.ndarray) -> np.ndarray:
    """Sums along the third axis. A product with the members would spread one channel's NaN."""
    return np.stack([values[:, :, members].sum(axis=2) for members in rows.members], axis=2)


def _figures(
    analysis: Analysis,
    rows: Sums,
    drawn: Float[np.ndarray, "series span row 2 draw"],
    spend: Float[np.ndarray, "series span row"],
    valued: Float[np.ndarray, "series span row"],
    periods: np.ndarray,
    inside: np.ndarray,
) -> dict[str, np.ndarray]:
    """`valued` is the spend on the channels whose effect could be estimated."""
    summary = returns.summarise(analysis, drawn, inside)
    summary[(valued == 0) & (spend > 0)] = np.nan
    incremental, marginal = summary[..., 0, :], summary[..., 1, :]
    divisor = np.where(valued > 0, valued, np.nan)[..., None]
    value, is_paid = analysis.model.media_terms.value or 1, ~(rows.members & ~paid(analysis)).any(1)
    with np.errstate(divide="ignore", invalid="ignore"):
        cost = divisor / np.maximum(incremental[..., [0, 2, 1]], 0)
        measures = {
            "incremental": incremental,
            "roi": value * incremental / divisor,
            "marginal_roi": value * marginal / divisor,
            "cost_per_outcome": np.where(incremental[..., :1] > 0, cost, np.nan),
        }
        shares = {
            f"{name}_share": np.where(
                is_paid & (values[..., -1:] > 0), values / values[..., -1:], np.nan
            )
            for name, values in (("spend", spend), ("effect", incremental[..., 0]))
        }
    columns = {"periods": periods, "spend": spend} | shares
    for name, values in measures.items():
        columns |= {name + end: values[..., k] for k, end in enumerate(_ENDS)}
    reaches_zero = significance.spans_zero(incremental[..., 1], incremental[..., 2])
    return columns | {"could_be_zero": reaches_zero & (valued > 0)}


def _table(
    analysis: Analysis,
    keys: pd.DataFrame,
    spans: Sequence[Span],
    rows: Sums,
    naming: Naming,
    figures: dict[str, np.ndarray],
) -> pd.DataFrame:
    is_money = ~(rows.members & ~np.isin(analysis.model.media, analysis.records.money)).any(axis=1)
    groups = [
        naming.groups.get(n) if k == "channel" else None for n, k in zip(*rows[:2], strict=True)
    ]
    about = {
        "kind": np.array(rows.kinds, object),
        "group": np.array(groups, object),
        "measure": np.where(is_money, "return on spend", "return per unit"),
        "start": np.array([[span.first] for span in spans]),
        "end": np.array([[span.last] for span in spans]),
        "complete": np.array([[span.is_whole] for span in spans]),
    }
    axes = {"period": [span.name for span in spans], "channel": rows.names}
    return tables.grid(keys, axes, figures | about)
