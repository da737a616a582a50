"""The sampler against enumeration, quadrature and the paper's own Gibbs sampler."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import dynmkt as dm
from dynmkt import models as m
from dynmkt.bayes import selection
from dynmkt.bayes.target import Target
from dynmkt.estimation.problem import Series

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")


class Known(m.Model):
    """A local level whose variances are known."""

    def parameters(self):
        return [m.Parameter(c, linear=True, column=c) for c in self.controls]

    def system(self, params, inputs):
        offset = sum(params[c] * inputs[c] for c in self.controls)[:, None]
        return dm.LinearGaussian(
            transition=1,
            design=1,
            state_cov=0.04,
            obs_cov=0.25,
            initial_cov=1,
            obs_intercept=offset,
        )


def walk(periods):
    return np.minimum.outer(*[np.arange(periods)] * 2)


def test_the_fixed_case(x64):
    t = np.arange(1.0, 13)
    y = np.array([0.9, 0.7, 1.1, -0.6, -0.9, 0.8, 0.9, 0.6, 1.3, 0.2, -0.5, 0.9])[:, None]
    columns = {"a": np.sin(t), "b": np.cos(2 * t), "c": 1.0 * (t % 3 == 0)}
    target = Target(Known("y", controls=columns), priors=dict.fromkeys(columns, dist.Normal()))
    data = target.data(Series(y, m.Inputs(t, columns), {}), y, np.full(3, 0.5))
    regression = target.regression(np.zeros(0), data, None)
    subsets = np.array(list(itertools.product([False, True], repeat=3)))
    scores = jax.vmap(lambda g: selection.score(regression, selection.sweep(regression, g)))(
        subsets
    )
    np.testing.assert_allclose(np.array(scores)[[0, -1]], [-16.393192, -10.715277], atol=1e-6)
    assert special.logsumexp(scores) - np.log(8) == pytest.approx(-11.340013, abs=1e-6)
    np.testing.assert_allclose(
        special.softmax(scores) @ subsets, [0.975547, 0.563753, 0.641625], atol=1e-6
    )


def test_ten_regressors_in_any_order_match_enumeration():
    rng, periods, names = np.random.default_rng(0), 60, [f"x{i}" for i in range(10)]
    X = rng.normal(size=(periods, 10))
    X[:, 1] = 0.97 * X[:, 0] + 0.24 * X[:, 1]
    y = X[:, [0, 2, 3, 4]] @ [0.5, 0.25, 0.2, 0.15] + rng.normal(0, 0.5, periods)
    y += 0.2 * rng.normal(size=periods).cumsum()
    y[[7, 30]] = np.nan

    seen = ~np.isnan(y)
    D, cov = X[seen], (1 + 0.04 * walk(periods) + 0.25 * np.eye(periods))[np.ix_(seen, seen)]
    moments = np.cov(D.T, ddof=0)
    precision = (moments + np.diag(np.diag(moments))) / 2 / np.nanvar(y)
    chance = np.where(np.arange(10) == 9, 1, 3 / 9)
    subsets = np.array([[*g, True] for g in itertools.product([False, True], repeat=9)])
    scores, means = np.zeros(len(subsets)), np.zeros(subsets.shape)
    for i, g in enumerate(subsets):
        loading = np.linalg.solve(precision[np.ix_(g, g)], D[:, g].T)
        total = cov + D[:, g] @ loading
        scores[i] = stats.multivariate_normal(cov=total).logpdf(y[seen])
        scores[i] += np.log(np.where(g, chance, 1 - chance)).sum()
        means[i, g] = loading @ np.linalg.solve(total, y[seen])
    weights = special.softmax(scores)

    frame = pd.DataFrame(X, columns=names)
    reverse = frame.set_axis(names[::-1], axis=1).rename(columns={"x0": "x9", "x9": "x0"})
    data = pd.concat([frame.assign(order="as is"), reverse.assign(order="turned")])
    options = {"by": "order", "expected_size": 3, "forced": "x9", "information": 1.0, "warmup": 50}
    found = dm.sample(Known("y", controls=names), data.assign(y=np.tile(y, 2)), **options)
    for key, order in (("as is", names), ("turned", list(reverse))):
        table, params = (part.loc[key].loc[order] for part in (found.inclusion, found.params))
        assert (np.abs(table["probability"] - weights @ subsets) <= 4 * table["mcse"] + 1e-3).all()
        assert (np.abs(params["estimate"] - weights @ means) <= 4 * params["mcse"]).all()
    sizes = np.bincount(subsets.sum(axis=1), weights)
    np.testing.assert_allclose(found.model_sizes.loc["as is", "probability"], sizes, atol=0.03)


@pytest.mark.parametrize("method", ["metropolis", "nuts"])
@pytest.mark.thorough
def test_variances_under_the_users_priors_match_quadrature(method):
    rng = np.random.default_rng(1)
    y = 50 + rng.normal(size=40).cumsum() + rng.normal(0, 2, 40)
    priors = {"level_var": dist.LogNormal(0, 1), "obs_var": dist.Uniform(0.5, 12)}
    found = dm.sample(
        m.Structural("y", blocks=m.Level()), pd.DataFrame({"y": y}), priors=priors, method=method
    )
    level, noise = np.meshgrid(np.exp(np.linspace(-5, 4, 150)), np.linspace(0.55, 11.95, 115))
    density = stats.norm.logpdf(np.log(level))
    for i, q in enumerate(level[0]):
        values, vectors = np.linalg.eigh(y.var() + q * walk(40))
        spread = np.sqrt(values + noise[:, i, None])
        density[:, i] += stats.norm.logpdf((y - y[0]) @ vectors, 0, spread).sum(axis=1)
    expected = [np.sum(special.softmax(density) * grid) for grid in (level, noise)]
    assert (np.abs(found.params["estimate"] - expected) < 4 * found.params["mcse"]).all()
    assert found.series["r_hat"].item() < 1.02


def simulated(outliers):
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.gamma(2, 1, (80, 3)), columns=["tv", "radio", "price"])
    stock = data["tv"].shift(fill_value=2).ewm(alpha=0.5, adjust=False).mean() * 2
    noise = rng.normal(0, 0.5, 80) + outliers * (np.arange(80) % 20 == 7)
    return data.assign(y=20 + 0.2 * rng.normal(size=80).cumsum() + stock - data["price"] + noise)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "errors"), [("latent", "student"), ("lagged", "student")])
def test_the_conditional_sampler_agrees_with_the_collapsed_one(form, errors):
    model = m.BSTS("y", media=["tv", "radio"], controls="price", form=form)
    first, second = (
        dm.sample(model, simulated(10), errors=errors, method=method, draws=1500)
        for method in ("auto", "gibbs")
    )
    gap = (first.params["estimate"] - second.params["estimate"]).abs()
    assert (gap < 4 * np.hypot(first.params["mcse"], second.params["mcse"])).all()
    assert first.derived.loc["nu", "upper"] < 6
    assert first.params.loc["tv", "estimate"] == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_more_regressors_than_periods():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(40, 60))).add_prefix("x")
    data["y"] = 3 * data["x5"] - 2 * data["x50"] + rng.normal(0, 0.5, 40)
    found = dm.sample(m.BSTS("y", controls="x*"), data, expected_size=2, warmup=100, draws=100)
    assert list(found.inclusion.query("probability > 0.5").index) == ["x5", "x50"]
