import json

import numpy as np
import pandas as pd
import pytest

import dynmkt as dm
from dynmkt.cli import main
from tests.markets import markets

MIX = dm.models.MarketingMix("sales", media="*_spend", controls="price")
WEEKS = np.arange(169)


def findings(data, model=MIX, **options):
    table = dm.check(model, data, money="*", **options).checks
    return table[table["status"] != "pass"]


@pytest.mark.parametrize("seed", range(5))
def test_sound_data_pass_and_nothing_is_compiled(seed, compilations):
    assert findings(dm.demo_mix_data(seed)).empty
    assert not compilations


def changed(data, column, row, value):
    data.loc[row, column] = value
    return data


FAULTS = {
    "absent": (lambda d: d.drop(index=[40, 41]), "gaps", "warn", "", "2022-10-10"),
    "blank": (lambda d: changed(d, "tv_spend", 9, np.nan), "gaps", "warn", "tv_spend", "--gaps"),
    "typo": (lambda d: changed(d, "sales", 50, 9e6), "wild_cells", "warn", "sales", "row 50"),
    "tiny": (
        lambda d: d.assign(print_spend=d.print_spend / 50),
        "tiny",
        "warn",
        "print_spend",
        "%",
    ),
    "once": (
        lambda d: d.assign(print_spend=3e5 * (WEEKS == 30)),
        *("tiny", "warn", "print_spend", "only 1 week"),
    ),
    "flat": (lambda d: d.assign(radio_spend=9000), "constant", "fail", "radio_spend", "9,000"),
    "idle": (lambda d: d.assign(radio_spend=0), "constant", "fail", "radio_spend", "Leave it out"),
    "twins": (
        lambda d: d.assign(radio_spend=d.tv_spend / 2),
        *("collinearity", "fail", "tv_spend, radio_spend", "Add them together"),
    ),
    "yearly": (
        lambda d: d.assign(print_spend=5e4 * d.week.dt.month.isin([11, 12])),
        *("calendar", "warn", "print_spend", "season"),
    ),
    "growing": (
        lambda d: d.assign(print_spend=200 * WEEKS + d.print_spend / 10),
        *("calendar", "warn", "print_spend", "trend"),
    ),
    "one year": (lambda d: d.head(70), "length", "warn", "", "under two years"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_found_and_nothing_else(fault):
    spoil, *expected, words = FAULTS[fault]
    found = findings(spoil(dm.demo_mix_data())).reset_index()
    assert found[["check", "status", "columns"]].to_numpy().tolist() == [expected]
    assert words in found["message"][0]


def test_a_channel_that_the_others_add_up_to_is_named():
    data = dm.demo_mix_data()
    data["social_spend"] = data.tv_spend / 3 + data.radio_spend + data.print_spend + data.price
    assert "social_spend" in set(findings(data).loc[["collinearity"], "columns"])


@pytest.mark.parametrize("weeks", [5, 16])
def test_too_few_periods_fail(weeks):
    assert "fail" in set(findings(dm.demo_mix_data().head(weeks)).loc[["length"], "status"])


@pytest.mark.parametrize(
    ("views", "words"),
    [
        (np.where(WEEKS < 100, 50, 0.05), "From about 2023-12-04"),
        (np.where(WEEKS == 60, 5, 50), "In 2023-02-27 it is 10 times"),
        (np.where(WEEKS == 60, 0, 50), "'views' is zero although 'search_spend' is not"),
    ],
)
def test_a_cost_per_unit_that_jumps(views, words):
    data = dm.demo_mix_data().assign(views=lambda d: d.search_spend * views)
    model = dm.models.MarketingMix("sales", media="views", cost_columns={"views": "search_spend"})
    assert words in findings(data, model).loc["cost_per_unit", "message"]


def test_the_command_gives_a_finding_once_for_all_the_series_that_have_it(tmp_path, capsys):
    data = markets(4)
    data.loc[data["region"].isin(["R1", "R2"]), "radio"] = 7.0
    pd.concat([data, data.head(3).assign(region="New")]).to_csv(tmp_path / "in.csv", index=False)
    command = ["check", str(tmp_path / "in.csv"), "--y", "sales", "--media", "tv,radio"]
    assert main([*command, "--by", "region", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    failed = {c["name"]: c for c in document["checks"] if c["status"] == "fail"}
    assert failed.keys() == {"constant", "length"} and failed["constant"]["columns"] == ["radio"]
    assert failed["constant"]["message"].startswith("For region R1 and 1 more series: 'radio' is 7")
    assert len(document["series"]) == 5

    assert main([*command, "--by", "region", "--labels", "radio=Radio"]) == 0
    assert "'Radio' is 7" in capsys.readouterr().out
