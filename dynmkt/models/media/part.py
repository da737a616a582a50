"""What adstock and saturation share: parameters that each channel has its own copy of."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from dynmkt.models.declarations.parameter import Parameter, Params

SPEND = "spend"  # stands for the channel's own column in a parameter's units


class MediaPart(eqx.Module):
    """A step on the way from a channel's spend to its effect."""

    def parameters(self) -> list[Parameter]:
        """The part's parameters. One that is an amount of spend has `units={"spend": 1}`."""
        return []

    def declared_for(self, channel: str) -> list[Parameter]:
        """The parameters under the names that a model gives them, such as half_point[tv]."""
        return [
            replace(
                p,
                name=f"{p.name}[{channel}]",
                units={channel: p.units[SPEND]} if SPEND in p.units else {},
                dynamic=False,
            )
            for p in self.parameters()
        ]

    def values(self, params: Params, suffix: str) -> Params:
        """The part's parameters, picked from those of a model by the suffix of their names."""
        return {p.name: params[p.name + suffix] for p in self.parameters()}


Part = TypeVar("Part", bound=MediaPart)


def start(parameter: Parameter) -> float:
    """A middling value of a parameter, in multiples of its units."""
    if np.isfinite(width := parameter.upper - parameter.lower):
        return parameter.lower + 0.4 * width
    return float(statistics.median(parameter.starts or [1.0]))


def by_channel(
    parts: dict[str, Part], params: Params, evaluate: Callable[[Part, Params], Any]
) -> Any:
    """`evaluate(part, its parameters)` for each channel's part, with the channels on the last axis.

    Channels with equal parts are evaluated together, so the time to compile stays short.
    """
    merged = None
    for part in dict.fromkeys(parts.values()):
        uses = {channel: other == part for channel, other in parts.items()}
        values = {
            p.name: jnp.array([params[f"{p.name}[{c}]"] if uses[c] else start(p) for c in parts])
            for p in part.parameters()
        }

        def pick(new: Any, old: Any, mask: Sequence[bool] = tuple(uses.values())) -> Any:
            return jnp.where(np.broadcast_to(mask, new.shape), new, old)

        evaluated = evaluate(part, values)
        merged = evaluated if merged is None else jax.tree.map(pick, evaluated, merged)
    return merged
