"""A fixed seasonal pattern as a sum of sine waves."""

import math
import numbers
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

from dynmkt.errors import InputError
from dynmkt.runtime import memory

_DEFAULT_HARMONICS = 6


def count_harmonics(period: float, harmonics: int | None) -> int:
    if not (isinstance(period, numbers.Real) and 2 <= period < math.inf):
        raise InputError(f"season is {period}; it must be at least 2 periods.")
    memory.require(20 * int(period), f"Filtering one cycle of a season of {int(period):,} periods")
    most = int(period // 2)
    harmonics = min(most, _DEFAULT_HARMONICS) if harmonics is None else harmonics
    if not isinstance(harmonics, numbers.Integral) or not 1 <= harmonics <= most:
        raise InputError(
            f"harmonics is {harmonics}; a season of {period:g} periods takes 1 to {most}."
        )
    memory.require_states(2 * harmonics, f"{harmonics:,} harmonics")
    return harmonics


def waves(
    period: float | None, harmonics: int | None, xp: ModuleType = jnp
) -> dict[str, Callable[[Any], Any]]:
    """By the name of its coefficient, each wave as a function of time, in JAX or NumPy."""
    if period is None:
        if harmonics is not None:
            raise InputError(
                "harmonics is the number of sine waves in a season, so give season too."
            )
        return {}

    def wave(shape: Callable[[Any], Any], k: int, time: Any) -> Any:
        return shape(2 * math.pi * k / period * (time % period))

    return {
        f"season_{name}{k}": partial(wave, shape, k)
        for k in range(1, count_harmonics(period, harmonics) + 1)
        for name, shape in (("cos", xp.cos), ("sin", xp.sin))
        if name == "cos" or 2 * k != period
    }


def of_calendar(per_year: float) -> tuple[float, ...]:
    """The cycles of a calendar with so many periods a year: the week of days, and the year."""
    week = round(per_year * 7 / 365.25, 6)  # 7 periods, or fewer if they are trading days
    return (week,) * (week >= 3 and week % 1 == 0) + (per_year,) * (per_year >= 4)


def cycles(option: Any) -> Any:
    """An option that gives the periods of some cycles, as a tuple. Text is left as it is."""
    if isinstance(option, str):
        return option
    return () if option is None or option is False else tuple(np.atleast_1d(option).tolist())
