"""Named scenarios, and the outcome of the best plan at each of several budgets."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.data.formats import toml
from dynmkt.data.table import Table
from dynmkt.data.text import fold
from dynmkt.errors import InputError, warn
from dynmkt.report import sheets
from dynmkt.report.naming import Naming
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.planning import limited, limits, solving
from dynmkt.workflow.planning.appraisal import Appraiser
from dynmkt.workflow.planning.problem import PlanningProblem, is_number

REFERENCE, PLAN = "Reference", "Plan"
_POINTS = 7  # on the curve, beside the plan's own budget

_MOST_CHANGE = 10  # +1000%


class _Change(float):
    """A change from the reference, as a fraction."""


class _Cell(float):
    """A number from a table. A file's 20% arrives as 0.2, so its size must say what it is."""


def read(scenarios: Any) -> dict[str, dict[str, Any]]:
    """By name, each scenario's amounts. A table has a row for each, and a `scenario` column."""
    if isinstance(scenarios, str | os.PathLike) and str(scenarios).lower().endswith(".toml"):
        scenarios = toml.read(scenarios)
    elif isinstance(scenarios, str | os.PathLike) or hasattr(scenarios, "columns"):
        scenarios = _from_table(Table(scenarios, "the scenarios"))
    entries = scenarios.values() if isinstance(scenarios, Mapping) else ()
    if not (entries and all(isinstance(entry, Mapping) for entry in entries)):
        raise InputError("Give scenarios as a table, or as in {'More TV': {'tv': '+20%'}}.")
    if taken := [name for name in map(str, scenarios) if name in (REFERENCE, PLAN)]:
        raise InputError(f"The comparison has its own row named '{taken[0]}'. Rename the scenario.")
    return {str(name): dict(entry) for name, entry in scenarios.items()}


def _from_table(table: Table) -> dict[str, dict[str, Any]]:
    names = table.column("scenario")
    table.check("scenario", names.isna().to_numpy(), "names no scenario. Fill it in")
    table.check("scenario", names.duplicated().to_numpy(), "is there twice. Give each one row")
    scenarios: dict[str, dict[str, Any]] = {str(name): {} for name in names}
    for column in table.unread():
        cells, key = table.column(column), sheets.as_typed(column)
        is_share = np.array([isinstance(cell, str) and "%" in cell for cell in cells])
        table.frame[column] = cells.mask(is_share)
        amounts = table.numbers(column)
        problem = "could mean no spend or no change. Write -100% to stop, or leave it blank to keep"
        table.check(column, amounts == 0, problem)
        for entry, cell, amount in zip(scenarios.values(), cells, amounts, strict=True):
            if isinstance(cell, str) and "%" in cell:
                entry[key] = _Change(
                    limits.fraction("".join(cell.split()).replace(",", "."), f"'{column}'")
                )
            elif not np.isnan(amount):
                entry[key] = _Cell(amount)
    for note in table.notes:
        warn(note)
    return scenarios


def spend(
    analysis: Analysis,
    problem: PlanningProblem,
    naming: Naming,
    name: str,
    amounts: Mapping[str, Any],
    risk: float,
) -> np.ndarray:
    """A scenario's spend, in the reference's pattern. A budget shares the rest among the others."""
    media, cost = analysis.model.media, np.asarray(problem.market.cost)
    is_channel = "budget" in map(fold, (*media, *naming.labels.values()))
    budgets = [key for key in amounts if fold(str(key)) == "budget" and not is_channel]
    given = {key: value for key, value in amounts.items() if key not in budgets}
    sums = limits.sums(analysis, naming, f"The scenario '{name}'", given)
    planned, is_set = problem.current.copy(), np.zeros(len(media), bool)
    for channels in sorted(sums, key=len, reverse=True):  # a channel overrules its group
        (key, amount), mask = sums[channels], np.isin(range(len(media)), channels)
        mask &= cost.any(axis=(0, 1)) if len(channels) > 1 else True
        prices = (
            cost if (cost * mask).any() else 1
        )  # a channel with no cost is set in its own units
        shape = problem.current if (problem.current * mask).any() else limited.pattern(problem)
        reference, what = (
            (prices * problem.current * mask).sum(),
            f"'{key}' in the scenario '{name}'",
        )
        multiple = _total(amount, reference, what) / ((prices * shape * mask).sum() or 1)
        planned, is_set = np.where(mask, multiple * shape, planned), is_set | mask
    if not budgets:
        return planned
    budget = _total(amounts[budgets[0]], problem.cost(problem.current), f"The budget of '{name}'")
    lower, upper = (np.where(is_set, planned, end) for end in problem.market[1:3])
    aside = problem._replace(market=problem.market._replace(lower=lower, upper=upper), notes=[])
    try:
        return solving.for_budget(analysis.model, aside, budget, risk)
    except InputError as error:
        raise InputError(f"In the scenario '{name}': {error}") from None


def _total(amount: Any, reference: float, what: str) -> float:
    """The money that an amount stands for, which is a total or a change from the reference."""
    if isinstance(amount, _Cell) and -1 <= amount <= _MOST_CHANGE:
        if amount < reference / 100:
            amount = _Change(amount)
        elif amount <= 1:
            raise InputError(
                f"{what} is {amount:g}, which beside {reference:.3g} in the reference could be a "
                "total or a percentage. Give the scenarios in a TOML file, or in Python."
            )
    if isinstance(amount, str) and "%" in amount:
        amount = _Change(limits.fraction(amount, what))
    if isinstance(amount, _Change):
        return reference * (1 + amount)
    if not (is_number(amount) and 0 <= float(amount) < np.inf):
        raise InputError(f"{what} is {amount!r}; give a total of money, or a change such as +20%.")
    return float(amount)


def comparison(
    appraiser: Appraiser, plans: Mapping[str, np.ndarray], naming: Naming, reach: float | None
) -> pd.DataFrame:
    """A row for each plan, with its money by channel after its totals."""
    media, cost, rows = appraiser.analysis.model.media, appraiser.problem.market.cost, {}
    for name, planned in plans.items():
        money = zip(media, (cost * planned).sum(axis=(0, 1)), strict=True)
        rows[name] = appraiser.row(planned, reach) | {
            f"cost[{naming.label(c)}]": v for c, v in money
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")


def curve(appraiser: Appraiser, planned: np.ndarray, risk: float) -> pd.DataFrame:
    """The best plans from half to one and a half times a plan's cost, as far as limits allow."""
    problem = appraiser.problem._replace(notes=[])
    cost, current = (problem.cost(s) for s in (planned, problem.current))
    least, most = solving.feasible(problem)
    ends = np.clip([0.5 * min(cost, current), 1.5 * max(cost, current)], least, most)
    rows = {cost: appraiser.row(planned)}
    for budget in np.linspace(ends[0], ends[1], _POINTS):
        if not np.isclose(budget, list(rows), rtol=1e-3).any():
            with contextlib.suppress(InputError):
                best = solving.for_budget(appraiser.analysis.model, problem, budget, risk)
                rows[budget] = appraiser.row(best)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("budget").sort_index()
