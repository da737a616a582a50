"""The options of a posterior, checked once."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from dynmkt.errors import InputError, listing, one_of, require_integer, suggestion
from dynmkt.filters.engines.signal import SignalEngine
from dynmkt.models import Model
from dynmkt.models.family import Family, ScaleMixture, as_family
from dynmkt.models.wrappers.curves import class_name

EXACT = ("pmmh", "particle_gibbs")
_DEEPEST = 15  # doublings, which make a path of 32,768 steps


@dataclass(frozen=True)
class Sampling:
    """See `sample` for the meaning of each. A prior that could not be saved is only its name."""

    priors: Mapping[str, Any] = field(default_factory=dict)
    expected_size: float | None = None
    inclusion: Mapping[str, float] = field(default_factory=dict)
    information: float = 0.01
    errors: str | Family = "gaussian"
    method: str = "auto"
    chains: int = 4
    warmup: Any = None
    draws: Any = None
    particles: int | None = None
    lifts: Any = None
    target_accept: float | None = None
    max_tree_depth: int | None = None
    stress: bool = False

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("warmup", 50), ("draws", 10)):
            require_integer(name, least if (size := getattr(self, name)) is None else size, least)
        as_family(self.errors)
        if (rate := self.target_accept) is not None and not (
            isinstance(rate, Real) and 0 < rate < 1
        ):
            raise InputError(f"target_accept is {rate!r}; it must lie between 0 and 1.")
        if (depth := self.max_tree_depth) is not None and depth not in range(1, _DEEPEST + 1):
            raise InputError(f"max_tree_depth is {depth!r}; give a whole number, 1 to {_DEEPEST}.")
        one_of("method", self.method, ("auto", "metropolis", "nuts", "gibbs", "laplace", *EXACT))
        if self.particles is not None and (self.particles != 0 or self.method in EXACT):
            require_integer("particles", self.particles, 2)
        for name in ("information", *["expected_size"] * (self.expected_size is not None)):
            if not (isinstance(value := getattr(self, name), Real) and 0 < float(value) < math.inf):
                raise InputError(f"{name} is {value!r}; it must be a positive number.")
        for name, value in self.inclusion.items():
            if not (isinstance(value, Real) and 0 <= float(value) <= 1):
                raise InputError(f"The inclusion of '{name}' is {value!r}; give a probability.")

    @property
    def mixture(self) -> ScaleMixture | None:
        """The errors' family, unless they are normal."""
        return family if isinstance(family := as_family(self.errors), ScaleMixture) else None

    def selects(self, model: Model) -> bool:
        """Whether the inputs' effects get spike-and-slab priors."""
        return bool(self.expected_size or model.sampler_hints.expected_size or self.inclusion)

    def settled(self, model: Model, series: int, pooled: bool) -> "Sampling":
        """These options with defaults for the numbers of chains, warm-up draws and kept draws.

        Chains that start at the mode need less warm-up, and for one series their draws cost little
        beside compiling.
        """
        quick = self.method == "laplace"
        cheap = (
            series == 1 and bool(model.sampler_hints.shifts) and not (quick or self.expected_size)
        )
        return replace(
            self,
            chains=1 if quick else self.chains,
            warmup=self.warmup or (200 if model.sampler_hints.needs_priors else 500),
            draws=self.draws or (3000 if cheap else 500 if pooled and not quick else 1000),
        )

    def uses_particles(self, model: Model) -> bool:
        wanted = (
            model.sampler_hints.uses_particles if self.particles is None else self.particles > 0
        )
        return (wanted and self.method != "laplace") or self.method in EXACT

    def lacks_particles(self, model: Model, draws: Any) -> bool:
        """Whether stored draws are from dynmkt 0.1, which left a drifting model uncorrected."""
        return draws.particles is None and self.uses_particles(model)

    def check(self, model: Model, fixed: Mapping[str, float]) -> None:
        if self.uses_particles(model) and not model.engine.approximate:
            raise InputError(
                f"Particles correct a nonlinear model's filter, and {class_name(model)} needs "
                "none. To run them on its system, use dm.filters.Particles."
            )
        if self.method == "gibbs" and isinstance(model.engine, SignalEngine):
            raise InputError("Gibbs sampling needs a linear Gaussian model. Leave method out.")
        if self.method in ("metropolis", "gibbs") and model.sampler_hints.needs_priors:
            raise InputError(f"{class_name(model)} takes the methods 'nuts' and 'laplace'.")
        if self.method == "laplace" and (self.selects(model) or self.mixture):
            raise InputError(
                "The quick mode (method='laplace') takes normal errors, and selects no inputs. "
                "For Student-t errors or selection, sample the full posterior."
            )
        ranges = {p.name: (p.lower, p.upper) for p in model.parameters()}
        if (family := self.mixture) is not None:
            shape, errors = family.parameter(), f"{family.title} errors"
            if "obs_var" not in ranges or len(model.outcomes) > 1 or not model.engine.linear:
                raise InputError(f"{errors} need a linear model of one outcome with an obs_var.")
            if shape.name in ranges or fixed.get("obs_var") == 0:
                raise InputError(f"{errors} need some noise, and no column called '{shape.name}'.")
            ranges[shape.name] = shape.lower, shape.upper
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
