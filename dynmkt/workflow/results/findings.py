"""What the summary and the report are told of a fit."""

from typing import TYPE_CHECKING

from dynmkt.data.time import dates
from dynmkt.forecasting.effects import components
from dynmkt.report.findings import Findings

if TYPE_CHECKING:
    from dynmkt.workflow.results.base import Fit


def findings_of(fit: "Fit") -> Findings:
    study, model = fit._study, fit.model
    calendar, sampling = study.panel.calendar, study.options.sampling
    return Findings(
        model=type(model.simpler or model).__name__,
        filter=model.engine.name,
        date_of=lambda i, t: calendar.label(study.panel.ticks(i, t)),
        source=study.records.source,
        remarks=study.records.remarks,
        dates=dates.describe(calendar.order),
        log=model.log,
        seasonal="season" in components(model),
        flighted=model.flighted,
        outcomes=model.outcomes,
        media=model.media,
        controls=model.drivers[len(model.media) :],
        effects={p.column: p.name for p in model.parameters() if p.column},
        helpful=tuple(
            str(p.column)
            for p in model.parameters()
            if p.column in model.media and p.lower >= 0 and sampling
        ),
        fitted_curves=model.curved,
        quick=sampling is not None and sampling.method == "laplace",
        pooled=study.pooled,
        period=calendar.period,
        time_unit=f"'{model.clock}' unit" if model.clock else calendar.period,
        holdout=study.held_out,
        overruled=study.options.panel is not None
        or (study.options.minimax and not study.options.robust),
        keys=study.panel.keys,
        series=fit.series,
        params=fit.params,
        panels=fit.panels if sampling is None else None,
        sampling=sampling and (sampling.chains, sampling.draws, sampling.errors),
        derived=fit.derived,
        accuracy=fit.accuracy,
        diagnostics=fit.diagnostics(),
        notes=fit.notes,
    )
