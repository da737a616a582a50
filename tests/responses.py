"""The nonlinear models, with simulated data whose paths come from SciPy's integrator."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from dynmkt import models as m

PERIODS = 80


class Case(NamedTuple):
    """`rate(state, row)` is the published equation, and `truth` has its terms by our names."""

    model: Any
    truth: dict
    start: tuple
    rate: Any


def bass(N, row, multiplier=1.0):
    return (0.004 + 0.07 * N / 5e4) * (5e4 - N) * multiplier


def brands(S, r):
    push = np.array([0.02, 0.022, 0.018]) * np.sqrt([r.tv, r.radio, r.web] * (1 - S))
    return push - (push.sum() - push) / 2


CURVE = {"p": 0.004, "q": 0.07, "market_size": 5e4}
SHARES = {
    "vidale_wolfe": Case(
        m.VidaleWolfe("y0", media="tv", market_size=100),
        {"tv": 0.002, "decay": 0.2},
        (30,),
        lambda S, r: 0.002 * r.tv * (100 - S) - 0.2 * S,
    ),
    "unknown_size": Case(
        m.VidaleWolfe("y0", media="tv", market_size=None, gap="gap"),
        {"tv": 0.006, "decay": 0.2, "market_size": 700},
        (300,),
        lambda S, r: 0.006 * r.tv / r.gap * (700 - S) - 0.2 * S,
    ),
    "duopoly": Case(
        m.Duopoly("y0", media="tv", rival="radio"),
        {"tv": 0.02, "radio": 0.03},
        (0.4,),
        lambda S, r: 0.02 * r.tv**0.5 * (1 - S) - 0.03 * r.radio**0.5 * S,
    ),
    "sethi": Case(
        m.Sethi("y0", media="tv"),
        {"tv": 0.02, "decay": 0.25},
        (0.3,),
        lambda S, r: 0.02 * np.sqrt(r.tv * (1 - S)) - 0.25 * S,
    ),
    "sethi_two_media": Case(
        m.Sethi("y0", media=["tv", "radio"], filter="cubature"),
        {"tv": 0.01, "radio": 0.005, "synergy": 0.008, "decay": 0.25},
        (0.3,),
        lambda S, r: (
            (0.01 * r.tv**0.5 + 0.005 * r.radio**0.5 + 0.008 * (r.tv * r.radio) ** 0.25)
            * np.sqrt(1 - S)
            - 0.25 * S
        ),
    ),
    "brands": Case(
        m.Brands(["y0", "y1", "y2"], media="tv", rivals=["radio", "web"]),
        {"tv": 0.02, "radio": 0.022, "web": 0.018},
        (0.3, 0.4, 0.3),
        brands,
    ),
}
LAUNCHES = {
    "multiplier": Case(
        m.Bass("y0", media="tv", controls="price", filter="iterated"),
        CURVE | {"tv": 0.04, "price": -0.3},
        (0, 0),
        lambda S, r: [bass(S[1], r, np.exp(0.04 * r.tv**0.5 - 0.3 * r.excess))] * 2,
    ),
    "generalised": Case(
        m.GeneralizedBass("y0", price="price", advertising="steady"),
        CURVE | {"price": 1.2, "steady": 0.4},
        (0, 0),
        lambda S, r: [bass(S[1], r, 1 - 1.2 * r.price_growth + 0.4 * r.steady_growth)] * 2,
    ),
    "segments": Case(
        m.Segments(["y0", "y1"], media="tv"),
        CURVE | {"tv": 0.04, "renewal": 0.01, "refill": 0.05},
        (0, 0, 0),
        lambda S, r: (
            bass(S[2], r, np.exp(0.04 * r.tv**0.5)) * np.array([1, 0, 1])
            + S[2] * np.array([0.01, 0.05, 0])
        ),
    ),
}
CASES = SHARES | LAUNCHES


def simulated(name, seed=0, noise=0.01):
    """Each outcome's noise is a share of its level."""
    case, rng = CASES[name], np.random.default_rng(seed)
    spend = {
        c: rng.gamma(3, 20, PERIODS) * (rng.random(PERIODS) < 0.7) for c in ("tv", "radio", "web")
    }
    if name == "brands":  # a brand that stops for long would fall below zero
        spend = {c: rng.gamma(8, 8, PERIODS) for c in spend}
    data = pd.DataFrame(spend | {"gap": rng.uniform(0.5, 2, PERIODS)})
    for column, level in (("price", 5), ("steady", 100)):
        data[column] = level * np.exp(rng.normal(0, 0.1, PERIODS))
        data[f"{column}_growth"] = np.log(data[column]).diff().fillna(0)
    data["excess"] = data["price"] - data["price"].mean()
    n, state, path = len(case.model.outcomes), np.array(case.start, float), []
    for row in data.itertuples():
        state[:n] *= name in SHARES
        span = 0, row.gap if case.model.clock else 1
        end = solve_ivp(lambda t, S, r=row: case.rate(S, r), span, state, rtol=1e-10, atol=1e-12)
        path.append((state := end.y[:, -1])[:n].copy())
    data[list(case.model.outcomes)] = path * (1 + noise * rng.normal(size=(PERIODS, n)))
    return data
