"""`dm.returns`."""

import os
from typing import Any, Literal

import pandas as pd

from dynmkt.report.front import channels, exhibits
from dynmkt.runtime.progress import doing
from dynmkt.workflow.analysis import checks, export, spans
from dynmkt.workflow.analysis.returns import checked_horizon
from dynmkt.workflow.calls.estimating import opened
from dynmkt.workflow.results.base import Result
from dynmkt.workflow.results.tabled import Tabled
from dynmkt.workflow.review import reviewer, span_returns

_KEYS = {"channel": "returns", "group": "groups", "total": "all_media"}


class Returns(Tabled):
    """What `dm.returns` gives: each channel's return in each span of time.

    Both tables have `spend`, `spend_share` and `effect_share`, and then `incremental`, `roi`,
    `marginal_roi` and `cost_per_outcome`, each with the ends of its 95% interval. `kind` tells the
    rows of channels from those of groups and of all media.

    Attributes:
        by_series: The table by series, span and channel.
        total: The table by span and channel, over all series together.
        fit: The fit or posterior that they rest on.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> fit = dm.fit(model, dm.demo_data(), by="province")
        >>> list(dm.returns(fit, every="year").total.loc["2011"].index)
        ['radio', 'calls', 'All media']
    """

    _KIND = "returns"

    def __init__(self, fit: Result, by_series: pd.DataFrame, total: pd.DataFrame) -> None:
        self.fit, self._named = fit, (by_series, total)
        self.by_series, self.total = map(fit._naming.table, self._named)

    def summary(self, per_series: bool = False) -> str:
        """The returns over all series as text, or those of each series if `per_series`."""
        analysis = self.fit._analysis
        table = self.by_series if per_series else self.total
        return channels.summary(reviewer.terms(analysis), table, checks.reminder(analysis))

    def to_dict(self) -> dict[str, Any]:
        analysis, counts = self.fit._analysis, (len(self.fit._analysis.fitted()), 1)
        each, (total,) = (
            [
                {key: [row for row in rows if row["kind"] == kind] for kind, key in _KEYS.items()}
                for rows in export.nested(table, count, ("period", "channel"))
            ]
            for table, count in zip(self._named, counts, strict=True)
        )
        about = {"schema_version": export.SCHEMA_VERSION, "notes": checks.reminder(analysis)}
        about |= export.naming(self.fit._naming)
        return about | total | {"series": export.by_series(analysis, each)}

    def _tables(self) -> dict[str, pd.DataFrame]:
        several = len(self.by_series) > len(self.total)
        each = {"span_returns_by_series": self.by_series} if several else {}
        return {"span_returns": self.total} | each

    def _pages(self) -> dict[str, bytes]:
        from dynmkt.report import page

        analysis = self.fit._analysis
        exhibit = exhibits.over_time(reviewer.terms(analysis), self.total)
        notes = checks.reminder(analysis)
        return {"returns.html": page.alone(exhibit, notes, analysis.records.source)}

    def _sentences(self) -> list[str]:
        return [reviewer.terms(self.fit._analysis).roi, *checks.reminder(self.fit._analysis)]


@doing("Working out the returns")
def returns(
    fit: Result | str | os.PathLike[str],
    *,
    every: Literal["month", "quarter", "year"] | None = None,
    start: Any = None,
    end: Any = None,
    horizon: int | None = None,
) -> Returns:
    """Each channel's incremental outcome, ROI, marginal ROI and cost per outcome over any span.

    Carry-over is credited to the period of the spend that caused it, and the spans add up to the
    whole: see docs/explanation/returns.md.

    Args:
        fit: A fit, a posterior, or the path of a saved one.
        every: Give each month, quarter or year by itself. By default there is one span.
        start, end: The first and the last date, such as "2024-03-31", "2024-03", "2024-Q1" or
            "2024", or period numbers if the data have no dates. The default is all the data.
        horizon: The periods after the data end in which effects still count, such as 52 weeks.

    Returns:
        A `Returns`, with a table by series and one in total.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> fit = dm.fit(model, dm.demo_data(), by="province")
        >>> dm.returns(fit, every="quarter", start="2012", end="2012").total["roi"].unstack().shape
        (4, 3)
    """
    fit = opened(fit)
    analysis, option = fit._analysis, "the span from start to end"
    panel, fitted, horizon = analysis.panel, analysis.fitted(), checked_horizon(analysis, horizon)
    span = spans.within(panel, fitted, spans.read(panel.calendar, (start, end), option), option)
    asked = [span] if every is None else spans.every(panel, fitted, every, span)
    return Returns(fit, *span_returns.compute(analysis, asked, fit._naming, horizon))
