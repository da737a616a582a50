"""The general solvers reproduce the closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dynmkt import control

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("unit", [1.0, 1e-8])
@pytest.mark.thorough
def test_open_loop_gives_the_finite_nerlove_arrow_plan_and_costates(unit):
    found = control.open_loop(
        lambda t, x, root: 0.5 * root - 0.2 * x,
        lambda t, x, root: unit * (2 * x - root**2),
        1.0,
        np.ones(40),
        horizon=10,
        discount=0.05,
        salvage=lambda x: unit * 3 * x,
        lower=0,
    )
    edges = np.linspace(0, 10, 41)
    problem = {
        "effect": 0.5,
        "decay": 0.2,
        "margin": 2,
        "discount": 0.05,
        "horizon": 10,
        "salvage": 3,
        "start": 1,
    }
    exact = control.nerlove_arrow_finite(edges, **problem)
    assert_allclose(found.costates / unit, exact.costate, rtol=1e-7)
    assert_allclose(
        found.controls**2,
        control.nerlove_arrow_finite(edges[1:] - 0.125, **problem).spend,
        rtol=1e-3,
    )
    assert 0 < exact.value - found.value / unit < 1e-4 * exact.value


@pytest.mark.thorough
def test_no_brand_gains_by_deviating_alone():
    beta, alpha, start = np.array([0.5, 0.3]), np.array([[0, 0.3], [0.5, 0]]), np.array([0.3, 0.7])
    margin, cost = np.array([2.0, 3.0]), np.array([1.0, 1.5])
    game = control.nash(
        effect=beta, rivalry=alpha, margin=margin, cost=cost, discount=0.15, start=start
    )

    @jax.jit
    def best_response(i):
        def drift(t, A, gain):
            return (np.diag(beta) - alpha) @ (game.gain.at[i].set(gain) * (1 - A))

        def profit(t, A, gain):
            return (margin * A - cost * gain**2 * (1 - A))[i]

        return control.open_loop(
            drift,
            profit,
            start,
            np.full(30, 0.2),
            horizon=90,
            discount=0.15,
            substeps=12,
            lower=0,
            upper=3,
        )

    for i in range(2):
        found = best_response(i)
        assert_allclose(found.value, game.value[i], rtol=1e-4)
        assert_allclose(found.controls[:10], game.gain[i], rtol=1e-3)


@pytest.mark.thorough
def test_bass_advertising_grows_at_the_cap_only_from_a_low_start():
    problem = {
        "p": 0.03,
        "q": 0.38,
        "effect": 0.3,
        "margin": 100,
        "discount": 0.1,
        "horizon": 10,
        "max_growth": 0.3,
        "pieces": 20,
    }
    solve = jax.jit(lambda first: control.bass_advertising(advertising=first, **problem))
    assert_allclose(solve(0.01).controls, 0.3)
    high = solve(1.0).controls
    assert high.min() < 0 < high[high.argmin() :].max()


def test_feedback_gives_the_stochastic_quadratic_rule_and_its_gradient():
    states = np.linspace(-6, 12, 1801)

    def solve(margin):
        drift, profit = (
            (lambda x, u: 0.5 * u - 0.2 * x),
            (lambda x, u: margin * x - 0.1 * x**2 - u**2),
        )
        return control.feedback(
            drift,
            profit,
            states,
            discount=0.1,
            lower=-5,
            upper=5,
            variance=lambda x, u: 0.16 + 0 * x,
        )

    def exact(margin, x):
        return control.quadratic(
            effect=0.5,
            decay=0.2,
            margin=margin,
            curvature=0.1,
            cost=1,
            discount=0.1,
            variance=0.16,
            start=x,
        )

    found, expected = solve(2.0), jax.vmap(exact, (None, 0))(2.0, states[500:1200])
    assert_allclose(found.value[500:1200], expected.value, rtol=1e-6)
    assert_allclose(found.control[500:1200], expected.control, rtol=1e-4)
    assert_allclose(
        jax.grad(lambda m: solve(m).value[700])(2.0),
        jax.grad(lambda m: exact(m, 1.0).value)(2.0),
        rtol=1e-5,
    )


def test_feedback_finds_the_vidale_wolfe_switch():
    states = np.linspace(0, 1, 1001)
    found = control.feedback(
        lambda x, u: 0.5 * u * (1 - x) - 0.1 * x,
        lambda x, u: 2 * x - u,
        states,
        discount=0.05,
        lower=0,
        upper=2,
    )
    level = control.vidale_wolfe(effect=0.5, decay=0.1, margin=2, discount=0.05, max_spend=2).level
    assert_allclose(found.control[states < level - 0.02], 2)
    assert_allclose(found.control[states > level + 0.02], 0)


def test_the_quadratic_rule_is_exact_for_a_mild_loss_and_costly_for_a_lopsided_one():
    outcomes = np.linspace(0, 20, 1001)

    def gaps(asymmetry):
        problem = {
            "effect": [1.0, 2.0],
            "cost": jnp.array([1.0, 2.0]) * asymmetry**2,
            "carryover": 0.7,
            "target": 10,
            "discount": 0.05,
            "variance": 2.0,
            "asymmetry": asymmetry,
        }
        policy, exact = (
            control.hold_target(**problem),
            control.hold_target_exactly(outcomes, max_spend=400 * asymmetry**2, **problem),
        )
        assert_allclose(exact.quadratic_budget[450], policy.spend(9.0) @ problem["cost"])
        assert np.all(exact.value >= exact.quadratic_value * (1 + 1e-7))
        return exact.value[500] / policy.a0 - 1, exact.quadratic_value[500] / exact.value[500] - 1

    assert np.abs(gaps(1e-3)).max() < 2e-3
    assert gaps(2.0)[1] > 0.05
