"""The options of a fit, checked once."""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields
from typing import Any

import jax
import numpy as np

from dynmkt.data.tidy import Layout
from dynmkt.errors import InputError, listing, one_of, suggestion, whole
from dynmkt.estimation.approaches import METHODS
from dynmkt.models import Model
from dynmkt.models.model import names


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
    draws: int = 10_000
    seed: int = 0
    precision: str = "float64"

    def __post_init__(self) -> None:
        for name, least in (("holdout", 0), ("path_points", 1), ("draws", 100), ("seed", 0)):
            whole(name, getattr(self, name), least)
        one_of("gaps", self.gaps, ("mean", "zero", "error"))
        one_of("method", self.method, tuple(METHODS))
        one_of("precision", self.precision, ("float64", "float32"))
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
        given["fixed"] = {name: float(value) for name, value in (given.get("fixed") or {}).items()}
        layout = {f.name: given.pop(f.name) for f in fields(Layout) if f.name in given}
        known = [f.name for f in (*fields(cls)[1:], *fields(Layout))]
        if unknown := [name for name in given if name not in known]:
            raise InputError(f"There is no option '{unknown[0]}'.{suggestion(unknown[0], known)}")
        return cls(Layout(**layout), **given)

    @property
    def minimax(self) -> bool:
        return self.robust or self.kappa is not None or self.gamma is not None

    def check(self, model: Model) -> None:
        """Refuse names and fixed values that the model cannot take."""
        parameters = {p.name: p for p in model.parameters()}
        for verb, given in (("fix", self.fixed), ("share", self.shared)):
            for name in (name for name in given if name not in parameters):
                raise InputError(
                    f"The model has no parameter '{name}' to {verb}.{suggestion(name, parameters)} "
                    f"It has {listing(parameters)}."
                )
        if both := [name for name in self.shared if name in self.fixed]:
            raise InputError(f"{listing(both)} cannot be both fixed and shared.")
        if self.shared and not self.layout.by:
            raise InputError("Parameters are shared among series, so give `by` too.")
        for name, value in self.fixed.items():
            lower, upper = parameters[name].lower, parameters[name].upper
            if not (math.isfinite(value) and lower <= value <= upper):
                raise InputError(f"'{name}' is fixed at {value}, outside [{lower:g}, {upper:g}].")

    def arithmetic(self) -> AbstractContextManager[Any]:
        """The context in which JAX works at the chosen precision."""
        return jax.enable_x64(self.precision == "float64")

    def cast(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf, self.precision), tree)
