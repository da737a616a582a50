"""A number that is written in a supported form reads back the same, or is refused by its place."""

import warnings

import numpy as np
import pandas as pd
import pytest
from babel.numbers import format_currency, format_decimal
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dynmkt as dm
from tests.data.reading import amounts, gather, in_order, said, saved

WEEKS = pd.date_range("2024-01-01", periods=30, freq="7D")
DATA = amounts(30).assign(week=WEEKS)
MODEL = dm.models.NerloveArrow(y="sales", media="tv", controls="price")
PLACES = {
    "en_US": "USD", "en_GB": "GBP", "de_DE": "EUR", "de_CH": "CHF", "fr_FR": "EUR", "fr_CH": "CHF",
    "es_ES": "EUR", "it_IT": "EUR", "nl_NL": "EUR", "pt_BR": "BRL", "pl_PL": "PLN", "sv_SE": "SEK",
    "da_DK": "DKK", "nb_NO": "NOK", "cs_CZ": "CZK", "hu_HU": "HUF", "ro_RO": "RON", "tr_TR": "TRY",
    "ru_RU": "RUB", "uk_UA": "UAH", "en_IN": "INR", "en_ZA": "ZAR", "id_ID": "IDR", "es_MX": "MXN",
    "bg_BG": "BGN", "ms_MY": "MYR", "he_IL": "ILS", "th_TH": "THB", "zh_CN": "CNY", "es_PE": "PEN",
}  # fmt: skip


@settings(max_examples=120)
@given(
    st.sampled_from(list(PLACES)),
    st.sampled_from(["plain", "standard", "accounting"]),
    st.sampled_from(",;\t"),
    st.lists(st.integers(-(10**10), 10**10), min_size=30, max_size=30),
    st.permutations(range(30)),
)
def test_amounts_of_any_place_read_back_the_same_in_any_order(
    tmp_path_factory, place, style, delimiter, cents, order
):
    def write(value):
        if style == "plain":
            return format_decimal(value, "#,##0.00", place)
        return format_currency(value, PLACES[place], None, place, False, style)

    values = np.array(cents) / 100
    data = DATA.assign(sales=[write(value) for value in values]).iloc[list(order)]
    path = saved(tmp_path_factory.mktemp("numbers"), data.to_csv(index=False, sep=delimiter))
    for source in (path, data):
        assert_allclose(in_order(gather(source)), values, rtol=1e-14)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("delimiter", ",;")
def test_whole_amounts_are_never_read_a_thousand_times_too_small(tmp_path, place, delimiter):
    def write(value):
        return format_currency(value, PLACES[place], "#,##0 ¤", place, currency_digits=False)

    data = DATA.assign(sales=DATA["sales"].map(write), tv=DATA["tv"].map(write))
    records = gather(saved(tmp_path, data.to_csv(index=False, sep=delimiter)))
    for name in ("sales", "tv"):
        assert np.array_equal(in_order(records, name), DATA[name])
    assert records.money == ("tv",)


def test_thousands_with_no_guide_ask_for_the_decimal_mark(tmp_path):
    dotted = DATA["sales"].map(lambda value: f"{value:,} €".replace(",", "."))
    months = pd.period_range("2020-01", periods=30, freq="M").strftime("%Y.%m")
    for data, delimiter in (
        (DATA.assign(sales=dotted), ","),
        (DATA.assign(sales=dotted, price=2.25), ","),
        (DATA.assign(sales=dotted.str[:-2], week=months), ";"),
    ):
        path = saved(tmp_path, data.to_csv(index=False, sep=delimiter))
        with pytest.raises(dm.InputError, match=r"'sales', row 2.*--decimal"):
            gather(path)
        assert np.array_equal(in_order(gather(dm.read(path, decimal=","))), DATA["sales"])


def test_a_few_small_cells_do_not_turn_thousands_into_decimals(tmp_path):
    sales = DATA["sales"].mask(DATA.index % 10 == 0, 7)
    records = gather(saved(tmp_path, DATA.assign(sales=sales.map("{:,}".format))))
    assert np.array_equal(in_order(records), sales)


@pytest.mark.parametrize("column", ["sales", "tv", "price"])
@pytest.mark.parametrize(
    ("cell", "value"), [("12,500", 12_500), ("$1,250.75", 1250.75), (" $-   ", 0), (" -   ", 0)]
)
def test_text_is_read_by_convention_in_every_role(tmp_path, column, cell, value):
    data = DATA.assign(price=2.25).astype({column: object})
    data.loc[4, column] = cell
    assert in_order(gather(saved(tmp_path, data), MODEL), column)[4] == value


@pytest.mark.parametrize("column", ["sales", "tv", "price"])
@pytest.mark.parametrize("cell", ["1.250,75", "inf", "$", "12k", "1,2,3", "#DIV/0!", "5-6"])
def test_other_text_is_refused_by_place_in_every_role(tmp_path, column, cell):
    data = (DATA[["sales", "tv"]] + 0.25).assign(week=WEEKS, price=2.25).astype({column: object})
    data.loc[4, column] = cell
    with pytest.raises(dm.InputError) as caught:
        gather(saved(tmp_path, data), MODEL)
    assert f"column '{column}', row 6: '{cell}'" in str(caught.value)


def test_a_bare_dash_is_no_spend_with_a_word_and_is_never_a_blank(tmp_path):
    data = DATA.assign(price=2.25).astype(object)
    records = gather(saved(tmp_path, data.assign(tv=data["tv"].mask(data.index == 4, "-"))), MODEL)
    assert in_order(records, "tv")[4] == 0
    assert "a dash in 'tv' is read as zero (1 row, first row 6)" in said(records)
    for column in ("sales", "price"):
        faulty = data.assign(**{column: data[column].mask(data.index == 4, "-")})
        with pytest.raises(dm.InputError, match=f"column '{column}', row 6: '-'"):
            gather(saved(tmp_path, faulty), MODEL)


@pytest.mark.parametrize(("header", "sign"), [("tv (€)", ""), ("tv", "$")])
def test_money_with_three_decimals_is_never_read_without_a_word(tmp_path, header, sign):
    dotted = DATA["sales"].map(lambda value: f"{sign}{value:,}".replace(",", "."))
    with pytest.warns(dm.DataWarning, match=r"three decimals.*--decimal"):
        dm.read(saved(tmp_path, DATA.drop(columns="tv").assign(**{header: dotted})))


def test_one_percentage_among_numbers_is_the_cell_to_blame(tmp_path):
    data = DATA.assign(tv=DATA["tv"].astype(str).mask(DATA.index == 5, "25%"))
    with pytest.raises(dm.InputError, match="row 7: '25%' is a percentage"):
        gather(saved(tmp_path, data))


def dotted(value):
    return f"{value:,}".replace(",", ".")


def test_three_decimals_that_nothing_in_the_file_confirms_get_a_word(tmp_path):
    data = DATA.assign(sales=DATA["sales"].map(dotted))
    with pytest.warns(dm.DataWarning, match=r"'sales'.*three decimals.*--decimal"):
        dm.read(saved(tmp_path, data))
    with warnings.catch_warnings(action="error"):
        dm.read(saved(tmp_path, data.assign(price=2.25)))


def test_thousands_typed_as_text_among_a_workbooks_numbers(tmp_path):
    sales = [value if i % 4 else dotted(value) for i, value in enumerate(DATA["sales"])]
    DATA.assign(sales=sales).to_excel(tmp_path / "typed.xlsx", index=False)
    assert np.array_equal(in_order(gather(tmp_path / "typed.xlsx")), DATA["sales"])


def test_thousands_that_another_program_took_for_decimals_get_a_word(tmp_path):
    data = DATA.assign(tv=DATA["tv"].map(dotted).astype(float))
    for source in (data, saved(tmp_path, data)):
        assert "'tv' has small numbers with decimals" in said(gather(source))
    assert said(gather(DATA.assign(tv=DATA["tv"] / 1000))) == ""


@pytest.mark.parametrize(
    ("cell", "value"), [("1 250:-", 1250), ("Rs. 1250/-", 1250), ("#NV", np.nan), ("#N/D", np.nan)]
)
def test_round_amounts_and_missing_values_of_other_places(tmp_path, cell, value):
    data = DATA.astype({"sales": object})
    data.loc[4, "sales"] = cell
    assert_allclose(in_order(gather(saved(tmp_path, data)))[4], value)
