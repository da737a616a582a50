"""Tables of what each input does: contributions, returns, response curves and impulse responses."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from dynmkt.errors import InputError, warn
from dynmkt.estimation.solution import Standing
from dynmkt.forecasting import effects
from dynmkt.forecasting.accuracy import Z95
from dynmkt.models import Inputs, Model
from dynmkt.runtime.batch_map import batch_map, join, take
from dynmkt.workflow.analysis import checks, notes, scenarios, tables
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.analysis.evidence import confounding, significance
from dynmkt.workflow.analysis.returns import (
    blocks,
    checked_horizon,
    compute,
    default,
    known,
    standings,
    summarise,
)

_CURVE_POINTS = 20


def rule(analysis: Analysis) -> str:
    """How contributions are defined."""
    text = (
        "Each channel is measured against zero spend. Each control is measured against zero if it "
        "is ever zero in the training periods, and otherwise against its training mean."
    )
    if analysis.model.log:
        text += (
            " Effects multiply, so the gap to the baseline is shared in "
            "proportion to the log effects (the logarithmic-mean rule)."
        )
    return text


def part_names(model: Model) -> list[str]:
    """The names of the parts that `effects.decompose` gives. The model's drivers come last."""
    components = ["baseline", "starting_stock", *effects.components(model)]
    reserved = {*components, *map(effects.kind_of, components), "inseparable", "unexplained"}
    return components + [f"effect[{c}]" if c in reserved else c for c in model.drivers]


def named_parts(
    analysis: Analysis, series: Any, parts: Float[np.ndarray, "series part a b"]
) -> dict[str, np.ndarray]:
    """Some series' parts by name, with all the seasons as one.

    An input whose effect is unknown gets NaN. What it adds goes where the fit put it.
    """
    names, columns = part_names(analysis.model), analysis.model.drivers
    of_inputs, by_name = names[len(names) - len(columns) :], {}
    for i, name in enumerate(names):
        name = name if name in of_inputs else effects.kind_of(name)
        by_name[name] = by_name.get(name, 0) + parts[:, i]
    for name, standing in zip(of_inputs, standings(analysis, columns)[series].T, strict=True):
        for code, holder in ((Standing.CONSTANT, "baseline"), (Standing.TANGLED, "inseparable")):
            if (lost := (standing == code)[:, None, None]).any():
                by_name[holder] = by_name.get(holder, 0) + np.where(lost, by_name[name], 0)
                by_name[name] = np.where(lost, np.nan, by_name[name])
    return by_name


def contributions(analysis: Analysis) -> pd.DataFrame:
    panel, parts, names = analysis.panel, analysis.parts(), part_names(analysis.model)
    by_name = named_parts(analysis, slice(None), parts)
    by_name["unexplained"] = analysis.outcomes - parts.sum(axis=1)
    table = tables.over_time(analysis, panel.before(panel.extent) & analysis.ok[:, None], by_name)
    table.attrs["rule"] = rule(analysis)
    doubtful = np.flatnonzero(significance.could_be_zero(analysis).any(axis=0))
    table.attrs["could_be_zero"] = [names[j] for j in doubtful - len(analysis.model.drivers)]
    return table


def seasons(analysis: Analysis) -> pd.DataFrame:
    """Each season's contribution. They add up to the `season` of `contributions`."""
    panel, names = analysis.panel, effects.components(analysis.model)
    places = {n: i for i, n in enumerate(names, 2) if effects.kind_of(n) == "season"}
    if not places:
        raise InputError("This model has no season.")
    parts, shown = analysis.parts(), panel.before(panel.extent) & analysis.ok[:, None]
    return tables.over_time(analysis, shown, {name: parts[:, i] for name, i in places.items()})


def warn_of_noise(analysis: Analysis, series: list[int] | None = None) -> None:
    """Warn of effects that could be zero, for a result that carries no notes of its own."""
    wanted = (
        note for note in significance.notes(analysis) if series is None or note.series in series
    )
    for text in notes.condensed(analysis, wanted):
        warn(text)


def returns(analysis: Analysis, horizon: int | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of returns (ROI, or ROAS) by series, and that for all series together."""
    is_default, horizon = horizon is None, checked_horizon(analysis, horizon)
    model, fitted = analysis.model, analysis.fitted()
    by_series, drawn, spent, _ = default(analysis) if is_default else compute(analysis, horizon)

    def table(
        keys: pd.DataFrame, values: np.ndarray, amounts: dict[str, np.ndarray], doubtful: np.ndarray
    ) -> Any:
        columns = {name: amount[..., None] for name, amount in amounts.items()}
        for i, kind in enumerate(("average", "marginal")):
            ends = enumerate(("", "_lower", "_upper"))
            columns |= {kind + end: values[:, :, i, :, j] for j, end in ends}
        money = np.isin(model.media, analysis.records.money)[:, None]
        columns["measure"] = np.where(money, "return on spend", "return per unit")
        columns["horizon"] = np.array(horizon)
        interval = columns["average_lower"], columns["average_upper"]
        columns["could_be_zero"] = doubtful | significance.spans_zero(*interval)
        axes = {"channel": model.media, "outcome": model.outcomes}
        return tables.by_outcome(analysis, tables.grid(keys, axes, columns))

    if (np.isfinite(by_series[:, :, 0, :, 0]) & np.isnan(by_series[:, :, 1, :, 0])).any():
        text = "A marginal return is missing, as the model has no slope at some period's spend. "
        text += "Take spend from self.regressors(inputs), whose curves are safe at zero."
        warn(text)
    amounts = {"spend": spent} | (
        {"cost": spent * analysis.prices} if model.column_roles.costs else {}
    )
    sums = {name: amount[fitted].sum(axis=0, keepdims=True) for name, amount in amounts.items()}
    total = summarise(analysis, drawn, np.ones((1, drawn.shape[-1]), bool))
    doubtful = significance.by_estimates(analysis)[:, : len(model.media), None]
    in_all = np.abs(total[:, :, 0, :, 0]) <= Z95 * drawn[:, :, 0, :, 1:].std(axis=-1)
    seasonal = confounding.could_be_season(analysis)[..., None]
    doubtful, in_all = doubtful | seasonal, in_all | seasonal[fitted].all(axis=0)
    in_all = doubtful[fitted] if len(fitted) == 1 else in_all
    each = table(analysis.panel.keys, by_series, amounts, doubtful)
    if model.reporting.media_checks:
        each["well_measured"] = checks.well_measured(analysis).ravel()
    return each, table(pd.DataFrame(index=range(1)), total, sums, in_all)


def pulses(
    analysis: Analysis, indices: np.ndarray, horizon: int | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Response curves and impulse responses of some series."""
    model, panel, horizon = analysis.model, analysis.panel, checked_horizon(analysis, horizon)
    seen = np.arange(-model.lag, panel.y.shape[1]) < panel.train[:, None]
    most = np.stack([(panel.inputs.columns[c] * seen).max(axis=1) for c in model.media], axis=1)
    typical = np.stack([panel.inputs.scales[c] for c in model.media], axis=1)
    sizes = np.dstack([most[..., None] * np.linspace(0, 1, _CURVE_POINTS + 1), typical])
    width = model.lag + horizon + 2
    columns = {c: np.tile(panel.inputs.means[c][:, None], width) for c in panel.inputs.columns}
    for c in model.media if model.media_terms.flighted else ():
        columns[c] = scenarios.latest(analysis, c, width) * (np.arange(width) != model.lag + 1)
    time = panel.inputs.time[:, :1] + panel.extent[:, None] + np.arange(-1, horizon + 1)
    inputs: Inputs = replace(panel.inputs, time=time, columns=columns)
    past = analysis.past(panel)
    shared = analysis.options.cast((inputs, analysis.course.first, sizes))
    chunks = []
    with analysis.options.arithmetic():
        for block, points, inside in blocks(analysis, indices):
            arrays = analysis.options.cast(points), *take((past, *shared), block)
            chunks.append(
                [
                    summarise(analysis, part, inside)
                    for part in batch_map(effects.pulses, model, *arrays, size=1)
                ]
            )
    totals, paths = (known(analysis, indices, part) for part in join(chunks))

    def table(axis: str, spend: np.ndarray, values: np.ndarray) -> pd.DataFrame:
        axes = {"channel": model.media, axis: range(values.shape[2]), "outcome": model.outcomes}
        columns = {name: values[..., i] for i, name in enumerate(("effect", "lower", "upper"))}
        keys = panel.keys.iloc[indices]
        return tables.by_outcome(
            analysis, tables.grid(keys, axes, {"spend": spend[indices, :, :, None]} | columns)
        )

    curves = table("point", sizes[..., :-1], totals[:, :, :-1]).assign(horizon=horizon)
    return curves, table("after", sizes[..., -1:], paths)
