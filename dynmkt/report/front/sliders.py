"""What the page's scenario planner knows: each channel's curve under each draw of the estimates."""

import base64
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

ByChannel = Float[np.ndarray, " channel"]


def products(values: np.ndarray) -> np.ndarray:
    """The product of each pair of rows, in the order of `itertools.combinations`."""
    first, second = np.triu_indices(len(values), 1)
    return values[first] * values[second]


class Sliders(NamedTuple):
    """A channel's spend is a multiple of its `unit` of money. The first draw is the estimate.

    Attributes:
        start, plan: The multiples of the reference, and of the plan.
        seen: The multiple at which some period's spend passes the most in the data.
        curves: The gain over the reference when one channel moves to each of `multiples`.
        levels: The reference's outcome. Its mean is `outcome`, and with noise its deviation `sd`.
        other_cost: The money on the channels that have no slider.
        is_log: Effects multiply, so gains are combined as logarithms.
        pairs: For each pair of channels, the weight of the product of their gains.
        totals: For a posterior, each draw of the reference's outcome, with its carry-over. The
            outcome's variance moves as theirs does.
        variances: For a fit, the rise in the outcome's variance when one channel moves. If effects
            multiply, it is relative to the outcome's square.
        covariances: For each pair of channels, what the product of their gains adds to that.
        error: The largest relative error that was measured against the model itself.
    """

    channels: list[str]
    unit: ByChannel
    start: ByChannel
    plan: ByChannel
    seen: ByChannel
    multiples: Float[np.ndarray, " node"]
    curves: Float[np.ndarray, "channel node draw"]
    levels: Float[np.ndarray, " draw"]
    outcome: float
    sd: float
    other_cost: float
    is_log: bool
    pairs: Float[np.ndarray, "pair draw"] | None = None
    totals: Float[np.ndarray, " draw"] | None = None
    variances: Float[np.ndarray, "channel node"] | None = None
    covariances: Float[np.ndarray, " pair"] | None = None
    error: float = 0.0

    @property
    def order(self) -> list[int]:
        """The channels' places, with the most spend first."""
        return np.argsort(-self.unit * self.start, kind="stable").tolist()

    @property
    def spline(self) -> Any:
        """Each node's weight, by the root of the multiple, in which curves are smooth at zero."""
        return scipy.interpolate.CubicSpline(self.multiples**0.5, np.eye(len(self.multiples)))

    def alone(self, multiples: ByChannel) -> Float[np.ndarray, "channel draw"]:
        """The gain from each channel's move, if no other channel moved."""
        return np.einsum("cn,cnd->cd", self.spline(multiples**0.5), self.curves)

    def linked(self, gains: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(1 + gains / self.levels, 1e-9)) if self.is_log else gains

    def gains(self, multiples: ByChannel) -> Float[np.ndarray, " draw"]:
        alone = self.linked(self.alone(multiples))
        total = alone.sum(axis=0)
        if self.pairs is not None:
            total = total + (self.pairs * products(alone)).sum(axis=0)
        return self.levels * np.expm1(total) if self.is_log else total

    def unit_variance(self, outcome: float) -> float:
        return outcome**2 if self.is_log else 1.0

    def deviation(self, multiples: ByChannel) -> float:
        """The outcome's standard deviation when the channels are at these multiples."""
        gains = self.gains(multiples)
        if self.totals is not None:
            return max(self.sd**2 + (self.totals + gains).var() - self.totals.var(), 0) ** 0.5
        variance = self.sd**2 / self.unit_variance(self.outcome)
        variance += (self.spline(multiples**0.5) * self.variances).sum()
        if self.covariances is not None:
            variance += self.covariances @ products(self.linked(self.alone(multiples))[:, 0])
        return max(variance * self.unit_variance(self.outcome + gains[0]), 0) ** 0.5

    def to_dict(self) -> dict[str, Any]:
        """JSON values. The large arrays are 32-bit floats in base 64."""

        def plain(name: str, value: Any) -> Any:
            if name in ("curves", "pairs") and value is not None:
                return base64.b64encode(value.astype("<f4").tobytes()).decode()
            return value.tolist() if isinstance(value, np.ndarray) else value

        values = self._asdict() | {"spline": np.moveaxis(self.spline.c, 0, -1)}
        return {name: plain(name, value) for name, value in values.items()}
