"""What a geo experiment found, in words, tables and charts."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.errors import counted
from dynmkt.report import event
from dynmkt.report.formats import Sheet, between, day, number, share, short, signed
from dynmkt.report.front import charts
from dynmkt.report.front.exhibits import Exhibit
from dynmkt.report.geo.story import Facts, Story, Tables, change, places

_VERDICTS = {
    "reliable": "Verdict: reliable. The result passes all {} checks.",
    "caution": "Verdict: caution. Use the result with care, as not all of its {} checks pass.",
    "unreliable": "Verdict: unreliable. Do not act on the result, as it fails some of {} checks.",
}
_DETECTABLE = 2.8  # standard errors, for a power of 80% at the 5% level


def story(facts: Facts, tables: Tables, verdict: str) -> Story:
    whole, checks = tables["totals"].iloc[0], tables["checks"]
    is_placebo = checks.index.str.startswith("placebos")
    passed = checks["message"][is_placebo & (checks["status"] == "pass")]
    return Story(
        f"A geo experiment on {facts['outcome']}",
        f"From {facts['source']}. The test ran from {day(whole.start)} to {day(whole.end)}, in "
        f"{counted(len(facts['treated']), 'region')} with {share(whole.market_share)} of the "
        "market.",
        verdict,
        [
            *_findings(facts, tables["totals"]),
            " ".join([_VERDICTS[verdict].format(len(checks)), *passed]),
        ],
        list(checks["message"][checks["status"] != "pass"]),
        list(_cards(facts, whole)),
        list(_remarks(facts, tables)),
        facts["notes"],
        list(_exhibits(facts, tables)),
        ["cells", "comparison"],
    )


def _interval(row: Any, name: str, shown: Any = short) -> str:
    return between(row[f"{name}_lower"], row[f"{name}_upper"], shown)


def _lift(row: Any) -> str:
    text = f"{signed(row.lift)} (95% interval {_interval(row, 'lift', signed)})"
    if np.isfinite(row.relative_lift_upper):  # It is not if the counterfactual could be nothing.
        text += f", or {change(row.relative_lift)} ({_interval(row, 'relative_lift', change)})"
    return f"{text}. {event.clarity(row.lift_lower, row.lift_upper, 'The outcome')}"


def _return(row: Any, subject: str) -> str:
    if not np.isfinite(row.iroas):
        return ""
    return (
        f" {subject} {'added' if row.spend > 0 else 'cut'} {number(abs(row.spend))} of spend, so "
        f"the incremental ROAS is {short(row.iroas)} ({_interval(row, 'iroas')})."
    )


def _findings(facts: Facts, totals: pd.DataFrame) -> Iterator[str]:
    outcome, whole, cells = facts["outcome"], totals.iloc[0], totals.iloc[1:]
    if (cells["lift"] > 0).any() and (cells["lift"] < 0).any():
        yield "The cells moved in opposite ways, so read each by itself. Their sum hides both."
    else:
        yield f"The lift in {outcome} is {_lift(whole)}"
    for cell, row in cells.iterrows() if len(cells) > 1 else ():
        yield f"In the cell '{cell}', the lift is {_lift(row)}{_return(row, 'It')}"
    after = f" and a cool-down of {counted(facts['cooldown'], facts['period'])}"
    since = "period " * (not isinstance(whole.start, pd.Timestamp)) + day(whole.start)
    text = (
        f"In {places(whole.regions, 6)}, from {since} to {day(whole.end)}"
        f"{after * bool(facts['cooldown'])}, {outcome} came to {number(whole.actual)}. Without the "
        f"test, the control regions point to {number(whole.counterfactual)}."
        + _return(whole, "The test")
    )
    is_unclear = (totals["lift_lower"] <= 0) & (totals["lift_upper"] >= 0)
    if is_unclear.all() and whole.counterfactual > 0:
        text += (
            " This does not show that there was no effect: the test could be counted on to detect "
            f"only one of about {_DETECTABLE * whole.lift_se / whole.counterfactual:.1%} or more."
        )
    yield text


def _cards(facts: Facts, whole: Any) -> Iterator[tuple[str, str, str]]:
    measures = {
        "lift": (f"Lift in {facts['outcome']}", signed),
        "relative_lift": ("Relative lift", change),
        "iroas": ("Incremental ROAS", short),
    }
    for name, (title, shown) in measures.items():
        if np.isfinite(whole[f"{name}_upper"]):
            error = shown(whole[f"{name}_se"]).lstrip("+")
            yield (
                title,
                shown(whole[name]),
                f"{_interval(whole, name, shown)}; standard error {error}",
            )


def _remarks(facts: Facts, tables: Tables) -> Iterator[str]:
    yield (
        "Every range is a 95% interval. The lift is the test's effect only if nothing else changed "
        "in the treated regions alone, and the campaign did not reach the controls."
    )
    if not facts["cooldown"]:
        yield "There is no cool-down, so any carry-over after the last date is not counted."
    if "lifts" in tables:
        yield "To calibrate a marketing mix, give it the table of lifts (lifts.csv) with --lifts."
    else:
        has_spend = tables["totals"]["spend"].notna().any()
        needed = "the channel" if has_spend else "the spend and the channel"
        yield f"For a lift test that calibrates a marketing mix, give {needed} too."


def _exhibits(facts: Facts, tables: Tables) -> Iterator[Exhibit]:
    if len(totals := tables["totals"]) > 2:
        lead = "Each cell is set against the same untreated regions."
        yield Exhibit("cells", "The lift in each cell", [lead], totals, _cells(totals))
    yield from _over_time(
        facts, tables["effects"], list(totals.index[: len(totals) * (len(totals) > 2) or 1])
    )
    yield _placebos(facts, tables)
    yield _comparison(facts, tables["comparison"])
    checks = tables["checks"]
    rows = [[str(n).replace("_", " ").capitalize(), *row] for n, *row in checks.itertuples()]
    sheet = Sheet(["Check", "Status", "Finding"], rows, (0, 2))
    yield Exhibit("checks", "Checks", ["The worst of these decides the verdict."], checks, sheet)


def _cells(totals: pd.DataFrame) -> Sheet:
    rows = [
        [
            str(cell),
            signed(row.lift),
            _interval(row, "lift", signed),
            change(row.relative_lift),
            _interval(row, "relative_lift", change),
            short(row.iroas),
            _interval(row, "iroas"),
        ]
        for cell, row in totals.iterrows()
    ]
    return Sheet(["Cell", "Lift", "Interval", "Relative", "Interval", "iROAS", "Interval"], rows)


def _over_time(facts: Facts, effects: pd.DataFrame, cells: list[str]) -> Iterator[Exhibit]:
    outcome, period = facts["outcome"], facts["period"]

    def figures(name: str, title: str, is_whole: bool = True) -> dict[str, charts.Figure]:
        drawn = {}
        for cell in cells:
            table = effects.loc[cell]
            table = table if is_whole else table[table["phase"] != "before"]
            band = table[[name, f"{name}_lower", f"{name}_upper"]]
            actual = table["actual"] if name == "counterfactual" else None
            drawn[cell] = charts.band_over_time(band, title, table["phase"], actual)
        return drawn

    before = effects.loc[cells[0]].query("phase == 'before'").dropna(subset="lift")
    inside = ((before["lift_lower"] <= 0) & (before["lift_upper"] >= 0)).mean()
    miss = before["lift"].abs().sum() / before["actual"].abs().sum()
    yield Exhibit(
        "fit",
        "The fit before the test, and the counterfactual",
        [
            f"Before the test, the model predicts each {period}'s {outcome} in the treated regions "
            f"to within {miss:.1%} on average, and {inside:.0%} of the {period}s fall in the band."
        ],
        effects,
        figures=figures("counterfactual", outcome),
        caption=f"Before the test each prediction is one {period} ahead. After the start it uses "
        "only the controls, and counts only the regions whose test has begun.",
    )
    lead = "The gap is the outcome less the counterfactual. Until the test it should be near zero."
    gap = effects.filter(regex="^(phase|lift|relative_lift|iroas)")
    yield Exhibit("gap", "The gap", [lead], gap, figures=figures("lift", f"Gap in {outcome}"))
    lead = (
        "The running total ends at the lift. If it is still rising there, some carry-over has not "
        "yet been counted."
    )
    running = effects.filter(regex="^cumulative").dropna(how="all")
    drawn = figures("cumulative_lift", f"Lift in {outcome} so far", is_whole=False)
    yield Exhibit("running", "The running total", [lead], running, figures=drawn)


def _placebos(facts: Facts, tables: Tables) -> Exhibit:
    placebos, checks, whole = tables["placebos"], tables["checks"], tables["totals"].iloc[:1]
    measure = ["relative_lift", "relative_lift_lower", "relative_lift_upper"]
    real, figures = whole[measure].set_axis(["The real test"]), {}
    titles = {"space": "In other regions", "time": f"In earlier {facts['period']}s"}
    for kind, title in titles.items():
        rows = placebos[placebos["kind"] == kind]
        rows = rows.sort_values("relative_lift" if kind == "space" else "start")
        if len(rows):
            names = (
                [places(r, 4) for r in rows["regions"]]
                if kind == "space"
                else map(day, rows["start"])
            )
            table = pd.concat([rows[measure].set_axis(list(names)), real])
            figures[title] = charts.placebo_intervals(table, [*rows["alarm"], None])
    return Exhibit(
        "placebos",
        "Placebos",
        [
            "A placebo is the same analysis where no test ran, so its interval should cross zero.",
            *checks["message"][checks.index.str.startswith("placebos")],
        ],
        placebos,
        figures=figures,
        layout="grid",
        caption="The real test is blue and last. A false alarm is orange.",
    )


def _comparison(facts: Facts, table: pd.DataFrame) -> Exhibit:
    rows = [
        [
            str(method).capitalize(),
            signed(row.lift),
            _interval(row, "lift", signed),
            change(row.relative_lift),
            signed(row.per_region_and_period),
        ]
        for method, row in table.iterrows()
    ]
    header = ["Method", "Lift", "Interval", "Relative", f"Per region and {facts['period']}"]
    lead = (
        "The state-space estimate is the one reported above. The other two assume that regions "
        "move by equal amounts, and not in proportion to their size, so they can be far off if "
        "the treated regions are much larger or smaller than the rest."
    )
    return Exhibit("comparison", "Beside two other methods", [lead], table, Sheet(header, rows))
