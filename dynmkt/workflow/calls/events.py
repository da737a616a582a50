"""`dm.impact`: the effect of a campaign or an event."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dynmkt.data.panel import Panel, build
from dynmkt.errors import InputError, listing, suggestion, warn
from dynmkt.models import Model
from dynmkt.report import event, sheets
from dynmkt.report.contents import Contents
from dynmkt.report.naming import Naming
from dynmkt.workflow.analysis import export, notes, tables
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.jobs import manifest
from dynmkt.workflow.jobs.fitting import estimate
from dynmkt.workflow.jobs.running import Runner
from dynmkt.workflow.results.analysing import analyse
from dynmkt.workflow.results.posterior import Posterior
from dynmkt.workflow.results.shown import Shown
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.specify import specify

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PATHS = 10  # for each draw


@dataclass(frozen=True, repr=False)
class Impact(Shown):
    """What `dm.impact` returns: the estimated effect of a campaign or an event.

    The effect is the gap between the outcome and the counterfactual, which is what a model trained
    before the event expected.

    Attributes:
        effects: By series and date: the counterfactual, the gap and its running total.
        totals: By series: the whole gap, also as a share of the counterfactual, and the two-sided
            probability of one so large if nothing had happened.
        posterior: The posterior from the periods before the event. The later periods are its
            holdout.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> alberta = dm.demo_data().query("province == 'Alberta'")
        >>> event = dm.impact(model, alberta, start="2013-03-04", method="laplace")
        >>> event.effects[["actual", "counterfactual", "effect"]].shape
        (4, 3)
    """

    effects: pd.DataFrame
    totals: pd.DataFrame
    posterior: Posterior

    def summary(self) -> str:
        """The event's effect in words and tables."""
        return event.summary(self.posterior._findings(), self.effects, self.totals)

    def plot(self, key: Any = None) -> "Figure":
        """The outcome beside the counterfactual, the gap, and its running total."""
        from dynmkt.report import plots

        exhibits = {"impact": self.effects, "predictions": self.posterior.predictions}
        return plots.draw(
            "impact", self.posterior._findings(), exhibits, self.posterior._position(key)
        )

    def to_dict(self) -> dict[str, Any]:
        """The posterior's JSON, with the two tables under `impact`."""
        flat = {name: sheets.flatten(getattr(self, name)) for name in ("totals", "effects")}
        rows = {name: export.rows(dict(table.items())) for name, table in flat.items()}
        return self.posterior.to_dict() | {"impact": rows}

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the posterior's report, with a section on the event."""
        manifest.write_report(path, self._contents.page)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write the tables of that report as one formatted workbook."""
        manifest.write_workbook(path, self._contents.workbook)

    def write(self, folder: str | os.PathLike[str]) -> Path:
        """Write what the posterior would, with impact.csv and the event in the report."""
        return self.posterior._write(folder, self._contents)

    @cached_property
    def _contents(self) -> Contents:
        more = {"impact": self.effects, "impact_totals": self.totals}
        return self.posterior._contents_with(more=more)


def impact(
    model: Model,
    data: Any,
    *,
    start: Any,
    end: Any = None,
    without: Mapping[str, float] | None = None,
    spend_table: Any = None,
    progress: bool | None = None,
    executor: Any = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Impact:
    """Train on the periods before an event, and compare the later outcomes with the forecast.

    The counterfactual uses the actual inputs, which the event must not have moved.

    Args:
        model, data, spend_table, progress, executor, chunk_size, checkpoint: As for `fit`.
        start, end: The event's first period, and the last one to count: dates or period numbers.
        without: Levels that some inputs would have had but for the event, such as {"tv": 0}.
        options: Any other options of `sample`, except `holdout`.

    Returns:
        An `Impact`, with the effect in each period and in total, and their 95% intervals.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> alberta = dm.demo_data().query("province == 'Alberta'")
        >>> event = dm.impact(model, alberta, start="2013-03-04", method="laplace")
        >>> event.totals["periods"].tolist()
        [4]
    """
    if options.pop("holdout", 0):
        raise InputError("An event sets its own holdout, from its start. Leave holdout out.")
    named = options.pop("labels", None), options.pop("groups", None)
    records, model, settings = specify(model, data, spend_table, Options.sampled(**options))
    naming = Naming().updated(model.drivers, *named)
    for name, level in (without or {}).items():
        if name not in model.drivers:
            hint = suggestion(name, model.drivers)
            raise InputError(
                f"'{name}' is not an input of the model.{hint} The inputs are "
                f"{listing(model.drivers)}."
            )
        least = 0 if name in model.media else -math.inf
        if not (isinstance(level, Real) and math.isfinite(level) and least <= float(level)):
            raise InputError(
                f"'{name}' cannot be held at {level!r}. Give a finite number, which for a channel "
                "is zero or more."
            )
    all_periods = build(records, model, settings.gaps)
    train = _count(all_periods, start, "start")
    stop = all_periods.length if end is None else _count(all_periods, end, "end")
    if not (stop > train).any():
        raise InputError(f"There is no outcome from {start}{'' if end is None else f' to {end}'}.")
    panel = build(records, model, settings.gaps, train=train)
    runner = Runner(progress, executor, chunk_size, checkpoint)
    analysis = analyse(estimate(model, records, panel, settings, runner, start=str(start)))
    for text in notes.warnings(analysis):
        warn(naming.text(text))
    return Impact(*_gaps(analysis, stop, without or {}), Posterior(analysis, naming))


def _count(panel: Panel, moment: Any, name: str) -> np.ndarray:
    """Each series' periods before the start, or up to the end."""
    dates = panel.dates(np.s_[:, None], np.arange(panel.y.shape[1]))
    try:
        if panel.calendar.tick == "number":
            value: Any = float(moment)
        else:
            text = moment.isoformat()[:10] if hasattr(moment, "isoformat") else str(moment)
            if not re.match(r"\d{4}-\d\d-\d\d", text):  # NumPy would take a month, or any year
                raise ValueError
            value = np.datetime64(text)
    except (TypeError, ValueError):
        kind = "a period number" if panel.calendar.tick == "number" else "a date such as 2024-03-31"
        raise InputError(f"{name} is {moment!r}; give {kind}.") from None
    return np.minimum(
        (dates < value if name == "start" else dates <= value).sum(axis=1), panel.length
    )


def _gaps(analysis: Analysis, stop: np.ndarray, without: Mapping[str, float]) -> tuple[Any, Any]:
    from dynmkt.bayes import predictive  # loads NumPyro

    panel, fitted = analysis.panel, analysis.fitted()
    during = panel.before(stop) & ~panel.before(panel.train) & analysis.ok[:, None]
    since = np.arange(-analysis.model.lag, panel.y.shape[1]) >= panel.train[:, None]
    columns = {c: np.where(since, without.get(c, v), v) for c, v in panel.inputs.columns.items()}
    without_event = replace(analysis.training, inputs=replace(panel.inputs, columns=columns))
    counted = during[..., None] & ~np.isnan(analysis.outcomes)
    actual = np.where(counted, analysis.outcomes, np.nan)
    numbers = np.tile(np.arange(_PATHS), (len(fitted), 1))
    gaps = analysis.over(predictive.gaps, actual[fitted], numbers, panel=without_event)  # pyright: ignore
    by_date, totals = (analysis.widened(part) for part in gaps)
    seen = counted.sum(axis=1)
    totals = {name: np.where(seen > 0, values, np.nan) for name, values in totals.items()}
    totals = {"periods": seen, "actual": np.where(seen > 0, np.nansum(actual, 1), np.nan)} | totals
    table = tables.grid(panel.keys, {"outcome": analysis.model.outcomes}, totals)
    if len(analysis.model.outcomes) == 1:
        table = tables.grid(panel.keys, {}, {name: values[:, 0] for name, values in totals.items()})
    effects = tables.over_time(analysis, during, {"actual": actual} | by_date)
    effects.attrs["basis"] = event.basis(without)
    return effects, table
