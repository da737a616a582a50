"""Public data and reference values, which are kept beside the project and not in it."""

import json
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2] / "shared"


def path(name):
    if not (ROOT / name).exists():
        pytest.skip(f"../shared/{name} is absent; it may not be copied into the project")
    return ROOT / name


def golden(name="robust"):
    return json.loads(path(f"reference/{name}_golden.json").read_text())
