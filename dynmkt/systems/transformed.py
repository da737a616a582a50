"""A linear Gaussian system for a power of the outcome: Box and Cox (1964)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from dynmkt.systems.linear import LinearGaussian

_NOTHING = 1e-12  # the least ratio that has a power


class Transformed(eqx.Module):
    """A system whose observations are z = centre · (1 + ((y / centre)^power - 1) / power).

    A power of 1 leaves the outcome y as it is, and 0 is its logarithm. Near the centre, z has the
    units and the slope of y, so that effects and variances compare between powers.

    Attributes:
        system: The system of z.
        power: A number from 0 to 1. Below 1, only a positive y has a z.
        centre: A positive number, which is usually the outcome's geometric mean.
        floor: The least value that an interval may reach.
        periods: The number of outcomes from which the system was estimated.
    """

    system: LinearGaussian
    power: Any
    centre: Any
    floor: Any
    periods: Any

    def forward(self, y: Array) -> tuple[Array, Array]:
        """The z of each y, which is NaN if it has none, and the logarithm of the slope there."""
        is_plain, is_log = self.power == 1, self.power == 0
        logs = jnp.log(jnp.where(y > 0, y / self.centre, 1))
        bent = jnp.expm1(self.power * logs) / jnp.where(is_log, 1, self.power)
        z = jnp.where(y > 0, self.centre * (1 + jnp.where(is_log, logs, bent)), jnp.nan)
        log_slope = jnp.where((y <= 0) & ~is_plain, -jnp.inf, (self.power - 1) * logs)
        return jnp.where(is_plain, y, z), log_slope

    def inverse(self, z: Array) -> Array:
        is_plain, is_log = self.power == 1, self.power == 0
        gap = jnp.where(is_plain, 0, z / self.centre - 1)
        bent = jnp.log(jnp.maximum(1 + self.power * gap, _NOTHING))
        logs = jnp.where(is_log, gap, bent / jnp.where(is_log, 1, self.power))
        return jnp.where(is_plain, z, self.centre * jnp.exp(logs))
