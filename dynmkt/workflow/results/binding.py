"""From a panel to the pytree of `dm.bind`."""

from dataclasses import replace

import jax
import numpy as np

from dynmkt.data.panel import Panel
from dynmkt.embedding.bound import Bound, Constant
from dynmkt.models import Model
from dynmkt.models.base.scale import in_own_units
from dynmkt.runtime.batch_map import take


def bound(model: Model, panel: Panel, params: np.ndarray, series: int | np.ndarray | None) -> Bound:
    """One series, or a stack of some or all, without the padding that none of them needs."""
    index = np.arange(len(panel)) if series is None else series
    periods, inputs = int(np.max(panel.extent[index])), take(panel.inputs, index)
    columns = {name: v[..., : periods + model.lag] for name, v in inputs.columns.items()}
    inputs = replace(inputs, time=inputs.time[..., :periods], columns=columns)
    rows = panel.keys.iloc[index].itertuples(index=False, name=None) if np.ndim(index) else ()
    keys = tuple(row[0] if len(row) == 1 else row for row in rows)
    y, named = in_own_units(model, panel.y[index, :periods]), model.named(params[index])
    arrays = y, inputs, named, panel.train[index], panel.extent[index]
    y, inputs, named, train, extent = jax.tree.map(np.array, arrays)
    return Bound(y, inputs, named, train, extent, Constant(model, keys))
