"""What a reader of a wear-out model is warned of. `price` is the instrumented control, if any."""

import math
from collections.abc import Mapping

import numpy as np

from dynmkt.errors import listing
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.wearout import instruments

_MIN_SHARE = 0.05  # of the periods
# The least size at which chains were seen to stay far apart: `benchmarks.wearout_study mixing`.
_MANY_THEMES, _MANY_OUTCOMES = 5, 156
_STEADY = 2  # the most that a level changes by, as a factor, from the first third to the last


def _few(facts: Mapping[str, float]) -> int:
    """The fewest periods on air, or off it, that say anything of a theme."""
    return max(math.ceil(_MIN_SHARE * facts["periods"]), 3)


def _always_on(themes: tuple[str, ...], facts: Mapping[str, float]) -> list[str]:
    return [c for c in themes if facts["periods"] - facts[f"on_air[{c}]"] < _few(facts)]


def mixing_fault(themes: tuple[str, ...], y: np.ndarray, inputs: Inputs) -> str | None:
    """Why the full model's chains cannot mix on a training series, or None if they may.

    With no break in advertising the qualities follow q ← W q, and so hold a level only if W's
    largest eigenvalue is 1. That surface is curved, thins as the series grows, and has more peaks
    with more themes.
    """
    aired = [c for c in themes if inputs.facts[f"on_air[{c}]"] > 0]
    seen = y[~np.isnan(y)]
    if len(aired) < _MANY_THEMES or len(seen) < _MANY_OUTCOMES:
        return None
    first, _, last = (part.mean() for part in np.array_split(seen, 3))
    is_steady = first / _STEADY < last < first * _STEADY
    if not is_steady or _always_on(themes, inputs.facts) != aired:
        return None
    return (
        f"{listing(aired)} are almost never off air, so the data cannot tell their wear-out from "
        "their pooling. With no break in which to recover, the outcome keeps its level only if "
        "the two cancel exactly. They can do so in many separate ways, and the chains would not "
        "mix. Use MarketingMix (dynmkt mix), which has a baseline and needs no flights, or split "
        "the spend into themes that take turns on air."
    )


def warnings(
    themes: tuple[str, ...], has_pooling: bool, price: str | None, facts: Mapping[str, float]
) -> dict[str, str]:
    few, texts = _few(facts), {}
    if always := _always_on(themes, facts):
        texts["always_on"] = (
            f"{listing(always)} {'is' if len(always) == 1 else 'are'} almost never off air, so "
            f"{'recovery and pooling are' if has_pooling else 'recovery is'} not identified: the "
            "data hold no break in which an advertisement could recover"
            + ", and no period without one theme to compare with" * has_pooling
            + ". The estimates of wear-out there rest on the model's form and its priors."
        )
    if rare := [c for c in themes if 0 < facts[f"on_air[{c}]"] < few]:
        texts["seldom_on"] = (
            f"{listing(rare)} aired in under {few} periods, too few to show any wear-out."
        )
    if price and facts["first_stage_f"] < instruments.WEAK:
        texts["weak_instruments"] = (
            f"The instruments barely move '{price}' (F is {facts['first_stage_f']:.2g}, "
            f"and should be over {instruments.WEAK}), so its effect is not to be trusted."
        )
    return texts


def notes(price: str | None) -> list[str]:
    texts = [
        "The model has no baseline: advertising sustains all goodwill. Average returns, which "
        "compare with stopping a theme altogether, rest on that assumption more than marginal "
        "returns do."
    ]
    if price:
        texts.append(
            f"The effect of '{price}' is that of its prediction from the instruments and other "
            "controls, and the intervals take that prediction as known. In the training periods, "
            "the predicted part's contribution is listed under the columns that predict it."
        )
    return texts
