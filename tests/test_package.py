"""The package as a user gets it: built, and installed in clean environments elsewhere."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.floors import floors

ROOT = Path(__file__).resolve().parents[1]
pytestmark = pytest.mark.package


def run(*command, cwd, **variables):
    own = {k: v for k, v in os.environ.items() if k not in ("XLA_FLAGS", "PYTHONPATH", "DISPLAY")}
    done = subprocess.run(command, cwd=cwd, env=own | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def oldest(folder):
    """The wheel, by way of the source archive, with every dependency at its floor."""
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT, cwd=folder)
    (wheel,), (_,) = folder.glob("*.whl"), folder.glob("*.tar.gz")
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert {"dynmkt/py.typed", "dynmkt/report/page.html"} <= set(names)
    assert all(name.startswith("dynmkt") for name in names)
    return [wheel, *floors()]


def newest(folder):
    """The last commit by its git URL, with whatever pip chooses."""
    return [f"git+{ROOT.as_uri()}"]


@pytest.mark.parametrize("source", [oldest, newest])
def test_a_clean_install_writes_the_demos_report(source, tmp_path):
    work, programs = tmp_path / "café results", tmp_path / "env" / "bin"
    work.mkdir()
    run(sys.executable, "-m", "venv", programs.parent, cwd=work)
    run(programs / "pip", "install", "--quiet", "--no-compile", *source(tmp_path), cwd=work)
    installed = run(programs / "pip", "freeze", cwd=work).stdout
    assert not any(name in installed for name in ("statsmodels", "distributed", "tensorflow"))

    strict = ",".join(f"error::{kind}Warning" for kind in ("Deprecation", "Future"))
    for command in ("about", "demo"):
        done = run(programs / "dynmkt", command, cwd=work, PYTHONWARNINGS=strict)
        assert "Warning" not in done.stderr
    assert "data:image/svg" in (work / "dynmkt-demo" / "report.html").read_text("utf-8")
    shutil.rmtree(programs.parent)
