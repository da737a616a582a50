"""What the control problems share."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.systems.linear import common_dtype

Result = TypeVar("Result")
Scalar = Float[Array, ""]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(128)


def floats(*values: Any) -> list[Array]:
    """Numbers, lists and arrays as arrays of one float type."""
    return [jnp.asarray(value, common_dtype(values)) for value in values]


def checked(kind: Callable[..., Result], conditions: list[Any], **fields: Any) -> Result:
    """A result whose `valid` says that the conditions hold. If not, every number in it is NaN."""
    numbers = {name: v for name, v in fields.items() if jnp.issubdtype(v.dtype, jnp.floating)}
    tests = [*conditions, *(jnp.isfinite(value) for value in numbers.values())]
    valid = jnp.all(jnp.stack([jnp.all(test) for test in tests]))
    return kind(
        **fields | {k: jnp.where(valid, v, jnp.nan) for k, v in numbers.items()}, valid=valid
    )


def root(rate: Array, margin: Array, effect: Array) -> Array:
    """The positive L with rate · L + effect² L²/4 = margin, in a form that is safe at no effect."""
    return 2 * margin / (rate + jnp.sqrt(rate**2 + margin * effect**2))


def integral(function: Callable[[Array], Array], end: Array) -> Array:
    """A smooth function's integral from zero, by Gauss-Legendre quadrature."""
    nodes, weights = (jnp.asarray(array, end.dtype) for array in (_NODES, _WEIGHTS))
    return jnp.sum(weights * jax.vmap(function)(end * (nodes + 1) / 2)) * end / 2
