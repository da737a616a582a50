"""Regressors that stand for a model's inputs while its structure is being chosen."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from dynmkt.models.base.model import Model, response_scale
from dynmkt.models.blocks.holidays import Holidays
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.media.response import Response, fixed_curve
from dynmkt.runtime.batch_map import take

_CARRYOVER = 0.7


def stand_ins(
    model: Model, holidays: Sequence[Holidays], inputs: Inputs
) -> Float[np.ndarray, "series time k"]:
    """A batch's controls and holidays, and each channel both at once and carried over.

    Those two draw most carry-overs closely enough to tell a channel from a trend or a season.
    """
    count, periods = inputs.time.shape
    columns = [inputs.columns[c][:, -periods:] for c in model.drivers[len(model.media) :]]
    curve = fixed_curve(model.response if isinstance(model.response, Response) else Response.SQRT)
    for channel in model.media:
        scale = np.zeros(count) + response_scale(model, inputs.scale(channel))
        effect = curve.apply(inputs.columns[channel][:, :periods], scale[:, None], np)
        stock = np.array(effect)
        stock[:, 0] /= 1 - _CARRYOVER
        for t in range(1, periods):
            stock[:, t] += _CARRYOVER * stock[:, t - 1]
        columns += [effect, stock]
    marks = (np.stack([b.regressors(take(inputs, i), np) for i in range(count)]) for b in holidays)
    return np.dstack([np.zeros((count, periods, 0)), *columns, *marks])
