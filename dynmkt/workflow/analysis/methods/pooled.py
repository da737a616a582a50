"""What partial pooling did to each series, and the population that it found."""

from collections.abc import Iterator

import numpy as np

from dynmkt.data.panel import Note
from dynmkt.errors import listing
from dynmkt.estimation.refitting.pooling import FEWEST, Pooling
from dynmkt.workflow.analysis.base import Analysis, cached

_UNSETTLED = 0.02  # the last move of a population, as a share of its spread, that gets a note


def _record(analysis: Analysis) -> Pooling:
    assert analysis.results.pooling is not None
    return Pooling(*(np.where(analysis.ok[:, None], a, np.nan) for a in analysis.results.pooling))


@cached
def by_series(analysis: Analysis) -> dict[str, np.ndarray]:
    """Columns as (series, pooled parameter), in each series' own units."""
    record, names = _record(analysis), analysis.options.pooled_names(analysis.model)
    estimate = analysis.params["estimate"][:, list(map(analysis.problem.names.index, names))]
    is_pooled = ~np.isnan(record.shrinkage)
    return {
        "separate": np.where(is_pooled, record.separate, estimate),
        "estimate": estimate,
        "population_mean": record.mean * record.unit,
        "population_spread": record.spread * record.unit,
        "shrinkage": record.shrinkage,
    }


def population(analysis: Analysis) -> dict[str, np.ndarray]:
    """Columns by pooled parameter, in multiples of each series' unit. `unit` is the median one."""
    record = _record(analysis)
    names = ("mean", "mean_se", "spread", "unit", "shrinkage")
    columns = {name: np.array(list(map(_median, getattr(record, name).T))) for name in names}
    return columns | {"series": (~np.isnan(record.shrinkage)).sum(axis=0)}


def _median(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan


def notes(analysis: Analysis, i: int) -> Iterator[Note]:
    columns = by_series(analysis)
    names = np.array(analysis.options.pooled_names(analysis.model))
    is_pooled = ~np.isnan(columns["shrinkage"][i])
    if is_pooled.any():  # of the same kind as shared parameters' note, which a plan repeats
        yield Note(
            i,
            "shared",
            f"The series are partly pooled in {listing(names[is_pooled])}. Intervals for totals "
            "over series take their errors as independent, and so are too narrow.",
        )
    assert analysis.results.pooling is not None
    if (moving := analysis.results.pooling.last_move[i] > _UNSETTLED).any():
        yield Note(
            i,
            "unsettled",
            f"The population of {listing(names[moving])} was still moving when the iterations "
            "that estimate its mean and spread ended, so the shrinkage is approximate. Pool fewer "
            "parameters.",
        )
    if (alone := ~is_pooled & ~np.isnan(columns["estimate"][i])).any():
        yield Note(
            i,
            "not_pooled",
            f"This series keeps its own estimate of {listing(names[alone])}. Either its pooled fit "
            f"failed, or fewer than {FEWEST} series have an estimate with a standard error.",
        )
