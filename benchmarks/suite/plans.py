"""A budget on simulated data. SLSQP gets the objective in closed form, with numerical gradients."""

import numpy as np
import pandas as pd

WEEKS, CHANNELS, BUDGET = 52, 10, 52_000.0


def ours(folder):
    import dynmkt as dm

    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.gamma(2, 50, (156, CHANNELS))).add_prefix("channel_")
    push = np.sqrt(data.to_numpy()) @ rng.uniform(1, 4, CHANNELS) + rng.normal(0, 5, 156)
    data["sales"] = np.convolve(push, 0.8 ** np.arange(156))[:156] + rng.normal(0, 5, 156)
    fit = dm.fit(dm.models.NerloveArrow(y="sales", media="channel_*"), data)

    p = fit.params["estimate"]
    lasting = (1 - p["carryover"] ** (WEEKS + 4 - np.arange(WEEKS))) / (1 - p["carryover"])
    np.save(folder / "weights.npy", weights := np.outer(lasting, p[list(fit.model.media)]).ravel())

    def run(_):
        plan = dm.plan(fit, budget=BUDGET, periods=WEEKS, horizon=4)
        return weights @ np.sqrt(plan.spend.to_numpy().ravel())

    return run


def slsqp(folder):
    from scipy.optimize import minimize

    weights = np.load(folder / "weights.npy")

    def run(_):
        found = minimize(
            lambda x: -weights @ np.sqrt(np.abs(x)) / weights.mean(),
            np.ones(len(weights)),
            method="SLSQP",
            bounds=[(0, None)] * len(weights),
            constraints={"type": "eq", "fun": lambda x: x.sum() - len(weights)},
        )
        return weights @ np.sqrt(found.x * BUDGET / len(weights))

    return run
