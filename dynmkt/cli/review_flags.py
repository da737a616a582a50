"""The flags of the commands that come before and after a fit."""

import argparse

from dynmkt.cli import shared_flags
from dynmkt.cli.values import assignments, plain, ranges, texts


def check(command: argparse.ArgumentParser) -> None:
    shared_flags.data(command)
    shared_flags.files(command)
    add = command.add_argument_group("mix").add_argument
    shared_flags.cost_columns(add)
    add("--organic", default="", metavar="A,B", help="unpaid channels")
    shared_flags.counts(add)
    shared_flags.results(command, "the findings")


def returns(command: argparse.ArgumentParser) -> None:
    shared_flags.saved(command)
    add = command.add_argument
    add(
        "--every",
        choices=["month", "quarter", "year"],
        help="give separate returns for each month, quarter or year",
    )
    add(
        "--start",
        metavar="DATE",
        help="the first date to count, such as 2024-03-31, 2024-03, 2024-Q1 or 2024",
    )
    add("--end", metavar="DATE", help="the last date to count")
    add("--horizon", type=int, metavar="N", help="periods of carry-over to count after the data")
    add("--per-series", action="store_true", help="print each series, in place of their total")
    shared_flags.naming(command)
    shared_flags.results(command, "the tables and a chart")


def explain(command: argparse.ArgumentParser) -> None:
    shared_flags.saved(command)
    add = command.add_argument
    add(
        "--period",
        metavar="START:END",
        help="the span to explain, which may also be written as 2024-Q1 (default: the latest year)",
    )
    add(
        "--against",
        metavar="START:END",
        help="the span to compare it with (default: the same periods a year before)",
    )
    shared_flags.naming(command)
    shared_flags.results(command, "the tables and the waterfall")


def refresh(command: argparse.ArgumentParser) -> None:
    shared_flags.saved(command)
    add = command.add_argument
    add("file", metavar="FILE", help="the newer data: all of it, or its new and restated rows")
    add("--spend-file", metavar="FILE", help="the long-form spend, if it is a table of its own")
    add("--spend-sheet", metavar="NAME", help="its sheet, in that file or else in FILE")
    shared_flags.files(command)
    shared_flags.naming(command)
    shared_flags.scale(command)
    shared_flags.output(command)


def run(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("config", metavar="CONFIG", help="a config.toml, or the folder that holds it")
    add(
        "flags",
        nargs=argparse.REMAINDER,
        metavar="FLAGS",
        help="flags that overrule it, such as --out DIR",
    )


def plan(command: argparse.ArgumentParser) -> None:
    shared_flags.saved(command)
    add = command.add_mutually_exclusive_group().add_argument
    add(
        "--margin",
        type=plain,
        metavar="M",
        help="maximise profit, if one unit of the outcome earns M",
    )
    add("--target", type=plain, metavar="T", help="hold the outcome at this level")
    add("--budget", type=plain, metavar="B", help="maximise the outcome with this total budget")
    add("--reach", type=plain, metavar="TOTAL", help="reach this total outcome at the least cost")
    add(
        "--reallocate",
        action="store_true",
        help="keep each period's total spend, and reallocate it among the channels",
    )
    add = command.add_argument
    add("--periods", type=int, metavar="N", help="the plan's length (default: 13 if weekly)")
    add(
        "--cost",
        type=assignments,
        metavar="A=16,...",
        help="the cost of one unit of each channel (default: 1, or the fit's)",
    )
    add(
        "--bounds",
        type=ranges,
        metavar="A=0:500,...",
        help="each channel's range in each period and series, in its own units",
    )
    add(
        "--pin",
        type=assignments,
        metavar="B=100,...",
        help="hold a channel at this level in each period and series",
    )
    add(
        "--risk",
        type=float,
        default=0.0,
        metavar="R",
        help="risk aversion: the standard deviations to subtract from the expected outcome "
        "(default: 0)",
    )
    add(
        "--max-sd",
        type=plain,
        metavar="SD",
        help="a cap on the standard deviation of the total outcome",
    )
    add("--frontier", action="store_true", help="also show the outcome against risk")
    add("--discount", type=float, metavar="R", help="the discount rate per period")
    add(
        "--asymmetry",
        type=float,
        default=1.0,
        metavar="A",
        help="the asymmetry of the LINEX loss around --target, per unit of the outcome (default: "
        "1)",
    )
    add("--horizon", type=int, metavar="N", help="periods of carry-over to count after the plan")
    add("--future", metavar="FILE", help="the current plan and the controls, by period")
    add = command.add_argument_group(
        "limits and comparisons",
        "The reference is the current plan. Given only these flags, the new plan keeps its budget.",
    ).add_argument
    add(
        "--change",
        type=texts,
        metavar="A=-30%:+30%,...",
        help="how far each channel's total may move from the reference, such as '*=-30%%:+30%%'",
    )
    add(
        "--totals",
        type=ranges,
        metavar="A=0:5000,...",
        help="the range of total spend by channel, group or 'all'; A@2026-01 is for one month",
    )
    add(
        "--reference",
        choices=["last_year", "repeat", "mean"],
        help="the current plan, with no --future (default: last_year with these flags)",
    )
    add(
        "--keep-pattern",
        action=argparse.BooleanOptionalAction,
        help="keep the reference's timing (default: with --change)",
    )
    add("--min-roi", type=plain, metavar="R", help="a floor on the ROI of all paid media")
    add(
        "--min-marginal-roi",
        type=plain,
        metavar="R",
        help="a floor on the marginal ROI, which is the return on the last unit of money",
    )
    add("--curve", action="store_true", help="also show the outcome at other budgets")
    add("--scenarios", metavar="FILE", help="named plans to compare, with a row for each")
    shared_flags.files(command)
    shared_flags.naming(command)
    add = shared_flags.results(command, "plan.csv and the report")
    add("--verbose", action="store_true", help="also print the spend in each period")
