"""A fit's errors some periods ahead, with its estimates held."""

import numpy as np
import pandas as pd

from dynmkt.errors import require_integer
from dynmkt.forecasting import prediction
from dynmkt.runtime.batch_map import batch_map, take
from dynmkt.workflow.analysis import tables
from dynmkt.workflow.analysis.base import Analysis

_ORIGINS, _DRAWS, _FURTHEST = 100, 16, 500


def errors_ahead(analysis: Analysis, periods: int) -> pd.DataFrame:
    require_integer("periods", periods, 1)
    analysis.panel.require_room(periods, "periods", _FURTHEST)
    fitted, panel, solution = analysis.fitted(), analysis.panel, analysis.estimates.solution
    points = solution.params[fitted, None]
    if analysis.options.sampling is not None:
        points = analysis.draws(fitted)[0][:, 1:]
        points = points[:, np.linspace(0, points.shape[1] - 1, _DRAWS).astype(int)]
    spans = {"in_sample": (np.ones_like(panel.train), panel.train)}
    spans |= {"holdout": (panel.train, panel.length)} if analysis.held_out else {}
    rate, by_sample = solution.inverse_gamma if analysis.options.minimax else None, []
    for first, end in ((a[fitted, None], b[fitted, None]) for a, b in spans.values()):
        seen = np.maximum(first, end - _ORIGINS) + np.arange(_ORIGINS)
        times = (seen[..., None] + np.arange(periods)).astype(int)
        arrays = analysis.options.cast((points, *take((panel.inputs, panel.y, rate), fitted)))
        with analysis.options.arithmetic():
            means = batch_map(prediction.ahead, analysis.model, *arrays, times, size=1)
        actual = analysis.outcomes[fitted[:, None, None], np.minimum(times, panel.y.shape[1] - 1)]
        by_sample.append(np.where((times < end[..., None])[..., None], actual - means, np.nan))
    errors = np.stack(by_sample, axis=1)  # series, sample, origin, periods, outcome
    count = np.isfinite(errors).sum(axis=2)
    with np.errstate(invalid="ignore"):
        mad, square = (np.nansum(np.abs(errors) ** k, axis=2) / count for k in (1, 2))
    axes = {
        "sample": list(spans),
        "horizon": range(1, periods + 1),
        "outcome": analysis.model.outcomes,
    }
    columns = analysis.widened({"mad": mad, "rmse": square**0.5, "periods": count})
    columns = {name: columns[name] for name in ("mad", "rmse", "periods")}
    return tables.by_outcome(analysis, tables.grid(panel.keys, axes, columns))
