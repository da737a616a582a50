"""Batches of fits with both covariances, on simulated data. Each side keeps its defaults.

A peer's loop takes a third of the series in each repeat, and its time is tripled.
"""

import numpy as np
import pandas as pd

from benchmarks.jobs import JOBS, Job, seasonal, simulate
from benchmarks.suite.side import Scaled

PROVINCES = Job("week", ["province"], "donations", ["radio", "calls"], [])
POINTS = 100


def logliks(fit):
    assert fit.params[["se", "se_sandwich"]].notna().any(axis=None)
    return fit.series["loglik"].to_numpy()


def in_thirds(series, fit):
    def run(repeat):
        own = np.array_split(range(len(series)), 3)[repeat]
        return Scaled([fit(series[i]).llf for i in own], len(series) / len(own))

    return run


def carry_over(_):
    data = simulate(500, 0)[0]
    return lambda _: logliks(JOBS["simulated"].fit(data))


def carry_over_statsmodels(_):
    from benchmarks.peers import carry_over

    series = [rows for _, rows in simulate(500, 0)[0].groupby("series")]
    return in_thirds(series, lambda rows: carry_over(JOBS["simulated"], rows))


def paper(folder):
    from dynmkt.data.provinces import demo_data

    data = demo_data().assign(week=np.tile(np.arange(156), 5))
    data.to_pickle(folder / "provinces.pkl")

    def run(_):
        fit = PROVINCES.fit(data, robust=True, path_points=POINTS, bootstrap=0)
        return Scaled(
            fit.path["criterion"].xs(0, level="point").groupby("province").first(), 1 / 5 / POINTS
        )

    return run


def paper_statsmodels(folder):
    from benchmarks.peers import carry_over

    series = [rows for _, rows in pd.read_pickle(folder / "provinces.pkl").groupby("province")]
    return lambda _: Scaled([carry_over(PROVINCES, rows).llf for rows in series], 1 / 5)


def with_gaps(count, season):
    """Every tenth series lacks four of its 208 outcomes."""
    data, rng = seasonal(count, 208, season), np.random.default_rng(1)
    for first in range(0, len(data), 10 * 208):
        data.loc[first + rng.choice(np.arange(1, 207), 4, replace=False), "y"] = np.nan
    return data


def structural(_, count=200, season=12):
    import dynmkt as dm

    model = dm.models.Structural("y", blocks=[dm.models.Trend(), dm.models.Season(season)])
    data = with_gaps(count, season)
    return lambda _: logliks(dm.fit(model, data, date="period", by="series", progress=False))


def structural_statsmodels(_, count=200, season=12):
    from benchmarks.peers import components, fitted

    series = with_gaps(count, season)["y"].to_numpy().reshape(count, -1)
    return in_thirds(series, lambda y: fitted(components(y, season)))


def weekly(folder):
    return structural(folder, 50, 52)


def weekly_statsmodels(folder):
    return structural_statsmodels(folder, 50, 52)
