"""Studies of the sampler.

python -m benchmarks.bayes_study calibration [seed] [form] [series]
python -m benchmarks.bayes_study reference [seed] [series]
python -m benchmarks.bayes_study placebo|outliers|public

All but the last use simulated data.
"""

import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import distributions as dist
from scipy import stats

import dynmkt as dm
from benchmarks.catalogue_study import DATA
from dynmkt.bayes.diagnostics.convergence import measure
from dynmkt.bayes.mcmc import chains
from dynmkt.bayes.target import Target
from dynmkt.estimation.problem import Series
from dynmkt.models import BSTS, Inputs
from tests.bayes import lagged

ROLES = {"y": "sales", "media": ["tv", "radio"], "controls": ["price", "rain"]}
EFFECTS = pd.Series({"tv": 1.0, "radio": 0.5, "price": -1.0, "rain": 0.0})


def calibration(seed=0, only=None, count=200):
    """Ranks of parameters drawn from fixed priors, among the draws from each one's posterior."""
    for form, student, method in (
        ("latent", False, "metropolis"),
        ("latent", True, "metropolis"),
        ("lagged", True, "metropolis"),
        ("latent", True, "gibbs"),
    ):
        if only in (None, form):
            rng = np.random.default_rng(int(seed))
            truth, draws, _ = posteriors(form, student, method, int(seed), rng, int(count))
            p_values = {name: uniformity(truth[name], draws[name], rng) for name in truth}
            print(form, "student" if student else "gaussian", method, p_values, flush=True)


def reference(seed=1, count=200):
    """The lagged Student-t calibration, beside that of an independent sampler on the same series.

    A rank is the share of all draws that lie below the truth. Gaps between the two samplers'
    posterior means are in posterior deviations.
    """
    rng = np.random.default_rng(int(seed))
    truth, ours, series = posteriors("lagged", True, "metropolis", int(seed), rng, int(count))
    p_values = {name: uniformity(truth[name], ours[name], rng) for name in truth}
    theirs, rows = lagged.sample(series.y[..., 0], series.inputs.columns, 6000, rng), {}
    for name, value in truth.items():
        both = [draws[name].reshape(len(value), -1) for draws in (ours, theirs)]
        gaps = (both[0].mean(1) - both[1].mean(1)) / both[1].std(1)
        ranks = [(draws < value[:, None]).mean(1) for draws in both]
        rows[name] = {
            "p": p_values[name],
            "reference p": uniformity(value, theirs[name].reshape(len(value), 2, -1), rng),
            "mean gap": gaps.mean(),
            "its error": stats.sem(gaps),
            "ratio of deviations": np.mean(both[0].std(1) / both[1].std(1)),
            "correlation of ranks": np.corrcoef(ranks)[0, 1],
            "least ESS": measure(ours[name].transpose(1, 2, 0))["ess"].min(),
        }
        if name == "obs_var":
            for label, shares in zip(("ours", "reference"), ranks, strict=True):
                counts = np.histogram(shares, 10, (0, 1))[0]
                print(f"obs_var by decile, {label}: {counts}, p {stats.chisquare(counts)[1]:.2g}")
    print(pd.DataFrame(rows).T.round(4).to_string(), flush=True)


def posteriors(form, student, method, seed, rng, count, periods=60):
    """By name, the true values and their (series, chain, draw) draws; and the series."""
    jax.config.update("jax_enable_x64", True)
    model, mixture = BSTS(**ROLES, form=form, lag=0), dm.models.StudentT() if student else None
    priors = lagged.priors(model, student)
    target = Target(model, priors=priors, information=lagged.INFORMATION, mixture=mixture)
    columns = {name: rng.gamma(2, 1, (count, periods)) for name in EFFECTS.index}
    inputs = Inputs(np.tile(np.arange(float(periods)), (count, 1)), columns)
    basis = np.zeros((count, periods, 1))
    chance = np.tile(np.where(target.in_slab, 0.5, 1), (count, 1))
    keys = jax.random.split(jax.random.key(seed), count)
    truth, y = jax.jit(jax.vmap(partial(from_prior, target)))(keys, inputs, basis, chance)

    seeds, series = [[i] for i in range(count)], Series(np.asarray(y), inputs, {})
    schedule = chains.Schedule(method, chains=2, warmup=300)
    found = chains.run(target, series, basis, chance, seeds, schedule)
    names = [*target.problem.names, *["nu"] * student]
    draws = [*np.moveaxis(found.params, -1, 0), *[found.tail_shape] * student]
    truth, draws = (dict(zip(names, each, strict=True)) for each in (np.asarray(truth).T, draws))
    return truth, draws, series


def uniformity(truth, draws, rng):
    """The p-value of a chi-squared test on the truth's ranks among 49 draws of two chains."""
    draws = draws[:, :, :: draws.shape[2] // 25].reshape(len(truth), 50)[:, :49]
    below, ties = (test(draws, truth[:, None]).sum(1) for test in (np.less, np.equal))
    ranks = below + rng.integers(ties + 1)
    return float(f"{stats.chisquare(np.bincount(ranks // 5, minlength=10)).pvalue:.2g}")


def from_prior(target, key, inputs, basis, chance):
    keys = iter(jax.random.split(key, 12))
    data = target.data(Series(basis, inputs, {}), basis, chance)
    z = jnp.stack([c.place(c.prior.sample(next(keys))) for c in target.coordinates(inputs)])
    prior, included = target.regression(z, data, None), jax.random.bernoulli(next(keys), chance)
    precision = jnp.where(jnp.outer(included, included), prior.precision, jnp.eye(len(chance)))
    b = dist.MultivariateNormal(prior.mean, precision_matrix=precision).sample(next(keys))
    params, nu, weights = target.params(z, included * b, data), [], None
    if target.mixture:
        nu = [target.priors["nu"].sample(next(keys))]
        weights = dist.Gamma(nu[0] / 2, nu[0] / 2).sample(next(keys), basis.shape)
    y = dm.simulate(target.system(params, data, weights), next(keys), len(basis)).observations
    return jnp.stack([params[name] for name in target.problem.names] + nu), y


def markets(count, periods, outliers=0.0):
    rng = np.random.default_rng(1)
    x = {name: rng.gamma(2, 1, (count, periods)) for name in EFFECTS.index}
    stock = np.full((count, periods), 7.5)
    for t in range(1, periods):
        added = EFFECTS["tv"] * x["tv"][:, t - 1] + EFFECTS["radio"] * x["radio"][:, t - 1]
        stock[:, t] = 0.6 * stock[:, t - 1] + added + rng.normal(0, 0.3, count)
    level, noise = 0.2 * rng.normal(size=stock.shape).cumsum(axis=1), rng.normal(size=stock.shape)
    noise += (rng.random(stock.shape) < outliers) * rng.choice([-15, 15], stock.shape)
    x["sales"] = 50 + level + stock + EFFECTS["price"] * x["price"] + noise
    region, week = np.divmod(np.arange(count * periods), periods)
    return pd.DataFrame({"region": region, "week": week} | {k: v.ravel() for k, v in x.items()})


def placebo():
    """200 series with no event, and one of them under ten seeds."""
    data, options = markets(200, 160), {"date": "week", "by": "region", "expected_size": 2}
    found = dm.impact(BSTS(**ROLES), data, start=148, chains=2, draws=500, **options)
    alarms = (found.totals["effect_lower"] > 0) | (found.totals["effect_upper"] < 0)
    coverage = found.posterior.accuracy.xs("one_step", level="sample")["coverage"].mean()
    print(f"False alarms {alarms.mean():.1%}; one-step coverage {coverage:.1%}")
    runs = pd.concat(
        dm.sample(BSTS(**ROLES), data[:160], seed=s, **options).params for s in range(10)
    )
    runs = runs.groupby("parameter")
    print(
        "Spread over seeds / reported error:",
        (runs["estimate"].std() / runs["mcse"].mean()).round(2).to_dict(),
    )


def outliers():
    """48 series in which 5% of outcomes are off by 15 noise deviations."""
    options = {"date": "week", "by": "region", "expected_size": 2, "chains": 2, "draws": 500}
    for errors in ("gaussian", "student"):
        found = dm.sample(BSTS(**ROLES), markets(48, 156, 0.05), errors=errors, **options)
        gaps = (found.params["estimate"].unstack() - EFFECTS).dropna(axis=1)
        print(errors, "RMSE", ((gaps**2).mean() ** 0.5).round(3).to_dict(), flush=True)


def public():
    def show(name, found):
        row, held = found.series.iloc[0], found.accuracy.loc[("kalman", "one_step")]
        sums = found.cumulative.sum()
        print(
            f"{name}: R-hat {row.r_hat:.3f}, ESS {row.ess:.0f}, size {row.model_size:.1f}, MSE "
            f"{held.mse:.4g}, MAPE {held.mape:.1f}, coverage {held.coverage:.0%}, sum "
            f"{sums['predicted'] / sums['actual']:.3f} of actual"
        )
        print(
            "  ",
            found.inclusion.query("probability > 0.5 and prior < 1")["probability"]
            .round(2)
            .to_dict(),
            flush=True,
        )

    for name, controls, size in (
        ("no searches", (), None),
        ("default", "*", None),
        ("size 5", "*", 5),
    ):
        model = BSTS("iclaimsNSA", controls=controls, season=52)
        show(
            f"Claims, {name}",
            dm.sample(model, DATA / "iclaims.csv", holdout=52, expected_size=size),
        )
    others = ["hldy_*", "seas_*", "me_*", "st_ct", "mrkdn_*", "va_pub_*"]
    options = {"date": "wk_strt_dt", "holdout": 52, "expected_size": 5}
    for name, controls, forced in (("B", (), ()), ("RA", others, ()), ("RF", others, "mdsp_*")):
        model = BSTS("sales", media="mdsp_*", controls=controls)
        show(name, dm.sample(model, DATA / "retailer_mmm_weekly.csv", forced=forced, **options))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = calibration, reference, placebo, outliers, public
    {f.__name__: f for f in studies}[sys.argv[1]](*sys.argv[2:])
