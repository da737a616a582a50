"""How themes build goodwill and wear out: Bruce (2008), equations 1 to 5 and 11."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from dynmkt.systems import Nonlinear
from dynmkt.systems.linalg import congruence, ldl, matvec

_FLOOR = 0.01  # of the usual goodwill, which normal noise can otherwise make negative


class Week(NamedTuple):
    """What a period's inputs and the parameters come to, before the state is known.

    Attributes:
        pressure: The goodwill that a unit of each theme's quality adds.
        wear: The qualities' transition apart from recovery: wear-out, and pooling.
        resting: 1 for a theme that is off air.
        leaning: The forgetting index F at the usual goodwill.
    """

    pressure: Float[Array, "*time n"]
    wear: Float[Array, "*time n n"]
    resting: Float[Array, "*time n"]
    leaning: Float[Array, "*time"]
    shift: Float[Array, "*time"]


def forgetting(goodwill: Array, leaning: Array, values: Mapping[str, Any]) -> Array:
    """δ, from the goodwill of the period before (2)."""
    if "slopes" in values:
        level = jnp.log(jnp.maximum(goodwill / values["usual"], _FLOOR))
        leaning = leaning + level * (values["slopes"][0] + values["slopes"][1] * level)
    share = jax.nn.sigmoid(leaning)
    return share ** values["shape"] if "shape" in values else share


def move(x: Float[Array, " m"], values: Mapping[str, Any]) -> Float[Array, " m"]:
    """The state is goodwill and then each theme's quality."""
    week, goodwill, quality = values["week"], x[0], x[1:]
    delta = forgetting(goodwill, week.leaning, values)
    # Sums are written out, so that a vmap over particles or tangents fuses them.
    themes = range(len(quality))
    built = (1 - delta) * goodwill + sum(week.pressure[j] * quality[j] for j in themes)
    worn = sum(week.wear[:, j] * quality[j] for j in themes)
    return jnp.concatenate([built[None], worn + delta * week.resting * (1 - quality)])


def observe(x: Float[Array, " m"], values: Mapping[str, Any]) -> Array:
    return x[0] + values["week"].shift


def carried(added: Float[Array, "time n"], delta: Float[Array, " time"]) -> Float[Array, "time n"]:
    """What each theme's earlier additions to goodwill still hold in each period (11).

    The printed sum starts at j = 1 and so drops the period before. This one starts at 0.
    """

    def step(stock: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        retained = (1 - now[1]) * stock
        return retained + now[0], retained

    return lax.scan(step, jnp.zeros_like(added[0]), (added, delta))[1]


def earlier_states(system: Nonlinear, states: Float[Array, "time m"]) -> Float[Array, "time m"]:
    """Each period's state before its move. The first is the mean given the one after it."""
    start, P = system.initial_mean, system.initial_cov
    moved, J, Q = system.tangent(start, system.at(0))
    pull = ldl(congruence(J, P) + Q).solve(states[0] - moved)
    return jnp.vstack([start + matvec(P, matvec(J.T, pull)), states[:-1]])
