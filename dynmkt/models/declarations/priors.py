"""Priors that NumPyro lacks. Importing NumPyro is slow, so a fit never loads this module."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc, gammaln
from numpyro.distributions import Distribution, constraints


class CappedInverseGamma(Distribution):
    """An inverse-gamma prior for a variance, truncated above.

    The variance's reciprocal is Gamma(concentration, rate), and the variance is at most `cap`.

    Attributes:
        concentration: The shape of the gamma distribution.
        rate: Its rate, in the variance's units.
        cap: The largest variance allowed.

    Example:
        >>> prior = dm.bayes.CappedInverseGamma(2.0, 1.0, cap=4.0)
        >>> bool(prior.support(3.0)), bool(prior.support(5.0))
        (True, False)
    """

    pytree_data_fields = ("concentration", "rate", "cap")

    def __init__(self, concentration: Any, rate: Any, cap: Any) -> None:
        self.concentration, self.rate, self.cap = concentration, rate, cap
        super().__init__(validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return constraints.interval(0.0, self.cap)

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        a, ratio = self.concentration, self.rate / value
        inside = a * jnp.log(ratio) - ratio - jnp.log(value) - gammaln(a)
        return jnp.where(value <= self.cap, inside - jnp.log(self._below(self.cap)), -jnp.inf)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        """Draw by bisection, since rejection is too slow if little mass is below the cap."""
        wanted = jax.random.uniform(key, sample_shape) * self._below(self.cap)

        def halve(i: Any, high: Any) -> Any:
            middle = high * jnp.exp(-64 * 0.5 ** (i + 1).astype(wanted.dtype))
            return jnp.where(self._below(middle) > wanted, middle, high)

        return jax.lax.fori_loop(0, 36, halve, jnp.full_like(wanted, self.cap))

    def _below(self, value: Any) -> Any:
        return gammaincc(self.concentration, self.rate / value)


class Lomax(Distribution):
    """An exponential distribution whose mean has an inverse-gamma(concentration, scale) prior."""

    pytree_data_fields = ("concentration", "scale")
    support = constraints.positive

    def __init__(self, concentration: Any, scale: Any) -> None:
        self.concentration, self.scale = concentration, scale
        super().__init__(validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        a = self.concentration
        return jnp.log(a / self.scale) - (a + 1) * jnp.log1p(value / self.scale)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return self.scale * jnp.expm1(
            jax.random.exponential(key, sample_shape) / self.concentration
        )
