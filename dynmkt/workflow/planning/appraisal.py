"""A plan beside the current one, and the reasons to doubt it."""

from collections.abc import Iterator
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from dynmkt.control import planning
from dynmkt.data.panel import Note
from dynmkt.estimation.solution import Standing
from dynmkt.forecasting.accuracy import Z95
from dynmkt.report.words import ASSOCIATION
from dynmkt.runtime.batch_map import batch_map, take
from dynmkt.workflow.analysis import checks, notes, returns, tables
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.analysis.evidence import significance
from dynmkt.workflow.planning import solving
from dynmkt.workflow.planning.problem import PlanningProblem, draw_count

_INHERITED = ("inseparable", "collinear", "rival", "shifted", "shared", "not_mixed", "diverged")
_INHERITED += ("poor_weights", "always_on", "seldom_on", "lift_conflict", "rounding")
_ROUNDING = 1e-14  # the share of an outcome that is too small to count as a gain


class Appraiser:
    """Values plans against the current one, under the same draws of the estimates."""

    def __init__(self, analysis: Analysis, problem: PlanningProblem) -> None:
        self.analysis, self.problem = analysis, problem
        points, inside = analysis.draws(analysis.fitted())
        count = points.shape[1] - 1  # after the estimates
        kept = [0, *range(1, count + 1)[planning.spaced(count, draw_count(len(points)))]]
        self._points, self._inside = points[:, kept], inside[:, kept]
        self._current = self._outcomes(problem.current)
        self._values: dict[bytes, dict[str, Any]] = {}

    def _outcomes(self, spend: np.ndarray) -> Float[np.ndarray, "series 2 draw"]:
        analysis, outlook = self.analysis, self.problem.outlook
        arrays = outlook, self._points, analysis.keys[analysis.fitted()], spend
        return batch_map(planning.outcomes, analysis.model, *arrays, size=1)

    def _added(self, drawn: Float[np.ndarray, "series draw"]) -> Float[np.ndarray, " draw"]:
        """The sum of each series' draws that are in range, which are repeated to one length."""
        usable = (row[ok & np.isfinite(row)] for row, ok in zip(drawn, self._inside, strict=True))
        return np.sum([np.resize(row, drawn.shape[1]) for row in usable], axis=0)

    @property
    def levels(self) -> Float[np.ndarray, " draw"]:
        """The current plan's outcome in its own periods."""
        return self._added(self._current[:, 0])

    @property
    def totals(self) -> Float[np.ndarray, " draw"]:
        """`levels`, plus the carry-over that the current plan's spend adds after its periods."""
        unaided = self._outcomes(np.zeros_like(self.problem.current))
        return self._added(self._current[:, 1] - unaided[:, 1] + unaided[:, 0])

    def gains(self, spend: np.ndarray) -> Float[np.ndarray, " draw"]:
        """The gain over the current plan: at the estimates, and then under each draw."""
        gains = self._outcomes(spend)[:, 1] - (current := self._current[:, 1])
        return self._added(np.where(np.abs(gains) < _ROUNDING * np.abs(current), 0, gains))

    def gains_singly(self, spend: np.ndarray) -> Float[np.ndarray, "channel draw"]:
        """`gains` when each channel alone takes its part of `spend`. It needs a posterior."""
        arrays = self.problem.outlook, self.problem.current, spend
        gains = batch_map(planning.gains_singly, self.analysis.model, *arrays, size=1)
        return np.array([self._added(drawn) for drawn in gains.swapaxes(0, 1)])

    def appraise(self, spend: np.ndarray) -> dict[str, Any]:
        if (key := spend.tobytes()) not in self._values:
            self._values[key] = solving.appraise(self.analysis.model, self.problem, spend)
        return self._values[key]

    @cached_property
    def _unaided(self) -> float:
        return self.gains(np.where(self.problem.market.cost > 0, 0, self.problem.current))[0]

    def roi(self, spend: np.ndarray) -> float:
        """What the paid channels add, for each unit of their cost."""
        cost, value = (
            self.problem.cost(spend),
            self.analysis.model.media_terms.value,
        )
        return (value or 1) * (self.gains(spend)[0] - self._unaided) / cost if cost else np.nan

    def row(self, spend: np.ndarray, reach: float | None = None) -> dict[str, float]:
        """A plan's totals. `chance` is that of an outcome of at least `reach`."""
        value, gains = self.appraise(spend), self.gains(spend)
        outcome, sd = float(value["outcome"]), float(value["sd"])
        row = {"cost": self.problem.cost(spend), "outcome": outcome}
        row |= {"outcome_lower": outcome - Z95 * sd, "outcome_upper": outcome + Z95 * sd, "sd": sd}
        row |= {"gain": gains[0], "gain_lower": np.quantile(gains, 0.025)}
        row |= {"gain_upper": np.quantile(gains, 0.975), "roi": self.roi(spend)}
        row |= {} if reach is None else {"chance": _chance(outcome, sd, reach)}
        return {name: float(number) for name, number in row.items()}

    def chance_of_holding(self, spend: np.ndarray, target: float) -> float:
        """The chance that the outcome averages at least `target` over the plan and its series."""
        outlook, (series, periods, _) = self.problem.outlook, spend.shape
        within = np.arange(outlook.weights.shape[1]) < outlook.first[:, None] + periods
        alone = self.problem._replace(outlook=outlook._replace(weights=outlook.weights * within))
        value = solving.appraise(self.analysis.model, alone, spend)
        return _chance(float(value["outcome"]), float(value["sd"]), target * periods * series)


def _chance(mean: float, sd: float, goal: float) -> float:
    return NormalDist().cdf((mean - goal) / sd) if sd > 0 else float(mean >= goal)


def compare(
    appraiser: Appraiser, spend: np.ndarray, margin: float | None, reach: float | None, rate: float
) -> tuple[dict[str, float], pd.DataFrame]:
    """The totals, and the table by channel."""
    analysis, problem = appraiser.analysis, appraiser.problem
    model, fitted = analysis.model, analysis.fitted()
    paid, current = problem.money(spend), problem.money(problem.current)
    totals, before = appraiser.row(spend, reach), appraiser.row(problem.current)
    totals |= {f"current_{name}": before[name] for name in ("cost", "outcome", "sd", "roi")}
    if margin is not None:
        extra = (paid - current).sum(axis=(0, 2)) @ np.exp(-rate * np.arange(spend.shape[1]))
        for name in ("gain", "gain_lower", "gain_upper"):
            totals[f"profit_{name}"] = float(margin * totals[name] - extra)
    # A square root is infinitely steep at zero.
    marginal = np.where(spend > 0, appraiser.appraise(spend)["marginal"], np.nan)
    weighted = np.where(paid > 0, marginal * paid, 0).sum(axis=1) * (model.media_terms.value or 1)
    columns = {
        "current_spend": problem.current.sum(axis=1),
        "spend": spend.sum(axis=1),
        "current_cost": current.sum(axis=1),
        "cost": paid.sum(axis=1),
        "marginal": marginal[:, 0],
        "marginal_roi": weighted / np.where(paid.any(axis=1), paid.sum(axis=1), np.nan),
        "could_be_zero": significance.could_be_zero(analysis)[fitted, : len(model.media)]
        | (returns.standings(analysis, model.media)[fitted] >= Standing.IDLE),
        "beyond_seen": problem.exceeds_seen(spend),
    }
    return totals, tables.grid(analysis.panel.keys.iloc[fitted], {"channel": model.media}, columns)


def schedule(analysis: Analysis, problem: PlanningProblem, spend: np.ndarray) -> pd.DataFrame:
    """Each channel's input by series and date."""
    panel, (series, time) = analysis.panel, np.nonzero(problem.dated)
    dates = panel.dates(series, time)
    columns = dict(zip(analysis.model.media, spend.reshape(len(series), -1).T, strict=True))
    return tables.labelled(panel.keys, series, {"date": dates}, columns)


def caveats(appraiser: Appraiser, spend: np.ndarray) -> list[str]:
    analysis, problem = appraiser.analysis, appraiser.problem
    model, fitted, period = analysis.model, analysis.fitted(), analysis.panel.calendar.period
    params = take(analysis.params, fitted)
    estimate = np.full((len(fitted), len(model.media)), np.nan)
    for i, name in enumerate(model.media):
        if len(places := [j for j, p in enumerate(model.parameters()) if p.column == name]) == 1:
            estimate[:, i] = params["estimate"][:, places[0]]
    for mask, text in (
        (
            problem.exceeds_seen(spend),
            f"The plan spends more in a {period} than was ever seen WHERE, and so extrapolates",
        ),
        (
            (spend < problem.seen[0] * (1 - 1e-9)).any(axis=1),
            f"The plan spends less in a {period} than was ever seen WHERE, and so extrapolates",
        ),
        ((estimate <= 0), "The estimated effect is not positive WHERE"),
        (
            significance.could_be_zero(analysis)[fitted, : len(model.media)],
            "The effect cannot be told from zero WHERE, so the plan may be following noise",
        ),
    ):
        problem.note_channels(model.media, mask, text)
    highest = np.nanmax(np.abs(analysis.outcomes[fitted, :, 0]), axis=1, keepdims=True)
    path = appraiser.appraise(spend)["path"]
    problem.note(
        ((problem.outlook.weights > 0) & (path > 2 * highest)).any(axis=1),
        "The planned outcome is over twice the highest in the data WHERE, so do not trust its "
        "size. Give tighter bounds.",
    )
    if (lives := analysis.derived.get("half_life")) is not None:
        problem.note(
            lives[fitted, 0] > max(problem.horizon, spend.shape[1]) / 4,
            "Effects fade slowly or not at all WHERE, so the plan depends on the horizon over "
            "which they are counted.",
        )
    inherited = [note for note in notes.collect(analysis) if note.kind in _INHERITED]
    return [
        *notes.condensed(analysis, [*inherited, *_doubts(analysis, problem, spend)]),
        ASSOCIATION,
    ]


def _doubts(analysis: Analysis, problem: PlanningProblem, spend: np.ndarray) -> Iterator[Note]:
    """The checks that do not pass, and bear on a channel that the plan moves."""
    media, moves = np.array(analysis.model.media, object), ~np.isclose(spend, problem.current)
    repeated = [note.text for note in notes.collect(analysis) if note.kind in _INHERITED]
    for place, i in enumerate(analysis.fitted().tolist()):
        moved = moves[place].any(axis=0)
        for check in checks.by_series(analysis)[i]:
            is_new = check.status != "pass" and not any(text in check.message for text in repeated)
            if is_new and set(check.columns or media) & set(media[moved]):
                yield Note(i, check.name, check.message)
