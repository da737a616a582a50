"""Two simulated channels that move together, in a fit, a selection and a plan."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynmkt as dm
from tests.markets import MODEL, fit, market, notes

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
NAMED = r"'(tv|radio)', '(radio|tv)' (cannot be told apart|move almost together)"


def twins(correlation):
    """Radio is twice tv, or near it, and the two bring 4 √tv between them."""
    data = market(radio=0)
    tv = data["tv"].to_numpy()
    wobble = tv * np.random.default_rng(0).normal(size=len(tv))
    wobble *= tv.std() / wobble.std() * (correlation**-2 - 1) ** 0.5
    data["radio"] = 2 * (tv + wobble)
    assert data["tv"].corr(data["radio"]) == pytest.approx(correlation, abs=5e-4)
    return data


def check_joint_effect(result, data):
    assert re.search(NAMED, notes(result))
    joint = re.search(r"immediate effect is (\S+) \(standard error (\S+)\)", notes(result))
    estimate, error = map(float, joint.groups())
    assert abs(estimate - 4 * (data["tv"] ** 0.5).mean()) < 3 * error < estimate / 4
    assert re.search(NAMED, " ".join(dm.plan(result, budget=800, periods=4).notes))


@pytest.mark.parametrize("correlation", [1, 0.995])
def test_a_fit_names_the_pair_and_trusts_only_their_joint_effect(correlation):
    result = fit(data := twins(correlation))
    check_joint_effect(result, data)
    errors = result.params["se"]["North"][["tv", "radio"]]
    apart = fit(market(radio=0)).params["se"]["North"]["tv"]
    assert errors.isna().all() if correlation == 1 else (errors > 5 * apart).all()


def test_twins_stay_at_their_current_level_whatever_the_budget():
    result = fit(data := twins(1))
    plan = dm.plan(result, budget=800, periods=4)
    assert_allclose(plan.spend, [data[["tv", "radio"]].mean()] * 4)
    assert f"{800 - plan.totals['cost']:.6g} of the budget is left over" in " ".join(plan.notes)
    with pytest.raises(dm.InputError, match=r"not identified.* on 'tv', 'radio', give a pin"):
        dm.plan(result, budget=100, periods=4)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [1, 0.995])
def test_spike_and_slab_names_the_pair_and_ignores_their_order(correlation):
    data, chances = twins(correlation), []
    for media in (["tv", "radio"], ["radio", "tv"]):
        model = dm.models.NerloveArrow("sales", media=media, controls=MODEL.controls)
        result = dm.sample(model, data, expected_size=1)
        check_joint_effect(result, data)
        table = result.params.loc[["tv", "radio"]]
        assert (table["se"] > 5 * fit(market(radio=0)).params["se"]["North"]["tv"]).all()
        chances.append(result.inclusion.loc[["tv", "radio"]])
    first, second = chances
    error = np.hypot(first["mcse"], second["mcse"])
    assert (abs(first["probability"] - second["probability"]) <= 4 * error).all()
    if correlation == 1:
        assert_allclose(*first["probability"], atol=8 * first["mcse"].max())
