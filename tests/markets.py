"""Simulated markets. Tests share these columns and lengths, and so their compiled programs."""

import warnings

import numpy as np
import pandas as pd

import dynmkt as dm

MODEL = dm.models.NerloveArrow(y="sales", media=["tv", "radio"], controls=["price"])
TRUTH = {"intercept": 60, "tv": 4, "radio": 2, "price": -15, "carryover": 0.7}
TRUTH |= {"obs_var": 100, "state_var": 64}


def market(seed=0, weeks=108, region="North", **changes):
    rng, p = np.random.default_rng(seed), TRUTH | changes
    tv = rng.gamma(4, 25, weeks) * (rng.random(weeks) < 0.6)
    radio, price = rng.gamma(2, 40, weeks), rng.normal(5, 0.5, weeks)
    stock = p["intercept"] + p["tv"] * tv**0.5 + p["radio"] * radio**0.5
    stock += rng.normal(0, p["state_var"] ** 0.5, weeks)
    stock[0] /= 1 - p["carryover"]
    for t in range(1, weeks):
        stock[t] += p["carryover"] * stock[t - 1]
    sales = stock + p["price"] * price + rng.normal(0, p["obs_var"] ** 0.5, weeks)
    week = pd.date_range("2022-01-03", periods=weeks, freq="7D")
    columns = {"week": week, "sales": sales, "tv": tv, "radio": radio, "price": price}
    return pd.DataFrame({"region": region, **columns})


def markets(count, **options):
    frames = [market(seed, region=f"R{seed}", **options) for seed in range(count)]
    return pd.concat(frames, ignore_index=True)


def fit(data, model=MODEL, **options):
    """`dm.fit`, with warnings left to the notes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dm.DataWarning)
        return dm.fit(model, data, **{"date": "week", "by": "region"} | options)


def notes(result):
    return " ".join(result.notes["text"])
