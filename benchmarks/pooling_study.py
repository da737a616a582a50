"""Partial pooling against separate fits: python -m benchmarks.pooling_study [DATA ...]

The data are simulated, cheese and orange_juice. The method was settled on the first two.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.stats import binomtest

import dynmkt as dm
from benchmarks.jobs import JOBS, load, simulate

HOLDOUT = 12


def contest(name, data, log=False):
    """Fit the series separately and with pooled=True, and compare their holdout errors."""
    job, fits = JOBS[name], {}
    model = dm.models.NerloveArrow(job.y, media=job.media, controls=job.controls, log=log)
    for label, pooled in (("separate", False), ("pooled", True)):
        start = time.process_time()
        given = {"date": job.date, "by": job.by, "holdout": HOLDOUT, "progress": False}
        fits[label] = fit = dm.fit(model, data, pooled=pooled, **given)
        print(f"{name}{', logarithm' * log}: {label} {fit!r}, {time.process_time() - start:.0f} s")
    print(fits["pooled"].population.round(3))
    print(fits["pooled"].notes.index.get_level_values(-1).value_counts().to_dict())
    for sample in ("one_step", "from_origin"):
        separate, pooled = (fit.accuracy.xs(sample, level="sample") for fit in fits.values())
        ratio = (pooled["mse"] / separate["mse"]).dropna()
        wins = int((ratio < 1).sum())
        print(
            f"  {sample}: pooling wins {wins} of {len(ratio)} (sign test p = "
            f"{binomtest(wins, len(ratio)).pvalue:.2g}); MSE ratio: median {ratio.median():.3f}, "
            f"geometric mean {np.exp(np.log(ratio).mean()):.3f}, total "
            f"{pooled['mse'].sum() / separate['mse'].sum():.3f}; mean MAPE "
            f"{separate['mape'].mean():.1f} to {pooled['mape'].mean():.1f}; coverage "
            f"{separate['coverage'].mean():.1%} to {pooled['coverage'].mean():.1%}"
        )
    return fits


def recovery(weeks, seed):
    """The error of the estimates, and how often their intervals hold the truth."""
    data, truth = simulate(400, seed, weeks + HOLDOUT)
    print(f"{weeks} training weeks")
    rows = {}
    for label, fit in contest("simulated", data).items():
        for name in ("radio", "calls", "carryover"):
            found = fit.params.xs(name, level="parameter")
            rows[name, label] = {
                "rmse": ((found["estimate"] - truth[name]) ** 2).mean() ** 0.5,
                "coverage": truth[name].between(found["lower"], found["upper"]).mean(),
            }
    print(pd.DataFrame(rows).T.sort_index().round(3))


def main():
    warnings.simplefilter("ignore", dm.DataWarning)
    for name in sys.argv[1:] or JOBS:
        if name == "simulated":
            recovery(52, 5000)
            recovery(144, 5001)
        else:
            contest(name, load(name))
            contest(name, load(name), log=True)


if __name__ == "__main__":
    main()
