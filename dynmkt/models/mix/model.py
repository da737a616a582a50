"""The marketing-mix model."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.errors import InputError, listing, one_of
from dynmkt.models.base.model import Model
from dynmkt.models.base.traits import (
    ColumnRoles,
    DataNeeds,
    MediaTerms,
    Reporting,
    SamplerHints,
    SearchHints,
)
from dynmkt.models.declarations.columns import including, matching, names, resolved
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State
from dynmkt.models.media.adstock import Adstock
from dynmkt.models.media.response import Response
from dynmkt.models.media.saturation import Saturation, as_saturation
from dynmkt.models.mix import options, priors
from dynmkt.models.mix.baseline import Baseline
from dynmkt.models.mix.channels import NODES, Channels, read_channels
from dynmkt.models.mix.options import ByChannel
from dynmkt.models.mix.stocks import Stocks
from dynmkt.systems import LinearGaussian, combine

_SHARE = 0.2  # of the outcome, that all media together are expected to bring
_TWINS = 0.95  # a correlation of spend


class MarketingMix(Model):
    """A marketing-mix model: a moving baseline, a season, controls, and media channels.

    Each channel's spend passes through a saturation curve and then an adstock, and is scaled by its
    ROI, which is also called ROAS. The model needs its priors, so `dm.fit` gives a `Posterior` too:
    the quick normal approximation to what `dm.sample` gives. docs/mix.md has the equations and
    priors. A channel's name may be a wildcard in any option.

    Attributes:
        saturation: "hill", "power", "log", the name of a fixed `Response`, or a `Saturation`: one
            for all channels, or a dictionary by channel.
        adstock: "geometric", which is the default, "delayed" or an `Adstock`, given likewise.
        delayed: The channels whose adstock is "delayed", so that their effect may peak after its
            first period, or True for all.
        drift: The channels whose effect follows a random walk.
        synergy: Pairs of channels that bring more together.
        cost_columns: For a channel that is an exposure, the column of its cost, as in
            {"*_impressions": "*_spend"}.
        money: The channels that are spend in the costs' currency. These and those with a cost
            expect one return before the data are seen. Any other expects an equal contribution.
        roi: By channel, a range that is 90% sure to hold its return, in place of that prior.
        positive: Effects cannot be negative.
        season, harmonics: The periods of any cycles, or None. "auto" is the calendar's year, and
            its week for daily data.
        region_size: The column of each region's size, such as its population. By default it is
            the outcome's mean.
        rates: The channels that are measured per head, such as GRPs, and so do not grow with it.
        pooled: Several series share their curves and carry-overs, and their returns are drawn
            together.
        response, response_scale: Leave these out, and give `saturation`.
        y, media, controls, lag, log: As for `Model`.

    Example:
        >>> mix = dm.models.MarketingMix("sales", media="tv", saturation="power", adstock="delayed")
        >>> [p.name for p in mix.parameters()[:4]]
        ['roi[tv]', 'carryover[tv]', 'delay[tv]', 'exponent[tv]']
    """

    saturation: ByChannel[str | Saturation] = eqx.field(
        default="hill", converter=options.pairs, kw_only=True
    )
    delayed: tuple[str, ...] = eqx.field(default=(), converter=options.chosen, kw_only=True)
    drift: tuple[str, ...] = eqx.field(default=(), converter=options.chosen, kw_only=True)
    synergy: ByChannel[str] = eqx.field(default=(), converter=options.pairs, kw_only=True)
    cost_columns: ByChannel[str] = eqx.field(default=(), converter=options.pairs, kw_only=True)
    money: tuple[str, ...] = eqx.field(default=(), converter=options.chosen, kw_only=True)
    roi: ByChannel[tuple[float, float]] = eqx.field(
        default=(), converter=options.pairs, kw_only=True
    )
    positive: bool = eqx.field(default=True, kw_only=True)
    season: str | tuple[float, ...] = eqx.field(
        default="auto", converter=options.periods, kw_only=True
    )
    harmonics: int | None = eqx.field(default=None, kw_only=True)
    region_size: str | None = eqx.field(default=None, kw_only=True)
    rates: tuple[str, ...] = eqx.field(default=(), converter=options.chosen, kw_only=True)
    pooled: bool = eqx.field(default=True, kw_only=True)
    adstock: ByChannel[str | Adstock] = eqx.field(default=(), converter=options.pairs, kw_only=True)

    def __post_init__(self) -> None:
        media = names(self.media)
        pairs = options.pairs(self.cost_columns)
        costs = options.cost_columns(pairs, media) if resolved(media) else {}
        self.controls = including(self.controls, (*costs.values(), *names(self.region_size)))

    def __check_init__(self) -> None:
        self.check_one_outcome()
        if not self.media:
            raise InputError("MarketingMix needs some media.")
        if self.response is not Response.SQRT or self.response_scale is not None:
            raise InputError("MarketingMix fits its curves. Give saturation in place of response.")
        for _, curve in self.saturation:
            as_saturation(curve)
        if isinstance(self.season, str):
            one_of("season", self.season, ("auto",))
        for name, ends in self.roi:
            least = 0 if self.positive else -np.inf
            if np.shape(ends) != (2,) or not least < ends[0] < ends[1] < np.inf:
                above = " above 0" * self.positive
                raise InputError(f"The roi of '{name}' is {ends!r}; give (low, high){above}.")
        if resolved(self.media + self.controls):
            self.parameters()
            options.by_channel("roi", self.roi, self.media)
            for option in ("money", "rates"):
                options.marked(option, getattr(self, option), self.media)
            if self.synergy and not self._channels.pairs:
                raise InputError("A synergy needs two different channels.")

    def _resolve(self, per_year: float, money: tuple[str, ...]) -> "MarketingMix":
        season = self.season
        if season == "auto":
            week = round(per_year * 7 / 365.25, 6)  # 7 periods, or fewer if they are trading days
            season = (week,) * (week >= 3 and week % 1 == 0) + (per_year,) * (per_year >= 4)
        return replace(self, season=season, money=tuple(dict.fromkeys(self.money + money)))

    @property
    def _channels(self) -> Channels:
        parts = self.saturation, self.adstock, self.delayed, self.drift, self.synergy
        return read_channels(self.media, *parts, self.positive)

    @property
    def _baseline(self) -> Baseline:
        cycles = () if isinstance(self.season, str) else self.season
        return Baseline(self.outcomes[0], self.drivers[len(self.media) :], cycles, self.harmonics)

    @property
    def _size_columns(self) -> list[str]:
        return [c for name in names(self.region_size) for c in matching(name, self.controls)]

    def parameters(self) -> list[Parameter]:
        declared = self._channels.parameters + self._baseline.parameters()
        return declared if self.pooled else [replace(p, pooling=None) for p in declared]

    def priors(self, inputs: Inputs) -> dict[str, Any]:
        stated = options.by_channel("roi", self.roi, self.media)
        return priors.defaults(self.parameters(), inputs, stated) | self._channels.priors(inputs)

    def states(self) -> list[State]:
        channels = self._channels
        hidden = len(channels.pairs) + sum(adstock.size for adstock in channels.adstocks.values())
        drifting = itertools.compress(self.media, channels.drifting)
        drifts = [State(f"drift[{c}]", column=c) for c in drifting]
        return [State("level", component="baseline"), *[State()] * hidden, *drifts]

    def _stocks(self, params: Params, inputs: Inputs) -> Stocks:
        spend = jnp.stack([inputs.lagged(c, self.lag) for c in self.media], axis=1)
        gain, mean_gain = self._channels.gains(params, inputs, spend)
        level = inputs.facts["level"] if self.log else 1
        return self._channels.stocks(params, gain / level, mean_gain / level)

    def _level(
        self, params: Params, inputs: Inputs, stocks: Stocks, signal: Array | float
    ) -> LinearGaussian:
        regressors = self.sampler_hints.fixed_regressors(inputs)  # a subclass may have its own
        assert regressors is not None
        return self._baseline.system(params, inputs, regressors, stocks.usual.sum(), signal)

    def system(self, params: Params, inputs: Inputs) -> LinearGaussian:
        stocks = self._stocks(params, inputs)
        return combine(self._level(params, inputs, stocks, 0.0), stocks.system())

    def _core(self, params: Params, inputs: Inputs) -> LinearGaussian:
        """A stock whose gain does not drift is known, and so needs no state."""
        stocks = self._stocks(params, inputs)
        steady = stocks.only(~stocks.drifting).signal() if not stocks.drifting.all() else 0.0
        level = self._level(params, inputs, stocks, steady)
        if not stocks.drifting.any():
            return level
        return combine(level, stocks.only(stocks.drifting).system())

    def derived(self, params: Params, inputs: Inputs) -> dict[str, Array]:
        return {
            f"{name}[{c}]": value
            for c, adstock in self._channels.adstocks.items()
            for name, value in adstock.derived(adstock.values(params, f"[{c}]")).items()
        }

    def _lift(self, params: Params, inputs: Inputs, channel: Array, levels: Array) -> Array:
        return self._channels.lift(params, inputs, channel, levels)

    @property
    def column_roles(self) -> ColumnRoles:
        given = self.cost_columns if resolved(self.media + self.controls) else ()
        patterns = options.cost_columns(given, self.media)
        costs = {c: matching(pattern, self.controls)[0] for c, pattern in patterns.items()}
        return ColumnRoles(constants=tuple(self._size_columns), costs=costs, takes_text=True)

    @property
    def data_needs(self) -> DataNeeds[Model]:
        validate = self._validate_series
        return DataNeeds(facts=self._facts, validate_series=validate, resolve=self._resolve)

    @property
    def search_hints(self) -> SearchHints[Model]:
        return SearchHints(extra_memory=4 * len(self.drivers))

    @property
    def sampler_hints(self) -> SamplerHints:
        of_media = () if self.drift else self._channels.parameters
        return SamplerHints(
            needs_priors=True,
            fixed_regressors=self._baseline.regressors,
            core=self._core,
            spreads=self._baseline.spreads,
            shifts=tuple(p.name for p in of_media),
        )

    @property
    def media_terms(self) -> MediaTerms:
        costs = self.column_roles.costs
        is_money = options.marked("money", self.money, self.media)
        priced = tuple(
            c for c, money in zip(self.media, is_money, strict=True) if money or c in costs
        )
        return MediaTerms(fits_curves=True, priced=priced, lift=self._lift)

    @property
    def reporting(self) -> Reporting:
        exhibits = "returns", "total_returns", "identification"
        return Reporting(warnings=self._warnings, notes=self._notes, exhibits=exhibits)

    def _facts(self, y: np.ndarray, inputs: Inputs) -> dict[str, Any]:
        spend = np.stack([inputs.columns[c][self.lag :] for c in self.media])
        level = np.nanmean(np.exp(y) if self.log else np.abs(y)) if np.isfinite(y).any() else 1.0
        costs, aired = self.column_roles.costs, spend.any(axis=1)
        cost = np.array([inputs.mean(costs.get(c, c)) for c in self.media]) * aired
        priced = np.isin(self.media, self.media_terms.priced) & (cost > 0)
        expected = np.where(priced, cost[priced].sum() / max(priced.sum(), 1), cost)

        def nodes(values: np.ndarray) -> np.ndarray:
            ordered = np.sort(values[values > 0]) if values.any() else np.ones(1)
            return np.repeat(ordered, NODES).reshape(NODES, -1).mean(axis=1)

        with np.errstate(invalid="ignore", divide="ignore"):
            gaps = spend - spend.mean(axis=1, keepdims=True)
            gaps = np.nan_to_num(gaps / np.linalg.norm(gaps, axis=1, keepdims=True))
            roi = np.where(cost > 0, _SHARE * level / max(aired.sum(), 1) / expected, 1)
        size = inputs.mean(self._size_columns[0]) if self._size_columns else level
        spread = inputs.scale(self.outcomes[0])
        return {
            "level": level,
            "per_week": inputs.facts["per_year"] * 7 / 365.25 or 1.0,
            "aired": aired * 1.0,
            "sizes": aired * np.where(options.marked("rates", self.rates, self.media), 1, size),
            "cost": cost,
            "roi": roi,
            "active": (spend > 0).mean(axis=1),
            "nodes": np.stack([nodes(values) for values in spend], axis=1),
            "correlation": gaps @ gaps.T,
            "control_units": np.array(
                [spread / inputs.deviation(c) for c in self._baseline.controls]
            ),
        }

    def _validate_series(self, y: np.ndarray, inputs: Inputs) -> str | None:
        for c, cost in self.column_roles.costs.items():
            if (inputs.columns[cost] < 0).any() or (inputs.mean(c) > 0 and not inputs.mean(cost)):
                return f"'{cost}' is the cost of '{c}', and must be positive. Correct or drop it."
        if self._size_columns and not inputs.mean(self._size_columns[0]) > 0:
            return f"'{self.region_size}' is the region's size, and must be positive."
        return None

    def _warnings(self, facts: Mapping[str, Any]) -> dict[str, str]:
        texts, cost = [], facts["cost"]
        for pair in np.argwhere(np.triu(facts["correlation"] > _TWINS, 1)):
            twins = [self.media[i] for i in pair]
            total = np.array([facts["draws"][f"roi[{c}]"] for c in twins]).T @ cost[pair]
            low, middle, high = np.quantile(total, [0.025, 0.5, 0.975])
            texts.append(
                f"{listing(twins)} move almost together, so the priors decide how their effect is "
                f"split. Together they bring {middle:,.4g} a period (95% interval {low:,.4g} to "
                f"{high:,.4g})."
            )
        return {"collinear": " ".join(texts)} if texts else {}

    def _notes(self, estimated: Mapping[str, float]) -> list[str]:
        notes = []
        if len(self.media) > 1 and not (self.media_terms.priced or self.roi):
            notes.append(
                "Before the data, each channel is expected to contribute equally, which flatters "
                "the returns of small ones. If they are spend in one currency, say so: --money '*'."
            )
        if self.synergy:
            notes.append(
                "A return is all that is lost without the channel, so each of a pair counts their "
                "whole synergy, and their returns do not add up. The parameter roi leaves synergy "
                "out, and contributions share it."
            )
        return notes
