"""A mistyped cell is named by row and column, with what it does to the estimates."""

import re

import numpy as np
import pandas as pd
import pytest

import dynmkt as dm
from tests.markets import MODEL, fit, market, markets

CLEAN = market()
ON_AIR = int(np.flatnonzero(CLEAN["tv"] > 50)[25])


def mistyped(*cells, data=CLEAN):
    data = data.copy()
    for row, column, factor in cells:
        data.loc[row, column] *= factor
    return data


def said(result):
    notes = result.notes
    return " ".join(notes["text"][notes.index.get_level_values("kind") == "outlier"])


@pytest.mark.parametrize(
    ("row", "column", "factor"),
    [
        *((row, "sales", factor) for row in (0, 1, 50, 107) for factor in (10, 0.1)),
        (ON_AIR, "tv", 10),
        (ON_AIR, "tv", 1e6),
        (107, "radio", 100),
        (1, "price", 100),
    ],
)
def test_the_cell_is_named_with_the_estimates_that_a_blank_gives(row, column, factor):
    data = mistyped((row, column, factor))
    wrong, right = fit(data), fit(mistyped((row, column, np.nan)))
    note = said(wrong)
    assert re.findall(r"'(\w+)' is \S+ in (\S+) \(row (\d+) of", note) == [
        (column, f"{CLEAN['week'][row]:%F}", str(row))
    ]
    moves = re.findall(r"(\w+) would be (\S+) instead of ([-\d,]+(?:\.\d+)?(?:e-\d+)?)", note)
    assert moves
    for name, *figures in moves:
        for figure, result in zip(figures, (right, wrong), strict=True):
            expected = result.params.loc[("North", name), "estimate"]
            assert float(figure.replace(",", "")) == pytest.approx(expected, rel=6e-3)


def test_it_is_a_warning_names_the_files_row_and_is_saved(tmp_path):
    mistyped((0, "sales", 10))[::-1].to_csv(tmp_path / "sales.csv", index=False)
    with pytest.warns(dm.DataWarning, match=r"row 109 of sales\.csv.*carryover would be 0\.[67]"):
        result = dm.fit(MODEL, tmp_path / "sales.csv", by="region")
    result.save(tmp_path / "fit.dynmkt")
    assert said(dm.load(tmp_path / "fit.dynmkt")) == said(result)
    assert said(result.append(market(weeks=110)[108:])) == said(result)


def test_several_cells_do_not_hide_one_another():
    cells = (20, "sales", 10), (70, "sales", 10), (ON_AIR, "tv", 100)
    rows = re.findall(r"\(row (\d+) of", said(fit(mistyped(*cells))))
    assert sorted(map(int, rows)) == sorted(cell[0] for cell in cells)


def test_a_large_spend_that_brought_large_sales_is_no_fault():
    data = mistyped((ON_AIR, "tv", 100))
    gain = 4 * (data["tv"][ON_AIR] ** 0.5 - CLEAN["tv"][ON_AIR] ** 0.5)
    data.loc[ON_AIR:, "sales"] += gain * 0.7 ** np.arange(108 - ON_AIR)
    assert said(fit(data)) == ""


@pytest.mark.parametrize("options", [{}, {"shared": "carryover"}])
@pytest.mark.thorough
def test_only_its_own_series_is_blamed_and_nothing_is_compiled_anew(options, compilations):
    clean = markets(9)
    assert said(fit(clean, **options)) == ""
    compilations.clear()
    result = fit(mistyped((3 * 108 + 40, "sales", 10), data=clean), **options)
    assert not compilations
    assert [key for key, kind in result.notes.index if kind == "outlier"] == ["R3"]
    assert "row 364 of" in said(result)


@pytest.mark.parametrize("column", ["sales", "radio"])
def test_a_cell_in_the_holdout_moves_no_estimate(column):
    note = said(fit(mistyped((103, column, 100)), holdout=8))
    assert note.startswith(f"'{column}'") and "row 103" in note and "in the holdout" in note


def test_long_form_and_summed_rows_are_traced_to_their_source():
    spend = CLEAN.melt(["region", "week"], ["tv", "radio"], "channel", "cost")
    spend.loc[108 + 30, "cost"] *= 1000
    long = {"spend_table": spend, "channel": "channel", "amount": "cost"}
    note = said(fit(CLEAN.drop(columns=["tv", "radio"]), **long))
    assert note.startswith("'radio'") and "(row 138, column 'cost', of the spend table)" in note

    days = CLEAN.loc[CLEAN.index.repeat(7)].reset_index(drop=True)
    days["week"] = pd.date_range("2022-01-03", periods=len(days))
    note = said(fit(mistyped((200, "sales", 100), data=days), sum_to="week"))
    assert "most of all in row 200 of" in note


@pytest.mark.parametrize("column", ["sales", "radio"])
@pytest.mark.parametrize("rows", [range(40, 48), range(5, 100, 19), (1, 30, 32)], ids=str)
def test_many_cells_in_another_unit_are_all_named(column, rows):
    note = said(fit(mistyped(*((row, column, 1000) for row in rows))))
    assert set(re.findall(r"\d{4}-\d\d-\d\d", note)) == {f"{CLEAN['week'][r]:%F}" for r in rows}


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_a_future_input_in_another_unit_is_named(factor):
    future = market(weeks=110)[108:].assign(radio=80 * factor)
    with pytest.warns(dm.DataWarning, match=r"'radio' is \S+ in 2024-01-29.*decimal mark"):
        fit(CLEAN).forecast(future)
