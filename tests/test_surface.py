"""What is public stays as it is, and is documented."""

from docs import reference
from tests.surface import PINNED, surface


def test_the_public_names_arguments_and_flags_are_the_pinned_ones():
    assert surface() == PINNED.read_text("utf-8").splitlines()


def test_every_public_name_has_a_docstring():
    bare = [name for name, value in reference.public().items() if not value.__doc__]
    assert not bare


def test_the_reference_is_that_of_the_docstrings():
    assert reference.PAGE.read_text("utf-8") == reference.page(), "Run python -m docs.reference"
