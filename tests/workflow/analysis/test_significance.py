"""An effect that cannot be told from zero is marked wherever it is shown. Data are simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest

import dynmkt as dm
from benchmarks.peers import CarryOver
from tests import catalogue
from tests.markets import fit, market, notes

NOISE = "The effect of 'radio' cannot be told from zero"


@pytest.fixture(scope="module")
def result():
    """Radio has no effect."""
    return fit(market(radio=0))


def test_the_mark_follows_the_t_ratios_of_statsmodels():
    sizes = np.linspace(-1.2, 1.2, 7)
    frames = [market(seed, region=f"R{seed}", radio=size) for seed, size in enumerate(sizes)]
    result = fit(pd.concat(frames), panel="A")
    expected = []
    for data, (_, estimate) in zip(
        frames, result.params["estimate"].groupby("region"), strict=True
    ):
        peer = CarryOver(data["sales"], data[["tv", "radio"]] ** 0.5, data[["price"]])
        ratios = np.asarray(peer.smooth(estimate.to_numpy(), cov_type="approx").tvalues)[1:4]
        expected.append(np.array(["tv", "radio", "price"])[abs(ratios) < 1.96].tolist())
    assert [series["could_be_zero"] for series in result.to_dict()["series"]] == expected
    assert [] in expected and ["radio"] in expected


def test_contributions_returns_and_notes_name_it(result):
    with pytest.warns(dm.DataWarning, match=NOISE):
        assert result.contributions.attrs["could_be_zero"] == ["radio"]
    assert result.returns()["could_be_zero"]["North"].to_dict() == {"tv": False, "radio": True}
    assert NOISE in notes(result) and NOISE in " ".join(result.summary().split())


def test_a_plan_and_its_report_name_it(result, tmp_path):
    plan = dm.plan(result, budget=800, periods=4)
    assert plan.channels["could_be_zero"]["North"].to_dict() == {"tv": False, "radio": True}
    assert "may be following noise: 'radio'." in " ".join(plan.notes)
    assert [row["could_be_zero"] for row in plan.to_dict()["channels"]] == [False, True]
    plan.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert (
        page.count("It clearly helps.") == page.count("Its effect cannot be told from zero.") == 1
    )
    assert "is unexplained. The effect of" in page  # under the plot of contributions

    usual = market()[["tv", "radio"]].mean()
    for channel, is_noise in (("radio", True), ("tv", False)):
        doubled = dm.plan(result, candidates=[{channel: 2 * usual[channel]}], periods=4)
        words = " ".join(doubled.summary().split())
        assert ("That change cannot be told from zero." in words) == is_noise


@pytest.mark.thorough
def test_clear_effects_and_fixed_ones_draw_no_remark():
    for result in (fit(market()), fit(market(radio=0), fixed={"radio": 0.01})):
        with warnings.catch_warnings():
            warnings.simplefilter("error", dm.DataWarning)
            assert result.contributions.attrs["could_be_zero"] == []
        assert "told from zero" not in notes(result)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["random_walk_effect", "goodwill_by_channel", "varx", "regimes"])
def test_a_channel_that_is_only_noise_is_marked_in_other_models(name):
    case = catalogue.CASES[name]
    data = catalogue.panel(case, 20)
    shuffled = data.assign(tv=np.random.default_rng(0).permutation(data["tv"]))

    def marked(data):
        series = fit(data, case.model).to_dict()["series"]
        return np.mean(["tv" in one["could_be_zero"] for one in series if one["status"] == "ok"])

    # At the 95% level, over a fifth of 20 series are missed in under 1% of trials.
    assert marked(shuffled) >= 0.8
    assert marked(data) <= 0.2
