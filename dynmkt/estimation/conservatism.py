"""The scale of conservatism: Rubel and Naik (2017), section 5.4.

The paper's γ_min is where the statistic -2 (S_γ - S_∞) reaches 3.84. That point need not exist, so
here γ_min is the first γ, coming down from ∞, at which any `Limit` is met. The search works in 1/γ.
"""

import enum
from typing import NamedTuple

import jax
import numpy as np

from dynmkt.estimation.batch import Solver
from dynmkt.estimation.solution import Solution, Verdict
from dynmkt.runtime.batch_map import either, put, take

CRITICAL = 3.84
FLOOR = 20  # γ goes no lower than the Kalman fit's median prediction variance over this

# The guarantee counts as lost once P is this close to γ. On real data the optimum often nears
# P = γ, an unstable fixed point of the filter, exponentially fast without ever crossing it.
MARGIN = 1e-3
_MARCH = np.array([0.5, 0.9, 1.4, 2, 3, 5, 8, 13, FLOOR])  # in units of one over that variance
_CLOSE = 1e-5  # to a limit, in the measure of `_excess`
_JUMP = 1e-4  # the relative width to which a jump in that measure is located
_PASSES = 4


class Limit(enum.IntEnum):
    """What set γ_min."""

    STATISTIC = 0
    GUARANTEE = 1
    FLOOR = 2
    NO_FIT = 3


class Path(NamedTuple):
    """Fits at evenly spaced 1/γ, from zero to 1/γ_min. Arrays are (series, point, ...)."""

    fits: Solution
    limit: np.ndarray


def statistic(value: np.ndarray, kalman_value: np.ndarray) -> np.ndarray:
    return 2 * (kalman_value - value)


def kappa(gamma: np.ndarray, gamma_min: np.ndarray) -> np.ndarray:
    """Conservatism from 0, the Kalman filter, to 1 at γ_min."""
    ratio = np.divide(gamma, gamma_min, np.full(np.shape(gamma), np.inf), where=np.isfinite(gamma))
    return np.exp(1 - ratio)


def descend(
    solver: Solver, kalman: Solution, inverse_gamma: np.ndarray, steps: int = 4
) -> Solution:
    """The fit at one 1/γ, reached from the Kalman fit by way of larger values of γ."""
    indices, near = np.arange(len(inverse_gamma)), kalman
    for step in range(1, steps):
        fit = solver.robust(indices, inverse_gamma * step / steps, near)
        near = either(fit.verdict == Verdict.OK, fit, near)
    return solver.robust(indices, inverse_gamma, near)


def trace(solver: Solver, kalman: Solution, noise: np.ndarray, points: int) -> Path:
    """Find each series' γ_min, and the path to it. `noise` is the Kalman fit's median F.

    A series whose Kalman fit failed has that fit all along its path.
    """
    pending = np.flatnonzero(kalman.verdict == Verdict.OK)
    search, shares = _Search(solver, kalman, noise), np.linspace(0, 1, points + 1)[1:-1]
    fits = take(kalman, np.repeat(np.arange(len(noise))[:, None], points + 1, axis=1))
    for attempt in range(_PASSES):
        search.settle(pending)
        put(fits, np.s_[:, -1], search.fit)
        if points == 1 or not len(pending):
            break
        index, inner = np.repeat(pending, points - 1), np.outer(search.low[pending], shares)
        refits = solver.robust(index, inner.ravel(), search.before(index, inner.ravel()), MARGIN)
        refits = take(refits, np.arange(inner.size).reshape(inner.shape))
        put(fits, np.s_[pending, 1:-1], refits)

        # The statistic is not monotone, so this finer grid can meet a limit that the march missed.
        met = _excess(refits, kalman.value[pending, None])[0] >= 0
        failed = met.any(axis=1) & (attempt < _PASSES - 1)
        pending, first = pending[failed], met[failed].argmax(axis=1)
        search.high[pending] = np.inf
        search.record(pending, take(fits, (pending, first)))
        search.record(pending, take(fits, (pending, first + 1)))
    return Path(fits, search.limit)


def _excess(fit: Solution, kalman_value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A measure that is negative until a limit is met, and which limit is nearest."""
    usable = fit.verdict == Verdict.OK
    broke = (fit.verdict == Verdict.NOT_FINITE) | (fit.margin <= MARGIN)
    over = statistic(fit.value, kalman_value) / CRITICAL - 1
    limit = np.where(over > MARGIN - fit.margin, Limit.STATISTIC, Limit.GUARANTEE)
    excess = np.maximum(over, MARGIN - fit.margin)
    return np.where(usable, excess, np.inf), np.where(
        usable, limit, np.where(broke, Limit.GUARANTEE, Limit.NO_FIT)
    )


class _Search:
    """By series, a 1/γ that meets no limit (`low`, with its fit) and one that does (`high`)."""

    def __init__(self, solver: Solver, kalman: Solution, noise: np.ndarray) -> None:
        self.solver, self.kalman, self.march = solver, kalman, _MARCH / noise[:, None]
        self.fit, self.history = jax.tree.map(np.array, kalman), [kalman]
        count = len(noise)
        self.low, self.below = np.zeros(count), np.full(count, -1.0)
        self.high, self.above = np.full(count, np.inf), np.full(count, np.inf)
        self.leap = np.zeros(count)  # how far from `high` its climb set out
        self.limit = np.full(count, Limit.FLOOR.value)

    def settle(self, index: np.ndarray) -> None:
        """March until a limit is met, and close in on it by false position.

        Bisection takes over when that is slow: the measure jumps where an optimum vanishes. A
        search from a distant start can meet a limit that one from nearby would not, so `high` is
        then tried again.
        """
        slow = np.zeros(len(self.low), bool)
        for _ in range(100):
            near = (self.below > -_CLOSE) | (self.low > self.high * (1 - _JUMP))
            index = index[~(near | (self.low >= self.march[:, -1] * (1 - _JUMP)))[index]]
            if not len(index):
                return
            low, high, below, above = (
                a[index] for a in (self.low, self.high, self.below, self.above)
            )
            share = (-_CLOSE / 2 - below) / (above - below)
            at = low + np.where(slow[index] | np.isinf(above), 0.5, share) * (high - low)
            at = np.where(slow[index] & (self.leap[index] > 6 * (high - low)), high, at)
            ahead = self.march[index] > low[:, None] * (1 + _JUMP)
            at = np.where(np.isinf(high), self.march[index, ahead.argmax(axis=1)], at)
            passed = self.record(
                index, self.solver.robust(index, at, take(self.fit, index), MARGIN)
            )
            stayed = np.where(passed, self.below[index] < below / 4, self.above[index] > above / 4)
            slow[index] = stayed & np.isfinite(high)

    def record(self, index: np.ndarray, fit: Solution) -> np.ndarray:
        """Move one end of each bracket to a new fit. Returns whether that end was `low`."""
        excess, limit = _excess(fit, self.kalman.value[index])
        passed, at = excess < 0, fit.inverse_gamma
        good, bad = index[passed], index[~passed]
        self.low[good], self.below[good] = at[passed], excess[passed]
        put(self.fit, good, take(fit, passed))
        cleared = good[at[passed] >= self.high[good]]
        self.high[cleared], self.above[cleared] = np.inf, np.inf
        self.limit[good] = np.where(self.below[good] > -_CLOSE, limit[passed], self.limit[good])
        self.limit[index[np.isinf(self.high[index]) & (excess <= -_CLOSE)]] = Limit.FLOOR
        self.high[bad], self.above[bad], self.limit[bad] = (
            at[~passed],
            excess[~passed],
            limit[~passed],
        )
        self.leap[bad] = self.high[bad] - self.low[bad]
        self.history.append(jax.tree.map(np.array, self.fit))
        return passed

    def before(self, index: np.ndarray, inverse_gamma: np.ndarray) -> Solution:
        """The nearest fit so far at no more than each 1/γ."""
        fits = jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *self.history)
        reached = fits.inverse_gamma[index]
        best = np.where(reached <= inverse_gamma[:, None], reached, -1).argmax(axis=1)
        return take(fits, (index, best))
