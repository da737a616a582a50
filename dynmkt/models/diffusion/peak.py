"""When adoption peaks, and the warnings that are due until it has."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from dynmkt.models.diffusion.terms import Numbers

RISING = "highest sale is among the last two"  # the name of a fact
_WIDE = 4  # the ratio of an interval's ends beyond which the market's size is poorly determined
_FEW = 0.05  # the share adopted below which sales hardly show the market filling
_MIN_PERIODS, _GROWING = 12, 0.1


def timing(
    p: Numbers,
    q: Numbers,
    size: Numbers,
    adopters: Numbers,
    multiplier: Numbers,
    last: Array | int,
    xp: ModuleType = jnp,
) -> dict[str, Any]:
    """The peak and the share adopted, from paths whose training ends at `last`. Time is last.

    A peak lies ahead while adopters are under (q - p) / 2q of the market. Otherwise it is where
    adoption was fastest.
    """
    share, times = xp.clip(adopters / size, 0, 1 - 1e-9), xp.arange(p.shape[-1])
    wait = xp.log(q * (1 - share) / (p + q * share)) / ((p + q) * multiplier)
    rate = (p + q * share) * (1 - share) * size
    fastest = xp.argmax(xp.where(xp.broadcast_to(times <= last, rate.shape), rate, 0), axis=-1)
    t = xp.where(wait[..., last] > 0, last, fastest)
    wait = xp.take_along_axis(wait, t[..., None], axis=-1)[..., 0]
    near = xp.clip(wait, xp.where(t > 0, -1, -xp.inf), xp.where(t < last, 1, xp.inf))
    peak = xp.maximum(t + 1 + near, 0)
    return {"peak_time": peak, "time_to_peak": peak - last - 1, "adopted": share[..., last]}


def is_open(lower: float, upper: float, least_adopted: float) -> bool:
    """Whether the market size's interval reaches sizes that the data cannot tell apart."""
    return upper > _WIDE * lower and least_adopted < _FEW


def warnings(is_guessed: bool, results: Mapping[str, Any]) -> dict[str, str]:
    """Warnings by kind. `is_guessed` says that the user gave a guess of the market's size."""
    (_, low, high), (_, _, latest) = results["market_size"], results["time_to_peak"]
    texts, age = {}, results["peak_time"][0] - results["time_to_peak"][0]
    early = not latest <= -1 or results[RISING]
    if high > low and (early or high > _WIDE * low):
        basis = (
            "The estimated size rests largely on any guess that you gave."
            if is_guessed
            else "Give a guess of the size as a prior, with market_size or --market-size."
        )
        cause = "Sales have not clearly passed their peak, so the" if early else "The"
        limit = (
            "The data set almost no upper limit on the size, so read its interval as open above. "
        ) * bool(is_open(low, high, results["adopted"][1]))
        texts["market_size"] = (
            f"{cause} market size is poorly determined, and so are p, the time of the peak and "
            f"distant forecasts. {limit}{basis}"
        )
    if (growth := results.get("size_growth", (0, 0, 0)))[1] > _GROWING:
        texts["growing"] = (
            f"The market size rose by {growth[0]:.0%} over the last third of the data, as it does "
            "with repeat purchases. The forecast assumes that this growth stops, and so may be "
            "too low."
        )
    if age < _MIN_PERIODS - 0.5:
        texts["short"] = (
            "The series has too few periods to measure its noise well, so forecast intervals may "
            "be too narrow."
        )
    return texts
