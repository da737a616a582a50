"""The equations and density of the mix's first form, against NumPy and dense normals."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dynmkt as dm
from dynmkt.bayes.mcmc import whitened
from dynmkt.bayes.mcmc.pooling import Group
from dynmkt.data.panel import build
from dynmkt.models import MarketingMix
from dynmkt.runtime.batch_map import take
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.specify import specify
from tests import mixes

TABLE = mixes.market(weeks=48)
TERMS = {"media": mixes.MEDIA, "controls": "price", "harmonics": 1, "form": "0.1"}


@pytest.fixture(autouse=True)
def _double():
    with jax.enable_x64(True):
        yield


def prepared(table=TABLE, options=None, **terms):
    return mixes.posterior(MarketingMix("sales", **TERMS | terms), table, options)


def test_the_density_is_that_of_a_dense_normal_with_everything_on():
    table = TABLE.assign(sales=TABLE["sales"].mask(TABLE.index == 7), paid=3 * TABLE["search"])
    test = {"channel": "Search", "spend": 20, "change": 30, "periods": 4, "lift": 500, "se": 90}
    terms = {"saturation": {"search": "power", "social": "log"}, "cost_columns": {"search": "paid"}}
    terms |= {"delayed": ["tv", "social"], "drift": "tv", "synergy": [("search", "social")]}
    target, data, pool = prepared(table, {"lifts": [test]}, **terms)
    data, z = take(data, 0), pool[0, 0]

    @jax.jit
    def run():
        params, inputs = target.params(z, 0 * data.chance + 0.3, data), data.series.inputs
        systems = (build(params, inputs) for build in (target.model.system, target.model.core))
        logliks = [dm.filters.loglik(system, data.series.y) for system in systems]
        return params, target.posterior(z, data, prior=False)[0], logliks

    p, found, logliks = jax.tree.map(float, run())
    assert logliks[0] == pytest.approx(logliks[1], rel=1e-10)

    curves = {
        "tv": lambda u: mixes.hill(u, p["half_point[tv]"], p["steepness[tv]"]),
        "search": lambda u: u ** p["exponent[search]"],
        "social": lambda u: np.log1p(u / p["knee[social]"]),
    }
    usual, mean = {}, table["sales"].mean()
    for i, (c, g) in enumerate(curves.items()):
        usual[c] = (table[c] > 0).mean() * g(data.series.inputs.facts["nodes"][:, i]).mean()
        assert usual[c] == pytest.approx(g(table[c]).mean(), rel=0.005)

    def gains(spend):
        share = {c: g(spend[c]) / usual[c] for c, g in curves.items()}
        sizes = {c: p[f"roi[{c}]"] * table["paid" if c == "search" else c].mean() for c in curves}
        share["both"], sizes["both"] = (
            share["search"] * share["social"],
            p["synergy[search,social]"] * mean,
        )
        return {c: (sizes[c] * share[c], sizes[c]) for c in share}

    p["carryover[both]"], centre = (p["carryover[search]"] + p["carryover[social]"]) / 2, mean
    for c, (gain, size) in gains(table).items():
        centre += mixes.carried(gain, p[f"carryover[{c}]"], p.get(f"delay[{c}]", 0), size) - size
    t, s = np.arange(48), table["sales"].std(ddof=0)
    pulses = np.diag(gains(table)["tv"][0])
    reach = np.array([mixes.carried(g, p["carryover[tv]"], p["delay[tv]"]) for g in pulses]).T
    before, price = np.maximum(t - 1, 0), stats.zscore(table["price"].to_numpy())
    cov = 4 * s**2 + p["level_var"] * np.minimum.outer(t, t) + p["obs_var"] * np.eye(48)
    cov += p["drift_var[tv]"] * reach @ np.minimum.outer(before, before) @ reach.T
    cov += (p["control_spread"] * s) ** 2 * np.outer(price, price)
    cov += (p["season_spread"] * s) ** 2 * np.cos(2 * np.pi * 7 / 365.25 * (t[:, None] - t))
    errors = (table["sales"] - centre)[t != 7]
    expected = stats.multivariate_normal.logpdf(errors, cov=cov[np.ix_(t != 7, t != 7)])
    levels = ({**table[mixes.MEDIA].mean(), "search": u} for u in (20, 50))
    low, high = (sum(gain for gain, _ in gains(level).values()) for level in levels)
    assert found == pytest.approx(expected + stats.norm.logpdf(500, 4 * (high - low), 90), rel=1e-9)


def test_gradients_are_exact_at_zero_spend_and_with_the_regression_held():
    table = TABLE.assign(tv=TABLE["tv"] * (TABLE.index >= 10), social=0.0)
    fixed = {"steepness[tv]": 0.7, "exponent[search]": 0.1}
    target, data, pool = prepared(table, {"fixed": fixed}, saturation={"search": "power"})
    data, (z, other), others = take(data, 0), pool[0, :2].copy(), whitened.others(target)
    other[others] = z[others]

    def quick(z):
        kept = whitened.Whitened.at(target, other, data, None)
        return kept.given(target, z, data, None)[0] + target.log_prior(z, data)

    density = jax.jit(jax.value_and_grad(lambda z: target.log_density(z, data)))
    (value, slope), (again, part) = density(z), jax.jit(jax.value_and_grad(quick))(z)
    differences = [(density(z + h)[0] - density(z - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(z))]
    np.testing.assert_allclose(slope, differences, atol=1e-5)
    np.testing.assert_allclose(np.delete(part, others), np.delete(slope, others), atol=1e-8)
    assert float(again) == pytest.approx(float(value), rel=1e-12)


def test_ten_weeks_without_spend_leave_every_curve_at_zero_with_exact_second_derivatives():
    table = mixes.market(weeks=60)
    table.loc[:9, mixes.MEDIA] = 0.0
    model = MarketingMix(
        "sales",
        media=mixes.MEDIA,
        season=None,
        saturation={"search": "power", "social": "power"},
        form="0.1",
    )
    records, model, _ = specify(model, table, None, Options.of())
    panel = build(records, model, "mean")
    inputs, y = take((panel.inputs, panel.y), 0)
    given = {"steepness[tv]": 0.7, "exponent[search]": 0.1, "exponent[social]": 0.5}
    given |= {"half_point[tv]": 150.0, "level_var": 16.0, "obs_var": 900.0}
    point = np.array([given.get(p.name, 0.6) for p in model.parameters()])

    def loglik(factors):
        system = model.system(model.named(point * factors), inputs)
        return dm.filters.loglik(system, y), system.state_intercept

    @jax.jit
    def derivatives(factors, direction):
        return jax.jvp(jax.grad(loglik, has_aux=True), [factors], [direction], has_aux=True)

    ones = np.ones(len(point))
    for direction in np.eye(len(point)):
        slope, bend, response = derivatives(ones, direction)
        up, down = (derivatives(ones + h * direction, direction)[0] for h in (1e-5, -1e-5))
        assert np.isfinite([slope, bend]).all()
        np.testing.assert_allclose(bend, (up - down) / 2e-5, rtol=1e-5, atol=1e-6)
    assert not response[:10].any() and response[10:, 1:].any(axis=0).all()


def test_regions_share_curves_in_proportion_to_their_sizes():
    data = mixes.regions(0, [1, 30, 4])[0].assign(
        people=lambda d: d["region"].str[2].astype(int) + 1
    )
    data.loc[data["region"] == "R02", "social"] = 0
    target, data, pool = prepared(data, {"by": "region"}, region_size="people")
    group = Group(target, 3)
    z = group.start(pool[:, 0]) + np.random.default_rng(0).normal(size=len(group.start(pool[:, 0])))
    z[len(z) - 21 :].reshape(3, 7)[:, 0] = 0  # no region departs in its return on tv
    params, own = jax.jit(lambda: (group.report(z, data.chance, data), group.split(z, data)[0]))()
    found = pd.DataFrame(params, columns=target.problem.names)
    for name in ("roi[tv]", "carryover[tv]", "steepness[search]"):
        np.testing.assert_allclose(found[name], found[name][0])
    np.testing.assert_allclose(found["half_point[tv]"] / found["half_point[tv]"][0], [1, 2, 3])
    assert found["roi[search]"].nunique() == 3
    np.testing.assert_array_equal(z[group.others], own[:, whitened.others(target)])


def test_the_peak_and_half_life_are_those_of_the_weights():
    model = MarketingMix("sales", media="tv", delayed=True)
    inputs = dm.models.Inputs(np.arange(1))
    derived = jax.jit(lambda a, d: model.derived({"carryover[tv]": a, "delay[tv]": d}, inputs))
    for a, delay in np.random.default_rng(0).uniform(0.05, 0.95, (50, 2)):
        found, weights = derived(a, delay), mixes.carried(np.eye(1, 99)[0], a, delay)
        assert found["peak_lag[tv]"] == weights.argmax()
        assert int(found["half_life[tv]"]) == np.searchsorted(weights.cumsum(), 0.5)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"delayed": "serch"}, "Did you mean 'search'"),
        ({"saturation": "sigmoid"}, "choose from"),
        ({"roi": {"tv": (3, 1)}}, "give .low, high."),
        ({"synergy": ["tv", "search"]}, "list of pairs"),
        ({"cost_columns": {"radio": "price"}}, "no channel"),
        ({"cost_columns": {"tv": 3.5}}, "name the column"),
        ({"cost_columns": {"*": "paid"}}, "of its own"),
        ({"synergy": [("tv", "tv")]}, "two different"),
        ({"season": 1}, "at least 2"),
    ],
)
def test_bad_options_are_refused(terms, message):
    with pytest.raises(dm.InputError, match=message):
        MarketingMix("sales", **TERMS | terms)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"channel": "tele"}, "none of the channels"),
        ({"se": 0}, "positive"),
        ({"change": -1}, "below 0"),
        ({"weeks": 4}, "'weeks' is not read"),
        ({"region": "South"}, "not a series"),
    ],
)
def test_bad_lift_tests_are_refused(change, message):
    test = {"channel": "tv", "change": 30, "lift": 50, "se": 9} | change
    with pytest.raises(dm.InputError, match=message):
        prepared(TABLE.assign(region="North"), {"lifts": test, "by": "region"})


def test_a_cost_is_summed_like_its_exposure_and_a_blank_one_is_at_the_usual_price():
    days = mixes.market(weeks=140).assign(week=pd.date_range("2022-01-03", periods=140))
    days = days.rename(columns={"tv": "tv_views", "price": "rival_spend"})
    days["tv_spend"] = (3 * days["tv_views"]).where((days["tv_views"] > 0) & (days.index > 9))
    model = MarketingMix(
        "sales", media="*_views", cost_columns={"*_views": "*_spend"}, controls="rival_spend"
    )
    for table, options in (
        (days, Options()),
        (days.assign(tv_spend=3 * days["tv_views"]), Options.of(sum_to="week")),
    ):
        records, found, _ = specify(model, table, None, options)
        means = build(records, found, "mean").inputs.means
        assert means["tv_spend"] == pytest.approx(3 * means["tv_views"])
        assert found.drivers == ("tv_views", "rival_spend") and records.money == ("tv_views",)
