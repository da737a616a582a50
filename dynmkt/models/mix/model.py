"""The marketing-mix model."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.errors import InputError, listing, one_of
from dynmkt.models.base.model import Model
from dynmkt.models.declarations.columns import effect_name, including, matching, names, resolved
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter
from dynmkt.models.declarations.season import waves
from dynmkt.models.declarations.state import State
from dynmkt.models.goodwill.stock import half_life
from dynmkt.models.media.response import Response
from dynmkt.models.media.saturation import CURVES, saturate
from dynmkt.models.mix import options
from dynmkt.models.mix.stocks import Stocks, timing
from dynmkt.runtime.arithmetic import full_precision
from dynmkt.systems import LinearGaussian, combine

_SHARE = 0.2  # of the outcome, that all media together are expected to bring
_NODES = 16  # that stand for a channel's spend in training
_TWINS = 0.95  # a correlation of spend
_Z90 = 1.6448536269514722
# By kind of parameter: the median of its log-normal prior, in its units, and the log's deviation.
_LOGNORMAL = {
    "roi": (1.0, 1.0),
    "half_point": (1.0, 0.7),
    "steepness": (1.0, 0.4),
    "knee": (1.0, 1.0),
    "synergy": (0.01, 1.0),
    "drift_var": (0.03**2, 1.4),
    "control_spread": (0.15, 1.0),
    "season_spread": (0.3, 1.0),
    "level_var": (0.03**2, 2.0),
    "obs_var": (0.4**2, 2.0),
}


def _fact(name: str, place: int) -> Callable[[Inputs], Any]:
    return lambda inputs: inputs.facts[name][..., place]


def _effect(column: str) -> str:
    taken = column.startswith("season_") or column.endswith("]") or column in _LOGNORMAL
    return effect_name(column, taken)


class MarketingMix(Model):
    """A moving baseline, a season, controls, and channels that saturate and carry over.

    docs/mix.md gives the equations and priors. A channel's name may be a wildcard in any option.

    Attributes:
        saturation: "hill", "power" or "log": one for all, or a dictionary by channel.
        delayed: The channels whose effect may peak after its first period, or True for all.
        drift: Those whose effect follows a random walk.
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
    """

    saturation: Any = eqx.field(default="hill", converter=options.pairs, kw_only=True)
    delayed: Any = eqx.field(default=(), converter=options.chosen, kw_only=True)
    drift: Any = eqx.field(default=(), converter=options.chosen, kw_only=True)
    synergy: Any = eqx.field(default=(), converter=options.pairs, kw_only=True)
    cost_columns: Any = eqx.field(default=(), converter=options.pairs, kw_only=True)
    money: Any = eqx.field(default=(), converter=options.chosen, kw_only=True)
    roi: Any = eqx.field(default=(), converter=options.pairs, kw_only=True)
    positive: bool = eqx.field(default=True, kw_only=True)
    season: Any = eqx.field(default="auto", converter=options.periods, kw_only=True)
    harmonics: int | None = eqx.field(default=None, kw_only=True)
    region_size: str | None = eqx.field(default=None, kw_only=True)
    rates: Any = eqx.field(default=(), converter=options.chosen, kw_only=True)
    pooled: bool = eqx.field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        media = names(self.media)
        given = options.pairs(self.cost_columns)
        costs = options.cost_columns(given, media) if resolved(media) else {}
        self.controls = including(self.controls, (*costs.values(), *names(self.region_size)))

    def __check_init__(self) -> None:
        self.check_one_outcome()
        if not self.media:
            raise InputError("MarketingMix needs some media.")
        if self.response is not Response.SQRT or self.response_scale is not None:
            raise InputError("MarketingMix fits its curves. Give saturation in place of response.")
        for _, curve in self.saturation:
            one_of("saturation", curve, tuple(CURVES))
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
                self._marked(option)
            if self.synergy and not self._pairs:
                raise InputError("A synergy needs two different channels.")

    def settled(self, per_year: float, money: tuple[str, ...]) -> "MarketingMix":
        season = self.season
        if season == "auto":
            week = round(per_year * 7 / 365.25, 6)  # 7 periods, or fewer if they are trading days
            season = (week,) * (week >= 3 and week % 1 == 0) + (per_year,) * (per_year >= 4)
        return replace(self, season=season, money=tuple(dict.fromkeys(self.money + money)))

    def _marked(self, option: str) -> np.ndarray:
        found = [options.channels(option, name, self.media) for name in getattr(self, option)]
        return np.isin(self.media, list(itertools.chain(*found)))

    @property
    def _curves(self) -> list[str]:
        given = options.by_channel("saturation", self.saturation, self.media)
        return [given.get(c, "hill") for c in self.media]

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        found = (
            sorted(map(self.media.index, pair))
            for names in self.synergy
            for pair in itertools.product(
                *(options.channels("synergy", n, self.media) for n in names)
            )
        )
        return list(dict.fromkeys((i, j) for i, j in found if i < j))

    def _synergy(self, i: int, j: int) -> str:
        return f"synergy[{self.media[i]},{self.media[j]}]"

    @property
    def _waves(self) -> dict[str, tuple[Callable[[Any], Any], int]]:
        """By name, each wave and its harmonic. `harmonics` is for the longest cycle."""
        found, cycles = {}, () if self.season == "auto" else self.season
        for period in cycles:
            own = waves(period, self.harmonics if period == max(cycles) else None)
            suffix = f"[{period:g}]" * (len(cycles) > 1)
            found |= {name + suffix: (wave, int(name[10:])) for name, wave in own.items()}
        return found

    @property
    def costs(self) -> dict[str, str]:
        found = options.cost_columns(self.cost_columns, self.media)
        return {c: matching(cost, self.controls)[0] for c, cost in found.items()}

    @property
    def priced(self) -> tuple[str, ...]:
        own = zip(self.media, self._marked("money"), strict=True)
        return tuple(c for c, money in own if money or c in self.costs)

    @property
    def constants(self) -> tuple[str, ...]:
        sizes = (c for name in names(self.region_size) for c in matching(name, self.controls))
        return *self.costs.values(), *sizes

    @property
    def _controls(self) -> tuple[str, ...]:
        return self.drivers[len(self.media) :]

    @property
    def needs_priors(self) -> bool:
        return True

    @property
    def takes_text(self) -> bool:
        return True

    @property
    def curved(self) -> bool:
        return True

    @property
    def exhibits(self) -> tuple[str, ...]:
        return "returns", "total_returns", "identification"

    def _linear(self) -> list[Parameter]:
        y = self.outcomes[0]
        found = [
            Parameter(_effect(c), linear=True, column=c, size=_fact("control_units", i))
            for i, c in enumerate(self._controls)
        ]
        return found + [
            Parameter(name, units={y: 1}, linear=True, component="season") for name in self._waves
        ]

    def parameters(self) -> list[Parameter]:
        y, found = self.outcomes[0], []

        def own(name: str, pooling: str | None = "shared", **terms: Any) -> Parameter:
            start = _LOGNORMAL.get(kind := name.partition("[")[0], (0.4,))[0]
            terms = {"lower": 0.0, "upper": math.inf if kind in _LOGNORMAL else 1.0} | terms
            pooling = pooling if self.pooled else None
            return Parameter(name, starts=(start,), dynamic=False, pooling=pooling, **terms)

        def each(kind: str, marked: Any = True, **terms: Any) -> Iterator[Parameter]:
            for i in np.flatnonzero(np.broadcast_to(marked, len(self.media))).tolist():
                c, sized = self.media[i], kind in ("half_point", "knee")
                terms |= {"alike": _fact("sizes" if sized else "aired", i)}
                terms |= {"units": {c: 1}} if sized else {}
                terms |= {"column": c, "size": _fact("roi", i)} if kind == "roi" else {}
                yield own(f"{kind}[{c}]", **terms)

        found += each("roi", pooling="partial", lower=0.0 if self.positive else -math.inf)
        found += [*each("carryover"), *each("delay", self._marked("delayed"))]
        for curve, kinds in CURVES.items():
            found += (p for kind in kinds for p in each(kind, np.array(self._curves) == curve))
        # A synergy is per unit of its channels' curves, which have no units.
        found += [
            own(self._synergy(i, j), units={self.media[i]: 0, self.media[j]: 0})
            for i, j in self._pairs
        ]
        found += each("drift_var", self._marked("drift"), is_variance=True)
        found += self._linear()
        found += [own("control_spread", None)] * bool(self._controls)
        found += [own("season_spread", None)] * bool(self._waves)
        variances = (own(n, None, units={y: 2}, is_variance=True) for n in ("level_var", "obs_var"))
        return [*found, *variances]

    def priors(self, inputs: Inputs) -> dict[str, Any]:
        from numpyro import distributions as dist

        found, stated = {}, options.by_channel("roi", self.roi, self.media)
        for p in (p for p in self.parameters() if not p.linear):
            kind = p.name.partition("[")[0]
            if p.column in stated:
                low, high = np.log(stated[p.column]) if self.positive else stated[p.column]
                family = dist.LogNormal if self.positive else dist.Normal
                found[p.name] = family(
                    (low + high) / 2, (high - low) / 2 / _Z90, validate_args=False
                )
            elif kind == "roi" and not self.positive:
                found[p.name] = dist.Normal(p.unit(inputs), 3 * p.unit(inputs), validate_args=False)
            elif kind in _LOGNORMAL:
                middle, width = _LOGNORMAL[kind]
                middle = jnp.log(middle * p.unit(inputs))
                found[p.name] = dist.LogNormal(middle, width, validate_args=False)
            elif kind == "carryover":  # the same in weeks, whatever the period
                power = 1.5 * inputs.facts["per_week"]
                found[p.name] = dist.Kumaraswamy(power, 2.5, validate_args=False)
            else:
                found[p.name] = dist.Beta(2.0, 2.0, validate_args=False)
        return found

    def facts(self, y: np.ndarray, inputs: Inputs) -> dict[str, Any]:
        spend = np.stack([inputs.columns[c][self.lag :] for c in self.media])
        level = np.nanmean(np.exp(y) if self.log else np.abs(y)) if np.isfinite(y).any() else 1.0
        costs, aired = self.costs, spend.any(axis=1)
        cost = np.array([inputs.mean(costs.get(c, c)) for c in self.media]) * aired
        priced = np.isin(self.media, self.priced) & (cost > 0)
        expected = np.where(priced, cost[priced].sum() / max(priced.sum(), 1), cost)

        def nodes(values: np.ndarray) -> np.ndarray:
            ordered = np.sort(values[values > 0]) if values.any() else np.ones(1)
            return np.repeat(ordered, _NODES).reshape(_NODES, -1).mean(axis=1)

        with np.errstate(invalid="ignore", divide="ignore"):
            gaps = spend - spend.mean(axis=1, keepdims=True)
            gaps = np.nan_to_num(gaps / np.linalg.norm(gaps, axis=1, keepdims=True))
            roi = np.where(cost > 0, _SHARE * level / max(aired.sum(), 1) / expected, 1)
        size = (
            level
            if self.region_size is None
            else inputs.mean(matching(self.region_size, self.controls)[0])
        )
        spread = inputs.scale(self.outcomes[0])
        return {
            "level": level,
            "per_week": inputs.facts["per_year"] * 7 / 365.25 or 1.0,
            "aired": aired * 1.0,
            "sizes": aired * np.where(self._marked("rates"), 1, size),
            "cost": cost,
            "roi": roi,
            "active": (spend > 0).mean(axis=1),
            "nodes": np.stack([nodes(values) for values in spend], axis=1),
            "correlation": gaps @ gaps.T,
            "control_units": np.array([spread / inputs.deviation(c) for c in self._controls]),
        }

    def objection(self, y: np.ndarray, inputs: Inputs) -> str | None:
        for c, cost in self.costs.items():
            if (inputs.columns[cost] < 0).any() or (inputs.mean(c) > 0 and not inputs.mean(cost)):
                return f"'{cost}' is the cost of '{c}', and must be positive. Correct or drop it."
        if (
            self.region_size is not None
            and not inputs.mean(matching(self.region_size, self.controls)[0]) > 0
        ):
            return f"'{self.region_size}' is the region's size, and must be positive."
        return None

    def _each(self, params: Mapping[str, Any], kind: str, absent: float = 1.0) -> Array:
        return jnp.array([params.get(f"{kind}[{c}]", absent) for c in self.media])

    def _gains(
        self, params: Mapping[str, Any], inputs: Inputs, spend: Array
    ) -> tuple[Array, Array]:
        """What some rows of spend bring in all, by channel and then by pair, and the usual gains.

        Each curve is scaled so that the training spend brings `roi` times its cost.
        """
        facts, usual = inputs.facts, jnp.array([[inputs.scale(c) for c in self.media]])
        shape = {k: self._each(params, k)[None] for curve in self._curves for k in CURVES[curve]}
        shape |= {kind: shape[kind] / usual for kind in ("half_point", "knee") if kind in shape}
        found = saturate(jnp.vstack([facts["nodes"], spend]) / usual, self._curves, shape)
        mean = facts["active"] * found[:_NODES].mean(axis=0)
        shares = found[_NODES:] * (facts["aired"] / jnp.where(mean > 0, mean, 1))[None]
        sizes = self._each(params, "roi") * facts["cost"]
        if pairs := self._pairs:
            i, j = np.array(pairs).T
            joint = jnp.array([params[self._synergy(*pair)] for pair in pairs]) * facts["level"]
            shares = jnp.hstack([shares, shares[:, i] * shares[:, j]])
            sizes = jnp.append(sizes, joint * facts["aired"][i] * facts["aired"][j])
        return shares * sizes[None], sizes

    def _stocks(self, params: Mapping[str, Any], inputs: Inputs) -> Stocks:
        spend = jnp.stack([inputs.lagged(c, self.lag) for c in self.media], axis=1)
        gain, usual = (
            g / (inputs.facts["level"] if self.log else 1)
            for g in self._gains(params, inputs, spend)
        )
        carry, (i, j) = self._each(params, "carryover"), np.array(self._pairs, int).reshape(-1, 2).T
        carry = jnp.append(carry, (carry[i] + carry[j]) / 2)
        delay, drift = (
            jnp.pad(self._each(params, k, 0.0), (0, len(i))) for k in ("delay", "drift_var")
        )
        delayed, drifting = (np.pad(self._marked(k), (0, len(i))) for k in ("delayed", "drift"))
        return Stocks(gain, usual, carry, delay, drift, delayed, drifting)

    def fixed_regressors(self, inputs: Inputs) -> Array:
        columns = [inputs[c] - inputs.mean(c) for c in self._controls]
        columns += [wave(inputs.time) for wave, _ in self._waves.values()]
        return jnp.stack(columns, axis=1) if columns else jnp.zeros((len(inputs.time), 0))

    def spreads(self, params: Mapping[str, Any]) -> Array:
        """Higher harmonics are expected to be smaller."""
        controls = params.get("control_spread", 1.0) * jnp.ones(len(self._controls))
        harmonics = jnp.array([k for _, k in self._waves.values()], controls.dtype)
        return jnp.append(controls, params.get("season_spread", 1.0) / harmonics)

    @full_precision()
    def _baseline(
        self, params: Mapping[str, Any], inputs: Inputs, stocks: Stocks, signal: Any = 0.0
    ) -> LinearGaussian:
        """The level and the noise, with whichever linear terms `params` holds."""
        y, linear = self.outcomes[0], self._linear()
        signal += jnp.zeros(len(inputs.time))
        if given := [i for i, p in enumerate(linear) if p.name in params]:
            values = jnp.array([params[linear[i].name] for i in given])
            signal += self.fixed_regressors(inputs)[:, np.array(given)] @ values
        return LinearGaussian(
            transition=1,
            design=1,
            state_cov=params["level_var"],
            obs_cov=params["obs_var"],
            obs_intercept=signal[:, None],
            initial_mean=inputs.mean(y) - stocks.usual.sum(),
            initial_cov=(2 * inputs.scale(y)) ** 2,
        )

    def system(self, params: Mapping[str, Any], inputs: Inputs) -> LinearGaussian:
        stocks = self._stocks(params, inputs)
        return combine(self._baseline(params, inputs, stocks), stocks.system())

    @property
    def shifts(self) -> tuple[str, ...]:
        own = (p.name for p in self.parameters() if not p.linear and p.name.endswith("]"))
        return () if self.drift else tuple(own)

    def core(self, params: Mapping[str, Any], inputs: Inputs) -> LinearGaussian:
        """A stock whose gain does not drift is known, and so needs no state."""
        stocks = self._stocks(params, inputs)
        steady = stocks.only(~stocks.drifting).signal() if not stocks.drifting.all() else 0.0
        level = self._baseline(params, inputs, stocks, steady)
        if not stocks.drifting.any():
            return level
        return combine(level, stocks.only(stocks.drifting).system())

    def states(self) -> list[State]:
        hidden = len(self.media) + len(self._pairs) + int(self._marked("delayed").sum())
        drifting = itertools.compress(self.media, self._marked("drift"))
        drifts = [State(f"drift[{c}]", column=c) for c in drifting]
        return [State("level", component="baseline"), *[State()] * hidden, *drifts]

    def footprint(self, periods: int) -> int:
        return super().footprint(periods) + 4 * periods * len(self.drivers)

    def lift(
        self, params: Mapping[str, Any], inputs: Inputs, channel: Array, levels: Array
    ) -> Array:
        own = channel[:, None] == jnp.arange(len(self.media), dtype=channel.dtype)[None]
        usual = jnp.array([[inputs.mean(c) for c in self.media]])
        rows = jnp.vstack([jnp.where(own, level[:, None], usual) for level in levels])
        before, after = self._gains(params, inputs, rows)[0].sum(axis=1).reshape(2, -1)
        return after - before

    def derived(self, params: Mapping[str, Any], inputs: Inputs) -> dict[str, Any]:
        found = {}
        for c, delayed in zip(self.media, self._marked("delayed"), strict=True):
            a = params[f"carryover[{c}]"]
            found[f"half_life[{c}]"] = half_life(a)
            if delayed:
                found[f"half_life[{c}]"], found[f"peak_lag[{c}]"] = timing(a, params[f"delay[{c}]"])
        return found

    def doubts(self, found: Mapping[str, Any]) -> dict[str, str]:
        texts, cost = [], found["cost"]
        for pair in np.argwhere(np.triu(found["correlation"] > _TWINS, 1)):
            twins = [self.media[i] for i in pair]
            total = np.array([found["draws"][f"roi[{c}]"] for c in twins]).T @ cost[pair]
            low, middle, high = np.quantile(total, [0.025, 0.5, 0.975])
            texts.append(
                f"{listing(twins)} move almost together, so the priors decide how their effect is "
                f"split. Together they bring {middle:,.4g} a period (95% interval {low:,.4g} to "
                f"{high:,.4g})."
            )
        return {"collinear": " ".join(texts)} if texts else {}

    def remarks(self, estimated: Mapping[str, float]) -> list[str]:
        found = []
        if len(self.media) > 1 and not (self.priced or self.roi):
            found.append(
                "Before the data, each channel is expected to contribute equally, which flatters "
                "the returns of small ones. If they are spend in one currency, say so: --money '*'."
            )
        if self.synergy:
            found.append(
                "A return is all that is lost without the channel, so each of a pair counts their "
                "whole synergy, and their returns do not add up. The parameter roi leaves synergy "
                "out, and contributions share it."
            )
        return found
