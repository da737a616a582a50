"""`dm.explain`."""

import os
from typing import TYPE_CHECKING, Any

import pandas as pd

from dynmkt.errors import InputError
from dynmkt.report.front import changes, exhibits
from dynmkt.runtime.progress import doing
from dynmkt.workflow.analysis import checks, export, spans
from dynmkt.workflow.analysis.spans import Span
from dynmkt.workflow.calls.estimating import opened
from dynmkt.workflow.results.base import Result
from dynmkt.workflow.results.tabled import Tabled
from dynmkt.workflow.review import due_to, reviewer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_CHANNELS = ("spending", "effectiveness", "spend", "spend_against")


class Explanation(Tabled):
    """What `dm.explain` gives: the change in the outcome between two spans, by driver.

    In each table, `estimate` adds up to the change, and `lower` and `upper` are a 95% interval. A
    channel's part is the sum of `spending`, from spending more or less, and `effectiveness`.

    Attributes:
        change: The actual outcome in the period, less that in the span it is set against.
        due_to: Each driver's part, over all series together.
        by_group: The same, with the drivers of each group added up.
        by_series: Each driver's part in each series.
        notes: Reasons to read the comparison with care.
        fit: The fit or posterior that it rests on.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> why = dm.explain(dm.fit(model, dm.demo_data(), by="province"), period="2012")
        >>> bool(abs(why.due_to["estimate"].sum() - why.change) < 1e-6)
        True
    """

    _KIND = "explain"

    def __init__(self, fit: Result, period: Span, against: Span) -> None:
        analysis, naming = fit._analysis, fit._naming
        self._each, self._total, notes = due_to.explain(analysis, period, against, naming)
        self.fit, self.notes = fit, notes + checks.reminder(analysis)
        self._spans = {"period": period, "against": against}
        self.change = float(self._total.totals["change"].iloc[0])
        self.due_to, self.by_group = map(naming.table, self._total[:2])
        self.by_series = naming.table(self._each.due_to)
        self._shown = reviewer.change(analysis, naming, period, against, self._total)
        self._shown = self._shown._replace(notes=self.notes)

    def summary(self) -> str:
        """The change and its largest parts, in words and a table."""
        return changes.summary(self._shown)

    def plot(self) -> "Figure":
        """The waterfall, as a matplotlib figure."""
        from dynmkt.report import plots

        return plots.waterfall(changes.steps(self._shown), self._shown.terms.outcome)

    def to_dict(self) -> dict[str, Any]:
        def entries(tables: due_to.Tables) -> list[dict[str, Any]]:
            totals = export.rows(dict(tables.totals.items()))
            for key, table in (("due_to", tables.due_to), ("by_group", tables.by_group)):
                by_series = export.nested(table, len(totals), ("driver",))
                for entry, rows in zip(totals, by_series, strict=True):
                    entry[key] = {row.pop("driver"): _pruned(row) for row in rows}
            return totals

        dates = {n: {"start": str(s.first), "end": str(s.last)} for n, s in self._spans.items()}
        about = {"schema_version": export.SCHEMA_VERSION, **dates, "notes": self.notes}
        series = export.by_series(self.fit._analysis, entries(self._each))
        return (
            about | export.naming(self.fit._naming) | entries(self._total)[0] | {"series": series}
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"explain": self.due_to}
        tables |= {"explain_by_group": self.by_group} if self.fit._naming.groups else {}
        several = len(self.by_series) > len(self.due_to)
        return tables | ({"explain_by_series": self.by_series} if several else {})

    def _pages(self) -> dict[str, bytes]:
        from dynmkt.report import page

        source = self.fit._analysis.records.source
        return {"explain.html": page.alone(exhibits.waterfall(self._shown), [], source)}

    def _sentences(self) -> list[str]:
        baseline = "In the table, underlying demand is named baseline."
        return [*changes.sentences(self._shown), f"{changes.LEGEND} {baseline}", *self.notes]


def _pruned(row: dict[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in row.items() if row["kind"] == "channel" or k not in _OF_CHANNELS}


@doing("Explaining the change")
def explain(
    fit: Result | str | os.PathLike[str], *, period: Any = None, against: Any = None
) -> Explanation:
    """Say why the outcome in one span of time differs from that in another, driver by driver.

    Args:
        fit: A fit, a posterior, or the path of a saved one.
        period: The span to explain, such as "2024", "2024-Q1", "2024-01-01:2024-06-30" or a pair
            of dates. The default is the latest year of the data.
        against: The span to compare it with. The default is the same periods a year before.

    Returns:
        An `Explanation`, whose parts add up to the change in the actual outcome.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> fit = dm.fit(model, dm.demo_data(), by="province")
        >>> list(dm.explain(fit, period="2012-Q2", against="2011-Q2").due_to.index[-3:])
        ['radio', 'calls', 'unexplained']
    """
    fit = opened(fit)
    panel, fitted = fit._analysis.panel, fit._analysis.fitted()
    if period is None:
        if against is not None:
            raise InputError("Give the period to explain as well as the one to set it against.")
        return Explanation(fit, *spans.comparable(panel, fitted))
    later = spans.within(panel, fitted, spans.read(panel.calendar, period, "period"), "period")
    if against is None:
        asked, option = spans.year_before(panel, later), "the same span a year before"
    else:
        asked, option = spans.read(panel.calendar, against, "against"), "against"
    return Explanation(fit, later, spans.within(panel, fitted, asked, option))
