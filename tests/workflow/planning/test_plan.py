import inspect
import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.signal import lfilter

import dynmkt as dm
from dynmkt.cli import main
from dynmkt.control import allocation
from dynmkt.models import Model, Parameter
from dynmkt.workflow.planning import plan_needs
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
    assert_allclose(found.channels["marginal"], found.channels["marginal"].mean(), rtol=1e-6)


def test_a_wildcard_names_channels():
    found = dm.plan(known(), budget=1400, periods=1, pin={"*i*": 7})
    assert_allclose(found.spend.iloc[0][["price", "radio", "tv"]], [7, 7, 1386])


def test_every_option_of_a_plan_says_when_it_is_used():
    assert set(inspect.signature(dm.plan).parameters) - {"fit"} == set(plan_needs.NEEDS)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"budget": 100, "asymmetry": 2}, "asymmetry"),
        ({"margin": 1, "asymmetry": 0}, "asymmetry"),
        ({"candidates": [{"tv": 1}], "asymmetry": 2}, "asymmetry"),
        ({"candidates": [{"tv": 1}], "target": 300}, "target"),
        ({"candidates": [{"tv": 1}], "reach": 0}, "reach"),
        ({"candidates": [{"tv": 1}], "reallocate": True}, "reallocate"),
        ({"candidates": [{"tv": 1}], "frontier": True}, "frontier"),
        ({"target": 300, "frontier": True}, "frontier"),
        ({"target": 300, "max_sd": 50}, "max_sd"),
        ({"target": 300, "risk": 1}, "risk"),
        ({"reallocate": True, "risk": 1}, "risk"),
    ],
)
def test_an_option_that_the_question_has_no_use_for_is_refused_by_name(result, options, name):
    with pytest.raises(dm.InputError, match=f"option {name} .* no effect"):
        dm.plan(result, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"pin": {"tv": None}},
        {"pin": {"tv": [1, 2]}},
        {"cost": {"tv": "2"}},
        {"bounds": {"tv": ("0", "5")}},
        {"bounds": {"tv": (0, [1, 2])}},
    ],
)
def test_an_entry_that_is_no_number_is_refused_by_channel(result, options):
    with pytest.raises(dm.InputError, match=f"The {next(iter(options))} of 'tv'"):
        dm.plan(result, budget=100, periods=4, **options)


def test_an_entry_that_a_later_one_overrules_is_named():
    with pytest.warns(dm.DataWarning, match="bounds has 'tv', which has no effect"):
        found = dm.plan(known(), budget=1400, periods=1, bounds={"tv": (0, 5), "*": (0, None)})
    assert_allclose(found.spend.iloc[0], [100, 400, 900], rtol=1e-6)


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
    assert "not positive: 'tv', 'radio'" in " ".join(found.notes)
    idle = dm.plan(fit(market().assign(radio=0.0)), budget=1e6, periods=4)
    assert not idle.spend["radio"].any()
    assert "is not identified: 'radio'" in " ".join(idle.notes)
    assert "extrapolates: 'tv'" in " ".join(idle.notes)


@pytest.mark.core
def test_the_most_profitable_plan_is_the_closed_form(result, p):
    found = dm.plan(result, margin=3, periods=4, cost={"tv": 2}, discount=0.05)
    with jax.enable_x64(True):
        best = dm.control.nerlove_arrow_discrete(
            effect=p["tv"], carryover=p["carryover"], margin=3 / 2, discount_factor=np.exp(-0.05)
        )
    assert_allclose(found.spend["tv"], float(best.spend), rtol=1e-6)
    assert found.spend.index[0] == ("North", market(weeks=109)["week"].iloc[-1])
    assert (
        found.totals["profit_gain_lower"]
        < found.totals["profit_gain"]
        < found.totals["profit_gain_upper"]
    )
    assert "carry-over for 52 weeks" in found.goal


@pytest.mark.thorough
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
    assert_allclose(found.channels["marginal"], found.channels["marginal"].mean(), rtol=1e-6)


@pytest.mark.slow
def test_risk_is_the_totals_deviation_and_a_risk_averse_plan_equals_slsqp(result, p):
    system, y = result.system()
    with jax.enable_x64(True):
        P = float(dm.filters.kalman(system, y).final.cov[0, 0])
    phi, price = p["carryover"], market()["price"].mean()
    noise = (phi + phi**2) ** 2 * P + ((1 + phi) ** 2 + 1) * p["state_var"] + 2 * p["obs_var"]

    def ending(values):
        with jax.enable_x64(True):
            inputs = jax.tree.map(lambda leaf: leaf[0], result._analysis.panel.inputs)
            moved = result.model.system(dict(zip(p.index, values, strict=True)), inputs)
            return float(dm.filters.kalman(moved, result._analysis.panel.y[0]).final.mean[0])

    steps = np.diag(1e-5 * p.to_numpy())
    points = [pd.Series(p.to_numpy() + step, p.index) for step in (0, *steps, *-steps)]
    ends = [ending(point) for point in points]

    def moments(shares):
        roots, totals = np.sqrt(400 * np.abs(shares)).reshape(2, 2), []
        for q, b in zip(points, ends, strict=True):
            push = q["intercept"] + roots @ q[["tv", "radio"]].to_numpy()
            first = q["carryover"] * b + push[0]
            totals.append((1 + q["carryover"]) * first + push[1] + 2 * q["price"] * price)
        up, down = np.reshape(totals[1:], (2, -1))
        slope = (up - down) / (2 * np.diag(steps))
        return totals[0], (slope @ result.covariance().to_numpy() @ slope + noise) ** 0.5

    options = {"budget": 400, "periods": 2, "horizon": 0}
    found = dm.plan(result, risk=20, frontier=True, **options)
    shares = found.spend.to_numpy().ravel() / 400
    assert_allclose([found.totals["outcome"], found.totals["sd"]], moments(shares), rtol=1e-7)
    whole = {"type": "eq", "fun": lambda x: x.sum() - 1}
    best = minimize(
        lambda x: np.dot(moments(x), [-1, 20]),
        np.full(4, 0.25),
        method="SLSQP",
        jac="3-point",  # the objective holds differences itself, which are noise at a smaller step
        bounds=[(0.01, 1)] * 4,
        constraints=whole,
        tol=1e-12,
    )
    assert_allclose(shares, best.x, atol=1e-4)
    assert found.frontier["outcome"].is_monotonic_decreasing
    assert found.frontier["sd"].is_monotonic_decreasing
    capped = dm.plan(result, max_sd=found.totals["sd"], **options)
    assert_allclose(capped.spend, found.spend, rtol=1e-3)
    with pytest.raises(dm.InputError, match="The least is"):
        dm.plan(result, max_sd=noise**0.5 / 2, **options)
    safe = dm.plan(result, reach=700, risk=2, periods=2).totals
    assert_allclose(safe["outcome"] - 2 * safe["sd"], 700)


@pytest.mark.thorough
def test_the_current_plan_is_valued_as_the_forecast_and_idle_channels_obey_pins():
    data = market()
    data.loc[95:, "tv"] = 0
    fitted = fit(data, dm.models.NerloveArrow(y="sales", media=["tv", "radio"], lag=1, log=True))
    future = market(weeks=114)[108:]
    found = dm.plan(fitted, budget=900, future=future, horizon=0, pin={"tv": 0})
    assert_allclose(found.totals["current_outcome"], fitted.forecast(future)["mean"].sum())
    assert_allclose(found.channels["current_spend"], future[["tv", "radio"]].sum())
    assert not found.spend["tv"].any()
    opened = dm.plan(fitted, budget=900, future=future, horizon=0, bounds={"tv": (0, 100)})
    assert opened.spend["tv"].max() == 100
    assert not opened.spend.iloc[-1].any()  # it would act after the horizon


@pytest.mark.slow
def test_no_decay_and_no_diminishing_returns_get_finite_answers():
    lasting = dm.plan(fit(market(), fixed={"carryover": 1}), margin=0.1, periods=4)
    assert np.isfinite(lasting.spend).all(axis=None)
    assert "Effects fade slowly or not at all" in " ".join(lasting.notes)
    model = dm.models.NerloveArrow(y="sales", media=["tv", "radio"], response="linear")
    endless = dm.plan(fit(market(), model), margin=100, periods=4, bounds={"radio": (0, 7)})
    assert_allclose(endless.spend, [[market()["tv"].max(), 7]] * 4)
    assert "most seen in the data: 'tv'" in " ".join(endless.notes)

    # With risk, a linear response has an optimum inside the bounds.
    mixed = dm.plan(endless.fit, budget=800, periods=4, risk=40)
    assert "converge" not in " ".join(mixed.notes)
    for seed in range(3):
        moved = mixed.spend * np.random.default_rng(seed).uniform(0.98, 1.02, (4, 2))
        moved *= mixed.totals["cost"] / moved.sum().sum()
        future = moved.reset_index().rename(columns={"date": "week"})
        other = dm.plan(endless.fit, budget=800, future=future).totals
        merit = other["current_outcome"] - 40 * other["current_sd"]
        assert merit < mixed.totals["outcome"] - 40 * mixed.totals["sd"]


def test_idle_rare_and_useless_channels_obey_pins_and_bounds():
    """tv is idle in the last quarter, radio runs one week in ten, and price has no effect."""
    data, weeks = market(tv=0, radio=0, price=0), np.arange(108)
    data["tv"] *= weeks < 95
    data["radio"] *= 10 * (weeks % 10 == 0)
    data["sales"] += lfilter([1], [1, -0.7], 4 * data["tv"] ** 0.5 + 2 * data["radio"] ** 0.5)
    fitted, totals = fit(data, THREE), data[["tv", "radio", "price"]].sum()

    pinned = dm.plan(fitted, budget=1000, periods=1, pin={"tv": 0})
    assert pinned.spend["tv"].item() == 0 and pinned.totals["cost"] == pytest.approx(1000)
    current = pinned.channels["current_spend"]
    assert_allclose(current / current.sum(), totals / totals.sum(), rtol=1e-12)
    assert pinned.channels["could_be_zero"].tolist() == [False, False, True]

    # Square roots share a budget in proportion to their squared effects, up to any bound.
    weights = fitted.params["estimate"]["North"][totals.index].clip(lower=0) ** 2
    for budget, is_capped in ((300, False), (3000, True)):
        spend = dm.plan(fitted, budget=budget, periods=1, bounds={"tv": (0, 500)}).spend.iloc[0]
        tv = 500 if is_capped else budget * weights["tv"] / weights.sum()
        rest = (budget - tv) * weights[1:] / weights[1:].sum()
        assert_allclose(spend, [tv, *rest], rtol=1e-6)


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


def on_hills(tv=0.6, radio=0.6):
    return fit(market().assign(tv=tv, radio=radio), Hill("sales", media=["tv", "radio"]))


@pytest.mark.parametrize("budget", [0.3, 1.2, 2, 2.4, 3, 6])
@pytest.mark.parametrize("share", [0.02, 0.3, 0.5])
@pytest.mark.thorough
def test_on_s_shaped_curves_a_plan_beats_the_current_one_and_every_other_split(budget, share):
    def response(tv):
        return sum(u**3 / (1 + u**3) for u in (tv, budget - tv))

    found = dm.plan(on_hills(share * budget, (1 - share) * budget), budget=budget, periods=1)
    best = response(np.linspace(0, budget, 10_001)).max()
    assert found.totals["gain"] == pytest.approx(best - response(share * budget), abs=1e-6)
    assert found.totals["gain"] >= -1e-12 and "converge" not in " ".join(found.notes)


@pytest.mark.slow
def test_a_search_that_is_cut_short_says_so_and_is_no_worse_than_the_current_plan(monkeypatch):
    class Hurried(Hill):
        """A class of its own, so that its search is compiled with the lower limit."""

    monkeypatch.setattr(allocation, "_ROUNDS", 1)
    fitted = fit(market().assign(tv=1.0, radio=4.0), Hurried("sales", media=["tv", "radio"]))
    found = dm.plan(fitted, budget=6, periods=1, cost={"tv": 2})
    assert "did not converge" in " ".join(found.notes) and found.totals["gain"] >= 0


def test_s_shaped_curves_get_all_the_money_on_one_channel():
    fitted = on_hills()
    found = dm.plan(fitted, budget=1.2, periods=1)
    assert_allclose(sorted(found.spend.iloc[0]), [0, 1.2], atol=1e-9)
    assert found.totals["gain"] == pytest.approx(0.633 - 0.355, abs=1e-3)
    with pytest.raises(dm.InputError, match="Hill model lacks"):
        dm.plan(fitted, target=300)


@pytest.mark.slow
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
            discount=0.05 / 52,
            intercept=intercept,
        )
        assert_allclose(found.spend.iloc[-1], rule.spend(rule.mean_outcome), rtol=1e-6)
    share = found.policy.loc[("North", "kalman", "share[tv]")]
    assert share["lower"] < share["estimate"] < share["upper"]
    assert_allclose(share["estimate"], found.channels["cost"].iloc[0] / found.totals["cost"])
    merit = found.tradeoff["mean_value"] - 1e-3 * found.tradeoff["value_variance"]
    assert merit[found.tradeoff["best"]].item() == merit.max()
    json.dumps(found.to_dict(), allow_nan=False)
    needless = dm.plan(fitted, target=1, periods=30)
    assert not needless.spend.any(axis=None)
    assert "settles above it anyway" in " ".join(needless.notes)

    pinned = dm.plan(fitted, target=300, periods=30, cost=cost, pin={"tv": 9})
    terms = {"carryover": p["carryover"], "target": 300, "discount": 0.05 / 52}
    with jax.enable_x64(True):
        rule = dm.control.hold_target(
            effect=[p["radio"]], cost=[2.2], intercept=intercept + 3 * p["tv"], **terms
        )
        assert_allclose(pinned.spend.iloc[-1], [9, *rule.spend(rule.mean_outcome)], rtol=1e-6)
    capped = dm.plan(fitted, target=300, periods=30, cost=cost, bounds={"radio": (0, 5)})
    assert capped.spend["radio"].max() == 5
    assert capped.spend["tv"].iloc[-1] > found.spend["tv"].iloc[-1]


@pytest.mark.thorough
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


def test_a_log_model_stays_within_the_data_and_its_budget_and_finds_the_far_optimum():
    fitted = fit(
        market(), dm.models.NerloveArrow(y="sales", media=["tv", "radio"], lag=1, log=True)
    )
    options = {"periods": 6, "horizon": 1}
    with pytest.raises(dm.InputError, match="most seen in the data"):
        dm.plan(fitted, budget=1e8, **options)
    wide = {"tv": (0, 1e5), "radio": (0, 1e5)}
    found = dm.plan(fitted, budget=1e5, bounds=wide, **options)
    assert_allclose(found.totals["cost"], 1e5)
    assert "over twice the highest" in " ".join(found.notes)
    far = dm.plan(fitted, margin=0.1, pin=dict.fromkeys(wide, 1e6), **options).totals
    best = dm.plan(fitted, margin=0.1, bounds=dict.fromkeys(wide, (0, 1e6)), **options).totals
    assert best["profit_gain"] >= far["profit_gain"] * (1 - 1e-12) > 0


@pytest.mark.core
def test_a_plan_survives_saving_and_a_change_of_units(result, tmp_path):
    plan = dm.plan(result, budget=800, periods=4)
    assert_allclose(plan.channels["current_spend"], 4 * market()[["tv", "radio"]].mean())
    result.save(tmp_path / "fit.dynmkt")
    assert dm.plan(tmp_path, budget=800, periods=4).to_dict() == plan.to_dict()
    data = market().eval("tv = tv * 1000").eval("sales = sales * 1e6")
    scaled = dm.plan(fit(data), budget=800, periods=4, cost={"tv": 0.001})
    assert_allclose(scaled.channels["cost"], plan.channels["cost"], rtol=1e-5)
