"""The priors of a marketing mix's channels: each parameter's own, and what ties them together."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Params
from dynmkt.models.mix import priors
from dynmkt.models.mix.channels import Channels
from dynmkt.models.mix.effects import Effects

Stated = dict[str, tuple[float, float]]  # by channel, a range that the user is 90% sure of


class MediaPriors(NamedTuple):
    """`effects` is None in the released form, whose priors are independent."""

    channels: Channels
    effects: Effects | None
    roi: Stated
    marginal_roi: Stated
    share: Stated

    @property
    def ranges(self) -> dict[str, Stated]:
        """By the name of its option, each kind of stated range."""
        return {"roi": self.roi, "marginal_roi": self.marginal_roi, "share": self.share}

    def each(self, inputs: Inputs) -> dict[str, Any]:
        """NumPyro distributions by parameter."""
        by_name = self.channels.priors(inputs) | (
            self.effects.priors(inputs) if self.effects else {}
        )
        return by_name | {f"roi[{c}]": self._of_roi(c, inputs) for c in self.channels.media}

    def _of_roi(self, channel: str, inputs: Inputs) -> Any:
        facts, i, is_positive = (
            inputs.facts,
            self.channels.media.index(channel),
            self.channels.is_positive,
        )
        if channel in self.share:
            cost = jnp.where(facts["cost"][i] > 0, facts["cost"][i], 1)
            return priors.between(
                [end * facts["level"] / cost for end in self.share[channel]], is_positive
            )
        # A marginal return's range is about right for the average, and `log_prior` makes it exact.
        if ends := self.roi.get(channel) or self.marginal_roi.get(channel):
            return priors.between(ends, is_positive)
        if self.effects and is_positive:
            return priors.of_one_return(facts["roi"][i])
        return priors.defaults([self.channels.parameters[i]], inputs)[f"roi[{channel}]"]

    def log_prior(self, params: Params, inputs: Inputs, given: frozenset[str]) -> Any:
        """See `SamplerHints.log_prior`."""
        assert self.effects is not None
        total, multiples = 0.0, []
        elasticities = self.effects.elasticities(params, inputs) if self.marginal_roi else None
        for i, c in enumerate(self.channels.media):
            if (name := f"roi[{c}]") in given or c in self.roi or c in self.share:
                continue
            if elasticities is not None and c in self.marginal_roi:
                prior, factor = (
                    self._of_roi(c, inputs),
                    jnp.where(elasticities[i] > 0, elasticities[i], 1),
                )
                total += prior.log_prob(params[name] * factor) + jnp.log(factor)
                total -= prior.log_prob(params[name])
            elif self.channels.is_positive:
                multiples.append(params[name] / inputs.facts["roi"][i])
        for name, by_channel in self.channels.log_normal_shapes(inputs).items():
            scores = [
                (jnp.log(params[f"{name}[{c}]"]) - prior.loc) / prior.scale
                for c, prior in by_channel.items()
                if f"{name}[{c}]" not in given
            ]
            total += priors.alike(name, jnp.array(scores)) if len(scores) > 1 else 0
        return total + (priors.coupling(jnp.array(multiples)) if multiples else 0)

    def draws(
        self, paid: int, inputs: Inputs, key: Array, count: int
    ) -> tuple[Float[Array, "draw channel"], Float[Array, " channel"]]:
        """See `MediaTerms.prior_draws`. The first `paid` channels are the media."""
        roi = priors.draw([self._of_roi(c, inputs) for c in self.channels.media[:paid]], key, count)
        return roi, inputs.facts["cost"][:paid] / inputs.facts["level"]
