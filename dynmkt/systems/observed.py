"""Systems whose observations are not normal. Importing NumPyro is slow, so it waits until use."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from dynmkt.errors import InputError
from dynmkt.systems.linalg import matvec
from dynmkt.systems.linear import LinearGaussian
from dynmkt.systems.nonlinear import Nonlinear


class Observed(eqx.Module):
    """The abstract class of systems whose observations are not normal, for `Particles` to filter.

    The series are independent given the state. A subclass supplies `distribution`.

    Attributes:
        system: A linear or nonlinear system. Its noiseless observations are the signal, which sets
            each series' distribution.

    Example:
        >>> from numpyro import distributions
        >>> class Binary(dm.systems.Observed):
        ...     def distribution(self, signal, variance):
        ...         return distributions.Bernoulli(logits=signal)
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> Binary(level).distribution(jnp.zeros(1), jnp.ones(1)).mean.tolist()
        [0.5]
    """

    system: LinearGaussian | Nonlinear

    def __check_init__(self) -> None:
        if not isinstance(self.system, LinearGaussian | Nonlinear):
            raise InputError(f"{type(self).__name__} takes a LinearGaussian or Nonlinear system.")

    @abc.abstractmethod
    def distribution(self, signal: Float[Array, " n"], variance: Float[Array, " n"]) -> Any:
        """A NumPyro distribution for each series. `variance` is the diagonal of `obs_cov`."""

    def signal(self, t: Array, x: Float[Array, " m"]) -> tuple[Array, Array]:
        """The arguments of `distribution` in period t."""
        if isinstance(system := self.system, LinearGaussian):
            now = system.at(t)
            return matvec(now.design, x) + now.obs_intercept, jnp.diagonal(now.obs_cov)
        signal = system.observe(x, stage := system.at(t))
        return signal, jnp.diagonal(system.obs_noise(x, stage, len(signal)))

    def draw(self, key: PRNGKeyArray, states: Float[Array, "time m"]) -> tuple[Array, Array]:
        """Observations along a path of the state, and whether they could all be drawn."""
        law = self.distribution(*jax.vmap(self.signal)(jnp.arange(len(states)), states))
        with jax.numpy_dtype_promotion("standard"):  # NumPyro mixes integers with floats
            y = law.sample(key).astype(states.dtype)
            return y, jnp.all(jnp.isfinite(law.log_prob(y)))

    def log_densities(
        self, signal: Array, variance: Array, y: Array, seen: Bool[Array, " n"]
    ) -> Float[Array, " n"]:
        """Zero for a series that is not seen, and -∞ for a value that cannot occur."""
        law = self.distribution(jnp.where(seen, signal, 0), jnp.where(seen, variance, 1))
        with jax.numpy_dtype_promotion("standard"):
            possible = law.support(y)
            log_prob = law.log_prob(jnp.where(seen & possible, y, law.support.feasible_like(y)))
        return jnp.where(seen, jnp.where(possible, log_prob.astype(y.dtype), -jnp.inf), 0)


class StudentT(Observed):
    """A system whose observations are the signal plus Student-t errors.

    Attributes:
        system: The system whose noiseless observations are the signal. The diagonal of its
            `obs_cov` holds the errors' squared scales.
        df: The degrees of freedom: a positive number, or one for each series.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> law = dm.systems.StudentT(level, df=4.0).distribution(jnp.zeros(1), jnp.ones(1))
        >>> round(float(law.variance[0]), 2)
        2.0
    """

    df: Any

    def distribution(self, signal: Array, variance: Array) -> Any:
        from numpyro import distributions

        df = positive(self.df, signal)
        return distributions.StudentT(df, signal, jnp.sqrt(variance), validate_args=False)


def positive(value: Any, like: Array) -> Array:
    """A value out of range becomes NaN, which a filter's status reports."""
    value = jnp.broadcast_to(jnp.asarray(value, like.dtype), like.shape)
    return jnp.where(value > 0, value, jnp.nan)
