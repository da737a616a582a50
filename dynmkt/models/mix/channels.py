"""The channels of a marketing mix: their parameters, and what their spend brings."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.errors import InputError, listing
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.media.adstock import GEOMETRIC, Adstock, as_adstock
from dynmkt.models.media.part import by_channel, start
from dynmkt.models.media.saturation import (
    Saturation,
    WideHillSaturation,
    as_saturation,
    check_units,
)
from dynmkt.models.mix import options
from dynmkt.models.mix.options import ByChannel
from dynmkt.models.mix.priors import positive
from dynmkt.models.mix.stocks import Stocks

NODES = 16  # the quantiles that stand for a channel's spend in training
# Parameters are listed by kind, in the order that saved fits have them.
_KINDS = ["carryover", "delay", "half_point", "steepness", "exponent", "knee"]


def fact(name: str, place: int) -> Callable[[Inputs], Array]:
    return lambda inputs: inputs.facts[name][..., place]


@dataclass(frozen=True, eq=False)
class Channels:
    """Each channel's parts, whether its effect drifts, and the pairs that have a synergy."""

    saturations: dict[str, Saturation]
    adstocks: dict[str, Adstock]
    drifting: np.ndarray
    pairs: dict[str, tuple[int, int]]
    is_positive: bool

    @property
    def media(self) -> list[str]:
        return list(self.saturations)

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Each is pooled over regions: an ROI partly, and the rest wholly."""
        returns, shapes, drifts, least = [], [], [], 0.0 if self.is_positive else -math.inf
        for i, c in enumerate(self.media):
            aired = fact("aired", i)
            roi = positive(f"roi[{c}]", lower=least, column=c, size=fact("roi", i), alike=aired)
            returns.append(replace(roi, pooling="partial"))
            for p in self.adstocks[c].declared_for(c) + self.saturations[c].declared_for(c):
                alike = fact("sizes", i) if p.units else aired
                shapes.append(replace(p, starts=(start(p),), alike=alike))
            drifts += [positive(f"drift_var[{c}]", is_variance=True, alike=aired)] * int(
                self.drifting[i]
            )
        kinds = _KINDS + [p.name.partition("[")[0] for p in shapes]
        shapes.sort(key=lambda p: kinds.index(p.name.partition("[")[0]))
        # A synergy is per unit of its channels' curves, which have no units.
        synergies = [
            positive(name, units={self.media[i]: 0 for i in pair})
            for name, pair in self.pairs.items()
        ]
        return returns + [replace(p, pooling="shared") for p in shapes + synergies + drifts]

    def priors(self, inputs: Inputs) -> dict[str, Any]:
        """The priors that the adstocks and the saturation curves bring."""
        return {
            f"{name}[{c}]": prior
            for c, curve in self.saturations.items()
            for priors in (
                self.adstocks[c].priors(inputs.facts["per_week"]),
                curve.priors(inputs.scale(c)),
            )
            for name, prior in priors.items()
        }

    def log_normal_shapes(self, inputs: Inputs) -> dict[str, dict[str, Any]]:
        """By parameter of the curves and then by channel, the priors that are log-normal."""
        from numpyro.distributions import LogNormal

        by_name = defaultdict(dict)
        for c, curve in self.saturations.items():
            for name, prior in curve.priors(inputs.scale(c)).items():
                if isinstance(prior, LogNormal):
                    by_name[name][c] = prior
        return by_name

    def gains(
        self, params: Params, inputs: Inputs, spend: Float[Array, "row channel"]
    ) -> tuple[Array, Array]:
        """What some rows of spend bring in all, by channel and then by pair, and the usual gains.

        Each curve is scaled so that the training spend brings `roi` times its cost.
        """
        facts = inputs.facts
        curves = self.saturated(params, inputs, jnp.vstack([facts["nodes"], spend]))
        mean = facts["active"] * curves[:NODES].mean(axis=0)
        shares = curves[NODES:] * (facts["aired"] / jnp.where(mean > 0, mean, 1))[None]
        return self.sized(params, inputs, shares)

    def saturated(self, params: Params, inputs: Inputs, rows: Float[Array, "row channel"]) -> Array:
        """Rows of spend, each channel's through its own curve."""
        scales = jnp.array([[inputs.scale(c) for c in self.media]])

        def evaluate(curve: Saturation, shape: Params) -> Array:
            return curve(rows, {name: values[None] for name, values in shape.items()}, scales)

        return by_channel(self.saturations, params, evaluate)

    def sized(
        self, params: Params, inputs: Inputs, shares: Float[Array, "row channel"]
    ) -> tuple[Array, Array]:
        """Scale multiples of the usual gains. Returns the gains and the usual gains."""
        facts = inputs.facts
        sizes = jnp.array([params[f"roi[{c}]"] for c in self.media]) * facts["cost"]
        if self.pairs:
            i, j = np.array(list(self.pairs.values())).T
            joint = jnp.array([params[name] for name in self.pairs]) * facts["level"]
            shares = jnp.hstack([shares, shares[:, i] * shares[:, j]])
            sizes = jnp.append(sizes, joint * facts["aired"][i] * facts["aired"][j])
        return shares * sizes[None], sizes

    def stocks(self, params: Params, gain: Array, mean_gain: Array) -> Stocks:
        """A pair's gain fades geometrically, at the mean of its channels' carry-overs."""
        carry = [a.stocks(a.values(params, f"[{c}]"))[0][0][0] for c, a in self.adstocks.items()]
        joint = {f"carryover[{n}]": (carry[i] + carry[j]) / 2 for n, (i, j) in self.pairs.items()}
        adstocks = self.adstocks | dict.fromkeys(self.pairs, GEOMETRIC)
        drift_var = jnp.array([params.get(f"drift_var[{c}]", 0.0) for c in adstocks])
        drifting = np.pad(self.drifting, (0, len(self.pairs)))
        return Stocks.of(adstocks, {**params, **joint}, gain, mean_gain, drift_var, drifting)

    def lift(self, params: Params, inputs: Inputs, channel: Array, levels: Array) -> Array:
        is_tested = channel[:, None] == jnp.arange(len(self.media), dtype=channel.dtype)[None]
        means = jnp.array([[inputs.mean(c) for c in self.media]])
        rows = jnp.vstack([jnp.where(is_tested, level[:, None], means) for level in levels])
        before, after = self.gains(params, inputs, rows)[0].sum(axis=1).reshape(2, -1)
        return after - before


@lru_cache  # a model asks for its channels whenever it is asked for anything
def read_channels(
    media: tuple[str, ...],
    saturation: ByChannel[str | Saturation],
    adstock: ByChannel[str | Adstock],
    delayed: tuple[str, ...],
    drift: tuple[str, ...],
    synergy: ByChannel[str],
    is_positive: bool,
    reach: tuple[str, ...],
    is_released: bool,
) -> Channels:
    """The channels that `MarketingMix`'s options of these names describe.

    A channel that is a `reach` saturates through its frequency, and so has no curve by default.
    """
    curves = options.by_channel("saturation", saturation, media)
    is_default = saturation == (("*", "hill"),)
    curves |= {c: "linear" for c in reach if is_default or c not in curves}
    for _, curve in saturation:
        check_units(as_saturation(curve))
    if not is_released:
        curves = {c: curves.get(c, "hill") for c in media}
        curves |= {c: WideHillSaturation() for c in media if curves[c] == "hill"}
    adstocks = options.by_channel("adstock", adstock, media)
    late = options.by_channel("delayed", [(pattern, "delayed") for pattern in delayed], media)
    if both := [c for c in late if c in adstocks]:
        raise InputError(
            f"{listing(both)} is in both delayed and adstock. Give its adstock in only one of "
            "those options."
        )
    pairs = (
        sorted(map(media.index, pair))
        for names in synergy
        for pair in itertools.product(*(options.channels("synergy", n, media) for n in names))
    )
    return Channels(
        {c: as_saturation(curves.get(c, "hill")) for c in media},
        {
            c: as_adstock((adstocks | late).get(c, "geometric" if is_released else "either"))
            for c in media
        },
        options.marked("drift", drift, media),
        {f"synergy[{media[i]},{media[j]}]": (i, j) for i, j in pairs if i < j},
        is_positive,
    )
