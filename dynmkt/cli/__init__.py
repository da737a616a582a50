"""The command line: flags in, one library call, text or JSON out."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from dynmkt.cli.flags import parser
from dynmkt.errors import DataWarning, InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. It exits with 2 on bad input, and with 1 if no series could be fitted."""
    args = parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = _show_warning
            # These load JAX, which a mistake in the flags is spared.
            from dynmkt.cli import commands, resources

            with resources.compilation_cache(), resources.cluster(args) as args.executor:
                code = getattr(commands, args.command)(args)
            sys.stdout.flush()
            return code
    except InputError as error:
        print(f"dynmkt: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        if getattr(args, "checkpoint", None):
            print("dynmkt: stopped. Run the same command to resume.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def run() -> None:
    """`main` as a process of its own, which can spare itself the slowest housekeeping."""
    gc.set_threshold(100_000, 50, 100)  # importing and tracing make many objects, and little waste
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # no source line in programs
    code = main()
    gc.freeze()  # and none of them needs sweeping at the exit
    sys.exit(code)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"dynmkt: warning: {message}", file=sys.stderr)
