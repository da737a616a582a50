"""A linear Gaussian system as a NumPyro distribution."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from dynmkt.errors import InputError
from dynmkt.filters import loglik, sample_states
from dynmkt.systems import LinearGaussian, simulate


class _RealOrMissing(constraints.ParameterFreeConstraint):
    def __call__(self, x: Any) -> Any:
        return ~jnp.isinf(x)

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.zeros_like(prototype)


class StateSpace(Distribution):
    """The NumPyro distribution of a system's observations, with its states integrated out.

    An event is (time,) for one observed series, and otherwise (time, observed). NaN marks a missing
    value. A system built under `jax.vmap` is a batch, which a plate can index.

    Args:
        system: The linear Gaussian system. It needs an `initial_cov`, since a diffuse start has no
            distribution.
        periods: The number of periods, which is needed if nothing in the system varies in time.
        validate_args: Whether NumPyro checks that values lie in the support.

    Attributes:
        system: The system that was given.

    Example:
        >>> level = dm.LinearGaussian(
        ...     transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0, initial_cov=4.0
        ... )
        >>> round(float(dm.bayes.StateSpace(level, 3).log_prob(np.array([1.0, 2.0, 4.0]))), 2)
        -6.22
    """

    pytree_data_fields = ("system",)

    def __init__(
        self, system: LinearGaussian, periods: int | None = None, *, validate_args: Any = None
    ) -> None:
        if system.diffuse is not None:
            raise InputError("A diffuse start has no distribution. Give the system an initial_cov.")
        batch = system.initial_mean.shape[:-1]
        item = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[len(batch) :], a.dtype), system)
        if (periods := item.check(periods)) is None:
            raise InputError("Nothing in the system varies in time, so give the number of periods.")
        self.system = system
        event = (periods,) if system.observed == 1 else (periods, system.observed)
        super().__init__(batch, event, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return constraints.independent(_RealOrMissing(), len(self.event_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The Kalman likelihood, or -∞ if the filter fails."""
        return self._each(lambda system, y, _: loglik(system, y), (), value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        def draw(system: LinearGaussian, _: Array, key: PRNGKeyArray) -> Array:
            return simulate(system, key, self.event_shape[0]).observations.reshape(self.event_shape)

        return self._each(draw, sample_shape, jnp.zeros(self.event_shape, int), key)

    def sample_states(self, key: Any, value: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of the states given the observations, as (..., time, states)."""
        return self._each(lambda *args: sample_states(*args).states, sample_shape, value, key)

    def _each(
        self, function: Callable[..., Array], lead: tuple[int, ...], value: Any, key: Any = None
    ) -> Array:
        value, event, batch = jnp.asarray(value), self.event_shape, self.batch_shape
        if value.shape[-len(event) :] != event:
            raise InputError(f"The observations have shape {value.shape}; it must end in {event}.")
        shape = (*lead, *jnp.broadcast_shapes(batch, value.shape[: -len(event)]))

        def flat(array: Array, core: tuple[int, ...]) -> Array:
            return jnp.broadcast_to(array, shape + core).reshape(math.prod(shape), *core)

        # A lone system stays unbatched, so that its covariances are computed once.
        system = jax.tree.map(lambda a: flat(a, a.shape[len(batch) :]) if batch else a, self.system)
        keys = None if key is None else jax.random.split(key, int(math.prod(shape)))
        outputs = jax.vmap(function, (0 if batch else None, 0, 0))(system, flat(value, event), keys)
        return outputs.reshape(shape + outputs.shape[1:])
