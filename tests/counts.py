"""Simulated weekly counts, whose rate has a moving level and carries a channel's spend over."""

import numpy as np
import pandas as pd
from scipy import signal, special

EFFECT, CARRYOVER, PRICE = 0.03, 0.5, -0.4


def orders(family="poisson", seed=0, periods=104, level=-3.5, step=0.04):
    """`true_tv` is the expected count that the channel adds."""
    rng = np.random.default_rng(seed)
    tv = rng.gamma(4, 25, periods) * (rng.random(periods) < 0.5)
    price, visits = rng.normal(5, 0.4, periods), rng.integers(60, 140, periods)
    base = level + rng.normal(0, step, periods).cumsum() + PRICE * (price - 5)
    stock = signal.lfilter([EFFECT], [1, -CARRYOVER], np.sqrt(tv))
    link = special.expit if family == "binomial" else np.exp
    mean = visits * link(base + stock)
    draw = {
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(mean * rng.gamma(8, 1 / 8, periods)),
        "binomial": lambda: rng.binomial(visits, mean / visits),
    }
    week = pd.date_range("2023-01-02", periods=periods, freq="7D")
    columns = {"orders": draw[family](), "tv": tv, "price": price, "visits": visits}
    return pd.DataFrame({"week": week, **columns, "true_tv": mean - visits * link(base)})
