"""Tables of what each input does: contributions, returns, response curves and impulse responses."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.errors import DataWarning, InputError, whole
from dynmkt.estimation import draws
from dynmkt.estimation.solution import Standing
from dynmkt.forecasting import effects
from dynmkt.models import Inputs
from dynmkt.systems.lanes import join, map_lanes, take
from dynmkt.workflow import scenarios, tables
from dynmkt.workflow.estimates import spread
from dynmkt.workflow.study import Study

_CURVE_POINTS = 20
_MOST_HORIZON = 2000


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


def standings(study: Study, columns: tuple[str, ...]) -> np.ndarray:
    """By series and column, the standing of its effect."""
    worst = [study.chosen.standings[column] for column in columns]
    return np.array(worst, int).reshape(len(columns), len(study.ok)).T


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
    return table


def checked_horizon(study: Study, horizon: int | None) -> int:
    if not study.model.media:
        raise InputError(f"This {type(study.model).__name__} model declares no media.")
    horizon = study.panel.calendar.horizon + study.model.lag if horizon is None else horizon
    whole("horizon", horizon, 0)
    if horizon > _MOST_HORIZON:
        raise InputError(f"horizon is {horizon:,}; the limit is {_MOST_HORIZON:,} periods.")
    return horizon


def _blocks(study: Study, lanes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Series in blocks, with their draws and which of those are in range."""
    for start in range(0, len(lanes), 64):
        block = lanes[start : start + 64]
        yield block, *study.chosen.draws(block)


def _summarise(study: Study, values: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The estimate and its interval along the last axis, which held the estimate and then draws."""
    inside = inside.reshape(len(inside), *[1] * (values.ndim - 2), -1)
    return np.stack([study.chosen.centre(values), *draws.interval(values, inside)], axis=-1)


def _known(study: Study, lanes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Blank the (series, channel, ...) results of channels whose effect was not estimated."""
    unknown = standings(study, study.model.media)[lanes] >= Standing.IDLE
    return np.where(unknown.reshape(*unknown.shape, *[1] * (values.ndim - 2)), np.nan, values)


def returns(study: Study, horizon: int | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By series, and for a posterior over all of them."""
    model, horizon, lanes = study.model, checked_horizon(study, horizon), study.fitted()
    extent = study.panel.length  # spend that is only planned has no return yet
    panel = study.panel.continued(extent, horizon, dict.fromkeys(model.media, 0.0))
    # Spend that acts on the first period is part of the starting stock.
    times = np.arange(-model.lag, panel.y.shape[1])
    window = (times > -model.lag) & (times < extent[:, None])
    past, noise = study.past(panel), study.chosen.course.noise
    if noise is not None:
        noise = np.pad(noise, ((0, 0), (0, panel.y.shape[1] - noise.shape[1]), (0, 0)))
    usual = study.options.cast(study.chosen.course._replace(noise=noise))
    spent = np.stack([(panel.inputs.columns[c] * window).sum(axis=1) for c in model.media], axis=1)
    paid, found, gains, outlay = spent * study.prices, [], 0, 0
    with study.options.arithmetic():
        for block, points, inside in _blocks(study, lanes):
            arrays = study.options.cast(points), *take((past, usual), block)
            masks = take((window, panel.before(extent + horizon)), block)
            drawn = map_lanes(effects.returns, model, *arrays, *masks, size=1).swapaxes(1, 2)
            drawn = _known(study, block, drawn) / study.prices[block, :, None, None, None]
            found.append(_summarise(study, drawn, inside))
            own = paid[block] * _known(study, block, np.ones(paid[block].shape))
            gains += np.nansum(drawn * own[..., None, None, None], axis=0, keepdims=True)
            outlay += np.nansum(own, axis=0, keepdims=True)

    def table(keys: pd.DataFrame, values: np.ndarray, amounts: dict[str, np.ndarray]) -> Any:
        columns = {name: amount[..., None] for name, amount in amounts.items()}
        for i, kind in enumerate(("average", "marginal")):
            ends = enumerate(("", "_lower", "_upper"))
            columns |= {kind + end: values[:, :, i, :, j] for j, end in ends}
        money = np.isin(model.media, study.records.money)[:, None]
        columns["measure"] = np.where(money, "return on spend", "return per unit")
        axes = {"channel": model.media, "outcome": model.outcomes}
        return tables.by_outcome(
            study, tables.grid(keys, axes, columns | {"horizon": np.array(horizon)})
        )

    middle = join(found)[..., 0]
    if (np.isfinite(middle[:, :, 0]) & np.isnan(middle[:, :, 1])).any():
        text = "A marginal return is missing, as the model has no slope at some period's spend. "
        text += "Take spend from self.regressors(inputs), whose curves are safe at zero."
        warnings.warn(text, DataWarning, stacklevel=3)
    amounts = {"spend": spent} | ({"cost": paid} if model.costs else {})
    gains = gains / np.where(outlay > 0, outlay, np.nan)[..., None, None, None]
    sums = {name: amount[lanes].sum(axis=0, keepdims=True) for name, amount in amounts.items()}
    total = _summarise(study, gains, np.ones((1, gains.shape[-1]), bool))
    return (
        table(panel.keys, spread(join(found), lanes, len(panel)), amounts),
        table(pd.DataFrame(index=range(1)), total, sums),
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
        for block, points, inside in _blocks(study, lanes):
            arrays = study.options.cast(points), *take((past, *given), block)
            found.append(
                [
                    _summarise(study, part, inside)
                    for part in map_lanes(effects.pulses, model, *arrays, size=1)
                ]
            )
    totals, paths = (_known(study, lanes, part) for part in join(found))

    def table(axis: str, spend: np.ndarray, values: np.ndarray) -> pd.DataFrame:
        axes = {"channel": model.media, axis: range(values.shape[2]), "outcome": model.outcomes}
        columns = {name: values[..., i] for i, name in enumerate(("effect", "lower", "upper"))}
        keys = panel.keys.iloc[lanes]
        return tables.by_outcome(
            study, tables.grid(keys, axes, {"spend": spend[lanes, :, :, None]} | columns)
        )

    curves = table("point", sizes[..., :-1], totals[:, :, :-1]).assign(horizon=horizon)
    return curves, table("after", sizes[..., -1:], paths)
