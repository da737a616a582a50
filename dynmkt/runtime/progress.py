"""One line on standard error that says what a long wait is for.

Work declares itself with `doing`. The line appears a second after the outermost declaration, and is
erased when no work is named. A thread redraws it, so its clock runs while XLA compiles.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

_DELAY, _INTERVAL = 1.0, 0.2  # seconds before the line appears, and between its redrawings


@dataclass(eq=False)
class Activity:
    """Some work in hand. With a `total`, the line has a bar of how many `unit` are `done`."""

    name: str
    progress: bool | None = None
    unit: str = ""
    total: int = 0
    done: int = 0

    def advance(self, count: int = 1) -> None:
        self.done += count


class _Line:
    """The activities of all threads, outermost first, and the thread that draws them."""

    def __init__(self) -> None:
        self.activities: list[Activity] = []
        self._began, self._ended, self._width = time.monotonic(), threading.Event(), 0
        self._thread: threading.Thread | None = None

    def add(self, activity: Activity) -> None:
        self.activities.append(activity)
        if self._thread is None and self._is_wanted():
            self._thread = threading.Thread(target=self._redraw, daemon=True)
            self._thread.start()

    def _is_wanted(self) -> bool:
        """The outermost choice holds. With none, the line is for a terminal or a notebook."""
        choices = (a.progress for a in list(self.activities) if a.progress is not None)
        is_terminal = getattr(sys.stderr, "isatty", bool)()
        return next(choices, is_terminal or "ipykernel" in sys.modules)

    def _redraw(self) -> None:
        while not self._ended.wait(_INTERVAL):
            with _lock:
                if (seconds := time.monotonic() - self._began) >= _DELAY:
                    self.write(self._text(seconds) if self._is_wanted() else "")

    def _text(self, seconds: float) -> str:
        from tqdm import tqdm  # A short run is spared this import.

        names = list(dict.fromkeys(a.name for a in self.activities if a.name))
        name = ": ".join(names[:1] + [later[0].lower() + later[1:] for later in names[1:][-1:]])
        counted = [activity for activity in self.activities if activity.total and activity.done]
        if not counted:
            return name and f"{name} [{tqdm.format_interval(seconds)}]"
        layout = "{desc} |{bar:12}| {n:,} of {total:,} {unit} [{elapsed}]"
        work = counted[0]
        return tqdm.format_meter(
            work.done, work.total, seconds, None, name, True, work.unit, bar_format=layout
        )

    def write(self, text: str) -> None:
        if text or self._width:
            with contextlib.suppress(OSError, ValueError):  # A closed stream must stop no work.
                sys.stderr.write(f"\r{text:{self._width}}" + "\r" * (not text))
                sys.stderr.flush()
        self._width = len(text)

    def remove(self, activity: Activity) -> None:
        self.activities.remove(activity)
        if not self.activities:
            self._ended.set()
        if not any(other.name for other in self.activities):
            self.write("")


_lock = threading.RLock()
_line: _Line | None = None


@contextlib.contextmanager
def doing(name: str, progress: bool | None = None, unit: str = "") -> Iterator[Activity]:
    """A context or decorator for work that may take long, such as `doing("Planning")`.

    With no name it shows nothing itself, and only starts the clock and sets `progress`.
    """
    global _line
    activity = Activity(name, progress, unit)
    with _lock:
        line = _line = _line or _Line()
        line.add(activity)
    try:
        yield activity
    finally:
        with _lock:
            line.remove(activity)
            _line = line if line.activities else None


@contextlib.contextmanager
def erased() -> Iterator[None]:
    """Clear the line while something else is printed."""
    with _lock:
        if _line is not None:
            _line.write("")
        yield
