"""`dm.geo.design`."""

import math
import os
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.data.text import fold
from dynmkt.errors import InputError, listing, require_integer, require_positive, suggestion
from dynmkt.models.declarations.columns import is_collection
from dynmkt.runtime.progress import doing
from dynmkt.workflow.analysis import checks, spans
from dynmkt.workflow.calls.estimating import opened
from dynmkt.workflow.geo import channels, ranking, regions, search
from dynmkt.workflow.jobs.running import Runner
from dynmkt.workflow.results.base import Result
from dynmkt.workflow.results.geo import Design
from dynmkt.workflow.review import span_returns


def design(
    data: Any,
    *,
    y: str,
    by: Any,
    periods: Any,
    date: Any = None,
    cooldown: int = 0,
    treated: Any = None,
    include: Any = (),
    exclude: Any = (),
    never_treat: Any = (),
    max_regions: int | None = None,
    max_share: float | None = None,
    effect: float | None = None,
    power: float = 0.8,
    cut: bool = False,
    budget: float | None = None,
    roi: float | None = None,
    value: float | None = None,
    spend: str | None = None,
    fit: Result | str | os.PathLike[str] | None = None,
    channel: str | None = None,
    date_format: str | None = None,
    sum_to: str | None = None,
    repeats: str = "error",
    seed: int = 0,
    progress: bool | None = None,
    executor: Any = None,
) -> Design:
    """Rank sets of regions to treat and lengths of test, by the least effect that each can detect.

    The first 60% of the history chooses and ranks the sets. Their power and false alarms are judged
    on the rest. docs/explanation/geo.md describes the method.

    Args:
        data: The regions' history before any test, as a DataFrame or the path of a file.
        y, by, date: The columns of the outcome, the regions and the dates.
        periods: The length of the test, or several lengths to compare.
        cooldown: The periods after the test in which carry-over will still be counted.
        treated: One set of regions to evaluate, in place of a search.
        include, never_treat, exclude: Regions that must be treated, that may only be controls,
            and that are left out altogether.
        max_regions, max_share: The most regions to treat, and their largest share of the market's
            outcome. The defaults are half of the regions, and 0.3.
        effect: The relative change in the treated regions' outcome that the test must detect, such
            as 0.05. The cheapest tests that detect it then come first.
        power: The probability with which a test must detect an effect.
        cut: The test cuts spend, and does not add it.
        budget: The most money that the test may add or cut.
        roi: The assumed return on that money, which is the extra outcome times `value`, per unit of
            money.
        value: The money that one unit of the outcome is worth. The default is the fit's, or 1.
        spend: The column of the channel's usual spend, which limits a cut.
        fit: A fitted mix or its path. It supplies the ROI, and ranks the channels worth testing.
        channel: The fit's channel to design for. The default is the one most worth testing.
        date_format, sum_to, repeats, progress, executor: As for `dm.fit`.
        seed: The seed of the search and the placebos.

    Returns:
        A `Design`, with the ranked tests and their power curves.

    Example:
        >>> history = dm.geo.demo_data().query("day < '2025-03-01'")
        >>> plan = dm.geo.design(history, y="sales", by="city", periods=28, roi=2, budget=500)
        >>> plan.feasible
        False
    """
    lengths = _lengths(periods, cooldown, seed, max_regions)
    if cut and isinstance(effect, float):  # The effect of a cut may be given with its sign.
        effect = abs(effect)
    amounts = {"effect": effect, "budget": budget, "roi": roi, "value": value}
    _check(amounts, max_share, power, spend, fit, channel)
    limits = search.Limits(treated, include, exclude, never_treat, max_regions, max_share)
    layout = {"date": date, "date_format": date_format, "sum_to": sum_to, "repeats": repeats}
    runner, mix = Runner(progress, executor), None if fit is None else opened(fit)
    with doing("Designing the test", progress):
        panel = regions.read(data, y, by, spend, **layout)
        beliefs = None if mix is None else _beliefs(mix, panel)
        if mix is not None and beliefs is not None and channel is not None:
            channel = _channel(mix, beliefs, channel)
        searched = search.run(panel, limits, [n + cooldown for n in lengths], seed, runner)
        amounts["value"] = value or (mix is not None and mix.model.media_terms.value) or 1
        given = {name: math.nan if x is None else float(x) for name, x in amounts.items()}
        usual = _usual_spend(panel, searched.split)
        stakes, tables = ranking.Stakes(-1 if cut else 1, power, cooldown, **given, usual=usual), {}
        if beliefs is not None:
            tables["channels"] = channels.worth(panel, searched, stakes, beliefs)
            channel = channel or str(tables["channels"].index[0])
            stakes = channels.at_stake(stakes, beliefs.loc[channel], searched)
            if math.isnan(stakes.roi):
                panel.note(f"The fit gives '{channel}' no positive return. For a cost, give roi.")
        designs, curves = ranking.rank(panel, searched, stakes)
    dates = panel.dates[[0, searched.split - 1, searched.split, -1]]
    facts = {name: getattr(stakes, name) for name in (*amounts, "power", "cooldown")} | {
        "cut": bool(cut),
        "channel": channel,
        "roi_is_fitted": roi is None and mix is not None,
        "is_searched": treated is None,
        "usable_regions": searched.usable,
        "chosen_on": dates[:2],
        "judged_on": dates[2:],
    }
    return Design(panel.about | facts, {"designs": designs, "power": curves} | tables)


def _lengths(periods: Any, cooldown: int, seed: int, max_regions: int | None) -> list[int]:
    lengths = list(periods) if is_collection(periods) else [periods]
    for length in lengths or [None]:
        require_integer("periods", length, 1)
    require_integer("cooldown", cooldown, 0)
    require_integer("seed", seed, 0)
    require_integer("max_regions", 1 if max_regions is None else max_regions, 1)
    return sorted(set(map(int, lengths)))


def _check(
    amounts: dict[str, Any], max_share: Any, power: Any, spend: Any, fit: Any, channel: Any
) -> None:
    for name, amount in (amounts | {"max_share": max_share}).items():
        require_positive(name, 1 if amount is None else amount)
    require_positive("power", power)
    for name, share in (("effect", amounts["effect"]), ("max_share", max_share)):
        if share is not None and share >= 1:
            raise InputError(f"{name} is {share!r}; give a fraction below 1, such as 0.1 for 10%.")
    if not 0.5 <= power < 1:
        raise InputError(
            f"power is {power!r}; give a probability from 0.5 to below 1, such as 0.8."
        )
    if amounts["budget"] is not None and amounts["roi"] is None and fit is None:
        raise InputError(
            "A budget needs a return to turn it into a lift. Give roi, or a fitted mix."
        )
    if channel is not None and fit is None:
        raise InputError("channel chooses among the channels of a fitted mix. Give fit too.")
    if not isinstance(spend, str | None):
        raise InputError(f"spend is {spend!r}; give a column's name. For an amount, give budget.")


def _usual_spend(panel: regions.RegionPanel, since: int) -> np.ndarray:
    if panel.spend is None:
        return np.full(len(panel.names), np.nan)
    return pd.DataFrame(panel.spend[:, since:].T).mean().fillna(0).to_numpy()


def _beliefs(mix: Result, panel: regions.RegionPanel) -> pd.DataFrame:
    """The fit's returns over its latest year."""
    analysis = mix._analysis
    if not (analysis.model.media and analysis.ok.any()):
        raise InputError(
            "The fit has no estimated channel. Give a fitted mix, or give roi instead."
        )
    if fold(outcome := analysis.model.outcomes[0]) != fold(panel.outcome):
        panel.note(
            f"The fit is of '{outcome}' and the design of '{panel.outcome}'. Unless these are in "
            "the same units, every amount of spend here is wrong."
        )
    theirs, ours = analysis.panel.calendar.per_year, panel.calendar.per_year
    span = spans.latest(analysis.panel, analysis.fitted())
    returns = span_returns.compute(analysis, [span], mix._naming)[1]
    panel.notes.extend(f"On the fit: {text}" for text in checks.reminder(analysis))
    return channels.beliefs(returns, theirs / ours if theirs and ours else 1)


def _channel(mix: Result, beliefs: pd.DataFrame, name: str) -> str:
    """A channel's column, from that or its label."""
    known = {mix._naming.labels.get(c, c): c for c in beliefs.index} | {c: c for c in beliefs.index}
    if name not in known:
        hint = suggestion(str(name), known) or f" They are {listing(beliefs.index)}."
        raise InputError(f"'{name}' is none of the fit's paid channels.{hint}")
    return known[name]
