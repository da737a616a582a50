"""What inference finds for a block of series, whether it is a fit or a posterior."""

from typing import Any, NamedTuple

import numpy as np

from dynmkt.estimation.conservatism import Path
from dynmkt.estimation.refitting.bootstrap import Bootstrap
from dynmkt.estimation.refitting.pooling import Pooling
from dynmkt.estimation.solution import Solution
from dynmkt.workflow.inference.estimates import Estimates
from dynmkt.workflow.spec.options import Options


class Known(NamedTuple):
    """What is kept of `Results`: a posterior's draws, or the solutions and what refits found."""

    kalman: Solution | None = None
    robust: Solution | None = None
    path: Path | None = None
    draws: Any = None
    bootstrap: Bootstrap | None = None
    pooling: Pooling | None = None


class Results(NamedTuple):
    """`robust` is at γ_min, or at the γ or κ that was asked for. A posterior has `draws`."""

    kalman: Estimates
    robust: Estimates | None = None
    path: Path | None = None
    draws: Any = None
    bootstrap: Bootstrap | None = None
    pooling: Pooling | None = None

    @property
    def known(self) -> Known:
        if self.draws is not None:
            return Known(draws=self.draws)
        return Known(self.kalman.solution, self.robust and self.robust.solution, *self[2:])

    def uses_robust(self, options: Options) -> np.ndarray:
        """The road map of Rubel and Naik (2017), section 4.4, unless the user has chosen."""
        if options.panel is not None:
            return np.full(len(self.kalman.solution.value), options.panel in "CD")
        if options.robust:
            return self.kalman.jarque_bera.rejects
        return (self.robust or self.kalman).solution.inverse_gamma > 0


def median_variance(estimates: Estimates) -> np.ndarray:
    """Each series' median one-step variance of its first outcome, in the training periods."""
    variances, errors = (part[..., 0] for part in estimates.from_origin[1:3])
    used = (variance[~np.isnan(e)] for variance, e in zip(variances, errors, strict=True))
    return np.array([np.median(variances) if len(variances) else np.nan for variances in used])
