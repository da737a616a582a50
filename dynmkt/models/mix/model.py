"""The marketing-mix model."""

import itertools
from collections import Counter
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import partial
from numbers import Real
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.errors import InputError, listing, one_of
from dynmkt.models.base.counting import CountingModel
from dynmkt.models.base.model import Model
from dynmkt.models.base.scale import exposure, in_own_units, rough_signal
from dynmkt.models.base.traits import (
    ColumnRoles,
    DataNeeds,
    MediaTerms,
    Reporting,
    SamplerHints,
    SearchHints,
)
from dynmkt.models.declarations import holidays
from dynmkt.models.declarations import season as calendar
from dynmkt.models.declarations.columns import including, matching, names, references, resolved
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State
from dynmkt.models.media.adstock import Adstock
from dynmkt.models.media.response import Response
from dynmkt.models.media.saturation import Saturation, as_saturation
from dynmkt.models.mix import caveats, options, priors
from dynmkt.models.mix.baseline import Baseline
from dynmkt.models.mix.channels import NODES, Channels, read_channels
from dynmkt.models.mix.effects import EFFECTS, ORDERS, Effects
from dynmkt.models.mix.media_priors import MediaPriors
from dynmkt.models.mix.options import ByChannel, Ranges
from dynmkt.models.mix.stocks import Stocks
from dynmkt.systems import LinearGaussian, combine

_SHARE = 0.2  # of the outcome, that all media together are expected to bring
_WEEKS, _DAYS = 26, 182  # the periods of earlier spend that a plan reads
RELEASED = "0.1"
_SINCE_RELEASE = (
    "order",
    "effects",
    "organic",
    "levers",
    "frequency",
    "holidays",
    "value",
    "marginal_roi",
    "share",
    "family",
)


class MarketingMix(CountingModel):
    """A marketing-mix model: a moving baseline, a season, controls, and media channels.

    Each channel's spend passes through an adstock and a saturation curve, and is scaled by its ROI,
    which is also called ROAS. By default the model estimates a blend of both orders of those two
    steps, a blend of additive and multiplicative effects, and whether an effect peaks late.

    The likelihood alone does not determine this model, so even `dm.fit` gives a `Posterior`. That
    is a quick normal approximation to the posterior that `dm.sample` draws from.
    docs/explanation/mix.md has the equations and priors. A channel's name may be a wildcard in any
    option.

    Attributes:
        saturation: "hill", "logistic", "michaelis_menten", "power", "log", the name of a fixed
            `Response`, or a `Saturation`: one for all channels, or a dictionary by channel.
        adstock: "geometric", "delayed", "weibull", "binomial" or an `Adstock`, given likewise. The
            default, "either", is a Weibull shape whose prior leans towards geometric.
        order: "adstock_first", "saturation_first", or "either" for a blend whose weight is
            estimated.
        effects: "additive", "multiplicative" if they grow with the season and the trend, or
            "either" for a blend.
        form: "0.1" gives the model and the priors of dynmkt 0.1.
        organic: Unpaid channels. They are added to the controls, so no plan buys them, but they
            carry over and saturate.
        levers: Controls that the business sets, such as price. Unlike those of other controls,
            their effects are never shrunk towards zero.
        frequency: For each channel that is measured as reach, the column of its frequency.
        holidays: A country, such as "US" or "DE-BY". Each of its holidays gets an effect in its own
            period and in the one before.
        holiday_names: Which of those holidays to use. The default is all.
        value: The money that one unit of the outcome is worth, which puts returns in money.
        delayed: The channels whose adstock is "delayed", so that their effect may peak after its
            first period, or True for all.
        drift: The channels whose effect drifts over time.
        synergy: Pairs of channels whose joint effect may exceed the sum of their separate effects.
        cost_columns: For each channel that is measured in exposures, the column of its cost, as in
            {"*_impressions": "*_spend"}.
        money: The channels that are measured in money, in the same currency as the costs. These and
            the channels with a cost column share one prior for their ROI. The prior of any other
            channel expects it to contribute as much as each of the rest.
        roi: By channel, a range (low, high) that holds 90% of the prior of its ROI. It replaces the
            default prior.
        marginal_roi, share: The same kind of range for a channel's marginal ROI, or for its share
            of the outcome.
        positive: Whether the channels' effects are kept from being negative.
        season, harmonics: The length of each seasonal cycle in periods, or None, and the number of
            sine waves that shape it. "auto" is a yearly cycle, and for daily data a weekly one too.
        region_size: The column of each region's size, such as its population. By default it is
            the outcome's mean.
        rates: The channels that are measured per head, such as GRPs, and so do not grow with a
            region's size.
        pooled: Whether several series share their curves and carry-overs, and have their ROIs
            partially pooled.
        family, exposure: For an outcome that is a count, as for `Structural`.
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
    roi: Ranges = eqx.field(default=(), converter=options.pairs, kw_only=True)
    positive: bool = eqx.field(default=True, kw_only=True)
    season: str | tuple[float, ...] = eqx.field(
        default="auto", converter=calendar.cycles, kw_only=True
    )
    harmonics: int | None = eqx.field(default=None, kw_only=True)
    region_size: str | None = eqx.field(default=None, kw_only=True)
    rates: tuple[str, ...] = eqx.field(default=(), converter=options.chosen, kw_only=True)
    pooled: bool = eqx.field(default=True, kw_only=True)
    adstock: ByChannel[str | Adstock] = eqx.field(default=(), converter=options.pairs, kw_only=True)

    order: str = eqx.field(default="either", kw_only=True)
    effects: str = eqx.field(default="either", kw_only=True)
    organic: tuple[str, ...] = eqx.field(default=(), converter=names, kw_only=True)
    levers: tuple[str, ...] = eqx.field(default=(), converter=names, kw_only=True)
    frequency: ByChannel[str] = eqx.field(default=(), converter=options.pairs, kw_only=True)
    holidays: str | None = eqx.field(default=None, kw_only=True)
    holiday_names: tuple[str, ...] = eqx.field(default=(), converter=names, kw_only=True)
    value: float | None = eqx.field(default=None, kw_only=True)
    marginal_roi: Ranges = eqx.field(default=(), converter=options.pairs, kw_only=True)
    share: Ranges = eqx.field(default=(), converter=options.pairs, kw_only=True)
    form: str = eqx.field(default="current", kw_only=True)

    def __post_init__(self) -> None:
        media, read = names(self.media), list(names(self.organic))
        read += [c for c in names(self.levers) if not matching(f"{c}=*", names(self.controls))]
        for option in ("cost_columns", "frequency") if resolved(media) else ():
            read += options.companions(option, options.pairs(getattr(self, option)), media).values()
        self.controls = including(self.controls, (*read, *names(self.region_size)))
        super().__post_init__()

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
        one_of("form", self.form, ("current", RELEASED))
        one_of("order", self.order, tuple(ORDERS))
        one_of("effects", self.effects, tuple(EFFECTS))
        newer = (f for f in fields(self) if f.name in _SINCE_RELEASE)
        given = [f.name for f in newer if getattr(self, f.name) != f.default]
        if self.form == RELEASED and given:
            raise InputError(f"The form '{RELEASED}' takes no {listing(given)}. Leave form out.")
        if self.log and self.effects == "additive":
            raise InputError("With log or a family of counts, effects multiply. Leave effects out.")
        if self.value is not None and not (
            isinstance(self.value, Real) and 0 < self.value < np.inf
        ):
            raise InputError(
                f"value is {self.value!r}; give the money that one unit of the outcome is worth."
            )
        holidays.check(self.holidays, self.holiday_names)
        options.check_ranges("roi", self.roi, 0 if self.positive else -np.inf, np.inf)
        options.check_ranges("marginal_roi", self.marginal_roi, 0, np.inf)
        options.check_ranges("share", self.share, 0, 1)
        if resolved(self.media + self.controls):
            self.parameters()
            stated = Counter(c for ranges in self._priors.ranges.values() for c in ranges)
            if twice := [c for c, count in stated.items() if count > 1]:
                raise InputError(f"Give {listing(twice)} only one of roi, marginal_roi and share.")
            for option in ("money", "rates"):
                options.marked(option, getattr(self, option), self._channel_names)
            if self.synergy and not self._channels.pairs:
                raise InputError("A synergy needs two different channels.")

    def _resolve(self, per_year: float, money: tuple[str, ...]) -> "MarketingMix":
        season = calendar.of_calendar(per_year) if self.season == "auto" else self.season
        named = self.holiday_names
        if self.holidays is not None:
            named = holidays.chosen(self.holidays, named, per_year)
        money = tuple(dict.fromkeys(self.money + money))
        return replace(self, season=season, money=money, holiday_names=named)

    def _among_controls(self, patterns: Any) -> tuple[str, ...]:
        return tuple(dict.fromkeys(c for p in names(patterns) for c in matching(p, self.controls)))

    def _companions(self, option: str) -> dict[str, str]:
        given = getattr(self, option) if resolved(self.media + self.controls) else ()
        patterns = options.companions(option, given, self.media)
        return {c: matching(pattern, self.controls)[0] for c, pattern in patterns.items()}

    @property
    def _channel_names(self) -> tuple[str, ...]:
        """The paid channels, and then the organic ones."""
        return tuple(dict.fromkeys(self.media + self._among_controls(self.organic)))

    @property
    def _channels(self) -> Channels:
        parts = self.saturation, self.adstock, self.delayed, self.drift, self.synergy, self.positive
        reach = tuple(self._companions("frequency"))
        return read_channels(self._channel_names, *parts, reach, self.form == RELEASED)

    @property
    def _baseline(self) -> Baseline:
        cycles, channels = () if isinstance(self.season, str) else self.season, self._channel_names
        controls = tuple(c for c in self.drivers if c not in channels)
        screening = (
            self.form != RELEASED,
            self._among_controls([*self.levers, *(f"{c}=*" for c in self.levers)]),
        )
        calendar = self.holidays, self.holiday_names
        return Baseline(self.outcomes[0], controls, cycles, self.harmonics, *screening, *calendar)

    @property
    def _effects(self) -> Effects | None:
        """None in the released form, which keeps its channels' stocks among the states."""
        if self.form == RELEASED:
            return None
        shares = {"adstock_first": ORDERS[self.order]}
        shares["multiplicative"] = 0.0 if self.log else EFFECTS[self.effects]
        return Effects(
            self._channels, self._baseline, shares, self._companions("frequency"), self.lag
        )

    @property
    def _priors(self) -> MediaPriors:
        ranges = {
            option: options.by_channel(option, getattr(self, option), self._channel_names)
            for option in ("roi", "marginal_roi", "share")
        }
        return MediaPriors(self._channels, self._effects, **ranges)

    @property
    def _of_media(self) -> list[Parameter]:
        return self._channels.parameters + (self._effects.parameters() if self._effects else [])

    def parameters(self) -> list[Parameter]:
        declared = self._of_media + self._baseline.parameters(is_noisy=self._counts is None)
        declared += self._counts.parameters() if self._counts else []
        return declared if self.pooled else [replace(p, pooling=None) for p in declared]

    def priors(self, inputs: Inputs) -> dict[str, Any]:
        defaults = priors.defaults(self.parameters(), inputs) | self._priors.each(inputs)
        return defaults | (self._counts.priors() if self._counts else {})

    def states(self) -> list[State]:
        channels, level = self._channels, State("level", component="baseline")
        if self.form != RELEASED:
            return [level]
        hidden = len(channels.pairs) + sum(adstock.size for adstock in channels.adstocks.values())
        drifting = itertools.compress(self.media, channels.drifting)
        drifts = [State(f"drift[{c}]", column=c) for c in drifting]
        return [level, *[State()] * hidden, *drifts]

    def _stocks(self, params: Params, inputs: Inputs) -> Stocks:
        spend = jnp.stack([inputs.lagged(c, self.lag) for c in self.media], axis=1)
        gain, mean_gain = self._channels.gains(params, inputs, spend)
        level = inputs.facts["level"] if self.log else 1
        return self._channels.stocks(params, gain / level, mean_gain / level)

    def _level(self, params: Params, inputs: Inputs, signal: Any, mean: Any) -> LinearGaussian:
        regressors = self.sampler_hints.fixed_regressors(inputs)  # a subclass may have its own
        assert regressors is not None
        return self._baseline.system(params, inputs, regressors, mean, signal)

    def _with_effects(self, params: Params, inputs: Inputs, in_training: bool) -> Any:
        assert self._effects is not None
        level = inputs.facts["level"] if self.log else 1
        signal, mean = self._effects.total(params, inputs, in_training)
        system = self._level(params, inputs, signal / level, mean / level)
        return self._observed(system, params, inputs)

    def system(self, params: Params, inputs: Inputs) -> Any:
        if "level" not in inputs.facts:
            raise InputError(
                "A mix is scaled to its training data, which these inputs do not describe. Use "
                "dm.bind(model, data), and call its system or loglik."
            )
        if self.form != RELEASED:
            return self._with_effects(params, inputs, in_training=False)
        stocks = self._stocks(params, inputs)
        return combine(self._level(params, inputs, 0.0, stocks.usual.sum()), stocks.system())

    def _core(self, params: Params, inputs: Inputs) -> Any:
        """A stock whose gain does not drift is known, and so needs no state."""
        if self.form != RELEASED:
            return self._with_effects(params, inputs, in_training=True)
        stocks = self._stocks(params, inputs)
        steady = stocks.only(~stocks.drifting).signal() if not stocks.drifting.all() else 0.0
        level = self._level(params, inputs, steady, stocks.usual.sum())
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
        return (self._effects or self._channels).lift(params, inputs, channel, levels)

    @property
    def column_roles(self) -> ColumnRoles:
        return ColumnRoles(
            constants=self._among_controls(self.region_size),
            costs=self._companions("cost_columns"),
            organic=self._among_controls(self.organic),
            modifiers=(*self._companions("frequency").values(), *references(self.controls)),
            takes_text=True,
            needs_reference=True,
            exposure=self._exposure,
        )

    @property
    def data_needs(self) -> DataNeeds[Model]:
        return DataNeeds(
            facts=self._facts,
            validate_series=self._validate_series,
            resolve=self._resolve,
            counts=self._counts,
        )

    @property
    def search_hints(self) -> SearchHints[Model]:
        return SearchHints(extra_memory=4 * len(self.drivers))

    @property
    def sampler_hints(self) -> SamplerHints:
        is_current = self.form != RELEASED
        of_media = self._of_media if is_current or not self.drift else ()
        return SamplerHints(
            needs_priors=True,
            fixed_regressors=self._baseline.regressors,
            core=self._core,
            spreads=self._baseline.spreads,
            least_spreads=(lambda inputs: inputs.facts["least_spreads"]) if is_current else None,
            log_prior=self._priors.log_prior if is_current else None,
            shifts=() if self._counts else tuple(p.name for p in of_media),
        )

    @property
    def media_terms(self) -> MediaTerms:
        costs = self.column_roles.costs
        is_money = options.marked("money", self.money, self.media)
        priced = tuple(
            c for c, money in zip(self.media, is_money, strict=True) if money or c in costs
        )
        terms = MediaTerms(
            fits_curves=True,
            priced=priced,
            lift=self._lift,
            value=self.value,
            prior_draws=lambda *arguments: self._priors.draws(len(self.media), *arguments),
        )
        if self.form == RELEASED:
            return terms
        roi = {c: f"roi[{c}]" for c in self.media}
        memory = _DAYS if max(self._baseline.cycles, default=0) > 2 * _WEEKS + 1 else _WEEKS
        memory = max(memory, *(adstock.size for adstock in self._channels.adstocks.values()))
        terms = replace(terms, memory=memory, roi=roi, with_channel=self._with_channel)
        is_additive = type(self) is MarketingMix and not self.synergy
        is_additive &= not (self._counts and self._counts.has_trials)  # they add in the log-odds
        return replace(terms, additive=self._by_driver) if is_additive else terms

    def _by_driver(self, params: Params, inputs: Inputs) -> dict[str, Array]:
        assert self._effects is not None
        gains = self._effects.each(params, inputs) / (inputs.facts["level"] if self.log else 1)
        by_channel = dict(zip(self._channel_names, jnp.unstack(gains, axis=1), strict=True))
        return by_channel | self._baseline.of_controls(params, inputs)

    def _with_channel(self, name: str) -> "MarketingMix":
        """Add a channel. Wildcards are expanded first, so that it inherits no cost or prior."""
        spelt = {option: self._companions(option) for option in ("cost_columns", "frequency")}
        return replace(self, media=(*self.media, name), **spelt, **self._priors.ranges)

    @property
    def reporting(self) -> Reporting:
        exhibits = "returns", "total_returns", "identification"
        read = self._read if self.drift and self.form != RELEASED else None
        return Reporting(
            read=read,
            warnings=partial(caveats.warnings, self._channel_names),
            notes=self._notes,
            exhibits=exhibits,
            media_checks=True,
        )

    def _read(self, params: Params, inputs: Inputs, states: Array) -> dict[str, Array]:
        assert self._effects is not None
        return {"level": states[:, 0]} | self._effects.drifts(params, inputs)

    def _facts(self, y: np.ndarray, inputs: Inputs) -> dict[str, Any]:
        channels = self._channel_names
        spend = np.stack([inputs.columns[c][self.lag :] for c in channels])
        level, seen = 1.0, np.isfinite(y[:, 0])
        if seen.any():
            level = np.abs(in_own_units(self, y[seen])).mean()
        if seen.any() and self._counts:
            level = self._counts.sensitivity(y[seen], exposure(self, inputs, np)[seen]) or 1.0
            y = rough_signal(self, y, inputs)
            y += inputs.mean(self.outcomes[0]) - y[seen].mean()
        costs, aired = self.column_roles.costs, spend.any(axis=1)
        cost = np.array([inputs.mean(costs.get(c, c)) for c in channels]) * aired
        cost[: len(self.media)] /= self.value or 1  # in the outcome's units
        priced = np.isin(channels, self.media_terms.priced) & (cost > 0)
        expected = np.where(priced, cost[priced].sum() / max(priced.sum(), 1), cost)

        def nodes(values: np.ndarray) -> np.ndarray:
            ordered = np.sort(values[values > 0]) if values.any() else np.ones(1)
            return np.repeat(ordered, NODES).reshape(NODES, -1).mean(axis=1)

        with np.errstate(invalid="ignore", divide="ignore"):
            gaps = spend - spend.mean(axis=1, keepdims=True)
            gaps = np.nan_to_num(gaps / np.linalg.norm(gaps, axis=1, keepdims=True))
            roi = np.where(cost > 0, _SHARE * level / max(aired.sum(), 1) / expected, 1)
        size = next(map(inputs.mean, self._among_controls(self.region_size)), level)
        spread, further = inputs.scale(self.outcomes[0]), {}
        if self._effects is not None:
            further = self._baseline.facts(
                y[:, 0], inputs, np.maximum(spend.T, 0), 1 if self.log else float(level) or 1
            )
            further |= self._effects.facts(inputs)
        return further | {
            "level": level,
            "per_week": inputs.facts["per_year"] * 7 / 365.25 or 1.0,
            "aired": aired * 1.0,
            "sizes": aired * np.where(options.marked("rates", self.rates, channels), 1, size),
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
        for c in self.column_roles.organic + self.column_roles.modifiers:
            if (inputs.columns[c] < 0).any():
                return f"'{c}' counts exposures, and cannot be negative. Correct it."
        if not all(inputs.mean(c) > 0 for c in self._among_controls(self.region_size)[:1]):
            return f"'{self.region_size}' is the region's size, and must be positive."
        return None

    def _notes(self, estimated: Mapping[str, float]) -> list[str]:
        is_priced = bool(self.media_terms.priced or any(self._priors.ranges.values()))
        return caveats.notes(
            self._channels, estimated, len(self.media) > 1 and not is_priced, self.form == RELEASED
        )
