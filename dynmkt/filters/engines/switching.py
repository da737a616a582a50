"""The filter of a `Switching` system, and its engine.

Through missing periods it carries the outcome's mean and variance in each regime. Forecast moments
are so exact, as is the likelihood unless two outcomes in a row are missing.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from dynmkt.errors import InputError
from dynmkt.filters.belief import Evidence
from dynmkt.filters.driver import Moment, Run, run
from dynmkt.filters.engines.base import Engine, Prediction, Score, refuse_minimax
from dynmkt.filters.linear.kalman_step import LOG_2PI
from dynmkt.filters.nonlinear.markov import Regimes, regimes, weigh
from dynmkt.filters.smoothing import Path
from dynmkt.systems.linalg import vecmat
from dynmkt.systems.simulation import Simulation
from dynmkt.systems.switching import Switching


class _Mixture(NamedTuple):
    """The outcome's distribution: by regime after an update, and by pair of regimes before one."""

    weight: Array
    mean: Array
    variance: Array
    started: Bool[Array, ""]

    def merged(self, axis: int | None) -> "_Mixture":
        weight = self.weight.sum(axis, keepdims=True)
        share = self.weight / jnp.where(weight > 0, weight, 1)
        mean = jnp.sum(share * self.mean, axis, keepdims=True)
        variance = jnp.sum(share * (self.variance + (self.mean - mean) ** 2), axis)
        return _Mixture(weight.squeeze(axis), mean.squeeze(axis), variance, self.started)

    def log_density(self, y: Array, seen: Array) -> Array:
        scored = seen & self.started
        variance = jnp.where(scored, self.variance, 1)
        return jnp.where(
            scored, -(LOG_2PI + jnp.log(variance) + (y - self.mean) ** 2 / variance) / 2, 0
        )


class _Steps(eqx.Module):
    def start(self, system: Switching) -> _Mixture:
        weight = system.initial[:, None] * system.transition
        return _Mixture(weight, 0 * weight, 0 * weight, jnp.asarray(False))

    def update(
        self, state: _Mixture, now: Switching, y: Array, seen: Array
    ) -> tuple[_Mixture, Evidence]:
        weight, term = weigh(state.weight, state.log_density(y[0], seen[0]))
        pooled, regime, scored = (
            state.merged(None),
            state._replace(weight=weight).merged(0),
            seen & state.started,
        )
        mean, variance = jnp.where(seen, y, regime.mean), jnp.where(seen, 0, regime.variance)
        precision = jnp.where(scored, 1 / jnp.where(scored, pooled.variance, 1), 0)
        evidence = Evidence(term, y - pooled.mean, precision, jnp.int32(0), jnp.ones_like(term))
        return _Mixture(regime.weight, mean, variance, state.started | seen[0]), evidence

    def predict(self, state: _Mixture, now: Switching) -> _Mixture:
        return _Mixture(
            state.weight[:, None] * now.transition,
            jnp.outer(state.mean, now.carryover) + now.intercept[None],
            jnp.outer(state.variance, now.carryover**2) + now.variance[None],
            state.started,
        )


def _run(system: Switching, y: Array, inverse_gamma: Any, keep: Any) -> Run:
    refuse_minimax(inverse_gamma)
    return run(_Steps(), system, y, keep)


class SwitchingEngine(Engine):
    """Its one state is the outcome. Projections average over the regimes."""

    gaussian: ClassVar[bool] = False
    linear: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return "Hamilton filter"

    def score(self, system: Any, y: Array, inverse_gamma: Any = None) -> Score:
        out = _run(system, y, inverse_gamma, lambda at: at.evidence.loglik)
        return Score(out.loglik, out.kept, out.squares, jnp.sum(~jnp.isnan(y)) - 1, out.margin)

    def predict(self, system: Any, y: Array, inverse_gamma: Any = None) -> Prediction:
        def keep(at: Moment) -> tuple[Array, Array, Array]:
            pooled, evidence = at.before.merged(None), at.evidence
            residual = jnp.where(
                evidence.precision > 0, evidence.innovation * evidence.precision**0.5, jnp.nan
            )
            return (
                pooled.mean[None],
                jnp.where(pooled.started, pooled.variance, jnp.inf)[None],
                residual,
            )

        out = _run(system, y, inverse_gamma, keep)
        return Prediction(*out.kept, status=out.status)

    def regimes(self, system: Switching, y: Float[Array, "time 1"]) -> Regimes:
        before, seen = _run(system, y, None, lambda at: at.before).kept, ~jnp.isnan(y[:, 0])
        density = jax.vmap(_Mixture.log_density)(before, jnp.where(seen, y[:, 0], 0), seen)
        return regimes(system.initial, system.transition, density)

    def total_variance(self, system: Any, y: Array, weights: Array) -> Float[Array, ""]:
        parts = _run(system, y, None, lambda at: at.after).kept
        centres = jax.vmap(lambda part: part.merged(None).mean)(parts)

        def step(
            sums: tuple[Array, Array], xs: tuple[Any, ...]
        ) -> tuple[tuple[Array, Array], Array]:
            """By regime j, E[S; j] and E[S y; j] for the centred sum S so far."""
            (weight, mean, variance, _), centre, intercept, w = xs
            alone, paired = (vecmat(x, system.transition) for x in sums)
            paired = system.carryover * paired + intercept * alone
            cross = weight * (variance + mean * (mean - centre))
            term = w * jnp.sum(2 * paired + w * weight * (variance + (mean - centre) ** 2))
            return (alone + w * weight * (mean - centre), paired + w * cross), term

        zero = jnp.zeros_like(system.carryover)
        return lax.scan(step, (zero, zero), (parts, centres, system.intercept, weights[:, 0]))[
            1
        ].sum()

    def simulate(
        self, system: Any, key: PRNGKeyArray, periods: int, initial_state: Any = None
    ) -> Simulation:
        """The simulation's states are the regimes."""
        if initial_state is None:
            raise InputError(
                "A model with regimes takes its first outcome as given, so give initial_state."
            )

        def step(carry: tuple[Array, Array], xs: tuple[Array, Array]) -> tuple[Any, Any]:
            pick, shock = jax.random.split(xs[1])
            j = jax.random.categorical(pick, jnp.log(system.transition[carry[0]]))
            noise = jnp.sqrt(system.variance[j]) * jax.random.normal(shock, (), carry[1].dtype)
            return (j, system.carryover[j] * carry[1] + xs[0][j] + noise), carry

        keys, first = (
            jax.random.split(key, periods + 1),
            jnp.asarray(initial_state, system.intercept.dtype),
        )
        start = jax.random.categorical(keys[0], jnp.log(system.initial)), first.reshape(())
        states, y = lax.scan(step, start, (system.schedule(), keys[1:]))[1]
        return Simulation(states[:, None], y[:, None], system.valid() & jnp.isfinite(y).all())

    def history(self, system: Any, y: Array, key: PRNGKeyArray | None) -> Path:
        out = _run(system, y, None, lambda at: at.after.merged(None).mean[None])
        return Path(out.kept, jnp.zeros_like(y), out.status)

    def continuation(self, system: Any, y: Array, key: PRNGKeyArray) -> Array:
        def step(carry: tuple[Array, Array], xs: tuple[Any, ...]) -> tuple[Any, Array]:
            (j, before), (filtered, value, intercept, key) = carry, xs
            pick, shock = jax.random.split(key)
            chances = jnp.where(jnp.isnan(value), system.transition[j], filtered)
            j = jax.random.categorical(pick, jnp.log(chances))
            noise = jnp.sqrt(system.variance[j]) * jax.random.normal(shock, (), y.dtype)
            drawn = system.carryover[j] * before + intercept[j] + noise
            return (j, jnp.where(jnp.isnan(value), drawn, value)), drawn

        filtered = _run(system, y, None, lambda at: at.after.weight).kept
        xs = filtered, y[:, 0], system.intercept, jax.random.split(key, len(y))
        return lax.scan(step, (filtered[0].argmax(), y[0, 0]), xs)[1][:, None]

    def resting_state(self, system: Any, state: Array) -> Float[Array, " 1"]:
        steady = eqx.tree_at(
            lambda s: s.intercept, system, jnp.tile(system.intercept[-1], (128, 1))
        )
        ends = [self.project(steady, state * share, 128)[-1] for share in (0, 1)]
        return jnp.where(jnp.abs(ends[1] - ends[0]) < 0.1 * jnp.abs(state), ends[1], state)

    def project(self, system: Any, state: Array, periods: int, state_noise: Any = None) -> Array:
        y = jnp.full((periods, 1), jnp.nan, state.dtype).at[0].set(state)
        return self.history(system, y, None).states
