"""The round on models whose channels saturate together, or act on each other."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynmkt as dm
from dynmkt.cli import main
from dynmkt.data.shop import CHANNELS
from tests import browser
from tests.markets import fit, market

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")]


@browser.needed
@pytest.mark.usefixtures("shared_programs")
def test_the_mix_demo_finds_the_simulated_returns_and_its_planner_is_right(tmp_path, capsys):
    assert main(["demo", "mix", "--out", str(tmp_path), "--json"]) == 0
    printed = capsys.readouterr()
    assert printed.err.count("$ dynmkt") == 6 and "restate 2 cells" in printed.err
    roi = json.loads(printed.out)["roi"]
    assert all(roi[c]["lower"] < terms[-1] < roi[c]["upper"] for c, terms in CHANNELS.items())

    mix = dm.load(tmp_path)
    table = dm.returns(mix, every="month").total.query("kind == 'channel'")
    sums = table.groupby(level="channel", sort=False)[["incremental", "spend"]].sum()
    assert_allclose(sums["incremental"] / sums["spend"], mix.roi["estimate"])
    assert (np.sign(table["incremental"]) == np.sign(table["spend"])).all()
    with browser.opened(tmp_path / "report.html") as page:
        browser.check_planner(page, mix, tmp_path)


@browser.needed
def test_the_planner_follows_effects_that_multiply(tmp_path):
    result = fit(market(), dm.models.NerloveArrow("sales", media=["tv", "radio"], log=True))
    result.report(tmp_path / "report.html")
    with browser.opened(tmp_path / "report.html") as page:
        browser.check_planner(page, result, tmp_path)
