"""The flags of `dynmkt geo`."""

import argparse

from dynmkt.cli import shared_flags
from dynmkt.cli.values import fraction, plain


def geo(group: argparse.ArgumentParser) -> None:
    commands = group.add_subparsers(required=True, metavar="STEP")
    steps = {
        "design": (
            _design,
            "Rank regions and lengths of test, by the effect that each can detect.",
        ),
        "analyse": (_analyse, "Measure the lift of a test that has run, and check it by placebos."),
    }
    for name, (add_flags, summary) in steps.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(command=f"geo {name}")
        command.add_argument(
            "file", metavar="FILE", help="a table with a row for each region and period"
        )
        add = command.add_argument_group("data").add_argument
        add("--y", required=True, metavar="COL", help="the outcome, such as sales")
        add("--by", required=True, metavar="COL", help="the column that names the regions")
        add("--date", metavar="COL", help="dates, or columns such as year,week (default: detected)")
        shared_flags.periods(add)
        add("--exclude", default="", metavar="A,B", help="regions to leave out altogether")
        add(
            "--cooldown",
            type=int,
            default=0,
            metavar="N",
            help="periods after the test in which carry-over still counts as lift (default: 0)",
        )
        add("--seed", type=int, default=0, metavar="N", help="seed of the placebos (default: 0)")
        add_flags(command)
        shared_flags.files(command)
        shared_flags.progress(shared_flags.results(command, "the report, tables and saved result"))


def _design(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("test").add_argument
    add("--periods", required=True, metavar="N,N", help="the test's length, or several to compare")
    add("--treated", metavar="A,B", help="evaluate a test in these regions, in place of a search")
    add("--include", default="", metavar="A,B", help="regions that must be treated")
    add("--never-treat", default="", metavar="A,B", help="regions that may only be controls")
    add("--max-regions", type=int, metavar="N", help="the most regions to treat (default: half)")
    add(
        "--max-share",
        type=fraction,
        metavar="S",
        help="the largest share of the market to treat (default: 30%%)",
    )
    add(
        "--effect",
        type=fraction,
        metavar="E",
        help="the relative lift that the test must detect, such as 5%%",
    )
    add(
        "--power",
        type=fraction,
        default=0.8,
        metavar="P",
        help="the probability of detecting that lift (default: 80%%)",
    )
    add("--cut", action="store_true", help="the test cuts spend, and does not add it")
    add = command.add_argument_group("money").add_argument
    add("--budget", type=plain, metavar="B", help="the most money to add or cut")
    add("--roi", type=plain, metavar="R", help="the assumed return on that money")
    add("--value", type=plain, metavar="V", help="the money that a unit of the outcome is worth")
    add("--spend", metavar="COL", help="the channel's usual spend, which limits a cut")
    add("--fit", metavar="SAVED", help="a fitted mix, for the ROI and the channel to test")
    add("--channel", metavar="NAME", help="the fit's channel (default: the most worth testing)")
    shared_flags.scheduler(command.add_argument_group("large searches").add_argument)


def _analyse(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "test",
        "For cells or staggered starts, name each part: --start 'Leeds=2025-03-01;York=2025-03-08'",
    ).add_argument
    add(
        "--treated",
        required=True,
        metavar="A,B",
        help="the regions, or cells such as 'up=A,B;down=C'",
    )
    add("--start", required=True, metavar="DATE", help="the first period of the test")
    add(
        "--end",
        metavar="DATE",
        help="the last period of the test (default: the last before the cool-down)",
    )
    add(
        "--spend",
        metavar="AMOUNT|COL",
        help="the money added in all (negative for a cut), or its column",
    )
    add(
        "--channel",
        metavar="NAME",
        help="the tested channel's name in a marketing mix, for lifts.csv (default: the --spend "
        "column)",
    )
    add(
        "--value",
        type=plain,
        default=1.0,
        metavar="V",
        help="the money that a unit of outcome is worth",
    )
