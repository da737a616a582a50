"""The accuracy and speed of fits to counts: python -m benchmarks.counts_study [study...]

The studies poisson, negative_binomial and binomial use simulated counts. The study vans uses
the road casualties of Harvey and Durbin (1986).
"""

import os
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import dynmkt as dm
from dynmkt import models as m
from tests import counts

SEATBELTS = Path(__file__).resolve().parents[2] / "shared" / "data" / "seatbelts.csv"
TRUTH = {"tv": counts.EFFECT, "carryover": counts.CARRYOVER, "price": counts.PRICE}


def panel(family, series):
    frames = (
        counts.orders(family, seed, 117).assign(shop=seed) for seed in range(100, 100 + series)
    )
    return pd.concat(frames, ignore_index=True)


def model(**family):
    return m.Structural("orders", media="tv", controls="price", blocks=m.Level(), **family)


def timed(name, of_counts, gaussian, data, **options):
    """The first fit, which compiles, and the second, beside those of the Gaussian twin."""
    seconds = np.zeros((2, 2))
    for turn, (i, which) in (
        (t, pair) for t in (0, 1) for pair in enumerate((gaussian, of_counts))
    ):
        started = time.perf_counter()
        fit = dm.fit(which, data, **options)
        seconds[turn, i] = time.perf_counter() - started
    for label, (twin, ours) in zip(("first", "compiled"), seconds, strict=True):
        print(f"{name}, {label}: {ours:.3g} s against {twin:.3g} s, or {ours / twin:.1f} times")
    return fit


def coverage(fit):
    ok = fit.series["status"] == "ok"
    print(f"{ok.sum()} of {len(ok)} fitted; median error {fit.series['loglik_error'].median():.3f}")
    for name, value in TRUTH.items():
        rows = fit.params.xs(name, level="parameter").dropna(subset="se")
        covered = ((rows["lower"] <= value) & (value <= rows["upper"])).mean()
        print(f"  {name}: median {rows['estimate'].median():.3f}, {covered:.1%} of {len(rows)}")
    print(fit.accuracy.groupby(level="sample")["coverage"].mean().round(3).to_dict())


def simulated(family="poisson"):
    data, counted = panel(family, 200), model(family=family, exposure="visits")
    coverage(timed(f"200 series, {family}", counted, model(), data, by="shop", holdout=13))


def vans():
    blocks = [m.Level(), m.Season(12, drift=False), m.Regression("law", diffuse=True)]
    models = (m.Structural("VanKilled", blocks=blocks, family=f) for f in ("poisson", "gaussian"))
    fit = timed("Vans", *models, pd.read_csv(SEATBELTS))
    print(
        fit.params["estimate"] ** 0.5, fit.derived, fit.series[["loglik", "loglik_error"]], sep="\n"
    )
    with jax.enable_x64(True):
        system, y = fit.system()
        loglik = jax.jit(lambda key: dm.filters.laplace(system, y, key).loglik)
        print("Deviation over 30 keys:", np.std([loglik(jax.random.key(i)) for i in range(30)]))


if __name__ == "__main__":
    os.environ["DYNMKT_CACHE_MB"] = "0"
    warnings.simplefilter("ignore", dm.DataWarning)
    for name in sys.argv[1:] or ("poisson", "negative_binomial", "binomial", "vans"):
        vans() if name == "vans" else simulated(name)
