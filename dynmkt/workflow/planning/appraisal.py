"""A plan beside the current one, and the reasons to doubt it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dynmkt.control import planning
from dynmkt.data.panel import Note
from dynmkt.estimation.solution import Standing
from dynmkt.report.words import ASSOCIATION
from dynmkt.runtime.batch_map import batch_map, take
from dynmkt.workflow.analysis import checks, notes, returns, significance, tables
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.planning import solving
from dynmkt.workflow.planning.problem import PlanningProblem

_INHERITED = ("inseparable", "collinear", "rival", "shifted", "shared", "not_mixed", "diverged")
_INHERITED += ("poor_weights", "always_on", "seldom_on", "lift_conflict", "rounding")


def compare(
    analysis: Analysis,
    problem: PlanningProblem,
    spend: np.ndarray,
    margin: float | None,
    rate: float,
) -> tuple[dict[str, float], pd.DataFrame]:
    """The totals, and the table by channel."""
    model, fitted = analysis.model, analysis.fitted()
    paid, current = problem.market.cost * spend, problem.market.cost * problem.current
    points, inside = analysis.draws(fitted)
    arrays = problem.outlook, points, analysis.keys[fitted], spend, problem.current
    drawn = batch_map(planning.gains, model, *arrays, size=1)
    # Each series' draws that are in range, repeated to one length so that they can be added.
    usable = (row[ok & np.isfinite(row)] for row, ok in zip(drawn, inside, strict=True))
    gains = np.sum([np.resize(row, drawn.shape[1]) for row in usable], axis=0)
    gain = {"": gains[0], "_lower": np.quantile(gains, 0.025), "_upper": np.quantile(gains, 0.975)}

    after, before = (solving.appraise(model, problem, plan) for plan in (spend, problem.current))
    totals = {"cost": paid.sum(), "current_cost": current.sum()}
    for name in ("outcome", "sd"):
        totals |= {name: after[name], f"current_{name}": before[name]}
    totals |= {f"gain{end}": value for end, value in gain.items()}
    if margin is not None:
        extra = (paid - current).sum(axis=(0, 2)) @ np.exp(-rate * np.arange(spend.shape[1]))
        totals |= {f"profit_gain{end}": margin * value - extra for end, value in gain.items()}
    columns = {
        "current_spend": problem.current.sum(axis=1),
        "spend": spend.sum(axis=1),
        "current_cost": current.sum(axis=1),
        "cost": paid.sum(axis=1),
        # A square root is infinitely steep at zero.
        "marginal": np.where(spend[:, 0] > 0, after["marginal"][:, 0], np.nan),
        "could_be_zero": significance.could_be_zero(analysis)[fitted, : len(model.media)]
        | (returns.standings(analysis, model.media)[fitted] >= Standing.IDLE),
    }
    channels = tables.grid(analysis.panel.keys.iloc[fitted], {"channel": model.media}, columns)
    return {name: float(value) for name, value in totals.items()}, channels


def schedule(analysis: Analysis, problem: PlanningProblem, spend: np.ndarray) -> pd.DataFrame:
    """Each channel's input by series and date."""
    panel, (series, time) = analysis.panel, np.nonzero(problem.dated)
    dates = panel.dates(series, time)
    columns = dict(zip(analysis.model.media, spend.reshape(len(series), -1).T, strict=True))
    return tables.labelled(panel.keys, series, {"date": dates}, columns)


def caveats(analysis: Analysis, problem: PlanningProblem, spend: np.ndarray) -> list[str]:
    model, fitted = analysis.model, analysis.fitted()
    outside = (spend < problem.seen[0] * (1 - 1e-9)) | (spend > problem.seen[1] * (1 + 1e-9))
    params = take(analysis.params, fitted)
    estimate = np.full((len(fitted), len(model.media)), np.nan)
    for i, name in enumerate(model.media):
        if len(places := [j for j, p in enumerate(model.parameters()) if p.column == name]) == 1:
            estimate[:, i] = params["estimate"][:, places[0]]
    for mask, text in (
        (
            outside.any(axis=1),
            "The plan leaves the range of spend in the data WHERE, and so extrapolates",
        ),
        ((estimate <= 0), "The effect is not positive WHERE"),
        (
            significance.could_be_zero(analysis)[fitted, : len(model.media)],
            "The effect cannot be told from zero WHERE, so the plan may be following noise",
        ),
    ):
        problem.note_channels(model.media, mask, text)
    highest = np.nanmax(np.abs(analysis.outcomes[fitted, :, 0]), axis=1, keepdims=True)
    path = solving.appraise(model, problem, spend)["path"]
    problem.note(
        ((problem.outlook.weights > 0) & (path > 2 * highest)).any(axis=1),
        "The planned outcome is over twice the highest in the data WHERE, so do not trust its "
        "size. Give tighter bounds.",
    )
    if (lives := analysis.derived.get("half_life")) is not None:
        problem.note(
            lives[fitted, 0] > max(problem.horizon, spend.shape[1]) / 4,
            "Effects fade slowly or not at all WHERE, so the plan depends on how long they are "
            "counted for.",
        )
    inherited = [note for note in notes.collect(analysis) if note.kind in _INHERITED]
    return [
        *notes.condensed(analysis, [*inherited, *_doubts(analysis, problem, spend)]),
        ASSOCIATION,
    ]


def _doubts(analysis: Analysis, problem: PlanningProblem, spend: np.ndarray) -> Iterator[Note]:
    """The checks of the media that do not pass, and bear on a channel that the plan moves."""
    if not analysis.model.reporting.media_checks:
        return
    media, moves = np.array(analysis.model.media, object), ~np.isclose(spend, problem.current)
    repeated = [note.text for note in notes.collect(analysis) if note.kind in _INHERITED]
    for place, i in enumerate(analysis.fitted().tolist()):
        moved = moves[place].any(axis=0)
        for check in checks.by_series(analysis)[i]:
            is_new = check.status != "pass" and not any(text in check.message for text in repeated)
            if is_new and set(check.columns or media) & set(media[moved]):
                yield Note(i, check.name, check.message)
