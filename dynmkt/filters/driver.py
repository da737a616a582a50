"""The time loop that every filter runs under."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dynmkt.errors import InputError
from dynmkt.filters.belief import Belief, Evidence, Status
from dynmkt.systems.linalg import select
from dynmkt.systems.linear import LinearGaussian, Period, common_dtype


class Steps(Protocol):
    """A filter: where it starts, how it takes in a period, and how it moves to the next."""

    def start(self, system: LinearGaussian) -> Belief: ...

    def update(
        self, belief: Belief, now: Period, y: Float[Array, " n"], seen: Bool[Array, " n"]
    ) -> tuple[Belief, Evidence]: ...

    def predict(self, belief: Belief, now: Period) -> Belief: ...


class Moment(NamedTuple):
    """Everything known in one period, from which a caller picks what to store."""

    now: Period
    predicted: Belief
    filtered: Belief
    evidence: Evidence


class Run(NamedTuple):
    """Totals over time, and what was kept. `squares` sums `count` squared standardised errors."""

    loglik: Float[Array, ""]
    status: Int[Array, ""]
    margin: Float[Array, ""]
    squares: Float[Array, ""]
    count: Int[Array, ""]
    kept: Any = None


def prepare(system: LinearGaussian, y: Any) -> tuple[LinearGaussian, Float[Array, "time n"]]:
    """`align`, then zero any NaN that pads the system, since it would spoil gradients."""
    system, y = align(system, y)
    padding = jnp.arange(len(y)) > last_seen(~jnp.isnan(y))

    def clean(array: Array) -> Array:
        return jnp.where(jax.vmap(jnp.logical_and)(padding, jnp.isnan(array)), 0, array)

    return system.map_varying(clean), y


def align(system: LinearGaussian, y: Any) -> tuple[LinearGaussian, Float[Array, "time n"]]:
    """Check that a system and its data fit together, and give them one float type."""
    dtype = common_dtype((system, y))
    y = jnp.asarray(y, dtype)
    if y.ndim == 1 and system.observed == 1:
        y = y[:, None]
    if y.ndim != 2 or y.shape[1] != system.observed or len(y) == 0:
        raise InputError(
            f"y has shape {y.shape}; it must be (time, {system.observed}) with at least one "
            "period. Use jax.vmap for a batch of series."
        )
    system.check(len(y))
    return system.astype(dtype), y


def run(
    steps: Steps,
    system: LinearGaussian,
    y: Float[Array, "time n"],
    keep: Callable[[Moment], Any] = lambda moment: None,
) -> Run:
    """Filter y, in which NaN is missing, and stack what `keep` picks from each period.

    The log-likelihood is -∞ unless the status is OK.
    """

    def step(carry: tuple[Belief, Run], xs: tuple[Any, ...]) -> tuple[tuple[Belief, Run], Any]:
        (predicted, total), (varying, values, seen) = carry, xs
        now = system.period(varying)
        filtered, evidence = steps.update(predicted, now, values, seen)
        v, precision = lax.stop_gradient((evidence.innovation, evidence.precision))
        total = Run(
            total.loglik + evidence.loglik,
            jnp.maximum(total.status, evidence.status),
            jnp.minimum(total.margin, lax.stop_gradient(evidence.margin)),
            total.squares + jnp.sum(v * precision * v),
            total.count + jnp.sum(precision > 0, dtype=jnp.int32),
        )
        kept = keep(Moment(now, predicted, filtered, evidence))
        return (steps.predict(filtered, now), total), kept

    seen = ~jnp.isnan(y)
    zero, one = jnp.zeros((), y.dtype), jnp.ones((), y.dtype)
    status = Status.INVALID.where(~system.valid())
    start = steps.start(system), Run(zero, status, one, zero, jnp.int32(0))
    xs = system.schedule(), jnp.where(seen, y, 0), seen
    (_, total), kept = lax.scan(step, start, xs)
    status = jnp.maximum(total.status, Status.NOT_FINITE.where(~jnp.isfinite(total.loglik)))
    loglik = select(status == 0, total.loglik, -jnp.inf)
    return total._replace(loglik=loglik, status=status, kept=kept)


def last_seen(seen: Bool[Array, "time n"]) -> Int[Array, ""]:
    """The last period with an observation, or 0 if there is none."""
    return jnp.max(jnp.where(seen.any(axis=1), jnp.arange(len(seen)), 0))
