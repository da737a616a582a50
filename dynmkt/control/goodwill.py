"""The most profitable spend when goodwill moves linearly: Naik (2015), sections 5 to 7.

Unless a function says otherwise, profit flows at margin · x - Σu and is discounted at `discount`,
and dx/dt = Σ effect √u - decay · x from x = `start`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dynmkt.control.common import Scalar, checked, floats, integral
from dynmkt.runtime.arithmetic import full_precision


class Steady(NamedTuple):
    """Constant spend, the worth of one more unit of the state, where it settles, and the profit."""

    spend: Float[Array, "*media"]
    costate: Scalar
    steady_state: Scalar
    value: Scalar
    valid: Bool[Array, ""]


class Schedule(NamedTuple):
    """Spend and the costate at the times asked for, and the profit of the whole plan."""

    spend: Float[Array, "*time"]
    costate: Float[Array, "*time"]
    value: Scalar
    valid: Bool[Array, ""]


class Spend(NamedTuple):
    """Constant spend, and the worth of one more unit of the state."""

    spend: Float[Array, "*regime"]
    costate: Float[Array, "*regime"]
    valid: Bool[Array, ""]


class Quadratic(NamedTuple):
    """The value is v0 + v1 x - v2 x². `control` and `value` are at the start."""

    v0: Scalar
    v1: Scalar
    v2: Scalar
    control: Scalar
    value: Scalar
    valid: Bool[Array, ""]


def nerlove_arrow(
    *, effect: Any, decay: Any, margin: Any, discount: Any, start: Any = 0.0
) -> Steady:
    """One medium, for ever."""
    steady = synergy(
        effect=[effect], synergy=0.0, decay=decay, margin=margin, discount=discount, start=start
    )
    return steady._replace(spend=steady.spend[0])


@full_precision()
def synergy(
    *, effect: Any, synergy: Any, decay: Any, margin: Any, discount: Any, start: Any = 0.0
) -> Steady:
    """Several media, with κ_ij √(u_i u_j) added to dx/dt for each pair.

    `synergy` is one κ for every pair, or a symmetric matrix with a zero diagonal. It is invalid
    once the costate times its largest eigenvalue reaches 2, where profit has no bound. The printed
    denominator 4 - 2 λ² κ² should read 4 - λ² κ².
    """
    beta, kappa, decay, margin, rate, start = floats(
        effect, synergy, decay, margin, discount, start
    )
    identity = jnp.eye(len(beta), dtype=beta.dtype)
    kappa = kappa if kappa.ndim else kappa * (1 - identity)
    costate = margin / (rate + decay)
    hessian = 2 * identity - costate * kappa
    roots = jnp.linalg.solve(hessian, costate * beta)
    push = beta @ roots
    bounded = jnp.linalg.eigvalsh(hessian)[0] > 0
    well_formed = (kappa >= 0) & (kappa == kappa.T) & (kappa * identity == 0)
    return checked(
        Steady,
        [beta >= 0, decay > 0, margin > 0, rate > 0, well_formed, bounded],
        spend=roots**2,
        costate=costate,
        steady_state=(push + roots @ kappa @ roots / 2) / decay,
        value=costate * (start + push / (2 * rate)),
    )


def nerlove_arrow_finite(
    times: Any,
    *,
    effect: Any,
    decay: Any,
    margin: Any,
    discount: Any,
    horizon: Any,
    salvage: Any = 0.0,
    start: Any = 0.0,
) -> Schedule:
    """One medium until `horizon`, when each unit of x is worth `salvage`."""
    times, beta, decay, margin, rate, horizon, salvage, start = floats(
        times, effect, decay, margin, discount, horizon, salvage, start
    )
    lasting = margin / (rate + decay)

    def costate(t: Array) -> Array:
        return lasting + (salvage - lasting) * jnp.exp(-(rate + decay) * (horizon - t))

    gains = integral(lambda t: jnp.exp(-rate * t) * (beta * costate(t) / 2) ** 2, horizon)
    return checked(
        Schedule,
        [beta >= 0, decay >= 0, margin > 0, rate >= 0, salvage >= 0, times >= 0, times <= horizon],
        spend=(beta * costate(times) / 2) ** 2,
        costate=costate(times),
        value=costate(0 * horizon) * start + gains,
    )


def nerlove_arrow_discrete(
    *, effect: Any, carryover: Any, margin: Any, discount_factor: Any
) -> Spend:
    """x_t = carryover · x_{t-1} + effect √u_t, with profit discounted by a factor each period."""
    optimum = by_regime(
        effect=[effect],
        carryover=[carryover],
        transition=[[1.0]],
        margin=margin,
        discount_factor=discount_factor,
    )
    return Spend(optimum.spend[0], optimum.costate[0], optimum.valid)


def by_regime(
    *, effect: Any, carryover: Any, transition: Any, margin: Any, discount_factor: Any
) -> Spend:
    """The discrete problem under Markov regimes, each seen before spending.

    `transition[i, j]` is the probability that regime j follows regime i.
    """
    beta, carryover, transition, margin, discount_factor = floats(
        effect, carryover, transition, margin, discount_factor
    )
    retention = discount_factor * transition * carryover[None, :]
    costate = jnp.linalg.solve(
        jnp.eye(len(beta), dtype=beta.dtype) - retention, jnp.full_like(beta, margin)
    )
    stochastic = [transition >= 0, jnp.abs(transition.sum(axis=1) - 1) < 1e-6]
    ranges = [
        beta >= 0,
        carryover >= 0,
        carryover <= 1,
        margin > 0,
        discount_factor > 0,
        discount_factor < 1,
    ]
    return checked(Spend, stochastic + ranges, spend=(beta * costate / 2) ** 2, costate=costate)


def quadratic(
    *,
    effect: Any,
    decay: Any,
    margin: Any,
    curvature: Any,
    cost: Any,
    discount: Any,
    variance: Any,
    start: Any = 0.0,
) -> Quadratic:
    """Profit margin · x - curvature · x² - cost · u², with noisy goodwill.

    dx = (effect · u - decay · x) dt + √variance dW.
    The control u may have either sign. Noise lowers the value and leaves the rule alone.
    """
    beta, decay, margin, h, cost, rate, variance, x = floats(
        effect, decay, margin, curvature, cost, discount, variance, start
    )
    g, drain = beta**2 / cost, rate + 2 * decay
    v2 = 2 * h / (jnp.sqrt(drain**2 + 4 * g * h) + drain)
    v1 = margin / (rate + decay + g * v2)
    v0 = (g * v1**2 / 4 - variance * v2) / rate
    return checked(
        Quadratic,
        [decay >= 0, h > 0, cost > 0, rate > 0],
        v0=v0,
        v1=v1,
        v2=v2,
        control=beta * (v1 - 2 * v2 * x) / (2 * cost),
        value=v0 + v1 * x - v2 * x**2,
    )
