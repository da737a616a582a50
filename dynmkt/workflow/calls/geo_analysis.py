"""`dm.geo.analyse`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dynmkt.errors import InputError, counted, listing, require_integer, require_positive
from dynmkt.experiments.counterfactual import LEAST_HISTORY
from dynmkt.runtime.progress import doing
from dynmkt.workflow.geo import checks, effects, regions, schedule
from dynmkt.workflow.results.geo import Experiment


def analyse(
    data: Any,
    *,
    y: str,
    by: Any,
    treated: Any,
    start: Any,
    end: Any = None,
    date: Any = None,
    cooldown: int = 0,
    spend: float | str | Mapping[str, float] | None = None,
    channel: str | Mapping[str, str] | None = None,
    value: float = 1.0,
    exclude: Any = (),
    date_format: str | None = None,
    sum_to: str | None = None,
    repeats: str = "error",
    seed: int = 0,
    progress: bool | None = None,
) -> Experiment:
    """Measure the lift of a geo experiment, against a counterfactual from the untreated regions.

    The counterfactual is a state-space model, and placebos in other regions and in earlier periods
    check its interval. docs/explanation/geo.md describes the method.

    Args:
        data: A DataFrame or the path of a file, with a row for each region and period.
        y, by, date: The columns of the outcome, the regions and the dates. The dates are found if
            they are not named.
        treated: The regions whose spend was changed, or several cells of them by name, such as
            {"double": ["Leeds", "York"], "dark": ["Hull"]}.
        start, end: The first and the last period of the test, as dates or period numbers. For
            staggered tests, give a dictionary by region or cell. By default the test runs until
            only the cool-down is left.
        cooldown: The periods after the end in which carry-over still counts as lift.
        spend: The money that the test added in all, which is negative for a cut, or a dictionary
            of that by cell. Or it names the column of spend, and the change is worked out.
        channel: The tested channel's column in a marketing mix, or a dictionary by cell. The
            default is the column of spend.
        value: The money that one unit of the outcome is worth, for the incremental ROAS.
        exclude: Regions to leave out of the controls, such as those that the campaign spilt into.
        date_format, sum_to, repeats, progress: As for `dm.fit`.
        seed: The seed that groups the controls for placebos.

    Returns:
        An `Experiment`, with the lift, the relative lift and the incremental ROAS.

    Example:
        >>> test = dm.geo.analyse(
        ...     dm.geo.demo_data(), y="sales", by="city", treated=["Leeds", "Bristol", "Glasgow"],
        ...     start="2025-03-01", end="2025-03-28", cooldown=7, spend="video",
        ... )
        >>> whole = test.totals.loc["all"]
        >>> bool(whole["iroas_lower"] < 2 < whole["iroas_upper"])
        True
    """
    require_integer("seed", seed, 0)
    require_positive("value", value)
    if channel is not None and spend is None:
        raise InputError(
            "channel turns the result into a lift test for a marketing mix, which needs the spend "
            "too. Give spend, or leave channel out."
        )
    column = spend if isinstance(spend, str) else None
    layout = {"date": date, "date_format": date_format, "sum_to": sum_to, "repeats": repeats}
    with doing("Measuring the lift", progress):
        panel = regions.read(data, y, by, column, **layout)
        treatments = schedule.read(panel, treated, start, end, cooldown)
        channels = schedule.by_cell(treatments, channel or column, "channel")
        controls = _controls(panel, treatments, exclude)
        extra = schedule.extra_spend(panel, treatments, controls, spend)
        trial = effects.Trial(panel, treatments, controls, extra, value, seed)
        totals = effects.totals(trial)
        tables = {
            "totals": totals,
            "effects": effects.by_period(trial),
            "comparison": effects.comparison(trial, totals.iloc[0]),
            "placebos": effects.placebos(trial),
            "checks": checks.run(trial, totals),
        }
        if channel or column:
            tables["lifts"] = effects.lift_tests(trial, channels)
    facts = {
        "treated": panel.named(trial.regions[len(controls) :]),
        "controls": panel.named(controls),
        "cooldown": max(treatment.stop - treatment.end for treatment in treatments),
        "value": float(value),
        "widening": trial.measured.widening,
    }
    return Experiment(panel.about | facts, tables)


def _controls(
    panel: regions.RegionPanel, treatments: list[schedule.Treatment], exclude: Any
) -> Any:
    treated = np.concatenate([treatment.regions for treatment in treatments])
    if len(both := np.intersect1d(treated, excluded := panel.find(exclude, "exclude"))):
        raise InputError(f"{listing(panel.named(both))} is both treated and excluded. Choose one.")
    start, stop = min(t.start for t in treatments), max(t.stop for t in treatments)
    others = np.setdiff1d(np.arange(len(panel.names)), np.append(treated, excluded))
    controls = panel.usable(others, [slice(start), slice(start, stop)])
    is_seen: Any = ~np.isnan(panel.y)
    shared = [is_seen[t.regions].any(axis=0) & is_seen[controls].any(axis=0) for t in treatments]
    if not all(
        is_shared[: t.start].sum() >= LEAST_HISTORY and is_shared[t.start : t.stop].any()
        for is_shared, t in zip(shared, treatments, strict=True)
    ):
        raise InputError(
            f"There is no usable control among the {counted(len(panel.names), 'region')} in "
            f"'{panel.by}'. A control is a region that was not treated or excluded, and has an "
            "outcome that varies, on the treated regions' dates before the test and during it."
        )
    return controls
