"""An autoregression whose terms switch with a hidden Markov chain."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.systems.linalg import matmul


class Switching(eqx.Module):
    """In regime j, y_t = carryover_j y_{t-1} + intercept_tj + N(0, variance_j).

    The first outcome is taken as given, and the chain starts at its stationary distribution.
    """

    transition: Float[Array, "k k"]
    carryover: Float[Array, " k"]
    intercept: Float[Array, "time k"]
    variance: Float[Array, " k"]

    @property
    def initial(self) -> Float[Array, " k"]:
        def square(P: Array, _: None) -> tuple[Array, None]:
            P = matmul(P, P)
            return P / P.sum(axis=1, keepdims=True), None

        lazy = (self.transition + jnp.eye(len(self.transition), dtype=self.transition.dtype)) / 2
        return lax.scan(square, lazy, length=24)[0].mean(axis=0)

    def schedule(self) -> Float[Array, "time k"]:
        """As for `LinearGaussian`, entry t moves t to t+1."""
        return jnp.roll(self.intercept, -1, axis=0)

    def reader(self) -> Callable[[Any], "Switching"]:
        return lambda intercept: Switching(
            self.transition, self.carryover, intercept, self.variance
        )

    def valid(self) -> Bool[Array, ""]:
        return jnp.all(self.transition >= 0) & jnp.all(self.variance >= 0)
