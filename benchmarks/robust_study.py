"""Optima, coverage and the paper's claims: python -m benchmarks.robust_study [bootstrap]"""

import sys
import warnings

import numpy as np
import pandas as pd

import dynmkt as dm
from benchmarks.jobs import JOBS, SHARED, load, simulate
from dynmkt.data.provinces import PROVINCES, demo_data

TIE = 1e-4  # relative differences below this are no change


def optima():
    for name in ("cheese", "orange_juice"):
        result = JOBS[name].fit(load(name))
        reference = pd.read_csv(
            SHARED / "reference" / f"{name}_optima.csv", index_col=JOBS[name].by
        )
        shortfall = reference["loglik"] - result.series["loglik"]
        bounded = result.params["at_bound"].groupby(JOBS[name].by).any()
        print(
            f"{name}: {(shortfall < 1e-3).sum()} of {len(shortfall)} within 0.001 of the reference "
            f"(largest shortfall {shortfall.max():.1e}); {bounded.sum()} on a boundary"
        )


def coverage():
    data, truth = simulate(2000, seed=2026)
    result = JOBS["simulated"].fit(data)
    print(
        f"coverage of 95% intervals, {(result.series['status'] == 'ok').sum()} of 2000 simulated "
        "series fitted"
    )
    for name in ("radio", "calls", "carryover"):
        found = result.params.xs(name, level="parameter")
        error = np.abs(found["estimate"] - truth[name])
        shares = {kind: (error < 1.96 * found[kind]).mean() for kind in ("se", "se_sandwich")}
        shares["reported"] = truth[name].between(found["lower"], found["upper"]).mean()
        print(f"  {name}: " + ", ".join(f"{kind} {share:.1%}" for kind, share in shares.items()))
    true = truth["radio"] / (1 - truth["carryover"])
    found = result.derived.xs("long_run_effect[radio]", level="quantity")
    print(f"  long-run effect of radio: {true.between(found['lower'], found['upper']).mean():.1%}")


def claims(title, result):
    """Compare the fit at γ_min with the Kalman fit."""
    media = list(result.model.media)
    kalman, robust = (result.panels["estimate"].xs(p, level="panel").unstack() for p in "AC")
    change = robust["carryover"] - kalman["carryover"]
    gain = (robust[media] - kalman[media]) / kalman[media].abs()
    compensatory = (
        (change < -TIE) & ((gain > TIE) | gain.isna()).all(axis=1) & gain.notna().any(axis=1)
    )
    print(
        f"{title}: {len(change)} series; limits {result.series['limit'].value_counts().to_dict()}"
    )
    print(f"  panels {result.series['panel'].value_counts().sort_index().to_dict()}")
    print(
        f"  carry-over falls in {(change < -TIE).sum()}, rises in {(change > TIE).sum()}; it falls "
        f"and every effect rises in {compensatory.sum()}; median changes {change.median():+.3f} "
        f"and {gain.stack().median():+.1%}"
    )
    for sample in ("one_step", "from_origin"):
        scores = result.accuracy.xs(sample, level="sample").unstack("filter")
        ratio = scores["mse", "robust"] / scores["mse", "kalman"]
        print(
            f"  {sample}: minimax wins {(ratio < 1 - TIE).sum()}, loses {(ratio > 1 + TIE).sum()}; "
            f"median MSE ratio {ratio.median():.3f}; coverage "
            f"{scores['coverage', 'kalman'].mean():.1%} "
            f"(Kalman) and {scores['coverage', 'robust'].mean():.1%}"
        )


def panel_coverage(result):
    """How often each panel's interval holds the value that the provinces were simulated from."""
    truth = pd.DataFrame(PROVINCES, ["radio", "calls", "carryover"]).unstack()
    table = result.panels.query("parameter in ['radio', 'calls', 'carryover']").dropna()
    true = truth[table.index.droplevel(["draw", "panel"])].to_numpy()
    covered = (table["estimate"] - true).abs() < 1.96 * table["se"]
    print(covered.groupby(["panel", "parameter"]).mean().unstack().round(3))


def noisy(kind, count, seed, weeks=104):
    """Series of `simulate` whose normal noise is made heavy-tailed or uneven, and their truth."""
    rng, shape = np.random.default_rng(seed), (weeks + 100, count)
    truth = simulate(count, seed + 1)[1]
    intercept, radio_effect, calls_effect, carryover = truth.to_numpy().T
    radio = rng.gamma(4, 50, shape) * (rng.random(shape) < 0.5)
    calls = rng.gamma(8, 1500, shape)
    if kind == "heavy tails":
        noise = rng.standard_t(3, (2, *shape)) / 3**0.5
    else:  # three times as large while the radio is on, with the same variance overall
        noise = rng.normal(size=(2, *shape)) * np.where(radio > 0, 3, 1) / 5**0.5
    stock = intercept + radio_effect * radio**0.5 + calls_effect * calls**0.5 + 24 * noise[0]
    for t in range(1, len(stock)):
        stock[t] += carryover * stock[t - 1]
    columns = {"sales": stock + 38 * noise[1], "radio": radio, "calls": calls}
    series, week = np.indices((count, weeks)).reshape(2, -1)
    recent = {name: values[-weeks:].T.ravel() for name, values in columns.items()}
    return pd.DataFrame({"series": series, "week": week + 1, **recent}), truth


def interval_coverage(title, model, data, truth, **options):
    """Coverage in the series that the road map sends to panel C or D. A blank interval misses."""
    given = {"date": "week", "by": "series", "progress": False}
    rejected = dm.fit(model, data, **given).series.query("jarque_bera_p < 0.05").index
    result = dm.fit(model, data[data["series"].isin(rejected)], robust=True, **given, **options)
    series = result.series
    print(
        f"{title}: {len(series)} of {len(truth)} series, {series['panel'].value_counts().to_dict()}"
        f", intervals {series['intervals'].value_counts().to_dict()}"
    )
    truth = truth.loc[series.index].copy()
    truth["half_life"] = np.log(0.5) / np.log(truth["carryover"])
    for name in model.media:
        truth[f"long_run_effect[{name}]"] = truth[name] / (1 - truth["carryover"])
    table, rows = pd.concat([result.params, result.derived]), {}
    for name in truth.columns.drop("intercept", errors="ignore"):
        found, true = table.xs(name, level=1), truth[name]
        covered = true.between(found["lower"], found["upper"])
        widths = (found["upper"] - found["lower"]) / (found["paper_upper"] - found["paper_lower"])
        rows[name] = {
            "bootstrap": covered.mean(),
            **covered.groupby(series["panel"]).mean(),
            "paper": true.between(found["paper_lower"], found["paper_upper"]).mean(),
            "width ratio": widths.median(),
        }
    print(pd.DataFrame(rows).T.round(3))


def bootstrap():
    """The bootstrap was designed on the provinces of seeds below 400."""
    data = pd.concat(demo_data(seed, 104).assign(draw=seed) for seed in range(1000, 1200))
    data["series"] = data.groupby(["draw", "province"]).ngroup()
    provinces = data.groupby("series")["province"].first()
    truth = pd.DataFrame([PROVINCES[p] for p in provinces], columns=["radio", "calls", "carryover"])
    model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
    interval_coverage("provinces", model, data, truth)
    interval_coverage("provinces, variances held", model, data, truth, hold_variances=True)
    model = dm.models.NerloveArrow("sales", media=["radio", "calls"])
    for kind, seed in (("heavy tails", 3000), ("uneven noise", 4000)):
        interval_coverage(kind, model, *noisy(kind, 500, seed))


def main():
    warnings.simplefilter("ignore", dm.DataWarning)
    bootstrap()
    if sys.argv[1:] == ["bootstrap"]:
        return
    optima()
    coverage()
    data = pd.concat(demo_data(seed).assign(draw=seed) for seed in range(100, 140))
    model = dm.models.NerloveArrow(y="donations", media=["radio", "calls"], intercept=False)
    for held in (False, True):
        options = {"robust": True, "hold_variances": held, "bootstrap": 0}
        label = "variances held" if held else "variances re-estimated"
        result = dm.fit(model, data, date="week", by=["draw", "province"], holdout=52, **options)
        claims(f"simulated provinces, {label}", result)
        panel_coverage(result)
        for name in ("cheese", "orange_juice"):
            claims(f"{name}, {label}", JOBS[name].fit(load(name), holdout=12, **options))


if __name__ == "__main__":
    main()
