"""Every Python example in the README and the docs runs."""

import re
from pathlib import Path

import pytest

from tests import themes
from tests.markets import markets

ROOT = Path(__file__).resolve().parents[1]
SLOW = [
    "catalogue",
    "kernels",
    "diffusion",
    "bayes",
    "particles",
    "wearout",
    "mix",
    "nonlinear",
    "comparing",
]
PAGES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in SLOW))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sales = markets(3).replace("R0", "North")
    sales.to_csv("sales.csv", index=False)
    themes.market().to_csv("themes.csv", index=False)
    scope = {"__name__": __name__}
    for example in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(example, page.name, "exec"), scope)
    assert "dm" in scope
