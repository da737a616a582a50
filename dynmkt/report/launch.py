"""A new product's diffusion and its drifting parameters, in words and tables."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from dynmkt.errors import counted
from dynmkt.models.diffusion.peak import is_open
from dynmkt.report.findings import Findings
from dynmkt.report.formats import MISSING, Sheet, number, percent, span

_FAR = 2000  # periods, beyond which a peak gets no date


def _within(row: pd.Series) -> str:
    interval = "given" if np.isnan(row.lower) else f"95% interval {span(row.lower, row.upper)}"
    return f"{number(row.estimate, 3)} ({interval})"


def _stages(findings: Findings) -> list[str]:
    """Whether each series' peak has passed. It is unclear while the market size is in doubt."""
    notes = findings.notes.loc[findings.notes.index.get_level_values(-1) == "market_size"]
    doubted = np.full(len(findings.keys), len(notes) > 0)
    if len(findings.keys.columns):
        keys = findings.series.index
        doubted = keys.isin(notes.index.droplevel(-1)) if len(notes) else doubted
    lower, upper = (findings.wide(findings.derived, e)["time_to_peak"] for e in ("lower", "upper"))
    cases = [~findings.ok, lower > 0, (upper <= -1) & ~doubted]
    return np.select(cases, [MISSING, "lies ahead", "has passed"], "is unclear").tolist()


def listing(findings: Findings) -> dict[str, list[tuple[str, float]]]:
    """By heading, each series' cell and the number to sort it by."""

    def ends(table: pd.DataFrame, name: str) -> list[np.ndarray]:
        return [
            findings.wide(table, end)[name].to_numpy() for end in ("estimate", "lower", "upper")
        ]

    def cells(table: pd.DataFrame, name: str) -> list[tuple[str, float]]:
        return [
            (number(v, 3) + f" ({span(low, high)})" * bool(low < high), v)
            for v, low, high in zip(*ends(table, name), strict=True)
        ]

    columns = {name: cells(findings.params, name) for name in ("p", "q", "market_size")}
    columns["peak_time"] = cells(findings.derived, "peak_time")
    waits = ends(findings.derived, "time_to_peak")[0]
    columns["The peak"] = list(zip(_stages(findings), waits, strict=True))
    return columns


def totals(findings: Findings, table: pd.DataFrame) -> dict[str, list[tuple[str, float]]]:
    """One more column of the listing: the forecast's sum."""
    means = findings.first_outcome(table)["mean"].to_numpy().reshape(findings.ok.sum(), -1)
    sums = np.full(len(findings.ok), np.nan)
    sums[findings.ok] = means.sum(axis=1)
    return {f"Next {counted(means.shape[1], findings.period)}": [(number(v, 3), v) for v in sums]}


def statements(findings: Findings, i: int) -> Iterator[tuple[str, str]]:
    """Subjects and statements, for a model of diffusion."""
    if not findings.launches:
        return
    params, derived = (findings.rows(table, i) for table in (findings.params, findings.derived))
    peak, period = derived.loc["peak_time"], findings.period
    size, adopted = params.loc["market_size"], derived.loc["adopted"]
    limit = (
        f" The data say that it is at least {number(size.lower, 3)}, and set almost no upper limit."
    ) * bool(is_open(size.lower, size.upper, adopted.lower))
    yield (
        "Market size",
        f"The market's size is {_within(size)}, of which "
        f"{percent(adopted.estimate)} had adopted by the end of training.{limit}",
    )
    yield (
        "Pace",
        f"Per {period}, innovation p is {_within(params.loc['p'])} and imitation q is "
        f"{_within(params.loc['q'])}.",
    )
    if np.isnan(peak.estimate):
        yield "Peak", "The time of the peak could not be computed."
        return
    when = f", in the {period} of {findings.date_of(i, int(min(peak.estimate, _FAR)))}"
    when *= bool(0 < peak.estimate < _FAR and period != "period")
    lead = "Apart from the season, adoption" if findings.seasonal else "Adoption"
    yield (
        "Peak",
        f"{lead} peaks {number(peak.estimate, 3)} {period}s after launch{when} "
        f"(95% interval {span(peak.lower, peak.upper)}). "
        f"The peak {_stages(findings)[i]}.",
    )


def forecast(
    findings: Findings, tables: Mapping[str, pd.DataFrame], i: int
) -> Iterator[tuple[str, str]]:
    if findings.launches:
        rows = findings.rows(findings.first_outcome(tables["forecast"]), i)
        last, ahead = rows.iloc[-1], counted(len(rows), findings.period)
        yield (
            "Forecast",
            f"Over the next {ahead}, {findings.outcomes[0]} comes to about "
            f"{number(rows['mean'].sum(skipna=False), 3)}. The last of them has "
            f"{number(last['mean'], 3)} (95% interval {span(last.lower, last.upper)}).",
        )


def overview(findings: Findings) -> Iterator[tuple[str, str]]:
    if findings.launches:
        stages = _stages(findings)
        past, before = stages.count("has passed"), stages.count("lies ahead")
        yield (
            "Peak",
            f"The peak has passed in {past:,} series, lies ahead in {before:,} and is unclear in "
            f"{findings.ok.sum() - past - before:,}. Before it, a market's size is poorly "
            "determined.",
        )


def sheets(findings: Findings, tables: Mapping[str, pd.DataFrame], i: int) -> Iterator[Sheet]:
    """The paper's check of the random walk, and the methods' validation, if they are at hand."""
    if "random_walk" in tables:
        rows = [
            [str(name), number(row.ratio, 2), "accepted" if row.accepted else "doubtful"]
            for name, row in findings.rows(tables["random_walk"], i).dropna().iterrows()
        ]
        yield Sheet(["Random walk", "Step variance / error variance", ""], rows, (0, 2))
    if "validation" in tables:
        rows = [
            [
                str(name) + ("" if np.isnan(row.degree) else f", degree {row.degree:.0f}"),
                number(row.mape, 3),
                "used" if row.chosen else "",
            ]
            for name, row in findings.rows(tables["validation"], i).iterrows()
        ]
        yield Sheet(["Paths", "Rolling error, %", ""], rows, (0, 2))
