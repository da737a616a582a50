"""Public data and reference values, which are kept beside the project and not in it."""

from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2] / "shared"


def path(name):
    if not (ROOT / name).exists():
        pytest.skip(f"../shared/{name} is absent; it may not be copied into the project")
    return ROOT / name
