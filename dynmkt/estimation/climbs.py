"""Many Newton searches at once, each of which belongs to one series of a batch."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from dynmkt.estimation import newton
from dynmkt.estimation.newton import Convergence, Local, State
from dynmkt.estimation.problem import Series
from dynmkt.runtime.batch_map import put, take

MAX_STEPS = 200


def run(
    step: Callable[..., State],
    x: np.ndarray,
    blank: Local,
    series: Series,
    owner: np.ndarray,
    stop: Callable[[State], np.ndarray],
) -> State:
    """Take Newton steps one at a time, packing the unfinished searches together for each."""
    state = jax.tree.map(np.array, newton.begin(x, blank, np))
    while len(active := np.flatnonzero(state.status == Convergence.RUNNING)):
        put(state, active, step(take(state, active), take(series, owner[active])))
        state.status[stop(state) & (state.status == Convergence.RUNNING)] = Convergence.MAX_STEPS
    return state


def best_of(owner: np.ndarray, merit: Any) -> np.ndarray:
    """For each owner in turn, the position of its entry of highest merit."""
    order = np.lexsort((-merit, owner))
    return order[np.unique(owner[order], return_index=True)[1]]


def distance(ends: State, best: np.ndarray) -> np.ndarray:
    """From each end to the `best` of its series, in squared standard errors."""
    apart = ends.x - ends.x[best]
    return np.abs(np.einsum("li,lij,lj->l", apart, ends.local.hessian[best], apart))
