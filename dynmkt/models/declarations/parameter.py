"""How a model declares a parameter."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from jaxtyping import Array

from dynmkt.errors import InputError
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.polynomial import LagPolynomial

Params = Mapping[str, Array]  # the parameters' values by name, in the user's units


@dataclass(frozen=True)
class Parameter:
    """The declaration of one scalar parameter, as `Model.parameters` lists them.

    Attributes:
        name: Its key in `params`, and its label in tables.
        lower, upper: Its range, ends included.
        units: Its units as powers of columns' units, such as {"sales": 1, "tv": -0.5}. They set the
            scale on which the optimiser searches. A mistake in them can slow the search or make it
            miss the best optimum, but does not change the model.
        linear: True if it enters only the system's intercepts and initial mean, and does so
            linearly. If it is also unbounded, a fit solves for it exactly by regression.
        is_variance: True if it is one of the variances that together scale the system's
            covariances.
        column: The input whose effect it is, if any.
        component: The part of the outcome, such as "season", that vanishes when it and the
            others of that name are zero. Contributions show that part.
        dynamic: True if it shapes the outcome's autocorrelation, so that the Ljung-Box test loses a
            degree of freedom to it. This is ignored for a linear parameter.
        starts: Values to try first, in multiples of its units. The default spans the range.
        centre: For a linear parameter, a function of the nonlinear parameters and the inputs that
            returns a rough value. Solving for the difference from it avoids rounding errors when
            the outcome is large beside its noise.
        size: A function of the inputs that returns the size of its unit, if `units` cannot express
            that.
        pooling: In a posterior of several series, "shared" gives them all one value, and "partial"
            draws their values from a common distribution.
        alike: A function of the inputs that returns what a pooled value is proportional to, such as
            the series' size. The default is 1. A series for which it returns 0 carries no
            information on the parameter.
        polynomial: The lag polynomial that it is a coefficient of. A fit then searches only where
            that polynomial is stationary or invertible.

    Example:
        >>> effect = dm.models.Parameter("tv", units={"sales": 1, "tv": -0.5}, linear=True)
        >>> effect.unit(dm.models.Inputs(np.arange(3), scales={"sales": 50.0, "tv": 100.0}))
        5.0
    """

    name: str
    _: KW_ONLY
    lower: float = -math.inf
    upper: float = math.inf
    units: Mapping[str, float] = field(default_factory=dict)
    linear: bool = False
    is_variance: bool = False
    column: str | None = None
    component: str | None = None
    dynamic: bool = True
    starts: tuple[float, ...] = ()
    centre: Callable[[Mapping[str, Any], Inputs], Any] | None = None
    size: Callable[[Inputs], Any] | None = None
    pooling: str | None = None
    alike: Callable[[Inputs], Any] | None = None
    polynomial: LagPolynomial | None = None

    def __post_init__(self) -> None:
        if not self.lower < self.upper:
            raise InputError(f"'{self.name}' has the empty range [{self.lower}, {self.upper}].")

    @classmethod
    def variance(cls, name: str, of: str) -> "Parameter":
        """A variance, in the squared units of the column `of`."""
        return cls(name, lower=0.0, units={of: 2}, is_variance=True)

    def unit(self, inputs: Inputs) -> Any:
        """The parameter's scale in one series, from `units` and the scales of its columns."""
        if self.size is not None:
            return self.size(inputs)
        return math.prod(inputs.scale(column) ** power for column, power in self.units.items())
