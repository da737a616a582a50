"""A reference market of five flighted themes, simulated in NumPy from Bruce's equations."""

import itertools

import numpy as np
import pandas as pd
from scipy import signal

from dynmkt import models as m

THEMES = ["call", "offer", "product", "reconnect", "reassure"]
EMOTIONAL = ["call", "reconnect", "reassure"]
C, R = np.array([0.20, 0.33, 0.24, 0.16, 0.18]), np.array([0.04, 0.06, 0.05, 0.03, 0.02])
LAMBDA = np.array([-0.04, -0.02, -0.035, -0.05, -0.06])
PHI = (
    np.array(
        [[0, 5, 10, 3, 6], [4, 0, 7, 2, 3], [2, 6, 0, 2, 0], [4, 8, 7, 0, 4], [7, 11, 12, 7, 0]]
    )
    / 100
)
ETA = np.array([-2.3, -0.5, 1, 0.3, -1])
CONSTANT = ETA * [1, 0, 0, 0, 0]
FORGETTING = [
    "forgetting",
    *(f"forgetting_{n}" for n in ["goodwill", "curve", "competitor", "emotional"]),
]
TRUTH = {"potency": 1.0, "price": -9.0, "lines": 0.8, **dict(zip(FORGETTING, ETA, strict=True))}
TRUTH |= {"obs_var": 0.25**2, "goodwill_var": 0.15**2, "quality_var": 0.01**2}
for i, theme in enumerate(THEMES):
    TRUTH[f"copy_wearout[{theme}]"], TRUTH[f"repetition_wearout[{theme}]"] = C[i], R[i]
    TRUTH[f"interaction[{theme}]"] = LAMBDA[i]
for i, j in itertools.permutations(range(5), 2):
    TRUTH[f"pooling[{THEMES[i]},{THEMES[j]}]"] = PHI[i, j]


def model(**options):
    """In the paper's own units."""
    terms = {"media": THEMES, "controls": ["price", "lines"], "competitor": "rival"}
    terms |= {"emotional": EMOTIONAL, "response_scale": 1, "start_quality": (0.3, 0.05)}
    return m.Wearout("calls", **terms | options)


def schedule(periods=114):
    t, i = np.arange(1, periods + 1)[:, None], np.arange(1, 6)
    on = (t + np.array([0, 7, 6, 3, 9])) % np.array([11, 17, 13, 9, 19]) < [5, 4, 4, 4, 5]
    spend = on * np.array([220, 130, 205, 100, 80]) * (1 + 0.6 * np.sin(1.7 * t + 2 * i))
    t = t[:, 0]
    return pd.DataFrame(spend, columns=THEMES).assign(
        week=pd.date_range("2022-01-03", periods=periods, freq="7D"),
        rival=506 * (1 + 0.5 * np.sin(2 * np.pi * t / 15)),
        price=0.05 * np.sin(2 * np.pi * t / 7),
        lines=0.8 * (t - 57.5) / 114,
    )


def paths(table, seed=None, eta=ETA, count=1):
    """Outcomes, states and forgetting rates as (time, count, ...). No seed gives no noise."""
    rng, A = np.random.default_rng(seed), table[THEMES].to_numpy()

    def noise(*deviations):
        return (seed is not None) * rng.normal(0, deviations, (count, len(deviations)))

    total = A.sum(1).cumsum()
    e = table[EMOTIONAL].sum(axis=1).cumsum().to_numpy() / total - 0.64
    z = np.log((1 + table["rival"].to_numpy()) / 507)
    x, rows = np.array([18, *[0.3] * 5]) + noise(2, *[0.05] * 5), []
    for t, a in enumerate(A):
        G, q, g, on = x[:, :1], x[:, 1:], np.log1p(a), a > 0
        level = np.log(np.maximum(G, 0.18) / 18)
        F = eta[0] + eta[1] * level + eta[2] * level**2 + eta[3] * z[t] + eta[4] * e[t]
        delta = 1 / (1 + np.exp(-F))
        G = (1 - delta) * G + (q @ (g * (1 + LAMBDA * (g.sum() - g))))[:, None]
        q = (1 - C - R * a / 100) * q + delta * ~on * (1 - q) + (on * q) @ PHI.T
        x = np.hstack([G, q]) + noise(0.15, *[0.01] * 5)
        shift = -9 * table["price"].iloc[t] + 0.8 * table["lines"].iloc[t]
        rows.append((x[:, 0] + shift + noise(0.25)[:, 0], x, delta[:, 0]))
    return [np.array(part) for part in zip(*rows, strict=True)]


def market(seed=0, eta=ETA, periods=114):
    table = schedule(periods)
    return table.assign(calls=paths(table, seed, eta)[0][:, 0])


def always_on(count=5, periods=156, seed=0):
    """Another market, with a baseline, whose themes never rest and never wear out."""
    rng = np.random.default_rng(seed)
    spend = rng.gamma(4, 25, (periods + 20, count))
    stock = signal.lfilter([0.3], [1, -0.7], np.sqrt(spend).mean(axis=1))
    table = pd.DataFrame(spend, columns=THEMES[:count])
    table["calls"] = 50 + 5 * stock + rng.normal(0, 2, len(stock))
    return table.tail(periods).reset_index(drop=True)


def inputs(table):
    """With the reference centres in place of those of the data."""
    columns = {c: table[c].to_numpy() for c in (*THEMES, "rival", "price", "lines")}
    facts = {
        "first_time": 0.0,
        "emotional": 0.64,
        "deviation[price]": 0.035,
        "deviation[lines]": 0.23,
    }
    facts |= {f"on_air[{c}]": 1.0 for c in THEMES}
    time = np.arange(float(len(table)))
    return m.Inputs(time, columns, {"calls": 2.0}, {"calls": 18.0, "rival": 506.0}, facts)


def truth_about(table, eta=ETA):
    """The true values, when goodwill and the inputs are measured from a table's own means."""
    level, z = np.log(table["calls"].mean() / 18), np.log((1 + table["rival"].mean()) / 507)
    e = table[EMOTIONAL].sum(axis=None) / table[THEMES].sum(axis=None) - 0.64
    centred = [eta @ [1, level, level**2, z, e], eta[1] + 2 * eta[2] * level, *eta[2:]]
    return TRUTH | dict(zip(FORGETTING, centred, strict=True))
