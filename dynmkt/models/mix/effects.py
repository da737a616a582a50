"""What the channels of a marketing mix add to the outcome, as a function of spend alone.

Two shares make it a blend of forms. `adstock_first` is the weight of carrying spend over and then
saturating it, against the other order. `multiplicative` is how far an effect grows with demand.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.media.adstock import Adstock
from dynmkt.models.media.part import by_channel
from dynmkt.models.mix.baseline import Baseline
from dynmkt.models.mix.channels import Channels

ORDERS = {"either": None, "adstock_first": 1.0, "saturation_first": 0.0}
EFFECTS = {"either": None, "additive": 0.0, "multiplicative": 1.0}
_OPENING = 8  # the first periods, whose mean spend stands for that before the data
_STEPS = 6  # of a drifting effect, evenly spaced over the training periods
_NOTHING = 1e-100  # a stock below this share of the usual spend, at which slopes could overflow
_BLOCK = 32  # the training spend is padded to a multiple of this, so that series share programs

Rows = Float[Array, "time channel"]


@dataclass(frozen=True)
class Effects:
    """A share of `shares` is a parameter if it is None. `frequencies` has a column by channel."""

    channels: Channels
    baseline: Baseline
    shares: Mapping[str, float | None]
    frequencies: Mapping[str, str]
    lag: int

    @property
    def _drifting(self) -> list[str]:
        return [
            c
            for c, drifts in zip(self.channels.media, self.channels.drifting, strict=True)
            if drifts
        ]

    def parameters(self) -> list[Parameter]:
        declared = [
            Parameter(name, lower=0.0, upper=1.0, starts=(0.5,))
            for name in (
                *(name for name, share in self.shares.items() if share is None),
                "warm_start",
            )
        ]
        for c, column in self.frequencies.items():
            declared.append(
                Parameter(f"frequency_half_point[{c}]", lower=0.0, starts=(1.0,), units={column: 1})
            )
            declared.append(Parameter(f"frequency_steepness[{c}]", lower=0.0, starts=(1.0,)))
        for c in self._drifting:
            declared += [Parameter(f"drift_step{k + 1}[{c}]", starts=(0.0,)) for k in range(_STEPS)]
        return [replace(p, dynamic=False, pooling="shared") for p in declared]

    def priors(self, inputs: Inputs) -> dict[str, Any]:
        from numpyro.distributions import Beta, LogNormal, Normal

        priors = {"warm_start": Beta(0.7, 0.7, validate_args=False)}
        for c, column in self.frequencies.items():
            usual = jnp.log(inputs.scale(column))
            priors[f"frequency_half_point[{c}]"] = LogNormal(usual, 0.7, validate_args=False)
            priors[f"frequency_steepness[{c}]"] = LogNormal(0.4, 0.4, validate_args=False)
        steps = (f"drift_step{k + 1}[{c}]" for c in self._drifting for k in range(_STEPS))
        return priors | dict.fromkeys(steps, Normal(0.0, 1.0, validate_args=False))

    def facts(self, inputs: Inputs) -> dict[str, Any]:
        """The training periods' spend and frequencies, which the curves are scaled to."""
        periods = len(inputs.time)

        def rows(columns: Any) -> np.ndarray:
            values = [
                np.pad(inputs.columns[c], (self.lag, 0), "edge")[-periods - self.lag :][:periods]
                for c in columns
            ]
            return np.pad(np.reshape(values, (-1, periods)).T, ((0, -periods % _BLOCK), (0, 0)))

        return {
            "first_time": inputs.time[0],
            "periods": periods,
            "spend": rows(self.channels.media),
            "frequency": rows(self.frequencies.values()),
        }

    def total(
        self, params: Params, inputs: Inputs, in_training: bool = False
    ) -> tuple[Array, Array]:
        """What the channels add in each period, and on average in training.

        Inputs that are `in_training` begin with the training periods, which spares running those.
        """
        return self._sum(params, inputs, self._multiples(params, inputs, in_training))

    def each(self, params: Params, inputs: Inputs) -> Rows:
        """What each channel adds in each period, and then each pair that has a synergy."""
        return self.channels.sized(params, inputs, self._multiples(params, inputs, False))[0]

    def _multiples(self, params: Params, inputs: Inputs, in_training: bool) -> Rows:
        facts, time = inputs.facts, jnp.asarray(inputs.time)
        spend, frequency = (
            jnp.array([inputs.lagged(c, self.lag) for c in columns], time.dtype)
            .reshape(-1, len(time))
            .T
            for columns in (self.channels.media, self.frequencies.values())
        )
        exposure = self._exposure(params, inputs, spend, frequency)
        shapes = self._shapes(params, inputs, exposure, time, time[0] <= facts["first_time"])
        means = _means(shapes, facts) if in_training else self._training_means(params, inputs)
        return self._blend(params, shapes, means)

    def elasticities(self, params: Params, inputs: Inputs) -> Float[Array, " channel"]:
        """Each channel's marginal ROI as a multiple of its ROI, in the training periods."""
        one = jnp.ones((), inputs.facts["spend"].dtype)
        means, slopes = jax.jvp(lambda x: self._training_means(params, inputs, x), [one], [one])
        return self._blend(params, [slope[None] for slope in slopes], means)[0]

    def lift(self, params: Params, inputs: Inputs, channel: Array, levels: Array) -> Array:
        """See `MediaTerms.lift`. Each test is simulated, with the other channels at their means."""
        facts, media = inputs.facts, self.channels.media
        length, means = len(facts["spend"]) // 2, self._training_means(params, inputs)
        ahead, usual = (
            jnp.arange(length, dtype=levels.dtype),
            jnp.array([inputs.mean(c) for c in media]),
        )
        frequency = jnp.zeros((length + 1, len(self.frequencies)), levels.dtype)

        def simulate(channel: Array, levels: Array, timing: Array) -> Array:
            periods, is_dated = jnp.minimum(timing[0], length // 2), ~jnp.isnan(timing[1])
            time = jnp.append(-1, ahead) + jnp.where(is_dated, timing[1], 0)

            def outcome(level: Array) -> Array:
                path = levels[0] + jnp.append(0, jnp.clip(periods - ahead, 0, 1)) * (
                    level - levels[0]
                )
                is_tested = jnp.arange(len(media), dtype=channel.dtype) == channel
                spend = jnp.where(is_tested[None], path[:, None], usual[None])
                exposure = self._exposure(params, inputs, spend, frequency)
                shapes = self._shapes(params, inputs, exposure, time, False, is_dated, means)
                return self._sum(params, inputs, self._blend(params, shapes, means))[0].sum()

            without, during = jax.vmap(outcome)(levels)
            return (during - without) / jnp.where(periods > 0, periods, 1)

        steady = jnp.stack([jnp.full_like(channel, length), channel + jnp.nan])
        return jax.vmap(simulate, (0, 1, 1))(channel, levels, facts.get("lift_timing", steady))

    def drifts(self, params: Params, inputs: Inputs) -> dict[str, Array]:
        """By period, the share by which each drifting effect exceeds its training average."""
        factors = self._drift(params, inputs.facts, jnp.asarray(inputs.time))
        mean = _means(
            [self._drift(params, inputs.facts, _training_time(inputs.facts))], inputs.facts
        )[0]
        places = {c: self.channels.media.index(c) for c in self._drifting}
        return {f"drift[{c}]": factors[:, i] / mean[i] - 1 for c, i in places.items()}

    def _exposure(self, params: Params, inputs: Inputs, spend: Rows, frequency: Array) -> Rows:
        """Reach is multiplied by a Hill curve of frequency, which is 1 at the usual frequency."""
        for j, (c, column) in enumerate(self.frequencies.items()):
            usual, half = inputs.scale(column), params[f"frequency_half_point[{c}]"]
            times, power = (
                jnp.where(frequency[:, j] > 0, frequency[:, j], usual),
                params[f"frequency_steepness[{c}]"],
            )
            worth = (1 + (half / usual) ** power) / (1 + (half / times) ** power)
            spend = jnp.asarray(spend).at[:, self.channels.media.index(c)].multiply(worth)
        return spend

    def _shapes(
        self,
        params: Params,
        inputs: Inputs,
        exposure: Rows,
        time: Array,
        opens: Any,
        is_dated: Any = True,
        means: Any = None,
    ) -> list[Rows]:
        """The effects under each order that has any weight, before they are scaled.

        Rows that `opens` the data follow `warm_start` times the opening spend, and others follow
        their own first row. Rows with no dates meet the average demand.
        """
        channels, facts = self.channels, inputs.facts
        opening = self._exposure(
            params, inputs, *(facts[n][:_OPENING] for n in ("spend", "frequency"))
        )

        def carried(rows: Rows, opening: Rows) -> Rows:
            usual = opening.sum(axis=0) / jnp.minimum(facts["periods"], _OPENING)
            before = jnp.where(opens, params["warm_start"] * usual, rows[0])

            def carry(adstock: Adstock, values: Params) -> Rows:
                return adstock.carry(values, rows, before)

            return by_channel(channels.adstocks, params, carry)

        shapes, order = [], self.shares["adstock_first"]
        if order != 0:
            stock = carried(exposure, opening)
            shapes.append(channels.saturated(params, inputs, jnp.where(stock > _NOTHING, stock, 0)))
        if order != 1:
            curves = channels.saturated(params, inputs, jnp.vstack([opening, exposure]))
            shapes.append(carried(curves[_OPENING:], curves[:_OPENING]))
        factors = self._factors(params, facts, time)
        if means is not None:
            average = _means([self._factors(params, facts, _training_time(facts))], facts)[0]
            factors = jnp.where(is_dated, factors, average[None])
        return [shape * factors for shape in shapes]

    def _factors(self, params: Params, facts: Mapping[str, Any], time: Array) -> Rows:
        """What demand and drift multiply the effects by."""
        factors = self._drift(params, facts, time)
        if (share := self.shares["multiplicative"]) == 0:
            return factors
        share = params["multiplicative"] if share is None else share
        return factors * (1 + share * (self.baseline.demand(time, facts) - 1))[:, None]

    def _drift(self, params: Params, facts: Mapping[str, Any], time: Array) -> Rows:
        """The exponential of a random walk that is straight between steps, and flat after."""
        factors, gap = (
            jnp.ones((len(time), len(self.channels.media)), time.dtype),
            facts["periods"] / _STEPS,
        )
        taken = (time - facts["first_time"])[:, None] / gap - jnp.arange(_STEPS, dtype=time.dtype)[
            None
        ]
        for c in self._drifting:
            steps = jnp.array([[params[f"drift_step{k + 1}[{c}]"] for k in range(_STEPS)]])
            walk = jnp.sqrt(params[f"drift_var[{c}]"] * gap) * (jnp.clip(taken, 0, 1) * steps).sum(
                axis=1
            )
            factors = factors.at[:, self.channels.media.index(c)].set(jnp.exp(walk))
        return factors

    def _training_means(self, params: Params, inputs: Inputs, scale: Any = 1.0) -> list[Array]:
        facts = inputs.facts
        exposure = self._exposure(params, inputs, scale * facts["spend"], facts["frequency"])
        return _means(self._shapes(params, inputs, exposure, _training_time(facts), True), facts)

    def _blend(self, params: Params, shapes: list[Rows], means: list[Array]) -> Rows:
        """Each channel's effect as a multiple of its training mean."""
        scaled = [
            shape / jnp.where(mean > 0, mean, jnp.inf)[None]
            for shape, mean in zip(shapes, means, strict=True)
        ]
        if len(scaled) == 1:
            return scaled[0]
        return scaled[1] + params["adstock_first"] * (scaled[0] - scaled[1])

    def _sum(self, params: Params, inputs: Inputs, multiples: Rows) -> tuple[Array, Array]:
        gains, sizes = self.channels.sized(params, inputs, multiples)
        return gains.sum(axis=1), sizes.sum()


def _training_time(facts: Mapping[str, Any]) -> Array:
    return facts["first_time"] + jnp.arange(len(facts["spend"]), dtype=facts["spend"].dtype)


def _means(shapes: list[Rows], facts: Mapping[str, Any]) -> list[Array]:
    """The means over the training periods, which come first."""
    is_training = jnp.arange(len(shapes[0]), dtype=shapes[0].dtype)[:, None] < facts["periods"]
    return [jnp.where(is_training, shape, 0).sum(axis=0) / facts["periods"] for shape in shapes]
