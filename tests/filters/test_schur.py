"""Schur's recursion against the Kalman filter and against dense Gaussian conditioning."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dynmkt as dm
from dynmkt.bayes import systems
from dynmkt.estimation import differencing
from dynmkt.estimation.problem import Problem, Series
from dynmkt.filters.linear import proper_start, schur
from dynmkt.models import ARIMA, Cycle, Goodwill, Level, Regression, Season, Trend
from dynmkt.runtime.batch_map import take

PERIODS, ROOM = 48, 4
SUITED = {
    "trend and season": [Trend(), Season(7)],
    "harmonics": [Level(), Season(12, harmonics=5)],
    "a stock and a control": [Level(), Season(4), Goodwill("tv"), Regression("price")],
    "damped trend and cycle": [Trend(damped=True), Season(4), Cycle((6, 20))],
    "steady slow harmonics": [Level(), Season(52.18, drift=False)],
    "seasonal ARIMA": [ARIMA(1, 0, 1, seasonal=(0, 1, 1, 4), drift=True)],
}
UNSUITED = {
    "no diffuse state": [Cycle(10)],
    "drifting slow harmonics": [Level(), Season(52.18)],
    "crowded roots": [Trend(), Season(13, harmonics=3)],
    "a moving coefficient": [Trend(), Regression("price", varying="random_walk")],
    "a noisy stock": [Trend(), Goodwill("tv", noise=True)],
    "an estimated root beside one difference": [ARIMA(1, 1, 1)],
}


def batch(blocks):
    rng = np.random.default_rng(0)
    columns = {name: rng.gamma(2, 1, (1, PERIODS)) for name in ("tv", "price")}
    inputs = dm.models.Inputs(np.arange(PERIODS, dtype=float)[None], columns)
    y = 100 + rng.normal(size=(1, PERIODS, 1)).cumsum(axis=1)
    return Problem(dm.models.Structural("y", blocks=blocks)), Series(y, inputs, {})


@functools.cache
def scorer(name):
    """The problem, its series and form, and a program that gives a score and its terms' slopes."""
    problem, series = batch(SUITED[name])

    def scored(x, b, series):
        def terms(x, b):
            score = problem.score(x, b, series)
            return score.terms, score

        return jax.jacfwd(terms, (0, 1), has_aux=True)(x, b)

    return problem, series, differencing.reduced_form(problem, series, 4), jax.jit(scored)


@pytest.mark.parametrize("name", SUITED)
@given(
    seed=st.integers(0, 2**16),
    blanks=st.sets(st.integers(0, PERIODS - 1), max_size=ROOM),
    padding=st.integers(0, 9),
    still=st.booleans(),
)
def test_the_recursion_scores_each_period_as_the_kalman_filter_does(
    name, seed, blanks, padding, still
):
    with jax.enable_x64(True):
        problem, series, form, scored = scorer(name)
        rng, y = np.random.default_rng(seed), series.y.copy()
        y[0, [*blanks, *range(PERIODS - padding, PERIODS)]] = np.nan
        lower, upper = np.clip(problem.ranges(), -1, 30)
        x = lower + (np.minimum(upper, lower + 2) - lower) * rng.uniform(0.05, 0.95, len(lower))
        x[[still and p.name in ("level_var", "season_var") for p in problem.searched]] = 0
        b, data = rng.normal(size=len(problem.linear)), schur.differences(form, y[..., 0], ROOM)
        general = series._replace(y=y)
        expected_slopes, expected = scored(x, b, take(general, 0))
        slopes, score = scored(x, b, take(general._replace(differences=data), 0))
    for field in ("total", "squares", "observations", "residuals"):
        np.testing.assert_allclose(getattr(score, field), getattr(expected, field), 1e-8, 1e-7)
    np.testing.assert_allclose(np.asarray(score.terms).sum(), score.total, 1e-12)
    np.testing.assert_allclose(np.hstack(slopes), np.hstack(expected_slopes), 1e-6, 1e-6)


@functools.cache
def proper_scorer():
    """A program for both log-likelihoods and their slopes, under the start of a posterior."""
    problem, series = batch([Trend(), Season(5), Goodwill("tv"), Regression("price")])

    def both(params, y, data):
        def system(params):
            inputs, basis = take(series.inputs, 0), jnp.asarray(series.y[0])
            return systems.build(problem.model, problem.model.named(params), inputs, basis)

        quick = jax.value_and_grad(lambda p: proper_start.whiten(system(p), data)[0])
        return quick(params), jax.value_and_grad(lambda p: dm.filters.loglik(system(p), y))(params)

    return problem, series, differencing.reduced_form(problem, series, 4), jax.jit(both)


@given(
    seed=st.integers(0, 2**16),
    blanks=st.sets(st.integers(0, PERIODS - 1), max_size=ROOM),
    padding=st.integers(0, 30),
)
def test_the_recursion_under_a_proper_start_equals_the_kalman_filter(seed, blanks, padding):
    with jax.enable_x64(True):
        problem, series, form, both = proper_scorer()
        y = series.y[..., 0].copy()
        y[0, [*blanks, *range(PERIODS - padding, PERIODS)]] = np.nan
        params = np.random.default_rng(seed).uniform(0.05, 0.95, len(problem.names))
        quick, expected = both(params, y[0], take(proper_start.filled(form, y, ROOM), 0))
    np.testing.assert_allclose(np.hstack(quick), np.hstack(expected), 1e-7, 1e-7)


@pytest.mark.core
def test_the_likelihood_is_that_of_generalised_least_squares(x64):
    """The diffuse likelihood, from the whole covariance of a trend and a season with gaps."""
    problem, series = batch(SUITED["trend and season"])
    series.y[0, [0, 3, 20, 21]] = np.nan
    data = schur.differences(differencing.reduced_form(problem, series, 4), series.y[..., 0], ROOM)
    params = dict(zip(problem.names, jnp.array([0.3, 0.01, 0.1, 0.7]), strict=True))
    system = problem.model.system(params, take(series.inputs, 0))

    T, Z, Q = map(np.asarray, (system.transition, system.design[0], system.state_cov))
    X = np.array([Z @ np.linalg.matrix_power(T, t) for t in range(PERIODS)])
    cov = 0.7 * np.eye(PERIODS)
    for t in range(1, PERIODS):
        cov[t:, t:] += X[:-t] @ Q @ X[:-t].T
    seen = ~np.isnan(y := series.y[0, :, 0])
    root = np.linalg.cholesky(cov[np.ix_(seen, seen)])
    X, y = np.linalg.solve(root, X[seen]), np.linalg.solve(root, y[seen])
    squares = np.linalg.lstsq(X, y)[1][0]
    logs = 2 * np.log(np.diagonal(root)).sum() + np.linalg.slogdet(X.T @ X)[1]
    expected = -(seen.sum() * np.log(2 * np.pi) + logs + squares) / 2
    np.testing.assert_allclose(schur.run(system, take(data, 0)).loglik, expected, 1e-10)


@pytest.mark.parametrize("name", UNSUITED)
def test_a_model_that_does_not_suit_is_left_to_the_kalman_filter(name, x64):
    assert differencing.reduced_form(*batch(UNSUITED[name]), 4) is None


def test_series_are_grouped_by_their_gaps(x64):
    problem, series = batch([Level(), Season(4)])
    series = take(series, np.zeros(20, int))
    series.y[0, 40:] = np.nan  # padding is no gap
    series.y[1, [2, 30]] = np.nan
    series.y[2, 10:20] = np.nan  # too many
    series.y[3, 1::4], series.y[3, 12:] = np.nan, np.nan  # one season is never seen
    whole, few, general = differencing.groups(problem, series, 4)
    assert whole.indices.tolist() == [0, *range(4, 20)]
    assert (few.indices.tolist(), general.indices.tolist()) == ([1], [2, 3])
    assert [g.series.differences.dummies.shape[2] for g in (whole, few)] == [0, ROOM]
    assert general.series.differences is None
