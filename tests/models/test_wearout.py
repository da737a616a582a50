"""The wear-out model's equations, against the reference values and a NumPy simulator."""

import jax
import numpy as np
import pytest

import dynmkt as dm
from dynmkt import models as m
from dynmkt.data.panel import build
from dynmkt.models.wearout import themes as equations
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.specify import specify
from tests import themes

TABLE = themes.schedule()
MODEL, INPUTS = themes.model(), themes.inputs(TABLE)


@pytest.fixture(autouse=True)
def _double():
    with jax.enable_x64(True):
        yield


def laid_out(model, table, holdout=0):
    records, model, _ = specify(model, table, None, Options())
    panel = build(records, model, "mean", holdout)
    return model, *panel.opening(0, panel.length[0])


def test_the_reference_values():
    y, states, delta = (part[:, 0] for part in themes.paths(TABLE))
    assert (TABLE[themes.THEMES] > 0).sum().tolist() == [54, 27, 36, 49, 30]
    assert TABLE[themes.THEMES].sum(axis=None) == pytest.approx(31508.834, abs=1e-3)

    @jax.jit
    def run():
        system = MODEL.system(themes.TRUTH, INPUTS)
        path = dm.filters.extended(system, y + np.nan).predicted_mean
        signal = MODEL.engine.project(system, path[0], 114)
        return path, signal, MODEL.read(themes.TRUTH, INPUTS, path), dm.filters.loglik(system, y)

    path, signal, read, loglik = jax.tree.map(np.asarray, run())
    found = [read["forgetting_rate"][0], *path[[0, 56, 113], 0], *path[-1, 1:], loglik]
    expected = [0.068845, 18.266090, 16.307568, 17.867404]
    expected += [0.143324, 0.098977, 0.103155, 0.373817, 0.487884, 12.261848]
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert signal.sum() == pytest.approx(1730.58938, abs=1e-5)
    np.testing.assert_allclose(path, states)

    # Goodwill is what the themes add, what they carry, and what is left of the start.
    added = MODEL.system(themes.TRUTH, INPUTS).inputs["week"].pressure
    added = added * np.vstack([[0.3] * 5, states[:-1, 1:]])
    carried = equations.carried(added, delta)
    np.testing.assert_allclose((added + carried).sum(1) + 18 * np.cumprod(1 - delta), path[:, 0])
    found = jax.jit(lambda: MODEL.milestones(themes.TRUTH, INPUTS, states, 113))()
    assert float(found["carried[offer]"]) == pytest.approx(
        carried[:, 1].sum() / TABLE["offer"].sum()
    )
    assert float(found["carryover"]) == pytest.approx(1 - delta.mean())
    assert found["carried_alone[offer]"] > found["carried[offer]"]


def test_the_variants_nest():
    counts = [len(themes.model(variant=v).parameters()) for v in range(1, 8)]
    assert counts == [17, 22, 21, 26, 22, 41, 46]
    small, y = themes.model(variant=2), themes.market()["calls"].to_numpy()
    own = {p.name: themes.TRUTH.get(p.name, 0.04) for p in small.parameters()}
    whole = {name: own.get(name, 0.04 * name.startswith("pooling")) for name in themes.TRUTH}

    @jax.jit
    def both():
        pairs = (small, own), (MODEL, whole)
        return [dm.filters.loglik(model.system(values, INPUTS), y) for model, values in pairs]

    np.testing.assert_allclose(*both())


@pytest.mark.parametrize(
    "variant", [pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow), 5]
)
@pytest.mark.thorough
def test_particles_agree_with_the_kalman_filter_on_a_linear_variant(variant):
    model, inputs = themes.model(variant=variant), themes.inputs(TABLE[:30])
    system = model.system(
        {p.name: themes.TRUTH.get(p.name, 0.04) for p in model.parameters()}, inputs
    )
    keys, particles = jax.random.split(jax.random.key(0), 301), dm.filters.Particles(400)

    @jax.jit
    def run():
        y = dm.simulate(system, keys[0]).observations

        def one(key):
            return particles.loglik(system, y, key), particles.sample_states(system, y, key).states

        return dm.filters.smooth(system, y), *jax.lax.map(one, keys[1:])

    exact, logs, paths = jax.tree.map(np.asarray, run())
    ratios = np.exp(logs - exact.loglik)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 300**0.5
    scores = (paths - exact.mean) / np.diagonal(exact.cov, 0, 1, 2) ** 0.5
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / 300**0.5 and abs(scores.std() - 1) < 0.03


def test_no_unit_matters():
    table = themes.market()
    changed = table.assign(calls=table["calls"] * 1e6, rival=table["rival"] * 1e-3)
    changed[[*themes.THEMES, "price"]] *= 1e4

    def density(table):
        model, y, inputs = laid_out(themes.model(response_scale=None), table)

        @jax.jit
        def run():
            params = {n: p.sample(jax.random.key(1)) for n, p in model.priors(inputs).items()}
            return dm.filters.loglik(model.system(params, inputs), y)

        return float(run()) + 114 * np.log(inputs.scale("calls"))

    assert density(changed) == pytest.approx(density(table), rel=1e-8)


def test_the_first_stage_is_a_shrunk_regression_on_the_training_periods():
    import statsmodels.api as sm

    rng, table = np.random.default_rng(0), themes.market()
    table = table.assign(
        iv_a=rng.normal(size=114), iv_b=rng.normal(100, 9, 114), junk=rng.random(114)
    )
    table["price"] += 2 + 0.05 * table["iv_a"] + rng.normal(0, 0.02, 114)
    model, _, inputs = laid_out(themes.model(instruments="iv_*", season=7, harmonics=1), table, 14)
    angle = 2 * np.pi * np.arange(100) / 7
    train = table[:100].assign(cos=np.cos(angle), sin=np.sin(angle))
    X = sm.add_constant(train[["lines", "rival", "iv_a", "iv_b", "cos", "sin"]])
    ols, price = sm.OLS(train["price"], X).fit(), table["price"] - train["price"].mean()
    params = dict.fromkeys((p.name for p in model.parameters()), 0.0) | {"price": 1.0}
    system = jax.jit(lambda: model.system(params, inputs))()
    shift, noise = system.inputs["week"].shift, system.obs_cov.ravel()
    np.testing.assert_allclose(shift[:100], (ols.fittedvalues - train["price"].mean()) * 100 / 101)
    np.testing.assert_allclose(shift[100:], price[100:])
    np.testing.assert_allclose(noise, ols.scale * (np.arange(114) >= 100))
    assert inputs.facts["first_stage_f"] == pytest.approx(ols.f_test("iv_a = 0, iv_b = 0").fvalue)
    assert not model.reporting.warnings(inputs.facts) and "iv_a" not in [
        p.name for p in model.parameters()
    ]

    model, _, inputs = laid_out(
        themes.model(instruments="junk"), table.assign(call=table["call"] + 1)
    )
    doubts = model.reporting.warnings(inputs.facts)
    assert "'call' is almost never off air, so recovery and pooling are not" in doubts["always_on"]
    assert "barely move 'price'" in doubts["weak_instruments"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"emotional": "brnad"}, "Did you mean 'brand'"),
        ({"emotional": "*"}, "Every theme"),
        ({"variant": 8}, "1 to 7"),
        ({"pooling": "all"}, "choose from"),
        ({"instruments": "index"}, "need a price"),
        ({"price": "price"}, "Give instruments"),
        ({"log": True}, "no log"),
        ({"competitor": "offer"}, "one column|more than once"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(dm.InputError, match=message):
        m.Wearout("calls", media=["offer", "brand"], **options)


def test_a_theme_that_never_aired_has_no_effect_and_a_blank_keeps_one_off_air():
    table = themes.market()
    table.loc[:99, "offer"], table.loc[7, "call"] = 0, np.nan
    model, y, inputs = laid_out(themes.model(response_scale=None), table, 14)
    quiet = laid_out(model, table.assign(offer=0.0), 14)[2]
    loglik = jax.jit(lambda given: dm.filters.loglik(model.system(themes.TRUTH, given), y))
    assert loglik(inputs) == loglik(quiet) and inputs["call"][7] == 0
