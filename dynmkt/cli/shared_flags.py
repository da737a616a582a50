"""The flags that several commands have."""

import argparse
from collections.abc import Callable
from typing import Any

from dynmkt.cli.values import texts


def files(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "file", "Each is detected from the file unless it is given."
    ).add_argument
    add("--sheet", metavar="NAME", help="a workbook's sheet")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1251")
    add("--delimiter", metavar="CHAR", help="the character between cells, such as ; or tab")
    add(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: a point or a comma"
    )
    add("--header-row", type=int, metavar="N", help="the row of column names")


def cost_columns(add: Callable[..., Any]) -> None:
    add(
        "--cost-columns",
        type=texts,
        default={},
        metavar="A=COL,...",
        help="the cost column of each channel that is measured as exposure, such as "
        "'*_views=*_spend'",
    )


def periods(add: Callable[..., Any]) -> None:
    add("--date-format", metavar="FORMAT", help="dmy, mdy, yw, excel, number, or like %%d.%%m.%%Y")
    add("--sum-to", choices=["week", "month"], help="sum daily rows to these periods")
    add(
        "--repeats",
        choices=["error", "sum"],
        default="error",
        help="sum adds up rows that share a series and date",
    )


def data(command: argparse.ArgumentParser, needs_media: bool = True) -> None:
    command.add_argument("file", metavar="FILE", help="a CSV, TSV, Excel or Parquet file, or a .gz")
    add = command.add_argument_group(
        "data", "In a list of columns, * and ? are wildcards."
    ).add_argument
    add("--y", required=True, metavar="COL", help="the outcome, such as sales")
    add(
        "--media",
        required=needs_media,
        default="",
        metavar="A,B",
        help="spend or exposure by channel",
    )
    add("--controls", default="", metavar="C,D", help="other inputs, such as price")
    add("--date", metavar="COL", help="dates, or columns such as year,week (default: detected)")
    add("--by", default="", metavar="COL,COL", help="the columns that tell series apart")
    periods(add)
    add("--channel", metavar="COL", help="for spend in long form: the channels' names")
    add("--amount", metavar="COL", help="for spend in long form: the amounts")
    add("--spend-file", metavar="FILE", help="the long-form spend, if it is a table of its own")
    add("--spend-sheet", metavar="NAME", help="its sheet, in that file or else in FILE")
    add("--money", default="", metavar="A,B", help="media that are money, for returns on spend")
    add(
        "--holdout",
        type=int,
        default=0,
        metavar="N",
        help="hold out each series' last N periods, to test the forecast",
    )
    add(
        "--gaps",
        choices=["mean", "zero", "error"],
        default="mean",
        help="what unknown spend is taken as (default: mean)",
    )
    naming(command)


def naming(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("names", "Every table and chart uses these.").add_argument
    add("--labels", type=texts, metavar="COL=NAME,...", help="names to show, such as mdsp_vidtr=TV")
    add("--groups", type=texts, metavar="COL=GROUP,...", help="groups, such as 'hldy_*=Holidays'")


def saved(command: argparse.ArgumentParser) -> None:
    command.add_argument("saved", metavar="SAVED", help="fit.dynmkt, or the folder that holds it")


def scheduler(add: Callable[..., Any]) -> None:
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, such as tcp://127.0.0.1:8786")


def scale(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("large batches").add_argument
    scheduler(add)
    add("--checkpoint", metavar="DIR", help="keep finished chunks there, and resume from them")
    add("--chunk-size", type=int, metavar="N", help="the most series in a chunk")


def results(command: argparse.ArgumentParser, written: str, folder: str | None = None) -> Any:
    """Returns the function that adds a flag to their group."""
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON in place of the summary")
    add("--out", default=folder, metavar="DIR", help=f"write {written} there, with a config.toml")
    add(
        "--xlsx",
        nargs="?",
        const=True,
        metavar="FILE",
        help="also write the tables as one workbook (default: in the --out folder)",
    )
    return add


def output(command: argparse.ArgumentParser, folder: str | None = None) -> None:
    """For a command that fits."""
    add = results(command, "the report, tables and saved fit", folder)
    add("--verbose", action="store_true", help="also print the parameters and diagnostics")
    progress(add)


def progress(add: Callable[..., Any]) -> None:
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show the progress of long work (default: at a terminal)",
    )


def counts(add: Callable[..., Any]) -> None:
    add(
        "--family",
        choices=["gaussian", "poisson", "negative_binomial", "binomial"],
        default="gaussian",
        help="the distribution of an outcome that is a count",
    )
    add(
        "--exposure",
        metavar="COL",
        help="the column that a count is proportional to, or the number of trials of a binomial",
    )
