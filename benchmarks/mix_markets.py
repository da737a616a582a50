"""Simulated markets that test a marketing mix's honesty. Each channel has a form of its own."""

import numpy as np
import pandas as pd

MEDIA = ["tv", "video", "search", "social"]
KINDS = ("adstock_first", "saturation_first", "late_peaks", "chases_peak", "no_effect", "weak_data")
WEEKS, _BEFORE = 156, 26


def _spend(rng, peak, chases):
    weeks = len(peak)

    def flights(length, chance):
        return np.repeat(rng.random(weeks // length + 1) < chance, length)[:weeks]

    spend = {
        "tv": flights(4, 0.45) * rng.gamma(5, 30, weeks),
        "video": flights(3, 0.6) * rng.gamma(3, 25, weeks),
        "search": rng.gamma(4, 12, weeks),
        "social": flights(1, 0.75) * rng.gamma(2, 25, weeks),
    }
    if chases:
        spend["tv"] = 0.5 * spend["tv"] + 400 * peak * rng.uniform(0.7, 1.3, weeks)
        spend["search"] *= 1 + peak
    return spend


def _curve(rng, usual):
    half, steepness, exponent = (
        usual * rng.uniform(0.5, 1.6),
        rng.uniform(0.8, 2),
        rng.uniform(0.5, 0.9),
    )
    return [
        lambda u: u**steepness / (u**steepness + half**steepness),
        lambda u: np.tanh(0.55 * u / half),
        lambda u: np.log1p(2 * u / half),
        lambda u: u**exponent,
    ][rng.integers(4)]


def market(seed, kind):
    """Three years of weeks, after half a year that is not recorded. `attrs["roi"]` is the truth."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    week = pd.date_range("2021-07-05", periods=WEEKS + _BEFORE, freq="7D")
    day, lags = week.day_of_year.to_numpy(), np.arange(13)
    peak = np.exp(-(((day - 342) / 14) ** 2))
    spend, price = _spend(rng, peak, kind == "chases_peak"), rng.normal(5, 0.3, len(week))
    sales = 2000 + rng.normal(0, 6, len(week)).cumsum() - 120 * (price - 5)
    sales += 120 * np.sin(2 * np.pi * (day / 365.25 + rng.random()))
    sales += 1200 * peak * (kind == "chases_peak")
    first = kind == "adstock_first" or (kind != "saturation_first" and rng.random() < 0.5)
    truth = dict(zip(MEDIA, rng.lognormal(np.log(1.7), 0.5, 4), strict=True))
    truth["social"] *= kind != "no_effect"
    for name, u in spend.items():
        curve, decay = _curve(rng, u[u > 0].mean()), rng.uniform(0.1, 0.7)
        weights = decay ** ((lags - rng.uniform(1, 3)) ** 2 / 2 if kind == "late_peaks" else lags)

        def carried(x, weights=weights):
            return np.convolve(x, weights / weights.sum())[: len(x)]

        shape = curve(carried(u)) if first else carried(curve(u))
        sales += shape * truth[name] * u[_BEFORE:].sum() / shape[_BEFORE:].sum()
    sales += rng.normal(0, 240 if kind == "weak_data" else 45, len(week))
    table = pd.DataFrame({"week": week, **spend, "price": price, "sales": sales})[_BEFORE:]
    table.attrs["roi"] = truth
    return table
