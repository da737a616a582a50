"""Response curves: what a period's spend is worth before it is carried over."""

import enum
from types import ModuleType
from typing import Any

import jax.numpy as jnp

from dynmkt.errors import InputError, listing


class Response(enum.StrEnum):
    """g(u), which is zero at zero spend. `log1p` is ln(1 + u/s) for a scale s."""

    SQRT = "sqrt"
    LOG1P = "log1p"
    LINEAR = "linear"

    @classmethod
    def _missing_(cls, value: object) -> "Response":
        raise InputError(f"'{value}' is not a response. Choose from {listing(cls)}.")

    @property
    def power(self) -> float:
        """The power of spend's units that g carries."""
        return {Response.SQRT: 0.5, Response.LOG1P: 0.0, Response.LINEAR: 1.0}[self]

    def apply(self, spend: Any, scale: Any, xp: ModuleType = jnp) -> Any:
        """g(u). The square root's slope at zero is taken as zero, to keep gradients finite."""
        if self is Response.SQRT:
            return xp.where(spend == 0, 0, xp.sqrt(xp.where(spend == 0, 1, spend)))
        return xp.log1p(spend / scale) if self is Response.LOG1P else spend

    def spend_at(self, slope: Any, scale: Any) -> Any:
        """The spend beyond which g is less steep than `slope`. It may be negative or infinite."""
        if self is Response.SQRT:
            return 1 / (2 * slope) ** 2
        return 1 / slope - scale if self is Response.LOG1P else jnp.where(slope < 1, jnp.inf, 0)

    def invert(self, value: Any, scale: Any, xp: ModuleType = jnp) -> Any:
        """The spend at which g takes a value."""
        if self is Response.SQRT:
            return value**2
        return scale * xp.expm1(value) if self is Response.LOG1P else value
