"""Saturation curves, which say what a period's spend is worth before it is carried over."""

import abc
import math
from types import ModuleType
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.errors import InputError, one_of
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.media.part import SPEND, MediaPart, start


class Saturation(MediaPart):
    """A saturation curve, which is also called a response curve or diminishing returns.

    A subclass supplies `curve`, and `parameters` if its shape is to be estimated. Each channel gets
    its own copy of those. Give the curve to `MarketingMix` as `saturation`, or to any other model
    as `response`.

    Example:
        >>> class Tanh(dm.models.Saturation):
        ...     def parameters(self):
        ...         return [dm.models.Parameter("reach", lower=0.0, units={"spend": 1})]
        ...
        ...     def curve(self, spend, params, usual):
        ...         return jnp.tanh(spend / params["reach"])
        >>> round(float(Tanh()(50.0, {"reach": 100.0})), 2)
        0.46
    """

    power: ClassVar[float] = 0.0  # the power of spend's units that the curve's value has

    @abc.abstractmethod
    def curve(self, spend: Array, params: Params, usual: Array) -> Array:
        """The curve at positive spend, entry by entry, as a pure JAX function.

        `usual` is the channel's mean spend in the training periods in which it ran.
        """

    def priors(self, usual: Array) -> dict[str, Any]:
        """NumPyro distributions by parameter, for a channel whose usual spend is `usual`."""
        return {}

    def __call__(self, spend: Any, params: Params | None = None, usual: Any = 1.0) -> Array:
        """The curve, which is made zero at zero spend and has a finite gradient there."""
        on = spend > 0
        return jnp.where(on, self.curve(jnp.where(on, spend, usual), params or {}, usual), 0)


def _log_normal(median: Any, deviation: float) -> Any:
    from numpyro.distributions import LogNormal  # NumPyro is slow to import, and a fit needs none

    return LogNormal(jnp.log(median), deviation, validate_args=False)


def _amount(name: str) -> Parameter:
    return Parameter(name, lower=0.0, units={SPEND: 1}, starts=(0.3, 1.0, 3.0))


class HillSaturation(Saturation):
    """Hill's curve, 1 / (1 + (half_point / spend)^steepness), which goes by the name "hill".

    It is S-shaped if the steepness is above 1. Both parameters have log-normal priors, whose
    medians are the usual spend and 1.

    Example:
        >>> hill = dm.models.HillSaturation()
        >>> float(hill(80.0, {"half_point": 80.0, "steepness": 2.0}))
        0.5
    """

    def parameters(self) -> list[Parameter]:
        return [_amount("half_point"), Parameter("steepness", lower=0.0, starts=(1.0,))]

    def priors(self, usual: Array) -> dict[str, Any]:
        return {"half_point": _log_normal(usual, 0.7), "steepness": _log_normal(1.0, 0.4)}

    def curve(self, spend: Array, params: Params, usual: Array) -> Array:
        excess = jnp.log(spend / usual) - jnp.log(params["half_point"] / usual)
        return jax.nn.sigmoid(params["steepness"] * excess)


class WideHillSaturation(HillSaturation):
    """Hill's curve with a wider prior on its steepness, so that it can mimic other curves."""

    def priors(self, usual: Array) -> dict[str, Any]:
        return super().priors(usual) | {"steepness": _log_normal(1.15, 0.5)}


class PowerSaturation(Saturation):
    """The curve (spend / usual spend)^exponent, which goes by the name "power".

    The exponent lies between 0 and 1, and has a Beta(2, 2) prior.

    Example:
        >>> round(float(dm.models.PowerSaturation()(400.0, {"exponent": 0.5}, usual=100.0)), 2)
        2.0
    """

    def parameters(self) -> list[Parameter]:
        return [Parameter("exponent", lower=0.0, upper=1.0, starts=(0.3, 0.7))]

    def priors(self, usual: Array) -> dict[str, Any]:
        from numpyro.distributions import Beta

        return {"exponent": Beta(2.0, 2.0, validate_args=False)}

    def curve(self, spend: Array, params: Params, usual: Array) -> Array:
        return jnp.exp(params["exponent"] * jnp.log(spend / usual))


class LogSaturation(Saturation):
    """The curve ln(1 + spend / knee), which goes by the name "log".

    The knee has a log-normal prior, whose median is the usual spend.

    Example:
        >>> round(float(dm.models.LogSaturation()(100.0, {"knee": 100.0})), 2)
        0.69
    """

    def parameters(self) -> list[Parameter]:
        return [_amount("knee")]

    def priors(self, usual: Array) -> dict[str, Any]:
        return {"knee": _log_normal(usual, 1.0)}

    def curve(self, spend: Array, params: Params, usual: Array) -> Array:
        return jnp.log1p(spend / usual / (params["knee"] / usual))


class LogisticSaturation(Saturation):
    """The upper half of a logistic curve, which goes by the name "logistic".

    It is (1 - 3^-r) / (1 + 3^-r), where r is spend / half_point, so it rises from 0 towards 1. The
    half-point has a log-normal prior, whose median is the usual spend.

    Example:
        >>> round(float(dm.models.LogisticSaturation()(80.0, {"half_point": 80.0})), 2)
        0.5
    """

    def parameters(self) -> list[Parameter]:
        return [_amount("half_point")]

    def priors(self, usual: Array) -> dict[str, Any]:
        return {"half_point": _log_normal(usual, 0.7)}

    def curve(self, spend: Array, params: Params, usual: Array) -> Array:
        return jnp.tanh(math.log(3) / 2 * spend / params["half_point"])


class MichaelisMentenSaturation(LogisticSaturation):
    """The curve spend / (spend + half_point), which goes by the name "michaelis_menten".

    It is Hill's curve with a steepness of 1, and its half-point has the same prior.

    Example:
        >>> float(dm.models.MichaelisMentenSaturation()(240.0, {"half_point": 80.0}))
        0.75
    """

    def curve(self, spend: Array, params: Params, usual: Array) -> Array:
        return spend / (spend + params["half_point"])


class FixedSaturation(Saturation):
    """A concave curve with no parameters, whose inverse and best spend have closed forms."""

    def curve(self, spend: Array, params: Params, usual: Array) -> Array:
        return self.apply(spend, usual)

    @abc.abstractmethod
    def apply(self, spend: Any, scale: Any, xp: ModuleType = jnp) -> Any:
        """The curve at any spend from zero up, in JAX or NumPy."""

    @abc.abstractmethod
    def invert(self, value: Any, scale: Any, xp: ModuleType = jnp) -> Any:
        """The spend at which the curve takes a value."""

    @abc.abstractmethod
    def spend_at(self, slope: Array, scale: Array) -> Array:
        """The spend beyond which the curve is less steep than `slope`. It may be negative."""


class SquareRoot(FixedSaturation):
    """The square root. Its slope at zero is taken as zero, to keep gradients finite."""

    power: ClassVar[float] = 0.5

    def apply(self, spend: Any, scale: Any, xp: ModuleType = jnp) -> Any:
        return xp.where(spend == 0, 0, xp.sqrt(xp.where(spend == 0, 1, spend)))

    def invert(self, value: Any, scale: Any, xp: ModuleType = jnp) -> Any:
        return value**2

    def spend_at(self, slope: Array, scale: Array) -> Array:
        return 1 / (2 * slope) ** 2


class Log1p(FixedSaturation):
    """The curve ln(1 + spend / scale)."""

    def apply(self, spend: Any, scale: Any, xp: ModuleType = jnp) -> Any:
        return xp.log1p(spend / scale)

    def invert(self, value: Any, scale: Any, xp: ModuleType = jnp) -> Any:
        return scale * xp.expm1(value)

    def spend_at(self, slope: Array, scale: Array) -> Array:
        return 1 / slope - scale


class Linear(FixedSaturation):
    """No saturation."""

    power: ClassVar[float] = 1.0

    def apply(self, spend: Any, scale: Any, xp: ModuleType = jnp) -> Any:
        return spend

    def invert(self, value: Any, scale: Any, xp: ModuleType = jnp) -> Any:
        return value

    def spend_at(self, slope: Array, scale: Array) -> Array:
        return jnp.where(slope < 1, jnp.inf, 0)


FIXED = {"sqrt": SquareRoot(), "log1p": Log1p(), "linear": Linear()}
SATURATIONS = {
    "hill": HillSaturation(),
    "power": PowerSaturation(),
    "log": LogSaturation(),
    "logistic": LogisticSaturation(),
    "michaelis_menten": MichaelisMentenSaturation(),
} | FIXED


def as_saturation(curve: str | Saturation, option: str = "saturation") -> Saturation:
    """A curve, given as itself or by its name."""
    if isinstance(curve, type):
        raise InputError(f"Give a curve and not its class, such as {option}={curve.__name__}().")
    if isinstance(curve, Saturation):
        return curve
    one_of(option, curve, tuple(SATURATIONS))
    return SATURATIONS[curve]


def check_units(curve: Saturation) -> None:
    """Refuse a user's curve whose value would change with the currency, since its starts and
    priors would then be on the wrong scale.
    """
    if curve in SATURATIONS.values():
        return

    def heights(unit: float) -> np.ndarray:
        shape = {p.name: start(p) * unit ** p.units.get(SPEND, 0) for p in curve.parameters()}
        spend = unit * np.array([0.3, 1.0, 3.0])
        return np.asarray(curve(spend, jax.tree.map(jnp.asarray, shape), unit)) / unit**curve.power

    with jax.ensure_compile_time_eval():
        if not np.allclose(heights(1.0), heights(64.0), rtol=1e-3):
            raise InputError(
                f"The value of {type(curve).__name__} depends on the unit of spend. Give "
                "units={'spend': 1} to each parameter that is an amount of spend, or divide spend "
                "by `usual`."
            )
