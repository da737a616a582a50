"""From a user's model, table and options to the same, checked against each other."""

from dataclasses import replace
from typing import Any

import pandas as pd

from dynmkt.data import intake
from dynmkt.data.records import Records
from dynmkt.data.table import Table
from dynmkt.errors import InputError, NoRowsError, counted
from dynmkt.models import Model, State, with_curves
from dynmkt.models.declarations.columns import resolved
from dynmkt.workflow.spec import lifts, needs
from dynmkt.workflow.spec.options import Options

_SPARE_ROWS = 3  # beyond one for each parameter: one for the start, and two to judge the noise by
_LEAST_SAMPLED = 8


def specify(
    model: Model, data: Any, spend: Any, options: Options
) -> tuple[Records, Model, Options]:
    """Check the data against the model and the options, and settle the names in both."""
    records, model, options = read(model, data, spend, options)
    options = (
        options.quick()
        if model.sampler_hints.needs_priors and options.sampling is None
        else options
    )
    if not all(isinstance(state, State) for state in model.states()):
        raise InputError(f"{type(model).__name__}.states() must give dm.models.State objects.")
    options.check(model)
    needs.check(needs.Call(model, options, len(records.keys)))
    if (settings := options.sampling) is not None:
        pooled = options.pools(model, count := len(records.keys))
        tests = (
            None
            if settings.lifts is None
            else lifts.read(settings.lifts, model, records, pooled, options.gaps)
        )
        settings = replace(settings.settled(model, count, pooled), lifts=tests)
        options = replace(options, sampling=settings)
    return records, model, options


def read(model: Model, data: Any, spend: Any, options: Options) -> tuple[Records, Model, Options]:
    """The data as the model reads them, with its wildcards expanded and the date column found."""
    if isinstance(model, type):
        raise InputError(f"Give a model and not its class, such as {model.__name__}(y='sales').")
    if not isinstance(model, Model):
        raise InputError(
            f"The model comes first and then the data, but {type(model).__name__} came first."
        )
    long = None if spend is None else Table(spend, "the spend table")
    try:
        records, model, layout = intake.gather(
            Table(data), with_curves(model), options.layout, long
        )
    except NoRowsError as error:
        raise InputError(f"{error} {without_rows(model, options)}") from None
    money = Table(
        pd.DataFrame([range(len(model.media))], columns=pd.Index(model.media)), "the media"
    )
    declared = tuple(str(money.column(name).name) for name in money.expand(options.money))
    paid = (*records.money, *declared, *model.media_terms.priced)
    records = replace(records, money=tuple(c for c in model.media if c in paid))
    if (resolve := model.data_needs.resolve) is not None:
        model = resolve(records.calendar.per_year, records.money)
    return records, model, replace(options, layout=layout)


def rows_needed(model: Model, options: Options) -> tuple[int, str]:
    """The fewest training rows that a series can be fitted to, and in words what needs them."""
    if options.sampling is not None or model.sampler_hints.needs_priors:
        # Priors stand in for the rows that coefficients would need.
        needed, unknowns = _LEAST_SAMPLED, "priors scaled to the data"
    else:
        free = len(model.parameters()) - len(options.fixed)
        starts = sum(state.diffuse for state in model.states())
        needed = -(-(free + max(starts - 1, 0)) // len(model.outcomes)) + _SPARE_ROWS
        unknowns = counted(free, "parameter") + f" and {starts} starting states" * (starts > 1)
    return needed if model.data_needs.min_rows is None else model.data_needs.min_rows, unknowns


def without_rows(model: Model, options: Options) -> str:
    """What a table with no rows lacks."""
    if not resolved(model.outcomes + model.media + model.controls):
        return "Add data."  # the count of parameters depends on what the wildcards match
    needed, unknowns = rows_needed(model, options)
    return f"That leaves 0 usable rows, and {unknowns} need at least {needed}. Add data."
