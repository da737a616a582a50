"""The marketing-mix model on simulated markets, and beside pymc-marketing.

python -m benchmarks.mix_study calibration | lift | pooling
python -m benchmarks.mix_study trust  [full | quick]  [COUNT]  [FIRST SEED]
python -m benchmarks.mix_study recovery  [full | quick | PYTHON]  [NAME ...]
python -m benchmarks.mix_study seeds  [full | quick]  [COUNT]
python -m benchmarks.mix_study forecasts | others  [PYTHON]

PYTHON has pymc-marketing and nutpie. Without it, only dynmkt is run.
"""

import itertools
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import dynmkt as dm
from benchmarks import mix_markets
from benchmarks.jobs import SHARED, retailer
from dynmkt.data.panel import build
from dynmkt.workflow.jobs import fitting
from dynmkt.workflow.jobs.running import Runner
from dynmkt.workflow.results.analysing import analyse
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.specify import specify
from tests import mixes

MODEL = dm.models.MarketingMix("sales", media=mixes.MEDIA, controls="price", money=True)
APART, NAMES = replace(MODEL, pooled=False), [f"roi[{c}]" for c in mixes.MEDIA]
MODES = {"full": dm.sample, "quick": dm.fit}


def peer(python, jobs):
    if python is None:
        return []
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "jobs.json")).write_text(json.dumps(jobs))
        command = [python, Path(__file__).with_name("mix_peer.py"), path]
        lines = subprocess.run(command, stdout=-1, text=True, check=True).stdout.splitlines()
    return [json.loads(line[7:]) for line in lines if line.startswith("ANSWER")]


def stacked(tables):
    return pd.concat([table.assign(region=i) for i, table in enumerate(tables)], ignore_index=True)


def calibration():
    """Priors are scaled to a stand-in outcome, which draws from them then replace.

    The form is that of dynmkt 0.1, whose priors are independent and so can be drawn one by one.
    """
    data = stacked(map(mixes.market, range(100)))
    for method in ("auto", "laplace"):
        options = Options.sampled(by="region", method=method, chains=2)
        records, model, options = specify(replace(APART, form="0.1"), data, None, options)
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


def others(python=None):
    """The peer gets a linear trend as a control, in place of a moving baseline."""
    kinds = np.repeat(["logistic", "delayed_hill", "multiplicative"], 4)
    tables = [mixes.market(100 + i, kind) for i, kind in enumerate(kinds)]
    truth = np.array([list(table.attrs["roi"].values()) for table in tables])
    found = {
        name: call(APART, stacked(tables), by="region")
        .returns()["average"]
        .to_numpy()
        .reshape(-1, 3)
        for name, call in MODES.items()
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
        if answers := peer(python, jobs):
            found["pymc-marketing"] = np.array([list(a["roi"].values()) for a in answers])
    errors = {name: np.abs(roi / truth - 1).mean(axis=1) for name, roi in found.items()}
    print(pd.DataFrame(errors).groupby(kinds).mean().round(3), pd.DataFrame(errors).mean())


def trust(mode="full", count="8", first_seed="1000"):
    """Coverage, bias and verdicts on `mix_markets`. The defaults were set on seeds below 100."""
    seeds = range(int(first_seed), int(first_seed) + int(count))
    kinds = np.repeat(mix_markets.KINDS, len(seeds))
    tables = [mix_markets.market(seed, kind) for kind in mix_markets.KINDS for seed in seeds]
    model, data = replace(APART, media=mix_markets.MEDIA), stacked(tables)
    found = MODES[mode](model, data, by="region")
    returns, verdicts = found.returns(), found.verdicts["verdict"].to_numpy()
    truth = np.concatenate([list(table.attrs["roi"].values()) for table in tables])
    rows = returns.assign(kind=np.repeat(kinds, 4), truth=truth)
    real = rows[truth > 0].assign(ratio=lambda r: r["average"] / r["truth"])
    scores = real.assign(
        covered=(real["average_lower"] < real["truth"]) & (real["truth"] < real["average_upper"]),
        bias=real["ratio"] - 1,
        error=(real["ratio"] - 1).abs(),
        off_twofold=(np.abs(np.log2(real["ratio"])) > 1).where(real["well_measured"]).astype(float),
    )[["covered", "bias", "error", "well_measured", "off_twofold"]]
    print(
        pd.concat([scores.groupby(real["kind"]).mean(), scores.mean().to_frame("all").T]).round(3)
    )
    print(pd.crosstab(kinds, verdicts))
    doubts = found.checks[found.checks["status"] != "pass"].index.get_level_values(-1)
    print("Checks that did not pass:", doubts.value_counts().to_dict())
    idle = rows[truth == 0]
    helpful = (~idle["could_be_zero"]).sum()
    print(
        f"No effect: mean ROI {idle['average'].mean():.2f}; {helpful} of {len(idle)} called helpful"
    )


def _recovery_job(name):
    path = next((SHARED / "data" / "sim_recovery").glob(f"{name}.csv*"))
    table = pd.read_csv(path).sort_values(["geo", "date"])
    media, controls = (list(table.filter(regex=start)) for start in ("^x", r"^c\d"))
    job = {"path": str(path), "date": "date", "y": "y", "media": media, "controls": controls}
    return table, job | {"by": "geo", "holdout": 0, "harmonics": 2}


def _contribution_error(table, media, contributions):
    """A weekly contribution's RMSE over its true mean, averaged over channels and regions."""
    truth = table.set_index("geo")[[f"true_{c}" for c in media]]
    squares = ((truth - np.reshape(contributions, truth.shape)) ** 2).groupby("geo").mean()
    return (squares**0.5 / truth.groupby("geo").mean()).mean(axis=None)


def recovery(mode="full", *names):
    """PyMC Labs' simulated markets. The mode may also be the path of the peer's Python."""
    for name in names or ("small", "growing", "medium"):
        (table, job), start = _recovery_job(name), time.perf_counter()
        media = job["media"]
        if mode in MODES:
            model = dm.models.MarketingMix("y", media=media, controls=job["controls"], money=True)
            found = MODES[mode](model, table, date="date", by="geo")
            contributions = found.contributions[media].to_numpy()
            doubts = found.checks[found.checks["status"] != "pass"].index.get_level_values(-1)
            print(
                found.verdicts["verdict"].value_counts().to_dict(), doubts.value_counts().to_dict()
            )
            print(found.series.filter(["r_hat", "ess", "divergences"]).describe())
        else:
            contributions = peer(mode, [job])[0]["contributions"]
        error, memory = _contribution_error(table, media, contributions), _peak_memory()
        print(f"{name}: error {error:.3f} in {time.perf_counter() - start:.0f} s; {memory:.1f} GB")


def _peak_memory():
    kinds = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    return max(resource.getrusage(kind).ru_maxrss for kind in kinds) / 2**20


def seeds(mode="full", count="5"):
    """The retailer's returns at several seeds, with its own seasonal columns and without them."""
    job, controls = retailer(), ["me_*", "st_ct", "mrkdn_*", "hldy_*"]
    table = pd.read_csv(job["path"])[:205]
    for label, more in (("without seas_*", []), ("with seas_*", ["seas_*"])):
        model = dm.models.MarketingMix(
            "sales", media="mdsp_*", controls=controls + more, money=True
        )
        fits = [MODES[mode](model, table, seed=seed) for seed in range(int(count))]
        returns = pd.concat([found.returns() for found in fits]).groupby(level=-1)
        summary = returns.agg(
            least=("average", "min"),
            most=("average", "max"),
            highest_lower=("average_lower", "max"),
            lowest_upper=("average_upper", "min"),
            well_measured=("well_measured", "sum"),
        )
        print(label, [found.verdicts["verdict"].item() for found in fits])
        print(summary.round(1), pd.concat([found.series for found in fits]).T, sep="\n", flush=True)


def forecasts(python=None):
    job = retailer()
    table = pd.read_csv(job["path"])
    model = dm.models.MarketingMix(
        "sales", media=job["media"], controls=job["controls"], money=True
    )
    answers = peer(python, [job | {"holdout": weeks} for weeks in (26, 52)])
    for weeks, answer in itertools.zip_longest((26, 52), answers):
        actual = table["sales"].to_numpy()[-weeks:]
        means = {"pymc-marketing": answer["forecast"]} if answer else {}
        means["naive"] = table["sales"].shift(52)[-weeks:]
        for name, call in MODES.items():
            means[name] = call(model, table[:-weeks]).forecast(table[-weeks:])["mean"]
        print(
            weeks, {n: f"{np.abs(np.asarray(m) / actual - 1).mean():.1%}" for n, m in means.items()}
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", dm.DataWarning)
    globals()[sys.argv[1]](*sys.argv[2:])
