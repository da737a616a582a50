"""Placebos: tests that never ran, whose scores show whether an interval is wide enough."""

import numpy as np
from jaxtyping import Float, Int

from dynmkt.forecasting.accuracy import Z95

Regions = Int[np.ndarray, " region"]

LEAST_CONTROLS = 3  # for placebos among them
_TRUST = 15  # the model's own interval counts as this many placebos
_WILDEST = 4.0  # a score counts as at most this, so that one region's mishap cannot swamp the rest
_NARROWEST = 0.85


def pretended(
    controls: Regions, sizes: list[int], most: int, rng: np.random.Generator
) -> list[list[Regions]]:
    """Up to `most` ways to draw groups of these sizes from the controls, which all take turns.

    Groups shrink if they would take more than half of the controls.
    """
    if len(controls) < LEAST_CONTROLS:
        return []
    shrunk = np.maximum(np.array(sizes) * min(1, len(controls) // 2 / sum(sizes)), 1).astype(int)
    order, count = rng.permutation(controls), min(most, len(controls))
    firsts = np.arange(count) * len(controls) // count
    drawn = (order.take(first + np.arange(shrunk.sum()), mode="wrap") for first in firsts)
    return [np.split(regions, shrunk.cumsum()[:-1]) for regions in drawn]


def widening(scores: Float[np.ndarray, "..."], independent: float) -> float:
    """The factor for a standard error that brings placebos' scores to unit variance.

    It is shrunk towards 1, as the scores are worth only so many `independent` ones.
    """
    scores = scores[np.isfinite(scores)]
    weight = min(independent, scores.size)
    squares = weight * np.minimum(scores**2, _WILDEST**2).mean() if weight else 0
    return max(float(np.sqrt((_TRUST + squares) / (_TRUST + weight))), _NARROWEST)


def alarms(scores: Float[np.ndarray, "..."]) -> tuple[int, int]:
    """How many scores lie outside the 95% interval, and how many there are."""
    return int(np.sum(np.abs(scores) > Z95)), int(np.isfinite(scores).sum())
