"""Saturation curves with fitted shapes. Each is zero at zero, with a finite gradient there."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# By curve, the kinds of its parameters.
CURVES = {"hill": ("half_point", "steepness"), "power": ("exponent",), "log": ("knee",)}


def saturate(
    spend: Float[Array, "rows channel"], curves: Sequence[str], shape: Mapping[str, Any]
) -> Float[Array, "rows channel"]:
    """Each channel's own curve. `shape` has each kind of parameter as (1, channel)."""
    on, found = spend > 0, jnp.zeros_like(spend)
    logs = jnp.log(jnp.where(on, spend, 1))
    for curve in dict.fromkeys(curves):
        if curve == "hill":
            own = jax.nn.sigmoid(shape["steepness"] * (logs - jnp.log(shape["half_point"])))
        elif curve == "power":
            own = jnp.exp(shape["exponent"] * logs)
        else:
            own = jnp.log1p(spend / shape["knee"])
        found = jnp.where(on & (np.array([curves]) == curve), own, found)
    return found
