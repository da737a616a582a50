"""Returns over spans of time, in words and tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.report.formats import (
    MISSING,
    Sheet,
    between,
    bullets,
    columns,
    day,
    percent,
    share,
    short,
    wrap,
)
from dynmkt.report.front.review import Glance, Terms
from dynmkt.report.text import Text

DAGGER = "† marks an effect that cannot be told from zero."
_EVEN_SO = ", even where the model's assumptions keep its interval above that."
MARGINAL = (
    "Marginal is the ROI of a little more spend. Cost each is the spend per unit of the outcome."
)
_UNPRICED = (
    "‡ marks a channel with no cost: its figures are per unit, and are left out of the sums."
)


def name(terms: Terms, label: Any, row: Any) -> str:
    """A row's name, with its marks."""
    is_unpriced = terms.is_money and row.measure == "return per unit"
    return (
        f"{label}{' (group)' * (row.kind == 'group')}{' †' * row.could_be_zero}{' ‡' * is_unpriced}"
    )


def marks(terms: Terms, table: pd.DataFrame) -> str:
    """What the marks in a table mean."""
    unpriced = terms.is_money and (table["measure"] == "return per unit").any()
    doubtful = table.loc[table["could_be_zero"]]
    dagger = DAGGER.replace(".", _EVEN_SO) if (doubtful["roi_lower"] > 0).any() else DAGGER
    return " ".join([dagger] * bool(len(doubtful)) + [_UNPRICED] * bool(unpriced))


def ordered(table: pd.DataFrame) -> pd.DataFrame:
    """One span's channels, with the most spend first, and then its groups and its total."""
    kinds = table["kind"].map({"channel": 0, "group": 1, "total": 2})
    rows = table.iloc[np.lexsort((-table["spend"], table["spend_share"].isna(), kinds))]
    return rows.iloc[:1] if len(rows) == 2 else rows


def sheet(terms: Terms, table: pd.DataFrame, in_full: bool = False) -> Sheet:
    """One span's table. In full, it also has the incremental outcome and the cost of one."""
    header = ["Channel", "Spend", "Share", "ROI", "95% interval"]
    more = ["Marginal", "Incremental", "95% interval", "Cost each"]
    header += more if in_full else ["Marginal ROI", "Share of effect"]
    rows = []
    for label, row in table.iterrows():
        added = [short(row.incremental), between(row.incremental_lower, row.incremental_upper)]
        unknown = "not estimable" if np.isnan(row.incremental) else MISSING
        rows.append(
            [
                *(name(terms, label, row), short(row.spend), share(row.spend_share)),
                short(row.roi),
                unknown if np.isnan(row.roi) else between(row.roi_lower, row.roi_upper),
                short(row.marginal_roi),
                *([*added, short(row.cost_per_outcome)] if in_full else [share(row.effect_share)]),
            ]
        )
    return Sheet(header, rows)


def brought(glance: Glance) -> str:
    """A sentence on what all the media brought in a span."""
    assert glance.returns is not None
    total, outcome = glance.returns.iloc[-1], glance.terms.outcome
    if np.isnan(total.incremental):
        return "The effect of the media cannot be estimated from these data."
    part = f", or {percent(total.incremental / glance.actual)} of the total," * (glance.actual > 0)
    return (
        f"Media brought {short(total.incremental)} in {outcome} (95% interval "
        f"{between(total.incremental_lower, total.incremental_upper)}){part} on a spend of "
        f"{short(total.spend)}."
    )


def title(label: str, row: Any) -> str:
    """A span's name, with its dates if the data cover only a part of it."""
    dates = " to ".join(day(end) for end in (row.start, row.end))
    return label if row.complete or label == dates else f"{label} (part: {dates})"


def summary(terms: Terms, table: pd.DataFrame, notes: Sequence[str]) -> Text:
    """A table for each span, and for each series if the index has them."""
    parts, depth = [], table.index.nlevels - 1
    for labels, rows in table.groupby(level=list(range(depth)) if depth > 1 else 0, sort=False):
        *key, span = labels if isinstance(labels, tuple) else [labels]
        rows = ordered(rows.droplevel(list(range(depth))))
        heading = ", ".join([*map(str, key), title(str(span), rows.iloc[0])])
        parts.append(f"{heading}\n{columns(*sheet(terms, rows, in_full=True))}")
    legend = f"{terms.roi} {MARGINAL} Carry-over is credited to the {terms.period} of the spend."
    parts += [wrap(f"{legend} {marks(terms, table)}".strip()), *[bullets(notes)] * bool(notes)]
    return Text("\n\n".join(parts))
