"""What `dm.plan` returns."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dynmkt.report import proposal, sheets
from dynmkt.report.contents import Contents
from dynmkt.workflow.analysis import export
from dynmkt.workflow.jobs import manifest
from dynmkt.workflow.jobs.codec import plain
from dynmkt.workflow.planning.planner import Answer
from dynmkt.workflow.results.base import Result
from dynmkt.workflow.results.shown import Shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLES = ("channels", "frontier", "policy", "tradeoff", "ranking", "curve", "scenarios")


@dataclass(frozen=True, repr=False)
class Plan(Shown):
    """What `dm.plan` returns: what to spend, beside the current plan.

    Attributes:
        goal: The question that it answers, and what it counts.
        spend: Each channel's input by series and date.
        channels: By series and channel: input and cost under both plans, and the marginal return.
        totals: The cost, the outcome and its standard deviation under both plans, and the gain with
            its 95% interval. With a target or a total to reach, `chance` is that of meeting it.
        notes: Sentences on the plan's assumptions, and on the reasons to doubt it.
        fit: The fit or posterior that the plan rests on.
        frontier: If asked for, the best plans at several risk aversions.
        policy, tradeoff: For a target, the rule under each filter, and its value along the γ path.
        ranking: The candidates, best first.
        curve: If asked for, the totals of the best plan at each of several budgets.
        scenarios: The totals and the money by channel of the reference, the plan and each scenario.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> fit = dm.fit(model, dm.demo_data(), by="province")
        >>> plan = dm.plan(fit, budget=200_000, periods=4)
        >>> plan.spend.shape, list(plan.spend.columns)
        ((20, 2), ['radio', 'calls'])
    """

    goal: str
    spend: pd.DataFrame
    channels: pd.DataFrame
    totals: dict[str, float]
    notes: list[str]
    fit: Result
    frontier: pd.DataFrame | None = None
    policy: pd.DataFrame | None = None
    tradeoff: pd.DataFrame | None = None
    ranking: pd.DataFrame | None = None
    curve: pd.DataFrame | None = None
    scenarios: pd.DataFrame | None = None
    _answer: Answer | None = field(default=None, init=False, compare=False)

    @classmethod
    def _of(cls, fit: Result, answer: Answer) -> "Plan":
        """`spend` keeps the columns' own names, so that it can serve as a forecast's future."""
        shown = answer.proposal.labelled(fit._naming)
        tables = {**shown.tables, "spend": answer.proposal.tables["spend"]}
        plan = cls(shown.goal, totals=dict(shown.totals), notes=shown.notes, fit=fit, **tables)
        object.__setattr__(plan, "_answer", answer)
        return plan

    def brief(self) -> str:
        """The summary without the spend by period, as the command line prints it."""
        return proposal.summary(self._proposal(), is_brief=True)

    def summary(self) -> str:
        """The plan, its gain and the reasons for doubt, in words and tables."""
        return proposal.summary(self._proposal())

    def to_dict(self) -> dict[str, Any]:
        """The plan as strict JSON values, which is what `--json` prints."""
        analysis = self.fit._analysis
        dates = plain(np.asarray(self.spend.index.get_level_values(-1)))
        amounts = export.rows({name: self.spend[name] for name in self.spend})
        steps = [{"date": date, "spend": spend} for date, spend in zip(dates, amounts, strict=True)]
        size, starts = len(steps) // analysis.ok.sum(), np.cumsum(analysis.ok) - 1
        series = [
            {
                "key": key,
                "status": status,
                "plan": steps[i * size : (i + 1) * size] if status == "ok" else [],
            }
            for key, status, i in zip(export.keys(analysis), analysis.status, starts, strict=True)
        ]
        named = self._answer.proposal.tables if self._answer else self._tables()
        flat = {name: sheets.flatten(named[name]) for name in self._tables()}
        return {
            "schema_version": export.SCHEMA_VERSION,
            "goal": self.goal,
            "notes": self.notes,
            "totals": {name: plain(value) for name, value in self.totals.items()},
            **{name: export.rows(dict(table.items())) for name, table in flat.items()},
            **export.naming(self.fit._naming),
            "series": series,
        }

    def plot(self) -> "Figure":
        """Money by channel under both plans, the schedule, and any frontier."""
        from dynmkt.report import plots

        return plots.plan(self._proposal())

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the fit's report, with this plan in it."""
        manifest.write_report(path, self._contents.page)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write the tables of that report as one formatted workbook."""
        manifest.write_workbook(path, self._contents.workbook)

    def write(self, folder: str | os.PathLike[str]) -> Path:
        """Write report.html, plan.csv and the plan's other tables. Returns the report's path."""
        files = {f"plan_{name}.csv": sheets.to_csv(t) for name, t in self._tables().items()}
        files["plan.csv"] = sheets.to_csv(self.spend, digits=None)  # rounding could pass the budget
        files[manifest.REPORT] = self._contents.page
        return manifest.publish(folder, files, "plan")[manifest.REPORT]

    @cached_property
    def _contents(self) -> Contents:
        return self.fit._contents_with(self._proposal(), self._answer)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {name: table for name in TABLES if (table := getattr(self, name)) is not None}

    def _proposal(self) -> proposal.Proposal:
        tables = self._tables() | {"spend": self.fit._naming.table(self.spend, wide=True)}
        shown = self.goal, self.fit.model.outcomes[0], self.totals, tables, self.notes
        more: Any = self._answer.proposal[len(shown) :] if self._answer else ()
        return proposal.Proposal(*shown, *more)
