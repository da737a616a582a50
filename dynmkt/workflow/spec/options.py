"""The options of a fit, checked once."""

import math
import zlib
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from dynmkt.data.tidy import Layout
from dynmkt.errors import InputError, listing, one_of, require_integer, suggestion
from dynmkt.estimation.approaches import METHODS
from dynmkt.estimation.problem import Problem
from dynmkt.estimation.refitting.bootstrap import FEWEST, MOST
from dynmkt.forecasting import rivals
from dynmkt.models import Model
from dynmkt.models.declarations.columns import is_collection, names
from dynmkt.workflow.spec import pooled, search, usage
from dynmkt.workflow.spec.sampling_options import Sampling

_OF_FITS = (
    "shared",
    "pooled",
    "bootstrap",
    "robust",
    "kappa",
    "gamma",
    "panel",
    "hold_variances",
    "path_points",
    "precision",
    "extension",
    "degree",
)
_OF_SEARCHES = ("starts", "bounds")  # a fit under priors takes these too
_SHOWS_CHANNELS = usage.Need(lambda _: False, "this call has no table of channels", harmless=True)


class _Default(int):
    """A default that can be told from the same number given on purpose."""


DEFAULT_DRAWS = _Default(10_000)
DEFAULT_REPLICATES = 100


@dataclass(frozen=True)
class Options:
    """See `fit` for the meaning of each."""

    layout: Layout = field(default_factory=Layout)
    money: tuple[str, ...] = ()
    holdout: int = 0
    gaps: str = "mean"
    fixed: Mapping[str, float] = field(default_factory=dict)
    shared: tuple[str, ...] = ()
    method: str = "newton"
    robust: bool = False
    kappa: float | None = None
    gamma: float | None = None
    panel: str | None = None
    hold_variances: bool = False
    path_points: int = 20
    draws: int = DEFAULT_DRAWS
    seed: int = 0
    precision: str = "float64"
    extension: str = "last"
    degree: int | None = None
    sampling: Sampling | None = None
    starts: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    bootstrap: int = DEFAULT_REPLICATES
    pooled: bool | tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name, least in (("holdout", 0), ("path_points", 1), ("draws", 100), ("seed", 0)):
            require_integer(name, getattr(self, name), least)
        require_integer("bootstrap", self.bootstrap, 0)
        if self.bootstrap and not FEWEST <= self.bootstrap <= MOST:
            raise InputError(
                f"bootstrap is {self.bootstrap}; give from {FEWEST} to {MOST:,} replicates, or 0 "
                "for none."
            )
        one_of("gaps", self.gaps, ("mean", "zero", "error"))
        one_of("method", self.method, tuple(METHODS))
        one_of("precision", self.precision, ("float64", "float32"))
        one_of("extension", self.extension, (*rivals.METHODS, "auto"))
        if self.degree is not None:
            require_integer("degree", self.degree, 0)
            if self.extension not in ("chebyshev", "auto") or self.degree > 30:
                raise InputError(
                    "A degree is at most 30, and needs extension='chebyshev' or 'auto'."
                )
        if self.panel is not None:
            one_of("panel", self.panel, ("A", "B", "C", "D"))
        if self.kappa is not None and not 0 <= self.kappa <= 1:
            raise InputError(f"kappa is {self.kappa}; it must be from 0 (Kalman) to 1.")
        if self.gamma is not None and not self.gamma > 0:
            raise InputError(f"gamma is {self.gamma}; it must be positive.")
        if self.robust + (self.kappa is not None) + (self.gamma is not None) > 1:
            raise InputError("Give only one of robust, kappa and gamma.")
        if not self.minimax and (self.hold_variances or self.panel in ("C", "D")):
            asked = "Holding the variances" if self.hold_variances else f"Panel {self.panel}"
            raise InputError(f"{asked} needs the minimax filter: add robust, kappa or gamma.")

    @classmethod
    def of(cls, **given: Any) -> "Options":
        """From `fit`'s keyword arguments."""
        given |= {name: names(given.get(name)) for name in ("by", "money")}
        given["shared"] = tuple(dict.fromkeys(names(given.get("shared"))))
        given["pooled"] = pooled.read(given.get("pooled"))
        given |= {name: search.read_values(name, given.get(name)) for name in ("fixed", "starts")}
        given["bounds"] = search.read_bounds(given.get("bounds"))
        if is_collection(given.get("date")):
            given["date"] = ",".join(names(given["date"])) or None
        # The calls that show channels have taken these out.
        unused = [name for name in ("labels", "groups") if given.pop(name, None) is not None]
        usage.check_options(unused, dict.fromkeys(unused, _SHOWS_CHANNELS), None)
        lifts, stress = given.pop("lifts", None), given.pop("stress", False)
        layout = {f.name: given.pop(f.name) for f in fields(Layout) if f.name in given}
        known = [f.name for f in (*fields(cls)[1:], *fields(Layout))]
        if unknown := [name for name in given if name not in known]:
            raise InputError(f"There is no option '{unknown[0]}'.{suggestion(unknown[0], known)}")
        options = cls(Layout(**layout), **given)
        return options.quick(lifts, stress) if lifts is not None or stress else options

    @classmethod
    def sampled(cls, **given: Any) -> "Options":
        """From `sample`'s keyword arguments."""
        if others := [name for name in given if name in (*_OF_FITS, *_OF_SEARCHES)]:
            raise InputError(f"{listing(others)} is an option of a fit, and not of a posterior.")
        for name in ("priors", "inclusion"):
            if not isinstance(given.get(name), Mapping | None):
                raise InputError(f"{name} is {given[name]!r}; give a dictionary by name.")
            given[name] = dict(given.get(name) or {})
        forced = names(given.pop("forced", None))
        if both := [name for name in forced if given["inclusion"].get(name, 1) != 1]:
            raise InputError(
                f"{listing(both)} is forced, and so can have no other inclusion probability."
            )
        given["inclusion"] |= dict.fromkeys(forced, 1.0)
        sampling = {f.name: given.pop(f.name) for f in fields(Sampling) if f.name in given}
        return cls.of(**given, sampling=Sampling(**sampling))

    def quick(self, lifts: Any = None, stress: bool = False) -> "Options":
        """A fit's options as those of a posterior's normal approximation."""
        default = Options()
        if others := [n for n in (*_OF_FITS, "method") if getattr(self, n) != getattr(default, n)]:
            raise InputError(
                f"This model is fitted under its priors, and takes no {listing(others)}."
            )
        draws = None if isinstance(self.draws, _Default) else self.draws
        sampling = Sampling(method="laplace", draws=draws, lifts=lifts, stress=stress)
        return replace(self, draws=DEFAULT_DRAWS, sampling=sampling)

    def pools(self, model: Model, series: int) -> bool:
        """Whether so many series have one joint posterior."""
        shared = any(p.pooling and p.name not in self.fixed for p in model.parameters())
        return self.sampling is not None and shared and series > 1

    def starts_at_mode(self, model: Model, series: int) -> bool:
        """Whether a posterior is the normal approximation at its mode, or starts from that."""
        is_quick = self.settings.method == "laplace"
        return model.sampler_hints.needs_priors or is_quick or self.pools(model, series)

    def among(self, indices: np.ndarray) -> "Options":
        """For a panel of these series alone. Lift tests name their series by position."""
        if self.sampling is None or not self.sampling.lifts:
            return self
        places = {int(index): i for i, index in enumerate(indices)}
        tests = [[places[int(i)], *test] for i, *test in self.sampling.lifts if int(i) in places]
        return replace(self, sampling=replace(self.sampling, lifts=tests or None))

    @property
    def settings(self) -> Sampling:
        assert self.sampling is not None
        return self.sampling

    def seeds(self, keys: pd.DataFrame) -> list[list[int]]:
        """A seed for each series that depends on its key and not on its neighbours."""
        columns = [keys[name].astype(str).tolist() for name in sorted(keys)]
        texts = ("\0".join(column[i] for column in columns) for i in range(len(keys)))
        return [[self.seed, zlib.crc32(text.encode())] for text in texts]

    @property
    def minimax(self) -> bool:
        return self.robust or self.kappa is not None or self.gamma is not None

    @property
    def is_joint(self) -> bool:
        """Whether a fit's estimates for one series depend on the other series."""
        return bool(self.shared or self.pooled)

    def pooled_names(self, model: Model) -> tuple[str, ...]:
        return pooled.chosen(model, self.pooled, self.fixed)

    def check(self, model: Model) -> None:
        """Refuse names, fixed values, starts and bounds that the model cannot take."""
        parameters = {p.name: p for p in model.parameters()}
        named = {
            "fix": self.fixed,
            "share": self.shared,
            "pool": self.pooled_names(model),
            "start": self.starts,
            "bound": self.bounds,
        }
        for verb, option in named.items():
            for name in (name for name in option if name not in parameters):
                raise InputError(
                    f"The model has no parameter '{name}' to {verb}.{suggestion(name, parameters)} "
                    f"It has {listing(parameters)}."
                    + " That name is a state, whose prior is set by the model's `guess` and "
                    "`spread`."
                    * any(state.reported and state.name == name for state in model.states())
                )
        if both := [name for name in self.shared if name in self.fixed]:
            raise InputError(f"{listing(both)} cannot be both fixed and shared.")
        if self.shared and not self.layout.by:
            raise InputError("Parameters are shared among series, so give `by` too.")
        if self.pooled:
            if self.shared or self.minimax:
                other = "shared" if self.shared else "robust, kappa or gamma"
                raise InputError(f"pooled cannot be combined with {other}. Leave one of them out.")
            pooled.check(model, self.pooled_names(model), self.fixed)
        if not model.engine.linear and (self.minimax or self.method == "em"):
            asked = "The minimax filter" if self.minimax else "EM"
            raise InputError(f"{asked} needs a linear Gaussian model, and this one is not.")
        if self.extension != "last" and not any(state.extended for state in model.states()):
            raise InputError(
                f"extension='{self.extension}' needs a model with parameters that drift."
            )
        if self.sampling is not None:
            self.sampling.check(model, self.fixed)
        for name, value in self.fixed.items():
            lower, upper = parameters[name].lower, parameters[name].upper
            if not (math.isfinite(value) and lower <= value <= upper):
                raise InputError(f"'{name}' is fixed at {value}, outside [{lower:g}, {upper:g}].")
        search.check(model, self.fixed, self.starts, self.bounds)

    def problem(self, model: Model) -> Problem:
        """The model with these fixed parameters and bounds."""
        return Problem(model, tuple(sorted(self.fixed)), bounds=search.narrowed(model, self.bounds))

    def arithmetic(self) -> AbstractContextManager[Any]:
        """The context in which JAX works at the chosen precision."""
        return jax.enable_x64(self.precision == "float64")

    def cast(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf, self.precision), tree)
