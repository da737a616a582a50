"""Adstock, or carry-over: how the effect of a period's spend is spread over later periods."""

import abc
import itertools
import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from dynmkt.errors import InputError, one_of, require_integer
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.media.part import MediaPart, start
from dynmkt.runtime import memory

_TAIL, _STEEPEST = 8, 4.0  # see `EitherAdstock`
_TINY = 1e-30  # stands for a carry-over of 0, which has no logarithm


def half_life(carryover: Any) -> Array:
    return math.log(2) / jnp.abs(jnp.log(carryover))


class Adstock(MediaPart):
    """The base class of adstocks: one or more stocks, of which the first adds to the outcome.

    In each period the stocks become `transition · stocks + inflow · saturated spend`. A subclass
    supplies `parameters` and `stocks`. Give it to `MarketingMix` or `Goodwill` as `adstock`.

    Example:
        >>> class TwoPeriods(dm.models.Adstock):
        ...     def parameters(self):
        ...         return [dm.models.Parameter("later", lower=0.0, upper=1.0)]
        ...
        ...     def stocks(self, params):
        ...         return [[0, 1], [0, 0]], [1 - params["later"], params["later"]]
        >>> TwoPeriods().weights({"later": 0.25}, 3).tolist()
        [0.75, 0.25, 0.0]
    """

    @abc.abstractmethod
    def stocks(self, params: Params) -> tuple[list[list[Any]], list[Any]]:
        """The transition by rows, and the inflow. Each entry is a number or a function of `params`.

        A stock may feed only itself and the stocks before it, so the transition is upper
        triangular.
        """

    def priors(self, per_week: Array) -> dict[str, Any]:
        """The priors in `MarketingMix` by parameter, given the number of periods in a week."""
        return {}

    def derived(self, params: Params) -> dict[str, Array]:
        """Quantities to report with intervals, such as a half-life."""
        return {}

    def weights(self, params: Params, lags: int) -> Array:
        """The shares of the whole effect that arrive at lags 0, 1, and so on."""
        transition, inflow = (jnp.array(entries, float) for entries in self.stocks(params))
        first = self.steady_state(params)[0] * inflow
        return lax.scan(lambda stock, _: (transition @ stock, stock[0]), first, length=lags)[1]

    def carry(self, params: Params, values: Array, before: Array) -> Array:
        """Spread a series over later periods, with weights that sum to one.

        Time is the first axis of `values`, and the series is taken to equal `before` in all earlier
        periods.
        """
        (transition, inflow), (loss, levels) = self.stocks(params), self.steady_state(params)

        def step(stocks: list[Any], value: Array) -> tuple[list[Any], Array]:
            stocks = [
                sum((row[j] * stocks[j] for j in range(i, len(row))), loss * inflow[i] * value)
                for i, row in enumerate(transition)
            ]
            return stocks, stocks[0]

        return lax.scan(step, [level * before for level in levels], values)[1]

    def steady_state(self, params: Params) -> tuple[Any, list[Any]]:
        """The steady input that holds the first stock at 1, and every stock's level under it."""
        (transition, inflow), levels = self.stocks(params), []
        for i, row in reversed(list(enumerate(transition))):
            fed = sum(share * level for share, level in zip(row[i + 1 :], levels, strict=True))
            levels.insert(0, (inflow[i] + fed) / (1 - row[i]))
        return 1 / levels[0], [level / levels[0] for level in levels]

    @property
    def size(self) -> int:
        """The number of stocks."""
        return len(self._at_start()[1])

    def _at_start(self) -> tuple[list[list[Any]], list[Any]]:
        values: dict[str, Any] = {p.name: start(p) for p in self.parameters()}
        return self.stocks(values)

    def __check_init__(self) -> None:
        transition = self._at_start()[0]
        is_square = {len(transition), *map(len, transition)} == {self.size}
        if not is_square or any(any(row[:i]) for i, row in enumerate(transition)):
            raise InputError(
                f"{type(self).__name__}.stocks must give a square transition with zeros below its "
                "diagonal, and one inflow for each of its rows."
            )


class GeometricAdstock(Adstock):
    """One stock, of which the share `carryover` is kept each period. Its name is "geometric".

    With a carry-over a, the weight at lag k is (1 - a) aᵏ.

    Example:
        >>> dm.models.GeometricAdstock().weights({"carryover": 0.5}, 3).tolist()
        [0.5, 0.25, 0.125]
    """

    def parameters(self) -> list[Parameter]:
        return [Parameter("carryover", lower=0.0, upper=1.0, starts=(0.15, 0.55, 0.85))]

    def priors(self, per_week: Array) -> dict[str, Any]:
        from numpyro.distributions import Kumaraswamy  # NumPyro is slow to import

        # This power makes the prior of a week's carry-over the same whatever the period.
        return {"carryover": Kumaraswamy(1.5 * per_week, 2.5, validate_args=False)}

    def stocks(self, params: Params) -> tuple[list[list[Any]], list[Any]]:
        return [[params["carryover"]]], [1.0]

    def steady_state(self, params: Params) -> tuple[Any, list[Any]]:
        return 1 - params["carryover"], [1.0]  # unlike the general form, it holds at 1 too

    def derived(self, params: Params) -> dict[str, Array]:
        return {"half_life": half_life(params["carryover"])}


class DelayedAdstock(GeometricAdstock):
    """Geometric adstock whose effect may peak after the first period. Its name is "delayed".

    The share `delay` first waits in a second stock with the same carry-over a. That share's weight
    at lag k is (1 - a)² k aᵏ⁻¹.

    Example:
        >>> dm.models.DelayedAdstock().weights({"carryover": 0.5, "delay": 1.0}, 3).tolist()
        [0.0, 0.25, 0.25]
    """

    def parameters(self) -> list[Parameter]:
        return [*super().parameters(), Parameter("delay", lower=0.0, upper=1.0, starts=(0.2, 0.7))]

    def priors(self, per_week: Array) -> dict[str, Any]:
        from numpyro.distributions import Beta

        return super().priors(per_week) | {"delay": Beta(2.0, 2.0, validate_args=False)}

    def stocks(self, params: Params) -> tuple[list[list[Any]], list[Any]]:
        a, delay = params["carryover"], params["delay"]
        return [[a, 1 - a], [0, a]], [1 - delay, delay]

    def steady_state(self, params: Params) -> tuple[Any, list[Any]]:
        return 1 - params["carryover"], [1.0, params["delay"]]

    def derived(self, params: Params) -> dict[str, Array]:
        a, delay = params["carryover"], params["delay"]

        def improve(_: Array, k: Array) -> Array:
            """What is still to come after k periods is aᵏ (1 + delay k (1 - a) / a)."""
            return -jnp.log(2 + 2 * delay * k * (1 - a) / a) / jnp.log(a)

        rising = a * (2 - 1 / delay) / (1 - a)  # the weights rise while the lag is below this
        half = lax.fori_loop(0, 40, improve, 0 * a + 1)
        return {"half_life": half, "peak_lag": jnp.maximum(jnp.ceil(rising), 0)}


class EitherAdstock(GeometricAdstock):
    """Weibull adstock that is geometric at a `delay` of 0, and whose prior leans that way.

    The share still to come after k periods is exp(-(-k ln carryover)^shape), where the shape is
    1 + 4 `delay`. From lag 8 on the weights fall by a constant ratio, so they have no cut-off.
    """

    def parameters(self) -> list[Parameter]:
        return [*super().parameters(), Parameter("delay", lower=0.0, upper=1.0, starts=(0.1, 0.4))]

    def priors(self, per_week: Array) -> dict[str, Any]:
        from numpyro.distributions import Beta

        return super().priors(per_week) | {"delay": Beta(0.75, 3.0, validate_args=False)}

    def _weibull(self, params: Params) -> tuple[Any, Any]:
        """The reciprocal of the distribution's scale, and its shape."""
        a = params["carryover"]
        log = math.log(max(a, _TINY)) if isinstance(a, float) else jnp.log(jnp.maximum(a, _TINY))
        return -log, 1 + _STEEPEST * params["delay"]

    def _hazards(self, params: Params) -> list[Any]:
        """Minus the log of the share still to come, after 1 to `_TAIL` + 1 periods."""
        rate, shape = self._weibull(params)
        return [(k * rate) ** shape for k in range(1, _TAIL + 2)]

    def _profile(self, params: Params) -> tuple[list[Any], Any, Any]:
        """The weights before the tail, the tail's total weight, and its carry-over."""
        *hazards, beyond = self._hazards(params)
        to_come = [1.0, *(math.e**-hazard for hazard in hazards)]
        weights = [early - late for early, late in itertools.pairwise(to_come)]
        return weights, to_come[-1], math.e ** (hazards[-1] - beyond)

    def stocks(self, params: Params) -> tuple[list[list[Any]], list[Any]]:
        (weights, tail, kept), transition = self._profile(params), _shift(_TAIL + 1)
        transition[-1][-1] = kept
        return transition, [*weights, tail * (1 - kept)]

    steady_state = Adstock.steady_state

    def carry(self, params: Params, values: Array, before: Array) -> Array:
        """This is `_profile` with the lags along an axis, which makes a far smaller program."""
        rate, shape = (jnp.broadcast_to(x, values.shape[1:])[None] for x in self._weibull(params))
        lags = jnp.arange(1, _TAIL + 2, dtype=rate.dtype).reshape(-1, *[1] * (values.ndim - 1))
        hazards = (lags * rate) ** shape
        to_come = jnp.concatenate([jnp.ones_like(rate), jnp.exp(-hazards[:-1])])
        kept, late = jnp.exp(hazards[-2] - hazards[-1]), _continued(values, before, _TAIL)[:-_TAIL]
        tail = to_come[-1:] * GEOMETRIC.carry({"carryover": kept}, late, before)
        return _convolved(to_come[:-1] - to_come[1:], values, before) + tail

    def derived(self, params: Params) -> dict[str, Array]:
        (rate, shape), (*_, last, beyond) = self._weibull(params), self._hazards(params)
        early = math.log(2) ** (1 / shape) / rate
        late = _TAIL + (math.log(2) - last) / (beyond - last)
        weights = jnp.array(self.stocks(params)[1])
        return {
            "half_life": jnp.where(early <= _TAIL, early, late),
            "peak_lag": weights.argmax(axis=0).astype(weights.dtype),
        }


def _shift(size: int) -> list[list[Any]]:
    """The transition under which each stock passes whole to the one before it."""
    return [[int(j == i + 1) for j in range(size)] for i in range(size)]


def _continued(values: Array, before: Array, periods: int) -> Array:
    """A series, after some earlier periods in which it stood at `before`."""
    return jnp.concatenate([jnp.broadcast_to(before, (periods, *before.shape)), values])


def _convolved(weights: Array, values: Array, before: Array) -> Array:
    """The sum of a series at each lag times its weight, as a loop, which is quick to compile."""
    last = len(weights) - 1
    longer = _continued(values, before, last)

    def add(total: Array, lag: Array) -> tuple[Array, None]:
        lagged = lax.dynamic_slice_in_dim(longer, last - lag, len(values))
        return total + jnp.broadcast_to(weights[lag], values.shape[1:])[None] * lagged, None

    total = jnp.zeros(values.shape, jnp.result_type(weights, longer))
    return lax.scan(add, total, jnp.arange(len(weights)))[0]


class FiniteAdstock(Adstock):
    """An adstock whose effect ends after `max_lag` periods. A subclass supplies `profile`."""

    max_lag: int = 12

    def __check_init__(self) -> None:
        require_integer("max_lag", self.max_lag, 1)
        memory.require_states(self.max_lag, f"a max_lag of {self.max_lag:,}")

    @abc.abstractmethod
    def profile(self, params: Params) -> list[Any]:
        """Numbers in proportion to the weights at lags 0 to `max_lag`."""

    def stocks(self, params: Params) -> tuple[list[list[Any]], list[Any]]:
        return _shift(self.max_lag + 1), self.profile(params)

    def carry(self, params: Params, values: Array, before: Array) -> Array:
        profile = jnp.stack(jnp.broadcast_arrays(*self.profile(params)))
        return _convolved(profile / profile.sum(axis=0, keepdims=True), values, before)

    def derived(self, params: Params) -> dict[str, Array]:
        weights = jnp.stack(self.profile(params))
        arrived = jnp.append(0, weights.cumsum() / weights.sum())
        half = jnp.interp(0.5, arrived, jnp.arange(len(arrived), dtype=arrived.dtype))
        return {"half_life": half, "peak_lag": weights.argmax().astype(weights.dtype)}


class WeibullAdstock(FiniteAdstock):
    """Adstock in the shape of a Weibull distribution, which goes by the name "weibull".

    The share of the effect still to come after k periods is exp(-(k / lag_scale)^lag_shape).
    A shape of 1 is geometric decay, and a larger one peaks later and ends sooner.

    Attributes:
        max_lag: The last lag with any effect.

    Example:
        >>> weights = dm.models.WeibullAdstock().weights({"lag_scale": 2.0, "lag_shape": 2.0}, 3)
        >>> [round(weight, 2) for weight in weights.tolist()]
        [0.22, 0.41, 0.26]
    """

    def parameters(self) -> list[Parameter]:
        return [
            Parameter("lag_scale", lower=0.0, starts=(1.5,)),
            Parameter("lag_shape", lower=0.0, upper=10.0, starts=(1.3,)),
        ]

    def priors(self, per_week: Array) -> dict[str, Any]:
        from numpyro.distributions import LogNormal

        return {
            "lag_scale": LogNormal(jnp.log(1.5 * per_week), 0.7, validate_args=False),
            "lag_shape": LogNormal(0.25, 0.4, validate_args=False),
        }

    def profile(self, params: Params) -> list[Any]:
        scale, shape, lags = params["lag_scale"], params["lag_shape"], range(1, self.max_lag + 2)
        to_come = [1.0, *(math.e ** -((k / scale) ** shape) for k in lags)]
        return [early - late for early, late in itertools.pairwise(to_come)]


class BinomialAdstock(FiniteAdstock):
    """Meridian's binomial adstock, which goes by the name "binomial".

    With a `persistence` of a, the weight at lag k is in proportion to (1 - k / (max_lag + 1)) to
    the power 1/a - 1. It falls in a straight line at a = 0.5, and more slowly above that.

    Attributes:
        max_lag: The last lag with any effect.

    Example:
        >>> weights = dm.models.BinomialAdstock(max_lag=3).weights({"persistence": 0.5}, 5)
        >>> [round(weight, 2) for weight in weights.tolist()]
        [0.4, 0.3, 0.2, 0.1, 0.0]
    """

    def parameters(self) -> list[Parameter]:
        return [Parameter("persistence", lower=0.0, upper=1.0, starts=(0.15, 0.5))]

    def priors(self, per_week: Array) -> dict[str, Any]:
        from numpyro.distributions import Beta

        return {"persistence": Beta(1.0, 3.0, validate_args=False)}

    def profile(self, params: Params) -> list[Any]:
        power, count = 1 / params["persistence"] - 1, self.max_lag + 1
        return [math.e ** (power * math.log1p(-k / count)) for k in range(count)]


GEOMETRIC = GeometricAdstock()
ADSTOCKS = {
    "geometric": GEOMETRIC,
    "delayed": DelayedAdstock(),
    "either": EitherAdstock(),
    "weibull": WeibullAdstock(),
    "binomial": BinomialAdstock(),
}


def as_adstock(adstock: str | Adstock) -> Adstock:
    """An adstock, given as itself or by its name."""
    if isinstance(adstock, Adstock):
        return adstock
    one_of("adstock", adstock, tuple(ADSTOCKS))
    return ADSTOCKS[adstock]
