"""The structures that are averaged over, and the one system that holds them all.

The numbers here were settled on simulated series and the tourism competition's, by the study in
benchmarks/structure.
"""

import functools
import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

COUNT = 256
# The prior chance of each part, and the range of its variance. That of a slope or a drift is a
# multiple of the level's for one cycle, and that of a season a multiple of all the noise.
_SLOPE, _DRIFT, _MEMORY, _SEASON, _SHIFTING = 0.5, 0.85, 0.5, 0.75, 0.85
_SLOPES, _DRIFTS, _SEASONS, _SHIFTS = (0.01, 3.0), (0.03, 2.0), (0.05, 30.0), (0.001, 0.3)
_LOG_ODDS = (-4.5, 4.0)  # of the level's share of the noise
_DAMPINGS, _MEMORIES = (0.7, 0.95), (0.2, 0.9)
# The chance that a drift fades, and the fall in its logarithm over the length of the training data.
_FADES, _FADINGS = 0.6, (0.3, 0.9)
_SHORT, _DAILY = 13, 100  # periods in a cycle
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47)
MOST_SEASONS = (len(_PRIMES) - 7) // 2


class Season(NamedTuple):
    """One cycle, and the suffix that tells its names from those of another."""

    period: float
    suffix: str

    @property
    def harmonics(self) -> np.ndarray:
        """The harmonic of each state. A wave takes two, except one of two periods."""
        most = 6 if self.period > _DAILY else min(int(self.period // 2), _SHORT)
        return np.arange(1, most + 1).repeat(2)[: 2 * most - (2 * most == self.period)]


def seasons(periods: tuple[float, ...]) -> list[Season]:
    return [Season(period, f"[{period:g}]" * (len(periods) > 1)) for period in periods]


def variances(cycles: list[Season]) -> list[str]:
    of_seasons = (f"season_{kind}{s.suffix}" for s in cycles for kind in ("size", "var"))
    return ["level_var", "slope_var", "drift_size", "error_var", *of_seasons, "obs_var"]


@functools.cache
def draw(periods: tuple[float, ...]) -> dict[str, np.ndarray]:
    """By parameter, the candidates' values: an even sample of the prior, with a noise of 1."""
    u = iter(_halton(7 + 2 * len(periods)))

    def between(ends: tuple[float, float], share: np.ndarray) -> np.ndarray:
        return ends[0] + share * (ends[1] - ends[0])

    def sometimes(chance: float, ends: tuple[float, float]) -> np.ndarray:
        share = next(u) / chance
        return np.where(share < 1, ends[0] * (ends[1] / ends[0]) ** share, 0)

    level = 1 / (1 + np.exp(-between(_LOG_ODDS, next(u))))
    of_trend = (level + 0.05 * (1 - level)) / max(periods, default=1)
    values = {"level_var": level, "drift_size": of_trend * sometimes(_DRIFT, _DRIFTS)}
    for period, suffix in seasons(periods):
        size = values[f"season_size{suffix}"] = sometimes(_SEASON, _SEASONS)
        shift = sometimes(_SHIFTING, _SHIFTS) * np.sqrt(size + 0.1) / period
        values[f"season_var{suffix}"] = shift * (size > 0)
    values["slope_var"] = of_trend * sometimes(_SLOPE, _SLOPES)
    memory = next(u) / _MEMORY
    values["ar1"] = between(_MEMORIES, memory) * (memory < 1)
    values["error_var"] = (1 - level) * next(u) * (memory < 1)
    values["obs_var"] = 1 - level - values["error_var"]
    values["damping"], fades = between(_DAMPINGS, next(u)), next(u) / _FADES
    return values | {"fade": between(_FADINGS, fades) * (fades < 1)}


def _halton(dimensions: int) -> np.ndarray:
    """Halton's points, with each dimension's digits shuffled so that no two run in step."""
    rng, points = np.random.default_rng(0), np.zeros((dimensions, COUNT))
    for row, base in zip(points, _PRIMES, strict=False):
        for place in range(1, math.ceil(math.log(COUNT, base)) + 3):
            row += (
                rng.permutation(base)[np.arange(COUNT) // base ** (place - 1) % base] / base**place
            )
    return points


class Matrices(NamedTuple):
    """The system of one structure or of many, with the diagonals of its covariances.

    The states are the level, the slope, the drift, the errors, and the seasons' waves.
    """

    transition: Any
    pattern: np.ndarray
    design: np.ndarray
    state_var: Any
    initial_var: Any


def matrices(
    periods: tuple[float, ...], values: Mapping[str, Any], fades: Any, xp: ModuleType
) -> Matrices:
    """`slope_var`, `drift_size`, `error_var` and `season_size` are the variances of their parts."""
    cycles, zero = seasons(periods), 0 * values["level_var"]
    size = 4 + sum(len(season.harmonics) for season in cycles)
    turns, design = np.zeros((size, size)), [1.0, 0.0, 0.0, 1.0]
    turns[0, :3] = 1
    kept = [zero, values["damping"], zero + fades, values["ar1"]]
    start = [zero, values["slope_var"], values["drift_size"], values["error_var"]]
    steps = [values["level_var"], *(start[i] * (1 - kept[i] ** 2) * (i != 2) for i in (1, 2, 3))]
    for season in cycles:
        first, harmonics = len(design), season.harmonics
        weights = 1 / harmonics / np.where(2 * harmonics == season.period, 2, 1)
        for i, k in enumerate(harmonics):
            angle, sign = 2 * math.pi * k / season.period, (-1) ** i
            turns[first + i, first + i] = math.cos(angle)
            if 2 * k != season.period:
                turns[first + i, first + i + sign] = sign * math.sin(angle)
            share = float(weights[i] / weights[::2].sum())
            start.append(share * values[f"season_size{season.suffix}"])
            steps.append(share * values[f"season_var{season.suffix}"])
            design.append(float(sign > 0))
    diagonal = xp.stack(kept + [zero] * (size - 4), axis=-1)[..., None]
    constant, eye = (xp.asarray(a, diagonal.dtype) for a in (turns, np.eye(size)))
    constant, eye = (a.reshape((1,) * (diagonal.ndim - 2) + a.shape) for a in (constant, eye))
    pattern = (turns != 0) | np.eye(size, dtype=bool)
    variances = (xp.stack(terms, axis=-1) for terms in (steps, start))
    return Matrices(constant + diagonal * eye, pattern, np.array(design), *variances)
