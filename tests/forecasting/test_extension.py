"""The ways of extending a path, against libraries and closed forms."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

from dynmkt.forecasting import extension
from dynmkt.forecasting.koyck import Koyck

PATH = np.random.default_rng(0).normal(size=40).cumsum()


@given(st.integers(0, 8), st.integers(12, 40))
def test_chebyshev_is_polynomial_regression(degree, length):
    curve = np.polynomial.Polynomial.fit(np.arange(length), PATH[:length], degree)
    found = extension.chebyshev(PATH[:length], 5, degree)
    assert_allclose(found, curve(length + np.arange(5)), rtol=1e-7)
    damped = extension.chebyshev(PATH[:length], 2, degree, damped=True)
    assert_allclose(damped, curve(length - 1 + np.array([0.8, 1.44])), rtol=1e-7)


def test_the_band_is_that_of_the_papers_ten_thousand_draws():
    variances = np.linspace(2, 0.5, 40)
    draws = PATH + variances**0.5 * np.random.default_rng(1).normal(size=(10_000, 40))
    refits = np.polyval(np.polyfit(np.arange(40), draws.T, 2), np.arange(40, 46)[:, None])
    lower, upper = np.quantile(refits, [0.025, 0.975], axis=1)
    assert_allclose(extension.chebyshev_reach(variances, 6, 2), (upper - lower) / 2, rtol=0.03)


def test_the_spline_is_scipys_at_the_penalty_that_cross_validates_best():
    times, penalties = np.arange(40.0), np.array([0.01, 3.0, 1000.0])
    hats = [make_smoothing_spline(times, np.eye(40), lam=lam)(times) for lam in penalties]
    scores = [np.sum((PATH - hat @ PATH) ** 2) / (40 - np.trace(hat)) ** 2 for hat in hats]
    curve = make_smoothing_spline(times, PATH, lam=penalties[np.argmin(scores)])
    wanted = curve(39) + curve(39, 1) * np.arange(1, 4)
    assert_allclose(extension.spline(PATH, 3, penalties), wanted, rtol=1e-7)


def test_the_var_is_statsmodels():
    paths = np.random.default_rng(2).normal(size=(60, 2)) * [1, 1e4] + PATH[:2]
    assert_allclose(extension.var(paths, 4), sm.tsa.VAR(paths).fit(1).forecast(paths[-1:], 4))


def test_a_sinusoid_is_continued():
    wave = 3 + np.sin(2 * np.pi * np.arange(90) / 60 + 1)
    assert_allclose(extension.sinusoid(wave[:80], 10), wave[80:])


@pytest.mark.parametrize("length", [1, 2, 3])
def test_a_short_path_still_has_a_forecast(length):
    flat = np.full(length, 2.0)
    for way in (extension.spline, extension.sinusoid, extension.fade):
        assert_allclose(way(flat, 2), 2)
    assert_allclose(extension.chebyshev(flat, 2, 5), 2)
    assert_allclose(extension.var(flat[:, None], 2), 2)


def test_the_koyck_rival_finds_a_koyck_model_and_reads_no_later_outcome():
    rng, level = np.random.default_rng(3), np.full(128, 50.0)
    x = rng.gamma(2, 0.5, (128, 1))
    for t in range(1, 128):
        level[t] = 0.8 * level[t - 1] + 10 * x[t, 0]
    z = level + rng.normal(0, 1, 128)
    with jax.enable_x64(True):
        found, blind = (
            Koyck(own, x).forecast(110, 18) for own in (z, np.append(z[:110], 0 * z[110:]))
        )
    assert_allclose(found, level[110:], rtol=0.02)
    assert_allclose(found, blind)
