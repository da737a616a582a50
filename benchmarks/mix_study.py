"""The marketing-mix model on simulated markets, and beside pymc-marketing.

python -m benchmarks.mix_study calibration | lift | pooling
python -m benchmarks.mix_study forecasts | others  PYTHON

PYTHON has pymc-marketing and nutpie.
"""

import json
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import dynmkt as dm
from benchmarks.jobs import retailer
from dynmkt.data.panel import build
from dynmkt.workflow.jobs import fitting
from dynmkt.workflow.jobs.running import Runner
from dynmkt.workflow.results.analysing import analyse
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.specify import specify
from tests import mixes

MODEL = dm.models.MarketingMix("sales", media=mixes.MEDIA, controls="price", money=True)
APART, NAMES = replace(MODEL, pooled=False), [f"roi[{c}]" for c in mixes.MEDIA]


def peer(python, jobs):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "jobs.json")).write_text(json.dumps(jobs))
        command = [python, Path(__file__).with_name("mix_peer.py"), path]
        lines = subprocess.run(command, stdout=-1, text=True, check=True).stdout.splitlines()
    return [json.loads(line[7:]) for line in lines if line.startswith("ANSWER")]


def stacked(tables):
    return pd.concat([table.assign(region=i) for i, table in enumerate(tables)], ignore_index=True)


def calibration():
    """Priors are scaled to a stand-in outcome, which draws from them then replace."""
    data = stacked(map(mixes.market, range(100)))
    for method in ("auto", "laplace"):
        options = Options.sampled(by="region", method=method, chains=2)
        records, model, options = specify(APART, data, None, options)
        panel = build(records, model, "mean")

        def one(inputs, key, model=model, periods=panel.y.shape[1]):
            priors, linear = model.priors(inputs), [p for p in model.parameters() if p.linear]
            keys = jax.random.split(key, len(priors) + 2)
            params = {
                n: prior.sample(k) for (n, prior), k in zip(priors.items(), keys, strict=False)
            }
            b = model.sampler_hints.spreads(params) * jax.random.normal(keys[-1], (len(linear),))
            params |= {p.name: b[i] * p.unit(inputs) for i, p in enumerate(linear)}
            y = dm.simulate(model.system(params, inputs), keys[-2], periods).observations
            return y, [params[name] for name in NAMES]

        with jax.enable_x64(True):
            y, truth = jax.vmap(one)(panel.inputs, jax.random.split(jax.random.key(0), 100))
        panel = replace(panel, y=np.where(np.isnan(panel.y), np.nan, y))
        found = dm.Posterior(
            analyse(fitting.estimate(model, records, panel, options, Runner(False)))
        )
        ok, truth = (found.series["status"] == "ok").to_numpy(), np.array(truth).T
        ends = np.array([found.draws(i)[NAMES].quantile([0.05, 0.95]) for i in np.flatnonzero(ok)])
        covered = (ends[:, 0] < truth[ok]) & (truth[ok] < ends[:, 1])
        print(method, f"{ok.sum()} fitted; covered", covered.sum(0), f"{covered.mean():.1%}")
        print(found.series[["r_hat", "ess", "divergences"]].describe(), flush=True)


def lift():
    """Search follows a demand that the model does not see. The test switches it off for 8 weeks."""
    tables, tests = [], []
    for seed in range(20):
        table, rng = mixes.market(seed), np.random.default_rng([seed, 1])
        table["sales"] += 2 * (table["search"] - table["search"].mean())
        tables.append(table)
        u = table["search"].to_numpy()
        true = 8 * mixes.ROI[1] * u.mean() * mixes.hill(u.mean(), 60) / mixes.hill(u, 60).mean()
        test = {"region": seed, "channel": "search", "spend": u.mean(), "change": -u.mean()}
        tests.append(test | {"periods": 8, "lift": -true * rng.normal(1, 0.1), "se": true / 10})
    for lifts in (None, tests):
        found = dm.sample(APART, stacked(tables), by="region", lifts=lifts, chains=2)
        rows = found.params.xs("roi[search]", level=1)
        width, covers = rows["upper"] - rows["lower"], (rows["lower"] < 4) & (rows["upper"] > 4)
        print(f"test {lifts is not None}: mean {rows['estimate'].mean():.2f} against 4,", end=" ")
        print(f"width {width.mean():.2f}, covers {covers.sum()} of 20", flush=True)


def pooling():
    sizes, errors = np.repeat([10, 0.1], [4, 8]), {}
    for seed in range(5):
        data, truth = mixes.regions(seed, sizes)
        for name, model in (("pooled", MODEL), ("separate", APART)):
            found = dm.sample(model, data, by="region", chains=2).params
            estimate, lower, upper = (
                found[c].unstack()[NAMES] for c in ("estimate", "lower", "upper")
            )
            own = np.abs(estimate / truth - 1), (lower < truth) & (truth < upper)
            errors.setdefault(name, []).append([np.asarray(part, float) for part in own])
    for name, found in errors.items():
        for label, part in (
            ("large", np.array(found)[:, :, :4]),
            ("small", np.array(found)[:, :, 4:]),
        ):
            print(name, label, "error and coverage", part.mean(axis=(0, 2, 3)).round(3))


def others(python):
    """The peer gets a linear trend as a control, in place of a moving baseline."""
    kinds = np.repeat(["logistic", "delayed_hill", "multiplicative"], 4)
    tables = [mixes.market(100 + i, kind) for i, kind in enumerate(kinds)]
    truth = np.array([list(table.attrs["roi"].values()) for table in tables])
    found = {
        name: call(APART, stacked(tables), by="region")
        .returns()["average"]
        .to_numpy()
        .reshape(-1, 3)
        for name, call in (("full", dm.sample), ("quick", dm.fit))
    }
    with tempfile.TemporaryDirectory() as folder:
        job = {"date": "week", "y": "sales", "media": mixes.MEDIA, "controls": ["price", "trend"]}
        jobs = [
            job | {"path": f"{folder}/{i}.csv", "holdout": 0, "harmonics": 2} for i in range(12)
        ]
        for table, job in zip(tables, jobs, strict=True):
            table.assign(price=table["price"] - 5, trend=np.linspace(-1, 1, 104)).to_csv(
                job["path"]
            )
        found["pymc-marketing"] = np.array([list(a["roi"].values()) for a in peer(python, jobs)])
    errors = {name: np.abs(roi / truth - 1).mean(axis=1) for name, roi in found.items()}
    print(pd.DataFrame(errors).groupby(kinds).mean().round(3), pd.DataFrame(errors).mean())


def forecasts(python):
    job = retailer()
    table = pd.read_csv(job["path"])
    model = dm.models.MarketingMix(
        "sales", media=job["media"], controls=job["controls"], money=True
    )
    answers = peer(python, [job | {"holdout": weeks} for weeks in (26, 52)])
    for weeks, answer in zip((26, 52), answers, strict=True):
        actual = table["sales"].to_numpy()[-weeks:]
        means = {"pymc-marketing": answer["forecast"], "naive": table["sales"].shift(52)[-weeks:]}
        for name, call in (("full", dm.sample), ("quick", dm.fit)):
            means[name] = call(model, table[:-weeks]).forecast(table[-weeks:])["mean"]
        print(
            weeks, {n: f"{np.abs(np.asarray(m) / actual - 1).mean():.1%}" for n, m in means.items()}
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", dm.DataWarning)
    globals()[sys.argv[1]](*sys.argv[2:])
