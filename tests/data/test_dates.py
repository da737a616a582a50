"""Dates are found by their content, and put the rows in order however they were saved."""

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date, format_interval, format_skeleton
from hypothesis import given, settings
from hypothesis import strategies as st

import dynmkt as dm
from dynmkt.data.languages import LANGUAGES
from tests.data.reading import amounts, dates, gather, in_order, said, saved

WEEKS = pd.date_range("2020-07-06", periods=80, freq="7D")  # 2020 has a 53rd ISO week
MONTHS = pd.date_range("2019-03-01", periods=40, freq="MS")
QUARTERS = pd.date_range("2012-04-01", periods=30, freq="QS")
DAYS = pd.date_range("2023-11-20", periods=120)
SIX_DAYS = pd.Timedelta(days=6)


def serial(day, origin="1899-12-30"):
    return (day - pd.Timestamp(origin)).days


def pattern(text):
    return lambda day: day.strftime(text)


def span(text, joint=" - "):
    return lambda day: f"{day:{text}}{joint}{day + SIX_DAYS:{text}}"


BY_DAY = [
    *map(pattern, ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%Y%m%d", "%Y/%m/%d")),
    *map(pattern, ("%d-%b-%y", "%A, %B %d, %Y", "%d %b %Y", "%Y-%m-%dT00:00:00+01:00", "%d%m%Y")),
    *map(pattern, ("%Y年%m月%d日", "%Y. %m. %d.", "%m/%d/%Y 12:00:00 AM", "%d%b%Y")),
    *map(pattern, ("%d.%m.%Y 00.00", "%d/%m/%Y 09h30", "%d%b%Y:00:00:00", "%Y%m%dT000000")),
    *map(pattern, ("%a %b %d 00:00:00 CET %Y", "%Y-%m-%d 12 AM")),
    serial,
    lambda day: serial(day) + 0.5,
    lambda day: int(day.timestamp()),
    lambda day: 1000 * int(day.timestamp()),
]
BY_WEEK = [
    *map(pattern, ("%G-%V", "%G%V", "%G-W%V", "%GW%V", "%G.%V", "%V/%G", "KW %V/%G", "W%V %G")),
    *map(pattern, ("Week %V, %G", "%G wk %V", "Semaine %V %G", "%G_%V", "Week of %d %b %Y")),
    *map(pattern, ("w/c %d/%m/%Y", "%G-W%V-1", "Semana %V de %G", "%V.%G", "%G/%V")),
    *map(span, ("%b %d, %Y", "%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%Y%m%d", "%d %B %Y")),
    *map(pattern, ("Semaine du %d/%m/%Y", "Woche vom %d.%m.%Y", "%d/%m/%Y (W%V)")),
    lambda day: format_interval(day.date(), (day + SIX_DAYS).date(), "yMd", locale="sv"),
    span("%d/%m/%Y", " to "),
    span("%d.%m.%Y", " bis "),
    span("%Y-%m-%d", "/"),
    lambda day: f"{day:%b %d} – {day + SIX_DAYS:%b %d, %Y}",
    lambda day: f"{day:%d.%m.}–{day + SIX_DAYS:%d.%m.%Y}",
]
BY_MONTH = [
    *map(pattern, ("%Y-%m", "%Y.%m", "%Y%m", "%m/%Y", "%b %Y", "%B %Y", "%b-%y", "%YM%m", "%m.%Y")),
    *map(pattern, ("%Y %b", "%Y年%m月", "%Y-%m-%d", "%d.%m.%Y")),
    serial,
]
BY_QUARTER = [
    lambda day: f"{day.year}Q{day.quarter}",
    lambda day: f"Q{day.quarter} {day.year}",
    lambda day: f"{day.year}-{day.quarter}",
    lambda day: f"T{day.quarter} {day.year}",
    lambda day: f"{day.quarter}. Quartal {day.year}",
    lambda day: f"Q{day.quarter} FY{day:%y}",
    lambda day: format_skeleton("yQQQ", day, locale="pl"),
    lambda day: f"kw{day.quarter} {day.year}",
]
WRITTEN = [
    *((DAYS, write) for write in BY_DAY),
    *((WEEKS, write) for write in BY_DAY + BY_WEEK),
    *((MONTHS, write) for write in BY_MONTH),
    *((QUARTERS, write) for write in BY_QUARTER),
]


def check(folder, days, cells, order, header="x", **layout):
    """Save the rows in some order, and read them back in the order of time."""
    data = amounts(len(days))
    records = gather(saved(folder, data.assign(**{header: list(cells)}).iloc[order]), **layout)
    assert np.array_equal(in_order(records), data["sales"])
    assert list(dates(records)) == list(days)
    return records


@pytest.mark.parametrize(("days", "write"), WRITTEN, ids=[str(w(d[0])) for d, w in WRITTEN])
def test_every_form_is_found_under_any_header_with_the_newest_first(tmp_path, days, write):
    check(tmp_path, days, map(write, days), slice(None, None, -1))


@pytest.mark.parametrize("language", LANGUAGES)
def test_month_names_of_every_language(tmp_path, language):
    newest_first = slice(None, None, -1)
    for width in ("medium", "long", "full"):
        check(tmp_path, WEEKS, (format_date(d, width, language) for d in WEEKS), newest_first)
    for skeleton in ("yMMM", "yMMMM"):
        cells = (format_skeleton(skeleton, d, locale=language) for d in MONTHS)
        check(tmp_path, MONTHS, cells, newest_first)
    ranges = (
        format_interval(d.date(), (d + SIX_DAYS).date(), "yMMMd", locale=language) for d in WEEKS
    )
    check(tmp_path, WEEKS, ranges, newest_first)


@settings(max_examples=60)
@given(
    st.sampled_from(WRITTEN),
    st.integers(0, 400),
    st.integers(60, 130),
    st.randoms(use_true_random=False),
    st.sampled_from(["x", "Datum", "Période", "日付"]),
)
def test_any_stretch_reads_back_the_same_in_any_order(
    tmp_path_factory, written, shift, rows, random, header
):
    template, write = written
    shift //= 1 if template.freqstr in ("D", "7D") else 40
    rows //= 3 if template is QUARTERS else 1
    days = pd.date_range(template[0], periods=rows + shift, freq=template.freq)[shift:]
    order = random.sample(range(rows), rows)
    check(tmp_path_factory.mktemp("dates"), days, map(write, days), order, header)


def test_serials_of_either_date_system_say_how_they_were_read(tmp_path):
    cells, order = [serial(day, "1904-01-01") for day in WEEKS], slice(None, None, -1)
    check(tmp_path, WEEKS, cells, order, date_format="excel1904")
    records = check(tmp_path, WEEKS - pd.Timedelta(days=1462), cells, order)
    assert "--date-format excel1904" in said(records)


ISO = WEEKS.isocalendar().reset_index(drop=True)
LABELLED = {"FY": ISO["year"].map("FY{}".format), "a": ISO["week"].map("W{}".format)}
FRENCH = [format_date(month, "MMMM", "fr") for month in MONTHS]
PARTS = {
    "year and week": (WEEKS, {"year": ISO["year"], "week": ISO["week"]}),
    "week and year": (WEEKS, {"KW": ISO["week"], "Jahr": ISO["year"]}),
    "labelled weeks": (WEEKS, LABELLED),
    "year and month": (MONTHS, {"a": MONTHS.year, "b": MONTHS.month}),
    "month's name": (MONTHS, {"Année": MONTHS.year, "Mois": FRENCH}),
    "year and quarter": (QUARTERS, {"year": QUARTERS.year, "quarter": QUARTERS.quarter}),
    "day, month and year": (DAYS, {"día": DAYS.day, "mes": DAYS.month, "año": DAYS.year}),
}  # fmt: skip


@pytest.mark.parametrize("case", PARTS)
@pytest.mark.parametrize("named", [False, True])
def test_a_date_may_span_columns(tmp_path, case, named):
    days, columns = PARTS[case]
    data = amounts(len(days))
    path = saved(tmp_path, data.assign(**columns).sample(frac=1, random_state=0))
    records = gather(path, date=",".join(columns) if named else None)
    assert np.array_equal(in_order(records), data["sales"])
    assert list(dates(records)) == list(days)


def test_weeks_that_start_again_are_never_sorted_without_a_word():
    data = amounts(52).assign(year=[2023] * 25 + [2024] * 27, week=np.r_[28:53, 1:28])
    records = gather(data, date="week")
    assert np.array_equal(in_order(records), data["sales"])
    assert "'year' is read with it" in said(records)
    with pytest.raises(dm.InputError, match=r"row 25: '1' starts the count again.*'year,week'"):
        gather(data.drop(columns="year"), date="week")
    months = amounts(12).assign(month=np.r_[7:13, 1:7])
    with pytest.raises(dm.InputError, match="starts the count again"):
        gather(months, date="month")
    assert "order is assumed" in said(gather(months))


def test_an_assumed_order_is_stated_and_sales_are_no_dates():
    data = amounts(60).assign(stock=45_000 + amounts(60, 1)["tv"], visits=202_300 + np.r_[:60] * 3)
    records = gather(data)
    assert np.array_equal(records.values["sales"], in_order(records))
    assert "oldest first" in said(records)
    assert said(gather(data.assign(when=WEEKS[:60]))) == ""


def test_period_numbers_stay_numbers():
    data = amounts(104).assign(period=np.arange(1, 105))
    for layout in ({"date": "period"}, {}):
        records = gather(data[::-1], **layout)
        assert records.calendar.tick == "number"
        assert np.array_equal(in_order(records), data["sales"])


def test_dates_that_fit_both_orders_ask_for_a_format():
    cells = [f"{day:02}/{month:02}/2024" for month in range(1, 13) for day in range(1, 13)]
    data = amounts(len(cells)).assign(day=cells)
    with pytest.raises(dm.InputError, match="--date-format dmy or --date-format mdy"):
        gather(data)
    assert np.array_equal(in_order(gather(data, date_format="dmy")), data["sales"])


def test_two_columns_of_dates_are_a_span_or_a_question():
    data = amounts(len(WEEKS)).assign(ends=WEEKS + SIX_DAYS, starts=WEEKS)
    assert list(dates(gather(data))) == list(WEEKS)
    with pytest.raises(dm.InputError, match="Choose one with --date"):
        gather(data.assign(ends=WEEKS[::-1] + pd.Timedelta(days=400)))


def test_one_faulty_cell_does_not_hide_a_column_of_dates():
    data = amounts(len(WEEKS)).assign(x=WEEKS.strftime("%d %b %Y"))
    data.loc[9, "x"] = "31 Feb 2021"
    with pytest.raises(dm.InputError, match="column 'x', row 9: '31 Feb 2021' is not a date"):
        gather(data[::-1])


@pytest.mark.parametrize("first_month", [4, 7, 10])
@pytest.mark.parametrize("step", [1, -1])
def test_a_fiscal_year_does_not_scramble_its_months(first_month, step):
    years = MONTHS.year + (MONTHS.month >= first_month) - (first_month < 7)
    data = amounts(len(MONTHS))
    for columns in (
        {"Year": years, "Month": MONTHS.strftime("%b")},
        {"x": [f"{month:%b} FY{year}" for month, year in zip(MONTHS, years, strict=True)]},
    ):
        records = gather(data.assign(**columns)[::step])
        assert np.array_equal(in_order(records), data["sales"])
        assert list(dates(records).month) == list(MONTHS.month)
        assert "taken as a fiscal year" in said(records)


def test_a_fiscal_year_does_not_scramble_its_weeks():
    data = amounts(len(WEEKS)).assign(year=ISO["year"] + (ISO["week"] >= 27), week=ISO["week"])
    data = data[30:]  # after the 53rd week, which the fiscal year's number does not have
    records = gather(data)
    assert np.array_equal(in_order(records), data["sales"])


def test_years_in_blocks_with_the_newest_first_are_not_fiscal():
    data = amounts(len(MONTHS)).assign(year=MONTHS.year, month=MONTHS.month)
    records = gather(data.sort_values(["year", "month"], ascending=[False, True]))
    assert list(dates(records)) == list(MONTHS) and said(records) == ""
    assert np.array_equal(in_order(records), data["sales"])


def test_thirteen_periods_a_year_are_not_a_mistyped_month():
    data = amounts(60).assign(x=[f"{2015 + i // 13}-P{i % 13 + 1:02}" for i in range(60)])
    records = gather(data[::-1])
    assert np.array_equal(in_order(records), data["sales"])
    assert np.ptp(records.ticks) == 59 * records.calendar.step and "13 periods" in said(records)
    months = amounts(len(MONTHS)).assign(x=MONTHS.strftime("%Y-%m"))
    with pytest.raises(dm.InputError, match="'2020-13' is not a date"):
        gather(months.replace("2020-03", "2020-13"))


@pytest.mark.parametrize("label", ["Week {}", "W{}", "Semana {}", "Wk {:02}", "Day {}"])
def test_labelled_periods_order_the_rows_under_any_header(label):
    data = amounts(70).assign(x=[label.format(number) for number in range(1, 71)])
    assert np.array_equal(in_order(gather(data[::-1])), data["sales"])


def test_labels_and_codes_are_no_dates():
    data, ids = amounts(len(WEEKS)), np.random.default_rng(0).permutation(len(WEEKS)) + 45_001
    for columns, layout in (
        ({"year": WEEKS.year, "month": WEEKS.month}, {}),
        ({"store_id": ids}, {}),
        ({"x": ids}, {"date": "none"}),
    ):
        records = gather(data.assign(**columns), **layout)
        assert np.array_equal(in_order(records), data["sales"])
        assert "order is assumed" in said(records)


def test_months_that_a_spreadsheet_stored_as_numbers(tmp_path):
    for form in ("%m.%Y", "%Y.%m"):
        check(tmp_path, MONTHS, MONTHS.strftime(form).astype(float), slice(None, None, -1))


def test_a_format_that_the_cells_rule_out_is_named():
    data = amounts(len(WEEKS)).assign(x=WEEKS.strftime("%F"))
    assert "--date-format dmy has no effect" in said(gather(data, date_format="dmy"))


@pytest.mark.parametrize("days", [WEEKS, pd.date_range("2023-01-01", "2023-12-31")])
@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y"])
@pytest.mark.parametrize("swapped", [False, True])
def test_stored_dates_among_typed_ones(tmp_path, days, form, swapped):
    def cell(day):
        if not swapped:
            return day if day.day % 3 else day.strftime(form)
        return day.strftime(form) if day.day > 12 else pd.Timestamp(day.year, day.day, day.month)

    data = amounts(len(days)).assign(x=pd.Series(map(cell, days), dtype=object))
    data[::-1].to_excel(tmp_path / "mixed.xlsx", index=False)
    records = gather(tmp_path / "mixed.xlsx")
    assert list(dates(records)) == list(days)
    assert np.array_equal(in_order(records), data["sales"])
    assert ("swapped back" in said(records)) == swapped


@pytest.mark.parametrize("form", ["{}/{:02}", "{}-{:02}", "{}-20{:02}", "FY{}/{:02}"])
def test_years_that_span_two_are_neither_weeks_nor_months(form):
    data = amounts(12).assign(x=[form.format(2010 + i, 11 + i) for i in range(12)])
    for date in (None, "x"):
        records = gather(data[::-1], date=date)
        assert list(np.sort(records.ticks)) == list(range(2010, 2022))
        assert np.array_equal(in_order(records), data["sales"])


def test_years_that_span_two_with_their_quarters_or_months():
    data, years = amounts(40), MONTHS.year - (MONTHS.month < 4)
    for columns in (
        {"x": [f"{2010 + i // 4}/{11 + i // 4} Q{i % 4 + 1}" for i in range(40)]},
        {"year": [f"{year}/{year - 1999}" for year in years], "month": MONTHS.strftime("%b")},
    ):
        records = gather(data.assign(**columns)[::-1])
        assert np.array_equal(in_order(records), data["sales"])


@pytest.mark.parametrize("first", ["2024-07-01", "2021-07-04"])
@pytest.mark.parametrize("step", [1, -1])
def test_an_iso_week_with_the_calendars_year_is_not_moved_by_a_year(first, step):
    weeks = pd.date_range(first, periods=45, freq="7D")
    data = amounts(45).assign(x=weeks.strftime("%Y-W%V"))
    records = gather(data[::step])
    assert np.array_equal(in_order(records), data["sales"])
    assert len(dates(records)) == 45 and "keep their order" in said(records)


def test_a_year_of_weeks_sorted_by_their_numbers_is_put_in_order(tmp_path):
    weeks = pd.date_range("2022-07-04", periods=52, freq="7D")
    cells = weeks.strftime("W%V %G")
    check(tmp_path, weeks, cells, np.argsort(cells))


@pytest.mark.parametrize("zone", ["Europe/London", "Europe/Berlin", "Asia/Kolkata"])
@pytest.mark.parametrize("as_text", [True, False])
def test_local_midnights_written_in_utc_keep_their_own_days(zone, as_text):
    days = pd.date_range("2024-03-10", periods=40)  # summer time begins among them
    times = days.tz_localize(zone).tz_convert("UTC")
    data = amounts(40).assign(x=times.strftime("%Y-%m-%dT%H:%M:%SZ") if as_text else times)
    records = gather(data[::-1])
    assert dates(records).tolist() == days.tolist() and "local midnights" in said(records)
    assert np.array_equal(in_order(records), data["sales"])
