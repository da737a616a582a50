"""A file as people save it gives the same records as a clean one, or a message."""

import warnings

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dynmkt as dm
from dynmkt.data import intake
from dynmkt.data.formats import files
from dynmkt.data.numbers import read_cell
from dynmkt.data.table import Table
from dynmkt.data.tidy import Layout
from tests.markets import market

MODEL = dm.models.NerloveArrow(y="sales", media=["télé", "radio"], controls="price")
CLEAN = market(weeks=40, region="NA").rename(columns={"tv": "télé"})
CLEAN = CLEAN.assign(sales=CLEAN["sales"] * 10).round(
    {"sales": 2, "télé": 2, "radio": 2, "price": 2}
)
TEXT = CLEAN.to_csv(index=False)
pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")


def gather(data, model=MODEL, spend=None, **layout):
    layout = Layout(**{"date": "week"} | layout)
    return intake.gather(Table(data), model, layout, spend if spend is None else Table(spend))[0]


def check(records):
    order = np.argsort(records.ticks)
    assert records.calendar.period == "week"
    assert np.array_equal(records.calendar.dates(records.ticks[order]), CLEAN["week"])
    for name, values in records.values.items():
        assert_allclose(values[order], CLEAN[name], rtol=1e-14)


def styled(column, style):
    return CLEAN.assign(**{column: CLEAN[column].map(style)})


def european(value):
    return f"{value:,.2f} €".translate(str.maketrans(",.", ".,"))


SAVED = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16 and tabs": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 with no mark": TEXT.encode("utf-16-be"),
    "legacy code page": TEXT.encode("cp1252"),
    "windows line ends": TEXT.replace("\n", "\r\n"),
    "old mac line ends": TEXT.replace("\n", "\r"),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "declared separator": "sep=|\n" + CLEAN.to_csv(index=False, sep="|"),
    "dollars": styled("sales", "${:,.2f}".format).to_csv(index=False),
    "euros": styled("sales", european).to_csv(index=False, sep=";", decimal=","),
    "percent": styled("price", lambda v: f"{100 * v:.0f}%").to_csv(index=False),
    "headers": CLEAN.rename(columns=lambda name: f" {name.upper()} ").to_csv(index=False),
    "title": "Weekly sales, all stores\nExported,2024\n\n" + TEXT,
    "a title in cells": "Client,Acme\nYear,2022\n" + TEXT,
    "empty rows": TEXT.replace("\n", "\n\n", 3) + ",,,,,\n",
    "pandas index": CLEAN.to_csv(),
    "unsorted": CLEAN.sample(frac=1, random_state=0).to_csv(index=False),
    "totals": TEXT + ",Total,1,2,3,\n",
    "unlabelled totals": TEXT + f",,{CLEAN['sales'].sum():.2f},,,\n",
    "footnote": TEXT + "\nSource: our own records\n",
    **{
        pattern: CLEAN.to_csv(index=False, date_format=pattern)
        for pattern in [
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%y",
            "%Y%m%d",
            "%d-%b-%y",
            "%A, %B %d, %Y",
            "%G-W%V",
            "%Y/%m/%d 00:00",
        ]
    },
}


@pytest.mark.parametrize("way", SAVED)
def test_a_text_file_however_it_was_saved(way, tmp_path):
    content = SAVED[way]
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    with warnings.catch_warnings(record=True, action="always") as caught:
        records = gather(dm.read(tmp_path / "a.csv"), by=("region",))
    check(records)
    assert records.keys["region"].tolist() == ["NA"]
    spoken = way in (
        "legacy code page",
        "title",
        "a title in cells",
        "totals",
        "unlabelled totals",
        "footnote",
    )
    assert bool(caught or records.notes) == spoken


def test_workbooks_parquet_and_frames(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        CLEAN[:9].to_excel(book, sheet_name="Old", index=False)
        CLEAN.to_excel(book, sheet_name="Weekly", index=False, startrow=2, startcol=1)
    with pytest.raises(dm.InputError, match=r"'Old', 'Weekly'.*--sheet"):
        dm.read(tmp_path / "a.xlsx")
    CLEAN.set_index("week").to_parquet(tmp_path / "a.parquet")
    for data in (
        dm.read(tmp_path / "a.xlsx", sheet="weekly"),
        tmp_path / "a.parquet",
        pl.from_pandas(CLEAN),
        CLEAN.set_index("week"),
    ):
        check(gather(data))
    unnamed = CLEAN.set_index("week").rename_axis(None)
    for data in (CLEAN[::-1], unnamed, unnamed.tz_localize("Asia/Tokyo"), unnamed.to_period("W")):
        check(gather(data, date=None))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\xd0\xcf\x11\xe0 old", "Save it as .xlsx"),
        (b"PK\x03\x04 cut short", "not a valid .xlsx"),
        (b"PAR1 cut short", "not a valid Parquet"),
        (TEXT.split("\n", 1)[1], "no row of column names"),
        (TEXT + "NA,2022-10-10,1,250,3,4,5\n", "row 42 has more cells"),
        (TEXT.replace("\nNA,2022-01-17", '\n"NA,2022-01-17'), "line 4 opens a quotation mark"),
        (TEXT + "NA,2022-10-10,-,3,4,5\n", "'sales', row 42: '-' is not a number"),
        (TEXT + "NA,2022-10-10,inf,3,4,5\n", "'sales', row 42: 'inf'"),
        (TEXT + 'NA,2022-10-10,"1.250,75",3,4,5\n', "row 42: '1.250,75' does not use '.'"),
        (TEXT + "NA,10/10/2022,1,3,4,5\n", "row 42: '10/10/2022' is not a date of the form"),
        (TEXT + "NA,2202-10-11,1,3,4,5\n", "row 42: '2202-10-11' makes its series"),
        (
            "week;sales;télé;radio;price\n1;1.250;1;1;1\n2;980;1;1;1\n",
            "'1.250' could have.*--decimal",
        ),
        (
            CLEAN[:12].assign(week=[f"01/{m:02}/2020" for m in range(1, 13)]).to_csv(),
            "--date-format dmy",
        ),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_a_faulty_or_ambiguous_file_is_refused_by_cause(content, message, tmp_path):
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(dm.InputError, match=message):
        gather(dm.read(tmp_path / "a.csv"))


def test_flags_settle_an_ambiguous_file(tmp_path):
    (tmp_path / "a.csv").write_text(
        "week;sales;télé;radio;price\n01/02/20;1.250;1;1;1\n01/03/20;9;1;1;1\n", "utf-8"
    )
    for decimal, order, value, period in ((",", "dmy", 1250, "month"), (".", "mdy", 1.25, "day")):
        records = gather(dm.read(tmp_path / "a.csv", decimal=decimal), date_format=order)
        assert (records.values["sales"][0], records.calendar.period) == (value, period)


def test_one_damaged_byte_and_excel_serials_are_pointed_out(tmp_path):
    serial = styled("week", lambda day: day.toordinal() - 693_594).assign(region="Zürich")
    (tmp_path / "a.csv").write_bytes(serial.to_csv(index=False).encode() + b",\xff")
    with pytest.warns(dm.DataWarning, match="damaged characters, first on line 42"):
        data = dm.read(tmp_path / "a.csv")[:-1]
    assert set(data["region"]) == {"Zürich"}
    assert "--date-format excel" in gather(data).notes[0]
    check(gather(data, date_format="excel"))


def test_files_beyond_the_limit_are_refused(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for _ in range(2000):
        book.active.append([1] * 20)
    book.save(tmp_path / "a.xlsx")
    (tmp_path / "a.csv").write_text(TEXT * 200, "utf-8")
    monkeypatch.setattr(files, "MOST_BYTES", 200_000)
    for name, message in (("a.csv", "larger than"), ("a.xlsx", "unpacks to more")):
        with pytest.raises(dm.InputError, match=message):
            dm.read(tmp_path / name)


@given(cents=st.integers(-(10**13), 10**13), group=st.sampled_from(["", ",", " ", "\u202f", "'"]))
def test_numbers_survive_any_convention(cents, group):
    text = f"{cents / 100:,.2f}".replace(",", group)
    assert read_cell(f"£{text}").point == cents / 100
    assert read_cell(text.translate(str.maketrans(",.", ".,")) + " EUR").comma == cents / 100


@pytest.mark.parametrize(
    ("dates", "period", "following"),
    [
        (pd.date_range("2023-02-01", periods=12, freq="MS"), "month", "2024-02-01"),
        (pd.date_range("2023-02-28", periods=12, freq="ME"), "month", "2024-02-29"),
        (pd.date_range("2021-03-31", periods=12, freq="QE"), "quarter", "2024-03-31"),
        (pd.date_range("2000-12-31", periods=12, freq="YE"), "year", "2012-12-31"),
        (pd.date_range("2024-02-17", periods=12), "day", "2024-02-29"),
        (pd.date_range("2024-01-01", periods=12, freq="28D"), "period", "2024-12-02"),
        *[
            (pd.date_range(f"2024-01-0{d}", periods=12, freq="7D"), "week", f"2024-03-{24 + d}")
            for d in range(1, 8)
        ],
        ([f"2020-W{w}" for w in range(42, 54)], "week", "2021-01-04"),
        ([f"Q{q} {y}" for y in (2021, 2022) for q in range(1, 5)], "quarter", "2023-01-01"),
        ([f"Dec-{y:02}" for y in (97, 98, 99, 0, 1)], "year", "2002-12-01"),
        ([f"01/{m:02}/{y}" for y in (2020, 2021) for m in range(1, 13)], "month", "2022-01-01"),
        ([202311, 202312, 202401, 202402], "month", "2024-03-01"),
        (range(1, 105), "period", "105"),
    ],
)
def test_calendars_lead_to_the_right_next_date(dates, period, following):
    data = pd.DataFrame({"week": dates, "sales": 1.0}).drop(index=1)
    records = gather(data, dm.models.NerloveArrow(y="sales"))
    calendar = records.calendar
    assert (calendar.period, calendar.label(records.ticks[-1] + calendar.step)) == (
        period,
        following,
    )
    assert records.ticks[1] - records.ticks[0] == 2 * calendar.step


def test_spend_in_long_form():
    shared = ["region", "week", "sales", "price"]
    long = CLEAN.melt(shared, var_name="channel", value_name="cost")
    layout = {"by": ("region",), "channel": "channel", "amount": "cost"}
    check(gather(long, **layout))
    spend = long.drop(columns=["sales", "price"]).query("cost > 0")
    records = gather(
        CLEAN[shared], spend=spend.assign(cost=spend["cost"].map("${}".format)), **layout
    )
    check(records)
    assert records.money == MODEL.media
    assert "spent nothing" in records.notes[0]
    long.loc[50, "sales"] += 1
    with pytest.raises(dm.InputError, match=r"'sales', row 50.*differs"):
        gather(long, **layout)


def test_days_sum_to_whole_weeks_and_months():
    days = CLEAN.loc[CLEAN.index.repeat(7)].assign(week=pd.date_range("2022-01-03", periods=280))
    days[["sales", "télé", "radio"]] /= 7
    check(gather(days, sum_to="week"))
    months = gather(days, sum_to="month")
    assert np.isnan(months.values["sales"][[0, -1]]).all()
    assert "2 months" in months.notes[0]
    assert_allclose(months.values["sales"][1], days["sales"][days["week"].dt.month == 2].sum())


def test_dates_are_found_wherever_they_are_and_one_bad_date_does_not_hide_them():
    backwards = CLEAN[::-1]
    for labels in (backwards["week"].dt.date, backwards["week"].astype(str)):
        check(gather(backwards.drop(columns="week").set_axis(labels.to_numpy()), date=None))
    check(gather(styled("week", lambda day: int(f"{day:%Y%m%d}"))[::-1], date=None))
    with pytest.raises(dm.InputError, match="row 1: '2022-02-30'"):
        gather(CLEAN.astype({"week": str}).replace("2022-01-10", "2022-02-30"), date=None)


def test_an_undated_blank_row_is_a_period_and_a_stray_note_is_no_header(tmp_path):
    data = CLEAN[["sales", "télé", "radio", "price"]].copy()
    data.loc[5] = np.nan
    assert np.isnan(gather(data, date=None).values["sales"][5])
    CLEAN.assign(**{" ": pd.Series({7: "promo"})}).to_excel(tmp_path / "a.xlsx", index=False)
    check(gather(tmp_path / "a.xlsx"))


def test_spend_on_another_calendar_is_refused_or_summed():
    spend = CLEAN.melt("week", ["télé", "radio"], "channel", "cost")
    spend["week"] += pd.Timedelta(days=2)
    options = {"spend": spend, "channel": "channel", "amount": "cost"}
    with pytest.raises(dm.InputError, match="not on the calendar"):
        gather(CLEAN[["week", "sales", "price"]], **options)
    check(gather(CLEAN[["week", "sales", "price"]], sum_to="week", **options))
