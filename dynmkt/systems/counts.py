"""Systems whose observations are counts: Durbin and Koopman (2012), section 9.3.

Each distribution has one `size` beside its signal, which is the number of trials of a binomial and
the concentration of a negative binomial. The formulas work entry by entry.
"""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from dynmkt.errors import InputError
from dynmkt.systems.observed import Observed, positive

_STIRLING = 50.0  # the concentration above which two log-gammas would cancel each other's digits


class Counts(Observed):
    """The abstract class of systems of counts, whose log probability is concave in the signal."""

    def sizes(self, like: Float[Array, "time n"]) -> Float[Array, "time n"]:
        """The size of each observation's distribution."""
        return jnp.ones_like(like)

    def limits(self, size: Array) -> Array:
        """The largest count that can occur."""
        return jnp.full_like(size, jnp.inf)

    @abc.abstractmethod
    def kernel(self, signal: Array, y: Array, size: Array) -> Array:
        """The part of the log probability of y that depends on the signal."""

    @abc.abstractmethod
    def constant(self, y: Array, size: Array) -> Array:
        """The rest of the log probability."""

    @abc.abstractmethod
    def slopes(self, signal: Array, y: Array, size: Array) -> tuple[Array, Array]:
        """The first derivative of `kernel` in the signal, and minus the second."""

    @abc.abstractmethod
    def variance(self, signal: Array, size: Array) -> Array:
        """The variance of a count, given the signal."""

    def log_mean(self, signal: Array, size: Array) -> Array:
        """The logarithm of the expected count, given the signal."""
        return signal

    def link(self, y: Array, size: Array) -> Array:
        """The signal at which y is the expected count."""
        return jnp.log(y)

    def widened(self, size: Array) -> Array:
        """The size that leaves room for one more count."""
        return size

    def rough_signal(self, y: Array, size: Array) -> Array:
        """The signal that one count suggests. Half a count is added, so that it is finite."""
        return self.link(y + 0.5, self.widened(size))


class Poisson(Counts):
    """A system of Poisson counts whose mean is exp(signal).

    Attributes:
        system: The system whose noiseless observations are the signal. Its `obs_cov` is not read.
            For an exposure, add its logarithm to `obs_intercept`.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> law = dm.systems.Poisson(level).distribution(jnp.zeros(1), jnp.ones(1))
        >>> round(float(law.mean[0]), 2)
        1.0
    """

    def distribution(self, signal: Array, variance: Array) -> Any:
        from numpyro import distributions

        return distributions.Poisson(jnp.exp(signal), validate_args=False)

    def kernel(self, signal: Array, y: Array, size: Array) -> Array:
        return y * signal - jnp.exp(signal)

    def constant(self, y: Array, size: Array) -> Array:
        return -gammaln(y + 1)

    def slopes(self, signal: Array, y: Array, size: Array) -> tuple[Array, Array]:
        return y - jnp.exp(signal), jnp.exp(signal)

    def variance(self, signal: Array, size: Array) -> Array:
        return jnp.exp(signal)


class NegativeBinomial(Counts):
    """A system of counts with mean μ = exp(signal) and variance μ + μ²/concentration.

    Attributes:
        system: The system whose noiseless observations are the signal. Its `obs_cov` is not read.
        concentration: A positive number, or one for each series. The larger it is, the nearer the
            counts are to Poisson.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> counts = dm.systems.NegativeBinomial(level, concentration=2.0)
        >>> round(float(counts.distribution(jnp.zeros(1), jnp.ones(1)).variance[0]), 2)
        1.5
    """

    concentration: Any

    def distribution(self, signal: Array, variance: Array) -> Any:
        from numpyro import distributions

        size = positive(self.concentration, signal)
        return distributions.NegativeBinomialLogits(
            size, signal - jnp.log(size), validate_args=False
        )

    def sizes(self, like: Array) -> Array:
        return positive(self.concentration, like)

    def kernel(self, signal: Array, y: Array, size: Array) -> Array:
        return y * signal - (y + size) * jnp.log1p(jnp.exp(signal) / size)

    def constant(self, y: Array, size: Array) -> Array:
        def remainder(x: Array) -> Array:
            return (1 / 12 - (1 / 360 - 1 / (1260 * x**2)) / x**2) / x

        small, large = jnp.where(size < _STIRLING, size, 1), jnp.where(size < _STIRLING, 1, size)
        direct = gammaln(y + small) - gammaln(small) - y * jnp.log(small)
        series = (large + y - 0.5) * jnp.log1p(y / large) - y
        series += remainder(large + y) - remainder(large)
        return jnp.where(size < _STIRLING, direct, series) - gammaln(y + 1)

    def slopes(self, signal: Array, y: Array, size: Array) -> tuple[Array, Array]:
        mean = jnp.exp(signal)
        share = 1 / (1 + mean / size)
        return (y - mean) * share, mean * (1 + y / size) * share**2

    def variance(self, signal: Array, size: Array) -> Array:
        return jnp.exp(signal) * (1 + jnp.exp(signal) / size)


class Binomial(Counts):
    """A system of successes among some trials, each with the log-odds that the signal gives.

    Attributes:
        system: The system whose noiseless observations are the signal. Its `obs_cov` is not read.
        trials: The number of trials: one number, or one for each period as (time,) or
            (time, observed).

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> visits = dm.systems.Binomial(level, trials=np.array([10, 20, 10]))
        >>> dm.simulate(visits, jax.random.key(0), 3, initial_state=0.0).observations.shape
        (3, 1)
    """

    trials: Any

    def _trials(self, dtype: Any) -> Float[Array, "*time n"]:
        trials = jnp.asarray(self.trials, dtype)
        return trials[:, None] if trials.ndim == 1 else trials

    def signal(self, t: Array, x: Float[Array, " m"]) -> tuple[Array, Array]:
        """The signal and, in place of a variance, the trials."""
        signal, trials = super().signal(t, x)[0], self._trials(x.dtype)
        return signal, jnp.broadcast_to(trials[t] if trials.ndim else trials, signal.shape)

    def distribution(self, signal: Array, variance: Array) -> Any:
        from numpyro import distributions

        trials = jnp.round(variance).astype(int)  # NumPyro draws only with an integer type
        return distributions.BinomialLogits(signal, trials, validate_args=False)

    def sizes(self, like: Array) -> Array:
        if (trials := self._trials(like.dtype)).ndim and len(trials) != len(like):
            raise InputError(f"trials covers {len(trials)} periods where {len(like)} are needed.")
        return jnp.broadcast_to(trials, like.shape)

    def limits(self, size: Array) -> Array:
        return size

    def kernel(self, signal: Array, y: Array, size: Array) -> Array:
        return y * signal - size * jax.nn.softplus(signal)

    def constant(self, y: Array, size: Array) -> Array:
        return gammaln(size + 1) - gammaln(y + 1) - gammaln(size - y + 1)

    def slopes(self, signal: Array, y: Array, size: Array) -> tuple[Array, Array]:
        return y - size * jax.nn.sigmoid(signal), self.variance(signal, size)

    def variance(self, signal: Array, size: Array) -> Array:
        return size * jax.nn.sigmoid(signal) * jax.nn.sigmoid(-signal)

    def log_mean(self, signal: Array, size: Array) -> Array:
        return jnp.log(size) + jax.nn.log_sigmoid(signal)

    def link(self, y: Array, size: Array) -> Array:
        return jnp.log(y / (size - y))

    def widened(self, size: Array) -> Array:
        return size + 1
