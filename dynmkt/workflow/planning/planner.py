"""From a question to a plan."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from dynmkt.errors import InputError, counted
from dynmkt.report.naming import Naming
from dynmkt.report.proposal import Proposal
from dynmkt.runtime.batch_map import meanwhile
from dynmkt.workflow.analysis import notes, scenarios
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.analysis.returns import checked_horizon
from dynmkt.workflow.planning import (
    appraisal,
    holding,
    limits,
    plan_needs,
    ranking,
    solving,
    what_if,
)
from dynmkt.workflow.planning import problem as problems
from dynmkt.workflow.planning.appraisal import Appraiser
from dynmkt.workflow.planning.problem import PlanningProblem
from dynmkt.workflow.planning.question import AIMS, FLOORS, RELATIVE, Question

USUAL_CHANGE = "-30%:+30%"
_AVERSIONS = (0.0, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0)
_REFERENCES = {
    "last_year": "the same {period}s last year",
    "repeat": "a repeat of the latest schedule",
    "mean": "each channel's training mean in every {period}",
    "future": "the one given",
    "past": "what was spent, and both plans are valued under the same random shocks",
}


class Answer(NamedTuple):
    """A plan as it is shown, its spend as an array, and the means to value others beside it."""

    proposal: Proposal
    spend: np.ndarray
    appraiser: Appraiser


def answer(analysis: Analysis, naming: Naming, question: Question) -> Answer:
    plan_needs.check(plan_needs.Call(analysis, question))
    named = {} if question.scenarios is None else what_if.read(question.scenarios)
    reference = _reference(analysis, question)
    problem = _problem(analysis, naming, question, reference)
    # The caveats need the fit's notes, whose programs compile while the plan's do.
    ahead = {"notes": partial(notes.collect, analysis)} if analysis.is_light else {}
    with meanwhile(ahead), jax.enable_x64(True):
        appraiser = Appraiser(analysis, problem)
        others = {
            name: what_if.spend(analysis, problem, naming, name, amounts, question.risk)
            for name, amounts in named.items()
        }
        solving.anticipate_appraisal(analysis.model, problem)
        goal, spend, tables = _best(appraiser, naming, question)
        totals, channels = appraisal.compare(
            appraiser, spend, question.margin, question.reach, question.rate
        )
        if question.target is not None:
            totals["chance"] = appraiser.chance_of_holding(spend, question.target)
        if question.curve:
            tables["curve"] = what_if.curve(appraiser, spend, question.risk)
        if others:
            plans = {what_if.REFERENCE: problem.current, what_if.PLAN: spend} | others
            tables["scenarios"] = what_if.comparison(appraiser, plans, naming, question.reach)
        _note_money(analysis, problem, question, totals, channels)
        for name, planned in others.items():
            text = (
                f"The scenario '{name}' spends more than was ever seen WHERE, and so extrapolates"
            )
            beyond = problem.exceeds_seen(planned)
            problem.note_channels(analysis.model.media, beyond, text)
        caveats = appraisal.caveats(appraiser, spend)

    tables |= {"channels": channels, "spend": appraisal.schedule(analysis, problem, spend)}
    period = analysis.panel.calendar.period
    proposal = Proposal(
        _statement(analysis, problem, question, goal, reference),
        analysis.model.outcomes[0],
        totals,
        tables,
        problem.notes + caveats,
        f"the same {period}s last year" if reference == "last_year" else "the current plan",
        question.target is not None,
        counted(spend.shape[1], period),
    )
    return Answer(proposal, spend, appraiser)


def _reference(analysis: Analysis, question: Question) -> str:
    """Which of `_REFERENCES` the plan is compared with."""
    if question.replays and analysis.options.sampling is None:
        raise InputError(
            "Reallocating the data's own periods needs a posterior. Give future or periods to "
            "reallocate those ahead."
        )
    if question.replays or question.future is not None:
        return "past" if question.replays else "future"
    if question.has(*RELATIVE):
        return question.reference or ("last_year" if scenarios.has_year(analysis) else "repeat")
    return question.reference or ("repeat" if analysis.model.media_terms.flighted else "mean")


def _problem(
    analysis: Analysis, naming: Naming, question: Question, reference: str
) -> PlanningProblem:
    horizon, change = question.horizon, question.change
    if horizon is None and question.reach is not None:
        horizon = 0
    if horizon is not None and question.target is not None:
        # The rule must see the outcome that spend acts on.
        horizon = max(checked_horizon(analysis, horizon), analysis.model.lag)
    if not question.has(*AIMS, *FLOORS, "candidates", "change", "totals", "bounds"):
        change = USUAL_CHANGE
    multiples = limits.changes(analysis, naming, change)
    keeps = bool(multiples) and not question.reallocate
    keeps = keeps if question.keep_pattern is None else question.keep_pattern
    rule = reference if reference in scenarios.RULES else None
    problem = problems.prepare(
        analysis, question.periods, horizon, question.rate, question.future, question.replays, rule
    )
    terms = question.cost, question.bounds, question.pin, limits.rises(analysis, multiples, keeps)
    for_profit = question.has("margin", *FLOORS)
    problem = problems.constrain(
        analysis, problem, naming, *terms, for_profit, question.candidates is None
    )
    if not (multiples or keeps or question.has("totals", *FLOORS)):
        return problem
    built = limits.build(analysis, problem, naming, multiples, question.totals, keeps)
    return problem._replace(limits=built)


def _best(
    appraiser: Appraiser, naming: Naming, question: Question
) -> tuple[str, np.ndarray, dict[str, pd.DataFrame]]:
    """The goal in words, the plan's spend, and any further tables."""
    analysis, problem, risk, tables = appraiser.analysis, appraiser.problem, question.risk, {}
    if question.target is not None:
        aim = holding.aim(problem, question.target, question.asymmetry, question.discount)
        goal = f"steers {analysis.model.outcomes[0]} towards {question.target:,.10g}, at an "
        return f"{goal}asymmetry of {question.asymmetry:g}", *_hold(analysis, problem, aim, risk)
    if question.candidates is not None:
        spend, tables["ranking"] = ranking.rank(analysis, problem, naming, question)
        goal = f"is '{tables['ranking'].index[0]}', the best of the candidates"
    else:
        goal, solve = _search(appraiser, problem, question)
        if question.max_sd is None:
            spend = solve(risk)
        else:
            spend, risk = solving.within_risk(analysis.model, problem, solve, question.max_sd)
        if question.frontier:
            aside = problem._replace(notes=[])  # other plans' notes are not this one's
            tables["frontier"] = _frontier(appraiser, _search(appraiser, aside, question)[1])
    return goal + f", at a risk aversion of {risk:.3g}" * bool(risk), spend, tables


def _search(
    appraiser: Appraiser, problem: PlanningProblem, question: Question
) -> tuple[str, Callable[[float], np.ndarray]]:
    """A goal in words, and the best plan for it as a function of the risk aversion."""
    model, budget, reach = appraiser.analysis.model, question.budget, question.reach
    if question.has(*FLOORS):
        floors = question.min_roi, question.min_marginal_roi
        named = zip(("an ROI", "a marginal ROI"), floors, strict=True)
        goal = " and ".join(f"{name} of at least {floor:g}" for name, floor in named if floor)
        goal += "" if budget is None else f", within a budget of {budget:,.10g}"
        solve = partial(solving.for_floors, model, problem, budget, floors, appraiser.roi)
        return f"spends as much as keeps {goal}", solve
    if reach is not None:
        solve = partial(solving.for_total, model, problem, reach, question.max_sd is None)
        return f"is the cheapest that brings a total of {reach:,.10g}", solve
    if question.reallocate:
        return "reallocates each period's money among the channels", partial(
            solving.for_each_period, model, problem
        )
    if (margin := question.margin) is not None:
        solve = partial(solving.for_profit, model, problem, margin, question.rate)
        return f"is the most profitable if each unit of {model.outcomes[0]} earns {margin:g}", solve
    goal = "the same budget" if budget is None else f"{budget:,.10g}"
    budget = _same_budget(problem) if budget is None else budget
    return f"is the best use of {goal}", partial(solving.for_budget, model, problem, budget)


def _same_budget(problem: PlanningProblem) -> float:
    budget, (least, most) = problem.cost(problem.current), solving.feasible(problem)
    if problem.limits is None or least * (1 - 1e-9) <= budget <= most * (1 + 1e-9) or problem.held:
        return budget
    costs = f"{least:,.10g}" + f" to {most:,.10g}" * bool(most > least * (1 + 1e-9))
    raise InputError(
        f"A plan within these limits costs {costs}, so it cannot keep the reference's budget of "
        f"{budget:,.10g}. Give a budget. For a change in either direction, give a range such as "
        "-30%:+30%."
    )


def _hold(
    analysis: Analysis, problem: PlanningProblem, aim: holding.Aim, risk: float
) -> tuple[np.ndarray, dict[str, pd.DataFrame]]:
    tables = {"policy": holding.policy_table(analysis, aim)}
    if analysis.results.path is not None:
        tables["tradeoff"] = holding.tradeoff(analysis, aim, risk)
        problem.note(True, "The plan uses the fit's own filter. To use the best κ, refit with it.")
    return holding.schedule(analysis, problem, aim), tables


def _frontier(appraiser: Appraiser, solve: Callable[[float], np.ndarray]) -> pd.DataFrame:
    rows = {}
    for aversion in _AVERSIONS:
        with contextlib.suppress(InputError):  # a total can be out of reach at a high one
            spend = solve(aversion)
            value, cost = appraiser.appraise(spend), appraiser.problem.cost(spend)
            rows[aversion] = {"cost": cost} | {key: float(value[key]) for key in ("outcome", "sd")}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("risk_aversion")


def _note_money(
    analysis: Analysis,
    problem: PlanningProblem,
    question: Question,
    totals: dict[str, float],
    channels: pd.DataFrame,
) -> None:
    """Notes on a budget that is not used up, and on channels that stay below a floor."""
    budget = question.budget
    if not question.has(*AIMS[:4], *FLOORS):
        budget = totals["current_cost"]
    if budget and question.candidates is None and (left := budget - totals["cost"]) > 1e-6 * budget:
        reason = "no channel that is below its upper limit gains from more"
        reason = (
            "more would fall below the floor or pass a limit" if question.has(*FLOORS) else reason
        )
        problem.note(True, f"{left:,.6g} of the budget is left over: {reason}.")
    if (floor := question.min_marginal_roi) is not None:
        marginal = channels["marginal_roi"].to_numpy().reshape(len(problem.current), -1)
        text = "The marginal ROI is below the floor WHERE, where a limit keeps the spend up"
        problem.note_channels(analysis.model.media, marginal < 0.9 * floor, text)


def _statement(
    analysis: Analysis, problem: PlanningProblem, question: Question, goal: str, reference: str
) -> str:
    period = analysis.panel.calendar.period
    after = f"carry-over for {counted(problem.horizon, period)} after it"
    text = (
        f"This plan for {counted(problem.current.shape[1], period)} {goal}. It starts from the "
        f"fitted state and counts {after if problem.horizon else 'only the outcome within it'}. "
        f"The current plan is {_REFERENCES[reference].format(period=period)}."
    )
    if problem.limits is not None:
        text += problem.limits.statement
        text += (
            f" Each channel keeps its pattern from {period} to {period}."
            * problem.limits.keeps_pattern
        )
    if rate := question.rate:
        text += f" Outcome and profit, but not costs, are discounted at {rate:g} a period."
    return text
