"""What a reader of a wear-out model is warned of. `price` is the instrumented control, if any."""

import math
from collections.abc import Mapping

from dynmkt.errors import listing
from dynmkt.models.wearout import instruments

_MIN_SHARE = 0.05  # of the periods


def warnings(
    themes: tuple[str, ...], has_pooling: bool, price: str | None, facts: Mapping[str, float]
) -> dict[str, str]:
    periods, texts = facts["periods"], {}
    few = max(math.ceil(_MIN_SHARE * periods), 3)
    if always := [c for c in themes if periods - facts[f"on_air[{c}]"] < few]:
        texts["always_on"] = (
            f"{listing(always)} {'is' if len(always) == 1 else 'are'} almost never off air, "
            f"so {'recovery and pooling are' if has_pooling else 'recovery is'} not identified: "
            "the data hold no rest to recover in"
            + ", and no period without one theme to compare with" * has_pooling
            + ". What is said of wear-out there rests on the model's form and its priors."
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
        "The model has no baseline: advertising sustains all goodwill. Returns on stopping a "
        "theme altogether rest on that, more than the returns on a little more do."
    ]
    if price:
        texts.append(
            f"The effect of '{price}' is that of its prediction from the other controls, "
            "which the intervals take as known. In training, the contribution of what they "
            "predict appears under them."
        )
    return texts
