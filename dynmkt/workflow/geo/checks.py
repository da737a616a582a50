"""The checks behind an experiment's verdict. docs/geo.md gives their thresholds."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter
from scipy.special import bdtrc

from dynmkt.errors import counted
from dynmkt.experiments import placebos
from dynmkt.experiments.measurement import Placebo
from dynmkt.report.formats import number, percent
from dynmkt.workflow.geo.effects import Trial
from dynmkt.workflow.geo.schedule import ALL

Finding = tuple[str, str]  # a status and a message

_FEW_CONTROLS, _SHORT_HISTORY = 8, 15
_ODD, _DAMNING = 0.025, 0.001  # chances of so many false alarms from an honest interval
_WILD_RATIO, _WILD_DEVIATIONS = 3, 10
_HIGHEST_ROAS = 20


def run(trial: Trial, whole: Any) -> pd.DataFrame:
    """`whole` is the row of the totals for the whole experiment."""
    rows = dict(_findings(trial, whole))
    return pd.DataFrame(
        list(rows.values()), pd.Index(rows, name="check"), pd.Index(["status", "message"])
    )


def _findings(trial: Trial, whole: Any) -> Iterator[tuple[str, Finding]]:
    yield "placebos_in_space", _in_space(trial)
    yield "placebos_in_time", _in_time(trial)
    yield "history", _history(trial)
    yield "controls", _controls(trial)
    yield "blanks", _blanks(trial)
    yield "wild_cells", _wild_cells(trial)
    if np.isfinite(whole["spend"]):
        yield "spend", _spend(trial, whole)


def _false_alarms(trials: list[Placebo], where: str) -> Finding:
    alarms, count = placebos.alarms(np.hstack([placebo.total.score for placebo in trials]))
    chance = bdtrc(alarms - 1, count, 0.05) if alarms else 1
    text = f"Of {counted(count, 'placebo')} {where}, {alarms or 'none'} raised a false alarm"
    if chance >= _ODD:
        return "pass", f"{text}." + " An honest 95% interval can give that many." * bool(alarms)
    status = "fail" if chance < _DAMNING and alarms > count / 4 else "warn"
    return status, f"{text}, which is too many for chance. The interval is probably too narrow."


def _in_space(trial: Trial) -> Finding:
    measured = trial.measured
    if not measured.in_space:
        return "warn", (
            f"Placebos in other regions need at least {placebos.LEAST_CONTROLS} controls, so "
            "nothing but the model stands behind the interval. Add untreated regions."
        )
    status, text = _false_alarms(measured.in_space, "in the control regions")
    if abs(change := measured.widening - 1) >= 0.05:
        direction = "widened" if change > 0 else "narrowed"
        text += f" That is after they {direction} every interval by {percent(abs(change))}."
    score = abs(trial.combined(measured.running, trial.cells[ALL]).score[-1])
    rivals = sum(abs(placebo.total.score[0]) >= score for placebo in measured.in_space)
    return status, f"{text} {rivals or 'None'} stood out as much as the real test."


def _in_time(trial: Trial) -> Finding:
    if not (earlier := trial.measured.in_time):
        return "warn", (
            "The history has no room for a placebo as long as the test, so nothing shows that the "
            "controls predict the treated regions so far ahead. Add earlier data if there are any."
        )
    return _false_alarms(earlier, f"in the treated regions' earlier {trial.panel.calendar.period}s")


def _history(trial: Trial) -> Finding:
    period, span = trial.panel.calendar.period, trial.stop - trial.start
    text = f"The counterfactual is learnt on {counted(trial.start, period)}, and runs for {span:,}."
    if trial.start < (wanted := max(2 * span, _SHORT_HISTORY)):
        return "warn", f"{text} It should have at least {wanted:,} to learn how far regions drift."
    return "pass", text


def _controls(trial: Trial) -> Finding:
    share = trial.panel.shares(slice(trial.start))[trial.controls].sum()
    text = f"The counterfactual rests on {counted(len(trial.controls), 'control region')}"
    text += f", with {percent(share)} of the outcome."
    if len(trial.controls) < _FEW_CONTROLS:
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
    """An outcome far from its neighbours in time, once the market's own movement is taken out."""
    market, panel = trial.market, trial.panel
    deviations = market.deviations - np.median(market.deviations, axis=0)
    jumps = np.abs(deviations - median_filter(deviations, (1, 5), mode="mirror"))
    usual = np.median(np.abs(np.diff(deviations)), axis=1, keepdims=True)
    excess = jumps / np.maximum(
        _WILD_DEVIATIONS * usual, np.log(_WILD_RATIO) / (1 + 2 * market.shift)
    )
    excess[np.isnan(market.y)] = 0
    excess[market.untreated, : trial.start] = 0  # Such a control only gets less weight.
    if not (count := int(np.sum(excess > 1))):
        return "pass", "No outcome that the lift rests on is wildly out of line."
    region, time = np.unravel_index(excess.argmax(), excess.shape)
    more = f" So {'are' if count > 2 else 'is'} {counted(count - 1, 'other')}." * (count > 1)
    return "warn", (
        f"The outcome of '{panel.names[trial.regions[region]]}' on {panel.dates[time]}, "
        f"{number(market.y[region, time])}, is far out of line.{more} Correct any that is a "
        "mistake, or leave it blank."
    )


def _spend(trial: Trial, whole: Any) -> Finding:
    spend, amount = trial.panel.spend, whole["spend"]
    text = f"The test {'added' if amount >= 0 else 'cut'} {number(abs(amount))} of spend."
    if spend is not None:
        gross = sum(np.nansum(spend[t.regions, t.start : t.end]) for t in trial.treatments)
        if np.abs(trial.spend.sum(axis=1)).sum() <= 0.1 * gross:
            return "warn", (
                f"{text} That is within a tenth of the treated regions' usual spend, so the "
                "incremental ROAS means little. Check the regions, the dates and the column."
            )
    if whole["iroas_lower"] > _HIGHEST_ROAS:
        return "warn", (
            f"{text} An incremental ROAS of {number(whole['iroas'], 3)} is hard to believe. Check "
            "that the spend is the total over all regions and periods, in the outcome's currency."
        )
    if whole["iroas_upper"] < 0:
        return "warn", (
            f"{text} The outcome clearly moved the other way. Check the sign of the spend, and "
            "whether something else happened in these regions."
        )
    return "pass", text
