"""Studies of diffusion: python -m benchmarks.diffusion_study STUDY

`designs [K|U] [first seed] [seeds]` reruns the simulations of Kolsarici and Vakratsas (2015).
`constant` and `walking` score the intervals of the curve's terms, and `coverage` and `public` those
of forecasts. All but `public` use simulated data.
"""

import itertools
import sys
import warnings
from dataclasses import fields

import jax
import numpy as np
import pandas as pd
import scipy

import dynmkt as dm
from benchmarks.catalogue_study import DATA
from dynmkt.forecasting import prediction, rivals, tracks
from dynmkt.models import Bass, Inputs
from dynmkt.models.diffusion import bass_curve, peak
from dynmkt.runtime.batch_map import batch_map
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.inference.study import Study
from tests.launches import DESIGNS, INTERACTIONS, MONTHS, P, Q, adoptions, effects, launch

ORIGINS, TYPICAL = np.arange(25, 97), 0.02
METHODS = (*rivals.METHODS, "auto")
# By p and q, the numbers of periods seen. The peaks are at 14.3, 6.2, 10.2, 4.6 and 22 periods.
CURVES = {
    (0.01, 0.2): (6, 8, 12, 18, 30),
    (0.03, 0.38): (6, 10, 20),
    (0.003, 0.5): (6, 10, 16),
    (0.05, 0.1): (6, 15),
    (0.001, 0.25): (6, 12),
}
SIZE, NOISES = 3000.0, ("proportional", "additive", "Poisson")
TERMS = ("p", "q", "market_size", "peak_time")


def protocol(setting, z, x):
    """The model, its inputs and the grid of variances. K knows p, q and M, and U does not."""
    media = [f"x{i}" for i in range(x.shape[1])]
    facts = {"p": P, "q": Q, "market_size": 1.0}
    if setting == "U":
        facts = {"p": z[0] / 1.5, "q": 0.04, "market_size": 1.5}
    spread = dict.fromkeys(facts, 0.7 * (setting == "U"))
    terms = {"guess": dict.fromkeys(facts, 1.0), "spread": spread}  # the facts replace the guesses
    model = Bass("z", media=media, response="linear", log=True, substeps=1, **terms)
    columns, scales = dict(zip(media, x.T, strict=True)), dict.fromkeys(media, np.array(TYPICAL))
    facts = jax.tree.map(np.array, facts)
    inputs = Inputs(np.arange(float(len(z))), columns, scales, {"z": np.log(z[0])}, facts)
    steps = [[0, 0.003, 0.01, 0.03]] * (setting == "U")
    axes = 0.005 * 2.0 ** np.arange(6), *steps, TYPICAL * 2.0 ** np.arange(-4, 3)
    return model, inputs, np.array(list(itertools.product(*axes))) ** 2


def terms(source, params):
    return prediction.log_densities(source.model, params, source.inputs, source.y)


def errors(setting, design, seed):
    """By method, the MAPD at 12 and 24 months. Variances are chosen anew at each origin."""
    z, x = launch(design, seed)
    model, inputs, grid = protocol(setting, z, x)
    source = tracks.Source(model, grid[0], inputs, np.log(z)[:, None])
    scores = np.cumsum(batch_map(terms, source, grid, size=42), axis=1)
    best = np.where(np.isfinite(scores), scores, -np.inf).argmax(axis=0)[ORIGINS - 1]
    found = {method: [] for method in METHODS}
    for point in np.unique(best):
        own = rivals.Rivals(source._replace(params=grid[point]), [seed], range(1, 16), False)
        origins = ORIGINS[best == point]
        needed = np.arange(max(origins[0] - 36, 12), origins[-1] + 1)
        for name in (*rivals.POOL, *own.degrees, "reverting"):
            own.tried(name, needed)
        for name in ("draws", "spline", "var", "koyck"):
            own.tried(name, origins)
        for origin, method in itertools.product(origins, METHODS):
            blend = own.blend(method, origin).items()
            forecast = sum(w * own.tried(name, np.array([origin]))[0, :, 0] for name, w in blend)
            found[method].append(100 * np.abs(forecast / z[origin : origin + 24] - 1))
    return {(m, k): np.mean(np.array(e)[:, :k]) for m, e in found.items() for k in (12, 24)}


def designs(setting="K", first=100, count=50):
    jax.config.update("jax_enable_x64", True)
    for design in DESIGNS + INTERACTIONS:
        seeds = range(int(first), int(first) + int(count))
        table = pd.DataFrame([errors(setting, design, seed) for seed in seeds])
        table.columns = pd.MultiIndex.from_tuples(table.columns)
        mean, error = table.mean(skipna=False).unstack(), table.sem().unstack()
        cells = (f"{m} {mean[12][m]:.2f}/{mean[24][m]:.2f} ({error[24][m]:.2f})" for m in METHODS)
        excess = mean.loc["auto"] / mean.drop("auto").min() - 1
        print(
            setting,
            design,
            *cells,
            f"auto over the best {excess[12]:.1%}/{excess[24]:.1%}",
            sep="; ",
            flush=True,
        )


def frame(design, seeds):
    parts = []
    for seed in seeds:
        z, x = launch(design, seed)
        month = pd.date_range("2010-01-01", periods=MONTHS, freq="MS")
        columns = {"sales": 1e9 * z, "tv": 1e6 * x[:, 0] ** 2, "print": 1e6 * x[:, 1] ** 2}
        parts.append(pd.DataFrame({"seed": seed, "month": month} | columns))
    return pd.concat(parts)


def true_peak(design, seed, periods):
    """The peak as a fit defines it, from the true effects and adopters in the first periods."""
    rng, (_, x) = np.random.default_rng(seed), launch(design, seed)
    rng.uniform(size=(MONTHS, 2))  # the spend, which is drawn first
    alpha, x = effects(design, rng.standard_normal((MONTHS, 2)))[:periods], x[:periods]
    adopters = np.cumsum(adoptions(P, Q, np.exp((alpha * x).sum(axis=1))))
    usual, ones = np.exp(alpha @ np.sqrt(np.mean(x**2, axis=0))), np.ones(periods)
    return peak.timing(P * ones, Q * ones, ones, adopters, usual, periods - 1, np)["peak_time"]


def coverage(first=100, count=50):
    """`dm.fit` with its defaults, on the random-walk design."""
    data = frame("random_walk", range(int(first), int(first) + int(count)))
    for origin, log in itertools.product((48, 72, 96), (False, True)):
        model = Bass("sales", media=["tv", "print"], log=log)
        fit = dm.fit(model, data.groupby("seed").head(origin + 24), by="seed", holdout=24)
        held = fit.accuracy.groupby("sample")[["coverage", "mape"]].mean().round(3)
        print(
            f"origin {origin}, log {log}: {fit!r}",
            held.drop("in_sample").to_dict("index"),
            flush=True,
        )


def curves(seed, count):
    """Constant curves with three kinds of noise, and some that drift: the data and the truth."""
    rng, sales, designs = np.random.default_rng(seed), [], []
    for (p, q), lengths in CURVES.items():
        for periods, noise, _ in itertools.product(lengths, NOISES, range(count)):
            mean, e = SIZE * adoptions(p, q, np.ones(40)), rng.standard_normal(40)
            deviation = rng.uniform(0.05, 0.15)
            z = {
                "proportional": mean * np.exp(deviation * e - deviation**2 / 2),
                "additive": np.maximum(mean + deviation / 3 * mean.max() * e, 0),
                "Poisson": rng.poisson(mean).astype(float),
            }[noise][:periods]
            z[0] = max(z[0], 1)  # or the launch would move
            sales.append(pd.DataFrame({"series": len(sales), "t": range(periods), "sales": z}))
            top = np.log(q / p) / (p + q)
            stage = "before" if periods < 0.7 * top else "near" if periods < 1.4 * top else "after"
            designs.append((stage, noise, f"{p}, {q}", periods, p, q, SIZE, top))
    for stage, periods in (("before", 8), ("near", 14), ("after", 22)):
        for z, terms in (wandering(rng, periods) for _ in range(2 * count)):
            sales.append(pd.DataFrame({"series": len(sales), "t": range(periods), "sales": z}))
            designs.append((stage, "with drift", "drifting", periods, *terms))
    columns = ["stage", "noise", "curve", "periods", *TERMS]
    return pd.concat(sales), pd.DataFrame(designs, columns=columns)


def wandering(rng, periods):
    """Sales with 10% noise from terms whose logarithms take steps of 0.03, and the last terms."""
    steps = rng.normal(0, 0.03, (3, periods)).cumsum(axis=1)
    p, q, size = np.array([[0.01], [0.2], [SIZE]]) * np.exp(steps)
    adopters = bass_curve.adopters((p, q, size, np.ones(periods)))
    top = peak.timing(p, q, size, adopters[1:], np.ones(periods), periods - 1, np)["peak_time"]
    sales = np.maximum(np.diff(adopters), 0) * rng.lognormal(-0.005, 0.1, periods)
    return sales, (p[-1], q[-1], size[-1], float(top))


def scored(ends, truth):
    """By series, whether each interval covers, and its ends' ratio or, for the peak, their gap."""
    columns = {}
    for name in TERMS:
        (lower, upper), value = ends[name].T, np.asarray(truth[name])
        columns["covered", name] = (lower <= value) & (value <= upper)
        columns["width", name] = upper - lower if name == "peak_time" else upper / lower
    return pd.DataFrame(columns)


def compared(fit, truth, *groupings):
    """Print the coverage and median width of the fit's intervals, and of the filter's own."""
    table = pd.concat([fit.params, fit.derived])[["lower", "upper"]]
    plain = Analysis(*(getattr(fit._analysis, field.name) for field in fields(Study)))
    for label, ends in (
        ("The filter's", {n: v[:, 1:] for n, v in (plain.reported | plain.derived).items()}),
        ("Reported", {name: table.xs(name, level=-1).to_numpy() for name in TERMS}),
    ):
        scores = scored(ends, truth)
        for grouping in groupings:
            groups = [truth[name] for name in grouping]
            covered = (100 * scores["covered"].groupby(groups).mean()).round(1)
            width = scores["width"].groupby(groups).median().round(2)
            print(label, covered.join(width, rsuffix=" width").to_string(), sep="\n", flush=True)


def constant(seed=100, count=30):
    """`dm.fit` with its defaults, on constant curves whose data end around the peak."""
    data, truth = curves(int(seed), int(count))
    fit = dm.fit(Bass("sales"), data, by="series", date="t")
    print(repr(fit))
    compared(fit, truth, ["stage", "noise"], ["curve", "periods"])


def walking(first=100, count=50):
    """The same on the random-walk design, whose curve is constant and whose effects drift."""
    cases = list(itertools.product((48, 72, 96), range(int(first), int(first) + int(count))))
    data = pd.concat(
        frame("random_walk", [seed]).head(periods).assign(seed=i)
        for i, (periods, seed) in enumerate(cases)
    )
    truth = pd.DataFrame(
        [(t, P, Q, 1e9, float(true_peak("random_walk", seed, t))) for t, seed in cases],
        columns=["periods", *TERMS],
    )
    fit = dm.fit(Bass("sales", media=["tv", "print"]), data, by="seed")
    print(repr(fit))
    compared(fit, truth, ["periods"])


def least_squares(z, periods):
    """The next periods of a constant Bass curve, fitted to each period's sales."""

    def curve(logs, length):
        p, q, size = np.exp(logs)
        return size * adoptions(p, q, np.ones(length))

    starts = itertools.product((0.003, 0.05), (0.05, 0.3), (1.2 * z.sum(), 5 * z.sum()))
    bounds = np.log([1e-7, 1e-4, z.sum() / 10]), np.log([2, 3, 1e3 * z.sum()])
    fits = [
        scipy.optimize.least_squares(lambda v: curve(v, len(z)) - z, np.log(s), bounds=bounds)
        for s in starts
    ]
    return curve(min(fits, key=lambda found: found.cost).x, len(z) + periods)[len(z) :]


def public():
    phones, drug = (
        pd.read_csv(DATA / f"{n}.csv") for n in ("iphone_quarterly", "tetracycline_adoption")
    )
    phones = phones.rename(columns={"units_millions": "z"}).assign(city=0, t=range(len(phones)))
    drug = drug.rename(columns={"new_adopters": "z", "month_index": "t"})
    phones["t"] = pd.date_range("2007-04-01", periods=len(phones), freq="QS")
    plain = {"": Bass("z"), "constant": Bass("z", drift=())}
    for name, data, horizons, origins, models in (
        (
            "iPhone",
            phones,
            [1, 4, 8],
            24,
            plain | {"season": Bass("z", season=4), "season, log": Bass("z", season=4, log=True)},
        ),
        ("Tetracycline", drug, [1, 3], 8, plain | {"guess": Bass("z", market_size="physicians")}),
    ):
        jobs = [(label, model, "last") for label, model in models.items()]
        jobs += [
            (label, model, "auto") for label, model in models.items() if label in ("", "season")
        ]
        for label, model, paths in jobs:
            options = {"by": "city", "date": "t", "horizons": horizons, "origins": origins}
            test = dm.backtest(model, data, extension=paths, **options)
            scores = test.totals.loc["model"]
            print(
                name,
                label,
                paths,
                scores[["mad", "coverage", "periods"]].round(2).to_dict("list"),
                flush=True,
            )
        print(name, "naive", test.totals["mad"].unstack().drop("model").round(2).T.to_dict("list"))
        misses = []
        for z, k in itertools.product(data.groupby("city")["z"].apply(np.array), range(origins)):
            origin = len(z) - horizons[-1] - k
            gaps = least_squares(z[:origin], horizons[-1]) - z[origin : origin + horizons[-1]]
            misses.append(np.abs(gaps)[np.array(horizons) - 1])
        print(name, "least squares", np.mean(misses, axis=0).round(2))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {f.__name__: f for f in (designs, coverage, constant, walking, public)}[sys.argv[1]](
        *sys.argv[2:]
    )
