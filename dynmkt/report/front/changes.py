"""The change between two spans, in words and as the steps of a waterfall."""

import numpy as np
import pandas as pd

from dynmkt.errors import counted
from dynmkt.report.formats import Sheet, between, bullets, columns, short, signed, wrap
from dynmkt.report.front.review import Change
from dynmkt.report.naming import PARTS
from dynmkt.report.text import Text

_MOST = {"channel": 10, "driver": 7}  # steps of each kind, beyond which the smallest are joined
_TINY = 1e-4  # of the largest part, below which a figure is shown as 0
_SUMS = ["estimate", "spending", "effectiveness"]
LEGEND = (
    "A channel's part is split into spending more or less, and working better or worse for each 1 "
    "spent. Returns diminish, so a channel that spends less usually works better for that alone. "
    "Underlying demand is the trend that no input accounts for."
)


def steps(change: Change) -> pd.DataFrame:
    """The channels and then the other drivers, each from the largest rise to the largest fall."""
    table = change.due_to.rename(index=PARTS)
    figures = table.select_dtypes("float")
    is_tiny = figures.abs() < _TINY * table["estimate"].abs().max() + 1e-10 * abs(change.actual)
    table[figures.columns] = figures.mask(is_tiny, 0.0)
    is_last = change.due_to.index == "unexplained"
    is_channel, parts = table["kind"] == "channel", []
    for (noun, most), rows in zip(
        _MOST.items(), (table[is_channel], table[~is_channel & ~is_last]), strict=True
    ):
        rows = rows.iloc[np.argsort(-rows["estimate"].abs().to_numpy(), kind="stable")]
        shown = len(rows) if len(rows) <= most else most - 1
        parts.append(rows.iloc[:shown].sort_values("estimate", ascending=False))
        if len(rest := rows.iloc[shown:]):
            joined = rest[_SUMS].sum(min_count=1).to_frame(counted(len(rest), f"other {noun}")).T
            parts.append(joined.assign(kind=rest["kind"].iloc[0]))
    return pd.concat([*parts, table[is_last]]).rename_axis("driver")


def _during(span: str) -> str:
    return f"from {span}" if " to " in span else f"in {span}"


def sentences(change: Change) -> list[str]:
    difference, table = change.actual - change.actual_against, change.due_to
    relative = f" ({difference / change.actual_against:+.1%})" if change.actual_against > 0 else ""
    first = (
        f"The total of {change.terms.outcome} was {short(change.actual)} {_during(change.period)}, "
        f"against {short(change.actual_against)} {_during(change.against)}. That is a change of "
        f"{signed(difference)}{relative}."
    )
    if change.periods[0] != change.periods[1]:
        later, earlier = (counted(count, change.terms.period) for count in change.periods)
        first += f" This is not like for like: it sets {later} against {earlier}."
    is_paid = (table["kind"] == "channel") & ~table.index.isin(change.unpaid)
    parts, media = [], table.loc[is_paid, _SUMS].sum()
    if is_paid.any():
        parts.append(
            f"{'Paid media' if change.unpaid else 'Media'} account for {signed(media.estimate)}: "
            f"{signed(media.spending)} from spending "
            f"{'more' if media.spending >= 0 else 'less'}, and {signed(media.effectiveness)} from "
            f"working {'better' if media.effectiveness >= 0 else 'worse'}."
        )
    if len(others := table.loc[~is_paid, "estimate"].rename(index=PARTS)):
        largest = others.abs().idxmax()
        parts.append(
            f"The largest {'other ' * bool(parts)}part is {signed(others[largest])} ({largest})."
        )
    return [first, " ".join(parts)]


def sheet(change: Change) -> Sheet:
    rows = [
        [
            *(str(label), signed(row.estimate), between(row.lower, row.upper, signed)),
            *("" if np.isnan(v) else signed(v) for v in (row.spending, row.effectiveness)),
        ]
        for label, row in steps(change).iterrows()
    ]
    rows.append(["Total change", signed(change.actual - change.actual_against), "", "", ""])
    return Sheet(["Driver", "Change", "95% interval", "From spending", "From working"], rows)


def summary(change: Change) -> Text:
    parts = [wrap(" ".join(sentences(change))), columns(*sheet(change)), wrap(LEGEND)]
    return Text("\n\n".join([*parts, *[bullets(change.notes)] * bool(change.notes)]))
