"""Ranking a list of candidate plans: Gallego et al., section 4.1."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.errors import InputError
from dynmkt.report.naming import Naming
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.planning import limited, solving
from dynmkt.workflow.planning.problem import PlanningProblem, by_channel
from dynmkt.workflow.planning.question import Question


def rank(
    analysis: Analysis,
    problem: PlanningProblem,
    naming: Naming,
    question: Question,
) -> tuple[np.ndarray, pd.DataFrame]:
    """The best candidate's spend, and the table of all."""
    candidates = question.candidates
    if isinstance(candidates, list | tuple):
        candidates = {f"plan {i + 1}": plan for i, plan in enumerate(candidates)}
    if not isinstance(candidates, Mapping) or not candidates:
        raise InputError(
            "Give candidates as a list, or a dictionary by name, of inputs by channel."
        )
    plans = {
        str(name): _spend(analysis, problem, naming, str(name), plan)
        for name, plan in candidates.items()
    }
    if len(plans) < len(candidates):
        raise InputError("Two candidates have one name, once it is written as text. Rename one.")
    (price, lower, upper, _), rows = problem.market, {}
    for name, spend in plans.items():
        worth = solving.appraise(analysis.model, problem, spend)
        paid = (price * spend).sum(axis=(0, 2))
        row = {"cost": paid.sum(), "outcome": float(worth["outcome"]), "sd": float(worth["sd"])}
        score = row["outcome"] - question.risk * row["sd"]
        if question.margin is not None:
            score = question.margin * score - paid @ np.exp(-question.rate * np.arange(len(paid)))
        caps = ((row["cost"], question.budget), (row["sd"], question.max_sd))
        feasible = all(cap is None or value <= cap * (1 + 1e-12) for value, cap in caps)
        feasible &= bool(((lower <= spend) & (spend <= upper)).all()) and limited.allows(
            problem, spend
        )
        rows[name] = row | {"score": score, "feasible": feasible}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("candidate")
    table = table.sort_values(["feasible", "score"], ascending=False, kind="stable")
    if not table["feasible"].any():
        raise InputError(
            "No candidate keeps within the budget, the bounds and the cap on risk. "
            + " ".join(problem.notes)
        )
    return plans[str(table.index[0])], table


def _spend(
    analysis: Analysis, problem: PlanningProblem, naming: Naming, name: str, plan: Any
) -> np.ndarray:
    spend = problem.current.copy()
    plan = dict(plan.items()) if isinstance(plan, pd.DataFrame | pd.Series) else plan
    for i, values in by_channel(analysis, f"The candidate '{name}'", plan, naming).items():
        try:
            spend[..., i] = np.asarray(values, float)
        except (TypeError, ValueError):
            spend[..., i] = np.nan
        if not (np.isfinite(spend) & (spend >= 0)).all():
            raise InputError(
                f"In the candidate '{name}', give '{analysis.model.media[i]}' one number, zero or "
                f"more, or one for each of the {spend.shape[1]} periods."
            )
    return spend
