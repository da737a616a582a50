"""What `dm.compare` returns for posteriors: Bruce (2008), section 4.4."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from dynmkt.errors import InputError, listing, warn
from dynmkt.workflow.analysis import tables
from dynmkt.workflow.results.posterior import Posterior
from dynmkt.workflow.results.shown import Shown, titled

_STRONG = 2  # a log Bayes factor
_DOUBTFUL = ("not_mixed", "diverged", "poor_weights", "collapsed")


class BayesFactors(Shown):
    """What `dm.compare` returns for posteriors: the models ranked by marginal likelihood.

    A marginal likelihood depends on the priors. `table` ranks the models for each series, and
    `totals` for all series together.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> alberta = dm.demo_data().query("province == 'Alberta'")
        >>> slow, fast = (dm.sample(model, alberta, fixed={"carryover": c}) for c in (0.9, 0.3))
        >>> dm.compare({"slow": slow, "fast": fast}).totals["best"].to_dict()
        {'slow': True, 'fast': False}
    """

    def __init__(self, posteriors: Mapping[str, Posterior]) -> None:
        self._names, self._keys = (
            list(posteriors),
            next(iter(posteriors.values()))._analysis.panel.keys,
        )
        self._values, self._errors = np.stack(
            [fit.marginal_likelihood.to_numpy().T for fit in posteriors.values()], axis=-1
        )
        if doubted := [
            name
            for name, fit in posteriors.items()
            if fit.notes.index.get_level_values(-1).isin(_DOUBTFUL).any()
        ]:
            text = f"The draws of {listing(doubted)} are in doubt, and so are their Bayes factors."
            warn(f"{text} See their notes.")

    @cached_property
    def table(self) -> pd.DataFrame:
        """The log marginal likelihood by series and model.

        `log_bayes_factor` is the log Bayes factor of the best model against that row's model.
        """
        return self._ranked(self._keys, self._values, self._errors)

    @cached_property
    def totals(self) -> pd.DataFrame:
        """The ranking of `table` for all series together, over those that every model scored."""
        if not (complete := np.isfinite(self._values).all(axis=1)).any():
            raise InputError("No series has a marginal likelihood under every model.")
        values, variances = (
            a[complete].sum(0, keepdims=True) for a in (self._values, self._errors**2)
        )
        return self._ranked(pd.DataFrame(index=range(1)), values, variances**0.5)

    def summary(self) -> str:
        """`table` as text."""
        return titled("Models by marginal likelihood, where higher is better", self.table)

    def _ranked(self, keys: pd.DataFrame, values: np.ndarray, errors: np.ndarray) -> pd.DataFrame:
        best = np.nan_to_num(values, nan=-np.inf).argmax(axis=1, keepdims=True)
        gap = np.take_along_axis(values, best, 1) - values
        error = np.where(gap == 0, 0, np.hypot(errors, np.take_along_axis(errors, best, 1)))
        odds = np.exp(-gap)
        columns = {"log_marginal_likelihood": values, "log_bayes_factor": gap, "mcse": error}
        columns["probability"] = odds / np.maximum(np.nansum(odds, axis=1, keepdims=True), 1)
        columns |= {"best": gap == 0, "rejected": gap > _STRONG}
        return tables.grid(keys, {"model": self._names}, columns)
