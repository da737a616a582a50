"""Reporting by a model that has better intervals than its filter's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dynmkt.models.base.traits import Reporting
from dynmkt.models.declarations.inputs import Inputs


class Fitted(NamedTuple):
    """One series as it was fitted.

    Attributes:
        params: The estimates by name.
        fixed: The names of those that the user fixed.
        inputs: The inputs, which may go on after the training periods.
        y: The training periods' outcomes, on the model's scale.
        paths: The named states in those periods, given those outcomes.
    """

    params: Mapping[str, float]
    fixed: frozenset[str]
    inputs: Inputs
    y: Float[np.ndarray, "time n"]
    paths: Mapping[str, Float[np.ndarray, " time"]]


@dataclass(frozen=True, kw_only=True)
class RefinedReporting(Reporting):
    """`Reporting` with draws that replace the filter's intervals in a fit.

    Attributes:
        draws: By name, posterior draws of some reported states at the end of training, and of some
            milestones. If it fails, it raises `LinAlgError` or gives draws that are not finite.
    """

    draws: Callable[[Fitted, np.random.Generator], dict[str, Float[np.ndarray, " draw"]]]
