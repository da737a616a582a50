"""One filter's results for a batch of series: estimates, predictions and residual tests."""

from typing import Any, NamedTuple

import jax
import numpy as np

from dynmkt.data.panel import Panel
from dynmkt.estimation import diagnostics
from dynmkt.estimation.batch import one_pass
from dynmkt.estimation.diagnostics import Test
from dynmkt.estimation.solution import ESTIMATED, Solution
from dynmkt.filters import Prediction
from dynmkt.forecasting import prediction
from dynmkt.models import Model
from dynmkt.models.wrappers.curves import with_shapes
from dynmkt.runtime.batch_map import anticipate, batch_map, take
from dynmkt.runtime.devices import chunk_size
from dynmkt.workflow.spec.options import Options


class Estimates(NamedTuple):
    """`from_origin` sees no outcome of the holdout, and `one_step` sees each as it comes.

    `regressor_means` has the training mean of each input as it enters the model.
    """

    solution: Solution
    from_origin: Prediction
    one_step: Prediction
    jarque_bera: Test
    white: Test
    regressor_means: np.ndarray


def predict(
    model: Model,
    panel: Panel,
    options: Options,
    indices: np.ndarray | slice,
    solution: Solution,
    y: np.ndarray,
) -> Prediction:
    """Predictions of the series at `indices`, given outcomes `y`, under their parameters."""
    rate = solution.inverse_gamma if options.minimax else None
    arguments = options.cast((solution.params, take(panel.inputs, indices), y[indices], rate))
    return batch_map(prediction.predict, model, *arguments, **one_pass(model, *panel.y.shape[:2]))


def prepare(model: Model, panel: Panel, options: Options) -> None:
    """Start compiling what `assess` will need."""
    params, rate = np.zeros((1, len(model.parameters()))), np.zeros(1) if options.minimax else None
    params, inputs, y, rate = options.cast(
        (params, *take((panel.inputs, panel.y), np.s_[:1]), rate)
    )
    anticipate(
        prediction.predict, model, params, inputs, y, rate, **one_pass(model, *panel.y.shape[:2])
    )
    anticipate(prediction.regressors, model, inputs, size=chunk_size(len(panel)))


def assess(model: Model, panel: Panel, options: Options, solution: Solution) -> Estimates:
    """Run the fitted filter over a panel, and test its training residuals."""
    context = model, panel, options, np.s_[:], solution
    from_origin = one_step = predict(*context, panel.training_y)
    if np.any(panel.train < panel.length):
        one_step = predict(*context, panel.y)
    estimated = np.isin(solution.standing, ESTIMATED)
    return tested(model, panel, options, solution, (from_origin, one_step), estimated.sum(axis=1))


def tested(
    model: Model,
    panel: Panel,
    options: Options,
    solution: Solution,
    predictions: tuple[Any, Any],
    estimated: np.ndarray,
) -> Estimates:
    from_origin, one_step = predictions
    inputs = options.cast(with_shapes(model, solution.params, panel.inputs))
    x = batch_map(prediction.regressors, model, inputs, size=chunk_size(len(panel)))
    training = panel.before(panel.train)
    means = (x * training[..., None]).sum(axis=1) / training.sum(axis=1, keepdims=True)

    residuals, fitted = (
        np.reshape(array, (len(panel), -1)) for array in (from_origin.residuals, from_origin.mean)
    )
    with np.errstate(all="ignore"):  # a failed fit has no residuals, and its tests are not read
        jarque_bera = diagnostics.jarque_bera(residuals, estimated)
        white = diagnostics.white(residuals, x.repeat(len(model.outcomes), axis=1), fitted)
    return Estimates(solution, from_origin, one_step, jarque_bera, white, means)


def spread(tree: Any, indices: np.ndarray, count: int) -> Any:
    """Results for some series as arrays over all `count`, with NaN or zero for the others."""

    def widen(leaf: np.ndarray) -> np.ndarray:
        floating = leaf.dtype.kind == "f"
        full = np.full(
            (count, *leaf.shape[1:]), np.nan if floating else 0, float if floating else leaf.dtype
        )
        full[indices] = leaf
        return full

    return jax.tree.map(widen, tree)
