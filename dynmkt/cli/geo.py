"""The commands for geo experiments."""

import re
from argparse import Namespace
from collections.abc import Container
from typing import Any

import pandas as pd

from dynmkt import geo
from dynmkt.cli import inputs
from dynmkt.cli.inputs import flags
from dynmkt.cli.output import check_out, deliver
from dynmkt.data.text import split_names
from dynmkt.errors import InputError

_SHARED = "y date date_format sum_to repeats exclude cooldown value seed progress"
_OF_DESIGNS = (
    "treated include never_treat max_regions max_share effect power cut budget roi spend fit "
    "channel executor"
)


def design(args: Namespace) -> int:
    check_out(args, "geo design", args.file)
    try:
        periods = [int(length) for length in args.periods.split(",")]
    except ValueError:
        raise InputError(
            f"--periods is '{args.periods}'; give whole numbers, such as 14,28."
        ) from None
    data, options = _data(args)
    result = geo.design(data, periods=periods, **options, **flags(args, _OF_DESIGNS))
    deliver(args, "geo design", result, result.summary)
    return 0


def analyse(args: Namespace) -> int:
    check_out(args, "geo experiment", args.file)
    data, options = _data(args)
    options |= {name: _by_name(args, name) for name in ("start", "end", "channel")}
    spend = args.spend if args.spend in data.columns else _by_name(args, "spend")
    if isinstance(spend, dict):
        spend = {cell: _amount(text, ()) for cell, text in spend.items()}
    spend = _amount(spend, data.columns) if isinstance(spend, str) else spend
    result = geo.analyse(data, treated=_by_name(args, "treated"), spend=spend, **options)
    deliver(args, "geo experiment", result, result.summary)
    return 0


def _data(args: Namespace) -> tuple[pd.DataFrame, dict[str, Any]]:
    data = inputs.table(args.file, args)
    return data, flags(args, _SHARED) | {"by": split_names(args.by, data.columns)}


def _by_name(args: Namespace, option: str) -> Any:
    """A flag's text, or a dictionary if it is like A=x;B=y. A comma may stand for the semicolon."""
    text = getattr(args, option)
    if text is None or "=" not in text:
        return text
    items = (
        text.split(";") if ";" in text or text.count("=") == 1 else re.split(r",(?=[^,]*=)", text)
    )
    pairs = [item.partition("=") for item in items if item.strip()]
    entries = {name.strip(): value.strip() for name, _, value in pairs}
    if len(entries) < len(pairs) or not all(entries.values()):
        raise InputError(f"--{option} is '{text}'; give each name once, as in 'A=x;B=y'.")
    return entries


def _amount(text: str, columns: Container[str]) -> Any:
    """A number, unless the text names a column or is no number."""
    try:
        return text if text in columns else float(text)
    except ValueError:
        if re.fullmatch(r"\W*\d[\d\W]*[kKM]?", text):
            raise InputError(
                f"--spend has '{text}'. Leave out any currency sign and thousands separator."
            ) from None
        return text
