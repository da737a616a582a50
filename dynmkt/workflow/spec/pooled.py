"""Which parameters a fit pools partly across series."""

from collections.abc import Container
from typing import Any

import numpy as np

from dynmkt.errors import InputError, listing
from dynmkt.models import Model
from dynmkt.models.declarations.columns import is_collection, names


def read(given: Any) -> bool | tuple[str, ...]:
    """The option as True, or as names with none repeated."""
    if isinstance(given, bool | np.bool_):
        return bool(given) or ()
    if not (given is None or isinstance(given, str) or is_collection(given)):
        raise InputError(f"pooled is {given!r}; give True, or the names of parameters.")
    return tuple(dict.fromkeys(names(given)))


def chosen(model: Model, pooled: bool | tuple[str, ...], fixed: Container[str]) -> tuple[str, ...]:
    """True pools the effects and the dynamics. Each series keeps its own baseline and variances."""
    if pooled is not True:
        return pooled or ()
    free = (p for p in model.parameters() if p.name not in fixed and not p.is_variance)
    return tuple(p.name for p in free if p.column or not p.linear)


def check(model: Model, pooled: tuple[str, ...], fixed: Container[str]) -> None:
    """Refuse parameters that cannot be normal across series."""
    if not pooled:
        raise InputError(
            "pooled=True has no effect, because the model has no free effect or carry-over. Name "
            "the parameters to pool, or leave it out."
        )
    if both := [name for name in pooled if name in fixed]:
        raise InputError(f"{listing(both)} cannot be both fixed and pooled.")
    if variances := [p.name for p in model.parameters() if p.is_variance and p.name in pooled]:
        raise InputError(
            f"{listing(variances)} cannot be pooled, because a variance is far from normal across "
            "series. Leave it out, or give it one value for all series with shared."
        )
