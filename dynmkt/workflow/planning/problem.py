"""What a plan may do: its periods, costs and bounds, by name and checked."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from dynmkt.control.allocation import Market
from dynmkt.control.planning import Outlook, thinned
from dynmkt.data.text import fold
from dynmkt.errors import InputError, listing, suggestion
from dynmkt.estimation.solution import Standing
from dynmkt.models import Response
from dynmkt.models.base.model import response_scale
from dynmkt.models.declarations.columns import matching
from dynmkt.report.naming import Naming
from dynmkt.runtime.batch_map import take
from dynmkt.workflow.analysis import controls, returns, scenarios
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.spec import usage

_DRAWS, _LEAST_DRAWS = 8000, 200  # that value a plan: over all series, and for each


class Limits(NamedTuple):
    """Ranges for sums of money. Each row of `sums` marks some cells of the flattened plan."""

    sums: Any  # sparse
    least: np.ndarray
    most: np.ndarray
    is_relative: np.ndarray  # to the reference, in which case a pin overrules the row
    keeps_pattern: bool
    statement: str  # the changes in words


class PlanningProblem(NamedTuple):
    """Arrays are over the fitted series, except `dated`, which marks each series' planned periods.

    `seen` has the least and the most of each channel in the training periods, and `usual` its mean
    when it ran. `held` names the channels that stay where they are in some series, because their
    effect is not identified. A channel that has no cost has a price of zero, and stays too.
    """

    outlook: Outlook
    market: Market
    current: np.ndarray
    seen: tuple[np.ndarray, np.ndarray]
    usual: np.ndarray
    dated: np.ndarray
    horizon: int
    notes: list[str]
    held: tuple[str, ...] = ()
    limits: Limits | None = None

    def money(self, spend: np.ndarray) -> np.ndarray:
        return np.asarray(self.market.cost) * spend

    def cost(self, spend: np.ndarray) -> float:
        return float(self.money(spend).sum())

    def exceeds_seen(self, spend: np.ndarray) -> np.ndarray:
        """By series and channel, whether any period's spend is above the most in the data."""
        return np.asarray((spend > self.seen[1] * (1 + 1e-9)).any(axis=1))

    def note(self, series: Any, text: str) -> None:
        """Add a note, once, if it holds for any series. A count takes the place of WHERE."""
        where = f" in {int(np.sum(series)):,} of the series" * (len(self.current) > 1)
        text = text.replace(" WHERE", where, 1)
        if np.any(series) and text not in self.notes:
            self.notes.append(text)

    def note_channels(self, media: Sequence[str], mask: Any, text: str) -> None:
        """A note on the channels that a (series, channel) mask marks, which it names last."""
        named = listing(media[i] for i in np.flatnonzero(mask.any(axis=0)).tolist())
        self.note(mask.any(axis=1), f"{text}: {named}.")


def by_channel(
    analysis: Analysis, what: str, option: Mapping[str, Any] | None, naming: Naming
) -> dict[int, Any]:
    """Values by a channel's name, label, group or a wildcard, keyed by its position.

    A later entry overrules an earlier one. An entry that is left with no channel draws a warning.
    """
    media = analysis.model.media
    folded = tuple(map(fold, media))
    if not isinstance(option, Mapping | None):
        raise InputError(f"{what} is {option!r}; give a dictionary by channel.")
    values, entries = {}, {}
    for key, value in (option or {}).items():
        name = str(key)
        places = [media.index(name)] if name in media else []
        places = places or list(map(folded.index, matching(fold(name), folded)))
        places = places or [
            i
            for i, c in enumerate(media)
            if fold(name) in (fold(naming.label(c)), fold(naming.groups.get(c, c)))
        ]
        if not places:
            raise InputError(
                f"{what} names '{name}', which is no channel.{suggestion(name, media)} The "
                f"channels are {listing(map(naming.label, media))}."
            )
        values |= dict.fromkeys(places, value)
        entries |= dict.fromkeys(places, key)
    usage.warn_overruled(what, [key for key in option or () if key not in entries.values()])
    return values


def draw_count(series: int) -> int:
    """About how many draws of each series value a plan. Every plan runs them all."""
    return max(_DRAWS // series, _LEAST_DRAWS)


def prepare(
    analysis: Analysis,
    periods: int | None,
    horizon: int | None,
    discount: float,
    future: Any,
    past: bool,
    reference: str | None = None,
) -> PlanningProblem:
    """The problem with the data's costs and no bounds. `past` plans all periods but the first."""
    model, fitted = analysis.model, analysis.fitted()
    horizon = returns.checked_horizon(analysis, horizon)
    if future is None and periods is None:
        periods = analysis.panel.calendar.horizon // 4
    (panel, dated), *others = scenarios.build(analysis, future, periods, reference)[0].values()
    if past:
        panel, dated = analysis.panel, analysis.panel.before(analysis.panel.length)
        dated[:, 0] = False
    lengths = set(dated[fitted].sum(axis=1).tolist())
    if others or len(lengths) > 1:
        raise InputError("A plan takes one scenario, with as many periods for each series.")
    periods, first = int(lengths.pop()), dated.argmax(axis=1)
    idle = dict.fromkeys(model.media, 0.0)
    panel = controls.continued(analysis, panel, first + periods, horizon, idle)
    elapsed = np.arange(panel.y.shape[1]) - first[:, None]
    counts = (elapsed >= 0) & (elapsed < periods + horizon)
    weights = counts * np.exp(-discount * np.maximum(elapsed, 0))

    solution = analysis.estimates.solution
    params = solution.params, analysis.results.kalman.solution.params, analysis.cov
    rate = solution.inverse_gamma if analysis.options.minimax else None
    outlook = take(Outlook(*params, panel.inputs, panel.y, rate, first, weights), fitted)

    spend = np.stack([panel.inputs.columns[name][fitted] for name in model.media], axis=-1)
    planned = first[fitted, None, None] + model.lag + np.arange(periods)[:, None]
    current = np.take_along_axis(spend, planned, axis=1)
    outlook = thinned(analysis.outlook(outlook, panel, current), draw_count(len(fitted)))
    training = np.arange(-model.lag, panel.y.shape[1])[:, None] < panel.train[fitted, None, None]
    known = np.where(training, spend, np.nan)
    seen = np.nanmin(known, axis=1, keepdims=True), np.nanmax(known, axis=1, keepdims=True)
    scales = np.stack([panel.inputs.scales[name][fitted] for name in model.media], axis=-1)
    terms = analysis.prices[fitted, None], 0.0, np.inf, response_scale(model, scales[:, None])
    market = Market._make(np.zeros(current.shape) + term for term in terms)
    notes = (
        [f"{failed:,} series had no fit and are left out."]
        if (failed := (~analysis.ok).sum())
        else []
    )
    if future is None and not past and (assumed := controls.assumption(analysis)):
        notes.append(assumed)
    if analysis.options.extension != "last":
        notes.append(
            "The plan takes the parameters that drift at their last values. The fit's extension, "
            f"'{analysis.options.extension}', applies to forecasts alone, so they can differ "
            "from it."
        )
    return PlanningProblem(
        outlook,
        market,
        current,
        seen,
        scales[:, None],
        dated & analysis.ok[:, None],
        horizon,
        notes,
    )


def constrain(
    analysis: Analysis,
    problem: PlanningProblem,
    naming: Naming,
    cost: Any,
    bounds: Any,
    pin: Any,
    rises: np.ndarray,
    for_profit: bool,
    searches: bool,
) -> PlanningProblem:
    """Apply the user's costs, bounds and pins, and hold the channels whose effect is unknown.

    `rises` has the multiple of the reference that each channel is allowed to reach, or NaN.
    """
    media, (price, lower, upper) = analysis.model.media, map(np.array, problem.market[:3])
    prices = by_channel(analysis, "cost", cost, naming)
    for i, value in prices.items():
        if not (is_number(value) and 0 < value < np.inf):
            raise InputError(f"The cost of '{media[i]}' is {value!r}; it must be positive.")
        price[..., i] = value
    unpriced = np.array(
        [c not in analysis.records.money and i not in prices for i, c in enumerate(media)]
    )
    if unpriced.any():
        named = listing(np.array(media, object)[unpriced])
        text = (
            f"No cost is known for {named}, which the plan therefore leaves as it is and keeps out "
            "of the budget. To plan such a channel, give its cost per unit."
            if analysis.records.money
            else f"A unit is taken to cost 1, unless you give its cost: {named}. That is right for "
            "a channel that is measured in money, which you can declare with money (--money) "
            "when you fit."
        )
        problem.note(True, text)
    is_free = unpriced & bool(analysis.records.money)
    price[..., is_free] = 0

    ranges, pins = (by_channel(analysis, *o, naming) for o in (("bounds", bounds), ("pin", pin)))
    for i, level in pins.items():
        if not is_number(level):
            raise InputError(f"The pin of '{media[i]}' is {level!r}; give one number.")
    for i, ends in [*ranges.items(), *((i, (level, level)) for i, level in pins.items())]:
        least, most = read_range(f"The bounds of '{media[i]}'", ends)
        if not (lower[0, 0, i] <= least <= most <= upper[0, 0, i] and least < np.inf):
            raise InputError(
                f"'{media[i]}' cannot be held from {least:g} to {most:g}. Give a range, with the "
                f"lower end first, within {lower[0, 0, i]:g} to {upper[0, 0, i]:g}."
            )
        lower[..., i], upper[..., i] = least, most
    if searches:
        lower[..., is_free] = upper[..., is_free] = np.clip(problem.current, lower, upper)[
            ..., is_free
        ]

    straight = for_profit and analysis.model.response is Response.LINEAR
    if searches and (analysis.model.log or analysis.model.media_terms.fits_curves or straight):
        allowed = np.maximum(np.maximum(problem.seen[1], lower), rises * problem.current)
        upper = np.where(np.isinf(upper) & ~np.isnan(rises), allowed, upper)
        problem.note_channels(
            media,
            np.isinf(upper).any(axis=1),
            (
                "The curves are fitted"
                if analysis.model.media_terms.fits_curves
                else "Returns need not diminish"
            )
            + " in this model, so a channel with no upper bound is kept within the most seen in "
            "the data",
        )
        upper = np.where(np.isinf(upper), np.maximum(problem.seen[1], lower), upper)

    if searches and analysis.model.media_terms.flighted:
        lower, upper = _flights(analysis, problem, lower, upper)
        bounded = np.isin(range(len(media)), list(ranges.keys() - pins.keys()))
        problem.note_channels(
            media,
            bounded & ~upper.any(axis=1) & ~problem.current.any(axis=1),
            "Bounds have no effect WHERE on a channel that the current plan never airs. To air "
            "it, pin it, or give future inputs in which it runs",
        )

    unknown = returns.standings(analysis, media)[analysis.fitted()] >= Standing.IDLE
    if not searches:
        problem.note_channels(
            media, unknown, "A change in spend is not valued WHERE, as the effect is not identified"
        )
        return problem._replace(
            market=problem.market._replace(cost=price, lower=lower, upper=upper)
        )
    pinned = np.clip(problem.current, lower, upper)
    moved = (pinned != problem.current).any(axis=1)
    for mask, text in (
        (unknown & ~moved, "Left at the current level WHERE, as the effect is not identified"),
        (
            unknown & moved,
            "The gain is not to be trusted WHERE, as bounds or pins move a channel whose effect "
            "is not identified",
        ),
    ):
        problem.note_channels(media, mask, text)
    narrowed = np.flatnonzero((unknown[:, None] & (lower < upper)).any(axis=(0, 1))).tolist()
    lower, upper = (np.where(unknown[:, None], pinned, bound) for bound in (lower, upper))
    market = problem.market._replace(cost=price, lower=lower, upper=upper)
    return problem._replace(market=market, held=tuple(media[i] for i in narrowed))


def read_range(what: str, ends: Any) -> tuple[float, float]:
    """A pair of numbers, in which None leaves an end open."""
    pair = np.array(ends, object)
    if pair.shape != (2,) or not all(end is None or is_number(end) for end in pair):
        raise InputError(f"{what} are {ends!r}; give (least, most).")
    return float(pair[0] or 0), np.inf if pair[1] is None else float(pair[1])


def is_number(value: Any) -> bool:
    """Whether a value is one real number, of Python's or of an array library's."""
    is_scalar_array = getattr(value, "shape", None) == () and value.dtype.kind in "iuf"
    return isinstance(value, Real) or is_scalar_array


def _flights(
    analysis: Analysis, problem: PlanningProblem, lower: np.ndarray, upper: np.ndarray
) -> Any:
    """Bounds that keep each channel on air or off as in the current plan.

    Otherwise a token spend would buy the whole effect of being on air.
    """
    panel, fitted, on = analysis.panel, analysis.fitted(), problem.current > 0
    spend = np.stack([panel.inputs.columns[c][fitted] for c in analysis.model.media], axis=-1)
    aired = (spend > 0) & (np.arange(spend.shape[1]) < panel.train[fitted, None])[..., None]
    least = np.minimum(np.where(aired, spend, np.inf).min(axis=1, keepdims=True), problem.current)
    pinned = lower == upper
    upper = np.where(
        np.isinf(upper), np.maximum(np.maximum(problem.seen[1], problem.current), lower), upper
    )
    lower, upper = (np.where(on | pinned, end, 0) for end in (np.clip(least, lower, upper), upper))
    problem.note(
        True,
        "Unless it is pinned, each channel stays on air or off as in the current plan, and its "
        "bounds hold while it is on. By default the bounds are its lowest and highest spend while "
        "on air in the data.",
    )
    together = aired.all(axis=2).sum(axis=1) >= panel.train[fitted] / 10
    problem.note(
        (lower > 0).all(axis=(1, 2)) & ~together,
        "The plan airs every channel at once WHERE, which the data seldom show. Give future "
        "inputs with flights like those in the data.",
    )
    return lower, upper
