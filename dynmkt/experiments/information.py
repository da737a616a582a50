"""What a test of one channel is worth to a budget: the expected value of sample information."""

import math

from scipy.special import ndtr

_DECIDED = 4  # deviations of the change in belief, beyond which no test would reverse a decision


def value(advantage: float, deviation: float, error: float, money: float) -> float:
    """The expected gain from deciding after a test whether to move `money` into a channel or out.

    `advantage` is the mean of the channel's marginal ROI less that of the money's other use, and
    `deviation` is its standard deviation. The test measures the ROI with the standard `error`.
    """
    shift = deviation**2 / math.hypot(deviation, error) if deviation > 0 else 0
    if not shift > 0 or (distance := abs(advantage) / shift) > _DECIDED:
        return 0.0
    loss = math.exp(-(distance**2) / 2) / math.sqrt(2 * math.pi) - distance * float(ndtr(-distance))
    # A wrong choice takes the money from where it should have been added, which costs it twice.
    return 2 * money * shift * loss
