"""Run a page's examples, and refresh what it shows of them: python -m docs.examples PAGE...

A page's `python` blocks and the dynmkt commands of its `sh` blocks run in order, in an empty
folder. A `text` block shows what the block before it prints, and CI checks it. An `output` block
does so for results that vary between machines, such as those of MCMC, and is not checked. A picture
is refreshed if an example saves a file of its name, or if its title names a page that an example
writes, as in `![The report](../images/report.png "results/report.html")`.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from dynmkt.cli import main

_FENCE = re.compile(r"^```(python|sh|text|output)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_PICTURE = re.compile(r'!\[.*?\]\((\S+?\.png)(?: "(.*?)")?\)')
_NUMBER = re.compile(r"-?\d[\d,]*(?:\.(\d+))?")


class Block(NamedTuple):
    language: str
    text: str
    span: tuple[int, int]


def name(page):
    return f"{page.parent.name}/{page.stem}" if page.parent.parent.name == "docs" else page.stem


def blocks(page):
    return [Block(*m.groups(), m.span(2)) for m in _FENCE.finditer(page.read_text("utf-8"))]


def outputs(page, folder):
    """Each block that shows an output, with what is now printed there."""
    scope, printed, shown = {"__name__": __name__}, "", []
    for block in blocks(page):
        if block.language in ("text", "output"):
            shown.append((block, printed.replace(f"{folder}/", "")))
            continue
        with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as stream:
            if block.language == "python":
                exec(compile(block.text, page.name, "exec"), scope)
            else:
                _commands(block.text)
        printed = stream.getvalue()
    return shown


def _commands(text):
    for line in text.replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line, comments=True) or [""]
        if program == "dynmkt" and main(arguments) != 0:
            raise RuntimeError(f"This command failed: {line}")


def agrees(shown, printed):
    """Whether two outputs have the same words, and numbers that differ only by their rounding."""
    if _NUMBER.sub("0", shown).split() != _NUMBER.sub("0", printed).split():
        return False
    return all(
        abs(float(a[0].replace(",", "")) - float(b[0].replace(",", "")))
        < 1.5 / 10 ** len(a[1] or "")
        for a, b in zip(_NUMBER.finditer(shown), _NUMBER.finditer(printed), strict=True)
    )


def refresh(page):
    with tempfile.TemporaryDirectory() as folder:
        text = page.read_text("utf-8")
        for block, printed in reversed(outputs(page, folder)):
            lines = "".join(f"{line.rstrip()}\n" for line in printed.strip("\n").splitlines())
            text = text[: block.span[0]] + lines + text[block.span[1] :]
        page.write_text(text, "utf-8")
        for path, source in _PICTURE.findall(text):
            if source:
                _screenshot(Path(folder, source), page.parent / path)
            elif (saved := Path(folder, Path(path).name)).exists():
                shutil.copy(saved, page.parent / path)


def _screenshot(source, picture):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        view = browser.new_page(viewport={"width": 1100, "height": 800})
        view.goto(source.as_uri(), wait_until="networkidle")
        view.wait_for_timeout(4000)  # the charts are drawn after the page has loaded
        view.screenshot(path=picture)


if __name__ == "__main__":
    for given in sys.argv[1:]:
        refresh(Path(given).resolve())
