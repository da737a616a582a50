"""What each command does with its flags."""

import json
import sys
from argparse import Namespace
from typing import Any

import pandas as pd

from dynmkt import workflow
from dynmkt.cli.about import describe
from dynmkt.data import panel, read
from dynmkt.data.provinces import demo_data
from dynmkt.data.text import split_names
from dynmkt.errors import InputError, require_integer, suggestion
from dynmkt.models import BSTS, Bass, MarketingMix, NerloveArrow, Wearout
from dynmkt.report import sheets, text
from dynmkt.workflow.analysis import export, scenarios
from dynmkt.workflow.jobs import manifest, output
from dynmkt.workflow.spec import usage

_OF_FILES = "sheet encoding delimiter decimal header_row"
_OF_CHAINS = "chains warmup draws target_accept max_tree_depth"
_SIMULATED = (
    "These data are simulated: five provinces, from the estimates in Table 1 of Rubel and Naik "
    "(2017).\nThe paper's own data are private.\n"
)


def demo(args: Namespace) -> int:
    require_integer("seed", args.seed, 0)
    _check_out(args, "fit")
    print(_SIMULATED, file=sys.stderr if args.json else sys.stdout, flush=True)
    result = workflow.fit(
        NerloveArrow(y="donations", media=("radio", "calls"), intercept=False),
        demo_data(args.seed),
        date="week",
        by="province",
        robust=True,
        holdout=52,
        progress=args.progress,
    )
    return _finish(result, args)


def fit(args: Namespace) -> int:
    data, terms, options = _job(args)
    model = NerloveArrow(**terms, intercept=not args.no_intercept)
    options |= _flags(args, "robust kappa gamma panel hold_variances path_points precision")
    options |= _flags(args, "method draws starts bounds")
    shared = split_names(args.shared, [p.name for p in model.parameters()])
    return _finish(workflow.fit(model, data, shared=shared, **options), args)


def bsts(args: Namespace) -> int:
    data, terms, options = _job(args)
    model = BSTS(**terms, trend=args.trend, form=args.form)
    options |= _flags(args, f"expected_size inclusion information errors method {_OF_CHAINS}")
    options["forced"] = split_names(args.forced, data.columns)
    if args.event is None:
        if args.event_end is not None or args.without:
            raise InputError("--event-end and --without describe an event. Give --event too.")
        return _finish(workflow.sample(model, data, **options), args)
    period = {"start": args.event, "end": args.event_end, "without": args.without}
    impact = workflow.impact(model, data, **period, **options)
    return _finish(impact.posterior, args, impact)


def diffusion(args: Namespace) -> int:
    data, terms, options = _job(args)
    size, drift = args.market_size, args.drift
    if args.periods is not None:  # before the fit, which the forecast would otherwise wait for
        columns = len(terms["media"]) + len(terms["controls"])
        panel.check_ahead(args.periods, "periods", scenarios.MOST_PERIODS, 1, columns)
    if size is not None and size not in data.columns:
        try:
            size = float(size)
        except ValueError:
            hint = suggestion(size, data.columns)
            raise InputError(
                f"--market-size {size} is no plain number, and no column.{hint}"
            ) from None
    if drift is not None:
        drift = () if drift == "none" else split_names(drift, data.columns)
    model = Bass(**terms, market_size=size, drift=drift, **_flags(args, "guess spread filter"))
    result = workflow.fit(model, data, **options, **_flags(args, "extension degree starts bounds"))
    assert isinstance(result, workflow.DriftingFit)
    return _finish(result.showing(args.periods), args)


def mix(args: Namespace) -> int:
    data, terms, options = _job(args)
    if args.no_season and args.season is not None:
        raise InputError("Give only one of --season and --no-season.")
    terms["season"] = "auto" if args.season is None and not args.no_season else args.season
    terms |= _flags(args, "saturation cost_columns synergy roi region_size adstock order effects")
    terms |= _flags(args, "form holidays frequency value marginal_roi share")
    terms |= {
        name: split_names(getattr(args, name), data.columns)
        for name in ("delayed", "drift", "rates", "organic", "levers")
    }
    model = MarketingMix(**terms, positive=not args.allow_negative, pooled=not args.separate)
    if args.show_priors:
        return _show_priors(args, model, data, options)
    options |= _flags(args, f"errors expected_size lifts stress {_OF_CHAINS}")
    method = "laplace" if args.quick else "auto"
    return _finish(workflow.sample(model, data, method=method, **options), args)


def _show_priors(args: Namespace, model: MarketingMix, data: Any, options: dict[str, Any]) -> int:
    from dynmkt.report import plots  # loads matplotlib

    running = ("progress", "executor", "chunk_size", "checkpoint")
    shown = workflow.priors(model, data, **{k: v for k, v in options.items() if k not in running})
    rows = export.rows(dict(sheets.flatten(shown.table).items()))
    print(json.dumps({"priors": rows}, allow_nan=False) if args.json else shown.summary())
    if args.out is not None:
        files = {"priors.csv": sheets.to_csv(shown.table), "priors.svg": plots.svg(shown.plot())}
        manifest.publish(args.out, files, "priors")
    return 0


def wearout(args: Namespace) -> int:
    data, terms, options = _job(args)
    terms |= _flags(args, "competitor price variant forgetting pooling interaction repetition")
    terms |= {n: split_names(getattr(args, n), data.columns) for n in ("emotional", "instruments")}
    options |= _flags(args, f"method particles {_OF_CHAINS}")
    return _finish(workflow.sample(Wearout(**terms), data, **options), args)


def _flags(args: Namespace, names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names.split()}


def _job(args: Namespace) -> tuple[pd.DataFrame, dict[str, Any], dict[str, Any]]:
    """What the commands that fit share: the data, the model's terms and the call's options."""
    _check_out(args, "fit", args.file, args.spend_file, getattr(args, "lifts", None))
    data = _read(args.file, args)
    terms = _flags(
        args, "y lag season harmonics log" + " response response_scale" * ("response" in args)
    )
    terms |= {
        name: split_names(getattr(args, name), data.columns) for name in ("media", "controls")
    }
    options = _flags(args, "date date_format sum_to repeats channel amount holdout gaps")
    options |= _flags(args, "seed progress executor chunk_size checkpoint fixed")
    options |= {name: split_names(getattr(args, name), data.columns) for name in ("by", "money")}
    if args.spend_file is not None or args.spend_sheet is not None:
        reading = {"sheet": args.spend_sheet, "encoding": args.encoding, "decimal": args.decimal}
        try:
            options["spend_table"] = read(args.spend_file or args.file, **reading)
        except InputError as error:
            raise InputError(str(error).replace("--sheet", "--spend-sheet")) from None
    return data, terms, options


def forecast(args: Namespace) -> int:
    if args.future is None and args.periods is None:
        raise InputError("Give --future FILE or --periods N.")
    _check_out(args, "forecast", args.future)
    result = workflow.load(args.saved)
    table = result.forecast(
        _future(args),
        periods=args.periods,
        spend=args.spend,
        parameter_uncertainty=args.parameter_uncertainty,
    )
    if args.out is not None:
        manifest.publish(args.out, {"forecast.csv": sheets.to_csv(table)}, "forecast")
    if args.json:
        print(json.dumps(export.forecast_to_dict(result._analysis, table), allow_nan=False))
    else:
        print(text.forecast(table))
    return 0


def plan(args: Namespace) -> int:
    _check_out(args, "plan", args.future)
    passed = ("margin", "target", "budget", "reach", "periods", "cost", "bounds", "pin", "risk")
    passed += ("max_sd", "frontier", "discount", "asymmetry", "horizon", "reallocate")
    future = _future(args)
    result = workflow.plan(
        workflow.load(args.saved), future=future, **{name: getattr(args, name) for name in passed}
    )
    if args.out is not None:
        result.write(args.out)
    print(json.dumps(result.to_dict(), allow_nan=False) if args.json else result.summary())
    return 0


def about(args: Namespace) -> int:
    report, passed = describe()
    print(report)
    return 0 if passed else 1


def _read(path: str, args: Namespace) -> pd.DataFrame:
    return read(path, **_flags(args, _OF_FILES))


def _future(args: Namespace) -> pd.DataFrame | None:
    given = [name for name, value in _flags(args, _OF_FILES).items() if value is not None]
    need = usage.Need(lambda args: args.future, "no file was given with --future", harmless=True)
    usage.check_options(given, dict.fromkeys(given, need), args)
    return None if args.future is None else _read(args.future, args)


def _check_out(args: Namespace, owner: str, *inputs: str | None) -> None:
    if args.out is not None:
        output.check_folder(args.out)
        manifest.protect(args.out, owner, filter(None, inputs))


def _finish(result: workflow.Result, args: Namespace, event: workflow.Impact | None = None) -> int:
    fitted, shown = "ok" in set(result.series["status"]), event or result
    printed = json.dumps(shown.to_dict(), allow_nan=False) if args.json else shown.summary()
    folder, where = args.out if fitted else None, None
    try:
        print(printed, flush=True)
    finally:  # a reader such as head may have gone
        if folder is not None:
            where = shown.write(folder)
    if where is not None:
        print(f"\nThe report is {where}", file=sys.stderr if args.json else sys.stdout)
    return 0 if fitted else 1
