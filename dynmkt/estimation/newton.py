"""Newton's method in a box, with a trust region, one evaluation at a time.

Lengths are measured in units of each coordinate's own curvature, so the path does not depend on
how the coordinates are scaled. Steps end exactly on a bound.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.systems.linalg import ldl, matvec, tolerance


class Convergence(enum.IntEnum):
    """The code that says how an optimiser ended. Its `advice` puts that in a sentence.

    Attributes:
        OK: The optimiser converged.
        RUNNING: The optimiser has not finished.
        MAX_STEPS: It ran out of steps, and the optimum may not exist.
        STALLED: It stalled away from an optimum.
        NOT_FINITE: The objective or its derivatives are not finite at the start.

    Example:
        >>> optimum = dm.estimation.maximize(lambda x: -((x - 3) ** 2), 0.0, upper=2.0)
        >>> dm.estimation.Convergence(int(optimum.status)).name
        'OK'
    """

    OK = 0
    RUNNING = 1
    MAX_STEPS = 2
    STALLED = 3
    NOT_FINITE = 4

    @property
    def advice(self) -> str:
        return {
            Convergence.OK: "The optimiser converged.",
            Convergence.RUNNING: "The optimiser has not finished.",
            Convergence.MAX_STEPS: "The optimiser ran out of steps; the optimum may not exist.",
            Convergence.STALLED: "The optimiser stalled away from an optimum.",
            Convergence.NOT_FINITE: "The criterion or its derivatives are not finite at the start.",
        }[self]


class Local(NamedTuple):
    """An objective to second order at one point, and whatever else was computed there."""

    value: Float[Array, ""]
    grad: Float[Array, " d"]
    hessian: Float[Array, "d d"]
    aux: Any = None


class Box(NamedTuple):
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]


class State(NamedTuple):
    """The best point so far, and the next one to try with the gain and length expected of it."""

    x: Any
    local: Local
    trial: Any
    gain: Any
    length: Any
    radius: Any
    steps: Any
    status: Any


def begin(x: Any, like: Local, xp: Any = jnp) -> State:
    """The state before any evaluation. `like` gives shapes, and x may have leading batch axes."""
    lead = x.shape[:-1]
    blank = jax.tree.map(lambda leaf: xp.zeros(lead + leaf.shape, leaf.dtype), like)
    endless = xp.full(lead, np.inf, x.dtype)
    running = xp.full(lead, Convergence.RUNNING.value, np.int32)
    local = blank._replace(value=-endless)
    return State(x, local, x, endless, endless, endless, xp.zeros(lead, np.int32), running)


def restart(state: State, x: Array, when: Array) -> State:
    """Set out afresh from x if `when` holds. The steps already taken still count."""
    fresh = begin(x, state.local)
    names = ("trial", "gain", "radius", "status")
    changed = {name: jnp.where(when, getattr(fresh, name), getattr(state, name)) for name in names}
    value = jnp.where(when, -jnp.inf, state.local.value)
    return state._replace(local=state.local._replace(value=value), **changed)


def advance(state: State, probe: Local, box: Box, max_steps: int) -> State:
    """Given the objective at the trial point, accept or reject it and propose the next."""
    tight, loose = tolerance(state.x.dtype) / 100, tolerance(state.x.dtype) ** 0.5
    finite = jnp.all(jnp.isfinite(jnp.hstack([probe.value, probe.grad, probe.hessian.ravel()])))
    actual = jnp.where(finite, probe.value - state.local.value, -jnp.inf)

    # A gain too small to see through rounding is taken on the derivatives' word.
    accept = actual > jnp.where(state.gain < loose, -loose, 0)
    x, local = jax.tree.map(
        lambda new, old: jnp.where(accept, new, old), (state.trial, probe), state[:2]
    )
    grown = jnp.where(actual > 0.75 * state.gain, 3 * state.length, 0)
    radius = jnp.where(
        actual < 0.25 * state.gain, state.length / 4, jnp.maximum(state.radius, grown)
    )

    trial, gain, length, slope = _propose(x, local, box, radius)
    steps = state.steps + 1
    stopped = (gain < tight) | (steps >= max_steps)
    status = jnp.select(
        [
            local.value == -jnp.inf,
            stopped & (slope < loose) & (gain < loose),
            gain < tight,
            stopped,
        ],
        [
            jnp.int32(code.value)
            for code in (
                Convergence.NOT_FINITE,
                Convergence.OK,
                Convergence.STALLED,
                Convergence.MAX_STEPS,
            )
        ],
        jnp.int32(Convergence.RUNNING.value),
    )
    return State(x, local, trial, gain, length, radius, steps, status)


def climb(evaluate: Callable[[Array], Local], x: Array, box: Box, max_steps: int) -> State:
    return lax.while_loop(
        lambda state: state.status == Convergence.RUNNING.value,
        lambda state: advance(state, evaluate(state.trial), box, max_steps),
        begin(x, Local(jnp.zeros((), x.dtype), x, jnp.outer(x, x))),
    )


def movable(x: Array, grad: Array, box: Box) -> Bool[Array, " d"]:
    """The coordinates that their slope does not press against a bound."""
    return ~(((x <= box.lower) & (grad <= 0)) | ((x >= box.upper) & (grad >= 0)))


def _propose(x: Array, local: Local, box: Box, radius: Array) -> tuple[Array, Array, Array, Array]:
    """The next trial, its expected gain and length, and the squared slope that is left."""
    if len(x) == 0:
        return x, x.sum(), x.sum(), x.sum()
    free = movable(x, local.grad, box)
    curvature = jnp.abs(jnp.diagonal(local.hessian))
    unit = jnp.where(curvature > 0, lax.rsqrt(curvature), jnp.where(x == 0, 1, jnp.abs(x)))
    grad = jnp.where(free, local.grad * unit, 0)
    curve = restrict(-local.hessian * jnp.outer(unit, unit), free)
    identity, floor = jnp.eye(len(x), dtype=x.dtype), tolerance(x.dtype)

    # A saddle has no slope, so it is lent some along a direction that curves the wrong way.
    factor = ldl(curve + floor**0.25 * identity)
    escape = factor.inverse[jnp.argmax(factor.pivots < 0)]
    escape *= jnp.where(jnp.sum(escape * grad) < 0, -0.1, 0.1) * lax.rsqrt(jnp.sum(escape**2))
    pull = grad + jnp.where(jnp.any(factor.pivots < 0) & (jnp.sum(grad**2) < 1e-4), escape, 0)

    # The least damping, of a ladder, that safely makes a bowl and keeps the step within the radius.
    def rung(damping: Array) -> tuple[Array, Array]:
        factor = ldl(curve + damping * identity)
        return jnp.all(factor.pivots > 0), jnp.sum(factor.solve(pull) ** 2) <= radius**2

    top = jnp.sqrt(jnp.sum(pull**2)) / radius + 2 * jnp.sqrt(jnp.sum(curve**2))
    ladder = top * jnp.asarray(_LADDER, x.dtype) + 8 * floor
    definite, short = jax.vmap(rung)(ladder)
    safe = jnp.concatenate([definite[1:], definite[-1:]])
    damping = jnp.min(jnp.where(safe & short, ladder, ladder[0]))

    bowl = curve + damping * identity
    room = Box((box.lower - x) / unit, (box.upper - x) / unit)
    step = _bounded_step(pull, bowl, room, free)
    trial = jnp.where(step >= room.upper, box.upper, jnp.clip(x + step * unit, *box))
    trial = jnp.where(step <= room.lower, box.lower, trial)
    size = jnp.sum(step**2)
    gain = jnp.sum(step * (pull - matvec(bowl, step) / 2)) + damping * size / 2
    # Reaching a bound is worth a step however little it gains: the fit must say that it is there.
    arrives = jnp.any((trial != x) & ((trial == box.lower) | (trial == box.upper)))
    return trial, jnp.maximum(gain, jnp.where(arrives, floor, 0)), jnp.sqrt(size), jnp.sum(grad**2)


_LADDER = np.append(0.4 ** np.arange(19), 0)


def _bounded_step(pull: Array, bowl: Array, room: Box, free: Array) -> Array:
    """Maximise a quadratic in the step. A coordinate stops at its bound, and the rest go on."""

    def leg(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        step, free = carry
        heading = ldl(restrict(bowl, free)).solve(jnp.where(free, pull - matvec(bowl, step), 0))
        wall = jnp.where(heading < 0, room.lower, room.upper)
        reach = jnp.where(heading == 0, jnp.inf, (wall - step) / heading)
        share = jnp.minimum(reach.min(), 1)
        met = reach <= share
        return jnp.where(met, wall, step + share * heading), free & ~met

    return lax.fori_loop(0, len(pull), leg, (jnp.zeros_like(pull), free))[0]


def restrict(matrix: Float[Array, "d d"], free: Bool[Array, " d"]) -> Float[Array, "d d"]:
    """A matrix's free rows and columns, with the identity elsewhere."""
    return jnp.where(jnp.outer(free, free), matrix, jnp.eye(len(free), dtype=matrix.dtype))
