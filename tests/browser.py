"""Driving a report in Chromium."""

import contextlib
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import dynmkt as dm

needed = pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not on PATH")
FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
FIGURES = ("cost", "outcome", "outcome_lower", "outcome_upper", "gain", "gain_lower", "gain_upper")


@contextlib.contextmanager
def opened(path):
    """The page, offline. It must raise no error, fetch nothing, and fit a phone's width."""
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)
        page, errors, requests = chromium.new_page(offline=True), [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        page.wait_for_selector("body.drawn")
        yield page
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert not errors
        assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [
            path.as_uri()
        ]
    assert path.stat().st_size < 10e6


def planner_errors(page, fit, folder, periods=52):
    """After each of several moves, the page's relative error against `dm.plan`, by figure.

    The gain and the ends of its interval are measured against the largest of the three.
    """

    def move(row, multiple):
        field = row.locator("input[type=number]")
        field.fill(str(multiple * float(field.input_value())))

    rows, total = page.locator("[data-channel]"), page.locator("[data-total]")
    moves = [
        lambda: move(rows.first, 1.37),
        lambda: rows.last.locator("input[type=range]").press("Home"),
        lambda: move(total, 0.61),
        lambda: page.click("[data-set=start]") or move(total, 1.8),
        lambda: page.click("[data-set=start]") or move(rows.last, 0.97),
    ]
    shown, lines = [], []
    for i, step in enumerate(moves):
        step()
        shown.append(
            [float(page.get_attribute(f"[data-figure={f}]", "data-value")) for f in FIGURES]
        )
        with page.expect_download() as download:
            page.click("#save")
        header, row = download.value.path().read_text("utf-8").splitlines()
        lines.append(f"{i} {row}")
    (file := folder / "scenarios.csv").write_text("\n".join([header, *lines]), "utf-8")
    truth = dm.plan(fit, scenarios=file, periods=periods).scenarios[list(FIGURES)].to_numpy()[2:]
    sizes = np.abs(truth)
    sizes[:, 4:] = sizes[:, 4:].max(axis=1, keepdims=True)
    return dict(zip(FIGURES, (np.abs(shown - truth) / sizes).max(axis=0), strict=True))


def check_planner(page, fit, folder):
    errors = planner_errors(page, fit, folder)
    assert max(errors.values()) < 0.01, errors
