"""Simulated markets for the marketing-mix model, written in NumPy from their equations."""

import numpy as np
import pandas as pd

from dynmkt.bayes.mcmc import chains
from dynmkt.data.panel import build
from dynmkt.workflow.inference import sampling
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.specify import specify

MEDIA = ["tv", "search", "social"]
ROI = np.array([2.0, 4.0, 1.0])


def spending(rng, weeks=104, size=1.0):
    on = np.repeat(rng.random(weeks // 4 + 1) < 0.5, 4)[:weeks]
    spend = {
        "tv": on * rng.gamma(4, 40, weeks),
        "search": rng.gamma(3, 15, weeks),
        "social": (rng.random(weeks) < 0.7) * rng.gamma(2, 30, weeks),
    }
    table = pd.DataFrame(spend) * size
    table["week"] = pd.date_range("2022-01-03", periods=weeks, freq="7D")
    return table.assign(price=rng.normal(5, 0.4, weeks))


def carried(gain, a, delay=0.0, before=0.0):
    """By convolution, after a long run of the gain `before`."""
    lags = np.arange(3000)
    weights = (1 - delay) * (1 - a) * a**lags + delay * (1 - a) ** 2 * lags * a ** (lags - 1.0)
    return np.convolve(gain - before, weights)[: len(gain)] + before


def hill(u, half, steepness=1.0):
    return u**steepness / (u**steepness + half**steepness)


def effects(table, kind="own", roi=ROI, size=1.0):
    """Each channel's contribution. Kinds other than "own" saturate after a finite carry-over."""
    found = {}
    for c, value, a, half in zip(MEDIA, roi, (0.6, 0.2, 0.4), (150, 60, 80), strict=True):
        u, lags = table[c].to_numpy() / size, np.arange(8)
        weights = a ** ((lags - 1) ** 2 / 2) if kind == "delayed_hill" else a**lags
        stock = np.convolve(u, weights / weights.sum())[: len(u)]
        shape = {
            "own": carried(hill(u, half), a, before=hill(u, half).mean()),
            "logistic": np.tanh(stock / half / 1.5),
            "delayed_hill": hill(stock, half * 0.7, 2),
            "multiplicative": np.log1p(stock / half),
        }[kind]
        found[c] = shape * value * table[c].sum() / shape.sum()
    return pd.DataFrame(found)


def market(seed=0, kind="own", roi=ROI, size=1.0, noise=30.0, weeks=104):
    """`attrs["roi"]` has the true returns."""
    rng = np.random.default_rng(seed)
    table, t = spending(rng, weeks, size), np.arange(weeks)
    base = 1200 + rng.normal(0, 4, weeks).cumsum() + 100 * np.sin(2 * np.pi * t / 52.18)
    base, media = size * (base - 80 * (table["price"] - 5)), effects(table, kind, roi, size)
    total = base + media.sum(axis=1)
    if kind == "multiplicative":
        total = base * np.exp(media.sum(axis=1) / total.mean())
        media = -np.expm1(-media / (base + media.sum(axis=1)).mean()).mul(total, axis=0)
    table["sales"] = total + rng.normal(0, noise * size**0.5, weeks)
    table.attrs["roi"] = (media.sum() / table[MEDIA].sum()).to_dict()
    return table


def regions(seed, sizes, noise=30.0):
    """Their returns differ by about a fifth. Also gives those, by region and channel."""
    rng = np.random.default_rng(seed)
    truth = ROI * np.exp(rng.normal(0, 0.2, (len(sizes), 3)))
    tables = [
        market([seed, i], roi=roi, size=size, noise=noise).assign(region=f"R{i:02}")
        for i, (roi, size) in enumerate(zip(truth, sizes, strict=True))
    ]
    return pd.concat(tables, ignore_index=True), truth


def _given(model, table, options):
    records, model, options = specify(model, table, None, Options.sampled(**options or {}))
    panel = build(records, model, "mean", options.holdout)
    return sampling.given(model, panel, options, np.arange(len(panel)))


def specified(model, table, options=None):
    """The model once it has met the data, and those data as a batch of series."""
    target, series, *_ = _given(model, table, options)
    return target.model, series


def posterior(model, table, options=None):
    """A posterior's target, its data, and some starting points."""
    given = _given(model, table, options)
    return given[0], *chains.prepare(*given)[:2]
