"""Holding a target: the feedback rule's plan, its budget with intervals, and the choice of κ."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from dynmkt.control.target import Policy, hold_target
from dynmkt.errors import InputError
from dynmkt.estimation import draws
from dynmkt.models import Inputs, Model
from dynmkt.models.wrappers.curves import class_name
from dynmkt.runtime.batch_map import call, take
from dynmkt.workflow.analysis import tables
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.planning import solving
from dynmkt.workflow.planning.problem import PlanningProblem

_RATE = 0.05 / 52  # the paper's
_SMALL_GAP = 0.5  # asymmetry times the usual gap to the target; see docs/reference/control.md


class Aim(NamedTuple):
    """The terms of `hold_target`. `held` is each series' input on the channels that cannot move."""

    target: Any
    cost: Any
    asymmetry: Any
    rate: Any
    held: Any


def aim(problem: PlanningProblem, target: float, asymmetry: float, discount: float | None) -> Aim:
    cost, lower, upper, _ = problem.market
    held = np.where((lower == upper).all(axis=1), np.mean(lower, axis=1), np.nan)
    return jax.tree.map(
        np.asarray, Aim(float(target), cost[0, 0], float(asymmetry), discount or _RATE, held)
    )


def _policies(model: Model, params: Any, inputs: Inputs, aim: Aim) -> tuple[Policy, Any, Any]:
    """For (series, case, p) parameters: the policy, its budget at the target, and the stock."""

    def solve(values: Any, inputs: Inputs, held: Any) -> tuple[Policy, Any, Any]:
        stock = model.closed_forms.goodwill(model.named(values), inputs)
        if stock is None:
            raise InputError(
                "Holding a target needs one stock of goodwill with a square-root response and no "
                f"log, which this {class_name(model)} model lacks. Use reach for a total."
            )
        pinned = jnp.nan_to_num(held)
        free = {
            "effect": jnp.where(jnp.isnan(held), stock["effect"], 0),
            "intercept": stock["intercept"] + stock["effect"] @ jnp.sqrt(pinned),
        }
        policy = hold_target(
            **stock | free,
            target=aim.target,
            cost=jnp.where(aim.cost > 0, aim.cost, 1),  # a channel with no cost is held
            asymmetry=aim.asymmetry,
            discount=aim.rate,
        )
        return policy, aim.cost @ (policy.spend(aim.target) + pinned), stock

    return jax.vmap(jax.vmap(solve, (0, None, None)))(params, inputs, aim.held)


def policies(analysis: Analysis, params: np.ndarray, aim: Aim) -> Any:
    inputs = take(analysis.panel.inputs, analysis.fitted())
    return call(_policies, analysis.model, np.float64(params), inputs, aim)


def schedule(analysis: Analysis, problem: PlanningProblem, aim: Aim) -> np.ndarray:
    """The spend that the rule gives along the expected path, cut to its bounds.

    The rule is applied to the outcome that the spend itself brings about. Applied to the period
    before, a strong rule would overshoot in discrete time.
    """
    model, (_, lower, upper, _) = analysis.model, jax.tree.map(np.asarray, problem.market)
    policy, _, stock = take(policies(analysis, problem.outlook.params[:, None], aim), np.s_[:, 0])
    problem.note(
        ~policy.valid,
        "There is no rule for this target WHERE: the outcome settles above it anyway, or no "
        "channel that the plan may change has a positive effect. Spend is then the least allowed.",
    )
    if (short := aim.target - policy.mean_outcome > 0.05 * aim.target).any():
        problem.note(
            short,
            "The outcome settles below the target WHERE, as low as "
            f"{policy.mean_outcome[short].min():,.6g}: more spend would cost more than the loss it "
            "saves. To come closer, raise the asymmetry.",
        )
    gap = np.sqrt((policy.mean_outcome - aim.target) ** 2 + policy.outcome_variance)
    problem.note(
        aim.asymmetry * gap > _SMALL_GAP,
        "Gaps to the target are large for this asymmetry WHERE. The rule treats the loss as "
        "symmetric, and one for the exact loss would aim higher: see "
        "dm.control.hold_target_exactly.",
    )
    a1, a2, weights = (np.nan_to_num(part) for part in (policy.a1, policy.a2, policy.weights))
    acted_on = problem.outlook.first[:, None] + model.lag + np.arange(lower.shape[1])
    unaided = solving.appraise(model, problem, 0 * problem.current)["path"]
    added, spend = np.zeros(len(a1)), np.zeros(lower.shape)
    for t, outcome in enumerate(np.take_along_axis(unaided, acted_on, axis=1).T):
        added = stock["carryover"] * added
        wanted = a1 + a2 * (outcome + added - aim.target)
        low = 0 * wanted
        high = np.maximum(
            wanted + a2 * np.sum(np.minimum(stock["effect"], 0) * np.sqrt(lower[:, t]), axis=1), 0
        )
        for _ in range(80):  # bisection on the value's slope
            slope = (low + high) / 2
            spend[:, t] = np.clip((weights * slope[:, None]) ** 2, lower[:, t], upper[:, t])
            push = np.sum(stock["effect"] * np.sqrt(spend[:, t]), axis=1)
            short = slope < wanted + a2 * push
            low, high = np.where(short, slope, low), np.where(short, high, slope)
        added = added + np.sum(stock["effect"] * np.sqrt(spend[:, t]), axis=1)
    return spend


def policy_table(analysis: Analysis, aim: Aim) -> pd.DataFrame:
    """The buffer, the budget per period at the target, and its split, under each filter."""
    fitted, by_filter = analysis.fitted(), []
    for branch in analysis.filters.values():
        points, inside = branch.draws(fitted)
        policy, budget, _ = policies(analysis, points, aim)
        values = np.dstack([policy.buffer, budget, policy.shares]).swapaxes(1, 2)
        by_filter.append(
            np.dstack(
                [
                    values[..., 0],
                    *draws.interval(values, (inside & policy.valid & policy.valid[:, :1])[:, None]),
                ]
            )
        )
    quantities = ["buffer", "budget", *(f"share[{name}]" for name in analysis.model.media)]
    columns = {
        name: np.stack(by_filter, axis=1)[..., i]
        for i, name in enumerate(("estimate", "lower", "upper"))
    }
    return tables.grid(
        analysis.panel.keys.iloc[fitted],
        {"filter": list(analysis.filters), "quantity": quantities},
        columns,
    )


def tradeoff(analysis: Analysis, aim: Aim, risk: float) -> pd.DataFrame:
    """Along the γ path, the value's mean and variance. `best` maximises mean - risk · variance."""
    fitted, path = analysis.fitted(), analysis.results.path
    assert path is not None
    policy, budget, _ = policies(analysis, path.fits.params[fitted], aim)
    merit = np.nan_to_num(policy.mean_value - risk * policy.value_variance, nan=-np.inf)
    top = merit.max(axis=1, keepdims=True)
    best = (merit >= top - 1e-6 * np.abs(top)).argmax(axis=1)  # a tie goes to the Kalman filter
    columns = {
        "kappa": tables.path_columns(analysis)[0]["kappa"][fitted],
        "budget": budget,
        "mean_value": policy.mean_value,
        "value_variance": policy.value_variance,
        "best": np.arange(merit.shape[1]) == np.where(policy.valid.any(axis=1), best, -1)[:, None],
    }
    return tables.grid(analysis.panel.keys.iloc[fitted], {"point": range(merit.shape[1])}, columns)
