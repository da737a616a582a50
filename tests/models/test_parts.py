"""Adstock, saturation and families, against convolutions, closed forms and SciPy."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import dynmkt as dm
from dynmkt import models as m
from dynmkt.data.panel import build
from dynmkt.models.media.part import start
from dynmkt.models.media.saturation import SATURATIONS
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.specify import specify
from tests import curves
from tests.markets import fit, market

LAGS = np.arange(400)
SHARES = st.floats(0.05, 0.9)
ADSTOCKS = {
    "geometric": (m.GeometricAdstock(), {"carryover": 0.6}, 0.4 * 0.6**LAGS),
    "delayed": (
        m.DelayedAdstock(),
        {"carryover": 0.6, "delay": 0.7},
        0.3 * 0.4 * 0.6**LAGS + 0.7 * 0.4**2 * LAGS * 0.6 ** (LAGS - 1.0),
    ),
    "own": (curves.ThreePeriods(), {"fade": 0.5}, (LAGS < 3) * 0.5**LAGS / 1.75),
}


def prepared(model):
    records, model, _ = specify(model, market(), None, Options())
    return model, jax.tree.map(lambda leaf: leaf[0], build(records, model, "mean").inputs)


def expected_outcome(model, params, inputs):
    system = model.system(params, inputs)
    return np.asarray(model.engine.project(system, system.initial_mean, len(inputs.time)))[:, 0]


@given(SHARES, SHARES)
def test_the_general_steady_state_is_the_closed_form(carryover, delay):
    adstock, params = m.DelayedAdstock(), {"carryover": carryover, "delay": delay}
    general = m.Adstock.steady_state(adstock, params)
    assert_allclose(np.hstack(general), np.hstack(adstock.steady_state(params)))


@pytest.mark.parametrize("name", ADSTOCKS)
def test_an_adstock_is_the_same_convolution_in_a_block_and_in_the_mix(name):
    adstock, values, weights = ADSTOCKS[name]
    with jax.enable_x64(True):
        assert_allclose(adstock.weights(values, len(LAGS)), weights, atol=1e-12)

        block, inputs = prepared(m.Structural("sales", blocks=m.Goodwill("tv", adstock=adstock)))
        params = values | {"intercept": 0.0, "tv": 2.0, "start": 0.0, "obs_var": 1.0}
        root = np.sqrt(inputs["tv"])
        long_run = block.derived(params, inputs)["long_run_effect[tv]"]
        carried = np.convolve(root, weights)[: len(root)]
        assert_allclose(expected_outcome(block, params, inputs), long_run * carried, atol=1e-9)

        steady = dataclasses.replace(inputs, columns={"tv": np.full(len(root), 9.0)})
        params["start"] = 3 * long_run * (1 - weights[0])
        assert_allclose(expected_outcome(block, params, steady), 3 * long_run)

        # Beside another kind of adstock, and with a usual gain that flowed before the data began.
        options = {"saturation": "sqrt", "season": None, "adstock": {"tv": adstock}, "form": "0.1"}
        mix, inputs = prepared(m.MarketingMix("sales", media=["tv", "radio"], **options))
        params = dict.fromkeys((p.name for p in mix.parameters()), 0.3) | {"roi[radio]": 0.0}
        params |= {f"{kind}[tv]": value for kind, value in values.items()}
        facts = inputs.facts
        share = root / (facts["active"][0] * np.sqrt(facts["nodes"][:, 0]).mean())
        effect = 0.3 * facts["cost"][0] * np.convolve(share - 1, weights)[: len(root)]
        assert_allclose(expected_outcome(mix, params, inputs), inputs.mean("sales") + effect)
        core = mix.sampler_hints.core(params, inputs)
        assert_allclose(
            core.obs_intercept[:, 0] + core.initial_mean[0], inputs.mean("sales") + effect
        )


@pytest.mark.parametrize(
    "curve", [*SATURATIONS.values(), curves.Tanh()], ids=lambda c: type(c).__name__
)
def test_a_curve_rises_from_zero_with_finite_slopes_and_scales_with_its_units(curve, x64):
    def values(unit):
        shape = {p.name: start(p) * (70 * unit if p.units else 1) for p in curve.parameters()}
        return unit * np.array([0.0, 1.0, 50.0, 400.0]), shape, 70.0 * unit

    heights = curve(*values(1))
    assert heights[0] == 0 and (np.diff(heights) > 0).all()
    assert_allclose(curve(*values(1e6)), heights * 1e6**curve.power)
    slopes = jax.jit(jax.grad(lambda *a: curve(*a).sum(), (0, 1)))(*values(1))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


@pytest.mark.thorough
def test_your_own_curve_is_estimated_planned_on_and_saved(tmp_path):
    model = m.NerloveArrow("sales", media="tv", response=curves.Tanh())
    result = fit(curves.sales(0), model, by=None)
    for name, truth in {"reach[tv]": 90, "tv": 80, "carryover": 0.5}.items():
        estimate, se = result.params.loc[name, ["estimate", "se"]]
        assert abs(estimate - truth) < 3 * se < 0.15 * truth

    # The last unit earns what it costs: margin · effect / (1 - carryover) · sech² / reach = 1.
    reach, effect, kept = result.params.loc[["reach[tv]", "tv", "carryover"], "estimate"]
    mean = np.tanh(curves.sales(0)["tv"] / reach).mean()
    assert_allclose(result._analysis.estimates.regressor_means, [[mean]])
    best = reach * np.arccosh(np.sqrt(2 * effect / (1 - kept) / reach))
    assert_allclose(dm.plan(result, margin=2, periods=2).spend["tv"], best, rtol=1e-4)
    for budget in range(40, 800, 40):  # on a surveyed curve, demand jumps at the clearing price
        assert dm.plan(result, budget=budget, periods=4).totals["cost"] == pytest.approx(budget)

    result.save(tmp_path / "fit.dynmkt")
    for again in (dm.load(tmp_path / "fit.dynmkt"), dm.load(tmp_path / "fit.dynmkt", model)):
        pd.testing.assert_frame_equal(again.forecast(periods=3), result.forecast(periods=3))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
def test_your_own_parts_work_in_the_mix(tmp_path):
    parts = {"saturation": curves.Tanh(), "adstock": {"radio": curves.ThreePeriods()}}
    mix = m.MarketingMix("sales", media=["tv", "radio"], season=None, **parts)
    result = dm.fit(mix, curves.sales(0))
    assert isinstance(result, dm.Posterior) and "normal approximation" in repr(result)
    reach = result.params.loc["reach[tv]"]
    assert abs(reach["estimate"] - 90) < 3 * reach["se"] < 15
    assert result.roi.loc["tv", "lower"] > result.roi.loc["radio", "upper"]
    plan = dm.plan(result, reallocate=True, periods=2)
    assert plan.totals["gain"] > 0 and (plan.spend["tv"] > plan.spend["radio"]).all()
    result.save(tmp_path / "fit.dynmkt")
    assert dm.load(tmp_path / "fit.dynmkt").model == result.model


def test_an_estimated_curve_is_never_used_at_a_guess():
    model = m.NerloveArrow("sales", media="tv", response="hill")
    with pytest.raises(dm.InputError, match="with_curves"):
        model.regressors(m.Inputs(np.arange(3.0), {"tv": np.ones(3)}))
    assert m.with_curves(m.with_curves(model)) == m.with_curves(model)


class Circular(m.Adstock):
    def stocks(self, params):
        return [[0, 1], [0.5, 0]], [1, 0]


class Unitless(curves.Tanh):
    def parameters(self):
        return [m.Parameter("reach", lower=0.0)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: m.MarketingMix("sales", media="tv", saturation=Unitless()), "unit of spend"),
        (lambda: dm.fit(m.NerloveArrow("sales", response=Unitless()), market()), "unit of spend"),
        (lambda: m.with_curves(m.ContinuousGoodwill("sales", response="hill")), "unevenly"),
        (Circular, "zeros below its diagonal"),
        (lambda: m.NerloveArrow("sales", response=curves.Tanh), "not its class"),
        (lambda: m.MarketingMix("sales", media="tv", saturation=curves.Tanh), "not its class"),
        (lambda: m.MarketingMix("sales", media="tv", adstock="weekly"), "'geometric'"),
        (lambda: m.MarketingMix("sales", media="tv", adstock="geometric", delayed=True), "both"),
        (lambda: m.Duopoly("share", media="tv", response="hill"), "rivals"),
        (lambda: dm.sample(m.BSTS("sales"), market(), errors="cauchy"), "'student'"),
    ],
)
def test_a_faulty_part_is_refused(make, message):
    with pytest.raises(dm.InputError, match=message):
        make()


@pytest.mark.parametrize("error", [0.0, 1.0, 5.0])
def test_student_t_errors_are_the_mixture_of_normals_that_the_sampler_takes(error, x64):
    family, nu = m.StudentT(), 5.0

    def joint(weight, power):
        prior = stats.gamma.pdf(weight, nu / 2, scale=2 / nu)
        return weight**power * prior * stats.norm.pdf(error, 0, weight**-0.5)

    density, moment = (integrate.quad(joint, 0, np.inf, (power,))[0] for power in (0, 1))
    assert_allclose(np.exp(family.log_density(error, nu)), density)
    assert_allclose(family.mean_weight(error**2, nu), moment / density)
    assert_allclose(1 / family.precision(nu), stats.t.var(nu))
    assert_allclose(m.Normal().log_density(error), stats.norm.logpdf(error))


def test_the_fields_words_lead_to_the_option_that_has_them():
    with pytest.raises(dm.InputError, match="Give the saturation curve as response"):
        dm.models.NerloveArrow("sales", media="tv", saturation="hill")
    with pytest.raises(dm.InputError, match="use MarketingMix"):
        dm.models.BSTS("sales", media="tv", adstock="delayed")

    class Mine(dm.models.NerloveArrow):
        def __init__(self, **options):
            super().__init__("sales", response=options["saturation"])

    assert Mine(saturation="linear").response == "linear"
