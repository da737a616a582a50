"""Kolsarici and Vakratsas (2015): Chebyshev extension, three segments and a forecast covariate.

Every method extends the same fit. As in the paper, an error is the mean over the whole horizon.
"""

import numpy as np
import pandas as pd

import dynmkt as dm
from benchmarks.catalogue_study import DATA
from benchmarks.claims.summaries import mean_and_error, tally
from dynmkt.models import Bass, ForecastCovariate, Segments
from tests.launches import P, Q, adoptions, effects

SEEDS = range(400, 420)
METHODS = ("last", "mean", "chebyshev")


def errors(fit, measure, outcome=None, degrees=()):
    """By series and method, the error of the holdout's forecast from its origin."""
    extended = {method: fit.extending(method) for method in METHODS}
    extended |= {f"degree {n}": fit.extending("chebyshev", n) for n in degrees}
    table = pd.DataFrame({name: each.accuracy[measure] for name, each in extended.items()})
    table = table.xs("from_origin", level="sample").droplevel("filter")
    return table if outcome is None else table.xs(outcome, level="outcome")


def report(title, table, independent=True):
    """Origins of one series overlap, so they get no standard error."""
    print(title)
    for method, error in table.items():
        gap = error - table["last"]
        excess = mean_and_error(gap, "+.2f") if independent else f"{gap.mean(skipna=False):+.2f}"
        print(
            f"  {method}: mean {error.mean(skipna=False):.2f}, median {error.median():.2f}; above "
            f"the last value by {excess}; wins {tally(gap < -1e-6)}, loses {(gap > 1e-6).sum()}",
            flush=True,
        )


def windows(table, count, by):
    """The table cut short at each of its last origins, as series of their own."""
    left = table.groupby(by).cumcount(ascending=False)
    return pd.concat(table[left >= k].assign(cut=k) for k in range(count))


def public():
    """iPhone sales (through R's DIMORA) and tetracycline (Coleman, Katz and Menzel, 1966)."""
    phones = pd.read_csv(DATA / "iphone_quarterly.csv").rename(columns={"units_millions": "z"})
    phones = phones.assign(city=0, t=pd.date_range("2007-04-01", periods=len(phones), freq="QS"))
    drug = pd.read_csv(DATA / "tetracycline_adoption.csv")
    drug = drug.rename(columns={"new_adopters": "z", "month_index": "t"})
    for name, table, origins, horizon in (("iPhone", phones, 24, 8), ("Tetracycline", drug, 8, 3)):
        data = windows(table, origins, by="city")
        fit = dm.fit(Bass("z"), data, date="t", by=["city", "cut"], holdout=horizon)
        title = f"{name}, mean absolute error over {horizon} periods: {fit!r}"
        report(title, errors(fit, "mad", degrees=(1, 2)), independent=False)


def prescriptions(design, seed, months=86):
    """Equation 9 with the effects of Table 5, monthly renewals of 1% and refills of 3%."""
    rng = np.random.default_rng(seed)
    x = 0.02 * rng.uniform(0.5, 1.5, (months, 2))
    alpha = effects(design, rng.standard_normal((120, 2)))[:months]
    trials = 1e6 * adoptions(P, Q, np.exp((alpha * x).sum(axis=1)))
    adopters = trials.cumsum() - trials / 2
    new, refills = np.array([trials + 0.01 * adopters, 0.03 * adopters]) * rng.lognormal(
        0, 0.01, (2, months)
    )
    columns = {"new": new, "refills": refills, "tv": 1e6 * x[:, 0] ** 2, "reps": 1e6 * x[:, 1] ** 2}
    month = pd.date_range("2010-01-01", periods=months, freq="MS")
    return pd.DataFrame({"design": design, "seed": seed, "month": month} | columns)


def segments():
    """Tables 3 and 4, on simulated launches as long as the paper's, with 24 months held out.

    Estimating the variances takes minutes, so they are held at those of the random-walk design.
    """
    designs = ("sinusoidal", "quadratic", "random_walk")
    data = pd.concat(prescriptions(design, seed) for design in designs for seed in SEEDS[:10])
    model = Segments(["new", "refills"], media=["tv", "reps"], log=True, substeps=1)
    fixed = {"obs_var[new]": 1e-4, "obs_var[refills]": 1e-4, "drift_var": 0.0, "effect_var": 4e-4}
    fit = dm.fit(model, data, date="month", by=["design", "seed"], holdout=24, fixed=fixed)
    print(repr(fit), flush=True)
    for (outcome, design), table in errors(fit, "mape").groupby(["outcome", "design"]):
        report(f"MAPE of {outcome}, {design}", table)


def economy(design, seed, months=96):
    """Equations 15 and 16. Unemployment and the effect of price follow a curve or a random walk."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, months)[:, None]
    if design == "smooth":
        change = t * rng.normal(0, 1, 2) + t**2 * rng.normal(0, 1, 2)
    else:
        change = rng.normal(0, (2 / months) ** 0.5, (months, 2)).cumsum(axis=0)
    unemployment, effect = (np.array([7, -5]) + change).T
    price = rng.normal(10, 1, months)
    sales = np.append(100, (100 - 5 * (unemployment - 7) + effect * (price - 10))[:-1])
    columns = {"sales": sales + rng.normal(0, 1, months), "price": price}
    columns["unemployment"] = unemployment + rng.normal(0, 0.1, months)
    month = pd.date_range("2010-01-01", periods=months, freq="MS")
    return pd.DataFrame({"design": design, "seed": seed, "month": month} | columns)


def covariate():
    """Section 5.2, which gives no results: simulated sales, with 12 months held out."""
    data = pd.concat(economy(d, seed) for d in ("smooth", "random_walk") for seed in SEEDS)
    model = ForecastCovariate(["sales", "unemployment"], controls="price")
    fit = dm.fit(model, data, date="month", by=["design", "seed"], holdout=12)
    print(repr(fit), flush=True)
    for design, table in errors(fit, "mape", "sales").groupby("design"):
        report(f"MAPE of sales, {design}", table)
        loading = fit.params.loc[design].xs("loading", level="parameter")
        print(
            f"  loading {mean_and_error(loading['estimate'], '.2f')}; its interval holds the true "
            f"-5 in {tally((loading['lower'] < -5) & (loading['upper'] > -5))}"
        )


STUDIES = (public, segments, covariate)
