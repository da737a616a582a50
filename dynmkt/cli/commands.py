"""What each command does with its flags."""

import json
import sys
from argparse import Namespace
from collections.abc import Iterable

from dynmkt import workflow
from dynmkt.data import read
from dynmkt.data.provinces import simulate_provinces
from dynmkt.models import NerloveArrow
from dynmkt.workflow.options import whole

_SIMULATED = (
    "These data are simulated: five provinces, from the estimates in Table 1 of Rubel and Naik "
    "(2017).\nThe paper's own data are private.\n"
)


def demo(args: Namespace) -> int:
    whole("seed", args.seed, 0)
    print(_SIMULATED, file=sys.stderr if args.json else sys.stdout, flush=True)
    result = workflow.fit(
        NerloveArrow(y="donations", media=("radio", "calls"), intercept=False),
        simulate_provinces(args.seed),
        date="week",
        by="province",
        robust=True,
        holdout=52,
        progress=args.progress,
    )
    return _finish(result, args)


def fit(args: Namespace) -> int:
    data = read(args.file)
    model = NerloveArrow(
        y=args.y,
        media=_columns(args.media, data.columns),
        controls=_columns(args.controls, data.columns),
        response=args.response,
        response_scale=args.response_scale,
        lag=args.lag,
        intercept=not args.no_intercept,
    )
    passed = ("date", "holdout", "gaps", "robust", "kappa", "gamma", "panel", "hold_variances")
    passed += ("path_points", "draws", "seed", "precision", "progress")
    options = {name: getattr(args, name) for name in passed}
    by = _columns(args.by, data.columns)
    return _finish(workflow.fit(model, data, by=by, fixed=args.fix, **options), args)


def _columns(text: str, known: Iterable[str]) -> tuple[str, ...]:
    """Split a list at its commas, except for those inside the name of a known column."""
    parts, known, found = text.split(","), set(known), []
    while parts:
        size = next(
            (n for n in range(len(parts), 1, -1) if ",".join(parts[:n]).strip() in known), 1
        )
        found.append(",".join(parts[:size]).strip())
        parts = parts[size:]
    return tuple(filter(None, found))


def _finish(result: workflow.Fit, args: Namespace) -> int:
    print(json.dumps(result.to_dict(), allow_nan=False) if args.json else result.summary())
    return 0 if "ok" in set(result.series["status"]) else 1
