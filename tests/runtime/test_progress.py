"""The line that says what a wait is for."""

import io
import sys
import time

import numpy as np
import pytest

from dynmkt.runtime import programs, progress
from dynmkt.runtime.batch_map import batch_map
from dynmkt.runtime.progress import doing


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def shows(self, text):
        """Wait until the line has been drawn with this text."""
        deadline = time.monotonic() + 60
        while text not in self.getvalue() and time.monotonic() < deadline:
            time.sleep(0.005)
        return text in self.getvalue()

    @property
    def line(self):
        """What is left on the screen."""
        shown = ""
        for text in self.getvalue().split("\r"):
            shown = text + shown[len(text) :]
        return shown.strip()


@pytest.fixture
def attach(monkeypatch):
    """Pytest replaces standard error after the fixtures, so a test must do so itself."""
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(progress, "_INTERVAL", 0.005)
    return lambda stream: monkeypatch.setattr(sys, "stderr", stream) or stream


def test_the_line_names_the_work_counts_it_and_is_erased(attach):
    screen = attach(Terminal())
    with doing("Fitting", unit="series") as fitting:
        with doing("Compiling"):
            assert screen.shows("Fitting: compiling [00:0")
        fitting.total = 2000
        fitting.advance(1000)
        assert screen.shows("Fitting |######      | 1,000 of 2,000 series")
    assert screen.line == ""


def test_compiling_shows_by_itself(attach, own_programs):
    screen, seen = attach(Terminal()), []

    def traced(_, x):
        seen.append(screen.shows("Compiling ["))
        return x + 1

    programs.forget()
    assert batch_map(traced, None, np.zeros(1, np.float32), size=1).tolist() == [1]
    assert (seen, screen.line) == ([True], "")


@pytest.mark.parametrize(("stream", "choice"), [(Terminal, False), (io.StringIO, None)])
def test_it_is_silent_if_told_to_be_or_if_nobody_is_watching(attach, monkeypatch, stream, choice):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    screen = attach(stream())
    with doing("Fitting", choice), doing("Compiling"):
        time.sleep(0.05)
    assert screen.getvalue() == ""


def test_an_error_erases_the_line(attach):
    screen = attach(Terminal())
    with pytest.raises(KeyError), doing("Planning"):
        assert screen.shows("Planning")
        raise KeyError
    assert (screen.line, progress._line) == ("", None)
