import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dynmkt.control.constrained import Polytope, maximise, vertex


def polytope(lower, upper, rows, least, most):
    lower, upper, least, most = (np.array(v, float) for v in (lower, upper, least, most))
    return Polytope(lower, upper, scipy.sparse.csr_array(np.array(rows, float)), least, most)


def roots(weights):
    return lambda x: (weights @ np.sqrt(x), weights / 2 / np.sqrt(np.maximum(x, 1e-300)))


@pytest.mark.parametrize(("money", "response"), [(1, 1), (1e6, 1e-6), (1e-6, 1e9)])
def test_roots_get_the_closed_form_at_any_scale(money, response):
    within = polytope([0] * 3, [np.inf] * 3, [[1, 1, 1]], [0], [1400 * money])
    start = np.full(3, 100.0 * money)
    best, converged = maximise(roots(response * np.array([1, 2, 3])), within, start, start)
    assert converged
    assert_allclose(best / money, [100, 400, 900], rtol=1e-3)


def test_two_equal_s_curves_do_not_share_a_small_budget():
    def hills(x):
        return np.sum(x**3 / (1 + x**3)), 3 * x**2 / (1 + x**3) ** 2

    within, even = polytope([0, 0], [5, 5], [[1, 1]], [0], [1.2]), np.full(2, 0.6)
    assert_allclose(np.sort(maximise(hills, within, even, even)[0]), [0, 1.2], atol=1e-6)


def test_rows_that_contradict_have_no_point():
    assert vertex(np.ones(2), polytope([0, 0], [9, 9], [[1, 1], [1, 0]], [0, 5], [4, 9])) is None


@given(st.integers(0, 10_000))
def test_overlapping_limits_hold_and_slsqp_does_no_better(seed):
    rng = np.random.default_rng(seed)
    start, weights = rng.uniform(1, 5, 6), rng.uniform(0.2, 3, 6)
    rows = np.vstack([np.ones(6), rng.random((3, 6)) < 0.5])
    sums = rows @ start
    least, most = sums * rng.uniform(0.6, 1, 4), sums * rng.uniform(1, 1.4, 4)
    best, converged = maximise(
        roots(weights), polytope(start / 4, 3 * start, rows, least, most), start, start
    )
    peer = scipy.optimize.minimize(
        lambda x: -roots(weights)(x)[0],
        start,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(start / 4, 3 * start),
        constraints=scipy.optimize.LinearConstraint(rows, least - 1e-12, most + 1e-12),
        tol=1e-12,
    )
    assert converged
    assert (rows @ best >= least - 1e-7).all() and (rows @ best <= most + 1e-7).all()
    assert roots(weights)(best)[0] >= -peer.fun * (1 - 1e-6)
