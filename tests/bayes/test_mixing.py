"""Convergence diagnostics against ArviZ, on simulated chains."""

import numpy as np
import pytest
from arviz_stats.base import array_stats as arviz
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from dynmkt.bayes.diagnostics import convergence


def kinds(chains, length):
    """Draws of several kinds of quantity, along the last axis."""
    noise = np.random.default_rng(length).normal(size=(chains, length))
    first = (np.arange(chains) == 0)[:, None]
    columns = [
        *(lfilter([1], [1, -rho], noise) for rho in (0, 0.6, 0.99, -0.8)),
        noise + 3 * first,
        noise * np.where(first, 0.05, 1),
        np.exp(3 * noise),
        noise.round(),
        np.maximum(noise, 0),
        noise > 0,
        np.where(first & (chains > 1), 0.3, noise),
    ]
    return np.stack(columns, axis=-1)


@pytest.mark.parametrize(("chains", "length"), [(4, 500), (4, 251), (2, 37), (3, 11), (2, 6)])
def test_the_diagnostics_equal_arviz(chains, length):
    draws = kinds(chains, length)
    axes = {"chain_axis": 0, "draw_axis": 1}
    with np.errstate(all="ignore"):
        expected = {
            "r_hat": arviz.rhat(draws, **axes),
            "ess": arviz.ess(draws, method="bulk", **axes),
            "ess_tail": arviz.ess(draws, method="tail", prob=(0.05, 0.95), **axes),
            "mcse": arviz.mcse(draws, method="mean", **axes),
        }
    for name, values in convergence.measure(draws).items():
        assert_allclose(values, expected[name], rtol=1e-9, err_msg=name)


def test_chains_that_differ_only_in_spread_have_not_mixed():
    draws = np.random.default_rng(0).normal(size=(4, 1000)) * np.array([[1], [1], [1], [0.05]])
    assert convergence.measure(draws)["r_hat"] == pytest.approx(1.4, abs=0.1)


def test_chains_stuck_at_different_values_have_not_mixed():
    draws = np.repeat(np.arange(4.0)[:, None], 101, axis=1)
    found = convergence.measure(draws)
    assert found["r_hat"] > 100
    assert found["ess"] == pytest.approx(arviz.ess(draws, method="bulk"))
    assert found["ess_tail"] == pytest.approx(arviz.ess(draws, method="tail", prob=(0.05, 0.95)))


def test_a_constant_has_no_diagnostics():
    assert np.isnan(list(convergence.measure(np.full((4, 100), 2.5)).values())).all()


def test_one_chain_is_judged_by_its_halves():
    drifting = np.random.default_rng(0).normal(size=(1, 400)) + np.linspace(0, 4, 400)
    assert convergence.measure(drifting)["r_hat"] > convergence.R_HAT


def test_the_diagnostics_do_not_depend_on_units():
    draws = kinds(4, 200)[..., :3]
    usual, tiny = convergence.measure(draws), convergence.measure(draws * 2.0**-70)
    assert_allclose(tiny["ess"], usual["ess"])
    assert_allclose(tiny["mcse"], usual["mcse"] * 2.0**-70)
