"""What `dm.fit` returns."""

from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from dynmkt.errors import InputError, listing
from dynmkt.estimation.lanes import take
from dynmkt.estimation.solution import Standing
from dynmkt.models import Model
from dynmkt.report import text
from dynmkt.report.findings import Findings
from dynmkt.workflow import export, tables
from dynmkt.workflow.study import Study


class Fit:
    """A model's estimates for one series or many.

    Each table is indexed by the series' key and then by what the table adds, and is in the user's
    units. Unless it says otherwise, it shows the panel that was chosen for each series.
    """

    def __init__(self, study: Study) -> None:
        self._study = study

    @property
    def model(self) -> Model:
        """The model, with any wildcards among its columns expanded."""
        return self._study.model

    @cached_property
    def series(self) -> pd.DataFrame:
        """A row for each series: its status, its panel, γ, the criterion and the residual tests."""
        return tables.series(self._study)

    @cached_property
    def params(self) -> pd.DataFrame:
        """Estimates, both standard errors and the panel's 95% interval. `reason` explains a NaN."""
        return tables.params(self._study)

    @cached_property
    def panels(self) -> pd.DataFrame:
        """Estimates, standard errors and t-ratios in panels A and B, and C and D if fitted."""
        return tables.panels(self._study)

    @cached_property
    def derived(self) -> pd.DataFrame:
        """The model's derived quantities, such as half-lives, with 95% intervals from draws."""
        return tables.derived(self._study)

    @cached_property
    def accuracy(self) -> pd.DataFrame:
        """MSE, MAPE, MAD and coverage for each filter, in sample and in the holdout."""
        return tables.accuracy(self._study)

    @cached_property
    def path(self) -> pd.DataFrame:
        """The fits from γ = ∞ down to γ_min."""
        if self._study.results.path is None:
            raise InputError("This fit has no γ path. Fit with robust=True or a kappa.")
        return tables.path(self._study)

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """One-step predictions with 95% intervals, and standardised residuals."""
        return tables.predictions(self._study)

    @cached_property
    def notes(self) -> pd.DataFrame:
        """Repairs to the data and reasons for doubt."""
        return tables.notes(self._study)

    def covariance(self, key: Any = None) -> pd.DataFrame:
        """One series' covariance of estimates. A parameter with no standard error has NaN."""
        i, view = self._position(key), self._study.chosen
        free = view.estimates.solution.standing[i] == Standing.FREE
        names = pd.Index(tables.parameter_names(self._study))
        return pd.DataFrame(np.where(np.outer(free, free), view.cov[i], np.nan), names, names)

    def system(self, key: Any = None) -> tuple[Any, np.ndarray]:
        """One series' fitted system and its outcomes, holdout included, ready for `dm.filters`.

        The arrays are NumPy's, at the fit's precision.
        """
        i, study = self._position(key), self._study
        params, inputs = take((study.chosen.estimates.solution.params, study.panel.inputs), i)
        periods = study.panel.length[i]
        padding = len(inputs.time) - periods
        inputs = jax.tree.map(
            lambda leaf: leaf[: len(leaf) - padding] if leaf.ndim else leaf, inputs
        )
        params, inputs, y = study.options.cast((params, inputs, study.panel.y[i, :periods]))
        with study.options.arithmetic():
            return jax.tree.map(np.asarray, self.model.system(self.model.named(params), inputs)), y

    def summary(self, key: Any = None) -> str:
        """The results in words and tables: a digest for many series, unless given one's key."""
        return text.summary(self._findings(), None if key is None else self._position(key, False))

    def to_dict(self) -> dict[str, Any]:
        """The results as strict JSON values, which is what `--json` prints."""
        return export.to_dict(self._study)

    def __repr__(self) -> str:
        ok = self._study.ok
        return f"<Fit of {type(self.model).__name__}: {ok.sum():,} of {len(ok):,} series fitted>"

    def _findings(self) -> Findings:
        study = self._study
        return Findings(
            model=type(self.model).__name__,
            source=study.source,
            outcomes=self.model.outcomes,
            media=self.model.media,
            controls=self.model.controls,
            effects={p.column: p.name for p in self.model.parameters() if p.column},
            period=study.panel.calendar.period,
            holdout=study.options.holdout,
            overruled=study.options.panel is not None
            or (study.options.minimax and not study.options.robust),
            keys=study.panel.keys,
            series=self.series,
            params=self.params,
            panels=self.panels,
            derived=self.derived,
            accuracy=self.accuracy,
            notes=self.notes,
        )

    def _position(self, key: Any, fitted: bool = True) -> int:
        """The series with this key: a value, a tuple of values or a dictionary."""
        study, keys = self._study, self._study.panel.keys
        if isinstance(key, dict):
            key = tuple(key.get(name) for name in keys)
        wanted = () if key is None else key if isinstance(key, tuple) else (key,)
        known = list(keys.itertuples(index=False, name=None)) or [()]
        if wanted not in known and (wanted or len(known) > 1):
            options = listing(k[0] if len(k) == 1 else k for k in known)
            raise InputError(f"No one series has the key {key!r}. The keys are {options}.")
        i = known.index(wanted) if wanted else 0
        if fitted and not study.ok[i]:
            raise InputError(f"That series was not fitted. {study.reason[i]}")
        return i
