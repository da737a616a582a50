"""What each option of `dm.plan` needs in order to have an effect."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.planning.question import Question
from dynmkt.workflow.spec import usage
from dynmkt.workflow.spec.usage import ALWAYS, Need


class Call(NamedTuple):
    """A call to plan: the fit's study, and what was asked of it."""

    analysis: Analysis
    question: Question

    def has(self, name: str) -> bool:
        return self.question.has(name)


_SEARCHES = Need(
    lambda call: not call.has("candidates"),
    "candidates are only ranked, and no other plan is searched for",
)
_AHEAD = Need(
    lambda call: not call.question.replays,
    "reallocating the data's own periods takes no risk into account; give future or periods to "
    "plan ahead",
)
_NO_TARGET = Need(
    lambda call: not call.has("target"),
    "with a target, risk chooses κ and `tradeoff` is the frontier",
)
_HAS_PATH = Need(
    lambda call: not call.has("target") or call.analysis.results.path is not None,
    "with a target it chooses κ along the γ path, which only a fit with robust has",
)
_NO_RULE = Need(
    lambda call: not call.has("target"), "the rule that holds a target sets each period's spend"
)
_FLOOR = Need(
    lambda call: not any(map(call.has, ("margin", "target", "reach", "reallocate"))),
    "a floor on ROI decides how much to spend, so it can be combined only with a budget",
)

NEEDS: dict[str, tuple[Need, ...]] = {
    **dict.fromkeys(("margin", "budget", "candidates", "periods", "future"), (ALWAYS,)),
    **dict.fromkeys(("cost", "bounds", "pin", "discount", "horizon"), (ALWAYS,)),
    **dict.fromkeys(("target", "reach", "reallocate"), (_SEARCHES,)),
    **dict.fromkeys(("change", "totals"), (_NO_RULE,)),
    **dict.fromkeys(("keep_pattern", "scenarios", "curve"), (_SEARCHES, _NO_RULE)),
    **dict.fromkeys(("min_roi", "min_marginal_roi"), (_SEARCHES, _FLOOR)),
    "reference": (
        Need(lambda call: not call.has("future"), "the future table is the reference"),
        Need(lambda call: not call.question.replays, "the data's own periods are the reference"),
    ),
    "risk": (_AHEAD, _HAS_PATH),
    "max_sd": (_AHEAD, _NO_TARGET),
    "frontier": (_SEARCHES, _AHEAD, _NO_TARGET),
    "asymmetry": (
        Need(
            lambda call: call.has("target"),
            "it shapes the loss around a target, and this plan has no target",
        ),
    ),
}


def given(plan: Callable[..., Any], arguments: Mapping[str, Any]) -> tuple[str, ...]:
    """The options of a call to `plan` that are not at their defaults."""
    options = inspect.signature(plan).parameters.values()
    return tuple(
        option.name
        for option in options
        if option.default is not option.empty
        and (value := arguments[option.name]) is not None
        and (option.default is None or value != option.default)
    )


def check(call: Call) -> None:
    """Refuse each option of the call that would have no effect."""
    for name in call.question.given:
        for need in NEEDS[name]:
            usage.check_options([name], {name: need}, call)
