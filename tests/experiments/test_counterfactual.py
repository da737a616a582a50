"""The counterfactual and its sums, against dense Gaussian algebra and simulation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax

from benchmarks import geo_markets
from dynmkt.experiments import counterfactual, differences, information, lift, placebos
from dynmkt.experiments.counterfactual import DRIFT, FLAT, PERSISTENCE, SPREADS, Filtered
from dynmkt.experiments.market import Market
from dynmkt.experiments.measurement import Cohort, measure

pytestmark = pytest.mark.core
START, STOP = 24, 30


def panel(seed, regions=6):
    return geo_markets.wandering(np.random.default_rng(seed), regions, STOP)


def measured(y, cohorts=None):
    cohorts = cohorts or [Cohort(np.arange(1), START, STOP)]
    treated = sum(len(cohort.regions) for cohort in cohorts)
    return measure(Market(y, START, np.arange(treated, len(y)), 7), cohorts, 0)


def dense(gap):
    """The mixture's mean and covariance with no filter. The level is integrated out exactly."""
    time = np.arange(STOP)
    past, ahead = np.flatnonzero(~np.isnan(gap.values[:START])), time[START:]
    contrast = np.eye(STOP) - np.eye(STOP)[past[0]]  # differences from the first value
    values, past = np.nan_to_num(gap.values - gap.values[past[0]])[past[1:]], past[1:]
    logliks, means, covs = [], [], []
    for persistence, drift in zip(PERSISTENCE, DRIFT, strict=True):
        own = drift * np.minimum.outer(time, time) + gap.weekdays @ gap.weekdays.T
        own += persistence ** np.abs(time - time[:, None]) / (1 - persistence**2)
        for spread in SPREADS:
            cov = contrast @ (own + spread**2 * gap.factors @ gap.factors.T) @ contrast.T
            inner, cross = cov[np.ix_(past, past)], cov[np.ix_(ahead, past)]
            squares, gain = values @ np.linalg.solve(inner, values), cross @ np.linalg.inv(inner)
            logliks.append(-(np.linalg.slogdet(inner)[1] + len(past) * np.log(squares)) / 2)
            means.append(gain @ values)
            covs.append((cov[np.ix_(ahead, ahead)] - gain @ cross.T) * squares / (len(past) - 2))
    weights = softmax(logliks)
    between = np.cov(np.transpose(means), aweights=weights, bias=True)
    first = gap.values[~np.isnan(gap.values)][0]
    return first + weights @ means, np.tensordot(weights, covs, 1) + between


@pytest.mark.parametrize("blanks", [[], [0, 7, 23]])
def test_the_forecast_equals_dense_conditioning(blanks, monkeypatch):
    monkeypatch.setattr(counterfactual, "_NEGLIGIBLE", 0)
    y = panel(0)
    y[0, blanks] = np.nan
    gap = Market(y, START, np.arange(1, 6), 7).gap(np.arange(1))
    forecast = counterfactual.forecast(gap, Filtered(gap).evidence(START), STOP - START, FLAT)
    mean, cov = dense(gap)
    assert_allclose(forecast.mean, mean, atol=1e-6)
    assert_allclose(forecast.cov, cov, rtol=1e-4, atol=1e-8)


def test_totals_have_the_moments_of_simulated_paths():
    y = panel(1)
    y[2, 3] = 0  # which shifts the logarithm
    gap = Market(y, START, np.arange(1, 6)).gap(np.arange(1))
    evidence = Filtered(gap).evidence(START)
    paths = np.random.default_rng(0).multivariate_normal(
        *counterfactual.forecast(gap, evidence, STOP - START, FLAT), 200_000
    )
    sums = (gap.scale[START:] * np.exp(paths) - gap.offset[START:]).sum(axis=1)
    total = lift.totals(gap, evidence, FLAT, np.ones((1, STOP - START)))
    assert total.offset[0] > 0 and total.actual[0] == pytest.approx(y[0, START:].sum())
    assert_allclose(total.expected, sums.mean(), rtol=1e-3)
    assert_allclose(total.se, sums.std(), rtol=1e-2)
    assert_allclose(total.quantile(1.96), np.quantile(sums, 0.975), rtol=2e-3)


@given(st.integers(0, 1000), st.floats(-6, 9), st.floats(0.5, 2))
def test_the_counterfactual_ignores_units_and_what_the_test_did(seed, power, effect):
    y = panel(seed, 4)
    changed = y * 10**power
    changed[0, START:] *= effect
    (plain,), (other,) = (measured(values).running for values in (y, changed))
    assert_allclose(other.expected, plain.expected * 10**power, rtol=1e-6)
    assert_allclose(other.se, plain.se * 10**power, rtol=1e-6)
    assert_allclose(other.actual, plain.actual * 10**power * effect, rtol=1e-9)


def test_an_outage_in_the_controls_does_not_pass_for_a_lift():
    y = panel(2, 10)
    broken = y.copy()
    broken[[3, 4], 26:28] /= 50
    (plain,), (other,) = (measured(values).running for values in (y, broken))
    assert abs(other.expected[-1] - plain.expected[-1]) < plain.se[-1] / 2


def test_a_calm_early_history_does_not_narrow_the_interval():
    noise = np.random.default_rng(0).normal(0, 0.1, (3, 101))
    noise[:, :60] /= 10
    gap = Market(np.exp(noise), 100, np.arange(1, 3)).gap(np.arange(1))
    evidence = Filtered(gap).evidence(100)
    recent, whole = (
        counterfactual.forecast(gap, each, 1, FLAT).cov.item() ** 0.5
        for each in (evidence, evidence._replace(recent=None))
    )
    assert recent == pytest.approx(0.1 * 1.5**0.5, rel=0.25) and whole < 0.75 * recent


def test_cohorts_that_move_together_are_not_taken_as_independent():
    y = panel(3, 8)
    y[1] = 2 * y[0]
    both = measured(y, [Cohort(np.array([i]), START, STOP) for i in range(2)])
    total = lift.combined(both.running, both.correlation)
    assert_allclose(total.se, 3 * both.running[0].se, rtol=0.1)


def test_false_alarms_on_the_yardstick_are_about_one_in_twenty():
    """Outside 1 to 12 of 100 has a chance of 1 in 140. benchmarks.geo_study runs thousands."""
    rng = np.random.default_rng(0)
    panels = (geo_markets.yardstick(rng, controls=4, periods=STOP) for _ in range(100))
    scores = np.array([measured(y).running[0].score[-1] for y in panels])
    assert 1 <= placebos.alarms(scores)[0] <= 12


@given(st.integers(3, 60), st.lists(st.integers(1, 9), min_size=1, max_size=3))
def test_placebo_groups_always_leave_controls(count, sizes):
    controls = np.arange(100, 100 + count)
    trials = placebos.pretended(controls, sizes, 40, np.random.default_rng(0))
    assert len({trial[0][0] for trial in trials}) == len(trials) == min(count, 40)
    for group in (group for trial in trials for group in trial):
        assert 1 <= len(set(group)) == len(group) <= count // 2 and set(group) <= set(controls)


def test_synthetic_differences_find_the_controls_that_share_a_trend():
    rng, time = np.random.default_rng(0), np.arange(STOP)
    controls = np.outer([0, 0, 0, 1, 1, 2], time) + rng.normal(0, 0.01, (6, STOP))
    treated = 50 + time + 3.0 * (time >= START)
    assert differences.synthetic(treated[None], controls, START) == pytest.approx(3, abs=0.1)
    assert differences.plain(treated[None], controls, START) == pytest.approx(3 + 15 / 3, abs=0.02)


def test_the_value_of_a_test_is_the_simulated_gain_from_acting_on_it():
    rng = np.random.default_rng(0)
    truth = rng.normal(0.4, 1.0, 1_000_000)
    belief = 0.4 + (truth + rng.normal(0, 0.7, len(truth)) - 0.4) / (1 + 0.7**2)
    gain = 100 * np.mean(np.sign(belief) * truth - truth)
    assert information.value(0.4, 1.0, 0.7, 100) == pytest.approx(gain, rel=0.01)
    assert information.value(0.4, 0.0, 0.7, 100) == 0
