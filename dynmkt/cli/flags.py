"""The commands' flags. docs/reference/cli.md describes them."""

import argparse
from collections.abc import Callable
from typing import Any

from dynmkt.cli import geo_flags, review_flags, shared_flags
from dynmkt.cli.values import assignments, couples, numbers, plain, ranges, texts
from dynmkt.version import __version__


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="dynmkt",
        description="What each marketing channel does, how long it lasts, and how sure that is.",
    )
    top.add_argument("--version", action="version", version=f"dynmkt {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    demo = command("demo", "Run an example on simulated data.")
    demo.add_argument(
        "example",
        nargs="?",
        choices=["robust", "mix"],
        default="robust",
        metavar="EXAMPLE",
        help="robust, for the minimax filter (the default), or mix, for an analyst's quarter",
    )
    demo.add_argument("--seed", type=int, default=0, metavar="N", help="seed of the simulation")
    shared_flags.output(demo, "dynmkt-demo")

    review_flags.check(command("check", "Look for faults in the data, before any fit."))

    fit = command("fit", "Fit the carry-over model to each series in a file.")
    shared_flags.data(fit)
    shared_flags.files(fit)
    _model(fit, "sqrt", 0)
    add = fit.add_argument
    add(
        "--no-intercept",
        action="store_true",
        help="leave out the intercept, so that there are no sales without spend",
    )
    add("--shared", default="", metavar="NAME,...", help="parameters with one value for all series")
    add(
        "--pooled",
        nargs="?",
        const="*",
        default="",
        metavar="NAME,...",
        help="parameters to pool partly across series (alone or *: the effects and carry-over)",
    )
    _search(fit)
    _method(fit)
    shared_flags.scale(fit)
    shared_flags.output(fit)

    bsts = command("bsts", "Sample a structural time series that selects among its inputs.")
    shared_flags.data(bsts, needs_media=False)
    shared_flags.files(bsts)
    _model(bsts, "linear", 1)
    _posterior(bsts)
    shared_flags.scale(bsts)
    shared_flags.output(bsts)

    diffusion = command("diffusion", "Forecast new products by a Bass curve whose terms drift.")
    shared_flags.data(diffusion, needs_media=False)
    shared_flags.files(diffusion)
    _model(diffusion, "sqrt", 0)
    _diffusion(diffusion)
    _search(diffusion)
    shared_flags.scale(diffusion)
    shared_flags.output(diffusion)

    mix = command("mix", "Sample a marketing-mix model, with a curve and a carry-over by channel.")
    shared_flags.data(mix)
    shared_flags.files(mix)
    _model(mix, None, 0)
    _mix(mix)
    shared_flags.scale(mix)
    shared_flags.output(mix)

    wearout = command("wearout", "Sample a model of advertising themes that wear out.")
    shared_flags.data(wearout)
    shared_flags.files(wearout)
    _model(wearout, "log1p", 0)
    _wearout(wearout)
    shared_flags.scale(wearout)
    shared_flags.output(wearout)

    structural = command("structural", "Fit a trend, seasons and effects, chosen for each series.")
    shared_flags.data(structural, needs_media=False)
    shared_flags.files(structural)
    _model(structural, "sqrt", 0, seasons=True)
    _structural(structural)
    _search(structural)
    shared_flags.scale(structural)
    shared_flags.output(structural)

    forecast = command("forecast", "Forecast from a saved fit.")
    shared_flags.saved(forecast)
    add = forecast.add_argument
    add(
        "--future",
        metavar="FILE",
        help="a table of future media and controls by period, with an optional scenario column",
    )
    add("--periods", type=int, metavar="N", help="the number of periods to forecast")
    add(
        "--spend",
        choices=["zero", "mean", "last", "repeat", "last_year"],
        help="the spend to assume if there is no --future (default: mean, or repeat for wearout)",
    )
    add("--parameter-uncertainty", action="store_true", help="allow for error in the estimates")
    add("--json", action="store_true", help="print JSON in place of the table")
    add("--out", metavar="DIR", help="write forecast.csv there, with a config.toml")
    shared_flags.files(forecast)

    review_flags.returns(command("returns", "Give each channel's returns over any span of time."))
    review_flags.explain(command("explain", "Say why the outcome changed between two spans."))
    review_flags.plan(command("plan", "Say what to spend, from a saved fit."))
    review_flags.refresh(command("refresh", "Fit again on a newer file, and say what moved."))
    geo_flags.geo(command("geo", "Design a geo experiment, or measure one."))
    review_flags.run(command("run", "Repeat the run that a config.toml describes."))

    command("about", "Show versions and hardware, and check the arithmetic.")
    return top


def commands(group: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    """Each command's parser by its whole name, such as "fit" or "geo design"."""
    choices = [a.choices for a in group._actions if isinstance(a, argparse._SubParsersAction)]
    if not choices:
        return {"": group}
    return {
        f"{name} {step}".strip(): command
        for name, inner in choices[0].items()
        for step, command in commands(inner).items()
    }


def _model(
    command: argparse.ArgumentParser, response: str | None, lag: int, seasons: bool = False
) -> None:
    """With no `response`, the model fits its own curves. With `seasons`, it takes several."""
    add = command.add_argument_group("model").add_argument
    if response is not None:
        add(
            "--response",
            choices=["sqrt", "log1p", "linear"],
            default=response,
            help=f"the curve that spend passes through (default: {response})",
        )
        add(
            "--response-scale",
            type=float,
            metavar="S",
            help="s in the log1p response, ln(1 + spend/s) (default: mean spend when active, or "
            "1%% of it in wearout)",
        )
    add(
        "--lag",
        type=int,
        default=lag,
        metavar="N",
        help=f"periods before spend acts (default: {lag})",
    )
    kind, example = (numbers, "12 or 7,365.25") if seasons else (float, "12")
    add("--season", type=kind, metavar="N", help=f"the periods in a cycle, such as {example}")
    add("--harmonics", type=int, metavar="K", help="sine waves in the season (default: up to 6)")
    add("--log", action="store_true", help="model the outcome's logarithm, so effects multiply")
    add(
        "--fixed",
        type=assignments,
        default={},
        metavar="NAME=V,...",
        help="hold these parameters at these values",
    )


def _structural(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("structure").add_argument
    add(
        "--trend",
        choices=["auto", "none", "level", "slope", "damped"],
        default="auto",
        help="auto, the default, also chooses the seasons, the errors and a log outcome",
    )
    add("--no-season", action="store_true", help="try no season in the automatic structure")
    add("--arima", type=numbers, metavar="P,D,Q", help="the orders of ARIMA errors; needs --trend")
    add("--holidays", metavar="COUNTRY", help="add a calendar of holidays, such as US or DE-BY")
    shared_flags.counts(add)
    add("--seed", type=int, default=0, metavar="N", help="seed of the intervals (default: 0)")


def _posterior(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("posterior").add_argument
    add("--trend", choices=["level", "slope"], default="level", help="slope adds a linear trend")
    add(
        "--form",
        choices=["latent", "lagged"],
        default="latent",
        help="carry-over through a latent stock of goodwill (the default), or through lagged sales",
    )
    add("--expected-size", type=float, metavar="N", help="inputs expected to matter (default: 1)")
    add("--forced", default="", metavar="A,B", help="inputs that are always in the model")
    add(
        "--inclusion",
        type=assignments,
        metavar="A=0.5,...",
        help="the prior probability that each of these inputs is in the model",
    )
    add(
        "--information",
        type=float,
        default=0.01,
        metavar="K",
        help="the weight of the prior on an included effect, in observations (default: 0.01)",
    )
    add(
        "--errors",
        choices=["gaussian", "student"],
        default="gaussian",
        help="the distribution of the errors; student resists outliers (default: gaussian)",
    )
    add("--method", choices=["auto", "metropolis", "nuts", "gibbs"], default="auto")
    _chains(add)
    add(
        "--event",
        metavar="DATE",
        help="an event's first period: fit the periods before it, and estimate its effect",
    )
    add("--event-end", metavar="DATE", help="the last period to count in the event's effect")
    add(
        "--without",
        type=assignments,
        metavar="A=0,...",
        help="the levels that these inputs would have had without the event",
    )


def _chains(add: Callable[..., Any]) -> None:
    add("--chains", type=int, default=4, metavar="N", help="the number of MCMC chains (default: 4)")
    add(
        "--warmup",
        type=int,
        metavar="N",
        help="draws of each chain to discard as warm-up (default: 500, or 200 in mix)",
    )
    add(
        "--draws",
        type=int,
        metavar="N",
        help="draws of each chain to keep (default: 1000; in mix, 500 to 3000)",
    )
    add(
        "--target-accept",
        type=float,
        metavar="P",
        help="the acceptance rate that NUTS is tuned to (default: 0.85, or 0.95 in mix)",
    )
    add(
        "--max-tree-depth",
        type=int,
        metavar="N",
        help="the most times that NUTS doubles a trajectory (default: 7)",
    )
    add("--seed", type=int, default=0, metavar="N", help="seed of the draws (default: 0)")


def _mix(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "mix", "Unless --season is given, the season's length follows from the dates."
    ).add_argument
    add(
        "--saturation",
        type=texts,
        default="hill",
        metavar="CURVE|A=CURVE,...",
        help="the saturation curve: hill, logistic, michaelis_menten, power or log (default: hill)",
    )
    add(
        "--adstock",
        type=texts,
        default={},
        metavar="KIND|A=KIND,...",
        help="the shape of carry-over: geometric, delayed, weibull or binomial (default: either "
        "of the first two)",
    )
    add(
        "--order",
        choices=["either", "adstock_first", "saturation_first"],
        default="either",
        help="the order in which adstock and saturation apply (default: the data weigh both)",
    )
    add(
        "--effects",
        choices=["either", "additive", "multiplicative"],
        default="either",
        help="whether effects grow with demand (default: the data weigh both)",
    )
    add(
        "--form",
        choices=["current", "0.1"],
        default="current",
        help="0.1 gives the model of dynmkt 0.1",
    )
    add("--holidays", metavar="COUNTRY", help="add a calendar of holidays, such as US or DE-BY")
    shared_flags.counts(add)
    add("--organic", default="", metavar="A,B", help="unpaid channels, which no plan buys")
    add("--levers", default="", metavar="C,D", help="controls that are never shrunk, such as price")
    add(
        "--frequency",
        type=texts,
        default={},
        metavar="A=COL,...",
        help="the frequency column of each channel that is measured as reach, such as "
        "'*_reach=*_frequency'",
    )
    add("--value", type=plain, metavar="V", help="the money that one unit of the outcome is worth")
    shared_flags.cost_columns(add)
    add("--delayed", default="", metavar="A,B", help="channels whose effect may peak later")
    add("--drift", default="", metavar="A,B", help="channels whose effect drifts over time")
    add(
        "--synergy",
        type=couples,
        default=(),
        metavar="A:B,...",
        help="pairs of channels that bring more together than apart",
    )
    add(
        "--roi",
        type=ranges,
        default={},
        metavar="A=1:4,...",
        help="the prior 90%% range of each channel's ROI",
    )
    add(
        "--marginal-roi",
        type=ranges,
        default={},
        metavar="A=1:2,...",
        help="the prior 90%% range of each channel's marginal ROI",
    )
    add(
        "--share",
        type=ranges,
        default={},
        metavar="A=0.02:0.1,...",
        help="the prior 90%% range of each channel's share of the outcome",
    )
    add("--show-priors", action="store_true", help="show what the priors expect, and fit nothing")
    add("--allow-negative", action="store_true", help="let effects be negative")
    add("--no-season", action="store_true", help="leave the season out")
    add("--region-size", metavar="COL", help="each region's size (default: its mean outcome)")
    add("--rates", default="", metavar="A,B", help="channels measured per head, such as GRPs")
    add("--separate", action="store_true", help="do not pool the series")
    add(
        "--lifts",
        metavar="FILE",
        help="a table of lift tests, with the columns channel, change, lift and se",
    )
    add = command.add_argument_group("posterior").add_argument
    add(
        "--quick",
        action="store_true",
        help="approximate the posterior by a normal at its mode, which is faster than MCMC",
    )
    add(
        "--stress", action="store_true", help="also refit with less data, noisy spend and a placebo"
    )
    add(
        "--errors",
        choices=["gaussian", "student"],
        default="gaussian",
        help="the distribution of the errors; student resists outliers (default: gaussian)",
    )
    add(
        "--expected-size",
        type=float,
        metavar="N",
        help="select among the controls, expecting this many to matter",
    )
    _chains(add)


def _wearout(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("wear-out", "Each of --media is a theme.").add_argument
    add(
        "--competitor",
        metavar="COL",
        help="rivals' advertising, which affects the rate of forgetting",
    )
    add("--emotional", default="", metavar="A,B", help="the themes with an emotional appeal")
    add("--instruments", default="", metavar="C,D", help="columns that move price and not demand")
    add(
        "--price",
        metavar="COL",
        help="the control that the instruments move (default: price, or the first control)",
    )
    add(
        "--variant",
        type=int,
        default=7,
        choices=range(1, 8),
        help="which of the seven models of Bruce (2008) to fit (default: 7)",
    )
    add("--forgetting", choices=["constant", "dynamic"], help="in place of the variant's")
    add("--pooling", choices=["none", "common", "pairwise"], help="in place of the variant's")
    add("--interaction", action=argparse.BooleanOptionalAction, help="in place of the variant's")
    add("--repetition", choices=["linear", "log"], default="linear", help="how spend wears out")
    add = command.add_argument_group("posterior").add_argument
    add("--method", choices=["auto", "nuts", "pmmh", "particle_gibbs"], default="auto")
    add(
        "--particles",
        type=int,
        metavar="N",
        help="the number of particles that correct the filter, or 0 for none (default: as many as "
        "are needed)",
    )
    _chains(add)


def _diffusion(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("diffusion").add_argument
    add("--market-size", metavar="GUESS", help="a guess of total sales, or the column of guesses")
    add(
        "--guess",
        type=assignments,
        default={},
        metavar="q=0.04,...",
        help="the prior medians of other parameters",
    )
    add(
        "--spread",
        type=assignments,
        default={},
        metavar="market_size=0.2,...",
        help="the prior standard deviation of each parameter's logarithm; 0 means known",
    )
    add("--drift", metavar="NAME,...", help="what drifts, or none (default: p, q, size and media)")
    add("--filter", choices=["extended", "iterated", "cubature", "unscented"], default="extended")
    methods = [
        "last",
        "auto",
        "mean",
        "chebyshev",
        "pool",
        "reverting",
        "draws",
        "spline",
        "var",
        "koyck",
    ]
    add(
        "--extension",
        choices=methods,
        default="last",
        help="how a forecast extends the parameters that drift (default: last)",
    )
    add(
        "--degree",
        type=int,
        metavar="N",
        help="the degree of the Chebyshev extension (default: chosen by validation, from 0 to 2)",
    )
    add(
        "--periods",
        type=int,
        metavar="N",
        help="the number of periods to forecast (default: 12 if monthly)",
    )
    add("--seed", type=int, default=0, metavar="N", help="seed of the intervals (default: 0)")


def _search(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("search").add_argument
    add(
        "--starts",
        type=assignments,
        metavar="NAME=V,...",
        help="extra starting values for the optimiser",
    )
    add("--bounds", type=ranges, metavar="NAME=0:1,...", help="keep estimates in these ranges")


def _method(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("method", "The default is the Kalman filter alone.")
    add = group.add_mutually_exclusive_group().add_argument
    add("--robust", action="store_true", help="fit the minimax filter too, and say which to trust")
    add(
        "--kappa",
        type=float,
        metavar="K",
        help="use the minimax fit at this conservatism, from 0 (Kalman) to 1 (the most robust)",
    )
    add(
        "--gamma",
        type=float,
        metavar="G",
        help="use the minimax fit at this gamma, in the units of the outcome's variance",
    )
    add = group.add_argument
    add("--method", choices=["newton", "em", "bhhh"], default="newton", help="the optimiser")
    add(
        "--panel",
        choices=list("ABCD"),
        help="the method to report: A is Kalman and C minimax, and B and D add sandwich errors "
        "(default: chosen by the residual tests)",
    )
    add("--hold-variances", action="store_true", help="keep the Kalman variances in minimax fits")
    add(
        "--path-points",
        type=int,
        default=20,
        metavar="N",
        help="how many values of gamma to fit (default: 20)",
    )
    add(
        "--bootstrap",
        type=int,
        default=100,
        metavar="N",
        help="replicates behind the intervals of panels C and D, or 0 for none (default: 100)",
    )
    add(
        "--draws",
        type=int,
        default=10_000,
        metavar="N",
        help="draws for the intervals of derived quantities, such as half-lives (default: 10000)",
    )
    add(
        "--seed",
        type=int,
        default=0,
        metavar="N",
        help="seed of the bootstrap and of those draws (default: 0)",
    )
    add("--precision", choices=["float64", "float32"], default="float64")
