"""The posterior behind a diffusion model's intervals, on simulated launches and with no filter."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from dynmkt.models import Bass, GeneralizedBass, Inputs, Segments
from dynmkt.models.base.refined import Fitted
from dynmkt.models.diffusion import bass_curve
from tests.launches import adoptions

TRUTH = {"p": 0.01, "q": 0.2, "market_size": 1e4}
SHARES = (0.025, 0.5, 0.975)


def draws(model, y, fixed=None, columns=None, **start):
    """Draws that start from constant paths. `fixed` has the variances that are known."""
    y, start, fixed = y.reshape(len(y), -1), TRUTH | start, fixed or {}
    means = {name: values.mean() for name, values in (columns or {}).items()}
    inputs = Inputs(np.arange(len(y)), columns or {}, means, means, start)
    params = {p.name: 0.01 for p in model.parameters()} | fixed
    adopted = start["market_size"] * adoptions(start["p"], start["q"], np.ones(len(y))).cumsum()
    paths = {name: np.full(len(y), value) for name, value in start.items()} | {"adopters": adopted}
    fitted = Fitted(params, frozenset(fixed), inputs, np.log(y) if model.log else y, paths)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        return model.reporting.draws(fitted, np.random.default_rng(0))


def noisy(periods, deviation, seed=0, multiplier=1.0):
    sales = 1e4 * adoptions(0.01, 0.2, multiplier * np.ones(periods))
    return sales * np.random.default_rng(seed).lognormal(0, deviation, periods)


def agree(drawn, values, log_weights):
    """Quantiles are within a tenth of the interval's width: four Monte Carlo errors of an end."""
    weights = np.exp(log_weights - log_weights.max())
    exact = np.quantile(values, SHARES, weights=weights, method="inverted_cdf")
    assert_allclose(np.quantile(drawn, SHARES), exact, atol=0.1 * (exact[2] - exact[0]))


def test_the_steps_solve_the_differential_equation():
    terms = tuple(np.array([[0.01, 0.05], [0.2, 0.6], [100, 130], [1, 0.7]]))
    N = [0.0]
    for p, q, size, m in zip(*terms, strict=True):

        def rate(_, n, p=p, q=q, size=size, m=m):
            return (p + q * n / size) * (size - n) * m

        N.append(solve_ivp(rate, (0, 1), N[-1:], rtol=1e-10, atol=1e-12).y[0, -1])
    assert_allclose(bass_curve.adopters(terms), N, rtol=1e-8)
    assert_allclose(bass_curve.step(terms, np.array(N[:-1])), N[1:], rtol=1e-8)


def test_before_the_peak_it_is_the_skewed_posterior_that_quadrature_gives():
    y = noisy(10, 0.1)
    model = Bass("y", log=True, drift=(), guess=TRUTH, spread={"market_size": 1.5})
    found = draws(model, y, {"obs_var": 0.01})
    axes = np.linspace(4, 5.2, 50), np.linspace(-2.6, -0.6, 70), np.linspace(7, 15, 160)
    first, q, size = (axis.ravel() for axis in np.meshgrid(*axes))
    logs = np.array([first - size, q, size])
    p, q, size = np.exp(logs)
    sales = size * np.diff(bass_curve.share(p, q, np.arange(11)[:, None]), axis=0)
    z = (logs.T - np.log(list(TRUTH.values()))) / [0.7, 0.7, 1.5]
    density = -(np.sum(z**2, axis=1) + np.sum(np.log(sales.T / y) ** 2, axis=1) / 0.01) / 2
    for name, values in zip(TRUTH, logs, strict=True):
        agree(np.log(found[name]), values, density)
    agree(found["peak_time"], np.log(q / p) / (p + q), density)


def test_with_drift_it_is_the_posterior_that_weighted_prior_draws_give():
    """The deviations are small, so that the curve is nearly linear in the steps."""
    y, rng, spread = noisy(8, 0.05), np.random.default_rng(1), 0.07
    model = Bass("y", log=True, guess=TRUTH, spread=dict.fromkeys(TRUTH, spread))
    found = draws(model, y, {"obs_var": 0.05**2, "drift_var": 0.03**2})
    logs = rng.normal(np.log(list(TRUTH.values())), spread, (100_000, 3)).T[:, None]
    logs = logs + rng.normal(0, 0.03, (3, 8, 100_000)).cumsum(axis=1)
    sales = np.diff(bass_curve.adopters((*np.exp(logs), 1.0)), axis=0)
    density = -np.sum(np.log(np.maximum(sales.T, 1e-9) / y) ** 2, axis=1) / 0.05**2 / 2
    for name, values in zip(TRUTH, logs[:, -1], strict=True):
        agree(np.log(found[name]), values, density)


def test_the_size_is_open_above_until_sales_slow():
    early, late = (draws(Bass("y"), noisy(periods, 0.1))["market_size"] for periods in (6, 30))
    assert np.quantile(early, 0.025) < 1e4 < 5e4 < np.quantile(early, 0.975)
    assert 0.9e4 < np.quantile(late, 0.025) < np.quantile(late, 0.975) < 1.1e4


def variants():
    price = np.exp(np.random.default_rng(2).normal(0, 0.1, 30))
    factor = 1 - 1.5 * np.diff(np.log(price), prepend=np.log(price[0]))
    options = {"columns": {"price": price}, "price": 1.0}
    yield GeneralizedBass("y", price="price"), noisy(30, 0.01, 1, factor), options, {"price": 1.5}

    season = np.exp(0.3 * np.sin(np.pi * np.arange(30) / 2))
    yield Bass("y", season=4), noisy(30, 0.01, 2, season), {}, {}

    trials = noisy(30, 0)
    adopters = trials.cumsum() - trials / 2
    y = np.column_stack([trials + 0.02 * adopters, 0.3 * adopters])
    y *= np.random.default_rng(3).lognormal(0, [0.01, 0.002], y.shape)
    rates = {"renewal": 0.02, "refill": 0.3}
    yield Segments(["new", "refill"]), y, {"renewal": 0.03, "refill": 0.2}, rates

    y = noisy(300, 0.01, 4, 0.1)  # in blocks, and with blanks
    y[[5, 6, 7, 8, 9, 200]] = np.nan
    yield Bass("y"), y, {"p": 0.0012, "q": 0.018}, {"p": 0.001, "q": 0.02}


@pytest.mark.parametrize(("model", "y", "options", "truth"), list(variants()))
def test_variants_recover_their_terms(model, y, options, truth):
    found = draws(model, y, **options | {"market_size": 1.3e4})
    for name, value in (TRUTH | truth).items():
        assert_allclose(np.quantile(found[name], (0.025, 0.975)), value, rtol=0.1, err_msg=name)
