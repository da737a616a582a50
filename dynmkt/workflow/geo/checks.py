"""The checks behind an experiment's verdict. docs/how-to/geo.md gives their thresholds."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from dynmkt.errors import counted
from dynmkt.experiments import placebos
from dynmkt.experiments.measurement import Placebo
from dynmkt.report.formats import number, percent
from dynmkt.report.geo.story import FEW_CONTROLS
from dynmkt.workflow.geo.effects import Trial
from dynmkt.workflow.geo.schedule import ALL

Finding = tuple[str, str]  # a status and a message

_SHORT_HISTORY = 15
_WARN_P, _FAIL_P = 0.025, 0.001  # chances of so many false alarms from an honest interval
_WILD_RATIO = 3
_HIGHEST_ROAS = 20


def run(trial: Trial, totals: pd.DataFrame) -> pd.DataFrame:
    rows = dict(_findings(trial, totals))
    return pd.DataFrame(
        list(rows.values()), pd.Index(rows, name="check"), pd.Index(["status", "message"])
    )


def _findings(trial: Trial, totals: pd.DataFrame) -> Iterator[tuple[str, Finding]]:
    yield "placebos_in_space", _in_space(trial)
    yield "placebos_in_time", _in_time(trial)
    yield "history", _history(trial)
    yield "controls", _controls(trial)
    yield "blanks", _blanks(trial)
    yield "wild_cells", _wild_cells(trial)
    if np.isfinite(trial.spend).all():
        yield "spend", _spend(trial, totals)


def _false_alarms(trials: list[Placebo], where: str) -> Finding:
    alarms, count = placebos.alarms(np.hstack([placebo.total.score for placebo in trials]))
    chance = bdtrc(alarms - 1, count, 0.05) if alarms else 1
    text = f"Of {counted(count, 'placebo')} {where}, {alarms or 'none'} raised a false alarm"
    if chance >= _WARN_P:
        return "pass", f"{text}{', which chance can explain' * bool(alarms)}."
    status = "fail" if chance < _FAIL_P and alarms > count / 4 else "warn"
    return status, f"{text}, which is too many for chance. The interval is probably too narrow."


def _in_space(trial: Trial) -> Finding:
    measured = trial.measured
    if not measured.in_space:
        return "warn", (
            f"Placebos in other regions need at least {placebos.LEAST_CONTROLS} controls, so the "
            "interval rests on the model alone. Add untreated regions."
        )
    status, text = _false_alarms(measured.in_space, "in the control regions")
    if abs(change := measured.widening - 1) >= 0.05:
        direction = "widened" if change > 0 else "narrowed"
        text += f" All intervals were first {direction} by {percent(abs(change))}, to match the "
        text += "spread of those placebos."
    score = abs(trial.combined(measured.running, trial.cells[ALL]).score[-1])
    beaten = sum(abs(placebo.total.score[0]) < score for placebo in measured.in_space)
    return status, f"{text} The real test stands out more than {beaten} of them do."


def _in_time(trial: Trial) -> Finding:
    if not (earlier := trial.measured.in_time):
        return "warn", (
            "The history is too short for a placebo as long as the test, so nothing shows that "
            "the controls predict the treated regions so far ahead. Add earlier data if there are "
            "any."
        )
    return _false_alarms(earlier, f"in the treated regions' earlier {trial.panel.calendar.period}s")


def _history(trial: Trial) -> Finding:
    period, span = trial.panel.calendar.period, trial.stop - trial.start
    text = f"The counterfactual is fitted on {counted(trial.start, period)}, and runs for {span:,}."
    if trial.start < (wanted := max(2 * span, _SHORT_HISTORY)):
        return "warn", f"{text} It should have at least {wanted:,} to learn how far regions drift."
    return "pass", text


def _controls(trial: Trial) -> Finding:
    share = trial.panel.shares(slice(trial.start))[trial.controls].sum()
    text = f"The counterfactual rests on {counted(len(trial.controls), 'control region')}"
    text += f", with {percent(share)} of the outcome."
    if len(trial.controls) < FEW_CONTROLS:
        return "warn", f"{text} With so few, an event in one of them can pass for a lift."
    return "pass", text


def _blanks(trial: Trial) -> Finding:
    has_control = ~np.isnan(trial.panel.y[trial.controls]).all(axis=0)
    is_counted = np.hstack(
        [
            (~np.isnan(trial.panel.y[t.regions]) & has_control)[:, t.start : t.stop].ravel()
            for t in trial.treatments
        ]
    )
    if is_counted.all():
        return "pass", "The treated regions have every outcome during the test."
    return "warn", (
        f"During the test, {np.sum(~is_counted):,} of the treated regions' {len(is_counted):,} "
        "outcomes are blank or have no control beside them. The lift leaves them out."
    )


def _wild_cells(trial: Trial) -> Finding:
    market, panel, controls = trial.market, trial.panel, len(trial.controls)
    distances = market.wild[controls:]
    if not (count := int(np.sum(distances > np.log1p((_WILD_RATIO - 1) / (1 + market.shift))))):
        text = "No outcome of the treated regions is wildly out of line."
        if ignored := int(np.count_nonzero(market.wild[:controls])):
            text += f" The counterfactual ignores {counted(ignored, 'outlier')} in the controls."
        return "pass", text
    region, time = np.add(np.unravel_index(distances.argmax(), distances.shape), (controls, 0))
    more = f" So {'are' if count > 2 else 'is'} {counted(count - 1, 'other')}." * (count > 1)
    return "warn", (
        f"The outcome of '{panel.names[trial.regions[region]]}' on {panel.dates[time]}, "
        f"{number(market.y[region, time].item())}, is far out of line.{more} If that is a "
        "mistake or an outage, and not the test's doing, correct it or leave it blank."
    )


def _spend(trial: Trial, totals: pd.DataFrame) -> Finding:
    """The first doubt about any cell's spend."""
    cells, spend, amounts = list(trial.cells)[1:] or [ALL], trial.panel.spend, []
    for cell in cells:
        row, members = totals.loc[cell], trial.cells[cell]
        subject = f"The cell '{cell}'" if len(cells) > 1 else "The test"
        amount = f"{'added' if row['spend'] >= 0 else 'cut'} {number(abs(row['spend']))}"
        amounts.append(text := f"{subject} {amount} of spend.")
        if spend is not None:
            treatments = (trial.treatments[i] for i in members)
            gross = sum(np.nansum(spend[t.regions, t.start : t.end]) for t in treatments)
            if abs(row["spend"]) <= 0.1 * gross:
                return "warn", (
                    f"{text} That is within a tenth of the regions' usual spend, so the "
                    "incremental ROAS means little. Check the regions, the dates and the column."
                )
        if row["iroas_lower"] > _HIGHEST_ROAS:
            return "warn", (
                f"{text} An incremental ROAS of {number(row['iroas'], 3)} is hard to believe. "
                "Check that the spend is the total over all regions and periods."
            )
        if row["iroas_upper"] < 0:
            return "warn", (
                f"{text} The outcome clearly moved the other way. Check the sign of the spend, and "
                "whether something else happened in these regions."
            )
    return "pass", " ".join(amounts)
