"""The data that benchmarks run on."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

SHARED = Path(__file__).resolve().parents[2] / "shared"


class Job(NamedTuple):
    date: str
    by: list[str]
    y: str
    media: list[str]
    controls: list[str]

    def fit(self, data, **options):
        import dynmkt as dm

        model = dm.models.NerloveArrow(y=self.y, media=self.media, controls=self.controls)
        return dm.fit(model, data, date=self.date, by=self.by, progress=False, **options)


JOBS = {
    "simulated": Job("week", ["series"], "sales", ["radio", "calls"], []),
    "cheese": Job("week_index", ["retailer"], "volume", ["disp"], ["price"]),
    "orange_juice": Job("week", ["store", "brand"], "move", ["feat", "deal"], ["price"]),
}


def load(name, seed=0):
    if name == "simulated":
        return simulate(500, seed)[0]
    return pd.read_csv(SHARED / "data" / f"{name}_panel.csv")


def simulate(count, seed, weeks=156):
    """Gaussian carry-over series with interior parameters, and those parameters."""
    rng, shape = np.random.default_rng(seed), (weeks + 100, count)
    ranges = {"intercept": (20, 80), "radio": (1, 4), "calls": (0.5, 2), "carryover": (0.3, 0.9)}
    truth = pd.DataFrame({name: rng.uniform(*ends, count) for name, ends in ranges.items()})
    intercept, radio_effect, calls_effect, carryover = truth.to_numpy().T
    radio = rng.gamma(4, 50, shape) * (rng.random(shape) < 0.5)
    calls = rng.gamma(8, 1500, shape)
    stock = intercept + radio_effect * radio**0.5 + calls_effect * calls**0.5
    stock += rng.normal(0, 24, shape)
    for t in range(1, len(stock)):
        stock[t] += carryover * stock[t - 1]
    columns = {"sales": stock + rng.normal(0, 38, shape), "radio": radio, "calls": calls}
    series, week = np.indices((count, weeks)).reshape(2, -1)
    recent = {name: values[-weeks:].T.ravel() for name, values in columns.items()}
    return pd.DataFrame({"series": series, "week": week + 1, **recent}), truth


def seasonal(count, periods, season, seed=0):
    """A local linear trend, a drifting season and noise."""
    rng, shape = np.random.default_rng(seed), (count, periods)
    slope = rng.normal(0, 0.05, shape).cumsum(axis=1)
    level = (slope + rng.normal(0, 0.5, shape)).cumsum(axis=1)
    effects = 3 * np.sin(2 * np.pi * np.arange(periods) / season) + rng.normal(0, 0.2, shape)
    for t in range(season - 1, periods):
        effects[:, t] = rng.normal(0, 0.2, count) - effects[:, t - season + 1 : t].sum(axis=1)
    series, period = np.indices(shape).reshape(2, -1)
    y = level + effects + rng.normal(size=shape)
    return pd.DataFrame({"series": series, "period": period + 1, "y": y.ravel()})


def retailer():
    """The retailer's file and columns, as `mix_peer.run` takes them."""
    table = pd.read_csv(path := SHARED / "data" / "retailer_mmm_weekly.csv")
    media, controls = (list(table.filter(regex=r)) for r in ("^mdsp_", "^(hldy|seas)_"))
    job = {"path": str(path), "date": "wk_strt_dt", "y": "sales", "media": media}
    return job | {"controls": controls, "harmonics": None}
