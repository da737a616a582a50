"""From a command's flags to the tables and options of a call."""

from argparse import Namespace
from typing import Any

import pandas as pd

from dynmkt import workflow
from dynmkt.cli.output import check_out
from dynmkt.data import read
from dynmkt.data.text import split_names
from dynmkt.errors import InputError
from dynmkt.runtime.progress import doing
from dynmkt.workflow.calls.estimating import opened
from dynmkt.workflow.spec import usage

_OF_FILES = "sheet encoding delimiter decimal header_row"
RUNNING = "progress executor chunk_size checkpoint"


def flags(args: Namespace, names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names.split()}


@doing("Reading the data")
def table(path: str, args: Namespace) -> pd.DataFrame:
    return read(path, **flags(args, _OF_FILES))


def spend_table(args: Namespace) -> pd.DataFrame | None:
    if args.spend_file is None and args.spend_sheet is None:
        return None
    reading = {"sheet": args.spend_sheet, "encoding": args.encoding, "decimal": args.decimal}
    try:
        return read(args.spend_file or args.file, **reading)
    except InputError as error:
        raise InputError(str(error).replace("--sheet", "--spend-sheet")) from None


def data(args: Namespace) -> tuple[pd.DataFrame, dict[str, Any], dict[str, Any]]:
    """The data, the model's columns, and the options that say how to read them."""
    frame = table(args.file, args)
    columns, options = (
        {name: split_names(getattr(args, name), frame.columns) for name in names}
        for names in (("media", "controls"), ("by", "money"))
    )
    described = flags(
        args, "date date_format sum_to repeats channel amount holdout gaps labels groups"
    )
    return (
        frame,
        columns | flags(args, "y"),
        options | described | {"spend_table": spend_table(args)},
    )


def job(args: Namespace) -> tuple[pd.DataFrame, dict[str, Any], dict[str, Any]]:
    """What the commands that fit share: the data, the model's terms and the call's options."""
    check_out(args, "fit", args.file, args.spend_file, getattr(args, "lifts", None))
    frame, terms, options = data(args)
    terms |= flags(
        args, "lag season harmonics log" + " response response_scale" * ("response" in args)
    )
    return frame, terms, options | flags(args, f"seed fixed {RUNNING}")


def future(args: Namespace) -> pd.DataFrame | None:
    given = [name for name, value in flags(args, _OF_FILES).items() if value is not None]
    has_file = args.future or getattr(args, "scenarios", None)
    need = usage.Need(lambda _: has_file, "no file was given with --future", harmless=True)
    usage.check_options(given, dict.fromkeys(given, need), args)
    return None if args.future is None else table(args.future, args)


def saved(args: Namespace) -> workflow.Result:
    """The saved fit, with any labels and groups that the command adds."""
    return opened(args.saved).labelled(args.labels, args.groups)
