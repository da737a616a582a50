"""The commands' flags. docs/cli.md describes them."""

import argparse

from dynmkt import __version__


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="dynmkt",
        description="What each marketing channel does, how long it lasts, and how sure that is.",
    )
    top.add_argument("--version", action="version", version=f"dynmkt {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    demo = command("demo", "Run the whole robust procedure on five simulated provinces.")
    demo.add_argument("--seed", type=int, default=0, metavar="N", help="seed of the simulation")
    _output(demo)

    fit = command("fit", "Fit the carry-over model to each series in a file.")
    _data(fit)
    _model(fit)
    _method(fit)
    _output(fit)
    return top


def _data(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE", help="a table with a row for each period")
    add = command.add_argument_group(
        "data", "In a list of columns, * and ? are wildcards."
    ).add_argument
    add("--y", required=True, metavar="COL", help="the outcome, such as sales")
    add("--media", required=True, metavar="A,B", help="spend or exposure by channel")
    add("--controls", default="", metavar="C,D", help="other inputs, such as price")
    add("--date", metavar="COL", help="dates or period numbers (default: rows are in order)")
    add("--by", default="", metavar="COL,COL", help="the columns that tell series apart")
    add("--holdout", type=int, default=0, metavar="N", help="test on each series' last N periods")
    add(
        "--gaps",
        choices=["mean", "zero", "error"],
        default="mean",
        help="what unknown spend is taken as (default: mean)",
    )


def _model(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("model").add_argument
    add(
        "--response",
        choices=["sqrt", "log1p", "linear"],
        default="sqrt",
        help="the curve that spend passes through (default: sqrt)",
    )
    add(
        "--response-scale",
        type=float,
        metavar="S",
        help="the s of ln(1 + u/s) (default: mean spend when active)",
    )
    add("--lag", type=int, default=0, metavar="N", help="periods before spend acts (default: 0)")
    add("--no-intercept", action="store_true", help="no sales without spend, as in the paper")
    add("--fix", type=assignments, default={}, metavar="NAME=V,...", help="do not estimate these")


def _method(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("method", "The default is the Kalman filter alone.")
    add = group.add_mutually_exclusive_group().add_argument
    add("--robust", action="store_true", help="fit the minimax filter too, and say which to trust")
    add("--kappa", type=float, metavar="K", help="the minimax fit at a conservatism from 0 to 1")
    add("--gamma", type=float, metavar="G", help="the minimax fit at this gamma")
    add = group.add_argument
    add("--panel", choices=list("ABCD"), help="overrule the residual tests")
    add("--hold-variances", action="store_true", help="keep the Kalman variances in minimax fits")
    add("--path-points", type=int, default=20, metavar="N", help="values of gamma (default: 20)")
    add("--draws", type=int, default=10_000, metavar="N", help="draws behind derived intervals")
    add("--seed", type=int, default=0, metavar="N", help="seed of those draws (default: 0)")
    add("--precision", choices=["float64", "float32"], default="float64")


def _output(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON in place of the summary")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: at a terminal)",
    )


def assignments(text: str) -> dict[str, float]:
    """Parse A=1,B=2."""
    try:
        pairs = (item.rpartition("=") for item in text.split(","))
        return {name.strip(): float(value) for name, _, value in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not of the form NAME=1,OTHER=2") from None
