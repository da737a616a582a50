"""The README, the docs and the notebooks: their links hold, and their examples run."""

import json
import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dynmkt.bayes.mcmc import chains
from dynmkt.cli import main
from dynmkt.workflow.spec.sampling_options import Sampling
from tests import launches, themes
from tests.markets import markets

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
SHORT = {"chains": 2, "warmup": 50, "draws": 150, "max_tree_depth": 3}


def blocks(page):
    """A page's examples. Those of the reference are the docstrings', which have their own test."""
    fenced = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    return [(language, text) for language, text in fenced if language not in ("", "pycon")]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles]


def test_links_and_the_tests_that_are_cited_exist():
    for page in PAGES + NOTEBOOKS:
        text = page.read_text("utf-8")
        for path, anchor in re.findall(r"\]\(([\w./-]*(?:\.\w+|/))?(?:#([^)]+))?\)", text):
            target = page.parent / path if path else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page, anchor)
        for name, path in re.findall(r"\[([\w ]+)\]\(\.\./(tests/.+?)\)", text):
            assert f"def test_{name.replace(' ', '_')}(" in (ROOT / path).read_text("utf-8"), name


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_can_be_read_without_being_run(path):
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"]


def lay_out_files():
    """The simulated files that the examples read."""
    sales = markets(3).replace("R0", "North")
    sales.to_csv("sales.csv", index=False)
    themes.market().to_csv("themes.csv", index=False)
    month = pd.date_range("2016-01-01", periods=launches.MONTHS, freq="MS")
    units = 2e6 * launches.launch("random_walk", 0)[0]
    pd.DataFrame({"product": "A", "month": month, "units": units}).to_csv("launches.csv")
    days = sales.drop(columns=["region", "week"])
    days["day"] = np.datetime64("2024-01-01") + np.arange(len(days))
    days[["day", "sales"]].to_csv("days.csv", index=False)
    days.melt("day", ["tv", "radio"], "channel", "cost").to_csv("spend.csv", index=False)


@pytest.fixture
def short_chains(monkeypatch):
    """No page shows a posterior's numbers, and at full length one example takes ten minutes."""
    settled = Sampling.settled

    def shortened(sampling, model, *arguments):
        sampling = settled(sampling, model, *arguments)
        particles = 32 if sampling.uses_particles(model) else sampling.particles
        is_quick = sampling.method == "laplace"
        return sampling if is_quick else replace(sampling, **SHORT, particles=particles)

    monkeypatch.setattr(chains, "_THINNED", 20)
    monkeypatch.setattr(Sampling, "settled", shortened)


@pytest.mark.thorough
@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.stem)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    """Commands other than dynmkt's are the package's test, and CI's own."""
    monkeypatch.chdir(tmp_path)
    lay_out_files()
    scope = {"__name__": __name__}
    for language, text in blocks(page):
        printed = capsys.readouterr().out
        if language == "python":
            exec(compile(text, page.name, "exec"), scope)
        elif language == "text":
            assert text.split() == printed.split()
        else:
            for line in text.replace("\\\n", "").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program in ("make", "pip") or main(arguments) == 0


@pytest.mark.examples
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs(path, tmp_path):
    import nbclient
    import nbformat

    place = {"metadata": {"path": tmp_path}}
    done = nbclient.NotebookClient(nbformat.read(path, 4), timeout=1200, resources=place).execute()
    outputs = [output for cell in done.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
