"""Studies of the quarterly review, on simulated data.

python -m benchmarks.review_study refresh   false alarms and power of "more than chance"
python -m benchmarks.review_study coverage  false alarms and power of the coverage check
python -m benchmarks.review_study planner   the page's planner against dm.plan, in Chromium
python -m benchmarks.review_study size DIR  a report on 30 channels and 50 regions
"""

import itertools
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dynmkt as dm
from tests import browser, markets, themes

SHOP = {"y": "sales", "media": "*_spend", "controls": "price"}


def refresh():
    """A quarter is added. In the second case the first channel's spend is also restated by 50%."""
    cases = {
        "carry-over": (markets.MODEL, lambda seed: markets.market(seed, 169), "tv", 100),
        "quick mix": (dm.models.MarketingMix(**SHOP), dm.demo_mix_data, "tv_spend", 10),
    }
    for name, (model, simulate, channel, count) in cases.items():
        marked = []
        for seed in range(100, 100 + count):
            data = simulate(seed)
            earlier = dm.fit(model, data.iloc[:-13], money="*")
            calm = dm.refresh(earlier, data)
            restated = dm.refresh(earlier, data.assign(**{channel: 1.5 * data[channel]}))
            alarms = [table["beyond_chance"].any() for table in (calm.returns, calm.contributions)]
            marked.append([*alarms, restated.returns.loc[channel, "beyond_chance"]])
        roi, parts, found = np.sum(marked, axis=0)
        print(f"{name}, of {count}: false alarms {roi} in ROI, {parts} in parts; found {found}")


def planner():
    mix, shop, folder = dm.models.MarketingMix, dm.demo_mix_data(1), Path(tempfile.mkdtemp())
    wearout = dm.models.Wearout("calls", media=themes.THEMES)
    cases = {
        "mix": lambda: dm.fit(mix(**SHOP), shop, money="*"),
        "log mix": lambda: dm.fit(mix(**SHOP, log=True), shop, money="*"),
        "synergy": lambda: dm.fit(
            mix(**SHOP, synergy={"tv_spend": "search_spend"}), shop, money="*"
        ),
        "wear-out": lambda: dm.sample(wearout, themes.market(), method="laplace", particles=0),
    }
    for name, fitting in cases.items():
        (fit := fitting()).report(folder / "report.html")
        with browser.opened(folder / "report.html") as page:
            errors = browser.planner_errors(page, fit, folder)
            warned = "can be off by" in page.inner_text("#planner")
        print(name, {figure: f"{error:.2%}" for figure, error in errors.items()}, f"{warned=}")


def coverage(count=1000, weeks=104):
    """A local level with noise of 1, which goes on as before, jumps, or becomes noisier."""
    rng, model = np.random.default_rng(100), dm.models.Structural("y", blocks=dm.models.Level())
    keys = {"series": np.repeat(np.arange(count), weeks), "week": np.tile(np.arange(weeks), count)}
    cases = [(0, 0, 1), (0.3, 0, 1), (3, 0, 1), (0.3, 5, 1), (0, 0, 3)]
    for (drift, jump, noise), holdout in itertools.product(cases, (4, 13, 26)):
        errors, steps = rng.normal(size=(2, count, weeks))
        errors[:, -holdout:] = jump + noise * errors[:, -holdout:]
        data = pd.DataFrame(keys | {"y": (100 + drift * steps.cumsum(axis=1) + errors).ravel()})
        checks = dm.fit(model, data, by="series", date="week", holdout=holdout).checks
        raised = (checks["status"] != "pass").groupby(level=1).mean()
        print(
            f"drift {drift}, jump {jump}, noise {noise}, holdout {holdout}: "
            f"coverage {raised['coverage']:.1%}, holdout {raised['holdout']:.1%}"
        )


def size(folder):
    rng, weeks, frames = np.random.default_rng(0), 208, []
    names = [f"Channel {i + 1}{', brand and product campaigns' * (i % 7 == 0)}" for i in range(30)]
    effects, usual = rng.uniform(5, 40, 30), rng.lognormal(7, 1, 30)
    for region in range(50):
        spend = rng.gamma(2, usual / 2, (weeks, 30)) * (rng.random((weeks, 30)) < 0.7)
        stock = pd.Series(spend**0.5 @ effects).ewm(alpha=0.5, adjust=False).mean() * 2
        sales = 2e5 + stock + rng.normal(0, 2000, weeks)
        columns = {"week": pd.date_range("2021-01-04", periods=weeks, freq="7D"), "sales": sales}
        frames.append(
            pd.DataFrame(spend, columns=names).assign(region=f"Region {region + 1}", **columns)
        )
    model = dm.models.NerloveArrow("sales", media=names)
    fit, start = dm.fit(model, pd.concat(frames), by="region", money="*"), time.perf_counter()
    path = fit.write(folder)
    print(f"{path.stat().st_size / 1e6:.1f} MB in {time.perf_counter() - start:.0f} s")
    with browser.opened(path.resolve()) as page:
        errors = browser.planner_errors(page, fit, path.parent)
    print(f"The planner's largest error: {max(errors.values()):.2%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dm.DataWarning)
    studies = {"refresh": refresh, "coverage": coverage, "planner": planner, "size": size}
    studies[sys.argv[1]](*sys.argv[2:])
