"""`dynmkt demo`: examples on simulated data."""

import sys
from argparse import Namespace
from pathlib import Path

from dynmkt import workflow
from dynmkt.cli.output import check_out, deliver, finish
from dynmkt.data import demo_data, demo_mix_data
from dynmkt.data.shop import CHANNELS
from dynmkt.errors import require_integer
from dynmkt.models import MarketingMix, NerloveArrow
from dynmkt.report import sheets
from dynmkt.report.formats import wrap
from dynmkt.workflow.jobs import manifest

_PROVINCES = (
    "These data are simulated: five provinces, from the estimates in Table 1 of Rubel and Naik "
    "(2017).\nThe paper's own data are private. For a marketing mix, run: dynmkt demo mix\n"
)
_LABELS = {"tv_spend": "TV", "price": "Price"}
_LABELS |= {f"{name}_spend": name.title() for name in ("search", "social", "radio", "print")}
_GROUPS = {"search_spend": "Digital", "social_spend": "Digital"}
_QUARTER = 13


def demo(args: Namespace) -> int:
    require_integer("seed", args.seed, 0)
    check_out(args, "fit")
    return _mix(args) if args.example == "mix" else _robust(args)


def _robust(args: Namespace) -> int:
    print(_PROVINCES, file=sys.stderr if args.json else sys.stdout, flush=True)
    result = workflow.fit(
        NerloveArrow(y="donations", media=("radio", "calls"), intercept=False),
        demo_data(args.seed),
        date="week",
        by="province",
        robust=True,
        holdout=52,
        progress=args.progress,
    )
    return finish(result, args)


def _mix(args: Namespace) -> int:
    """An analyst's quarter. Each step is shown under the command that does it."""
    newer, stream = demo_mix_data(args.seed), sys.stderr if args.json else sys.stdout
    data = newer.iloc[:-_QUARTER].copy()
    newer.loc[len(data) - 2 : len(data) - 1, "sales"] += 9000  # late orders restate two weeks
    files = {"shop.csv": sheets.to_csv(data), "shop_newer.csv": sheets.to_csv(newer)}
    first, second = manifest.publish(args.out, files, "demo").values()
    truth = ", ".join(f"{_LABELS[name]} {terms[-1]:g}" for name, terms in CHANNELS.items())
    print(wrap(f"These data are simulated: a shop whose true ROIs are {truth}."), file=stream)

    def step(title: str, command: str, text: str) -> None:
        print(f"\n== {title} ==\n$ dynmkt {command}\n\n{text}", file=stream, flush=True)

    model, folder = MarketingMix("sales", media="*_spend", controls="price"), Path(args.out)
    options = {"money": "*", "holdout": _QUARTER, "labels": _LABELS, "groups": _GROUPS}
    columns = f"{first} --y sales --media '*_spend' --controls price --money '*' --holdout 13"
    step("1. Check the data", f"check {columns}", workflow.check(model, data, **options).summary())
    fit = workflow.fit(model, data, **options, seed=args.seed, progress=args.progress)
    named = "--labels tv_spend=TV,... --groups search_spend=Digital,..."
    step("2. Fit", f"mix {columns} \\\n    {named} --quick --out {folder}", fit.brief())
    returns = workflow.returns(fit, every="quarter", start="2024-Q3")
    step("3. Returns", f"returns {folder} --every quarter --start 2024-Q3", returns.summary())
    why = workflow.explain(fit)
    step("4. Explain the year", f"explain {folder}", why.summary())
    plan = workflow.plan(fit, change="-30%:+30%", periods=52)
    step("5. Plan", f"plan {folder} --change '*=-30%:+30%' --periods 52", plan.brief())
    refreshed = workflow.refresh(fit, newer, progress=args.progress)
    step("6. A quarter later", f"refresh {folder} {second}", refreshed.summary())
    deliver(args, "fit", fit, lambda: fit.summary() if args.verbose else "")
    return 0
