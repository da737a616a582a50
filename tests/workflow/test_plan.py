import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import dynmkt as dm
from dynmkt.cli import main
from dynmkt.models import Model, Parameter
from tests.markets import fit, market, markets

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
THREE = dm.models.NerloveArrow(y="sales", media=["tv", "radio", "price"])


def known(data=None, unit=1.0, **effects):
    """A fit with given effects and no carry-over."""
    fixed = {"tv": 1, "radio": 2, "price": 3} | effects
    return fit(
        market() if data is None else data,
        THREE,
        fixed={k: v * unit for k, v in fixed.items()} | {"carryover": 0, "state_var": 0},
    )


@pytest.fixture(scope="module")
def result():
    return fit(market())


@pytest.fixture(scope="module")
def p(result):
    return result.params["estimate"]["North"]


@pytest.mark.parametrize(("money", "unit"), [(1, 1), (1e6, 1e-6)])
def test_a_budget_is_split_exactly_at_any_scale(money, unit):
    found = dm.plan(known(unit=unit), budget=1400 * money, periods=1)
    assert_allclose(found.spend.iloc[0], np.array([100, 400, 900]) * money, rtol=1e-6)
    assert_allclose(found.totals["cost"], 1400 * money, rtol=1e-14)
    assert_allclose(
        found.channels["marginal_return"], found.channels["marginal_return"].mean(), rtol=1e-6
    )


def test_bounds_and_pins_hold_by_name_and_impossible_ones_are_refused():
    fitted, bounds = known(), dict.fromkeys(["price", "TV", "radio"], (40, 60))
    for budget, expected in ((120, [40, 40, 40]), (150, [40, 50, 60]), (180, [60, 60, 60])):
        assert_allclose(
            dm.plan(fitted, budget=budget, periods=1, bounds=bounds).spend.iloc[0], expected
        )
    assert_allclose(
        dm.plan(fitted, budget=150, periods=1, bounds=bounds, pin={"price": 45}).spend.iloc[0],
        [45, 60, 45],
    )
    for budget in (100, 200):
        with pytest.raises(dm.InputError, match="feasible range is 120 to 180"):
            dm.plan(fitted, budget=budget, periods=1, bounds=bounds)
    with pytest.raises(dm.InputError, match="Did you mean 'radio'"):
        dm.plan(fitted, budget=100, pin={"raido": 1})


def test_negative_and_unknown_effects_get_a_clear_answer():
    found = dm.plan(known(tv=-1, radio=0), budget=100, periods=1, bounds={"price": (0, 30)})
    assert_allclose(found.spend.iloc[0], [0, 0, 30])
    assert "70 of the budget is left over" in found.summary()
    assert "'tv' is not positive" in found.summary()
    idle = dm.plan(fit(market().assign(radio=0.0)), budget=1e6, periods=4)
    assert not idle.spend["radio"].any()
    assert "'radio' is not identified" in idle.summary()
    assert "'tv' leaves the range" in idle.summary()


def test_the_most_profitable_plan_is_the_closed_form(result, p):
    found = dm.plan(result, margin=3, periods=4, cost={"tv": 2}, discount=0.05)
    with jax.enable_x64(True):
        best = dm.control.nerlove_arrow_discrete(
            effect=p["tv"], carryover=p["carryover"], margin=3 / 2, discount=np.exp(-0.05)
        )
    assert_allclose(found.spend["tv"], float(best.spend), rtol=1e-6)
    assert found.spend.index[0] == ("North", market(weeks=109)["week"].iloc[-1])
    assert (
        found.totals["profit_gain_lower"]
        < found.totals["profit_gain"]
        < found.totals["profit_gain_upper"]
    )
    assert "carry-over for 52 weeks" in found.goal


def test_the_least_spend_for_a_total_forecasts_to_that_total(result):
    found = dm.plan(result, reach=1400, periods=4)
    future = (
        found.spend.reset_index()
        .rename(columns={"date": "week"})
        .assign(price=market()["price"].mean())
    )
    assert_allclose(
        [result.forecast(future)["mean"].sum(), found.totals["outcome"]], 1400, rtol=1e-8
    )
    assert (
        dm.plan(result, budget=0.999 * found.totals["cost"], periods=4, horizon=0).totals["outcome"]
        < 1400
    )
    with pytest.raises(dm.InputError, match="out of reach"):
        dm.plan(result, reach=1e4, periods=4, bounds={"tv": (0, 9), "radio": (0, 9)})


def test_a_budget_across_regions_equalises_returns_and_beats_the_current_plan():
    fitted = fit(markets(2))
    current = dm.plan(fitted, budget=1, periods=4).totals["current_cost"]
    found = dm.plan(fitted, budget=current, periods=4)
    assert found.totals["gain"] > 0
    assert_allclose(
        found.channels["marginal_return"], found.channels["marginal_return"].mean(), rtol=1e-6
    )


def test_a_risk_averse_plan_equals_slsqp_and_a_cap_is_met(result, p):
    cov = result.covariance().loc[["tv", "radio"], ["tv", "radio"]].to_numpy()

    def loss(share):
        roots = np.sqrt(200 * np.array([share[0], 1 - share[0]]))
        return 3 * (roots @ cov @ roots) ** 0.5 - roots @ p[["tv", "radio"]]

    options = {"budget": 200, "periods": 1, "horizon": 0}
    found = dm.plan(result, risk=3, frontier=True, **options)
    best = minimize(loss, [0.5], method="SLSQP", bounds=[(0.01, 0.99)], tol=1e-14)
    assert_allclose(found.spend["tv"] / 200, best.x, rtol=1e-5)
    assert found.frontier["effect"].is_monotonic_decreasing
    assert found.frontier["risk"].is_monotonic_decreasing
    assert_allclose(
        dm.plan(result, max_risk=found.totals["risk"], **options).spend, found.spend, rtol=1e-4
    )


class Hill(Model):
    def parameters(self):
        return [Parameter("level", linear=True), Parameter.variance("noise", self.y)]

    def system(self, params, inputs):
        lift = params["level"] + sum(inputs[c] ** 3 / (1 + inputs[c] ** 3) for c in self.media)
        return dm.LinearGaussian(
            transition=0,
            design=0,
            state_cov=0,
            initial_cov=0,
            obs_cov=params["noise"],
            obs_intercept=lift[:, None],
        )


def test_s_shaped_curves_get_all_the_money_on_one_channel():
    fitted = fit(market().assign(tv=0.6, radio=0.6), Hill("sales", media=["tv", "radio"]))
    found = dm.plan(fitted, budget=1.2, periods=1)
    assert_allclose(sorted(found.spend.iloc[0]), [0, 1.2], atol=1e-9)
    assert found.totals["gain"] == pytest.approx(0.633 - 0.355, abs=1e-3)
    with pytest.raises(dm.InputError, match="Hill model lacks"):
        dm.plan(fitted, target=300)


def test_a_target_is_held_at_the_rules_steady_state():
    fitted = fit(market(), robust=True, panel="A")
    p, cost = fitted.params["estimate"]["North"], {"tv": 16, "radio": 2.2}
    found = dm.plan(fitted, target=300, periods=30, cost=cost, risk=1e-3)
    intercept = p["intercept"] + (1 - p["carryover"]) * p["price"] * market()["price"].mean()
    with jax.enable_x64(True):
        rule = dm.control.hold_target(
            effect=[p["tv"], p["radio"]],
            cost=[16, 2.2],
            carryover=p["carryover"],
            target=300,
            rate=0.05 / 52,
            intercept=intercept,
        )
        assert_allclose(found.spend.iloc[-1], rule.spend(rule.mean_outcome), rtol=1e-6)
    share = found.policy.loc[("North", "kalman", "share[tv]")]
    assert share["lower"] < share["estimate"] < share["upper"]
    assert_allclose(share["estimate"], found.channels["cost"].iloc[0] / found.totals["cost"])
    merit = found.tradeoff["mean_value"] - 1e-3 * found.tradeoff["value_variance"]
    assert merit[found.tradeoff["best"]].item() == merit.max()
    json.dumps(found.to_dict(), allow_nan=False)
    with pytest.raises(dm.InputError, match="settles above the target"):
        dm.plan(fitted, target=1)


def test_the_command_prints_json_and_writes_the_report(result, tmp_path, capsys):
    result.save(tmp_path / "fit.dynmkt")
    flags = [
        "--budget",
        "800",
        "--periods",
        "4",
        "--cost",
        "tv=2",
        "--bounds",
        "radio=0:50",
        "--json",
        "--out",
        str(tmp_path),
    ]
    assert main(["plan", str(tmp_path), *flags]) == 0
    steps = json.loads(capsys.readouterr().out)["series"][0]["plan"]
    assert steps[0] == {"date": "2024-01-29", "spend": {"tv": pytest.approx(75), "radio": 50}}
    assert "What to spend" in (tmp_path / "report.html").read_text("utf-8")
    assert main(["plan", str(tmp_path), "--budget", "1", "--pin", "tv=9"]) == 2
