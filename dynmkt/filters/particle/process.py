"""Any system and its data, in the one form that the particle methods read."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float

from dynmkt.errors import InputError
from dynmkt.filters.driver import prepare
from dynmkt.filters.engines.linearised import Perturbed
from dynmkt.filters.particle.particle_step import Noise, Observation
from dynmkt.systems.linalg import matvec
from dynmkt.systems.linear import LinearGaussian
from dynmkt.systems.nonlinear import Nonlinear
from dynmkt.systems.observed import Observed


class Process(NamedTuple):
    """A system and its data. A `lead` becomes an extra first period, with nothing observed."""

    system: Nonlinear
    family: Observed | None
    y: Float[Array, "time n"]
    lead: int
    proper: Bool[Array, ""]

    @classmethod
    def of(cls, source: Any, y: Any) -> "Process":
        family, term = source if isinstance(source, Observed) else None, None
        system = source if family is None else family.system
        if isinstance(system, Perturbed):
            system, term = system.linear, system.term
        if not isinstance(system, LinearGaussian | Nonlinear):
            raise InputError(
                f"Particles need states that are numbers, and those of {type(system).__name__} "
                "are not."
            )
        diffuse, proper = getattr(system, "diffuse", None), jnp.asarray(True)
        if diffuse is not None:
            if not isinstance(diffuse, Tracer) and np.any(diffuse):
                raise InputError("A diffuse start cannot be sampled. Give an initial_cov.")
            proper = ~jnp.any(diffuse != 0)
        system, y = prepare(system, y)
        if isinstance(system, LinearGaussian):
            system = _as_nonlinear(system, len(y), term)
        if not system.lead:
            return cls(system, family, y, 0, proper)
        return cls(system.unled(), family, jnp.vstack([y[:1] + jnp.nan, y]), 1, proper)

    def joined(self, states: Array, start: Array) -> Float[Array, "time m"]:
        """A trajectory as a row for each of this process's periods."""
        if states.shape != (shape := (len(self.y) - self.lead, self.system.states)):
            raise InputError(f"The path's states have shape {states.shape}; it must be {shape}.")
        return (jnp.vstack([start, states]) if self.lead else states).astype(self.y.dtype)

    @property
    def noisy(self) -> Bool[Array, ""]:
        """Whether every state has noise of its own, and every normal observation."""
        system = self.system

        def full_rank(t: Array) -> Array:
            now = system.at(t)
            covs = [jnp.where(t > 0, now.state_cov, system.initial_cov)]
            if self.family is None:
                covs.append(system.obs_noise(system.initial_mean, now, self.y.shape[1]))
            return jnp.concatenate([Noise.of(cov).wide for cov in covs]).all()

        return jnp.all(jax.vmap(full_rank)(jnp.arange(len(self.y))) | jnp.isnan(self.y).all(axis=1))

    def log_density(self, path: Float[Array, "time m"]) -> Float[Array, ""]:
        """The joint log density of a path and the data, in discrete time."""
        system, seen = self.system, ~jnp.isnan(self.y)

        def normal(x: Array, mean: Array, cov: Array) -> Array:
            return Noise.of(cov).log_density(x, mean)

        def moved(t: Array) -> Array:
            now = system.at(t)
            return normal(path[t], system.move(path[t - 1], now), now.state_cov)

        def observed(t: Array, y: Array, seen: Array) -> Array:
            return Observation(system, self.family, system.at(t), y, seen).log_density(path[t])

        times = jnp.arange(len(path))
        total = normal(path[0], system.initial_mean, system.initial_cov)
        total += jax.vmap(moved)(times[1:]).sum()
        total += jax.vmap(observed)(times, jnp.where(seen, self.y, 0), seen).sum()
        return jnp.where(system.valid() & self.proper, total, -jnp.inf)


def _as_nonlinear(system: LinearGaussian, periods: int, term: Any) -> Nonlinear:
    def move(x: Array, values: Mapping[str, Any]) -> Array:
        moved = matvec(values["transition"], x) + values["state_intercept"]
        return moved if term is None else moved + term(values["t"], x)

    def observe(x: Array, values: Mapping[str, Any]) -> Array:
        return matvec(values["design"], x) + values["obs_intercept"]

    ranks = {"transition": 2, "state_intercept": 1, "design": 2, "obs_intercept": 1}
    arrays = {name: getattr(system, name) for name in ranks}
    varying = {name: array for name, array in arrays.items() if array.ndim > ranks[name]}
    cov = system.state_cov
    return Nonlinear(
        transition=move,
        observation=observe,
        state_cov=cov if cov.ndim == 2 else cov.at[0].set(0),  # entry 0 is never read
        obs_cov=system.obs_cov,
        initial_mean=system.initial_mean,
        initial_cov=system.initial_cov,
        params={name: array for name, array in arrays.items() if name not in varying},
        inputs=varying | {"t": jnp.arange(periods)},
    )
