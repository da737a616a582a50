"""Holding a target: the feedback rule's plan, its budget with intervals, and the choice of κ."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from dynmkt.control.target import Policy, hold_target
from dynmkt.data.records import describe
from dynmkt.errors import InputError
from dynmkt.estimation import draws
from dynmkt.estimation.lanes import take
from dynmkt.models import Inputs, Model
from dynmkt.workflow import tables
from dynmkt.workflow.study import Study


@eqx.filter_jit
def _policies(
    model: Model, params: Any, inputs: Inputs, aim: dict[str, Any]
) -> tuple[Policy, Any, Any]:
    """For (series, case, p) parameters: the policy, its budget at the target, and the carry-over."""

    def one(values: Any, inputs: Inputs) -> tuple[Policy, Any, Any]:
        stock = model.goodwill(model.named(values), inputs)
        if stock is None:
            raise InputError(
                "Holding a target needs one stock of goodwill with a square-root response "
                "and no log, "
                f"which this {type(model).__name__} model lacks. Use reach for a total."
            )
        policy = hold_target(**stock, **aim)
        return policy, jnp.sum(aim["cost"] * policy.spend(aim["target"])), stock["carryover"]

    return jax.vmap(jax.vmap(one, (0, None)))(params, inputs)


def policies(study: Study, params: np.ndarray, aim: dict[str, Any]) -> Any:
    """Channels whose effect is not identified get nothing."""
    lanes = study.fitted()
    known = ~np.isnan(study.chosen.params["estimate"][lanes])
    is_medium = np.array([p.column in study.model.media for p in study.model.parameters()])
    params = np.where((is_medium & ~known)[:, None], 0, params)
    arguments = params, take(study.panel.inputs, lanes), jax.tree.map(np.float64, aim)
    return jax.tree.map(np.asarray, _policies(study.model, *arguments))


def schedule(study: Study, unaided: np.ndarray, aim: dict[str, Any]) -> np.ndarray:
    """The spend that the rule gives along the expected path. `unaided` is that path with none.

    The rule is applied to the outcome that the spend itself brings about. Applied to the period
    before, a strong rule would overshoot in discrete time.
    """
    lanes = study.fitted()
    policy, _, carryover = take(
        policies(study, study.chosen.estimates.solution.params[lanes, None], aim), np.s_[:, 0]
    )
    if not policy.valid.all():
        raise InputError(
            f"For {describe(study.panel.keys, lanes[policy.valid.argmin()])} the target cannot be "
            "held by spending: no channel has a "
            "known positive effect, or the outcome settles above the target with no spend."
        )
    force = 2 * (policy.weights**2 * aim["cost"]).sum(axis=1)
    stock, spend = np.zeros(len(lanes)), []
    for outcome in unaided.T:
        gap = outcome + carryover * stock - aim["target"]
        slope = np.maximum(policy.a1 + policy.a2 * gap, 0) / (1 - policy.a2 * force)
        stock = carryover * stock + force * slope
        spend.append((policy.weights * slope[:, None]) ** 2)
    return np.stack(spend, axis=1)


def policy_table(study: Study, aim: dict[str, Any]) -> pd.DataFrame:
    """The buffer, the budget per period at the target, and its split, under each filter."""
    lanes, found = study.fitted(), []
    for view in study.filters.values():
        points, inside = view.draws(lanes)
        policy, budget, _ = policies(study, points, aim)
        values = np.dstack([policy.buffer, budget, policy.shares]).swapaxes(1, 2)
        found.append(
            np.dstack([values[..., 0], *draws.interval(values, (inside & policy.valid)[:, None])])
        )
    quantities = ["buffer", "budget", *(f"share[{name}]" for name in study.model.media)]
    columns = {
        name: np.stack(found, axis=1)[..., i]
        for i, name in enumerate(("estimate", "lower", "upper"))
    }
    return tables.grid(
        study.panel.keys.iloc[lanes],
        {"filter": list(study.filters), "quantity": quantities},
        columns,
    )


def tradeoff(study: Study, aim: dict[str, Any], risk: float) -> pd.DataFrame:
    """Along the γ path, the value's mean and variance. `best` maximises mean - risk · variance."""
    lanes, path = study.fitted(), study.results.path
    assert path is not None
    policy, budget, _ = policies(study, path.fits.params[lanes], aim)
    merit = np.nan_to_num(policy.mean_value - risk * policy.value_variance, nan=-np.inf)
    columns = {
        "kappa": tables.path_columns(study)[0]["kappa"][lanes],
        "budget": budget,
        "mean_value": policy.mean_value,
        "value_variance": policy.value_variance,
        "best": np.arange(merit.shape[1]) == merit.argmax(axis=1)[:, None],
    }
    return tables.grid(study.panel.keys.iloc[lanes], {"point": range(merit.shape[1])}, columns)
