import base64
import csv
import html
import re

import pytest
from matplotlib.figure import Figure

import dynmkt as dm
from tests import browser
from tests.markets import fit, markets

NAMES = {"tv": "<script>window.ran=1</script>", "radio": "$x$", "price": "=1+1"}
REGION = '@<img src=x onerror="window.ran=1">'


@pytest.fixture(scope="module")
def result():
    data = markets(8).rename(columns=NAMES).replace("R0", REGION)
    data.loc[data["region"] == REGION, "sales"] *= 10
    data.loc[data["region"] == "R7", "sales"] = 1.0
    model = dm.models.NerloveArrow(y="sales", media=list(NAMES.values())[:2], controls="=1+1")
    return fit(data, model, robust=True, holdout=8, path_points=4)


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("out")
    result.write(path)
    return path


@pytest.mark.thorough
def test_names_stay_text_in_the_plots_and_the_tables(folder):
    page = (folder / "report.html").read_text("utf-8")
    drawn = "".join(base64.b64decode(data).decode() for data in re.findall(r'base64,([^"]+)', page))
    assert "<script" not in drawn
    assert all(f">{name}<" in html.unescape(drawn) for name in ("$x$", "=1+1"))
    assert page.index("Verdict") < page.index("associations") < page.index("<img")

    tables = {
        path.stem: list(csv.reader(path.open(encoding="utf-8-sig")))
        for path in folder.glob("*.csv")
    }
    assert {
        "predictions",
        "forecast",
        "contributions",
        "returns",
        "response_curves",
        "path",
    } <= tables.keys()
    assert "'=1+1" in tables["contributions"][0]
    assert not [
        cell
        for rows in tables.values()
        for row in rows
        for cell in row
        if cell.startswith(("=", "@", "+"))
    ]


@pytest.mark.parametrize("kind", ["predictions", "contributions", "path", "distribution"])
def test_plots_are_matplotlib_figures(result, kind):
    figure = result.plot(kind, "R1")
    assert isinstance(figure, Figure)
    assert figure.axes[0].has_data()


def test_a_notebook_shows_names_as_text(result):
    assert "<script>" not in result._repr_html_()


@browser.needed
def test_the_page_in_a_browser(folder):
    with browser.opened(folder / "report.html") as page:
        assert NAMES["tv"] in page.inner_text("body")
        assert page.evaluate("window.ran") is None
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.locator("#by_series .ytick").count() == 7

        for descending in (False, True):
            page.click("#series th:has-text('carryover')")
            *cells, last = page.locator("#series td:nth-child(5)").all_inner_texts()
            assert (cells, last) == (sorted(cells, key=float, reverse=descending), "-")
