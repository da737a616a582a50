"""The analysis that suits a study."""

from dataclasses import fields

from dynmkt.workflow.analysis import time_varying
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.inference.study import Study


def analyse(study: Study) -> Analysis:
    kind = time_varying.TimeVaryingAnalysis if time_varying.applies(study.model) else Analysis
    if study.options.sampling is not None:
        from dynmkt.workflow.analysis.posterior import PosteriorAnalysis  # loads NumPyro

        kind = PosteriorAnalysis
    return kind(*(getattr(study, field.name) for field in fields(Study)))
