"""What moved between a fit and its refit on newer data, and whether by more than chance."""

from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from dynmkt.report.naming import Naming
from dynmkt.workflow.analysis import spans, tables
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.review import due_to, span_returns

_LEAST_SHARE = 0.1  # of an estimate's variance, that any refit is allowed to resolve
_EFFECTIVE_DRAWS = 200  # behind a posterior mean


def restated(old: Analysis, new: Analysis) -> pd.DataFrame:
    """The cells of the earlier data that the newer data change."""
    before, after = (
        pd.DataFrame(r.values, pd.MultiIndex.from_arrays([r.series, r.ticks])).sort_index()
        for r in (old.records, new.records)
    )
    was, now = before.to_numpy(), after.reindex(before.index).to_numpy()
    rows, columns = np.nonzero(~np.isclose(was, now, rtol=1e-9, atol=0, equal_nan=True))
    series, ticks = (before.index.get_level_values(k).to_numpy()[rows] for k in (0, 1))
    levels = {"date": old.panel.calendar.dates(ticks), "column": before.columns.to_numpy()[columns]}
    cells = {"earlier": was[rows, columns], "now": now[rows, columns]}
    return tables.labelled(old.panel.keys, series, levels, cells)


def moved(old: Analysis, new: Analysis, naming: Naming) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The ROIs and the contributions under both fits, over the series and periods that both have.

    Each table has the rows of all those series together, or of the only one.
    """
    both = np.flatnonzero(old.ok & new.ok)
    span = spans.of(spans.timeline(old.panel, both))
    added = 1 - old.panel.train[both].sum() / new.panel.train[both].sum()
    noise = 0 if old.options.sampling is None else 1 / _EFFECTIVE_DRAWS

    def returns(analysis: Analysis) -> pd.DataFrame:
        table = span_returns.compute(analysis, [span], naming, series=both)[1].droplevel(0)
        return table[["roi", "roi_lower", "roi_upper"]]

    # A control that is measured against its mean adds up to about nothing, and that mean moves.
    centred = {c for fit in (old, new) for c, level in fit.references.items() if level[both].any()}

    def contributions(analysis: Analysis) -> pd.DataFrame:
        parts = due_to.parts(analysis, [span])
        sums = parts.values[np.isin(analysis.fitted(), both), :, 0].sum(axis=0)
        is_centred = np.array([column in centred for column in parts.columns])
        sums[parts.names.index("baseline")] += sums[is_centred].sum(axis=0)
        ends = np.column_stack([sums[:, 0], *np.quantile(sums[:, 1:], [0.025, 0.975], axis=1)])
        table = pd.DataFrame(ends, pd.Index(parts.names, name="driver"))
        return table.loc[~is_centred].drop(index="unexplained")

    roi = _compared(returns(old), returns(new), added, noise) if old.model.media else pd.DataFrame()
    parts = _compared(contributions(old), contributions(new), added, noise)
    # A channel's contribution is all but its ROI times its spend, so the two get one allowance.
    if len(roi) and len(both_ways := roi.index.intersection(parts.index)):
        spend = (parts["earlier"] / roi["earlier"])[both_ways].abs()
        allowed = (roi["by_chance"][both_ways] * spend).replace(np.inf, np.nan).dropna()
        parts.loc[allowed.index, "by_chance"] = allowed
    return _marked(roi) if len(roi) else roi, _marked(parts)


def _marked(table: pd.DataFrame) -> pd.DataFrame:
    allowed = table["by_chance"] + 1e-6 * table["earlier"].abs()
    return table.assign(beyond_chance=table["change"].abs() > allowed)


def _compared(old: pd.DataFrame, new: pd.DataFrame, added: float, noise: float) -> pd.DataFrame:
    """Each row's move between two tables of estimates, and the move that chance allows.

    New data move an estimate by as much as they narrow it: if the model is right, the variance of
    the move is the earlier variance less the newer one (Hausman, 1978). That difference is noisy,
    so it is taken to be at least the share of the periods that are new. The threshold allows for
    testing every row, so that about one refresh in twenty marks any by chance.
    """
    index = old.index.intersection(new.index, sort=False)
    before, after = old.loc[index].to_numpy(), new.loc[index].to_numpy()
    earlier, later = _variance(before), _variance(after)
    resolved = np.maximum(earlier - later, max(added, _LEAST_SHARE) * np.maximum(earlier, later))
    threshold = NormalDist().inv_cdf(1 - 0.025 / max(int((earlier > 0).sum()), 1))
    allowed = threshold * np.sqrt(resolved + noise * (earlier + later))
    change = after[:, 0] - before[:, 0]
    columns: dict[str, Any] = {}
    for name, values in (("earlier", before), ("now", after)):
        columns |= {name + end: values[:, k] for k, end in enumerate(("", "_lower", "_upper"))}
    columns |= {"change": change, "by_chance": allowed}
    return pd.DataFrame(columns, index)


def _variance(figures: Float[np.ndarray, "row 3"]) -> Float[np.ndarray, " row"]:
    return ((figures[:, 2] - figures[:, 1]) / 3.92) ** 2
