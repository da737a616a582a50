"""Too few rows for five channels and a yearly season. Data are simulated."""

import re

import numpy as np
import pandas as pd
import pytest

import dynmkt as dm
from dynmkt import models as m
from dynmkt.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
MEDIA = ["tv", "radio", "search", "social", "print"]
MODELS = {
    "carryover": m.NerloveArrow("sales", media=MEDIA, season=52.18),
    "structural": m.Structural("sales", media=MEDIA, blocks=[m.Level(), m.Season(52.18)]),
    "mix": m.MarketingMix("sales", media=MEDIA, season=52.18),
}


def weeks(rows):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.gamma(3, 30, (rows, 5)), columns=MEDIA)
    sales = 500 + np.sqrt(table).sum(axis=1) + rng.normal(0, 5, rows)
    return table.assign(week=pd.date_range("2023-01-02", periods=rows, freq="7D"), sales=sales)


def rows_needed(model, rows):
    with pytest.raises(dm.InputError, match=f"{rows} usable row") as refusal:
        dm.fit(model, weeks(rows))
    return int(re.search(r"need at least (\d+)", str(refusal.value))[1])


@pytest.mark.parametrize("rows", [0, 1, 3, 14])
def test_the_message_gives_the_usable_rows_and_the_rows_needed(rows):
    # Five effects, twelve waves, an intercept, a carry-over and two variances; and three to spare.
    assert rows_needed(MODELS["carryover"], rows) == 21 + 3
    if rows < 14:  # these two have priors for their seasons, which then need no rows
        assert rows_needed(MODELS["structural"], rows) == 10 + 3
        assert rows_needed(MODELS["mix"], rows) == 8


@pytest.mark.parametrize("rows", [0, 1, 3, 14])
def test_the_command_says_the_same_and_writes_nothing(rows, tmp_path, capsys):
    weeks(rows).to_csv(tmp_path / "sales.csv", index=False)
    flags = ["--y", "sales", "--media", ",".join(MEDIA), "--season", "52.18"]
    assert main(["fit", str(tmp_path / "sales.csv"), *flags, "--out", str(tmp_path / "out")]) == 2
    assert re.search(f"{rows} usable row.* need at least 24", capsys.readouterr().err)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows"), [*((name, None) for name in MODELS), ("structural", 14), ("mix", 14)]
)
def test_the_shortest_series_that_is_allowed_gets_a_report(name, rows, tmp_path):
    result = dm.fit(MODELS[name], weeks(rows or rows_needed(MODELS[name], 3)))
    result.write(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(channel in page for channel in MEDIA)
    assert not re.search(r"\bnan\b", re.sub(r'src="[^"]*"', "", page), re.IGNORECASE)
    # Half a year cannot tell the waves apart. What does have an estimate is not said to lack one.
    lacking = " ".join(text for text in result.notes["text"] if "cannot be told apart" in text)
    estimated = result.params["estimate"].dropna().index
    assert not [parameter for parameter in estimated if f"'{parameter}'" in lacking]
