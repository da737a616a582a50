"""A model that is bound to its data, with pure functions of its named parameters."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.embedding import fitting
from dynmkt.embedding.arguments import Values, as_array, check_names, in_order, shaped
from dynmkt.errors import InputError, listing, require_integer
from dynmkt.estimation.optimize import Optimum
from dynmkt.forecasting import prediction
from dynmkt.models import Inputs, Model
from dynmkt.models.base.readout import state_paths
from dynmkt.models.base.scale import takes_logs
from dynmkt.models.wrappers.curves import class_name
from dynmkt.runtime.arithmetic import full_precision

_BY_PERIOD = "Give one value for each period. For a stack, you may give a row for each series."
_BY_SERIES = "Give one value, or one for each series of a stack. Use jax.vmap for any other batch."


class Forecast(NamedTuple):
    """The outcome in its own units, as (periods,) or for several outcomes (periods, outcomes).

    Attributes:
        mean: The expected outcome. It is NaN where the data leave a state unknown.
        lower, upper: The ends of the 95% interval, which takes the parameters as known.

    Example:
        >>> model = dm.models.Structural("donations", blocks=dm.models.Level())
        >>> bound = dm.bind(model, dm.demo_data().query("province == 'Alberta'"))
        >>> bound.forecast(bound.params, 4).mean.shape
        (4,)
    """

    mean: Float[Array, "periods *n"]
    lower: Float[Array, "periods *n"]
    upper: Float[Array, "periods *n"]


class Paths(NamedTuple):
    """The paths that `fit.states` shows, given all the data, on the scale of the model's system.

    Attributes:
        mean, variance: By name, a path's mean and variance in each period.

    Example:
        >>> model = dm.models.Structural("donations", blocks=dm.models.Level())
        >>> bound = dm.bind(model, dm.demo_data().query("province == 'Alberta'"))
        >>> list(bound.smooth(bound.params).mean)
        ['level']
    """

    mean: dict[str, Float[Array, " time"]]
    variance: dict[str, Float[Array, " time"]]


@dataclass(frozen=True, eq=False)
class Constant:
    """A model as the static part of a pytree. Its fields need not be hashable."""

    model: Model
    keys: tuple[Any, ...]

    def __hash__(self) -> int:
        return hash(type(self.model))

    def __eq__(self, other: Any) -> bool:
        if not (isinstance(other, Constant) and self.keys == other.keys):
            return False
        with jax.ensure_compile_time_eval():
            return self.model is other.model or bool(eqx.tree_equal(self.model, other.model))


# It is no Equinox module, since `jax.jit` could not take the methods of one.
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Bound:
    """A model with its data, as a JAX pytree. `dm.bind` and `Result.bind` make one.

    Its methods are pure functions of `params`, a dictionary of every parameter by name in the
    data's units. They work under `jit`, `vmap` and `grad`, in JAX's current precision.

    A stack of series has a leading axis in every array. Its methods map over that axis, and take
    each parameter as one value for all series or as one for each. `jax.vmap` can map over it too.

    Attributes:
        y: The outcomes in their own units, as (time, outcomes), with NaN for blanks and padding.
        inputs: The media and controls, with the scales and facts of the training data.
        params: A fit's estimates, or else rough values from which to start.
        train: The number of periods that `loglik` and `fit` use. Later ones are the holdout.
        extent: The number of periods after which a forecast starts.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"])
        >>> regions = dm.bind(model, dm.demo_data(), by="province")
        >>> regions.loglik(regions.params).shape, regions.series("Alberta").y.ndim
        ((5,), 2)
    """

    y: Float[Array, "*series time n"]
    inputs: Inputs
    params: dict[str, Any]
    train: Any
    extent: Any
    _constant: Constant = field(metadata={"static": True})

    def __repr__(self) -> str:
        *stack, periods, _ = self.y.shape
        return (
            f"<Bound {class_name(self.model)}: {math.prod(stack):,} series of {periods:,} periods>"
        )

    @property
    def model(self) -> Model:
        """The model, with any wildcards expanded and its calendar settled."""
        return self._constant.model

    @property
    def keys(self) -> tuple[Any, ...]:
        """The key of each series of a stack, in order."""
        return self._constant.keys

    @property
    def data(self) -> dict[str, Any]:
        """Each outcome and input by its column's name, as (time,), with its blanks filled."""
        periods, outcomes = self.y.shape[-2], enumerate(self.model.outcomes)
        inputs = {name: values[..., -periods:] for name, values in self.inputs.columns.items()}
        return {name: self.y[..., i] for i, name in outcomes} | inputs

    def series(self, key: Any) -> "Bound":
        """One series of a stack."""
        if self.y.ndim < 3 or key not in self.keys:
            raise InputError(f"No series has the key {key!r}. The keys are {listing(self.keys)}.")
        single = jax.tree.map(lambda leaf: leaf[self.keys.index(key)], self)
        return replace(single, _constant=Constant(self.model, ()))

    def with_data(self, data: Values) -> "Bound":
        """The same model with other values of some columns, which may be traced.

        The scales and facts stay those of the training data, so the parameters keep their meaning.
        """
        old = self.data
        check_names("column", data, old, ())
        new = {
            name: shaped(name, data.get(name, old[name]), old[name].shape, _BY_PERIOD)
            for name in old
        }
        columns = {
            name: jnp.concatenate([values[..., : self.model.lag], new[name]], axis=-1)
            for name, values in self.inputs.columns.items()
        }
        y = jnp.stack([new[name] for name in self.model.outcomes], axis=-1)
        return replace(self, y=y, inputs=replace(self.inputs, columns=columns))

    def system(self, params: Values) -> Any:
        """The state-space system, for `dm.filters`. That of a log outcome describes ln y."""
        return self._each(_system, self._complete(params))

    def loglik(self, params: Values) -> Float[Array, "*series"]:
        """The log-likelihood of the training periods, which a fit reports. It is -∞ if that fails.

        Diffuse states are allowed, so `numpyro.factor("sales", bound.loglik(params))` puts any
        model into a NumPyro model.
        """
        return self._each(_loglik, self._complete(params))

    def smooth(self, params: Values) -> Paths:
        """The mean and variance of each of the model's paths, given all the data."""
        return self._each(_smooth, self._complete(params))

    def forecast(
        self, params: Values, periods: int | None = None, future: Values | None = None
    ) -> Forecast:
        """The outcome after the data end.

        Args:
            params: Every parameter by name.
            periods: How far to forecast. By default it is the length of the arrays in `future`.
                Under `jit` it must be static.
            future: By column, an input's value in each coming period, or one value for all. Every
                control is needed. A channel that is left out stays at its training mean.
                The forecast is NaN from the first period whose spend is negative or NaN.
        """
        if hasattr(periods, "keys"):
            raise InputError("The second argument is the number of periods. Name `future=`.")
        model, future = self.model, {} if future is None else dict(future)
        roles = model.column_roles
        needed = (c for c in model.controls if c not in roles.constants + roles.modifiers)
        check_names("future input", future, self.inputs.columns, tuple(needed))
        future = {name: as_array(name, values) for name, values in future.items()}
        lengths = (values.shape[-1] for values in future.values() if values.ndim)
        if (periods := next(lengths, None) if periods is None else periods) is None:
            raise InputError("A forecast needs arrays of future inputs, or a number of periods.")
        require_integer("periods", periods, 1)
        shape = (*self.y.shape[:-2], periods)
        means = {
            name: jnp.asarray(self.inputs.mean(name))[..., None] for name in self.inputs.columns
        }
        future = {
            name: shaped(name, values, shape, _BY_PERIOD)
            for name, values in (means | future).items()
        }
        # The time rides along to give the length, as a model may have no inputs.
        return self._each(_forecast, self._complete(params), future, jnp.zeros(shape))

    def fit(self, start: Values | None = None, fixed: Values | None = None) -> Optimum:
        """The maximum of the likelihood, with implicit gradients in the data and in `fixed`.

        A model that needs its priors, such as `MarketingMix`, gets its posterior's mode.

        Args:
            start: Every parameter by name, to climb from there alone. By default the search starts
                from the best peaks of a grid, as `dm.fit` does.
            fixed: Values of parameters that are not to be estimated.

        Returns:
            An `Optimum`. Check its `status`, since a failure to converge raises no error.
        """
        check_names("parameter", fixed := fixed or {}, self.params, ())
        fixed = {name: self._by_series(name, value) for name, value in fixed.items()}
        return self._each(
            _fit, None if start is None else self._complete({**start, **fixed}), fixed
        )

    def _by_series(self, name: str, value: Any) -> Array:
        keys = self.keys if self.y.ndim == 3 else ()
        return shaped(name, in_order(name, value, keys), self.y.shape[:-2], _BY_SERIES)

    def _complete(self, params: Values) -> dict[str, Array]:
        if not isinstance(params, Mapping):
            raise InputError("Give the parameters as a dictionary by name, like `bound.params`.")
        check_names("parameter", params, self.params, tuple(self.params))
        return {name: self._by_series(name, value) for name, value in params.items()}

    def _each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return _mapped(function, jax.tree.map(_in_precision, self), *arguments)


@eqx.filter_jit  # without it, every call outside a `jit` would compile its loops anew
def _mapped(function: Callable[..., Any], bound: Bound, *arguments: Any) -> Any:
    for _ in bound.y.shape[:-2]:
        function = jax.vmap(function)
    with full_precision():
        return function(bound, *arguments)


def _in_precision(values: Any) -> Array:
    return jnp.asarray(
        values, float if jnp.issubdtype(jnp.result_type(values), jnp.floating) else int
    )


def _has_bad_spend(model: Model, columns: Values, periods: int) -> Bool[Array, " periods"]:
    """Whether each of the last periods has a negative or NaN spend, which a curve would hide."""
    is_bad = jnp.zeros(periods, bool)
    for channel in model.media:
        is_bad |= ~(columns[channel][-periods:] >= 0)
    return is_bad


def _observed(bound: Bound, end: Any) -> Float[Array, "time n"]:
    """The outcomes before period `end`, as the model's engine takes them."""
    seen = (jnp.arange(len(bound.y), dtype=end.dtype) < end)[:, None] & ~jnp.isnan(bound.y)
    if not takes_logs(bound.model):
        return jnp.where(seen, bound.y, jnp.nan)
    # An outcome with no logarithm must fail, and not pass for a blank.
    return jnp.where(seen, jnp.log(jnp.where(seen, jnp.maximum(bound.y, 0), 1)), jnp.nan)


def _system(bound: Bound, params: Values) -> Any:
    return bound.model.system(params, bound.inputs)


def _loglik(bound: Bound, params: Values) -> Array:
    value = bound.model.engine.loglik(_system(bound, params), _observed(bound, bound.train))
    is_used = jnp.arange(len(bound.y), dtype=bound.train.dtype) < bound.train
    is_bad = is_used & _has_bad_spend(bound.model, bound.inputs.columns, len(bound.y))
    return jnp.where(is_bad.any(), -jnp.inf, value)


def _smooth(bound: Bound, params: Values) -> Paths:
    model, y = bound.model, _observed(bound, bound.extent)
    paths = state_paths(model, params, bound.inputs, y) if model.states() else {}
    if not paths:
        system = _system(bound, params)
        count = len(model.engine.history(system, y, None).states[0])
        weights = jnp.tile(jnp.eye(count, dtype=y.dtype), (len(y), 1, 1))
        mean, variance = model.engine.signals(system, y, weights)
        paths = {f"state[{i}]": (mean[:, i], variance[:, i]) for i in range(count)}
    return Paths(*({name: path[i] for name, path in paths.items()} for i in (0, 1)))


def _forecast(bound: Bound, params: Values, future: Values, ahead: Array) -> Forecast:
    model, inputs, periods = bound.model, bound.inputs, len(ahead)

    def continued(name: str) -> Array:
        values = jnp.pad(inputs.columns[name], (0, periods), mode="edge")
        return lax.dynamic_update_slice_in_dim(values, future[name], bound.extent + model.lag, 0)

    y = jnp.pad(_observed(bound, bound.extent), ((0, periods), (0, 0)), constant_values=jnp.nan)
    time = inputs.time[0] + jnp.arange(len(y), dtype=y.dtype)
    inputs = replace(inputs, time=time, columns={name: continued(name) for name in future})
    values = jnp.stack([params[p.name] for p in model.parameters()])
    window = jnp.arange(periods, dtype=bound.extent.dtype) + bound.extent
    band = prediction.band_within(model, values, inputs, y, window)
    is_spoilt = jnp.cumsum(_has_bad_spend(model, future, periods), dtype=int) > 0
    band = (jnp.where(is_spoilt[:, None], jnp.nan, end) for end in band)
    return Forecast(*(end[:, 0] if len(model.outcomes) == 1 else end for end in band))


def _fit(bound: Bound, start: Values | None, fixed: Values) -> Optimum:
    return fitting.fit(bound.model, _observed(bound, bound.train), bound.inputs, start, fixed)
