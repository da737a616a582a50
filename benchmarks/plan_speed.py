"""A 52-week, 10-channel plan against SciPy's SLSQP: python -m benchmarks.plan_speed

The peer gets the same objective in closed form, in NumPy, with numerical gradients.
"""

import time

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import dynmkt as dm

WEEKS, CHANNELS, BUDGET = 52, 10, 52_000.0


def main():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.gamma(2, 50, (156, CHANNELS))).add_prefix("channel_")
    push = np.sqrt(data.to_numpy()) @ rng.uniform(1, 4, CHANNELS) + rng.normal(0, 5, 156)
    data["sales"] = np.convolve(push, 0.8 ** np.arange(156))[:156] + rng.normal(0, 5, 156)
    fit = dm.fit(dm.models.NerloveArrow(y="sales", media="channel_*"), data)

    seconds = []
    for _ in range(6):
        start = time.perf_counter()
        plan = dm.plan(fit, budget=BUDGET, periods=WEEKS, horizon=4)
        seconds.append(time.perf_counter() - start)
    ours = np.median(seconds[1:])

    p = fit.params["estimate"]
    lasting = (1 - p["carryover"] ** (WEEKS + 4 - np.arange(WEEKS))) / (1 - p["carryover"])
    weights, unit = np.outer(lasting, p[list(fit.model.media)]).ravel(), BUDGET / WEEKS / CHANNELS
    start = time.perf_counter()
    peer = minimize(
        lambda x: -weights @ np.sqrt(np.abs(x)) / weights.mean(),
        np.ones(len(weights)),
        method="SLSQP",
        bounds=[(0, None)] * len(weights),
        constraints={"type": "eq", "fun": lambda x: x.sum() - len(weights)},
    )
    theirs = time.perf_counter() - start
    print(
        f"dynmkt {ours:.3f} s (compiling {seconds[0] - ours:.1f} s), SLSQP {theirs:.1f} s, ratio "
        f"{theirs / ours:.0f}"
    )
    effects = [weights @ np.sqrt(u) for u in (plan.spend.to_numpy().ravel(), unit * peer.x)]
    print(f"effect: dynmkt {effects[0]:.4f}, SLSQP {effects[1]:.4f}")


if __name__ == "__main__":
    main()
