"""The tables that every kind of report is drawn from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

PANELS = {
    "A": "Kalman filter",
    "B": "Kalman filter with sandwich errors",
    "C": "minimax filter",
    "D": "minimax filter with sandwich errors",
}
LIMITS = {
    "statistic": "the fit is 3.84 worse on the chi-squared scale",
    "guarantee": "the worst-case guarantee ends",
    "floor": "it is 1/20 of the prediction variance",
    "no_fit": "no fit was found at a smaller one",
}


@dataclass(frozen=True)
class Findings:
    """The tables are those of `Fit`. `overruled` says that the user chose the filter or panel."""

    model: str
    filter: str
    date_of: Callable[[int, int], str]  # a series' period, counted from 0
    source: str
    data_notes: tuple[str, ...]  # on the data as a whole
    dates: str  # how they were read
    log: bool
    family: str | None  # that of a count
    seasonal: bool
    flighted: bool
    launches: bool  # the model is one of a new product's diffusion
    outcomes: tuple[str, ...]
    media: tuple[str, ...]
    controls: tuple[str, ...]
    helpful: tuple[str, ...]  # the media whose effect cannot be negative
    is_valued: bool  # returns are in money, since the outcome was given a value
    fitted_curves: bool
    quick: bool  # the posterior is a normal approximation
    pooled: bool
    effects: dict[str, str]  # each input column's parameter
    period: str
    time_unit: str  # the period, unless rows are unevenly spaced
    holdout: int
    overruled: bool
    keys: pd.DataFrame
    series: pd.DataFrame
    params: pd.DataFrame
    panels: pd.DataFrame | None
    sampling: tuple[int, int, str] | None  # a posterior's chains, draws and kind of errors
    derived: pd.DataFrame
    accuracy: pd.DataFrame
    diagnostics: pd.DataFrame
    notes: pd.DataFrame
    checks: pd.DataFrame
    verdicts: pd.DataFrame
    event: str = ""  # what its counterfactual assumes, if the later periods are an event's
    paper_derived: pd.DataFrame | None = None  # a minimax fit's `paper_lower` and `paper_upper`
    population: pd.DataFrame | None = None  # these two belong to a fit with pooled parameters
    pooling: pd.DataFrame | None = None

    def of_event(self, basis: str) -> "Findings":
        """The periods after an event test nothing, so their accuracy is left out."""
        samples = self.inner(self.accuracy).index.get_level_values(1)
        return replace(self, event=basis, holdout=0, accuracy=self.accuracy[samples == "in_sample"])

    @property
    def after_training(self) -> str:
        """What a page calls the periods that the model was not trained on."""
        return "since_event" if self.event else "holdout"

    @property
    def scale(self) -> str:
        """A clause on the scale of the model's states, unless it is that of the outcome."""
        if self.family == "binomial":
            return ", as log-odds"
        return ", on the log scale" * bool(self.log or self.family)

    @property
    def ok(self) -> np.ndarray:
        return (self.series["status"] == "ok").to_numpy()

    @property
    def methods(self) -> pd.Series:
        """Each series' panel, or for a posterior its status."""
        return (
            self.series["status"]
            if self.sampling
            else self.series["panel"].where(self.ok, self.series["status"])
        )

    @property
    def headline(self) -> list[str]:
        """The parameters that are compared across series."""
        names = list(self.inner(self.params).index.unique())
        chief = ("p", "q", "market_size") if self.launches else ("carryover",)
        return [name for name in names if name in chief or not (self.media or self.launches)]

    def method(self, panel: str) -> str:
        return PANELS[panel].replace("Kalman filter", self.filter)

    @property
    def has_robust(self) -> bool:
        return "robust" in self.inner(self.accuracy).index.get_level_values(0)

    def label(self, i: int) -> str:
        """A series' name."""
        return self.key_label([self.keys[name].iloc[i] for name in self.keys])

    def key_label(self, key: Sequence[Any]) -> str:
        if len(key) == 1 and isinstance(key[0], str):
            return key[0]
        return ", ".join(f"{name} {value}" for name, value in zip(self.keys, key, strict=True))

    def inner(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table without the levels of the key."""
        depth = len(self.keys.columns)
        return table.droplevel(list(range(depth))) if depth else table

    def rows(self, table: pd.DataFrame, i: int) -> pd.DataFrame:
        """One series' part of a table."""
        mask = np.ones(len(table), bool)
        for level, name in enumerate(self.keys):
            mask &= table.index.get_level_values(level) == self.keys[name].iloc[i]
        return self.inner(table.loc[mask])

    def first_outcome(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table that may have a level for the outcome, cut to the first."""
        if len(self.outcomes) == 1 or table.index.names[-1] not in ("outcome", "outcome_"):
            return table
        return table.loc[table.index.get_level_values(-1) == self.outcomes[0]].droplevel(-1)

    def score(self, measure: str) -> np.ndarray:
        """Each series' one-step accuracy under its panel: in the holdout, if there is one."""
        table = self.wide(self.first_outcome(self.accuracy), measure)
        sample, robust = (
            "one_step" if self.holdout else "in_sample",
            self.methods.isin(["C", "D"]),
        )
        return np.where(
            robust,
            table["robust" if self.has_robust else "kalman"][sample],
            table["kalman"][sample],
        )

    def wide(self, table: pd.DataFrame, column: str) -> Any:
        """One column of a table that has the same rows for every series, with a row per series."""
        values = table[column].to_numpy().reshape(len(self.keys), -1)
        return pd.DataFrame(values, columns=self.inner(table).index[: values.shape[1]])
