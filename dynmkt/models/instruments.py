"""The first stage for a price that may respond to demand: Bruce (2008), footnote 8."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.models.inputs import Inputs

WEAK = 10  # Staiger and Stock's bound on the first stage's F


def first_stage(
    price: str, excluded: Sequence[str], included: Sequence[str], inputs: Inputs, rows: np.ndarray
) -> dict[str, float]:
    """Facts: the posterior mean of a regression of price under Zellner's unit-information prior,
    and the F statistic of the excluded instruments.
    """
    columns, count = [*excluded, *included], int(rows.sum())

    def centred(column: str) -> np.ndarray:
        return (np.asarray(inputs[column])[rows] - inputs.mean(column)) / inputs.deviation(column)

    y, X = centred(price), np.column_stack([*map(centred, columns), np.ones(count)])

    def solve(X: np.ndarray) -> tuple[np.ndarray, float, int]:
        b, _, rank, _ = np.linalg.lstsq(X, y, rcond=1e-10)
        return b, float(np.sum((y - X @ b) ** 2)), int(rank)

    (b, left, rank), (_, before, fewer) = solve(X), solve(X[:, len(excluded) :])
    usable = count > rank > fewer and before > 0
    gain = (before - left) / max(left, 1e-12 * before) if usable else 0.0
    found = {"first_stage_f": gain * (count - rank) / max(rank - fewer, 1)}
    for column, slope in zip(columns, b * count / (count + 1), strict=False):
        found[f"first_stage[{column}]"] = slope * inputs.deviation(price) / inputs.deviation(column)
    return found


def predicted(price: str, columns: Sequence[str], inputs: Inputs, training: Any) -> Array:
    """The prediction in training periods. A later price is taken as set, and stands as it is."""
    terms = (inputs.facts[f"first_stage[{c}]"] * (inputs[c] - inputs.mean(c)) for c in columns)
    return jnp.where(training, inputs.mean(price) + sum(terms), inputs[price])
