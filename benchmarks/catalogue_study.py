"""Studies of the catalogue: python -m benchmarks.catalogue_study recovery|hierarchy|boundary|optima

All but the last use simulated data.
"""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import statsmodels.api as sm

import dynmkt as dm
from dynmkt import models as m
from tests.catalogue import CASES, hierarchy, panel, structural

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def fit(model, data, **options):
    jax.clear_caches()
    return dm.fit(model, data, date="week", by="region", **options)


def recovery(*names):
    """Coverage of the true values, and each median's distance from them in deviations."""
    print("| Model | Series fitted | Coverage | Largest bias |\n|---|---|---|---|")
    for name in names or CASES:
        case = CASES[name]
        count = 16 if isinstance(case.model, m.Hierarchy) else 48
        result = fit(case.model, data := panel(case, count, 300))
        ok = result.series["status"] == "ok"
        estimate, lower, upper = (
            result.params[column].unstack()[ok][list(case.truth)]
            for column in ("estimate", "lower", "upper")
        )
        truth = 0 * estimate + pd.Series(case.truth)
        for j in (1, 2) * (name == "regimes"):  # an offset is measured from the sample's mean
            shift = 50 - data.groupby("region")["sales"].mean()
            truth[f"offset[{j}]"] += (1 - truth[f"carryover[{j}]"]) * shift
        covered = (lower.le(truth) & upper.ge(truth)).sum(axis=None) / lower.count().sum()
        bias = ((estimate - truth).median() / (estimate - truth).std()).abs()
        row = f"{ok.sum()} of {count} | {covered:.0%} | {bias.max():.2f} ({bias.idxmax()})"
        print(f"| {name} | {row} |", flush=True)


def hierarchies(count=10, periods=156):
    """Data from each of five hierarchies, fitted by all five."""
    kinds = [("classical", "ECA"), ("classical", "CAE"), ("vakratsas_ambler", "ECA")]
    kinds += [("integrated", "ECA"), ("integrated", "CAE")]
    cases = {" ".join(kind): hierarchy(*kind) for kind in kinds}
    frames = {name: panel(case, int(count), int(periods)) for name, case in cases.items()}
    data = pd.concat(
        frame.assign(region=name + ":" + frame.region) for name, frame in frames.items()
    )
    table = dm.compare({name: fit(case.model, data) for name, case in cases.items()}).table
    print(f"{table['loglik'].isna().sum()} of {len(table)} fits failed")
    best = table[table["best"]].reset_index()
    print(pd.crosstab(best["region"].str.split(":").str[0], best["model"]).to_string())


def boundary(count=200, periods=104):
    """A constant, one regressor and white noise, fitted with a moving level and slope."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=count * periods)
    region, week = np.divmod(np.arange(len(x)), periods)
    data = {"region": region, "week": week, "x": x, "sales": 10 + 2 * x + rng.normal(size=len(x))}
    result = fit(structural(m.Trend(), controls="x"), pd.DataFrame(data))
    effect, zero = result.params.xs("x", level=1), result.params.query("at_bound")
    print(result.series["status"].value_counts().to_dict())
    print(
        f"At zero: {zero.groupby('parameter').size().to_dict()}, with {zero['se'].count()} errors"
    )
    covered = (effect["lower"] <= 2) & (effect["upper"] >= 2)
    print(f"The effect has {effect['se'].count()} errors, and {covered.mean():.1%} coverage")


def optima():
    """Our maximum beside that of statsmodels' default fit, on public data."""
    air = np.log(pd.read_csv(DATA / "air_passengers.csv")[["passengers"]])
    share = pd.read_csv(DATA / "market_share_weekly.csv").drop(columns="week")
    pinkham = np.log(pd.read_csv(DATA / "pinkham_annual.csv").iloc[:, 1:])
    claims = pd.read_csv(DATA / "iclaims.csv").iloc[:, 1:5]
    inputs, exact = ["price", "prom", "cprom"], {"use_exact_diffuse": True}
    jobs = {
        "Air passengers: trend and season": (
            m.Structural("passengers", blocks=[m.Trend(), m.Season(12)]),
            air,
            sm.tsa.UnobservedComponents(air, "lltrend", seasonal=12, **exact),
        ),
        "Air passengers: the airline model": (
            m.Structural("passengers", blocks=m.ARIMA(0, 1, 1, seasonal=(0, 1, 1, 12))),
            air,
            sm.tsa.SARIMAX(air, None, (0, 1, 1), (0, 1, 1, 12), **exact),
        ),
        "Market share: regression with ARMA(2, 1) errors": (
            m.Structural("share", controls=inputs, blocks=m.ARIMA(2, 0, 1)),
            share,
            sm.tsa.SARIMAX(share["share"], sm.add_constant(share[inputs]), (2, 0, 1)),
        ),
        "Pinkham: VAR(2)": (
            m.VARMAX(list(pinkham), p=2),
            pinkham,
            sm.tsa.VARMAX(pinkham, None, (2, 0)),
        ),
        "Pinkham: VARMA(1, 1)": (
            m.VARMAX(list(pinkham), q=1),
            pinkham,
            sm.tsa.VARMAX(pinkham, None, (1, 1)),
        ),
        "Claims and three searches: one factor": (
            m.DynamicFactor(list(claims), p=2, intercept=False),
            claims,
            sm.tsa.DynamicFactor(claims, 1, 2),
        ),
    }
    for name, (model, data, peer) in jobs.items():
        ours = dm.fit(model, data).series["loglik"].item()
        print(f"| {name} | {ours:.4f} | {peer.fit(disp=False).llf:.4f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = {"recovery": recovery, "hierarchy": hierarchies, "boundary": boundary}
    (studies | {"optima": optima})[sys.argv[1]](*sys.argv[2:])
