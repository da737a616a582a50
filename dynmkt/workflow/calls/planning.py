"""`dm.plan`."""

import os
from collections.abc import Mapping
from typing import Any, Literal

from dynmkt.runtime.progress import doing
from dynmkt.workflow.calls.estimating import opened
from dynmkt.workflow.planning import plan_needs, planner
from dynmkt.workflow.planning.question import Question
from dynmkt.workflow.results.base import Result
from dynmkt.workflow.results.plan import Plan


@doing("Planning")
def plan(
    fit: Result | str | os.PathLike[str],
    *,
    margin: float | None = None,
    target: float | None = None,
    budget: float | None = None,
    reach: float | None = None,
    reallocate: bool = False,
    candidates: Any = None,
    periods: int | None = None,
    cost: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    pin: Mapping[str, float] | None = None,
    risk: float = 0.0,
    max_sd: float | None = None,
    frontier: bool = False,
    discount: float | None = None,
    asymmetry: float = 1.0,
    horizon: int | None = None,
    future: Any = None,
    change: Any = None,
    totals: Mapping[str, tuple[float | None, float | None]] | None = None,
    reference: Literal["last_year", "repeat", "mean"] | None = None,
    keep_pattern: bool | None = None,
    min_roi: float | None = None,
    min_marginal_roi: float | None = None,
    curve: bool = False,
    scenarios: Any = None,
) -> Plan:
    """Optimise each channel's spend by period, from a fit or a posterior.

    Give one of `margin`, `target`, `budget`, `reach` and `reallocate`, or give `candidates`. With
    only `change`, `totals` or `scenarios`, the budget is the cost of the current plan, which is
    called the reference. An option that would have no effect raises an `InputError`.

    Args:
        fit: A fit, a posterior, or the path of a saved one.
        margin: The profit from one unit of the outcome. The plan is the most profitable.
        target: A level for each series' outcome to hold, under the LINEX loss.
        budget: Money to use as well as possible over all channels, periods and series.
        reach: A total outcome to reach with the least money.
        reallocate: Keep each period's total spend, and reallocate it among the channels. With
            neither `future` nor `periods`, those are the data's own periods, which needs a
            posterior.
        candidates: Plans to choose among, in a list or by name. Each gives some channels a level,
            or one for each period. They are ranked by profit given a margin, and otherwise by the
            outcome, less the risk. A budget then only rules some out.
        periods: The number of periods to plan. By default it is those of `future`, or else a
            quarter of the calendar's default horizon, such as 13 weeks.
        cost: The money that one unit of a channel costs. The default is 1. If the fit has
            channels that are money, any other with no cost is left as it is.
        bounds, pin: A channel's range or fixed level, in its own units, for each period and series.
        risk: Standard deviations of the total outcome to subtract from its mean. With a target, it
            is the weight on the variance of the rule's value when the conservatism κ is chosen.
        max_sd: A cap on that standard deviation, in the outcome's units.
        frontier: Also find the best plans at several risk aversions.
        discount: The discount rate per period. The default is 0, or 0.05/52 with a target.
        asymmetry: With a target, the asymmetry parameter of the LINEX loss, per unit of the
            outcome.
        horizon: The periods after the plan in which its effects still count. The default suits
            the calendar, such as 52 weeks, and is 0 with `reach`.
        future: The current plan and the controls, as for `Fit.forecast`. By default both are at
            their training means.
        change: The range of each channel's total in each series, relative to the reference, as in
            {"*": "-30%:+30%", "tv": (-0.1, 0.1)}. A group's name limits the sum of its channels.
        totals: Ranges of money over the plan and all series, by channel, by group or for "all". A
            name such as "tv@2026-01" limits that month, and "all@2026-Q1" that quarter.
        reference: With no `future`, the current plan: the same periods "last_year", a "repeat" of
            the latest ones, or the training "mean". Last year is the default with `change`,
            `totals`, `keep_pattern` or `scenarios`, and otherwise the mean is.
        keep_pattern: Scale each channel's reference as a whole, so that its timing stays. It is the
            default with `change`. False lets the plan choose the timing too.
        min_roi: Spend as much as keeps the ROI of all paid media above this, within any budget.
        min_marginal_roi: Spend until the next unit of money returns this, within any budget.
        curve: Also find the best plan at several budgets, to show the outcome against the budget.
        scenarios: Named plans to compare, as in {"More TV": {"tv": "+20%", "radio": 5000}}, or a
            table or file with a `scenario` column and a row for each. A "budget" among them is
            shared as well as possible among the channels that the scenario does not set.

    Returns:
        A `Plan`, with the spend by series, date and channel, and its gain over the current plan.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> fit = dm.fit(model, dm.demo_data(), by="province")
        >>> plan = dm.plan(fit, budget=200_000, periods=4)
        >>> round(plan.totals["cost"])
        200000
    """
    arguments = dict(locals())
    question = Question(
        plan_needs.given(plan, arguments), **{n: arguments[n] for n in plan_needs.NEEDS}
    )
    fit = opened(fit)
    return Plan._of(fit, planner.answer(fit._analysis, fit._naming, question))
