"""What a reader of a marketing mix's results should know."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dynmkt.errors import listing
from dynmkt.models.mix.channels import Channels

_TWINS = 0.95  # a correlation of spend
_LEANING = 0.2  # how far from a half the weight of a form must be for the data to favour one
# By parameter: what it weighs, and the forms at its weights of 0 and 1.
_BLENDS = {
    "adstock_first": ("orders", "saturation before carry-over", "carry-over before saturation"),
    "multiplicative": ("kinds of effect", "additive effects", "effects that grow with demand"),
}


def warnings(channels: tuple[str, ...], facts: Mapping[str, Any]) -> dict[str, str]:
    texts, cost = [], facts["cost"]
    for pair in np.argwhere(np.triu(facts["correlation"] > _TWINS, 1)):
        twins = [channels[i] for i in pair]
        total = np.array([facts["draws"][f"roi[{c}]"] for c in twins]).T @ cost[pair]
        low, middle, high = np.quantile(total, [0.025, 0.5, 0.975])
        texts.append(
            f"{listing(twins)} move almost together, so the priors decide how their effect is "
            f"split. Together they bring {middle:,.4g} a period (95% interval {low:,.4g} to "
            f"{high:,.4g})."
        )
    return {"collinear": " ".join(texts)} if texts else {}


def notes(
    channels: Channels, estimated: Mapping[str, float], is_unpriced: bool, is_released: bool
) -> list[str]:
    texts = list(filter(None, [_forms(estimated)]))
    if is_unpriced:
        texts.append(
            "The prior expects each channel to contribute equally, which flatters the returns of "
            "small ones. If all the channels are spend in one currency, say so: --money '*'."
        )
    if channels.pairs:
        texts.append(
            "A channel's return counts all that would be lost without it. Both channels of a "
            "pair therefore count their whole synergy, and their returns do not add up. "
            + (
                "The parameter roi leaves synergy out, and contributions"
                if is_released
                else "Contributions"
            )
            + " share it."
        )
    return texts


def _forms(estimated: Mapping[str, float]) -> str:
    """Which forms the data favour, among those that the model blends."""
    clauses = []
    for name, (kinds, *forms) in _BLENDS.items():
        if (weight := estimated.get(name)) is not None:
            is_clear, more = abs(weight - 0.5) > _LEANING, max(weight, 1 - weight)
            favoured = f"favour {forms[weight > 0.5]}, with a weight of {more:.0%}"
            clauses.append(favoured if is_clear else f"do not choose between the two {kinds}")
    lead = "The model blends several forms, and its intervals allow for all of them."
    return f"{lead} The data {', and '.join(clauses)}." if clauses else ""
