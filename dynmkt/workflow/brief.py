"""What a plan may do: its periods, costs and bounds, by name and checked."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dynmkt.control.allocation import Market
from dynmkt.control.planning import Outlook
from dynmkt.data.table import fold
from dynmkt.errors import InputError, listing, suggestion
from dynmkt.estimation.lanes import take
from dynmkt.estimation.solution import Standing
from dynmkt.workflow import effects, scenarios
from dynmkt.workflow.study import Study


class Brief(NamedTuple):
    """Arrays are over the fitted series. `dated` marks the plan's periods among all series' times."""

    outlook: Outlook
    market: Market
    current: np.ndarray
    dated: np.ndarray
    horizon: int
    notes: list[str]


def by_channel(study: Study, what: str, given: Mapping[str, Any] | None) -> dict[int, Any]:
    """Values by channel name, keyed by the channel's position."""
    media = study.model.media
    places = {fold(name): i for i, name in enumerate(media)} | {
        name: i for i, name in enumerate(media)
    }
    found = {}
    for name, value in (given or {}).items():
        if (place := places.get(name, places.get(fold(name)))) is None:
            raise InputError(
                f"{what} names '{name}', which is no channel.{suggestion(name, media)} The "
                f"channels are {listing(media)}."
            )
        found[place] = value
    return found


def prepare(
    study: Study,
    periods: int | None,
    horizon: int | None,
    discount: float,
    future: Any,
    cost: Any,
    bounds: Any,
    pin: Any,
) -> Brief:
    model, lanes = study.model, study.fitted()
    horizon = effects.checked_horizon(study, horizon)
    if future is None:
        periods = study.panel.calendar.horizon // 4 if periods is None else periods
    (panel, dated), *others = scenarios.build(study, future, periods, None)[0].values()
    lengths = set(dated[lanes].sum(axis=1).tolist())
    if others or len(lengths) > 1:
        raise InputError(
            "A plan takes one scenario, with the same number of periods for each series."
        )
    periods, first = int(lengths.pop()), dated.argmax(axis=1)
    panel = panel.continued(first + periods, horizon, dict.fromkeys(model.media, 0.0))
    elapsed = np.arange(panel.y.shape[1]) - first[:, None]
    weights = ((elapsed >= 0) & (elapsed < periods + horizon)) * np.exp(
        -discount * np.maximum(elapsed, 0)
    )

    solution = study.chosen.estimates.solution
    rate = solution.inverse_gamma if study.options.minimax else None
    outlook = take(
        Outlook(solution.params, study.chosen.cov, panel.inputs, panel.y, rate, first, weights),
        lanes,
    )
    cells = lanes[:, None], first[lanes, None] + model.lag + np.arange(periods)
    current = np.stack([panel.inputs.columns[name][cells] for name in model.media], axis=-1)
    scales = np.stack([panel.inputs.scales[name][lanes] for name in model.media], axis=-1)[:, None]
    price, lower, upper = (
        np.ones(current.shape),
        np.zeros(current.shape),
        np.full(current.shape, np.inf),
    )

    for i, value in by_channel(study, "cost", cost).items():
        if not 0 < value < np.inf:
            raise InputError(f"The cost of '{model.media[i]}' is {value}; it must be positive.")
        price[..., i] = value
    pins = {i: (value, value) for i, value in by_channel(study, "pin", pin).items()}
    limits = by_channel(study, "bounds", bounds)
    for i, (least, most) in [*limits.items(), *pins.items()]:
        least, most = least or 0.0, np.inf if most is None else most
        if not (lower[0, 0, i] <= least <= most <= upper[0, 0, i] and least < np.inf):
            allowed = f"{lower[0, 0, i]:g} to {upper[0, 0, i]:g}"
            raise InputError(
                f"'{model.media[i]}' cannot be held from {least:g} to {most:g}. Give a rising "
                f"range within {allowed}."
            )
        lower[..., i], upper[..., i] = least, most

    unknown = effects.standings(study, model.media)[lanes] >= Standing.IDLE
    held = np.clip(current, lower, upper)
    lower, upper = (np.where(unknown[:, None], held, bound) for bound in (lower, upper))
    notes = [
        f"The effect of '{name}' is not identified in {count:,} series, so it stays at its current "
        "level there."
        for name, count in zip(model.media, unknown.sum(axis=0), strict=True)
        if count
    ]
    if unpriced := [
        c
        for i, c in enumerate(model.media)
        if c not in study.records.money and i not in by_channel(study, "cost", cost)
    ]:
        notes.append(
            f"One unit of {listing(unpriced)} is taken to cost 1. Give cost if it does not."
        )
    if failed := int((~study.ok).sum()):
        notes.append(f"{failed:,} series had no fit and are left out.")
    market = Market(
        price, lower, upper, np.broadcast_to(model.response_scale or scales, current.shape)
    )
    return Brief(outlook, market, current, dated & study.ok[:, None], horizon, notes)
