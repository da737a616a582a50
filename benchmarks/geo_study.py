"""How honest and how sharp geo experiments are: python -m benchmarks.geo_study STUDY [COUNT]

The studies are alarms, power, public, loop and speed. docs/explanation/benchmarks.md describes
them. COUNT is the number of simulations in each case, 1,000 by default.
"""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd

import dynmkt as dm
from benchmarks import geo_markets as markets
from benchmarks.jobs import SHARED
from dynmkt.experiments.market import Market
from dynmkt.experiments.measurement import Cohort, measure
from dynmkt.forecasting.accuracy import Z95

warnings.simplefilter("ignore", dm.DataWarning)
COLUMNS = {"y": "sales", "by": "region", "date": "date"}
FUTURES = 10  # fresh tests of each design


def each(function, count):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(function, range(count), chunksize=5))


@cache
def real(name):
    """By brand, the orange juice that the method was not developed on. Or the cheese."""
    if name == "cheese":
        data = pd.read_csv(SHARED / "data" / "cheese_panel.csv")
        return [data.pivot(index="retailer", columns="week_index", values="volume").to_numpy()]
    data = pd.read_csv(SHARED / "data" / "orange_juice_panel.csv").query("brand > 3")
    brands = (rows for _, rows in data.groupby("brand"))
    return [rows.pivot(index="store", columns="week", values="move").to_numpy() for rows in brands]


def excerpt(rng, name):
    """One to five regions and 25 controls, with 4 to 8 weeks of test after at least 30."""
    panels, treated, weeks = real(name), rng.integers(1, 6), rng.integers(4, 9)
    y = panels[rng.integers(len(panels))]
    stop = rng.integers(30 + weeks, min(y.shape[1], 61 if name == "cheese" else 999) + 1)
    is_seen = ~np.isnan(y[:, :stop])
    usable = (is_seen[:, :-weeks].mean(axis=1) >= 0.5) & (is_seen[:, -weeks:].mean(axis=1) >= 0.5)
    return y[rng.choice(np.flatnonzero(usable), treated + 25, False), :stop], treated, weeks, 0


CASES = {  # each gives the outcomes, how many regions and periods are treated, and the weekly cycle
    "Yardstick": lambda rng: (markets.yardstick(rng), 1, 15, 7),
    "Five times as large": lambda rng: (markets.yardstick(rng, larger=5), 1, 15, 7),
    "9 controls": lambda rng: (markets.yardstick(rng, controls=9), 1, 15, 7),
    "30 days before": lambda rng: (markets.yardstick(rng, periods=45), 1, 15, 7),
    "Wandering": lambda rng: (markets.wandering(rng, 24, 120), 3, 28, 7),
    "Wandering far": lambda rng: (markets.wandering(rng, 21, 120, drift=0.015), 1, 28, 7),
    "Orange juice": partial(excerpt, name="juice"),
    "Cheese": partial(excerpt, name="cheese"),
}


def placebo(case, seed):
    """Whether it raises an alarm, whether it would at a lift of 7.5%, and its width a period."""
    y, treated, periods, cycle = CASES[case](np.random.default_rng([1, seed]))
    start, stop = y.shape[1] - periods, y.shape[1]
    market = Market(y, start, np.arange(treated, len(y)), cycle)
    (total,) = measure(market, [Cohort(np.arange(treated), start, stop)], 0).running
    scores = (total._replace(actual=total.actual * lift).score[-1] for lift in (1, 1.075))
    width = (total.quantile(Z95) - total.quantile(-Z95))[-1] / periods
    return *(abs(score) > Z95 for score in scores), width


def alarms(count):
    for case in CASES:
        false, found, width = np.mean(each(partial(placebo, case), count), axis=0)
        print(f"{case} | {false:.1%} | {found:.1%} | {width:,.0f}", flush=True)


def promise(drift, seed):
    """A design on 180 days. Fresh futures then get no effect, and the least that it promised."""

    def panel(future):
        history, future = np.random.default_rng([2, seed]), np.random.default_rng([3, seed, future])
        return markets.wandering(history, 24, 201, drift, 180, future)

    design = dm.geo.design(markets.table(panel(0)[:, :180]), **COLUMNS, periods=21)
    best, treated = design.designs.iloc[0], np.array([int(name[1:]) for name in design.treated])
    found = []
    for future in range(FUTURES):
        market = Market(panel(future), 180, np.setdiff1d(np.arange(24), treated), 7)
        (total,) = measure(market, [Cohort(treated, 180, 201)], 0).running
        lifts = 1 + best["detectable_effect"] * np.array([0, 0.5, 1])
        found.append([abs(total._replace(actual=total.actual * f).score[-1]) > Z95 for f in lifts])
    curve = design.power.loc[1, "power"].to_numpy()
    return best["false_alarm_rate"], curve[10], curve[20], *np.mean(found, axis=0)


def power(count):
    print("Drift | promised at no effect, half the least, the least | delivered")
    for drift in (0.004, 0.015):
        rates = np.mean(each(partial(promise, drift), count // FUTURES), axis=0)
        print(drift, *(f"{rate:.1%}" for rate in rates), sep=" | ", flush=True)


def public(_):
    cities = {"y": "Y", "by": "location", "treated": "chicago,portland", "start": "2021-04-01"}
    states = {"y": "PacksPerCapita", "by": "State", "treated": "California", "start": 1989}
    for file, options in (("sim_geolift_daily.csv", cities), ("california_prop99.csv", states)):
        print(dm.geo.analyse(SHARED / "data" / file, **options), end="\n\n")


def tested(seed):
    """From the history to a test that switches search off. Returns the national data too."""
    market = markets.Chasing(np.random.default_rng([4, seed]))
    dates = (data := market.data()[0])["date"].unique()
    timing = {"cooldown": market.COOLDOWN, "spend": "search"}
    history = data[data["date"] < dates[market.HISTORY]]
    design = dm.geo.design(history, **COLUMNS, periods=market.TEST, cut=True, roi=2, **timing)
    data, roi = market.data([int(name[1:]) for name in design.treated])
    test = dm.geo.analyse(
        data, **COLUMNS, treated=design.treated, start=dates[market.HISTORY], **timing
    )
    national = data.drop(columns="region").groupby("date", as_index=False).sum()
    return national.assign(market=seed), test.lifts, roi, test.totals["iroas"].iloc[0]


def loop(count):
    """The markets are fitted as one batch, so each test names its market and gives its share."""
    national, lifts, truth, iroas = zip(*each(tested, count), strict=True)
    lifts = pd.concat([table.assign(market=i) for i, table in enumerate(lifts)], ignore_index=True)
    lifts = lifts.drop(columns="regions").rename(columns={"market_share": "share"})
    model = dm.models.MarketingMix("sales", media=["search", "tv"], money=True, pooled=False)
    options, truth = {"by": "market", "date": "date", "method": "laplace"}, np.array(truth)
    print(f"True ROI {truth.mean():.2f}; the tests' iROAS {np.mean(iroas):.2f}")
    for name, tests in (("Alone", None), ("Calibrated", lifts)):
        fit = dm.sample(model, pd.concat(national), lifts=tests, **options)
        roi = fit.returns().xs("search", level="channel")
        error = np.abs(roi["average"] / truth - 1)
        covers = (roi["average_lower"] < truth) & (truth < roi["average_upper"])
        print(f"{name} | {roi['average'].mean():.2f} | {error.mean():.1%} | {covers.mean():.1%}")
        print(f"{error.isna().sum()} have no estimate", flush=True)


def speed(_):
    data = markets.table(markets.wandering(np.random.default_rng(5), 200, 730))
    began = time.perf_counter()
    design = dm.geo.design(data, **COLUMNS, periods=[14, 28, 42])
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{len(design.designs)} tests in {seconds:.1f} s, with a peak of {peak / 1e6:.2f} GB")
    began = time.perf_counter()
    dm.geo.analyse(data, **COLUMNS, treated=design.treated, start=data["date"].iloc[-28])
    print(f"The analysis takes {time.perf_counter() - began:.1f} s")


if __name__ == "__main__":
    study = {f.__name__: f for f in (alarms, power, public, loop, speed)}[sys.argv[1]]
    study(int(sys.argv[2]) if len(sys.argv) > 2 else 1000)
