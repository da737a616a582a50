"""Observation families for counts, which a model takes as `family`."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt import systems
from dynmkt.errors import InputError, one_of
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.family import FAMILIES, Family, Normal
from dynmkt.systems import LinearGaussian
from dynmkt.systems.counts import Counts

_NO_EXPOSURE = 1e-9  # it stands in for none, which has no logarithm


class CountFamily(Family):
    """The base of the families whose outcome is a count. The model then describes its signal.

    Attributes:
        has_trials: The exposure is a number of trials, which no count can exceed.

    Example:
        >>> isinstance(dm.models.Poisson(), dm.models.CountFamily)
        True
    """

    has_trials: ClassVar[bool] = False

    def parameters(self) -> list[Parameter]:
        """The family's own parameters."""
        return []

    def priors(self) -> dict[str, Any]:
        """Their default priors, as NumPyro distributions by name."""
        return {}

    @abc.abstractmethod
    def observe(
        self, system: LinearGaussian, params: Params, exposure: Float[Array, " time"]
    ) -> Counts:
        """The system of the counts, from that of their signal."""

    def rough_signal(self, y: Any, exposure: Any, xp: Any = np) -> Any:
        """The signal that a count suggests. Half a count is added, so that it is finite."""
        return xp.log((y + 0.5) / xp.maximum(exposure, _NO_EXPOSURE))

    def sensitivity(self, y: np.ndarray, exposure: np.ndarray) -> float:
        """How much a period's count rises, on average, for each unit of the signal."""
        return float(np.mean(y))


def _exposed(system: LinearGaussian, exposure: Array) -> LinearGaussian:
    offset = jnp.log(jnp.maximum(exposure, _NO_EXPOSURE))[:, None]
    offset += jnp.broadcast_to(system.obs_intercept, offset.shape)
    return eqx.tree_at(lambda s: s.obs_intercept, system, offset)


class Poisson(CountFamily):
    """Poisson counts with mean exposure · exp(signal). Their name is "poisson".

    Example:
        >>> model = dm.models.Structural("orders", blocks=dm.models.Level(), family="poisson")
        >>> [p.name for p in model.parameters()]
        ['level_var']
    """

    def observe(self, system: LinearGaussian, params: Params, exposure: Array) -> Counts:
        return systems.Poisson(_exposed(system, exposure))


class NegativeBinomial(CountFamily):
    """Counts with mean μ = exposure · exp(signal) and variance μ + dispersion · μ².

    Their name is "negative_binomial". They suit counts that scatter more than Poisson ones do.

    Example:
        >>> model = dm.models.Structural("orders", family="negative_binomial")
        >>> [p.name for p in model.parameters()]
        ['intercept', 'dispersion']
    """

    title: ClassVar[str] = "negative binomial"  # pyright: ignore[reportIncompatibleMethodOverride]

    def parameters(self) -> list[Parameter]:
        return [Parameter("dispersion", lower=1e-6, starts=(0.01, 0.1, 0.5), dynamic=False)]

    def priors(self) -> dict[str, Any]:
        from numpyro.distributions import Gamma  # NumPyro is slow to import

        return {"dispersion": Gamma(0.5, 0.5, validate_args=False)}  # its root is half-normal

    def observe(self, system: LinearGaussian, params: Params, exposure: Array) -> Counts:
        return systems.NegativeBinomial(_exposed(system, exposure), 1 / params["dispersion"])


class Binomial(CountFamily):
    """Successes among the exposure's trials, with the signal as log-odds. Their name is "binomial".

    With no exposure each period is one trial, so the outcome is 0 or 1.

    Example:
        >>> model = dm.models.Structural("sign_ups", family="binomial", exposure="visits")
        >>> model.controls
        ('visits',)
    """

    title: ClassVar[str] = "binomial"  # pyright: ignore[reportIncompatibleMethodOverride]
    has_trials: ClassVar[bool] = True

    def observe(self, system: LinearGaussian, params: Params, exposure: Array) -> Counts:
        return systems.Binomial(system, exposure)

    def rough_signal(self, y: Any, exposure: Any, xp: Any = np) -> Any:
        return xp.log((y + 0.5) / (exposure - y + 0.5))

    def sensitivity(self, y: np.ndarray, exposure: np.ndarray) -> float:
        return float(np.mean(y) * (1 - np.mean(y) / np.mean(exposure)))


COUNTS = {"poisson": Poisson(), "negative_binomial": NegativeBinomial(), "binomial": Binomial()}


def as_counts(family: str | Family) -> CountFamily | None:
    """A model's family of counts, given as itself or by its name. None is the normal family."""
    if isinstance(family, CountFamily):
        return family
    if isinstance(family, Normal) or family in ("gaussian", "normal"):
        return None
    if isinstance(family, Family) or family in tuple(FAMILIES):
        raise InputError(
            "Student-t and other heavy-tailed errors are an option of dm.sample: errors."
        )
    one_of("family", family, ("gaussian", *COUNTS))
    return COUNTS[family]
