"""What lift tests show by themselves, and the warning for an ROI that goes beyond them."""

import pandas as pd
import pytest

import dynmkt as dm
from dynmkt.workflow.analysis.evidence.calibration import measure
from dynmkt.workflow.spec.lifts import Row
from tests import mixes


def test_tests_of_one_channel_are_weighted_by_their_precision():
    added = Row(0, 1, without=50, during=100, periods=4, lift=400, error=100)  # 2 ± 0.5
    cut = Row(0, 1, without=50, during=0, periods=8, lift=-500, error=100, share=0.25)  # 5 ± 1
    assert list(measure([added])) == [([0], 1, 2, 0.5, False)]
    (both,) = measure([added, cut])
    assert both.reaches_zero and (both.estimate, both.error) == pytest.approx((2.6, 5**-0.5))


def test_a_test_of_several_series_counts_all_their_spend_once():
    rows = [Row(i, 0, 10, high, 2, 120, 20, None, 1, 2, 0) for i, high in enumerate((20, 30))]
    (joint,) = measure(rows)
    assert joint.series == [0, 1] and (joint.estimate, joint.error) == pytest.approx((2, 1 / 3))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
def test_only_a_test_that_stops_constant_spend_supports_its_roi():
    """Each unit of the simulated video spend brings 2, however much is spent."""
    market = mixes.market()
    market = market.assign(video=20.0, sales=market["sales"] + 2 * 20)
    data = pd.concat([market.assign(region=name) for name in ("added", "stopped")])
    test = {"channel": "video", "spend": 20, "periods": 4}
    lifts = [
        test | {"region": name, "change": change, "lift": 2 * 4 * change, "se": abs(change) / 2}
        for name, change in {"added": 60, "stopped": -20}.items()
    ]
    media = [*mixes.MEDIA, "video"]
    model = dm.models.MarketingMix("sales", media=media, controls="price", pooled=False)
    result = dm.fit(model, data, by="region", lifts=lifts)
    video = result.returns().xs("video", level=1)
    assert video["average"]["added"] > 4 and not video["could_be_zero"].any()
    assert video["average_lower"]["stopped"] < 2 < video["average_upper"]["stopped"]
    checks = result.checks.xs("lift_tests", level=1)
    assert checks["status"].to_dict() == {"added": "warn", "stopped": "pass"}
    assert checks["columns"]["added"] == "video" and "found 2 in" in checks["message"]["added"]
