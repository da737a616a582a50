"""The README, the docs and the notebooks: their links hold, and their examples run."""

import json
import re
from dataclasses import replace
from pathlib import Path

import jax
import pytest

from docs import examples
from dynmkt.bayes.mcmc import chains
from dynmkt.workflow.spec.sampling_options import Sampling

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
SHORT = {"chains": 2, "warmup": 50, "draws": 150, "max_tree_depth": 3}


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles]


def test_links_and_the_tests_that_are_cited_exist():
    for page in PAGES + NOTEBOOKS:
        text = page.read_text("utf-8")
        for path, anchor in re.findall(r"\]\(([\w./-]*(?:\.\w+|/))?(?:#([^)]+))?\)", text):
            target = page.parent / path if path else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page, anchor)
        for name, path in re.findall(r"\[([\w ]+)\]\([./]*(tests/.+?)\)", text):
            assert f"def test_{name.replace(' ', '_')}(" in (ROOT / path).read_text("utf-8"), name


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_can_be_read_without_being_run(path):
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"]


@pytest.fixture
def short_chains(monkeypatch):
    """No page checks its chains' numbers, and at full length one example takes ten minutes."""
    settled, thinned = Sampling.settled, chains.thinned

    def shortened(sampling, model, *arguments):
        sampling = settled(sampling, model, *arguments)
        particles = 32 if sampling.uses_particles(model) else sampling.particles
        is_quick = sampling.method == "laplace"
        return sampling if is_quick else replace(sampling, **SHORT, particles=particles)

    def fewer(count, draws):
        """The quick mode keeps all its draws, because pages do check its numbers."""
        step = 15 if draws == SHORT["draws"] else 1
        return tuple(index[::step] for index in thinned(count, draws))

    monkeypatch.setattr(chains, "thinned", fewer)
    monkeypatch.setattr(Sampling, "settled", shortened)


@pytest.mark.thorough
@pytest.mark.usefixtures("short_chains", "shared_programs")
@pytest.mark.parametrize("page", list(filter(examples.blocks, PAGES)), ids=examples.name)
def test_examples_run_and_print_what_is_shown(page, tmp_path):
    try:
        outputs = examples.outputs(page, tmp_path)
    finally:  # a page may set this for the whole process
        jax.config.update("jax_enable_x64", False)
    for block, printed in outputs:
        assert block.language == "output" or examples.agrees(block.text, printed), printed


def test_a_shown_output_must_have_the_words_and_nearly_the_numbers_that_are_printed():
    assert examples.agrees("tv  1,204.5 (2.31)", "tv 1,204.6 (2.32)")
    assert not examples.agrees("tv 2.31", "tv 2.35") and not examples.agrees("tv 2", "radio 2")


@pytest.mark.examples
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs(path, tmp_path):
    import nbclient
    import nbformat

    place = {"metadata": {"path": tmp_path}}
    done = nbclient.NotebookClient(nbformat.read(path, 4), timeout=1200, resources=place).execute()
    outputs = [output for cell in done.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
