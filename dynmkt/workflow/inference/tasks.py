"""A chunk of series as a unit of work, which is either fitted or sampled."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from dynmkt.data.panel import Panel
from dynmkt.models import Model
from dynmkt.workflow.inference import procedure
from dynmkt.workflow.inference.estimates import assess
from dynmkt.workflow.inference.results import Known, Results
from dynmkt.workflow.spec.options import Options


class Task(NamedTuple):
    """One chunk of series, with all that a worker needs. Its `name` is unique in its job."""

    name: str
    model: Model
    panel: Panel
    options: Options

    @property
    def steps(self) -> int:
        return steps(self.model, self.options, len(self.panel))

    def portable(self) -> "Task":
        """With NumPy's arrays for JAX's, which a worker in 32-bit mode would round on arrival."""

        def plain(tree: Any) -> Any:
            return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)

        options, sampling = self.options, self.options.sampling
        if sampling is not None:
            options = replace(options, sampling=replace(sampling, priors=plain(sampling.priors)))
        return self._replace(model=plain(self.model), options=options)


def steps(model: Model, options: Options, series: int) -> int:
    """The ticks that a chunk adds to a progress bar."""
    if options.sampling is None:
        return series
    from dynmkt.workflow.inference import sampling  # loads NumPyro

    return sampling.steps(model, options, series)


def work(task: Task, tick: Callable[[], Any] = lambda: None) -> Results:
    """Fit or sample a chunk. This is what a worker runs."""
    with task.options.arithmetic():
        if task.options.sampling is None:
            return procedure.run(*task[1:])
        from dynmkt.workflow.inference import sampling

        return sampling.run(*task[1:], tick)


def replay(model: Model, panel: Panel, options: Options, known: Known) -> Results:
    """Results for every series of a panel, from estimates or draws that are already known."""
    with options.arithmetic():
        if known.kalman is None:
            from dynmkt.workflow.inference import sampling  # loads NumPyro

            return sampling.assess(model, panel, options, known.draws)
        robust = known.robust and assess(model, panel, options, known.robust)
        return Results(assess(model, panel, options, known.kalman), robust, *known[2:])
