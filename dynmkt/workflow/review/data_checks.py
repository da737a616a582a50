"""Checks of the data before any fit, in NumPy alone. docs/how-to/review.md gives their rules."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dynmkt.data.panel import Panel
from dynmkt.data.records import Records
from dynmkt.errors import counted, listing
from dynmkt.models import Model
from dynmkt.workflow.analysis import spans
from dynmkt.workflow.analysis.evidence import confounding
from dynmkt.workflow.inference import outliers
from dynmkt.workflow.inference.check import Check
from dynmkt.workflow.inference.screening import screen
from dynmkt.workflow.spec.options import Options

_GAPS = {
    "absent": "Add the missing rows, with zero where nothing was spent.",
    "blank_outcome": "The fit skips those periods. Fill them in if you can.",
    "blank_spend": "",  # its note says what to do
    "blank_cost": "Fill it in if you can.",
    "blank_control": "Fill it in, or leave that control out.",
}
_MOSTLY_MISSING = 0.3  # of the periods
_TINY = 0.01  # of the spend
_STEADY = 0.05  # a coefficient of variation
_SELDOM = 5  # periods with any spend
_ALIKE, _SAME = 0.9, 0.99  # correlations
_JUMP, _SHIFT = 3.0, 1.75  # in the cost of a unit: in one period, and between two runs of periods
_PER_CHANNEL, _PER_CONTROL, _PER_TERM = 10, 2, 3  # periods that are wanted, and the fewest
_LISTED = 3  # cells or pairs that a message names

# A finding is a status, the columns that it concerns, and what to do about it.
Finding = tuple[str, tuple[str, ...], str]


class _Series(NamedTuple):
    model: Model
    records: Records
    panel: Panel
    i: int

    @property
    def period(self) -> str:
        return self.panel.calendar.period

    def values(self, column: str, with_holdout: bool = False) -> np.ndarray:
        end = (self.panel.length if with_holdout else self.panel.train)[self.i]
        return self.panel.inputs.columns[column][self.i, self.model.lag :][:end]

    def varying(self, columns: tuple[str, ...]) -> list[str]:
        return [column for column in columns if np.ptp(self.values(column)) > 0]


def run(model: Model, records: Records, panel: Panel, options: Options) -> list[list[Check]]:
    """Each series' checks. One that cannot be fitted has only the check that says why."""
    status, reason = screen(model, panel, options)
    cells = outliers.suspects(model, panel, np.ones(panel.y.shape), panel.before(panel.length))
    gaps = defaultdict(list)
    for note in (note for note in panel.notes if note.kind in _GAPS):
        gaps[note.series].append(f"{note.text} {_GAPS[note.kind]}".strip())
    is_pooled = len(panel) > 1 and any(p.pooling for p in model.parameters())
    by_series = []
    for i in range(len(panel)):
        if status[i] != "ok":
            name = "length" if status[i] in ("too_short", "no_data") else "usable"
            by_series.append([Check(i, name, "fail", (), reason[i])])
            continue
        series = _Series(model, records, panel, i)
        findings = {
            "gaps": (_gaps(series, gaps[i]), "No row or cell is missing."),
            "wild_cells": (_wild(series, cells.get(i, [])), "No cell lies far from the rest."),
            "tiny": (_tiny(series), "No channel is too small to measure."),
            "constant": (_constant(series), "Every input varies enough."),
            "collinearity": (_collinear(series), "No channel moves in step with other inputs."),
            "calendar": (_calendar(series), "No channel's spend is seen to follow the calendar."),
            "length": (_length(series, is_pooled), "There are enough periods."),
        }
        if model.column_roles.costs:
            findings["cost_per_unit"] = _costs(series), "No channel's cost per unit jumps."
        by_series.append(
            [
                Check(i, name, *finding)
                for name, (faults, all_well) in findings.items()
                for finding in list(faults) or [("pass", (), all_well)]
            ]
        )
    return by_series


def _gaps(series: _Series, texts: list[str]) -> Iterator[Finding]:
    model, _, panel, i = series
    missing = np.isnan(panel.y[i, : panel.length[i], 0]).mean()
    for text in texts:
        named = tuple(c for c in model.media + model.controls if text.startswith(f"'{c}'"))
        is_grave = not named and missing > _MOSTLY_MISSING
        named = model.outcomes if text.startswith("The outcome") else named
        yield "fail" if is_grave else "warn", named, text


def _wild(series: _Series, cells: list[outliers.Cell]) -> Iterator[Finding]:
    calendar, by_column = series.panel.calendar, defaultdict(list)
    year = spans.year(calendar) * calendar.step
    for cell in cells:
        # A peak that comes back a year later is the season.
        apart = (abs(other.tick - cell.tick) for other in cells if other.column == cell.column)
        if not (year and any(abs(gap - year) <= calendar.step for gap in apart)):
            by_column[cell.column].append(cell)
    for column, wild in by_column.items():
        places = []
        for cell in wild[:_LISTED]:
            value, row = series.records.locate(series.i, cell.tick, column)
            places.append(f"{value:,.10g} in {calendar.label(cell.tick)}{row}")
        yield (
            "warn",
            (column,),
            f"'{column}' is {' and '.join(places)}, far from its other values. If that is an "
            "error, correct it or leave it blank. If it is real, add a control for whatever "
            "caused it.",
        )


def _tiny(series: _Series) -> Iterator[Finding]:
    model, costs = series.model, series.model.column_roles.costs
    paid = series.records.money or model.media
    spend = {c: series.values(costs.get(c, c)).sum() for c in paid}
    proviso = "" if series.records.money else " This takes all the channels to be in one unit."
    for channel, amount in spend.items():
        if 0 < (share := amount / (sum(spend.values()) or 1)) < _TINY:
            yield (
                "warn",
                (channel,),
                f"'{channel}' has only {100 * share:.2g}% of the spend, so its effect will be "
                f"lost in the noise. Add it to a similar channel, or leave it out.{proviso}",
            )
    for channel in series.varying(model.media):
        if (active := int((series.values(channel) > 0).sum())) < _SELDOM:
            yield (
                "warn",
                (channel,),
                f"'{channel}' runs in only {counted(active, series.period)}, so there is little "
                "evidence of its return. Add it to a similar channel, or make it a control.",
            )


def _constant(series: _Series) -> Iterator[Finding]:
    model = series.model
    for column in model.drivers:
        values, is_medium = series.values(column), column in model.media
        if np.ptp(values) == 0:
            later = np.ptp(series.values(column, with_holdout=True)) > 0
            what = (
                f"is {values[0]:,.6g} in every {series.period}{' before the holdout' * bool(later)}"
            )
            remedy = (
                "Shorten the holdout"
                if later
                else "Leave it out, or add periods in which it varies"
            )
            text = f"'{column}' {what}, so its effect cannot be estimated. {remedy}."
            yield "fail" if is_medium else "warn", (column,), text
        elif is_medium and values.std() < _STEADY * values.mean():
            yield (
                "warn",
                (column,),
                f"'{column}' varies by only {values.std() / values.mean():.1%} about its mean, so "
                "its effect is hard to tell from the baseline. Vary it on purpose, or run a lift "
                "test.",
            )


def _collinear(series: _Series) -> Iterator[Finding]:
    names, media = series.varying(series.model.drivers), series.varying(series.model.media)
    if len(names) < 2:
        return
    values = np.column_stack([series.values(name) for name in names])
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    correlations, paired = values.T @ values / len(values), set()
    for j, channel in enumerate(media):
        alike = [k for k in range(j + 1, len(names)) if abs(correlations[j, k]) > _ALIKE]
        if alike and not {j, *alike} <= paired:
            paired |= {j, *alike}
            closest, others = np.abs(correlations[j, alike]).max(), [names[k] for k in alike]
            remedy = (
                "Add them together as one channel"
                if set(others) <= set(media)
                else "Check that both belong in the model"
            )
            yield (
                "fail" if closest > _SAME else "warn",
                (channel, *others),
                f"'{channel}' moves in step with {listing(others)}, at a correlation of "
                f"{closest:.2f}, so their effects are hard to tell apart. {remedy}, or vary them "
                "separately.",
            )
    for j in (j for j in range(len(media)) if j not in paired and len(values) > 2 * len(names)):
        others = np.delete(values, j, axis=1)
        weights = np.linalg.lstsq(others, values[:, j])[0]
        left = np.var(values[:, j] - others @ weights) * len(values) / (len(values) - len(names))
        if left < 1 - _ALIKE:  # a variance inflation factor above 10
            chief = np.delete(names, j)[np.argsort(-np.abs(weights))[:_LISTED]].tolist()
            yield (
                "warn",
                (names[j],),
                f"The other inputs, chiefly {listing(chief)}, predict {1 - left:.0%} of the "
                f"variation in '{names[j]}', so its own effect is hard to find. Add similar "
                "channels together, or run a lift test.",
            )


def _calendar(series: _Series) -> Iterator[Finding]:
    model, remedy = series.model, "Vary its timing, or run a lift test."
    repeats = confounding.spend_repeats(model, series.panel, series.i)
    for channel in series.varying(model.media):
        values = series.values(channel)
        if abs(np.corrcoef(values, np.arange(len(values)))[0, 1]) > _ALIKE:
            pattern = "rises or falls steadily, so its effect is hard to tell from the trend"
        elif repeats is not None and repeats[model.media.index(channel)]:
            pattern = "repeats from year to year, so its effect is hard to tell from the season"
        else:
            continue
        yield "warn", (channel,), f"Spend on '{channel}' {pattern}. {remedy}"


def _costs(series: _Series) -> Iterator[Finding]:
    for channel, cost in series.model.column_roles.costs.items():
        units, paid = (series.values(column, with_holdout=True) for column in (channel, cost))
        dates, faults = series.panel.dates(series.i, np.arange(len(units))), []
        for alone, has, lacks in (
            (units * (paid == 0), channel, cost),
            (paid * (units == 0), cost, channel),
        ):
            if (odd := np.flatnonzero(alone > 0.05 * series.values(has, True).mean())).size:
                when = f"{counted(len(odd), series.period)}, first {dates[odd[0]]}"
                faults.append(f"'{lacks}' is zero although '{has}' is not in {when}.")
        if (both := (units > 0) & (paid > 0)).sum() >= 2 * _SELDOM:
            faults += _price_faults(channel, paid[both] / units[both], dates[both], series.period)
        if faults:
            remedy = "Check that both columns keep their unit and cover the same dates."
            yield "warn", (channel, cost), " ".join([*faults, remedy])


def _price_faults(channel: str, prices: np.ndarray, dates: np.ndarray, period: str) -> list[str]:
    """A lasting shift in a unit's cost, or else the periods in which it jumps."""
    logs, size = np.log(prices), min(len(prices) // 2, 13)
    runs = np.lib.stride_tricks.sliding_window_view(logs, size)
    shifts, steps = (f(runs, axis=1)[size:] - f(runs, axis=1)[:-size] for f in (np.median, np.mean))
    if abs(shifts[at := int(np.abs(steps).argmax())]) > np.log(_SHIFT):
        times = f"{np.exp(shifts[at]):.3g} times what it was before"
        return [f"From about {dates[at + size]}, a unit of '{channel}' costs {times}."]
    gaps = logs - np.median(logs)
    if not (count := int((np.abs(gaps) > np.log(_JUMP)).sum())):
        return []
    worst = np.abs(gaps).argmax()
    return [
        f"The cost of a unit of '{channel}' jumps in {counted(count, period)}. In {dates[worst]} "
        f"it is {np.exp(gaps[worst]):.3g} times its median."
    ]


def _length(series: _Series, is_pooled: bool) -> Iterator[Finding]:
    model, panel = series.model, series.panel
    seen = np.isfinite(
        panel.training_y[..., 0] if is_pooled else panel.y[series.i, : panel.train[series.i], 0]
    )
    # Regions share their seasons and their campaigns, so each adds less than a series of its own.
    count = int(seen.sum() / (len(panel) ** 0.5 if is_pooled else 1))
    channels, controls = len(model.media), len(model.drivers) - len(model.media)
    wanted = _PER_CHANNEL * channels + _PER_CONTROL * controls
    if count < wanted:
        have = (
            f"The pooled series are worth about {counted(count, series.period)}"
            if is_pooled
            else f"The data have {counted(count, series.period)}"
        )
        yield (
            "fail" if count < _PER_TERM * (channels + 1) + controls else "warn",
            (),
            f"{have}, and {counted(channels, 'channel')} with {counted(controls, 'control')} need "
            f"at least {wanted:,}. Add history or regions, or add similar channels together.",
        )
    year = spans.year(panel.calendar)
    if year >= 4 and (periods := int(panel.train[series.i])) < 2 * year:
        yield (
            "warn",
            (),
            f"The fit would see {counted(periods, series.period)}, which is under two years, so "
            "the season is hard to tell from the campaigns. Add history, or shorten any holdout.",
        )
