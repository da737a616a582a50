"""What is public stays as it is, and is documented."""

import doctest
import inspect
import re
from collections import Counter
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import dynmkt as dm
from tests.surface import PINNED, public, surface

PUBLIC = public()


def test_the_public_names_arguments_and_flags_are_the_pinned_ones():
    assert surface() == PINNED.read_text("utf-8").splitlines()


def test_the_pinned_surface_is_the_same_on_every_machine():
    """The text of a default such as a module holds its path or its address in memory."""
    assert not re.findall(r"<module .*|.* at 0x.*", PINNED.read_text("utf-8"))


def test_every_public_name_has_a_docstring():
    bare = [name for name, value in PUBLIC.items() if not value.__doc__]
    assert not bare


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_gives_the_arguments_the_result_and_an_example(name):
    value = PUBLIC[name]
    assert ">>> " in value.__doc__
    if inspect.isfunction(value):
        described = re.findall(r"\w+", value.__doc__.partition("Args:")[2])
        assert set(inspect.signature(value).parameters) <= set(described)
        assert "Returns:" in value.__doc__


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstrings_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"dm": dm, "jax": jax, "jnp": jnp, "np": np, "pd": pd, "__name__": __name__}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_no_folder_of_the_package_has_more_than_twenty_files():
    sizes = Counter(path.parent for path in Path(dm.__file__).parent.rglob("*.py"))
    assert max(sizes.values()) <= 20
