"""The scale of conservatism: Rubel and Naik (2017), section 5.4.

The paper's γ_min is where the statistic -2 (S_γ - S_∞) reaches 3.84. That point need not exist, so
here γ_min is the first γ, coming down from ∞, at which any `Limit` is met. The search works in 1/γ.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from dynmkt.estimation.lanes import put, take
from dynmkt.estimation.solution import Solution, Verdict

CRITICAL = 3.84
FLOOR = 20  # γ goes no lower than the Kalman fit's median prediction variance over this
_MARCH = (1, 2, 3, 5, 8, 13, FLOOR)
_CLOSE = 1e-5
_PASSES = 4


class Limit(enum.IntEnum):
    """What set γ_min."""

    STATISTIC = 0
    GUARANTEE = 1
    FLOOR = 2
    NO_FIT = 3


class Path(NamedTuple):
    """Fits at evenly spaced 1/γ, from zero to 1/γ_min. Arrays are (series, point, ...)."""

    inverse_gamma: np.ndarray
    fits: Solution
    limit: np.ndarray


# The minimax fits of some series at some 1/γ, given a nearby optimum of each to climb from.
Refit = Callable[[np.ndarray, np.ndarray, np.ndarray], Solution]


def statistic(value: np.ndarray, kalman_value: np.ndarray) -> np.ndarray:
    return 2 * (kalman_value - value)


def kappa(gamma: np.ndarray, gamma_min: np.ndarray) -> np.ndarray:
    """Conservatism from 0, the Kalman filter, to 1 at γ_min."""
    ratio = np.divide(gamma, gamma_min, np.full(np.shape(gamma), np.inf), where=np.isfinite(gamma))
    return np.exp(1 - ratio)


def trace(
    refit: Refit, kalman: Solution, start: np.ndarray, noise: np.ndarray, points: int
) -> Path:
    """Find each series' γ_min, and the path to it.

    `start` is the Kalman optimum in `refit`'s coordinates, and `noise` its median F.
    """
    everyone = np.arange(len(noise))
    search = _Bracket(refit, kalman, start)
    for step in _MARCH:
        open_ended = np.flatnonzero(np.isinf(search.high))
        search.probe(open_ended, step / noise[open_ended])

    shares = np.linspace(0, 1, points + 1)
    fits = take(search.fit, np.repeat(everyone[:, None], points + 1, axis=1))
    put(fits._replace(x=None), np.s_[:, 0], kalman._replace(x=None))
    pending = everyone
    for attempt in range(_PASSES):
        search.narrow()
        put(fits, np.s_[:, -1], search.fit)
        if points == 1 or not len(pending):
            break
        lanes = np.repeat(pending, points - 1)
        inverse_gamma = np.outer(search.low[pending], shares[1:-1])
        nearer = np.tile(shares[1:-1] > 0.5, len(pending))[:, None]
        found = refit(
            lanes, inverse_gamma.ravel(), np.where(nearer, search.fit.x[lanes], start[lanes])
        )
        excess, limit = (
            part.reshape(-1, points - 1) for part in _excess(found, kalman.value[lanes])
        )
        found = take(found, np.arange(len(lanes)).reshape(-1, points - 1))
        put(fits, np.s_[pending, 1:-1], found)

        # The statistic is not monotone, so this finer grid can meet a limit that the march missed.
        failed = np.flatnonzero((excess >= 0).any(axis=1))
        if attempt == _PASSES - 1:
            break
        first = (excess[failed] >= 0).argmax(axis=1)
        pending = pending[failed]
        search.reopen(
            pending, inverse_gamma[failed, first], excess[failed, first], limit[failed, first]
        )
    return Path(np.outer(search.low, shares), fits, search.limit)


def _excess(fit: Solution, kalman_value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A measure that is negative until a limit is met, and which limit is nearest."""
    usable = fit.verdict == Verdict.OK
    over = statistic(fit.value, kalman_value) / CRITICAL - 1
    limit = np.where(over > -fit.margin, Limit.STATISTIC, Limit.GUARANTEE)
    # The small offset keeps rounding from deciding a probe that lands exactly on a limit.
    excess = np.maximum(over, -fit.margin) + _CLOSE / 10
    return np.where(usable, excess, np.inf), np.where(usable, limit, Limit.NO_FIT)


class _Bracket:
    """For each series, a 1/γ that meets no limit (`low`, with its fit) and one that does (`high`)."""

    def __init__(self, refit: Refit, kalman: Solution, start: np.ndarray) -> None:
        self.refit, self.origin = refit, kalman._replace(x=start)
        self.fit = jax.tree.map(np.array, self.origin)
        count = len(start)
        self.low, self.below = np.zeros(count), np.full(count, -1.0)
        self.high, self.above = np.full(count, np.inf), np.full(count, np.inf)
        self.limit = np.full(count, Limit.FLOOR.value)

    def probe(self, lanes: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Fit at `at` and move one end of each bracket there. Returns whether it was `low`."""
        if not len(lanes):
            return np.zeros(0, bool)
        found = self.refit(lanes, at, self.fit.x[lanes])
        excess, limit = _excess(found, self.origin.value[lanes])
        passed = excess < 0
        good, bad = lanes[passed], lanes[~passed]
        self.low[good], self.below[good] = at[passed], excess[passed]
        put(self.fit, good, take(found, passed))
        self.high[bad], self.above[bad], self.limit[bad] = (
            at[~passed],
            excess[~passed],
            limit[~passed],
        )
        return passed

    def reopen(
        self, lanes: np.ndarray, high: np.ndarray, above: np.ndarray, limit: np.ndarray
    ) -> None:
        self.low[lanes], self.below[lanes] = 0, -1
        put(self.fit, lanes, take(self.origin, lanes))
        self.high[lanes], self.above[lanes], self.limit[lanes] = high, above, limit

    def narrow(self) -> None:
        """Close the brackets by false position, with bisection whenever that makes slow progress.

        The measure jumps where a rival optimum takes over, and there only bisection converges.
        """
        bisect = np.zeros(len(self.low), bool)
        for _ in range(60):
            unsettled = (self.below < -_CLOSE) & (self.low < self.high * (1 - _CLOSE))
            lanes = np.flatnonzero(np.isfinite(self.high) & unsettled)
            if not len(lanes):
                return
            low, width = self.low[lanes], self.high[lanes] - self.low[lanes]
            below, above = self.below[lanes], self.above[lanes]
            share = (-_CLOSE / 2 - below) / (above - below)
            share = np.where(bisect[lanes] | np.isinf(above), 0.5, share)
            passed = self.probe(lanes, low + share * width)
            stayed = np.where(passed, self.below[lanes] < below / 4, self.above[lanes] > above / 4)
            bisect[lanes] = stayed
