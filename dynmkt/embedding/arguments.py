"""The checks on what a bound model's methods are given."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from dynmkt.errors import InputError, listing, suggestion

Values = Mapping[str, Any]


def check_names(kind: str, given: Values, known: Values, needed: tuple[str, ...]) -> None:
    for name in (name for name in given if name not in known):
        raise InputError(
            f"The model has no {kind} '{name}'.{suggestion(name, known)} It has {listing(known)}."
        )
    if missing := [name for name in needed if name not in given]:
        raise InputError(f"Give a value for every {kind} that the model needs: {listing(missing)}.")


def as_array(name: str, value: Any) -> Array:
    try:
        return jnp.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(
            f"'{name}' must be a number or an array of numbers, and not {type(value).__name__}."
        ) from None


def shaped(name: str, value: Any, shape: tuple[int, ...], meaning: str) -> Array:
    """A value that is broadcast to a shape. `meaning` is a sentence on what the axes count."""
    value = as_array(name, value)
    try:
        return jnp.broadcast_to(value, shape)
    except ValueError:
        raise InputError(
            f"'{name}' has shape {value.shape}, where {shape} is needed. {meaning}"
        ) from None


def in_order(name: str, value: Any, keys: tuple[Any, ...]) -> Any:
    """The values of a dictionary or a pandas Series in the order of a stack's keys."""
    if not (keys and hasattr(value, "keys")):
        return value
    if missing := [key for key in keys if key not in value]:
        raise InputError(
            f"'{name}' has labels, but none for the series {listing(missing)}. Label its values "
            "with the stack's keys, or give an array in their order."
        )
    return [value[key] for key in keys]
