"""The options of a posterior, checked once."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from dynmkt.errors import InputError, listing, one_of, require_integer, suggestion
from dynmkt.models import Model

EXACT = ("pmmh", "particle_gibbs")


@dataclass(frozen=True)
class Sampling:
    """See `sample` for the meaning of each. A prior that could not be saved is only its name."""

    priors: Mapping[str, Any] = field(default_factory=dict)
    expected_size: float | None = None
    inclusion: Mapping[str, float] = field(default_factory=dict)
    information: float = 0.01
    errors: str = "gaussian"
    method: str = "auto"
    chains: int = 4
    warmup: Any = None
    draws: Any = None
    particles: int | None = None
    lifts: Any = None

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("warmup", 50), ("draws", 10)):
            require_integer(name, least if (own := getattr(self, name)) is None else own, least)
        one_of("errors", self.errors, ("gaussian", "student"))
        one_of("method", self.method, ("auto", "metropolis", "nuts", "gibbs", "laplace", *EXACT))
        if self.particles is not None and (self.particles != 0 or self.method in EXACT):
            require_integer("particles", self.particles, 2)
        for name in ("information", *["expected_size"] * (self.expected_size is not None)):
            if not (isinstance(value := getattr(self, name), Real) and 0 < float(value) < math.inf):
                raise InputError(f"{name} is {value!r}; it must be a positive number.")
        for name, value in self.inclusion.items():
            if not (isinstance(value, Real) and 0 <= float(value) <= 1):
                raise InputError(f"The inclusion of '{name}' is {value!r}; give a probability.")

    def settled(self, model: Model, series: int, pooled: bool) -> "Sampling":
        """With the lengths that were left open. Chains that start at the mode need less warm-up,
        and for one series their draws cost little beside compiling.
        """
        quick = self.method == "laplace"
        cheap = series == 1 and bool(model.shifts) and not (quick or self.expected_size)
        return replace(
            self,
            chains=1 if quick else self.chains,
            warmup=self.warmup or (200 if model.needs_priors else 500),
            draws=self.draws or (3000 if cheap else 500 if pooled and not quick else 1000),
        )

    def uses_particles(self, model: Model) -> bool:
        usual = model.corrected if self.particles is None else self.particles > 0
        return (usual and self.method != "laplace") or self.method in EXACT

    def check(self, model: Model, fixed: Mapping[str, float]) -> None:
        if self.uses_particles(model) and not model.engine.approximate:
            raise InputError(
                f"Particles correct a nonlinear model's filter, and {type(model).__name__} needs "
                "none. To run them on its system, use dm.filters.Particles."
            )
        if self.method in ("metropolis", "gibbs") and model.needs_priors:
            raise InputError(f"{type(model).__name__} takes the methods 'nuts' and 'laplace'.")
        selects = self.expected_size or model.expected_size or self.inclusion
        if self.method == "laplace" and (selects or self.errors == "student"):
            raise InputError("The quick mode takes normal errors, and selects no inputs.")
        ranges = {p.name: (p.lower, p.upper) for p in model.parameters()}
        if self.errors == "student":
            if "obs_var" not in ranges or len(model.outcomes) > 1 or not model.engine.linear:
                raise InputError(
                    "Student-t errors need a linear model of one outcome with an obs_var."
                )
            if "nu" in ranges or fixed.get("obs_var") == 0:
                raise InputError("Student-t errors need some noise, and no column called 'nu'.")
            ranges["nu"] = 2, math.inf
        for name, prior in self.priors.items():
            if name not in ranges or name in fixed:
                raise InputError(
                    f"There is no free parameter '{name}' to give a prior."
                    f"{suggestion(name, ranges)} The model has {listing(ranges)}."
                )
            support = getattr(prior, "support", None)
            if (
                support is None
                or isinstance(prior, type)
                or support.is_discrete
                or prior.shape() != ()
            ):
                raise InputError(
                    f"The prior of '{name}' must be a NumPyro distribution of one real number."
                )
            least, most = (
                getattr(support, f"{end}_bound", sign * math.inf)
                for end, sign in (("lower", -1), ("upper", 1))
            )
            if max(least, ranges[name][0]) >= min(most, ranges[name][1]):
                raise InputError(
                    f"The prior of '{name}' has no mass in its range, {list(ranges[name])}."
                )
