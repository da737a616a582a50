"""What each option of `dm.plan` needs in order to have an effect."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.spec import usage
from dynmkt.workflow.spec.usage import ALWAYS, Need


class Call(NamedTuple):
    """A call to plan: the fit's study, and the names of the options that were given."""

    analysis: Analysis
    given: tuple[str, ...]

    def has(self, name: str) -> bool:
        return name in self.given

    @property
    def replays(self) -> bool:
        """Whether the plan is for the data's own periods."""
        return self.has("reallocate") and not (self.has("future") or self.has("periods"))


_SEARCHES = Need(
    lambda call: not call.has("candidates"),
    "candidates are only ranked, and no other plan is searched for",
)
_AHEAD = Need(
    lambda call: not call.replays,
    "reallocating the data's own periods takes no risk; future or periods would plan ahead",
)
_NO_TARGET = Need(
    lambda call: not call.has("target"),
    "with a target, risk chooses κ and `tradeoff` is the frontier",
)
_HAS_PATH = Need(
    lambda call: not call.has("target") or call.analysis.results.path is not None,
    "with a target it chooses κ along the γ path, which only a fit with robust has",
)

NEEDS: dict[str, tuple[Need, ...]] = {
    **dict.fromkeys(("margin", "budget", "candidates", "periods", "future"), (ALWAYS,)),
    **dict.fromkeys(("cost", "bounds", "pin", "discount", "horizon"), (ALWAYS,)),
    **dict.fromkeys(("target", "reach", "reallocate"), (_SEARCHES,)),
    "risk": (_AHEAD, _HAS_PATH),
    "max_sd": (_AHEAD, _NO_TARGET),
    "frontier": (_SEARCHES, _AHEAD, _NO_TARGET),
    "asymmetry": (
        Need(lambda call: call.has("target"), "only a plan with a target has a loss to shape"),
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
    for name in call.given:
        for need in NEEDS[name]:
            usage.check_options([name], {name: need}, call)
