"""The analyst's review of a result: what its brief and the front of its report show."""

import warnings
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from dynmkt.errors import DataWarning, InputError
from dynmkt.report.front.review import Change, Glance, Holdout, Review, Terms
from dynmkt.report.naming import Naming
from dynmkt.report.proposal import Proposal
from dynmkt.runtime.batch_map import meanwhile
from dynmkt.workflow.analysis import checks, spans
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.analysis.spans import Span
from dynmkt.workflow.planning import planner, sliders
from dynmkt.workflow.planning.question import Question
from dynmkt.workflow.review import due_to, span_returns

MOST_SERIES = 200  # a larger batch is reviewed only by the commands that ask for it
_ALL, _LATEST = "all", "latest"


def terms(analysis: Analysis) -> Terms:
    model = analysis.model
    is_money = bool(analysis.records.money)
    return Terms(
        model.outcomes[0], analysis.panel.calendar.period, is_money, model.media_terms.value
    )


def change(
    analysis: Analysis, naming: Naming, period: Span, against: Span, total: due_to.Tables
) -> Change:
    """The explanation over all series, as it is shown."""
    amounts = total.totals.iloc[0]
    shown = naming.table(total.by_group)
    paid = np.array(analysis.model.media, object)[span_returns.paid(analysis)]
    owners = {name for c in paid for name in (naming.label(c), naming.groups.get(c))}
    unpaid = [name for name in shown.index[shown["kind"] == "channel"] if name not in owners]
    about = terms(analysis), period.name, against.name
    dates = spans.timeline(analysis.panel, analysis.fitted())
    periods = int(period.holds(dates).sum()), int(against.holds(dates).sum())
    return Change(*about, amounts.actual, amounts.actual_against, shown, periods, unpaid)


class Reviewer:
    """Works out each part once, and only when it is asked for."""

    def __init__(self, analysis: Analysis, naming: Naming) -> None:
        self.analysis, self.naming = analysis, naming
        self.dates = spans.timeline(analysis.panel, analysis.fitted())
        self.latest = spans.latest(analysis.panel, analysis.fitted())
        self.is_small = len(analysis.fitted()) <= MOST_SERIES

    @cached_property
    def _returns(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Over all the data, the latest year and each quarter, or each year if there are many."""
        panel, whole = self.analysis.panel, spans.of(self.dates)
        asked = [whole._replace(name=_ALL), self.latest._replace(name=_LATEST)]
        if per_year := panel.calendar.per_year:
            unit = "quarter" if per_year >= 4 and len(self.dates) < 7 * per_year else "year"
            fitted = self.analysis.fitted()
            asked += spans.every(panel, fitted, unit, whole)[-30:] if per_year >= 1 else []
        each, total = span_returns.compute(self.analysis, asked, self.naming)
        return self.naming.table(each), self.naming.table(total)

    @cached_property
    def glance(self) -> Glance:
        analysis, whole = self.analysis, spans.of(self.dates)
        returns = self._returns[1].loc[_ALL] if self.is_small else None
        about = terms(analysis), whole.name, len(self.dates), returns
        return Glance(*about, self._actual(whole), self._holdout())

    def _actual(self, span: Span) -> float:
        fitted = self.analysis.fitted()
        outcome = self.analysis.outcomes[fitted, :, 0]
        return float(np.nansum(outcome, where=span.mask(self.analysis.panel, fitted)))

    def _holdout(self) -> Holdout | None:
        """Mean absolute errors as shares of the mean outcome, over all series together."""
        analysis, panel = self.analysis, self.analysis.panel
        if not analysis.held_out:
            return None
        (both, is_seasonal), actual = checks.forecasts(analysis), analysis.outcomes[..., 0]
        errors = np.abs(both - actual)
        scored = np.isfinite(errors).all(axis=0) & ~panel.before(panel.train)
        if not (size := np.abs(actual[scored]).sum()):
            return None
        ours, naive = errors[:, scored].sum(axis=1) / size
        season = panel.calendar.season if is_seasonal[analysis.ok].mean() >= 0.5 else None
        return Holdout(analysis.held_out, ours, naive, season or 1)

    @cached_property
    def _change(self) -> Change | None:
        analysis = self.analysis
        period, against = spans.comparable(analysis.panel, analysis.fitted())
        try:
            _, total, notes = due_to.explain(analysis, period, against, self.naming)
        except InputError:  # one of the two spans has no outcome
            return None
        return change(analysis, self.naming, period, against, total)._replace(notes=notes)

    def review(self, plan: Proposal | None, answer: planner.Answer | None) -> Review:
        """The whole review. Its default plan reallocates the latest year's budget within ±30%."""
        if not self.is_small:
            return Review(self.glance, plan=plan)
        periods = int(self.latest.holds(self.dates).sum())
        with meanwhile({"change": lambda: self._change}, self.analysis.is_light) as done:
            plan, tabulated, reason = self._planned(plan, answer, periods)
        each, total = self._returns
        level = each.index.nlevels - 2
        latest = self.glance._replace(
            span=self.latest.name,
            periods=periods,
            returns=total.loc[_LATEST],
            actual=self._actual(self.latest),
        )
        return Review(
            self.glance,
            latest,
            each.xs(_LATEST, level=level) if len(self.analysis.fitted()) > 1 else None,
            total.drop(index=[_ALL, _LATEST], level=0),
            done["change"],
            plan,
            tabulated,
            reason,
        )

    def _planned(
        self, plan: Proposal | None, answer: planner.Answer | None, periods: int
    ) -> tuple[Proposal | None, Any, str]:
        """The plan, the tables behind the page's sliders, and the reason if there is no plan."""
        tabulated, reason = None, ""
        try:
            if plan is None:
                question = Question(
                    ("change", "periods"), change=planner.USUAL_CHANGE, periods=periods
                )
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", DataWarning)  # the plan has notes of its own
                    answer = planner.answer(self.analysis, self.naming, question)
                plan = answer.proposal.labelled(self.naming)
            if answer is not None:
                with jax.enable_x64(True):
                    tabulated = sliders.tabulate(answer.appraiser, answer.spend)
        except InputError as error:
            reason = f"No plan could be made. {self.naming.text(str(error))}"
        if tabulated is not None:
            tabulated = tabulated._replace(
                channels=list(map(self.naming.label, tabulated.channels))
            )
        return plan, tabulated, reason
