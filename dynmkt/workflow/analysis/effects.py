"""Tables of what each input does: contributions, returns, response curves and impulse responses."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.errors import DataWarning
from dynmkt.estimation.solution import Standing
from dynmkt.forecasting import effects
from dynmkt.forecasting.accuracy import Z95
from dynmkt.models import Inputs
from dynmkt.runtime.batch_map import batch_map, join, take
from dynmkt.workflow.analysis import notes, scenarios, significance, tables
from dynmkt.workflow.analysis.returns import (
    blocks,
    checked_horizon,
    compute,
    known,
    standings,
    summarise,
)
from dynmkt.workflow.inference.study import Study

_CURVE_POINTS = 20


def rule(study: Study) -> str:
    """How contributions are defined."""
    text = (
        "Each channel is measured against zero spend. Each control is measured against zero if it "
        "is ever zero in the training periods, and otherwise against its training mean."
    )
    if study.model.log:
        text += (
            " Effects multiply, so the gap to the baseline is shared in "
            "proportion to the log effects (the logarithmic-mean rule)."
        )
    return text


def contributions(study: Study) -> pd.DataFrame:
    model, panel, columns, parts = (
        study.model,
        study.panel,
        study.model.drivers,
        study.chosen.parts(),
    )
    own = ["baseline", "starting_stock", *effects.components(model)]
    reserved = {*own, "inseparable", "unexplained"}
    names = own + [f"effect[{name}]" if name in reserved else name for name in columns]
    found = {name: parts[:, i] for i, name in enumerate(names)}
    unexplained = study.outcomes - parts.sum(axis=1)
    # An input whose effect is unknown gets no figure. What it adds goes where the fit put it.
    for name, standing in zip(names[len(own) :], standings(study, columns).T, strict=True):
        for code, holder in ((Standing.CONSTANT, "baseline"), (Standing.TANGLED, "inseparable")):
            if (lost := (standing == code)[:, None, None]).any():
                found[holder] = found.get(holder, 0) + np.where(lost, found[name], 0)
                found[name] = np.where(lost, np.nan, found[name])
    table = tables.over_time(
        study, panel.before(panel.extent) & study.ok[:, None], found | {"unexplained": unexplained}
    )
    table.attrs["rule"] = rule(study)
    doubtful = np.flatnonzero(study.could_be_zero.any(axis=0)).tolist()
    table.attrs["could_be_zero"] = [names[len(own) + j] for j in doubtful]
    return table


def warn_of_noise(study: Study, series: list[int] | None = None) -> None:
    """Warn of effects that could be zero, for a result that has no room to say so itself."""
    wanted = (note for note in significance.notes(study) if series is None or note.series in series)
    for text in notes.condensed(study, wanted):
        warnings.warn(text, DataWarning, stacklevel=4)


def returns(study: Study, horizon: int | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By series, and for a posterior over all of them."""
    model, horizon, lanes = study.model, checked_horizon(study, horizon), study.fitted()
    by_series, drawn, spent = compute(study, horizon)

    def table(
        keys: pd.DataFrame, values: np.ndarray, amounts: dict[str, np.ndarray], doubtful: np.ndarray
    ) -> Any:
        columns = {name: amount[..., None] for name, amount in amounts.items()}
        for i, kind in enumerate(("average", "marginal")):
            ends = enumerate(("", "_lower", "_upper"))
            columns |= {kind + end: values[:, :, i, :, j] for j, end in ends}
        money = np.isin(model.media, study.records.money)[:, None]
        columns["measure"] = np.where(money, "return on spend", "return per unit")
        columns["horizon"] = np.array(horizon)
        interval = columns["average_lower"], columns["average_upper"]
        columns["could_be_zero"] = doubtful | significance.spans_zero(*interval)
        axes = {"channel": model.media, "outcome": model.outcomes}
        return tables.by_outcome(study, tables.grid(keys, axes, columns))

    if (np.isfinite(by_series[:, :, 0, :, 0]) & np.isnan(by_series[:, :, 1, :, 0])).any():
        text = "A marginal return is missing, as the model has no slope at some period's spend. "
        text += "Take spend from self.regressors(inputs), whose curves are safe at zero."
        warnings.warn(text, DataWarning, stacklevel=3)
    amounts = {"spend": spent} | ({"cost": spent * study.prices} if model.costs else {})
    sums = {name: amount[lanes].sum(axis=0, keepdims=True) for name, amount in amounts.items()}
    total = summarise(study, drawn, np.ones((1, drawn.shape[-1]), bool))
    doubtful = significance.by_estimates(study)[:, : len(model.media), None]
    in_all = np.abs(total[:, :, 0, :, 0]) <= Z95 * drawn[:, :, 0, :, 1:].std(axis=-1)
    in_all = doubtful[lanes] if len(lanes) == 1 else in_all
    return (
        table(study.panel.keys, by_series, amounts, doubtful),
        table(pd.DataFrame(index=range(1)), total, sums, in_all),
    )


def pulses(
    study: Study, lanes: np.ndarray, horizon: int | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Response curves and impulse responses of some series."""
    model, panel, horizon = study.model, study.panel, checked_horizon(study, horizon)
    seen = np.arange(-model.lag, panel.y.shape[1]) < panel.train[:, None]
    most = np.stack([(panel.inputs.columns[c] * seen).max(axis=1) for c in model.media], axis=1)
    usual = np.stack([panel.inputs.scales[c] for c in model.media], axis=1)
    sizes = np.dstack([most[..., None] * np.linspace(0, 1, _CURVE_POINTS + 1), usual])
    width = model.lag + horizon + 2
    columns = {c: np.tile(panel.inputs.means[c][:, None], width) for c in panel.inputs.columns}
    for c in model.media if model.flighted else ():
        columns[c] = scenarios.latest(study, c, width) * (np.arange(width) != model.lag + 1)
    time = panel.inputs.time[:, :1] + panel.extent[:, None] + np.arange(-1, horizon + 1)
    inputs: Inputs = replace(panel.inputs, time=time, columns=columns)
    past, given = study.past(panel), study.options.cast((inputs, study.chosen.course.first, sizes))
    found = []
    with study.options.arithmetic():
        for block, points, inside in blocks(study, lanes):
            arrays = study.options.cast(points), *take((past, *given), block)
            found.append(
                [
                    summarise(study, part, inside)
                    for part in batch_map(effects.pulses, model, *arrays, size=1)
                ]
            )
    totals, paths = (known(study, lanes, part) for part in join(found))

    def table(axis: str, spend: np.ndarray, values: np.ndarray) -> pd.DataFrame:
        axes = {"channel": model.media, axis: range(values.shape[2]), "outcome": model.outcomes}
        columns = {name: values[..., i] for i, name in enumerate(("effect", "lower", "upper"))}
        keys = panel.keys.iloc[lanes]
        return tables.by_outcome(
            study, tables.grid(keys, axes, {"spend": spend[lanes, :, :, None]} | columns)
        )

    curves = table("point", sizes[..., :-1], totals[:, :, :-1]).assign(horizon=horizon)
    return curves, table("after", sizes[..., -1:], paths)
