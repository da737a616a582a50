"""Default priors, and the unbounded coordinates in which parameters are sampled."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import distributions as dist

from dynmkt.models import Inputs, Parameter

_T_DF, _SPREAD = 3, 2.5


def default(parameter: Parameter, inputs: Inputs) -> dist.Distribution:
    lower, upper, unit = parameter.lower, parameter.upper, parameter.unit(inputs)
    if parameter.is_variance:  # a half-normal standard deviation
        typical = 3 * max(parameter.starts, default=0) or 1
        return dist.Gamma(0.5, 0.5 / (typical * unit), validate_args=False)
    if math.isfinite(upper - lower):
        return dist.Uniform(lower, upper, validate_args=False)
    edge = next((end for end in (lower, upper) if math.isfinite(end)), 0.0)
    return dist.StudentT(_T_DF, edge, _SPREAD * unit, validate_args=False)


class Coordinate(NamedTuple):
    """A parameter under a prior, cut to the range that both allow. None is an open end."""

    prior: Any
    lower: Any
    upper: Any
    unit: Any

    @classmethod
    def of(cls, parameter: Parameter, prior: Any, inputs: Inputs) -> "Coordinate":
        prior = default(parameter, inputs) if prior is None else prior

        def end(declared: float, name: str, tighter: Any) -> Any:
            support = getattr(prior.support, name, None)
            if support is None:
                return declared if math.isfinite(declared) else None
            return tighter(declared, support)

        lower = end(parameter.lower, "lower_bound", jnp.maximum)
        upper = end(parameter.upper, "upper_bound", jnp.minimum)
        return cls(prior, lower, upper, parameter.unit(inputs))

    def value(self, z: Array) -> Array:
        if self.lower is None:
            return self.unit * z if self.upper is None else self.upper - self.unit * jnp.exp(-z)
        if self.upper is None:
            return self.lower + self.unit * jnp.exp(z)
        return self.lower + (self.upper - self.lower) * jax.nn.sigmoid(z)

    def place(self, value: Array, inset: Any = 1e-14) -> Array:
        """The z of a value, which is first brought inside the range."""
        if self.lower is None and self.upper is None:
            return value / self.unit
        if self.lower is None or self.upper is None:
            sign, edge = (1, self.lower) if self.upper is None else (-1, self.upper)
            assert edge is not None
            return sign * jnp.log(jnp.maximum(sign * (value - edge) / self.unit, inset))
        share = (value - self.lower) / (self.upper - self.lower)
        return jax.scipy.special.logit(jnp.clip(share, inset, 1 - inset))

    def times(self, z: Array, log: Array) -> Array:
        """The z of exp(log) times z's value. One between two bounds has no scale, and stays."""
        if self.lower is None:
            return z * jnp.exp(log) if self.upper is None else z - log
        return z + log if self.upper is None else z

    def log_density(self, z: Array) -> Array:
        value, slope = jax.jvp(self.value, (z,), (jnp.ones_like(z),))
        return self.prior.log_prob(value) + jnp.log(slope)


class Coordinates(eqx.Module):
    """Many parameters' coordinates, stacked by kind, so that each kind compiles once."""

    kinds: list[Coordinate]
    places: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, items: Sequence[Coordinate], dtype: Any) -> "Coordinates":
        def stack(*leaves: Any) -> Array:
            return jnp.array(leaves, dtype)

        places = defaultdict(list)
        for i, coordinate in enumerate(items):
            leaves, structure = jax.tree.flatten(coordinate)
            places[structure, *map(jnp.shape, leaves)].append(i)
        kinds = [jax.tree.map(stack, *(items[i] for i in group)) for group in places.values()]
        return cls(kinds, tuple(map(tuple, places.values())))

    def map(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """`function(coordinate, *entries)` for each, from and to arrays that lead with them."""
        if not self.kinds:
            return arrays[0]
        by_kind = [
            jax.vmap(function)(kind, *(_entries(array, group) for array in arrays))
            for kind, group in zip(self.kinds, self.places, strict=True)
        ]
        order = np.argsort(np.concatenate(self.places))
        return jax.tree.map(lambda *parts: _entries(jnp.concatenate(parts), order), *by_kind)


def _entries(array: Array, places: Any) -> Array:
    return (
        jnp.asarray(array).at[np.array(places)].get(unique_indices=True, mode="promise_in_bounds")
    )
