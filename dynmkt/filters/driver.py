"""The time loop that every filter runs under."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dynmkt.errors import InputError
from dynmkt.filters.belief import Belief, Evidence, Status
from dynmkt.systems.linalg import select
from dynmkt.systems.linear import LinearGaussian, Period, common_dtype
from dynmkt.systems.nonlinear import Nonlinear
from dynmkt.systems.observed import Observed

System = TypeVar("System", LinearGaussian, Nonlinear, LinearGaussian | Nonlinear)


class Steps(Protocol):
    """The protocol of a filter: where it starts, how it updates, and how it predicts.

    A filter may carry any state, which `belief` expresses as a mean and a covariance. `run` takes
    any object with these four methods over a series.

    Example:
        >>> class Discount(dm.filters.Kalman):
        ...     def predict(self, belief, now):
        ...         return belief._replace(cov=belief.cov / 0.5)
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> out = dm.filters.run(Discount(), level, np.array([1.0, 2.0, 4.0]))
        >>> round(float(out.final.mean[0]), 2)
        3.0
    """

    def start(self, system: LinearGaussian) -> Any:
        """The state before any data."""

    def update(
        self, state: Any, now: Period, y: Float[Array, " n"], seen: Bool[Array, " n"], /
    ) -> tuple[Any, Evidence]:
        """Condition on the entries of y for which `seen` is true. The others are zero."""
        ...

    def predict(self, state: Any, now: Period, /) -> Any:
        """Move on to the next period, whose transition `now` holds."""

    def belief(self, state: Any, /) -> Belief:
        """The state as a mean and a covariance."""
        ...


class Moment(NamedTuple):
    """Everything known in one period, from which a caller picks what to store."""

    now: Any
    evidence: Evidence
    steps: Steps
    before: Any
    after: Any

    @property
    def predicted(self) -> Belief:
        return self.steps.belief(self.before)

    @property
    def filtered(self) -> Belief:
        return self.steps.belief(self.after)


class Run(NamedTuple):
    """Totals over time, and what was kept. `squares` sums the squared standardised errors."""

    loglik: Float[Array, ""]
    status: Int[Array, ""]
    margin: Float[Array, ""]
    squares: Float[Array, ""]
    kept: Any = None


def prepare(system: System, y: Any, length: Any = None) -> tuple[System, Float[Array, "time n"]]:
    """Align a system with y, cut y to `length`, and replace unread entries that spoil gradients."""
    system, y = align(system, y)
    if length is not None:
        y = jnp.where(jnp.arange(len(y))[:, None] < length, y, jnp.nan)
    padding = jnp.arange(len(y)) > last_seen(~jnp.isnan(y))
    return system.cleaned(jnp.isnan(y).all(axis=1), padding), y


def align(system: System, y: Any) -> tuple[System, Float[Array, "time n"]]:
    """Check that a system and its data fit together, and give them one float type."""
    if isinstance(system, Observed):
        raise InputError(
            f"{type(system).__name__} observations need `Particles`, or for counts `laplace`."
        )
    if not hasattr(system, "schedule"):
        raise InputError(
            "The system comes first and then y, but the first argument has the type "
            f"{type(system).__name__}."
        )
    y = np.ma.filled(y.astype(np.result_type(y, np.float32)), np.nan) if np.ma.isMA(y) else y
    dtype = common_dtype((system, y))
    y, system = jnp.asarray(y, dtype), system.astype(dtype)
    if y.ndim == 1 and system.observed == 1:
        y = y[:, None]
    if y.ndim != 2 or y.shape[1] != system.observed or len(y) == 0:
        raise InputError(
            f"y has shape {y.shape}; it must be (time, {system.observed}) with at least one "
            "period. Use jax.vmap for a batch of series."
        )
    system.check(len(y))
    return system, y


def run(
    steps: Any,
    system: Any,
    y: Float[Array, "time n"],
    keep: Callable[[Moment], Any] = lambda moment: None,
) -> Run:
    """Filter y, in which NaN is missing, and stack what `keep` picks from each period.

    `steps` follow `Steps`, and `system` has `reader`, `schedule` and `valid` as `LinearGaussian`
    does. The log-likelihood is -∞ unless the status is OK.
    """

    def step(carry: tuple[Any, Run], xs: tuple[Any, ...]) -> tuple[tuple[Any, Run], Any]:
        (predicted, total), (varying, values, seen) = carry, xs
        now = read(varying)
        filtered, evidence = steps.update(predicted, now, values, seen)
        v, precision = lax.stop_gradient((evidence.innovation, evidence.precision))
        total = Run(
            total.loglik + evidence.loglik,
            jnp.maximum(total.status, evidence.status),
            jnp.minimum(total.margin, lax.stop_gradient(evidence.margin)),
            total.squares + jnp.sum(v * precision * v),
        )
        stored = keep(Moment(now, evidence, steps, predicted, filtered))
        return (steps.predict(filtered, now), total), stored

    seen, read = ~jnp.isnan(y), system.reader()
    zero, one = jnp.zeros((), y.dtype), jnp.ones((), y.dtype)
    status = Status.INVALID.where(~system.valid())
    start = steps.start(system), Run(zero, status, one, zero)
    xs = system.schedule(), jnp.where(seen, y, 0), seen
    (_, total), stored = lax.scan(step, start, xs)
    return settle(total._replace(kept=stored))


def settle(total: Run) -> Run:
    status = jnp.maximum(total.status, Status.NOT_FINITE.where(~jnp.isfinite(total.loglik)))
    return total._replace(loglik=select(status == 0, total.loglik, -jnp.inf), status=status)


def last_seen(seen: Bool[Array, "time n"]) -> Int[Array, ""]:
    """The last period with an observation, or 0 if there is none."""
    return jnp.max(jnp.where(seen.any(axis=1), jnp.arange(len(seen)), 0))
