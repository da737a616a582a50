"""An additive mix values all its drivers in one pass, and must agree with a pass for each."""

import jax
import numpy as np
import pytest

import dynmkt as dm
from dynmkt.data.panel import build
from dynmkt.forecasting.histories import Course, is_additive, one_at_a_time
from dynmkt.models.base.wrapper import Wrapper
from dynmkt.models.media.part import start
from dynmkt.runtime.batch_map import take
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.specify import specify


@pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
@pytest.mark.parametrize("log", [False, True])
def test_each_drivers_part_is_what_the_path_loses_without_it(log):
    columns = {"media": ["tv_spend", "search_spend"], "organic": "radio_spend", "controls": "price"}
    mix = dm.models.MarketingMix("sales", **columns, drift="tv_spend", lag=1, log=log)
    records, mix, _ = specify(mix, dm.demo_mix_data().iloc[:60], None, Options.of())
    inputs, wrapped = take(build(records, mix, "mean").inputs, 0), Wrapper.around(mix)
    assert is_additive(mix) and not is_additive(wrapped)

    rng = np.random.default_rng(0)
    params = np.array([(start(p) or 1) * p.unit(inputs) for p in mix.parameters()])
    params *= rng.uniform(0.8, 1.2, len(params))
    changed = {c: inputs.columns[c] * rng.uniform(0, 2, len(inputs.time) + 1) for c in mix.drivers}
    with jax.enable_x64(True):
        quick, expected = (
            np.asarray(
                jax.jit(lambda p, m=m: one_at_a_time(m, p, inputs, Course(p[:1]), changed))(params)
            )
            for m in (mix, wrapped)
        )
    assert np.abs(expected).max(axis=(1, 2)).all()
    np.testing.assert_allclose(quick, expected, 1e-7, 1e-9 * np.abs(expected).max())


def test_a_synergy_or_a_subclass_is_not_taken_as_additive():
    class Mine(dm.models.MarketingMix):
        pass

    assert not is_additive(Mine("sales", media="tv"))
    assert not is_additive(dm.models.MarketingMix("sales", media=["a", "b"], synergy={"a": "b"}))
