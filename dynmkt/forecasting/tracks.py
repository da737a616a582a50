"""Filtered paths of the states that drift, and the outcomes that follow from extending them.

An origin is a number of periods seen. Each function handles one series of a nonlinear model.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.filters.driver import Run
from dynmkt.models import Inputs, Model
from dynmkt.runtime.vmap import chunked_vmap
from dynmkt.systems import Nonlinear
from dynmkt.systems.simulation import wander

_PATHS = 2048
_KINSHIP = 0.96  # the correlation of a reverting state's first value with its mean


class Source(NamedTuple):
    """A fitted series. y is on the model's scale."""

    model: Model
    params: Any
    inputs: Inputs
    y: Any

    @property
    def system(self) -> Nonlinear:
        return self.model.system(self.model.named(self.params), self.inputs)

    def run(self, system: Nonlinear, keep: Any) -> Run:
        return self.model.engine.run(system, self.y, keep)  # pyright: ignore


class Track(NamedTuple):
    """The filtered means; for the extended states, their covariance and that of a period's step."""

    mean: Any
    cov: Any
    step: Any


def extended(model: Model) -> np.ndarray:
    """The positions of the states whose paths are extended."""
    return np.flatnonzero([state.extended for state in model.states()])


def track(model: Model, params: Array, inputs: Inputs, y: Array) -> Track:
    source, block = Source(model, params, inputs, y), np.ix_(*[extended(model)] * 2)
    system = source.system
    mean, cov = source.run(system, lambda at: (at.filtered.mean, at.filtered.cov[block])).kept
    mean_gap = 1 if model.column_roles.clock is None else inputs.mean(model.column_roles.clock)
    return Track(mean, cov, mean_gap * system.at(1).state_cov[block])


def reverting(source: Source, rate: Array, steps: Array, noise: Array) -> tuple[Array, Array]:
    """The filtered means and the likelihood's terms, if the extended states revert at this rate.

    Their unknown means join the end of the state. `steps` multiplies their steps' variance, and
    `noise` that of the observations.
    """
    system, places, model = source.system, extended(source.model), source.model
    m, d = system.states, len(places)
    rate = rate / source.inputs.scale(model.column_roles.clock or "")

    def transition(x: Array, values: Any) -> Array:
        pull = (x[m:] - x[places]) * (-jnp.expm1(-rate) if system.gaps is None else rate)
        moved = jnp.asarray(system.transition(x[:m], values)).at[places].add(pull)
        return jnp.append(moved, x[m:] * (system.gaps is None))

    def obs_cov(x: Array, values: Any) -> Array:
        return noise * system.obs_cov(x[:m], values)

    copies, is_mean = np.append(np.arange(m), places), np.arange(m + d) >= m
    cov = system.initial_cov[np.ix_(copies, copies)]
    # The mean of a state with a known start is as uncertain as its walk over a hundred periods.
    walked = jnp.pad(100 * system.at(1).state_cov[places, places], (m, 0))
    cov += jnp.diag(jnp.where(jnp.diagonal(cov) == 0, walked, 0))
    scale = jnp.ones(m, cov.dtype).at[places].set(jnp.sqrt(steps))
    ends = [(0, 0)] * (system.state_cov.ndim - 2) + [(0, d)] * 2
    grown = jnp.pad(system.state_cov * jnp.outer(scale, scale), ends)
    changes = {
        "transition": transition,
        "observation": lambda x, values: system.observation(x[:m], values),
        "state_cov": grown,
        "obs_cov": obs_cov if callable(system.obs_cov) else noise * system.obs_cov,
        "initial_mean": system.initial_mean[copies],
        "initial_cov": cov * np.where(is_mean[:, None] == is_mean[None], 1, _KINSHIP),
    }
    unchanged = {
        n: getattr(system, n) for n in ("params", "inputs", "gaps", "substeps", "reset", "lead")
    }
    larger = Nonlinear(**changes, **unchanged)
    return source.run(larger, lambda at: (at.filtered.mean, at.evidence.loglik)).kept


def roll(
    source: Source, x0: Array, origin: Array, path: Float[Array, "ahead d"], free: Bool[Array, ""]
) -> tuple[Float[Array, "ahead n"], Float[Array, "ahead d"]]:
    """The outcomes and the extended states after an origin, with no noise.

    Those states follow `path`, or if `free` the model's own transition.
    """
    system, places = source.system, extended(source.model)

    def step(x: Array, xs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        def steered(x: Array) -> Array:
            return x.at[places].set(jnp.where(free, x[places], xs[1]))

        now = system.at(xs[0])
        x = steered(system.move(x if system.gaps is None else steered(x), now))
        return x, (system.observe(x, now), x[places])

    return lax.scan(step, x0, (origin + jnp.arange(len(path)), path))[1]


def futures(
    shared: tuple[Model, int],
    points: Float[Array, "draw p"],
    inputs: Inputs,
    y: Array,
    origin: Array,
    seed: Array,
) -> Float[Array, "path ahead n"]:
    """Simulated outcomes after an origin: from the filter's last belief, with all the noise."""
    (model, periods), key = shared, jax.random.wrap_key_data(seed, impl="threefry2x32")

    def simulate(params: Array, keys: Array) -> Array:
        system = Source(model, params, inputs, y).system
        mean, cov = model.engine.belief(system, y, origin - 1)  # pyright: ignore

        def draw(key: Array) -> Array:
            return wander(system, mean, cov, origin - 1, periods + 1, key)[1][1:]

        return chunked_vmap(draw, keys, footprint=periods * system.states * system.kicks)

    keys = jax.random.split(key, (len(points), _PATHS // len(points)))
    paths = lax.map(lambda pair: simulate(*pair), (points, keys))
    return paths.reshape(-1, *paths.shape[2:])
