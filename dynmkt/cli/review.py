"""The commands that come before and after a fit."""

import json
from argparse import Namespace

from dynmkt import workflow
from dynmkt.cli import config, inputs
from dynmkt.cli.inputs import flags
from dynmkt.cli.output import check_out, deliver, shown
from dynmkt.data.text import split_names
from dynmkt.errors import InputError
from dynmkt.models import MarketingMix
from dynmkt.report import sheets, text
from dynmkt.workflow.analysis import export
from dynmkt.workflow.calls.estimating import opened
from dynmkt.workflow.jobs import manifest

_OF_PLANS = (
    "margin target budget reach reallocate periods cost bounds pin risk max_sd frontier discount "
    "asymmetry horizon change totals reference keep_pattern min_roi min_marginal_roi curve"
)


def check(args: Namespace) -> int:
    check_out(args, "check", args.file, args.spend_file)
    data, terms, options = inputs.data(args)
    organic = split_names(args.organic, data.columns)
    model = MarketingMix(**terms, **flags(args, "cost_columns family exposure"), organic=organic)
    result = workflow.check(model, data, **options)
    deliver(args, "check", result, result.summary)
    return 0


def returns(args: Namespace) -> int:
    check_out(args, "returns")
    result = workflow.returns(inputs.saved(args), **flags(args, "every start end horizon"))
    deliver(args, "returns", result, lambda: result.summary(args.per_series))
    return 0


def explain(args: Namespace) -> int:
    check_out(args, "explain")
    result = workflow.explain(inputs.saved(args), **flags(args, "period against"))
    deliver(args, "explain", result, result.summary)
    return 0


def plan(args: Namespace) -> int:
    check_out(args, "plan", args.future, args.scenarios)
    future, scenarios = inputs.future(args), args.scenarios
    if isinstance(scenarios, str) and future is None and not scenarios.lower().endswith(".toml"):
        scenarios = inputs.table(scenarios, args)
    options = flags(args, _OF_PLANS)
    result = workflow.plan(inputs.saved(args), future=future, scenarios=scenarios, **options)
    deliver(args, "plan", result, result.summary if args.verbose else result.brief)
    return 0


def refresh(args: Namespace) -> int:
    check_out(args, "fit", args.file, args.spend_file)
    earlier, data = inputs.saved(args), inputs.table(args.file, args)
    options = flags(args, inputs.RUNNING)
    result = workflow.refresh(earlier, data, spend_table=inputs.spend_table(args), **options)

    def summary() -> str:
        unsaved = "\n\nNothing is saved. To keep the new fit, add --out." * (args.out is None)
        more = f"\n\n{shown(result.fit, True)}" if args.verbose else ""
        return result.summary() + more + unsaved

    deliver(args, "fit", result, summary)
    return 0


def forecast(args: Namespace) -> int:
    if args.future is None and args.periods is None:
        raise InputError("Give --future FILE or --periods N.")
    check_out(args, "forecast", args.future)
    result = opened(args.saved)
    options = flags(args, "periods spend parameter_uncertainty")
    table = result.forecast(inputs.future(args), **options)
    if args.out is not None:
        manifest.publish(args.out, {"forecast.csv": sheets.to_csv(table)}, "forecast")
        config.write(args, "forecast")
    if args.json:
        print(json.dumps(export.forecast_to_dict(result._analysis, table), allow_nan=False))
    else:
        print(text.forecast(table))
    return 0
