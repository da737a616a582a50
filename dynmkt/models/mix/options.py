"""The marketing-mix model's options: taken in any usual form, and held as tuples."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from dynmkt.errors import InputError, listing, suggestion
from dynmkt.models.declarations.columns import is_collection, matching, names, resolved
from dynmkt.models.media.part import MediaPart

T = TypeVar("T")
ByChannel = tuple[tuple[str, T], ...]  # pairs of a channel, or a wildcard, and its value


def pairs(given: Any) -> ByChannel[Any]:
    """From a dictionary or a list of pairs. One bare name or part stands for every channel."""
    given = {"*": given} if isinstance(given, str | MediaPart | type) else given or {}
    items = given.items() if isinstance(given, Mapping) else given
    try:
        if any(isinstance(item, str) for item in items):
            raise TypeError
        return tuple((str(a), tuple(b) if is_collection(b) else b) for a, b in items)
    except (TypeError, ValueError):
        raise InputError(f"{given!r} is no dictionary by channel, and no list of pairs.") from None


def chosen(given: Any) -> tuple[str, ...]:
    """Some channels. True is all of them."""
    return ("*",) * given if isinstance(given, bool) else names(given)


def periods(given: Any) -> Any:
    if isinstance(given, str):
        return given
    return () if given is None or given is False else tuple(np.atleast_1d(given).tolist())


def channels(option: str, pattern: str, media: tuple[str, ...]) -> list[str]:
    """The media that an option's name or wildcard stands for. There must be some."""
    if not (found := matching(pattern, media)):
        raise InputError(
            f"{option} names '{pattern}', which is no channel.{suggestion(pattern, media)} The "
            f"channels are {listing(media)}."
        )
    return found


def by_channel(option: str, given: Sequence[tuple[str, Any]], media: Any) -> dict[str, Any]:
    return {c: value for pattern, value in given for c in channels(option, pattern, media)}


def cost_columns(given: Sequence[tuple[str, Any]], media: tuple[str, ...]) -> dict[str, str]:
    """Each exposure's cost. A * in the cost's name is what the exposure's * matched."""
    found = {}
    for pattern, cost in given:
        if not isinstance(cost, str):
            raise InputError(f"The cost of '{pattern}' is {cost!r}; name the column that holds it.")
        for c in channels("cost_columns", pattern, media):
            stem = re.fullmatch(re.escape(pattern).replace(r"\*", "(.*)", 1), c, re.IGNORECASE)
            found[c] = cost.replace("*", stem[1], 1) if stem and stem.groups() else cost
    if not resolved(costs := list(found.values())) or len(set(costs)) < len(costs):
        raise InputError(
            f"Each exposure needs one cost column of its own, but they are {listing(costs)}. With "
            "wildcards, put one * on each side."
        )
    return found
