"""`dm.bind`."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from dynmkt.data.panel import build
from dynmkt.data.records import describe
from dynmkt.embedding.bound import Bound
from dynmkt.errors import InputError, warn
from dynmkt.estimation.starts import rough_values
from dynmkt.models import Model
from dynmkt.workflow.inference.screening import unsuitable_series
from dynmkt.workflow.results.binding import bound
from dynmkt.workflow.spec import specify
from dynmkt.workflow.spec.options import Options

_OF_DATA = ["date_format", "sum_to", "repeats", "channel", "amount", "money", "holdout", "gaps"]


def bind(
    model: Model,
    data: Any,
    *,
    date: str | Iterable[str] | None = None,
    by: str | Iterable[str] | None = None,
    spend_table: Any = None,
    **options: Any,
) -> Bound:
    """Bind a model to its data, as a JAX pytree with pure functions of its parameters.

    The data are read, checked and scaled just as `fit` does it, so the likelihood is that of a fit.
    Call this outside `jit`.

    Args:
        model, data, date, spend_table: As for `fit`.
        by: The columns that tell series apart. With them, the result is a stack of series.
        options: The others of `fit` that describe the data, and `holdout` and `gaps`.

    Returns:
        A `Bound`, whose `params` are rough values from which to start.

    Raises:
        InputError: If the data are faulty, or the model cannot take one of the series.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"])
        >>> bound = dm.bind(model, dm.demo_data().query("province == 'Alberta'"))
        >>> sorted(jax.grad(bound.loglik)(bound.params))[:2]
        ['calls', 'carryover']
    """
    for name in (name for name in options if name not in _OF_DATA):
        raise InputError(f"dm.bind has no option '{name}'. It takes {', '.join(_OF_DATA)}.")
    records, model, given = specify.read(
        model, data, spend_table, Options.of(date=date, by=by, **options)
    )
    panel = build(records, model, given.gaps, given.holdout)
    empty = ((i, "It has no usable row.") for i in np.flatnonzero(panel.train == 0).tolist())
    for i, fault in (*empty, *unsuitable_series(model, panel, panel.train > 0)):
        raise InputError(f"Cannot bind {describe(panel.keys, i)} of {records.source}. {fault}")
    first_notes = {note.kind: note for note in reversed(panel.notes)}.values()
    where = "For {}: " * bool(given.layout.by)
    for text in (
        *records.notes,
        *(where.format(describe(panel.keys, n.series)) + n.text for n in first_notes),
    ):
        warn(text)
    with jax.enable_x64(True):
        params = rough_values(model, panel.inputs)
    return bound(model, panel, params, None if given.layout.by else 0)
