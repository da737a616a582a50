"""The commands that fit a model."""

import json
from argparse import Namespace
from typing import Any

from dynmkt import workflow
from dynmkt.cli import config
from dynmkt.cli.inputs import flags, job
from dynmkt.cli.output import finish
from dynmkt.data import panel
from dynmkt.data.text import split_names
from dynmkt.errors import InputError, suggestion
from dynmkt.models import (
    ARIMA,
    BSTS,
    Auto,
    Bass,
    Level,
    MarketingMix,
    NerloveArrow,
    Season,
    Structural,
    Trend,
    Wearout,
)
from dynmkt.report import sheets
from dynmkt.workflow.analysis import export, scenarios
from dynmkt.workflow.jobs import manifest

_OF_CHAINS = "chains warmup draws target_accept max_tree_depth"


def fit(args: Namespace) -> int:
    data, terms, options = job(args)
    model = NerloveArrow(**terms, intercept=not args.no_intercept)
    options |= flags(args, "robust kappa gamma panel hold_variances path_points precision")
    options |= flags(args, "method draws starts bounds bootstrap")
    names = [p.name for p in model.parameters()]
    shared = split_names(args.shared, names)
    options["pooled"] = args.pooled == "*" or split_names(args.pooled, names)
    return finish(workflow.fit(model, data, shared=shared, **options), args)


def bsts(args: Namespace) -> int:
    data, terms, options = job(args)
    model = BSTS(**terms, trend=args.trend, form=args.form)
    options |= flags(args, f"expected_size inclusion information errors method {_OF_CHAINS}")
    options["forced"] = split_names(args.forced, data.columns)
    if args.event is None:
        if args.event_end is not None or args.without:
            raise InputError("--event-end and --without describe an event. Give --event too.")
        return finish(workflow.sample(model, data, **options), args)
    period = {"start": args.event, "end": args.event_end, "without": args.without}
    impact = workflow.impact(model, data, **period, **options)
    return finish(impact.posterior, args, impact)


def diffusion(args: Namespace) -> int:
    data, terms, options = job(args)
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
                f"--market-size {size} is neither a plain number nor a column.{hint}"
            ) from None
    if drift is not None:
        drift = () if drift == "none" else split_names(drift, data.columns)
    model = Bass(**terms, market_size=size, drift=drift, **flags(args, "guess spread filter"))
    result = workflow.fit(model, data, **options, **flags(args, "extension degree starts bounds"))
    assert isinstance(result, workflow.DriftingFit)
    return finish(result.showing(args.periods), args)


def structural(args: Namespace) -> int:
    data, terms, options = job(args)
    seasons, harmonics = terms.pop("season"), terms.pop("harmonics")
    if args.no_season and seasons:
        raise InputError("Give only one of --season and --no-season.")
    if harmonics is not None and not seasons:
        raise InputError(
            "--harmonics sets the number of sine waves in a season, so give --season too."
        )
    blocks: list[Any] = [Auto(None if args.no_season else seasons or "auto")]
    if args.trend != "auto":
        trends = {"level": [Level()], "slope": [Trend()], "damped": [Trend(damped=True)]}
        blocks = trends.get(args.trend, [])
        blocks += [Season(n, harmonics if n == max(seasons) else None) for n in seasons or ()]
    elif args.arima or harmonics:
        raise InputError(
            "The automatic structure chooses its own ARIMA errors and harmonics. To set --arima "
            "or --harmonics, give --trend too."
        )
    if args.arima:
        if len(args.arima) != 3:
            raise InputError("--arima takes three orders, such as 1,0,1.")
        blocks.append(ARIMA(*args.arima))
    model = Structural(**terms, blocks=blocks, **flags(args, "family exposure holidays"))
    return finish(workflow.fit(model, data, **options, **flags(args, "starts bounds")), args)


def mix(args: Namespace) -> int:
    data, terms, options = job(args)
    if args.no_season and args.season is not None:
        raise InputError("Give only one of --season and --no-season.")
    terms["season"] = "auto" if args.season is None and not args.no_season else args.season
    terms |= flags(args, "saturation cost_columns synergy roi region_size adstock order effects")
    terms |= flags(args, "form holidays frequency value marginal_roi share family exposure")
    terms |= {
        name: split_names(getattr(args, name), data.columns)
        for name in ("delayed", "drift", "rates", "organic", "levers")
    }
    model = MarketingMix(**terms, positive=not args.allow_negative, pooled=not args.separate)
    if args.show_priors:
        if args.xlsx:
            raise InputError("--show-priors writes no workbook. Leave --xlsx out.")
        return _show_priors(args, model, data, options)
    options |= flags(args, f"errors expected_size lifts stress {_OF_CHAINS}")
    method = "laplace" if args.quick else "auto"
    return finish(workflow.sample(model, data, method=method, **options), args)


def _show_priors(args: Namespace, model: MarketingMix, data: Any, options: dict[str, Any]) -> int:
    from dynmkt.report import plots  # loads matplotlib

    running = ("progress", "executor", "chunk_size", "checkpoint")
    if args.json:  # which keeps the columns' own names
        running += ("labels",)
    shown = workflow.priors(model, data, **{k: v for k, v in options.items() if k not in running})
    rows = export.rows(dict(sheets.flatten(shown.table).items()))
    print(json.dumps({"priors": rows}, allow_nan=False) if args.json else shown.summary())
    if args.out is not None:
        files = {"priors.csv": sheets.to_csv(shown.table), "priors.svg": plots.svg(shown.plot())}
        manifest.publish(args.out, files, "priors")
        config.write(args, "priors")
    return 0


def wearout(args: Namespace) -> int:
    data, terms, options = job(args)
    terms |= flags(args, "competitor price variant forgetting pooling interaction repetition")
    terms |= {n: split_names(getattr(args, n), data.columns) for n in ("emotional", "instruments")}
    options |= flags(args, f"method particles {_OF_CHAINS}")
    return finish(workflow.sample(Wearout(**terms), data, **options), args)
