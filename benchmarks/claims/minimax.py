"""Rubel and Naik (2017), sections 6.3 and 6.4, on simulated copies of their five provinces."""

import jax
import numpy as np
import pandas as pd

import dynmkt as dm
from benchmarks.claims.summaries import mean_and_error, tally
from dynmkt.data.provinces import PROVINCES

SEEDS = range(200, 240)
MEDIA, BY = ["radio", "calls"], ["draw", "province"]
COSTS, DISCOUNT = np.array([16, 2.2]), 0.05 / 52  # the paper's, as is an asymmetry of 1
STATE_SD = 24  # that of `dm.demo_data`
TIE = 1e-4  # relative differences below this are no change


def target_rules(estimates, targets):
    def solve(effect, carryover, variance, target):
        terms = {"cost": COSTS, "discount": DISCOUNT, "variance": variance, "target": target}
        return dm.control.hold_target(effect=effect, carryover=carryover, **terms)

    columns = (estimates[c].to_numpy() for c in (MEDIA, "carryover", "state_var"))
    return jax.tree.map(np.asarray, jax.vmap(solve)(*columns, targets))


def spend(rules, outcome):
    """Each series' inputs at its outcome."""
    slope = np.maximum(rules.a1 + rules.a2 * (outcome - rules.target), 0)
    return (rules.weights * slope[:, None]) ** 2


def weekly_costs(rules, truth, weeks=5200):
    """Spend plus the quadratic loss, when a rule sees the true stock. All rules meet one noise."""
    rng, stock, costs = np.random.default_rng(0), rules.target, []
    for _ in range(weeks):
        inputs = spend(rules, stock)
        stock = truth[:, 2] * stock + np.sum(truth[:, :2] * inputs**0.5, axis=1)
        stock += STATE_SD * 0.6**0.5 * rng.standard_t(5, len(stock))
        costs.append(inputs @ COSTS + (stock - rules.target) ** 2 / 2)
    return np.array(costs)[100:]


def conservatism():
    """Compare the target rule at κ = 1 with that at κ = 0. The target is the mean outcome."""
    data = pd.concat(dm.demo_data(seed).assign(draw=seed) for seed in SEEDS)
    model = dm.models.NerloveArrow("donations", media=MEDIA, intercept=False)
    outcomes = data.pivot_table("donations", "week", BY)
    truth = np.array([PROVINCES[province] for _, province in outcomes])
    for held in (False, True):
        fit = dm.fit(model, data, date="week", by=BY, robust=True, hold_variances=held, bootstrap=0)
        figures = []
        for panel in "AC":
            estimates = fit.panels["estimate"].xs(panel, level="panel").unstack()
            rules = target_rules(estimates.loc[outcomes.columns], outcomes.mean().to_numpy())
            assert rules.valid.all()
            costs = weekly_costs(rules, truth)
            budgets = [spend(rules, week) @ COSTS for week in outcomes.to_numpy()]
            columns = {
                "budget over the observed weeks": np.mean(budgets, axis=0),
                "budget at the target": spend(rules, rules.target) @ COSTS,
                "by its own estimates, expected cost": -rules.mean_value,
                "by its own estimates, variance of value": rules.value_variance,
                "in the true market, mean weekly cost": costs.mean(axis=0),
                "in the true market, variance of weekly cost": costs.var(axis=0),
            }
            figures.append(pd.DataFrame(columns, outcomes.columns))
        kalman, robust = figures
        changes = (robust - kalman) / kalman.clip(lower=1e-12)
        totals = robust.groupby("draw").sum() / kalman.groupby("draw").sum() - 1
        print(f"Variances {'held' if held else 're-estimated'}: the change from κ = 0 to κ = 1")
        for name, change in changes.items():
            print(
                f"  {name}: rises in {tally(change > TIE)}, falls in {(change < -TIE).sum()}, "
                f"median {change.median():+.1%}; five provinces together "
                f"{mean_and_error(totals[name])}, up in {tally(totals[name] > 0)}"
            )
        for view in ("by its own estimates", "in the true market"):
            cost, variance = changes.filter(like=view).to_numpy().T
            print(f"  {view}, cost up and variance down: {tally((cost > TIE) & (variance < -TIE))}")


STUDIES = (conservatism,)
