"""The marketing mix's blend of forms, its priors and its baseline, against NumPy and SciPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import dynmkt as dm
from dynmkt.bayes.mcmc import laplace
from dynmkt.bayes.mcmc.pooling import Group
from dynmkt.bayes.target import expected_lifts
from dynmkt.models import MarketingMix
from dynmkt.models.media.adstock import ADSTOCKS
from dynmkt.models.mix import priors, screening
from dynmkt.runtime.batch_map import take
from tests import mixes

TABLE = mixes.market(weeks=60)
VALUES = {"carryover": 0.5, "delay": 0.4, "half_point": 90.0, "steepness": 1.6, "roi": 2.0}
VALUES |= {"adstock_first": 0.3, "multiplicative": 0.6, "warm_start": 0.8, "obs_var": 900.0}
pytestmark = pytest.mark.usefixtures("double")


@pytest.fixture
def double():
    with jax.enable_x64(True):
        yield


def prepared(table=TABLE, options=None, **terms):
    terms = {"media": "tv", "season": None} | terms
    model, series = mixes.specified(MarketingMix("sales", **terms), table, options)
    return model, take(series.inputs, 0), series.y[0]


def values(model, **changes):
    known = VALUES | changes
    return {p.name: known.get(p.name.partition("[")[0], 0.0) for p in model.parameters()}


def default_weights(carryover, delay):
    """SciPy's Weibull distribution up to lag 8, and a geometric tail."""
    weibull = stats.weibull_min(1 + 4 * delay, scale=-1 / np.log(carryover))
    logs, later = weibull.logsf(np.arange(9)), np.arange(1, 3000)
    return -np.diff(np.exp(np.r_[logs, logs[8] + (weibull.logsf(9) - logs[8]) * later]))


def carried(values, before, carryover=0.5, delay=0.4):
    weights = default_weights(carryover, delay)
    longer = np.r_[np.full(len(weights) - 1, before), values]
    return np.convolve(longer, weights, "valid")


def both_orders(spend, before, saturated_before):
    """The effects of carrying over first and of saturating first, before they are scaled."""
    first = mixes.hill(carried(spend, before), 90, 1.6)
    return first, carried(mixes.hill(spend, 90, 1.6), saturated_before)


def training_shapes(spend):
    return both_orders(spend, 0.8 * spend[:8].mean(), 0.8 * mixes.hill(spend[:8], 90, 1.6).mean())


def test_an_effect_is_the_blend_of_both_orders_times_demand_and_drift():
    model, inputs, y = prepared(options={"holdout": 10}, drift="tv", value=4.0)
    steps = {f"drift_step{k + 1}": step for k, step in enumerate([1, -2, 0.5, 0, 1, -1])}
    params, spend = values(model, drift_var=0.01, **steps), TABLE["tv"].to_numpy()
    t, walk = np.arange(60), np.cumsum([0, *steps.values()]) * np.sqrt(0.01 * 50 / 6)
    demand = 1 + np.interp(t, np.linspace(0, 49, 5), inputs.facts["trend"])
    drift = np.exp(np.interp(t, np.linspace(0, 50, 7), walk))
    first, second = (shape * drift * (0.4 + 0.6 * demand) for shape in training_shapes(spend))
    blend = 0.3 * first / first[:50].mean() + 0.7 * second / second[:50].mean()

    @jax.jit
    def run():
        systems = [build(params, inputs) for build in (model.system, model.sampler_hints.core)]
        shown = model.reporting.read(params, inputs, np.zeros((len(y), 1)))
        return [system.obs_intercept[:60, 0] for system in systems], shown["drift[tv]"][:60]

    signals, shown = run()
    for signal in signals:
        assert_allclose(signal, 2.0 * spend[:50].mean() / 4 * blend, rtol=1e-9)
    assert_allclose(shown, drift / drift[:50].mean() - 1, atol=1e-12)


def test_reach_is_multiplied_by_a_curve_of_its_frequency():
    table = TABLE.assign(times=np.where(TABLE["tv"] > 0, 1 + np.arange(60) % 4, 0))
    terms = {"order": "saturation_first", "effects": "additive", "adstock": "geometric"}
    model, inputs, _ = prepared(table, frequency={"tv": "times"}, **terms)
    assert model.drivers == ("tv",)
    params = values(model, frequency_half_point=2.0, frequency_steepness=3.0, warm_start=0.0)
    effect = mixes.carried((table["tv"] * mixes.hill(table["times"], 2, 3)).to_numpy(), 0.5)
    signal = jax.jit(lambda: model.system(params, inputs).obs_intercept[:60, 0])()
    assert_allclose(signal, 2 * table["tv"].mean() * effect / effect.mean(), rtol=1e-9)


@pytest.mark.parametrize(
    ("adstock", "params", "weights"),
    [
        (
            dm.models.WeibullAdstock(max_lag=6),
            {"lag_scale": 2.5, "lag_shape": 1.7},
            np.diff(stats.weibull_min.cdf(np.arange(8), 1.7, scale=2.5)),
        ),
        (dm.models.BinomialAdstock(max_lag=4), {"persistence": 0.25}, (1 - np.arange(5) / 5) ** 3),
    ],
)
def test_a_finite_adstock_is_a_convolution_by_both_its_routes(adstock, params, weights):
    spend, weights = TABLE[["tv"]].to_numpy(), weights / weights.sum()
    expected = np.convolve(spend[:, 0] - 30, weights)[:60] + 30
    for carry in (type(adstock).carry, dm.models.Adstock.carry):
        assert_allclose(carry(adstock, params, spend, np.array([30.0]))[:, 0], expected, atol=1e-9)
    assert adstock.derived(params)["peak_lag"] == weights.argmax()


@pytest.mark.parametrize(("carryover", "delay"), [(0.6, 0.0), (0.75, 0.7), (0.96, 0.1)])
def test_the_default_adstock_is_a_weibull_with_a_geometric_tail(carryover, delay):
    adstock, params = ADSTOCKS["either"], {"carryover": carryover, "delay": delay}
    spend, weights = TABLE[["tv"]].to_numpy(), default_weights(carryover, delay)
    for carry in (type(adstock).carry, dm.models.Adstock.carry):
        found = carry(adstock, params, spend, np.array([30.0]))[:, 0]
        assert_allclose(found, carried(spend[:, 0], 30, carryover, delay), atol=1e-9)
    derived = adstock.derived(params)
    half = np.interp(0.5, np.r_[0, weights.cumsum()], np.arange(len(weights) + 1))
    assert derived["peak_lag"] == weights.argmax()
    assert float(derived["half_life"]) == pytest.approx(half, abs=0.07)


@pytest.mark.parametrize("carryover", [0.0, 0.6])
def test_the_default_adstock_is_geometric_without_a_delay(carryover):
    weights = ADSTOCKS["either"].weights({"carryover": carryover, "delay": 0.0}, 20)
    assert_allclose(weights, (1 - carryover) * carryover ** np.arange(20), atol=1e-12)


def test_a_lift_test_is_simulated_with_its_dates_and_its_share_of_the_market():
    start, end = TABLE["week"][[20, 23]]
    table = TABLE.assign(tv=TABLE["tv"].mask(TABLE["week"].between(start, end), 130.0))
    test = {"channel": "tv", "change": 30, "start": start, "end": end, "share": 0.25}
    options = {"lifts": test | {"lift": 100, "se": 9}}
    model, inputs, _ = prepared(table, options, effects="additive")
    means = [shape.mean() for shape in training_shapes(table["tv"].to_numpy())]

    def total(level):  # in a quarter of the market, 30 more is like 120 more in all of it
        spend = np.where(np.arange(32) < 4, level, 100.0)
        first, second = both_orders(spend, 100.0, mixes.hill(100.0, 90, 1.6))
        return 2 * table["tv"].mean() * (0.3 * first / means[0] + 0.7 * second / means[1]).sum()

    found = jax.jit(lambda: expected_lifts(model, values(model), inputs))()
    assert_allclose(found, [0.25 * (total(220.0) - total(100.0))], rtol=1e-9)


def test_a_test_over_several_regions_is_evidence_on_their_sum():
    data = mixes.regions(0, [1, 3, 2])[0].groupby("region").head(30)
    model = MarketingMix("sales", media="search", season=None, order="saturation_first")
    test = {"region": "R00; R02", "channel": "search", "change": 60, "lift": 150, "se": 20}
    target, data, pool = mixes.posterior(model, data, {"by": "region", "lifts": [test]})
    rows, group = data.series.inputs.facts["lifts"][:, 0], Group(target, 3)
    assert_allclose(rows[:, 2] / 60, [1 / 3, 0, 2 / 3], atol=0.08)
    inputs = data.series.inputs.knowing({"lifts": None})
    untested = data._replace(series=data.series._replace(inputs=inputs))

    @jax.jit
    def run(z):
        each, density = group.split(z, data)
        parts = jax.vmap(
            lambda z, d: expected_lifts(target.model, target.searched(z, d), d.series.inputs)
        )
        return density - group.split(z, untested)[1], parts(each, data)[:, 0]

    evidence, parts = run(group.start(pool[:, 0]))
    assert float(evidence) == pytest.approx(stats.norm.logpdf(150, parts[0] + parts[2], 20))
    assert len(group.blocks(data)) == 1 and len(group.blocks(untested)) == 3


def test_a_pooled_hessian_by_blocks_equals_that_from_every_coordinate():
    table = mixes.regions(0, [1, 3, 2])[0].groupby("region").head(30)
    terms = {"season": None, "order": "saturation_first", "adstock": "geometric"}
    model = MarketingMix("sales", media="search", **terms)
    target, data, pool = mixes.posterior(model, table, {"by": "region"})
    group = Group(target, 3)
    z = group.start(pool[:, 0])
    z += np.random.default_rng(0).normal(0, 0.2, len(z))
    gradient = jax.jit(jax.grad(lambda z: group.posterior(z, data)[0]))
    whole = np.array([gradient(z + h) - gradient(z - h) for h in 1e-5 * np.eye(len(z))]) / 2e-5
    found = laplace.hessian(lambda z: np.asarray(gradient(z)), z, group.blocks(data))
    assert_allclose(found, whole, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("freq", "start", "end", "periods"),
    [
        ("7D", "2022-03-07", "2022-03-21", 3),
        ("7D", "2022-03-07", "2022-03-27", 3),
        ("7D", "2022-03-09", "2022-03-18", 10 / 7),
        ("MS", "2023-01-15", "2023-02-14", 1),
        ("MS", "2023-01-01", "2023-03-01", 3),
        ("MS", "2023-01-01", "2023-03-31", 3),
    ],
)
def test_a_lift_tests_end_is_its_last_day_or_its_last_period(freq, start, end, periods):
    table = TABLE.assign(week=pd.date_range("2022-01-03", periods=60, freq=freq))
    test = {"channel": "tv", "change": 30, "start": start, "end": end, "lift": 100, "se": 9}
    assert prepared(table, {"lifts": test})[1].facts["lifts"][0, 3] == pytest.approx(periods)


def test_a_lever_may_be_text_and_a_reach_keeps_its_curve_beside_a_named_one():
    table = TABLE.assign(promo=np.resize(["", "sale", "fair"], 60), times=2.0)
    terms = {"media": ["tv", "search"], "saturation": {"search": "log"}, "levers": "promo"}
    model, inputs, _ = prepared(table, frequency={"tv": "times"}, **terms)
    names = [p.name for p in model.parameters()]
    assert "promo=sale" in names and "half_point[tv]" not in names
    assert (inputs.facts["least_spreads"] >= 1).all()


def test_a_text_with_no_blank_is_measured_against_its_commonest_value():
    table = TABLE.assign(promo=np.resize(["none", "sale", "none", "fair"], 60))
    model = prepared(table, controls="promo")[0]
    effects = [p.name for p in model.parameters() if p.name.startswith("promo")]
    assert effects == ["promo=fair", "promo=sale"]


@given(st.lists(st.floats(0.01, 8), min_size=1, max_size=5))
def test_the_joint_prior_of_returns_is_a_mixture_of_exponentials(multiples):
    def given_mean(mean):
        density = stats.expon.pdf(multiples, scale=mean).prod()
        return density * stats.invgamma.pdf(mean, priors.TAIL, scale=priors.TAIL - 1)

    x = np.array(multiples)
    found = priors.of_one_return(1.0).log_prob(x).sum() + priors.coupling(x)
    expected = integrate.quad(given_mean, 0, np.inf, epsabs=0)[0]
    assert float(found) == pytest.approx(np.log(expected), abs=1e-6)


@pytest.mark.parametrize(("name", "r"), [("half_point", 0.8), ("steepness", 0.9)])
def test_shapes_are_correlated_and_keep_their_own_priors(name, r):
    scores, cov = np.array([0.3, -1.2, 0.8, 2.0]), r + (1 - r) * np.eye(4)
    found = priors.alike(name, scores) + stats.norm.logpdf(scores).sum()
    assert float(found) == pytest.approx(stats.multivariate_normal.logpdf(scores, cov=cov))


def test_medias_prior_share_does_not_grow_with_the_channels():
    rng = np.random.default_rng(0)
    many = TABLE.assign(**{f"c{i}": rng.gamma(2, 10, 60) for i in range(30)})
    for media in (["c0", "c1"], "c*"):
        shown = dm.priors(MarketingMix("sales", media=media, money=True, season=None), many)
        total = shown.table.loc["all channels"]
        assert 0.1 < total["share_median"] < 0.16 and 0.4 < total["share_upper"] < 0.65
    assert len(shown.plot().axes) == 2


def test_priors_may_be_stated_on_a_return_a_share_or_a_marginal_return():
    ranges = {"roi": {"tv": (1, 4)}, "share": {"search": (0.02, 0.1)}}
    table = dm.priors(MarketingMix("sales", media=mixes.MEDIA, **ranges), TABLE).table
    assert_allclose(table.loc["tv", ["roi_lower", "roi_upper"]], [1, 4], rtol=0.03)
    assert_allclose(table.loc["search", ["share_lower", "share_upper"]], [0.02, 0.1], rtol=0.03)

    terms = {"saturation": "power", "order": "saturation_first", "marginal_roi": {"tv": (1, 4)}}
    model, inputs, _ = prepared(**terms)
    params = values(model, exponent=0.4, warm_start=0.0)  # the marginal is 0.4 of the average
    found = jax.jit(lambda: model.sampler_hints.log_prior(params, inputs, frozenset()))()
    found += model.priors(inputs)["roi[tv]"].log_prob(2.0)
    marginal = stats.lognorm(np.log(2) / stats.norm.ppf(0.95), scale=2)
    assert float(found) == pytest.approx(marginal.logpdf(0.4 * 2) + np.log(0.4))


def test_a_peak_that_recurs_is_not_shrunk_and_a_single_spike_is_no_season():
    rng, time = np.random.default_rng(0), np.arange(156.0)
    y = rng.normal(size=156) + 12 * screening.tents(time, np.array([[47.0], [2.0]]), 52.0)[:, 0]
    y[20] += 12
    found = screening.screen(y, time, rng.normal(size=(156, 5)), rng.gamma(2, 1, (156, 2)), 52.0)
    assert found.peaks[:, 0].tolist() == [47, 2] and found.sizes[5] == pytest.approx(12, rel=0.15)
    assert np.count_nonzero(found.sizes) == 1


def test_holidays_fall_in_their_own_weeks_in_the_data_and_after_them():
    model, inputs, _ = prepared(holidays="US", holiday_names=["Thanksgiving*", "Easter Sunday"])
    names = [p.name for p in model.parameters() if p.linear]
    weeks = pd.date_range(TABLE["week"][0], periods=120, freq="7D")
    later = dm.models.Inputs(inputs.time[0] + np.arange(120.0), facts=inputs.facts)
    marks = pd.DataFrame(model.sampler_hints.fixed_regressors(later), weeks.strftime("%F"), names)
    assert list(marks.index[marks.iloc[:, 0] > 0]) == ["2022-11-21", "2023-11-20"]
    assert list(marks.index[marks["before_holiday[Easter Sunday]"] > 0]) == [
        *("2022-04-04", "2023-03-27", "2024-03-18")
    ]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"holidays": "USS"}, "no calendar of holidays"),
        ({"holidays": "US", "holiday_names": "Thanksgivng Day"}, "Did you mean"),
        ({"holiday_names": "Easter"}, "give holidays too"),
        ({"order": "adstock"}, "choose from"),
        ({"form": "0.1", "order": "adstock_first"}, "takes no 'order'"),
        ({"log": True, "effects": "additive"}, "effects multiply"),
        ({"value": -1}, "money that one unit"),
        ({"share": {"tv": (5, 20)}}, "below 1"),
        ({"roi": {"tv": (1, 2)}, "share": {"*": (0.1, 0.2)}}, "only one of"),
        ({"organic": "tv"}, "more than once"),
        ({"frequency": {"tv": "often"}}, "often"),
    ],
)
def test_bad_options_are_refused(terms, message):
    with pytest.raises(dm.InputError, match=message):
        prepared(**terms)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"share": 25}, "a fraction"),
        ({"end": "2022-03-07"}, "needs a start"),
        ({"start": "2022-03-07", "end": "2022-02-07"}, "before the start"),
        ({"start": "2022-03-07", "end": "2022-03-20", "periods": 5}, "differs from"),
        ({"start": "2019-03-04"}, "no spend in the data"),
    ],
)
def test_bad_dates_and_shares_of_a_lift_test_are_refused(change, message):
    with pytest.raises(dm.InputError, match=message):
        prepared(options={"lifts": {"channel": "tv", "change": 30, "lift": 50, "se": 9} | change})
