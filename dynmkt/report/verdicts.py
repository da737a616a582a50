"""Each series' verdict and the checks behind it, in words."""

from collections.abc import Iterator
from typing import Any

from dynmkt.errors import counted
from dynmkt.report.findings import Findings

_MEANINGS = {
    "reliable": "The results pass all {checks}.",
    "caution": "Use the results with care, as {count} of {checks} raised a doubt: {names}.",
    "unreliable": "Do not act on these results, as {count} of {checks} failed: {names}.",
}
_COUNTED = {  # for one series, and for several
    "reliable": ("is reliable", "are reliable"),
    "caution": ("needs caution", "need caution"),
    "unreliable": ("is unreliable", "are unreliable"),
}
_GISTS = {  # what a check that does not pass means, for a reader who does not know the model
    "convergence": "The calculation did not settle on one answer.",
    "identification": "The effect of some input cannot be measured from these data.",
    "collinearity": "Some inputs move together, so their effects are hard to tell apart.",
    "wild_cells": "A few unusual figures in the data sway the results.",
    "residuals": "The model misses a pattern in the data, so its ranges may be too narrow.",
    "holdout": "The model forecasts worse than simply repeating the past does.",
    "coverage": "In a test on the latest data, most results fell outside the forecast's range.",
    "lift_tests": "The model disagrees with an experiment, goes far beyond it, or cannot use it.",
    "media_share": "Media are credited with more of the outcome than is usually believable.",
    "baseline": "Media are credited with too much: without them, less than nothing would be left.",
    "evidence": "The data do not show that any channel has an effect.",
    "plausible_returns": "Some channel's ROI is too high or too low to be readily believed.",
    "calendar": "Some spend follows the calendar, so it may be credited with what the season does.",
    "flexible_baseline": "Some returns depend on what is assumed about the trend and the season.",
    "newer_data": "Some returns change markedly when the latest data are left out.",
    "noisy_spend": "Some returns change markedly after small changes to the spend data.",
    "placebo": "The model finds an effect for a made-up channel.",
}


def statement(findings: Findings, i: int, with_share: bool = True) -> tuple[str, str]:
    """One series' verdict as a subject, and a sentence on what it means."""
    verdict, checks = findings.verdicts["verdict"].iloc[i], findings.rows(findings.checks, i)
    worst = checks.index[checks["status"] == ("fail" if verdict == "unreliable" else "warn")]
    names = ", ".join(name.replace("_", " ") for name in worst)
    text = _MEANINGS[verdict].format(
        checks=counted(len(checks), "check"), count=len(worst), names=names
    )
    if with_share and "media_share" in checks.index and checks["status"]["media_share"] == "pass":
        text += f" {checks['message']['media_share']}"
    return f"Verdict: {verdict}", text


def doubts(findings: Findings, i: int) -> Iterator[str]:
    """The messages of one series' checks that do not pass, unless its notes repeat them."""
    notes, checks = (findings.rows(table, i) for table in (findings.notes, findings.checks))
    for message in checks["message"][checks["status"] != "pass"]:
        if not any(note in message for note in notes["text"]):
            yield message


def overview(findings: Findings) -> str:
    """How many series have each verdict, and which checks they do not pass."""
    counts = findings.verdicts["verdict"].value_counts()
    text = ", ".join(f"{name} in {counts.get(name, 0):,}" for name in _MEANINGS)
    text = f"The verdict is {text} of the {len(findings.verdicts):,} series."
    checks = findings.inner(findings.checks)
    if len(doubted := checks.index[checks["status"] != "pass"].value_counts()):
        named = ", ".join(f"{str(name).replace('_', ' ')} in {n:,}" for name, n in doubted.items())
        text += f" These checks raise a doubt: {named}."
    return text


def overall(findings: Findings) -> tuple[str, str]:
    """The verdict as a subject and a sentence. It is mixed if the series differ."""
    if len(findings.keys) == 1:
        return statement(findings, 0, with_share=False)
    counts = findings.verdicts["verdict"].value_counts()
    present = [name for name in _MEANINGS if name in counts]
    if len(present) == 1:
        return f"Verdict: {present[0]}", f"That holds in all {len(findings.keys):,} series."
    each = [f"{counts[name]:,} {_COUNTED[name][int(counts[name] > 1)]}" for name in present]
    text = f"Of the {len(findings.keys):,} series, {', '.join(each[:-1])} and {each[-1]}."
    return "Verdict: mixed", text


def _unmet(findings: Findings) -> Any:
    """By name, the rows of each check that some series does not pass. Failures come first."""
    checks = findings.checks.loc[findings.checks["status"] != "pass"]
    checks = checks.sort_values("status", kind="stable")
    return checks.groupby(level=checks.index.nlevels - 1, sort=False)


def gist(findings: Findings) -> list[str]:
    """For each check that some series does not pass, a short sentence in plain words."""
    where = f" That is so in {{:,}} of the {len(findings.keys):,} series." * (
        len(findings.keys) > 1
    )
    return [
        _GISTS.get(name, str(rows["message"].iloc[0])) + where.format(len(rows))
        for name, rows in _unmet(findings)
    ]


def all_doubts(findings: Findings) -> list[str]:
    """For each check that some series does not pass, one such series' message."""
    texts = []
    for _, rows in _unmet(findings):
        where = ""
        if len(findings.keys) > 1:
            where = findings.key_label(rows.index[0][:-1])
            where = f"In {where}{f' and {len(rows) - 1:,} more series' * (len(rows) > 1)}: "
        texts.append(where + rows["message"].iloc[0])
    return texts
