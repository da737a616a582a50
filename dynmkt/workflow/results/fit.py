"""What `dm.fit` returns."""

import abc
from functools import cached_property
from typing import ClassVar

import pandas as pd

from dynmkt.errors import InputError
from dynmkt.report.contents import Contents
from dynmkt.report.proposal import Proposal
from dynmkt.workflow.analysis import tables
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.planning.planner import Answer
from dynmkt.workflow.results.base import Result


class _AsReleased(abc.ABCMeta):
    """In dynmkt 0.1 a posterior was a `Fit`, so a program's `isinstance(x, dm.Fit)` accepts one."""

    def __instancecheck__(cls, value: object) -> bool:
        return isinstance(value, Result) if cls is Fit else super().__instancecheck__(value)


class Fit(Result, metaclass=_AsReleased):
    """A model's maximum-likelihood or minimax estimates, with the methods of a `Result`.

    Unless it says otherwise, a table shows the panel that was chosen for each series. Panel A is
    the Kalman fit and C the minimax fit, and B and D are the same with sandwich errors.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> fit = dm.fit(model, dm.demo_data(), by="province")
        >>> round(float(fit.params.loc[("Alberta", "carryover"), "estimate"]), 1)
        0.8
    """

    _TABLES: ClassVar = ("series", "params", "panels", "derived", "accuracy", "notes")

    @cached_property
    def series(self) -> pd.DataFrame:
        """A row for each series: its status, its panel, γ, the criterion and the residual tests."""
        return tables.series(self._analysis)

    @cached_property
    def params(self) -> pd.DataFrame:
        """Estimates, both standard errors and the 95% interval. `reason` explains a NaN.

        In panels C and D the interval is the bootstrap's, and `paper_lower` and `paper_upper` hold
        the paper's.
        """
        return self._naming.table(tables.params(self._analysis))

    @cached_property
    def panels(self) -> pd.DataFrame:
        """Estimates, standard errors and t-ratios in panels A and B, and C and D if fitted."""
        return self._naming.table(tables.panels(self._analysis))

    @cached_property
    def path(self) -> pd.DataFrame:
        """The minimax fits from γ = ∞, which is the Kalman fit, down to the most robust, γ_min."""
        if self._analysis.results.path is None:
            raise InputError("This fit has no γ path. Fit with robust=True or a kappa.")
        return self._naming.table(tables.path(self._analysis))

    @cached_property
    def population(self) -> pd.DataFrame:
        """Each pooled parameter's mean and spread across the series, in multiples of its unit."""
        return self._naming.table(tables.population(self._pooled))

    @cached_property
    def pooling(self) -> pd.DataFrame:
        """Each series' separate and pooled estimates, and how far it was shrunk, from 0 to 1."""
        return self._naming.table(tables.pooling(self._pooled))

    def _contents_with(
        self,
        plan: Proposal | None = None,
        answer: Answer | None = None,
        more: dict[str, pd.DataFrame] | None = None,
        in_full: bool = True,
    ) -> Contents:
        if self._analysis.options.pooled:
            more = {"population": self.population, "pooling": self.pooling} | (more or {})
        return super()._contents_with(plan, answer, more, in_full)

    @property
    def _pooled(self) -> Analysis:
        if not self._analysis.options.pooled:
            raise InputError("This fit pools nothing. Fit with pooled=True, or name parameters.")
        return self._analysis
