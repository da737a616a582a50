"""What the user asked of a plan, checked."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from dynmkt.errors import InputError, one_of

AIMS = ("margin", "target", "budget", "reach", "reallocate")
FLOORS = ("min_roi", "min_marginal_roi")
RELATIVE = ("change", "totals", "keep_pattern", "scenarios")  # these compare with last year


@dataclass(frozen=True)
class Question:
    """The arguments of `dm.plan`. `given` names those that are not at their defaults."""

    given: tuple[str, ...]
    margin: float | None = None
    target: float | None = None
    budget: float | None = None
    reach: float | None = None
    reallocate: bool = False
    candidates: Any = None
    periods: int | None = None
    cost: Any = None
    bounds: Any = None
    pin: Any = None
    risk: float = 0.0
    max_sd: float | None = None
    frontier: bool = False
    discount: float | None = None
    asymmetry: float = 1.0
    horizon: int | None = None
    future: Any = None
    change: Any = None
    totals: Any = None
    reference: str | None = None
    keep_pattern: bool | None = None
    min_roi: float | None = None
    min_marginal_roi: float | None = None
    curve: bool = False
    scenarios: Any = None

    def __post_init__(self) -> None:
        aims = sum(map(self.has, AIMS))
        if self.candidates is None and (aims > 1 or not (aims or self.has(*FLOORS, *RELATIVE))):
            raise InputError(
                "Give exactly one of margin, target, budget, reach and reallocate, or candidates. "
                "To reallocate the current plan's budget, give only change."
            )
        for name in (*AIMS[:4], "risk", "max_sd", "discount", "asymmetry", *FLOORS):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 <= float(value) < np.inf):
                raise InputError(f"{name} is {value!r}; it must be a finite number, zero or more.")
        if self.risk and self.max_sd is not None:
            raise InputError("Give either risk or max_sd.")
        if self.target is not None and (self.discount == 0 or not self.asymmetry):
            raise InputError("A target needs a positive discount and asymmetry.")
        if 0 in (self.min_roi, self.min_marginal_roi):
            raise InputError("A floor on ROI must be above zero, such as 1 to break even.")
        if self.reference is not None:
            one_of("reference", self.reference, ("last_year", "repeat", "mean"))

    def has(self, *names: str) -> bool:
        """Whether any of these options was given."""
        return any(name in self.given for name in names)

    @property
    def rate(self) -> float:
        """The discount of the outcome. With a target, the rate belongs to the rule alone."""
        return 0.0 if self.target is not None else self.discount or 0.0

    @property
    def replays(self) -> bool:
        """Whether the plan is for the data's own periods."""
        return self.reallocate and not self.has("future", "periods")
