"""The facts behind the terminal's brief and the front of the report. Their tables have labels."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from dynmkt.report.front.sliders import Sliders
from dynmkt.report.proposal import Proposal


class Terms(NamedTuple):
    """The words and units of one fit. `value` is the money that a unit of the outcome is worth."""

    outcome: str
    period: str
    is_money: bool  # some channel is known to be money
    value: float | None

    @property
    def roi(self) -> str:
        """A sentence that says what an ROI is."""
        if not self.is_money:
            return (
                f"ROI is the {self.outcome} that one unit of a channel brings. No channel was "
                "declared as money (--money), so all are taken to be in one unit."
            )
        if self.value is None:
            return f"ROI is the {self.outcome} that each 1 spent brings, before any margin."
        worth = f"{self.outcome} worth {self.value:g} each"
        return f"ROI is the money that each 1 spent brings, with {worth}."


class Holdout(NamedTuple):
    """Two forecasts' mean errors, as shares of the outcome. The naive one looks `season` back."""

    periods: int
    error: float
    naive_error: float
    season: int


class Glance(NamedTuple):
    """The returns over one span for all series together. A very large batch has none."""

    terms: Terms
    span: str
    periods: int
    returns: pd.DataFrame | None
    actual: float
    holdout: Holdout | None


class Change(NamedTuple):
    """The outcome in two spans, and the parts of the difference by driver or group."""

    terms: Terms
    period: str
    against: str
    actual: float
    actual_against: float
    due_to: pd.DataFrame
    periods: tuple[int, int]
    unpaid: Sequence[str] = ()  # the rows of channels that have no cost
    notes: Sequence[str] = ()


class Review(NamedTuple):
    """`by_series` has the returns of the `latest` year. `no_plan` says why a plan is missing."""

    whole: Glance
    latest: Glance | None = None
    by_series: pd.DataFrame | None = None
    over_time: pd.DataFrame | None = None
    change: Change | None = None
    plan: Proposal | None = None
    sliders: Sliders | None = None
    no_plan: str = ""
