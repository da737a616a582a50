"""The unknowns of a diffusion model, each of which is a state."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

EXPOSURES = "\0x"  # among the terms' values, the key of what each multiplies
# The same equations serve the filter, in JAX, and the fit that sets the priors, in NumPy.
Numbers = Array | np.ndarray
Values = Mapping[str, Any]


class Term(NamedTuple):
    """An unknown that is a state. `spread` is in logarithms, or in units of its input."""

    name: str
    spread: float
    log: bool = True
    column: str | None = None
    season: bool = False
