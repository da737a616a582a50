"""The command line: flags in, one library call, text or JSON out."""

import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from dynmkt.cli.flags import parser
from dynmkt.errors import DataWarning, InputError
from dynmkt.runtime.progress import doing, erased

_HOMES = dict.fromkeys(("check", "forecast", "returns", "explain", "plan", "refresh"), "review")
_HOMES |= {"about": "about", "demo": "demo", "geo": "geo"}  # of the commands that are not fits
_NO_MEMORY = (
    "The work ran out of memory. Ask for fewer series, draws or periods, or give a smaller "
    "--chunk-size."
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. It exits with 2 on bad input, and with 1 if no series could be fitted."""
    _use_utf8()
    args = parser().parse_args(argv)
    try:
        with warnings.catch_warnings(), doing("", getattr(args, "progress", None)):
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = _show_warning
            if args.command == "run":
                from dynmkt.cli import config

                args = config.read(args.config, args.flags)
            with doing("Loading JAX"):  # after parsing, so that a bad flag fails fast
                from dynmkt.cli import resources

                words = args.command.split()
                home = _HOMES.get(words[0], "commands")
                module = importlib.import_module(f"dynmkt.cli.{home}")
            with resources.compilation_cache(), resources.cluster(args) as args.executor:
                code = getattr(module, words[-1])(args)
            sys.stdout.flush()
            return code
    except InputError as error:
        print(f"dynmkt: error: {error}", file=sys.stderr)
        return 2
    except MemoryError as error:
        print(f"dynmkt: error: {_NO_MEMORY} {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        if getattr(args, "checkpoint", None):
            print("dynmkt: stopped. Run the same command to resume.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def run() -> None:
    """The console script: `main`, with less garbage collection and no traceback on a fault."""
    gc.set_threshold(100_000, 50, 100)  # importing and tracing make many objects, and little waste
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # no source line in programs
    try:
        code = main()
    except Exception as error:
        if os.environ.get("DYNMKT_DEBUG"):
            raise
        print(f"dynmkt: error: {_unforeseen(error)}", file=sys.stderr)
        code = 3
    gc.freeze()  # skips a slow collection at the exit
    sys.exit(code)


def _use_utf8() -> None:
    """Write UTF-8 even to a pipe on Windows, whose code page cannot spell every series' name."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")


def _unforeseen(error: Exception) -> str:
    cause = next(iter(str(error).splitlines()), "")
    if "RESOURCE_EXHAUSTED" in cause:
        return f"{_NO_MEMORY} {cause}"
    if isinstance(error, OSError):  # such as a full disk
        return f"The operating system reported an error: {cause}."
    return (
        f"The work stopped on a fault in dynmkt ({type(error).__name__}: {cause}). To see where, "
        "set DYNMKT_DEBUG=1 and run the command again."
    )


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    with erased():
        print(f"dynmkt: warning: {message}", file=sys.stderr)
