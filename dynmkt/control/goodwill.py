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
    """Find the most profitable spend on one medium in the Nerlove-Arrow model, for ever.

    Profit flows at margin · x - u, where u is spend and goodwill x moves by
    dx/dt = effect √u - decay · x.

    Args:
        effect: The gain in goodwill per square root of spend.
        decay: The rate at which goodwill decays, per unit of time.
        margin: The profit per unit of goodwill and of time.
        discount: The continuous discount rate, per unit of time.
        start: Goodwill at time 0.

    Returns:
        A named tuple of the constant `spend` per unit of time, the `costate` (the worth of one more
        unit of goodwill), goodwill's `steady_state`, and the discounted profit, `value`. `valid` is
        false, and the numbers are NaN, if an argument is out of range.

    Example:
        >>> out = dm.control.nerlove_arrow(effect=1.0, decay=0.4, margin=2.0, discount=0.1)
        >>> round(float(out.spend), 2), round(float(out.steady_state), 2)
        (4.0, 5.0)
    """
    steady = synergy(
        effect=[effect], synergy=0.0, decay=decay, margin=margin, discount=discount, start=start
    )
    return steady._replace(spend=steady.spend[0])


@full_precision()
def synergy(
    *, effect: Any, synergy: Any, decay: Any, margin: Any, discount: Any, start: Any = 0.0
) -> Steady:
    """Find the most profitable spend on several media that reinforce each other, for ever.

    Profit flows at margin · x - Σu, where u is spend and goodwill x moves by dx/dt = Σ
    effect √u - decay · x, with κ_ij √(u_i u_j) added for each pair of media. With λ the costate,
    the denominator that Naik (2015) prints as 4 - 2 λ² κ² should read 4 - λ² κ².

    Args:
        effect: Each medium's gain in goodwill per square root of spend, as (media,).
        synergy: One κ for every pair, or a symmetric matrix with a zero diagonal.
        decay: The rate at which goodwill decays, per unit of time.
        margin: The profit per unit of goodwill and of time.
        discount: The continuous discount rate, per unit of time.
        start: Goodwill at time 0.

    Returns:
        A named tuple like that of `nerlove_arrow`, with a `spend` for each medium. It is also
        invalid once the costate times the largest eigenvalue of κ reaches 2, where profit has no
        bound.

    Example:
        >>> out = dm.control.synergy(
        ...     effect=[1.0, 0.5], synergy=0.1, decay=0.4, margin=2.0, discount=0.1
        ... )
        >>> [round(float(x), 2) for x in out.spend]
        [5.25, 2.13]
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
    """Find the most profitable spend on one medium in the Nerlove-Arrow model, up to a horizon.

    Profit flows at margin · x - u, where u is spend and goodwill x moves by
    dx/dt = effect √u - decay · x.

    Args:
        times: The times at which to report the plan, from 0 to `horizon`.
        effect: The gain in goodwill per square root of spend.
        decay: The rate at which goodwill decays, per unit of time.
        margin: The profit per unit of goodwill and of time.
        discount: The continuous discount rate, per unit of time.
        horizon: The time at which the plan ends.
        salvage: The worth of each unit of goodwill that is left at the horizon.
        start: Goodwill at time 0.

    Returns:
        A named tuple of the `spend` and the `costate` (the worth of one more unit of goodwill) at
        `times`, and the discounted profit of the whole plan, `value`. `valid` is false, and the
        numbers are NaN, if an argument is out of range.

    Example:
        >>> out = dm.control.nerlove_arrow_finite(
        ...     [0.0, 5.0, 10.0], effect=1.0, decay=0.4, margin=2.0, discount=0.1, horizon=10.0
        ... )
        >>> [round(float(x), 2) for x in out.spend]
        [3.95, 3.37, 0.0]
    """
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
    """Find the most profitable constant spend in the Nerlove-Arrow model in discrete time.

    Goodwill is x_t = carryover · x_{t-1} + effect √u_t, where u is spend, and each period's profit
    is margin · x_t - u_t.

    Args:
        effect: The gain in goodwill per square root of spend.
        carryover: The share of goodwill that lasts from one period to the next.
        margin: The profit per unit of goodwill in each period.
        discount_factor: The factor, between 0 and 1, by which profit is discounted each period.

    Returns:
        A named tuple of the `spend` per period and the `costate`, which is the worth of one more
        unit of goodwill. `valid` is false, and the numbers are NaN, if an argument is out of range.

    Example:
        >>> out = dm.control.nerlove_arrow_discrete(
        ...     effect=1.0, carryover=0.6, margin=2.0, discount_factor=0.9
        ... )
        >>> round(float(out.spend), 2)
        4.73
    """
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
    """Solve the problem of `nerlove_arrow_discrete` under Markov regimes.

    Each period's regime is seen before spending.

    Args:
        effect: The gain in goodwill per square root of spend in each regime, as (regimes,).
        carryover: The share of the last period's goodwill that lasts, in each regime.
        transition: A matrix whose entry [i, j] is the probability that regime j follows regime i.
        margin: The profit per unit of goodwill in each period.
        discount_factor: The factor, between 0 and 1, by which profit is discounted each period.

    Returns:
        A named tuple of the `spend` and the `costate` (the worth of one more unit of goodwill) in
        each regime. `valid` is false, and the numbers are NaN, if an argument is out of range.

    Example:
        >>> out = dm.control.by_regime(
        ...     effect=[1.0, 0.5], carryover=[0.6, 0.6], transition=[[0.9, 0.1], [0.2, 0.8]],
        ...     margin=2.0, discount_factor=0.9,
        ... )
        >>> [round(float(x), 2) for x in out.spend]
        [4.73, 1.18]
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
    """Solve the linear-quadratic advertising problem with noisy goodwill, for ever.

    Profit flows at margin · x - curvature · x² - cost · u², and goodwill x moves by
    dx = (effect · u - decay · x) dt + √variance dW. The control u may have either sign. Noise
    lowers the value and leaves the rule alone.

    Args:
        effect: The gain in goodwill per unit of the control.
        decay: The rate at which goodwill decays, per unit of time.
        margin: The coefficient of goodwill in profit.
        curvature: The coefficient of squared goodwill, which is subtracted. It must be positive.
        cost: The cost of a squared unit of the control.
        discount: The continuous discount rate, per unit of time.
        variance: The variance of the noise in goodwill, per unit of time.
        start: Goodwill at time 0.

    Returns:
        A named tuple. The expected discounted profit from x is `v0` + `v1` x - `v2` x², and
        `control` and `value` are those at `start`. `valid` is false, and the numbers are NaN, if an
        argument is out of range.

    Example:
        >>> out = dm.control.quadratic(
        ...     effect=1.0, decay=0.4, margin=2.0, curvature=0.5, cost=1.0, discount=0.1,
        ...     variance=0.2,
        ... )
        >>> round(float(out.control), 2)
        1.13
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
