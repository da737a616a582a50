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
Ranges = ByChannel[tuple[float, float]]


def pairs(option: Any) -> ByChannel[Any]:
    """From a dictionary or a list of pairs. One bare name or part stands for every channel."""
    option = {"*": option} if isinstance(option, str | MediaPart | type) else option or {}
    items = option.items() if isinstance(option, Mapping) else option
    try:
        if any(isinstance(item, str) for item in items):
            raise TypeError
        return tuple((str(a), tuple(b) if is_collection(b) else b) for a, b in items)
    except (TypeError, ValueError):
        raise InputError(
            f"{option!r} is neither a dictionary by channel nor a list of pairs."
        ) from None


def chosen(option: Any) -> tuple[str, ...]:
    """Some channels. True is all of them."""
    return ("*",) * option if isinstance(option, bool) else names(option)


def channels(option: str, pattern: str, media: tuple[str, ...]) -> list[str]:
    """The media that an option's name or wildcard stands for. There must be some."""
    if not (matches := matching(pattern, media)):
        raise InputError(
            f"{option} names '{pattern}', which is no channel.{suggestion(pattern, media)} The "
            f"channels are {listing(media)}."
        )
    return matches


def marked(option: str, patterns: tuple[str, ...], media: tuple[str, ...]) -> np.ndarray:
    """Whether each channel is among those that an option names."""
    named = {c for pattern in patterns for c in channels(option, pattern, media)}
    return np.array([c in named for c in media], bool)


def by_channel(option: str, entries: Sequence[tuple[str, Any]], media: Any) -> dict[str, Any]:
    return {c: value for pattern, value in entries for c in channels(option, pattern, media)}


def companions(
    option: str, entries: Sequence[tuple[str, Any]], media: tuple[str, ...]
) -> dict[str, str]:
    """The column that `cost_columns` or `frequency` gives each channel. A * in that column's name
    is what the channel's * matched.
    """
    columns, what = {}, option.removesuffix("_columns")
    for pattern, name in entries:
        if not isinstance(name, str):
            raise InputError(
                f"The {what} of '{pattern}' is {name!r}; name the column that holds it."
            )
        for c in channels(option, pattern, media):
            stem = re.fullmatch(re.escape(pattern).replace(r"\*", "(.*)", 1), c, re.IGNORECASE)
            columns[c] = name.replace("*", stem[1], 1) if stem and stem.groups() else name
    if not resolved(given := list(columns.values())) or len(set(given)) < len(given):
        raise InputError(
            f"Each channel needs one {what} column of its own, but they are {listing(given)}. With "
            "wildcards, put one * on each side."
        )
    return columns


def check_ranges(
    option: str, entries: Sequence[tuple[str, Any]], least: float, most: float
) -> None:
    for name, ends in entries:
        if np.shape(ends) != (2,) or not least < ends[0] < ends[1] < most:
            limits = f" above {least:g}" * (least > -np.inf) + f" and below {most:g}" * (
                most < np.inf
            )
            raise InputError(f"The {option} of '{name}' is {ends!r}; give (low, high){limits}.")
