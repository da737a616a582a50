"""Holding an outcome at a target under the LINEX loss: Rubel and Naik (2017), section 6.

With x the gap to the target, the loss is exp(-a x) + a x - 1 plus the cost of spend, and the
outcome b moves by db = (intercept + Σ effect √u - (1 - carryover) b) dt + √variance dW.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dynmkt.control.common import Scalar, checked, floats
from dynmkt.control.hjb import Rule, feedback


class Policy(NamedTuple):
    """The rule under the loss a² x²/2, whose value, minus the cost, is a2 x²/2 + a1 x + a0.

    `shares` split the budget. Spending stops once the outcome exceeds the target by `buffer` times
    the target's height above the outcome with no spend. `mean_value` and `value_variance` are over
    the outcome's stationary distribution under the rule.
    """

    a0: Scalar
    a1: Scalar
    a2: Scalar
    weights: Float[Array, " media"]
    shares: Float[Array, " media"]
    buffer: Scalar
    target: Scalar
    mean_outcome: Scalar
    outcome_variance: Scalar
    mean_value: Scalar
    value_variance: Scalar
    valid: Bool[Array, ""]

    def spend(self, outcome: Any) -> Float[Array, " media"]:
        """Each channel's input at one level of the outcome."""
        return (self.weights * jnp.maximum(self.a1 + self.a2 * (outcome - self.target), 0)) ** 2


class Exact(NamedTuple):
    """By outcome: the best budget and its value under the LINEX loss, and the quadratic rule's."""

    outcomes: Float[Array, " grid"]
    budget: Float[Array, " grid"]
    value: Float[Array, " grid"]
    quadratic_budget: Float[Array, " grid"]
    quadratic_value: Float[Array, " grid"]
    valid: Bool[Array, ""]


def hold_target(
    *,
    effect: Any,
    cost: Any,
    carryover: Any,
    target: Any,
    discount: Any,
    variance: Any = 0.0,
    asymmetry: Any = 1.0,
    intercept: Any = 0.0,
) -> Policy:
    """Find the spending rule that holds an outcome near a target, in closed form.

    This is Rubel and Naik (2017), section 6, with its constant and buffer corrected. With x the
    outcome less the target, the LINEX loss is exp(-a x) + a x - 1, plus the cost of spend. The
    outcome b moves by db = (intercept + Σ effect √u - (1 - carryover) b) dt + √variance dW.

    The closed form drops the asymmetry of the loss, which it takes as a² x²/2. Its value ignores
    that spend cannot be negative, so it is good while a·x is small.

    Args:
        effect: Each channel's gain in the outcome per square root of its input, as (media,). A
            channel whose effect is not positive gets nothing.
        cost: The cost of a unit of input, as a number or one for each channel.
        carryover: One minus the rate at which the outcome decays, from 0 to 1.
        target: The level to hold. It must not be below the outcome with no spend.
        discount: The continuous discount rate, per unit of time.
        variance: The variance of the outcome's noise, per unit of time.
        asymmetry: The positive a of the LINEX loss. A larger one makes a shortfall dearer relative
            to an excess.
        intercept: The outcome's inflow per unit of time with no spend.

    Returns:
        A named tuple, whose method `spend(outcome)` gives each channel's input u, as
        (weights · max(a1 + a2 x, 0))². The value (the negated cost) is a2 x²/2 + a1 x + a0, and
        `shares` split the budget. Spending stops once the outcome exceeds `target` by `buffer`
        times the target's height above the outcome with no spend. `mean_outcome`,
        `outcome_variance`, `mean_value` and `value_variance` are over the outcome's stationary
        distribution under the rule. `valid` is false, and the numbers are NaN, if an argument is
        out of range.

    Example:
        >>> policy = dm.control.hold_target(
        ...     effect=[1.0, 0.5], cost=1.0, carryover=0.6, target=2.0, discount=0.1
        ... )
        >>> [round(float(x), 2) for x in policy.shares]
        [0.8, 0.2]
    """
    beta, cost, carryover, target, rate, q, a, intercept = floats(
        effect, cost, carryover, target, discount, variance, asymmetry, intercept
    )
    beta, decay = jnp.maximum(beta, 0), 1 - carryover
    B, drain = jnp.sum(beta**2 / cost), decay * target - intercept
    R = jnp.sqrt((rate + 2 * decay) ** 2 + 2 * a**2 * B)
    a2 = -2 * a**2 / (rate + 2 * decay + R)
    a1 = -2 * drain * a2 / (rate + R)
    a0 = (B * a1**2 / 4 - drain * a1 + q * a2 / 2) / rate
    pull = decay - B * a2 / 2
    gap, spread = (B * a1 / 2 - drain) / pull, q / (2 * pull)
    return checked(
        Policy,
        [B > 0, cost > 0, carryover >= 0, carryover <= 1, rate > 0, q >= 0, a > 0, drain >= 0],
        a0=a0,
        a1=a1,
        a2=a2,
        weights=beta / (2 * cost),
        shares=beta**2 / cost / B,
        buffer=2 * decay / (rate + R),
        target=target,
        mean_outcome=target + gap,
        outcome_variance=spread,
        mean_value=a2 * (gap**2 + spread) / 2 + a1 * gap + a0,
        value_variance=(a2 * gap + a1) ** 2 * spread + (a2 * spread) ** 2 / 2,
    )


def hold_target_exactly(
    outcomes: Any,
    *,
    effect: Any,
    cost: Any,
    carryover: Any,
    target: Any,
    discount: Any,
    max_spend: Any,
    variance: Any = 0.0,
    asymmetry: Any = 1.0,
    intercept: Any = 0.0,
) -> Exact:
    """Solve the problem of `hold_target` under the exact LINEX loss, on a grid of outcomes.

    The best split among channels is the closed form's, which leaves one control: the square root of
    the budget.

    Args:
        outcomes: An evenly spaced, increasing grid of outcomes. Its ends reflect, so make it wide.
        effect: Each channel's gain in the outcome per square root of its input, as (media,). A
            channel whose effect is not positive gets nothing.
        cost: The cost of a unit of input, as a number or one for each channel.
        carryover: One minus the rate at which the outcome decays, from 0 to 1.
        target: The level to hold. It must not be below the outcome with no spend.
        discount: The continuous discount rate, per unit of time.
        max_spend: The greatest budget per unit of time.
        variance: The variance of the outcome's noise, per unit of time.
        asymmetry: The positive a of the LINEX loss. A larger one makes a shortfall dearer relative
            to an excess.
        intercept: The outcome's inflow per unit of time with no spend.

    Returns:
        A named tuple with, at each of the `outcomes`, the best `budget` and its `value`, which is
        minus the expected discounted loss. `quadratic_budget` and `quadratic_value` are those of
        the rule of `hold_target`, under the same loss and cap. `valid` is false, and the numbers
        are NaN, if an argument is out of range or the solver did not converge.

    Example:
        >>> out = dm.control.hold_target_exactly(
        ...     np.linspace(0, 4, 21), effect=[1.0, 0.5], cost=1.0, carryover=0.6, target=2.0,
        ...     discount=0.1, max_spend=9.0, variance=0.1,
        ... )
        >>> bool(out.budget[0] > out.quadratic_budget[0])
        True
    """
    problem = {"carryover": carryover, "target": target, "discount": discount, "variance": variance}
    policy = hold_target(
        effect=effect, cost=cost, asymmetry=asymmetry, intercept=intercept, **problem
    )
    outcomes, beta, cost, limit = floats(outcomes, effect, cost, max_spend)
    force = jnp.sqrt(jnp.sum(jnp.maximum(beta, 0) ** 2 / cost))

    def solve(lower: Any, upper: Any) -> Rule:
        return feedback(
            lambda b, root: intercept + force * root - (1 - carryover) * b,
            lambda b, root: (
                -(jnp.expm1(-asymmetry * (b - target)) + asymmetry * (b - target) + root**2)
            ),
            outcomes,
            discount=discount,
            lower=lower,
            upper=upper,
            variance=lambda b, root: variance + 0 * b,
        )

    rule = jnp.clip(force * (policy.a1 + policy.a2 * (outcomes - target)) / 2, 0, jnp.sqrt(limit))
    best, approximate = solve(0.0, jnp.sqrt(limit)), solve(rule, rule)
    return checked(
        Exact,
        [policy.valid, best.valid, approximate.valid],
        outcomes=outcomes,
        budget=best.control**2,
        value=best.value,
        quadratic_budget=rule**2,
        quadratic_value=approximate.value,
    )
