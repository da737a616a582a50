"""The facts about a fit that the summary and the report are built from."""

from typing import Any

from dynmkt.data.time import dates
from dynmkt.forecasting.effects import components, kind_of
from dynmkt.models.base.scale import takes_logs
from dynmkt.models.base.wrapper import unwrapped
from dynmkt.models.family import as_family
from dynmkt.report.findings import Findings
from dynmkt.report.naming import Naming
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.analysis.tables import pooling, population


def findings_of(analysis: Analysis, naming: Naming, **tables: Any) -> Findings:
    model, calendar, sampling = analysis.model, analysis.panel.calendar, analysis.options.sampling
    if analysis.options.minimax:
        paper = ["paper_lower", "paper_upper"]
        tables["paper_derived"] = tables["derived"][paper]
        tables["derived"] = tables["derived"].drop(columns=paper)
    if analysis.options.pooled:
        tables["population"] = naming.table(population(analysis))
        tables["pooling"] = naming.table(pooling(analysis))
    return Findings(
        model=type(unwrapped(model)).__name__,
        filter=model.engine.name,
        date_of=lambda i, t: calendar.label(analysis.panel.ticks(i, t)),
        source=analysis.records.source,
        data_notes=analysis.records.notes,
        dates=dates.describe(calendar.order),
        log=takes_logs(model),
        family=model.data_needs.counts and model.data_needs.counts.title,
        seasonal="season" in map(kind_of, components(model)),
        flighted=model.media_terms.flighted,
        launches=model.reporting.diffusion,
        outcomes=model.outcomes,
        media=tuple(map(naming.label, model.media)),
        controls=tuple(map(naming.label, model.drivers[len(model.media) :])),
        effects={
            naming.label(p.column): naming.name(p.name) for p in model.parameters() if p.column
        },
        is_valued=bool(model.media_terms.value),
        helpful=tuple(
            naming.label(str(p.column))
            for p in model.parameters()
            if p.column in model.media and p.lower >= 0 and sampling
        ),
        fitted_curves=model.media_terms.fits_curves,
        quick=sampling is not None and sampling.method == "laplace",
        pooled=analysis.pooled,
        period=calendar.period,
        time_unit=f"'{model.column_roles.clock}' unit"
        if model.column_roles.clock
        else calendar.period,
        holdout=analysis.held_out,
        overruled=analysis.options.panel is not None
        or (analysis.options.minimax and not analysis.options.robust),
        keys=analysis.panel.keys,
        sampling=sampling and (sampling.chains, sampling.draws, as_family(sampling.errors).title),
        **tables,
    )
