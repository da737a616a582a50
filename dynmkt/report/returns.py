"""What each channel returns, in words and a table."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from dynmkt.report import learning
from dynmkt.report.findings import Findings
from dynmkt.report.formats import Sheet, number, percent, span

_RARE = 0.05  # a probability of inclusion
_LEARNT = {
    "good": "The data narrow its return a great deal.",
    "fair": "The data narrow its return, but the prior still counts.",
    "weak": "This figure is mostly the prior's, as the data say little about it.",
}


def _per_unit(findings: Findings, measure: str) -> str:
    unit = "money" if findings.is_valued else findings.outcomes[0]
    return f"in {unit} per {'1 spent' if measure == 'return on spend' else 'unit'}"


def _averages(findings: Findings, row: pd.Series) -> str:
    return (
        f"{row.measure.replace('per unit', '').strip()} averages {number(row.average, 3)} "
        f"{_per_unit(findings, row.measure)} (95% interval "
        f"{span(row.average_lower, row.average_upper)}), and a little more would return "
        f"{number(row.marginal, 3)}."
    )


def _sign(findings: Findings, channel: str, row: pd.Series) -> str:
    if row.could_be_zero:
        return "Its effect cannot be told from zero."
    if channel in findings.helpful:
        return ""
    return "It clearly helps." if row.average_lower > 0 else "It goes with a lower outcome."


def _trust(findings: Findings, channel: str, row: pd.Series, i: int) -> str:
    """A sentence on whether a return is well measured, or which checks doubt it, if any do."""
    if row.well_measured:
        return "It is well measured."
    checks = findings.rows(findings.checks, i)
    concerns = [not named or f", {channel}," in f", {named}," for named in checks["columns"]]
    doubted = checks.index[(checks["status"] != "pass") & np.array(concerns)]
    names = ", ".join(name.replace("_", " ") for name in doubted)
    return f"These checks raise a doubt about it: {names}." if names else ""


def statements(
    findings: Findings, tables: Mapping[str, pd.DataFrame], chances: Mapping[str, float], i: int
) -> Iterator[tuple[str, str]]:
    """A statement on each channel of one series. It omits a sign that the prior imposes."""
    if "returns" not in tables:
        return
    for channel, row in findings.rows(findings.first_outcome(tables["returns"]), i).iterrows():
        chance = chances.get(channel := str(channel), 1)
        if np.isnan(row.average):
            yield channel, "Its effect cannot be estimated from these data."
        elif chance < _RARE:
            odds = "under 1%" if chance < 0.01 else percent(chance)
            yield channel, f"It probably has no effect: the chance that it matters is {odds}."
        else:
            sure = _sign(findings, channel, row)
            if channel in chances:
                sure += f" The probability that it matters is {percent(chance)}."
            text = f"{sure} Its {_averages(findings, row)}".strip()
            if "identification" in tables and channel in findings.effects:
                table = findings.rows(tables["identification"], i)
                table = table.loc[[findings.effects[channel]]]
                verdict = table["identified"].item()
                moved = verdict == "weak" and not learning.unmoved(table).item()
                learnt = "The data move its return far from the prior, but leave it uncertain."
                learnt = learnt if moved else _LEARNT.get(verdict, "")
                if "well_measured" in row:
                    trust = _trust(findings, channel, row, i)
                    learnt = trust if row.well_measured else f"{learnt} {trust}".strip()
                text += f" {learnt}"
            yield channel, text


def _unlearnt(findings: Findings, tables: Mapping[str, pd.DataFrame], channel: str) -> str:
    """A sentence on the series whose data leave a channel's return at its prior, if any do."""
    if "identification" not in tables or channel not in findings.effects:
        return ""
    table = findings.inner(tables["identification"])
    count = learning.unmoved(table[table.index == findings.effects[channel]]).sum()
    return f" In {count:,} series the figure is mostly the prior's." if count else ""


def totals(findings: Findings, tables: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, str]]:
    """A subject and a statement on each channel's return over all series together."""
    if "total_returns" in tables and len(findings.keys) > 1:
        for channel, row in findings.first_outcome(tables["total_returns"]).dropna().iterrows():
            caveat = " Its effect cannot be told from zero." * bool(row.could_be_zero)
            caveat += _unlearnt(findings, tables, str(channel))
            yield f"{channel}, in all", f"Its {_averages(findings, row)}{caveat}"


def overview(findings: Findings, tables: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, str]]:
    """A subject and a statement on how each channel's return varies across many series."""
    if "returns" not in tables:
        return
    returns = findings.inner(findings.first_outcome(tables["returns"]))
    for channel, rows in returns.groupby(level=0, sort=False):
        if not len(known := rows.dropna(subset="average")):
            yield str(channel), "Its effect cannot be estimated in any series."
            continue
        low, middle, high = np.quantile(known["average"], [0.25, 0.5, 0.75])
        unclear = known["could_be_zero"].sum()
        up = (~known["could_be_zero"] & (known["average_lower"] > 0)).sum()
        signs = (
            f"It clearly helps in {up:,} series, goes with a lower outcome in "
            f"{len(known) - up - unclear:,} and cannot be told from zero in {unclear:,}."
        )
        if channel in findings.helpful:
            signs = f"Its effect cannot be told from zero in {unclear:,} series." * bool(unclear)
        yield (
            str(channel),
            f"{signs}{' ' * bool(signs)}The median "
            f"series returns {number(middle, 3)} {_per_unit(findings, known['measure'].iloc[0])}, "
            f"and the middle half {span(low, high)}.{_unlearnt(findings, tables, str(channel))}",
        )


def sheet(table: pd.DataFrame, title: str) -> Sheet:
    rows = [
        [
            *(str(channel), number(row.average, 3), span(row.average_lower, row.average_upper)),
            *(number(row.marginal, 3), span(row.marginal_lower, row.marginal_upper)),
            row.measure
            + "; could be zero" * bool(row.could_be_zero and not np.isnan(row.average))
            + "; well measured" * bool(row.get("well_measured")),
        ]
        for channel, row in table.iterrows()
    ]
    return Sheet([title, "Average", "95% interval", "Marginal", "95% interval", ""], rows, (0, 5))
