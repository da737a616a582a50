"""The first stage for a price that may respond to demand: Bruce (2008), footnote 8."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.models.declarations.inputs import Inputs

WEAK = 10  # Staiger and Stock's bound on the first stage's F


def first_stage(price: np.ndarray, X: np.ndarray, excluded: int) -> dict[str, Any]:
    """Facts on a regression of price under Zellner's unit-information prior.

    X's first columns are the `excluded` instruments, whose F statistic is among the facts.
    """
    count, sizes = len(price), np.abs(X).max(axis=0, initial=0)
    sizes = np.where(sizes > 0, sizes, 1)
    scaled = np.column_stack([X / sizes, np.ones(count)])

    def solve(X: np.ndarray) -> tuple[np.ndarray, float, int]:
        b, _, rank, _ = np.linalg.lstsq(X, price, rcond=1e-10)
        return b, float(np.sum((price - X @ b) ** 2)), int(rank)

    (b, left, rank), (_, before, fewer) = solve(scaled), solve(scaled[:, excluded:])
    usable = count > rank > fewer and before > 0
    gain = (before - left) / max(left, 1e-12 * before) if usable else 0.0
    slopes = b[:-1] / sizes * count / (count + 1)
    return {
        "first_stage": np.append(slopes, np.sum(price - X @ slopes) / max(count, 1)),
        "first_stage_var": left / max(count - rank, 1),
        "first_stage_f": gain * (count - rank) / max(rank - fewer, 1),
    }


def confounding(
    price: Float[Array, " time"], X: Float[Array, "time k"], gap: Array, inputs: Inputs
) -> tuple[Array, Array]:
    """What the instrument step adds to each period's mean and variance.

    In training, the price effect is that of the prediction, and the rest of price has a coefficient
    that is larger by `gap`. A later price is taken as set, so the demand behind that rest is noise.
    """
    facts, b = inputs.facts, inputs.facts["first_stage"]
    training = inputs.time < facts["first_time"] + facts["periods"]
    shift = gap * (price - jnp.matmul(X, b[:-1], precision="highest") - b[-1])
    return jnp.where(training, shift, 0), jnp.where(training, 0, gap**2 * facts["first_stage_var"])
