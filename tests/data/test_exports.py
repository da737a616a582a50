"""Simulated files in the layouts that advertising, analytics and spreadsheet programs save."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
import xlwt
from numpy.testing import assert_allclose

import dynmkt as dm
from tests.data.reading import MODEL, amounts, dates, gather, in_order, said, saved

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
WEEKS = pd.date_range("2024-01-01", periods=30, freq="7D")
DATA = amounts(30).assign(week=WEEKS, video=amounts(30, 1)["tv"])
ROWS = list(DATA.itertuples(index=False))
SALES, TV = DATA["sales"].sum(), DATA["tv"].sum()
ANY = dm.models.NerloveArrow(y="sales", media="*")


def check(records, **columns):
    assert list(dates(records)) == list(WEEKS)
    columns = columns or {"sales": "sales", "tv": "tv"}
    assert set(records.values) == set(columns)
    for name, source in columns.items():
        assert_allclose(in_order(records, name), DATA[source])


def lines(*parts):
    return "\n".join(line for part in parts for line in ([part] if isinstance(part, str) else part))


def test_google_analytics_has_comments_a_total_and_a_second_table(tmp_path):
    text = lines(
        ["# ---------", "# Reports snapshot", "# ---------", "#", "# Start date: 20240101"],
        "Date,sales,tv",
        f",{SALES},{TV},Grand total",
        [f"{r.week:%Y%m%d},{r.sales},{r.tv}" for r in sorted(ROWS, key=lambda r: -r.sales)],
        ["", "# Start date: 20240101", "Country,Users", "France,120", "Chile,80"],
    )
    with pytest.warns(dm.DataWarning) as caught:
        data = dm.read(saved(tmp_path, text))
    check(gather(data))
    warned = " ".join(str(w.message) for w in caught)
    assert "row 7 holds totals" in warned and "another table" in warned


def meta(first):
    return lines(
        '"Reporting starts","Reporting ends","Campaign name","Amount spent (HUF)",sales',
        first,
        [
            f"{r.week:%F},{r.week + pd.Timedelta(days=6):%F},{name},{spent},{r.sales}"
            for r in ROWS[::-1]
            for name, spent in (("Brand", r.tv), ("Reels", r.video))
        ],
    )


def test_metas_first_row_covers_the_whole_span(tmp_path):
    path = saved(tmp_path, meta(f"2024-01-01,2024-07-28,,{TV},{SALES}"))
    records = gather(path, ANY, channel="Campaign name", amount="Amount spent (HUF)")
    check(records, sales="sales", Brand="tv", Reels="video")
    assert "totals over several periods" in said(records)
    assert records.money == ("Brand", "Reels")


def test_a_part_of_a_week_at_the_start_is_left_out(tmp_path):
    path = saved(tmp_path, meta("2023-12-29,2023-12-31,Brand,10,20"))
    records = gather(path, ANY, channel="Campaign name", amount="Amount spent (HUF)")
    check(records, sales="sales", Brand="tv", Reels="video")
    assert "part of a period" in said(records)


def google_ads(date, total, delimiter=","):
    def row(*cells):
        return delimiter.join(f'"{cell}"' for cell in cells)

    return lines(
        ["Campaign report", '"January 1, 2024 - July 28, 2024"'],
        row(date, "Campaign type", "Currency code", "Cost", "Impr."),
        [row(f"{r.week:%F}", "Search", "EUR", f"{r.tv:,.2f}", f"{30 * r.tv:,}") for r in ROWS],
        [row(f"{r.week:%F}", "Video", "EUR", f"{r.video:,.2f}", " --") for r in ROWS],
        row(" --", total, "EUR", f"{TV:,.2f}", 1),
        [row(f"{r.week:%F}", total, "EUR", f"{r.tv + r.video:,.2f}", 1) for r in ROWS],
    )


@pytest.mark.parametrize("total", ["Total: Account", "Gesamt: Konto", "Total : compte", "Totaal"])
@pytest.mark.parametrize(("delimiter", "encoding"), [(",", "utf-8"), ("\t", "utf-16")])
def test_google_ads_totals_never_become_a_channel(tmp_path, total, delimiter, encoding):
    spend = dm.read(saved(tmp_path, google_ads("Day", total, delimiter).encode(encoding)))
    main = DATA[["week", "sales"]]
    records = gather(main, ANY, spend, channel="Campaign type", amount="Cost")
    check(records, sales="sales", Search="tv", Video="video")
    assert "totals left out" in said(records)
    assert "nothing is read from 'Impr.'" in said(records)
    assert records.money == ("Search", "Video")


def test_a_total_under_any_name_is_no_channel():
    wide = DATA.assign(всички=DATA["tv"] + DATA["video"])
    long = wide.melt(["week", "sales"], var_name="channel")
    for records in (gather(wide, ANY), gather(long, ANY, channel="channel", amount="value")):
        check(records, sales="sales", tv="tv", video="video")
        assert "'всички'" in said(records) and "left out" in said(records)


def test_shopify_sets_last_year_beside_this_one(tmp_path):
    text = lines(
        '"Week","Total sales","tv","Week (previous_year)","Total sales (previous_year)"',
        [f'"{r.week:%F}",{r.sales},{r.tv},"{r.week - pd.Timedelta(days=364):%F}",1' for r in ROWS],
    )
    model = dm.models.NerloveArrow(y="Total sales", media="tv")
    check(gather(saved(tmp_path, text), model), **{"Total sales": "sales", "tv": "tv"})


def test_a_row_for_each_order_is_added_up_on_request(tmp_path):
    text = lines(
        "Name,Created at,sales,tv",
        [
            f"#{1000 + 2 * i + k},{r.week:%F} 1{k}:05:00 -0500,{r.sales / 2},{r.tv / 2}"
            for i, r in enumerate(ROWS)
            for k in (0, 1)
        ],
    )
    with pytest.raises(dm.InputError, match="--repeats sum"):
        gather(saved(tmp_path, text))
    check(gather(saved(tmp_path, text), repeats="sum"))


@pytest.mark.parametrize("label", ["Total", "Grand Total", "Summe", "Total général", None])
@pytest.mark.parametrize("convert", [pd.DataFrame.convert_dtypes, pd.DataFrame.copy])
def test_a_frames_total_row_is_left_out(label, convert):
    total = pd.DataFrame({"week": [label], "sales": [SALES], "tv": [TV]})
    records = gather(convert(pd.concat([DATA.astype({"week": str}), total], ignore_index=True)))
    check(records)
    assert "1 row of totals left out, first row 30" in said(records)


@pytest.mark.parametrize("module", [gzip, bz2, lzma, zipfile])
def test_compressed_files(tmp_path, module):
    content, path = DATA.to_csv(index=False).encode(), tmp_path / "export"
    if module is zipfile:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("sales.csv", content)
    else:
        path.write_bytes(module.compress(content))
    check(gather(path))
    with pytest.raises(dm.InputError, match=r"cut short|not a valid"):
        gather(saved(tmp_path, path.read_bytes()[:-30]))


@pytest.mark.parametrize("from_1904", [False, True])
def test_the_old_excel_format(tmp_path, from_1904):
    book = xlwt.Workbook()
    book.dates_1904 = from_1904
    page = book.add_sheet("Sales")
    formats = [xlwt.easyxf(num_format_str=f) for f in ("0", "#,##0 [$€-407]", "dd.mm.yyyy")]
    for j, name in enumerate(["sales", "tv", "Datum"]):
        page.write(0, j, name)
        for i, row in enumerate(ROWS[::-1], 1):
            page.write(i, j, row[j], formats[j])
    book.save(tmp_path / "old.xls")
    check(records := gather(tmp_path / "old.xls"))
    assert records.money == ("tv",)


def workbook(folder, edit, **options):
    with xlsxwriter.Workbook(folder / "book.xlsx", options) as book:
        lookup, page = book.add_worksheet("Lookup"), book.add_worksheet("Sales")
        for i in range(5):
            lookup.write_row(i, 0, ["code", "name"])
        page.activate()
        lookup.hide()
        page.write_row(0, 0, ["sales", "tv", "week"])
        for i, row in enumerate(ROWS, 1):
            page.write_row(i, 0, row[:2])
            page.write_datetime(i, 2, row.week, book.add_format({"num_format": "d-mmm-yy"}))
        edit(book, page)
    return folder / "book.xlsx"


@pytest.mark.parametrize("from_1904", [False, True])
def test_hidden_sheets_are_skipped_and_hidden_rows_noted(tmp_path, from_1904):
    path = workbook(
        tmp_path, lambda _, page: page.set_row(4, options={"hidden": True}), date_1904=from_1904
    )
    with pytest.warns(dm.DataWarning, match="1 hidden row, first row 5"):
        check(gather(dm.read(path)))


def test_a_formula_that_was_never_calculated_is_not_zero_spend(tmp_path):
    path = workbook(tmp_path, lambda _, page: page.write_formula(6, 1, "=2+3"))
    with pytest.raises(dm.InputError, match=r"'tv', row 7: '=2\+3' is a formula that was never"):
        gather(path)
    value = int(ROWS[5].tv)
    check(gather(workbook(tmp_path, lambda _, page: page.write_formula(6, 1, "=A1", None, value))))


@pytest.mark.parametrize(
    ("number_format", "is_money"),
    [("$#,##0", True), ('#,##0 "zł"', True), ("[$CHF-807] 0", True), ("[$-409]0", False)],
)
def test_a_number_format_marks_money(tmp_path, number_format, is_money):
    def edit(book, page):
        page.write_column(1, 1, DATA["tv"], book.add_format({"num_format": number_format}))

    assert gather(workbook(tmp_path, edit)).money == ("tv",) * is_money


CODES = ["1.1", "1.10", "12E3", "12000", "007", "7", "NA", "1e5", "True", "2024-01"]


@pytest.mark.parametrize("codes", [CODES, CODES[:2], CODES[1:3], ["1.50", "2.50"], CODES[4:6]])
def test_a_key_is_the_text_that_was_typed(tmp_path, codes):
    data = pd.concat([DATA.assign(region=code) for code in codes])
    records = gather(saved(tmp_path, data), by=("region",))
    assert sorted(map(str, records.keys["region"])) == sorted(codes)


def test_a_repeated_date_names_its_series():
    data = pd.concat([DATA.assign(region="north"), DATA.iloc[[0, *range(30)]].assign(region="x")])
    with pytest.raises(dm.InputError, match="repeats the period of row 0 for region x"):
        gather(data, MODEL, by=("region",))


@pytest.mark.parametrize(
    ("no", "yes"), [("FALSE", "TRUE"), ("no", "Yes"), ("FALSCH", "WAHR"), (False, True), ("N", "Y")]
)
def test_true_and_false_are_one_and_zero(tmp_path, no, yes):
    promo = np.arange(30) % 4 == 0
    data = DATA.assign(promo=np.where(promo, yes, no))
    model = dm.models.NerloveArrow(y="sales", media="tv", controls="promo")
    for given in (saved(tmp_path, data), data):
        assert np.array_equal(in_order(gather(given, model), "promo"), promo)


def campaigns(names, **more):
    parts = [DATA["tv"], DATA["video"], DATA["tv"] + DATA["video"]]
    rows = [
        DATA[["week", "sales"]].assign(name=n, cost=c) for n, c in zip(names, parts, strict=False)
    ]
    return pd.concat(rows, ignore_index=True).assign(**more)


@pytest.mark.parametrize("name", ["Total", "Colgate Total", "Total Care launch", "Suma promo"])
def test_a_campaign_is_no_total_by_its_name_alone(name):
    data = campaigns([name, "Other"], channel=["tv"] * 30 + ["video"] * 30)
    records = gather(data, ANY, channel="channel", amount="cost")
    check(records, sales="sales", tv="tv", video="video")
    assert f"'{name}' in 'name' could be a total" in said(records)


def test_an_unlabelled_total_is_not_added_to_its_parts():
    data = campaigns(["Brand", "Reels", "Alle Kampagnen"]).assign(sales=lambda d: d["cost"], tv=1)
    records = gather(data, repeats="sum")
    assert_allclose(in_order(records), DATA["tv"] + DATA["video"])


def test_an_outcome_that_long_form_repeats_is_counted_once():
    records = gather(campaigns(["tv", "video"]), ANY, channel="name", amount="cost", repeats="sum")
    check(records, sales="sales", tv="tv", video="video")


def test_a_channel_that_the_media_do_not_name_is_mentioned():
    records = gather(campaigns(["tv", "tvv"]), channel="name", amount="cost")
    assert "the spend on 'tvv' is left out" in said(records)


def test_a_repeated_header_and_a_change_of_currency_are_mentioned(tmp_path):
    data = DATA.assign(Currency=["EUR"] * 20 + ["USD"] * 10)
    text = data[:20].to_csv(index=False) + data[20:].to_csv(index=False)
    with pytest.warns(dm.DataWarning, match="row 22 repeats the header"):
        records = gather(dm.read(saved(tmp_path, text)))
    check(records)
    assert "'Currency' changes within a series, first in row 23" in said(records)


@pytest.mark.parametrize("column", ["week", "sales"])
def test_a_workbook_column_in_which_some_cells_were_typed_as_text(tmp_path, column):
    data = DATA[["week", "sales", "tv"]].astype(object)
    data.loc[::4, column] = data.loc[::4, column].map(str)
    data.to_excel(tmp_path / "typed.xlsx", index=False)
    check(gather(tmp_path / "typed.xlsx"))


@pytest.mark.parametrize("label", ["Overall", "YTD", "Celkový součet", "Общий итог", "Summa"])
def test_any_word_in_place_of_the_date_marks_a_row_that_sums_the_rest(tmp_path, label):
    text = DATA[["week", "sales", "tv"]].to_csv(index=False)
    records = gather(saved(tmp_path, f"{text}{label},{SALES},{TV}\n"))
    check(records)
    assert "1 row of totals left out" in said(records)
    if label != "Summa":
        with pytest.raises(dm.InputError, match=f"'{label}' is not a date"):
            gather(saved(tmp_path, f"{text}{label},5000,900\n"))


@pytest.mark.parametrize(
    ("header", "total"),
    [
        ("Währungscode", "Gesamt: Konto"),
        ("Code de la devise", "Total : compte"),
        ("Código de moneda", "Total: cuenta"),
        ("Kod waluty", "Łącznie: konto"),
        ("Valutakod", "Summa: konto"),
    ],
)
def test_totals_and_currencies_of_spend_in_other_languages(header, total):
    spend = pd.concat(
        pd.DataFrame({"week": WEEKS, "kind": kind, header: "EUR", "cost": DATA["tv"]})
        for kind in ("tv", total)
    ).reset_index(drop=True)
    layout = {"channel": "kind", "amount": "cost"}
    records = gather(DATA[["week", "sales"]], ANY, spend, **layout)
    check(records)
    assert records.money == ("tv",)
    spend.loc[3, header] = "SEK"
    with pytest.raises(dm.InputError, match="Use one currency"):
        gather(DATA[["week", "sales"]], ANY, spend, **layout)
