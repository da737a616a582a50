"""What the data did and did not show, in words and tables."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from dynmkt.errors import counted
from dynmkt.report.findings import Findings
from dynmkt.report.formats import MISSING, Sheet, number, span


def unmoved(identification: pd.DataFrame) -> np.ndarray:
    """By row, whether the data neither narrow nor move the prior."""
    weak = identification["identified"] == "weak"
    return (weak & (identification["shift"].abs() <= 1)).to_numpy()


def _grouped(names: pd.Index, kinds: pd.Index, marked: np.ndarray) -> str:
    """The marked names. Those of one kind, such as each theme's, are counted if they are many."""
    phrases = []
    for kind in kinds.unique():
        members, total = list(names[marked & (kinds == kind)]), int((kinds == kind).sum())
        many = f"all {total}" if len(members) == total else f"{len(members)} of the {total}"
        phrases += members if len(members) < 3 else [f"{many} {kind} terms"]
    return ", ".join(phrases)


def statements(
    findings: Findings, tables: Mapping[str, pd.DataFrame], i: int
) -> Iterator[tuple[str, str]]:
    derived, params = (findings.rows(table, i) for table in (findings.derived, findings.params))
    for table, kind, subject, lead in (
        (
            params,
            "copy_wearout",
            "Wear-out",
            f"The share of its quality that each theme loses in a {findings.period}",
        ),
        (
            derived,
            "carried",
            "Carry-over",
            f"The {findings.outcomes[0]} that a unit brings in later {findings.period}s",
        ),
    ):
        if phrases := [
            f"{match[1]} {number(row.estimate, 2)} ({span(row.lower, row.upper, 2)})"
            for name, row in table.iterrows()
            if (match := re.fullmatch(rf"{kind}\[(.*)\]", str(name))) and not np.isnan(row.lower)
        ]:
            yield subject, f"{lead}, with 95% intervals: {'; '.join(phrases)}."
    if "identification" in tables:
        table = findings.rows(tables["identification"], i)
        kinds = table.index.str.replace(r"^season_(cos|sin).*", "season[]", regex=True)
        kinds = kinds.where(
            ~table.index.isin(list(map(findings.effects.get, findings.controls))), "control[]"
        )
        weak = _grouped(table.index, kinds.str.replace(r"\[.*", "", regex=True), unmoved(table))
        text = (
            "The data say little about these parameters, so their intervals mostly reflect the "
            f"priors: {weak}."
        )
        yield "Not identified", text if weak else "Nothing: the data narrow or move every prior."
    if "marginal_likelihood" in tables:
        value, error = tables["marginal_likelihood"].iloc[i]
        if not np.isnan(value):
            yield (
                "Evidence",
                f"The log marginal likelihood is {value:,.2f} (Monte Carlo error {error:.2f}). "
                "Between two models of these data, a gap above 2 is strong evidence.",
            )


def sheets(findings: Findings, tables: Mapping[str, pd.DataFrame], i: int) -> Iterator[Sheet]:
    if "errors_ahead" in tables:
        table = findings.rows(findings.first_outcome(tables["errors_ahead"]), i).dropna()
        rows = [
            [
                f"{sample.replace('_', ' ')}, {counted(horizon, findings.period)}",
                *map(number, row[:2]),
            ]
            for (sample, horizon), row in zip(table.index, table.to_numpy(), strict=True)
        ]
        yield Sheet(["Errors ahead", "MAD", "RMSE"], rows)
    if "identification" in tables:
        rows = [
            [
                *(str(name), span(row.prior_lower, row.prior_upper), span(row.lower, row.upper)),
                *(f"{row['shift']:+.1f}", f"{row.narrowing:.2f}", row.identified or MISSING),
            ]
            for name, row in findings.rows(tables["identification"], i).dropna().iterrows()
        ]
        header = ["Identification", "Prior 95%", "Posterior 95%", "Shift", "SD / prior SD", ""]
        yield Sheet(header, rows, (0, 5))
