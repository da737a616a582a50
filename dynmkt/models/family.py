"""Observation families: the distribution of an outcome's errors."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from dynmkt.errors import InputError, one_of
from dynmkt.models.declarations.parameter import Parameter


class Family(eqx.Module):
    """The distribution of an outcome about what the model expects.

    `dm.sample` takes `Normal` or any `ScaleMixture`, such as `StudentT`, as `errors`. A structural
    model or a mix takes a `CountFamily`, such as `Poisson`, as `family`.

    Example:
        >>> [family.title for family in (dm.models.Normal(), dm.models.StudentT())]
        ['normal', 'Student-t']
    """

    @property
    def title(self) -> str:
        """The family's name in summaries."""
        return type(self).__name__


class Normal(Family):
    """Normal errors of variance obs_var. They are the default, and go by the name "gaussian".

    Example:
        >>> round(float(dm.models.Normal().log_density(0.0)), 2)
        -0.92
    """

    title: ClassVar[str] = "normal"  # pyright: ignore[reportIncompatibleMethodOverride]

    def log_density(self, errors: Array, shape: Array | None = None) -> Array:
        """The log density of each error, in units of √obs_var."""
        return jax.scipy.stats.norm.logpdf(errors)


class ScaleMixture(Family):
    """Errors that are normal with variance obs_var / w, where each has its own random weight w.

    Given the weights the Kalman filter is exact, so a sampler draws the weights and the rest in
    turn. The weights' distribution has one parameter, which the methods call `shape`. Any field of
    a subclass must be static.

    Example:
        >>> isinstance(dm.models.StudentT(), dm.models.ScaleMixture)
        True
    """

    @abc.abstractmethod
    def log_density(self, errors: Array, shape: Array) -> Array:
        """The log density of each error, in units of √obs_var, given the family's parameter."""

    @abc.abstractmethod
    def parameter(self) -> Parameter:
        """The parameter of the weights' distribution."""

    @abc.abstractmethod
    def prior(self) -> Any:
        """That parameter's default prior, as a NumPyro distribution."""

    @abc.abstractmethod
    def draw_weights(self, key: PRNGKeyArray, errors: Array, seen: Array, shape: Array) -> Array:
        """Draw each weight given its error, or from its prior where `seen` is false."""

    @abc.abstractmethod
    def mean_weight(self, squares: Array, shape: Array) -> Array:
        """The expected weight, given the square of the error."""

    @abc.abstractmethod
    def prior_weights(self, rng: np.random.Generator, shape: np.ndarray, size: Any) -> np.ndarray:
        """Draw the weights of future errors from their prior, in NumPy."""

    @abc.abstractmethod
    def precision(self, shape: Array) -> Array:
        """The ratio of obs_var to the errors' variance."""


class StudentT(ScaleMixture):
    """Student-t errors, which resist outliers and go by the name "student".

    Their degrees of freedom, `nu`, have a uniform prior from 2 to 100. See Gallego et al., section
    2.5.1.

    Example:
        >>> dm.models.StudentT().precision(4.0)
        0.5
    """

    title: ClassVar[str] = "Student-t"  # pyright: ignore[reportIncompatibleMethodOverride]

    def parameter(self) -> Parameter:
        return Parameter("nu", lower=2.0)

    def prior(self) -> Any:
        from numpyro.distributions import Uniform  # NumPyro is slow to import

        return Uniform(2.0, 100.0, validate_args=False)

    def log_density(self, errors: Array, shape: Array) -> Array:
        return jax.scipy.stats.t.logpdf(errors, shape)

    def draw_weights(self, key: PRNGKeyArray, errors: Array, seen: Array, shape: Array) -> Array:
        concentration = (shape + seen.astype(shape.dtype)) / 2
        return jax.random.gamma(key, concentration, dtype=shape.dtype) * 2 / (shape + errors**2)

    def mean_weight(self, squares: Array, shape: Array) -> Array:
        return (shape + 1) / (shape + squares)

    def prior_weights(self, rng: np.random.Generator, shape: np.ndarray, size: Any) -> np.ndarray:
        return rng.gamma(shape / 2, 1 / (shape / 2), size)

    def precision(self, shape: Array) -> Array:
        return 1 - 2 / shape


FAMILIES = {"gaussian": Normal(), "student": StudentT()}


def as_family(errors: str | Family) -> Family:
    """A family, given as itself or by its name."""
    if isinstance(errors, Normal | ScaleMixture):
        return errors
    if isinstance(errors, Family) or errors in ("poisson", "negative_binomial", "binomial"):
        raise InputError("A family of counts is an option of the model, such as family='poisson'.")
    one_of("errors", errors, tuple(FAMILIES))
    return FAMILIES[str(errors)]
