"""What a command prints, and the files that it writes."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dynmkt import workflow
from dynmkt.cli import config
from dynmkt.errors import InputError
from dynmkt.runtime.progress import doing
from dynmkt.workflow.jobs import manifest, output

_MORE = "For the parameters, the diagnostics and every note, add --verbose."


def check_out(args: Namespace, owner: str, *inputs: Any) -> None:
    """Refuse a folder or a workbook that cannot be written, before the work that would fill it."""
    if args.out is not None:
        output.check_folder(args.out)
        manifest.protect(args.out, owner, (name for name in inputs if isinstance(name, str)))
    if (path := _workbook(args, owner)) is not None:
        manifest.check_workbook(path)


def _workbook(args: Namespace, owner: str) -> Path | None:
    if not (name := getattr(args, "xlsx", None)):
        return None
    if name is not True:
        return Path(name)
    if args.out is None:
        raise InputError("Give --xlsx the name of a file, or give --out a folder for it.")
    return Path(args.out, "report.xlsx" if owner == "fit" else f"{owner.split()[-1]}.xlsx")


def deliver(
    args: Namespace, owner: str, result: Any, text: Callable[[], str], writes: bool = True
) -> None:
    """Print a result, and write its files. `owner` is its kind, such as "plan"."""
    with doing("Summarising"):
        printed = json.dumps(result.to_dict(), allow_nan=False) if args.json else text()
    written = []
    try:
        print(printed, flush=True)
    finally:  # a reader such as head may have gone
        if writes and args.out is not None:
            with doing("Writing the files"):
                path = result.write(args.out)
            config.write(args, owner)
            written.append(f"The {'report' if path.suffix == '.html' else 'table'} is {path}")
        if writes and (path := _workbook(args, owner)) is not None:
            result.to_excel(path)
            written.append(f"The workbook is {path}")
    if written:
        print("\n".join(["", *written]), file=sys.stderr if args.json else sys.stdout)


def shown(result: workflow.Result, is_verbose: bool) -> str:
    """A fit's brief, which `is_verbose` follows with its whole summary."""
    if not (result.model.media and "ok" in set(result.series["status"])):
        return result.summary()
    return f"{result.brief()}\n\n{result.summary() if is_verbose else _MORE}"


def finish(result: workflow.Result, args: Namespace, event: workflow.Impact | None = None) -> int:
    is_fitted = "ok" in set(result.series["status"])
    text = event.summary if event else lambda: shown(result, args.verbose)
    deliver(args, "fit", event or result, text, is_fitted)
    return 0 if is_fitted else 1
