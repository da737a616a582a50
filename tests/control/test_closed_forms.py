import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import lambertw

from dynmkt import control
from tests.control import reference_values

pytestmark = pytest.mark.usefixtures("x64")
FUNCTIONS = {
    "n_brand_nash": "nash",
    "duopoly": "sethi_duopoly",
    "delay_stationary": "delayed_forgetting_steady",
}


def cases(name):
    """Each reference case's inputs and outputs, in new dictionaries that a test may change."""
    inputs, outputs, *rows = reference_values.PROBLEMS[name]
    for given_, expected in rows:
        yield (
            dict(zip(inputs.split(), given_, strict=True)),
            dict(zip(outputs.split(), expected, strict=True)),
        )


def check(found, expected, **ours):
    assert found.valid
    usual = {
        "u": "spend",
        "x_ss": "steady_state",
        "u0": "effort",
        "B": "slopes",
        "a": "intercept",
        "b": "slope",
        "alpha": "gain",
    }
    for name, value in expected.items():
        mine = ours[name] if name in ours else getattr(found, usual.get(name, name))
        assert_allclose(mine, value, rtol=1e-8, atol=1e-10, err_msg=name)


@pytest.mark.parametrize(
    "name",
    ["nerlove_arrow", "nerlove_arrow_discrete", "duopoly", "n_brand_nash", "delay_stationary"],
)
def test_reference_values_that_need_no_translation(name):
    function = getattr(control, FUNCTIONS.get(name, name))
    for given_, expected in cases(name):
        check(function(**given_), expected)


def test_reference_values_of_goodwill():
    for given_, expected in [*cases("imc_two_media"), *cases("imc_n_media")]:
        found = control.synergy(**given_)
        check(found, expected, budget=found.spend.sum(), shares=found.spend / found.spend.sum())
    for given_, expected in cases("nerlove_arrow_finite"):
        check(control.nerlove_arrow_finite(expected.pop("t"), **given_), expected)
    for given_, expected in cases("stochastic_lq"):
        found = control.quadratic(variance=given_.pop("noise") ** 2, **given_)
        check(found, expected, u0=found.control)
    for given_, expected in cases("regime_switching"):
        p, q = given_.pop("p"), given_.pop("q")
        found = control.by_regime(transition=[[p, 1 - p], [1 - q, q]], **given_)
        check(found, expected, v=found.costate)


def test_reference_values_of_share():
    for given_, expected in cases("sethi"):
        del given_["noise"]  # it changes neither the rule nor the value
        check(control.sethi(**given_), expected)
    for given_, expected in cases("sethi_finite"):
        found = control.sethi_finite(0.0, **given_)
        check(found, expected, u0=found.gain * (1 - given_["start"]) ** 0.5)
    for given_, expected in cases("sethi_imc"):
        found = control.sethi_two_media(**given_)
        u, v = found.effort
        check(
            found,
            expected,
            u0=u,
            v0=v,
            theta=np.arctan2(v, u),
            beta_eff=2 * np.hypot(*found.gain) / found.costate,
        )
    for given_, expected in cases("vidale_wolfe"):
        found = control.vidale_wolfe(**given_)
        check(found, expected, S_singular=found.level, u_singular=found.spend)
    for given_, expected in cases("crisis"):
        found = control.crisis(**given_)
        check(
            found,
            expected,
            **dict(zip(expected, [*found.costate, *found.spend, *found.value], strict=True)),
        )
    for given_, expected in cases("n_brand_symmetric"):
        n, beta = given_.pop("N"), given_.pop("effect")
        found = control.nash(effect=[beta] * n, rivalry=beta / (n - 1), start=[1 / n] * n, **given_)
        check(found, expected, b=found.slopes[0, 0] - found.slopes[0, 1])


def test_reference_values_of_pulsing():
    lows = reference_values.LEAST_AWARENESS
    for (given_, expected), low in zip(cases("delay_pulsing"), lows, strict=True):
        found = control.delayed_forgetting(expected.pop("t"), **given_)
        check(found, expected)
        assert_allclose(found.least_awareness, low, atol=0.05)
    for given_, expected in cases("wearout_pulsing"):
        found = control.wearout(**given_)
        check(found, expected, value_best_always_on=found.always_on_value)
        assert found.is_best


@jax.jit
def pulses(wear, recovery):
    return control.wearout(
        8, effect=1.0, carryover=0.5, wear=wear, recovery=recovery, discount_factor=0.9, budget=1.0
    )


@given(wear=st.floats(0, 1), recovery=st.floats(0, 1))
def test_the_schedule_search_equals_enumeration(wear, recovery):
    on, quality, total = np.array(list(itertools.product([0, 1], repeat=8))), 1.0, 0.0
    for t in range(8):
        total += (on[:, t] * quality * 0.9**t / 0.55) ** 2
        quality = np.where(on[:, t], (1 - wear) * quality, quality + recovery * (1 - quality))
    assert_allclose(pulses(wear, recovery).value, total.max() ** 0.5)


def test_the_published_buffers_and_shares():
    for published_buffer, rows in reference_values.PROVINCES.values():
        for radio, calls, carryover, buffer, share, published_share in rows:
            policy = control.hold_target(
                effect=[radio, calls],
                cost=[16, 2.2],
                carryover=carryover,
                target=500,
                discount=reference_values.WEEKLY_DISCOUNT,
            )
            assert_allclose([policy.buffer, policy.shares[0]], [buffer, share], atol=1e-6)
            assert abs(100 * policy.shares[0] - published_share) < 2
            assert not policy.spend(500.001 * (1 + policy.buffer)).any()
        assert abs(100 * policy.buffer - published_buffer) < 5


def test_outside_its_range_a_formula_is_flagged_and_gives_no_number():
    common = {"decay": 0.2, "margin": 1.0, "discount": 0.05}
    betas = np.array([1, 1, 0.2])
    for found in [
        control.synergy(effect=[0.6, 0.3], synergy=0.51, **common),
        control.nerlove_arrow(effect=-0.5, **common),
        control.sethi(effect=0.5, start=1.5, **common),
        control.vidale_wolfe(effect=2.0, max_spend=1e-3, **common),
        control.nash(
            effect=betas,
            rivalry=np.tile(betas / 2, (3, 1)),
            margin=2,
            cost=1,
            discount=0.2,
            start=[1 / 3] * 3,
        ),
        control.hold_target(effect=[-1.0], cost=[1.0], carryover=0.5, target=1, discount=0.1),
    ]:
        assert not found.valid
        assert all(np.isnan(field).all() for field in found[:-1])


def test_constant_spend_under_delay_is_valid_exactly_while_swings_die_out():
    decay = np.linspace(0.01, 2, 200)
    found = jax.vmap(
        lambda d: control.delayed_forgetting_steady(
            effect=1, decay=d, delay=2, margin=1, discount=0.05
        )
    )(decay)
    assert np.array_equal(found.valid, lambertw(-2 * decay).real / 2 < 0.05)


def test_grad_gives_sensitivities():
    common = {"decay": 0.1, "margin": 2.0, "discount": 0.05}
    for function in [
        lambda k: control.sethi_two_media(effect=jnp.array([0.5, 0.2]), synergy=k, **common).effort[
            1
        ],
        lambda k: control.synergy(effect=jnp.array([0.5, 0.2]), synergy=k / 10, **common).spend[1],
        lambda k: control.nash(
            effect=[0.5, k],
            rivalry=[[0, k], [0.5, 0]],
            margin=2,
            cost=1,
            discount=0.2,
            start=[0.5, 0.5],
        ).value[0],
    ]:
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(function)))(
            0.3 + np.array([0, 1e-6, -1e-6])
        )
        assert_allclose(slopes[0], (values[1] - values[2]) / 2e-6, rtol=1e-6)
