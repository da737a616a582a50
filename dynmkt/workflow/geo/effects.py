"""An experiment's measurement as tables. docs/how-to/geo.md describes their columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from dynmkt.experiments import differences, lift
from dynmkt.experiments.lift import Totals
from dynmkt.experiments.market import Market
from dynmkt.experiments.measurement import Cohort, Measurement, measure
from dynmkt.experiments.placebos import Regions
from dynmkt.forecasting.accuracy import Z95
from dynmkt.workflow.geo.regions import RegionPanel
from dynmkt.workflow.geo.schedule import ALL, Treatment


@dataclass(frozen=True)
class Trial:
    """An experiment as it ran, with its extra `spend` and the `value` of a unit of outcome."""

    panel: RegionPanel
    treatments: list[Treatment]
    controls: Regions
    spend: Float[np.ndarray, "treatment time"]
    value: float
    seed: int

    @property
    def start(self) -> int:
        return min(treatment.start for treatment in self.treatments)

    @property
    def stop(self) -> int:
        return max(treatment.stop for treatment in self.treatments)

    @cached_property
    def regions(self) -> Regions:
        """The panel's place for each region of the market. The controls come first."""
        return np.concatenate([self.controls, *(t.regions for t in self.treatments)])

    @cached_property
    def market(self) -> Market:
        return self.panel.market(self.regions, len(self.controls), self.start, self.stop)

    @cached_property
    def cohorts(self) -> list[Cohort]:
        places = (np.flatnonzero(np.isin(self.regions, t.regions)) for t in self.treatments)
        return [Cohort(p, t.start, t.stop) for p, t in zip(places, self.treatments, strict=True)]

    @cached_property
    def measured(self) -> Measurement:
        return measure(self.market, self.cohorts, self.seed)

    @cached_property
    def cells(self) -> dict[str, list[int]]:
        """The treatments of the whole experiment, and then those of each cell."""
        names = [treatment.cell for treatment in self.treatments]
        each = {cell: [i for i, name in enumerate(names) if name == cell] for cell in names}
        return {ALL: list(range(len(names)))} | each

    def spend_of(self, members: list[int]) -> Float[np.ndarray, " time"]:
        """The extra spend of some treatments. It is NaN if some cells add and others cut."""
        sums = [self.spend[cell].sum() for cell in self.cells.values() if set(cell) <= set(members)]
        return self.spend[members].sum(axis=0) + (np.nan if min(sums) < 0 < max(sums) else 0)

    def combined(self, parts: list[Totals], members: list[int]) -> Totals:
        return lift.combined([parts[i] for i in members], self.measured.correlation)


def _figures(totals: Totals, spend: np.ndarray, value: float) -> dict[str, np.ndarray]:
    """Each measure with its standard error and 95% interval. A sum with no outcome gets NaN."""
    totals = Totals(*np.where(totals.se > 0, totals, np.nan))
    ends = np.array([totals.expected, totals.quantile(Z95), totals.quantile(-Z95)])
    lifts = totals.actual - ends
    relative = np.where(ends > 0, totals.actual / np.where(ends > 0, ends, 1) - 1, np.nan)
    rate = value / np.where(spend != 0, spend, np.nan)
    returns = lifts * rate
    measures = {
        "counterfactual": (ends[0], totals.se, ends[2], ends[1]),
        "lift": (lifts[0], totals.se, *lifts[1:]),
        "relative_lift": (
            relative[0],
            np.abs((1 + relative[0]) * totals.se / ends[0]),
            *relative[1:],
        ),
        "iroas": (returns[0], np.abs(rate) * totals.se, *np.sort(returns[1:], axis=0)),
    }
    columns = {"actual": totals.actual, "spend": spend}
    for name, parts in measures.items():
        columns |= dict(
            zip((name, f"{name}_se", f"{name}_lower", f"{name}_upper"), parts, strict=True)
        )
    return columns


def totals(trial: Trial) -> pd.DataFrame:
    rows, panel = {}, trial.panel
    shares = panel.shares(slice(trial.start))
    for cell, members in trial.cells.items():
        treatments = [trial.treatments[i] for i in members]
        regions = np.concatenate([treatment.regions for treatment in treatments])
        total = Totals(*np.array(trial.combined(trial.measured.running, members))[:, -1:])
        figures = _figures(total, trial.spend_of(members).sum()[None], trial.value)
        rows[cell] = {
            "regions": "; ".join(panel.named(regions)),
            "market_share": shares[regions].sum(),
            "start": panel.dates[min(treatment.start for treatment in treatments)],
            "end": panel.dates[max(treatment.end for treatment in treatments) - 1],
        } | {name: values[0] for name, values in figures.items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("cell")


def by_period(trial: Trial) -> pd.DataFrame:
    """From the first start on, a period counts only the regions whose test has begun."""
    time, measured, parts = np.arange(trial.stop), trial.measured, {}
    for cell, members in trial.cells.items():
        treatments = [trial.treatments[i] for i in members]
        start = min(treatment.start for treatment in treatments)
        counted = [
            Totals(*np.where((time < start) | (time >= treatment.start), part, 0))
            for treatment, part in zip(trial.treatments, measured.by_period, strict=True)
        ]
        spend = trial.spend_of(members)[: trial.stop]
        columns = _figures(trial.combined(counted, members), spend, trial.value)
        running = Totals(
            *np.pad(trial.combined(measured.running, members), ((0, 0), (trial.start, 0)))
        )
        so_far = _figures(running, spend.cumsum(), trial.value)
        columns |= {
            f"cumulative_{n}": v for n, v in so_far.items() if n.startswith(("lift", "iroas"))
        }
        is_tested = time < max(treatment.end for treatment in treatments)
        phase = np.where(time < start, "before", np.where(is_tested, "test", "cooldown"))
        table = pd.DataFrame(
            {"phase": phase} | columns, pd.Index(trial.panel.dates[time], name="date")
        )
        parts[cell] = table.iloc[: max(treatment.stop for treatment in treatments)]
    return pd.concat(parts, names=["cell"])


def placebos(trial: Trial) -> pd.DataFrame:
    kinds, rows = {"space": trial.measured.in_space, "time": trial.measured.in_time}, []
    for kind, trials in kinds.items():
        for regions, start, total in trials:
            figures = _figures(total, np.zeros(1), 1)
            named = "; ".join(trial.panel.named(trial.regions[regions]))
            numbers = (figures[f"relative_lift{end}"][0] for end in ("", "_lower", "_upper"))
            score = total.score[0]
            rows.append((kind, named, trial.panel.dates[start], *numbers, score, abs(score) > Z95))
    names = "kind regions start relative_lift relative_lift_lower relative_lift_upper score alarm"
    return pd.DataFrame(rows, columns=pd.Index(names.split()))


def comparison(trial: Trial, whole: Any) -> pd.DataFrame:
    """The lift by each method. `whole` is the row of the totals for the whole experiment."""
    market, lifts, count = trial.market, np.zeros(2), 0
    for regions, start, stop in trial.cohorts:
        seen = np.count_nonzero(~np.isnan(market.y[regions, start:stop]))
        panels = market.filled[regions, :stop], market.filled[market.untreated, :stop], start
        lifts += seen * np.array([differences.plain(*panels), differences.synthetic(*panels)])
        count += seen
    lifts, blank = np.append(whole["lift"], lifts), [np.nan] * 2
    expected = whole["actual"] - lifts
    columns = {
        "lift": lifts,
        "lift_lower": [whole["lift_lower"], *blank],
        "lift_upper": [whole["lift_upper"], *blank],
        "relative_lift": lifts / np.where(expected > 0, expected, np.nan),
        "per_region_and_period": lifts / count,
    }
    methods = "state space", "difference in differences", "synthetic difference in differences"
    return pd.DataFrame(columns, pd.Index(methods, name="method"))


def lift_tests(trial: Trial, channels: dict[str, Any]) -> pd.DataFrame:
    """A row for each treatment, in the lift tests' columns: see docs/explanation/mix.md."""
    panel, running, rows = trial.panel, trial.measured.running, []
    errors = np.array([part.se[-1] for part in running])
    # A mix takes its tests as independent, so these errors are scaled to keep that of their sum.
    errors *= trial.combined(running, trial.cells[ALL]).se[-1] / np.linalg.norm(errors)
    shares = panel.shares(slice(trial.start))
    for treatment, part, error, spend in zip(
        trial.treatments, running, errors, trial.spend, strict=True
    ):
        start, last = panel.dates[[treatment.start, treatment.end - 1]]
        timing = {"start": start, "end": last}
        if panel.calendar.per_year:
            if panel.calendar.per_year < 100:  # The last day of a week or a month is not its date.
                after = panel.ticks[[treatment.end - 1]] + panel.calendar.step
                last = panel.calendar.dates(after)[0] - 1
            timing = {"start": start, "end": last, "days": int((last - start).astype(int)) + 1}
        where = {
            "channel": channels[treatment.cell],
            "regions": "; ".join(panel.named(treatment.regions)),
            "market_share": shares[treatment.regions].sum(),
        }
        rows.append(
            where | timing | {"total_change": spend.sum(), "lift": part.lift[-1], "se": error}
        )
    return pd.DataFrame(rows)
