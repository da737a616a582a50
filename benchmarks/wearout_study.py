"""Recovery, Bayes factors and reallocation on ten simulations of the reference market.

python -m benchmarks.wearout_study [time|mixing]

`mixing` samples markets whose themes never rest, on both sides of the rule that refuses them.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import dynmkt as dm
from benchmarks.jobs import SHARED
from tests import themes

SEEDS = range(1, 11)
OPTIONS = {"fixed": {"potency": 1}, "chains": 2, "warmup": 300, "draws": 600}
WELL = "^(forgetting|forgetting_competitor|price|obs_var|interaction.*|copy_wearout.*)$"


def timing():
    for seed in (0, 1):
        start = time.perf_counter()
        row = dm.sample(themes.model(), themes.market(seed), fixed={"potency": 1}).series.iloc[0]
        print(f"{time.perf_counter() - start:.0f} s", row.iloc[8:].to_dict(), flush=True)


def mixing():
    retailer = pd.read_csv(SHARED / "data" / "retailer_mmm_weekly.csv")
    retailer = retailer.rename(columns=lambda name: name.removeprefix("mdsp_"))
    five, short = ["dm", "inst", "vidtr", "on", "sem"], {"warmup": 300, "draws": 200}
    for name, table, options in (
        ("simulated", themes.always_on(3, 104), {}),
        ("retailer", retailer[["inst", "on", "sem", "sales"]].tail(104), {}),
        ("simulated", themes.always_on(5, 156), {}),
        ("retailer", retailer[[*five, "sales"]], short),
    ):
        *media, y = table
        model = dm.models.Wearout(y, media=media)
        row = dm.sample(model, table, method="nuts", particles=0, **options).series.iloc[0]
        shown = row[["r_hat", "ess", "ess_tail", "divergences"]].to_dict()
        print(f"{name}, {len(media)} themes, {len(table)} periods:", shown, flush=True)


def study():
    rows, factors, gains, health = [], {"dynamic": [], "constant": []}, [], []
    for seed in SEEDS:
        for truth, eta in (("dynamic", themes.ETA), ("constant", themes.CONSTANT)):
            table = themes.market(seed, eta)
            found = {f: dm.sample(themes.model(forgetting=f), table, **OPTIONS) for f in factors}
            health += [each.series for each in found.values()]
            values = dm.compare(found).table["log_marginal_likelihood"]
            factors[truth].append(round(values["dynamic"] - values["constant"], 1))
            if truth == "constant":
                continue
            own = found[truth].identification.drop("potency")
            own["truth"] = pd.Series(themes.truth_about(table))
            rows.append(own.assign(se=found[truth].params["se"]))
            plan, changed = dm.plan(found[truth], reallocate=True, horizon=0), table.copy()
            changed.loc[1:, themes.THEMES] = plan.spend.to_numpy()
            new, old = (
                themes.paths(t, 1000 + seed, count=1000)[0].sum(0) for t in (changed, table)
            )
            spent = plan.totals["cost"] / plan.totals["current_cost"]
            gains.append([new.mean() / old.mean() - 1, plan.totals["gain"] / old.mean(), spent])
        print(seed, {name: own[-1] for name, own in factors.items()}, gains[-1], flush=True)

    table = pd.concat(rows)
    table["covered"] = table["truth"].between(table["lower"], table["upper"])
    table["error"] = (table["estimate"] - table["truth"]).abs()
    table["well"] = table.index.str.match(WELL)
    kinds = table.index.str.replace(r"\[.*", "", regex=True)
    shown = ["truth", "error", "se", "narrowing", "covered"]
    print(table.groupby(["well", kinds])[shown].mean().to_string())
    print(table.groupby("well")["covered"].agg(["mean", "size"]))
    print("log Bayes factor for dynamic forgetting, by truth:", factors)
    print("true gain, claimed gain and share spent:", np.quantile(gains, [0, 0.5, 1], axis=0))
    print(pd.concat(health)[["r_hat", "ess", "divergences", "particle_efficiency"]].describe())


if __name__ == "__main__":
    warnings.simplefilter("ignore", dm.DataWarning)
    {"": study, "time": timing, "mixing": mixing}["".join(sys.argv[1:])]()
