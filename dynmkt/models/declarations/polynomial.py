"""Lag polynomials, and the partial autocorrelations that span their stable region.

Barndorff-Nielsen and Schou (1973) showed that the roots lie outside the unit circle exactly when
every partial autocorrelation lies between -1 and 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

NEARLY_ONE = 0.99999


@dataclass(frozen=True)
class LagPolynomial:
    """Parameters that form 1 - a₁L - a₂L² - ..., or 1 + a₁L + a₂L² + ... for a moving average.

    Attributes:
        names: The parameters, from the first lag on.
        moving_average: Its roots may lie on the unit circle. Those of an autoregression may not,
            since it would then have no stationary distribution to start from.
        faint: For a single positive term, the variance of its shocks. The process may be faint
            beside the model's other noise and yet last for long, so such starts are tried too.
    """

    names: tuple[str, ...]
    moving_average: bool = False
    faint: str | None = None

    @property
    def reach(self) -> float:
        """The largest size of a partial autocorrelation that a search may try."""
        return 1.0 if self.moving_average else NEARLY_ONE

    def coefficients(self, partials: Sequence[Any]) -> list[Any]:
        """The parameters' values, by the Durbin-Levinson recursion. It takes JAX's arrays too."""
        values: list[Any] = []
        for last in partials:
            values = [*(a + self._sign * last * b for a, b in _mirrored(values)), last]
        return values

    def partials(self, coefficients: Sequence[Any]) -> list[np.ndarray]:
        """The inverse of `coefficients`, in NumPy. Each has the sign of the last coefficient at
        its order, and one exceeds 1 in size if a root lies inside the unit circle.
        """
        values, partials = [np.asarray(value, float) for value in coefficients], []
        while values:
            partials.append(last := values.pop())
            # On the unit circle several lower orders give the same polynomial, so one is chosen.
            edge = np.abs(1 - last**2) < 1e-12
            values = [
                np.where(edge, a / 2, (a - self._sign * last * b) / np.where(edge, 1, 1 - last**2))
                for a, b in _mirrored(values)
            ]
        return partials[::-1]

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each coefficient's least and greatest value. Both occur where every root is 1 or -1."""
        order, corners = len(self.names), []
        for positive in range(order + 1):
            corners.append(self._sign * np.poly([1] * positive + [-1] * (order - positive))[1:])
        return self.reach * np.min(corners, axis=0), self.reach * np.max(corners, axis=0)

    @property
    def _sign(self) -> int:
        return 1 if self.moving_average else -1


def _mirrored(values: list[Any]) -> list[tuple[Any, Any]]:
    return list(zip(values, values[::-1], strict=True))
