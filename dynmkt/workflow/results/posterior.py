"""What `dm.sample` returns."""

import contextlib
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dynmkt.errors import InputError
from dynmkt.workflow.analysis import effects, learning, tables
from dynmkt.workflow.results.base import Result

_PARAMS = (
    "estimate",
    "se",
    "lower",
    "upper",
    "inclusion",
    "mcse",
    "ess",
    "ess_tail",
    "r_hat",
    "reason",
)
_OF_FITS = ["panel", "gamma", "kappa", "criterion", "loglik"]


class Posterior(Result):
    """A model's posterior for one series or many, with the methods of a `Result`.

    An estimate is a posterior mean, or a median in `derived`, and `se` a posterior standard
    deviation. Every interval allows for the uncertainty of the parameters.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> alberta = dm.demo_data().query("province == 'Alberta'")
        >>> dm.sample(model, alberta, method="laplace").draws().shape
        (1000, 5)
    """

    _TABLES: ClassVar = (
        "series",
        "params",
        "derived",
        "accuracy",
        "notes",
        "inclusion",
        "model_sizes",
    )

    @cached_property
    def series(self) -> pd.DataFrame:
        """A row for each series: its status, worst R-hat and ESS, model size and residual tests."""
        return tables.series(self._analysis).drop(columns=_OF_FITS)

    @cached_property
    def params(self) -> pd.DataFrame:
        """Each parameter's mean and 95% interval, and how well its chains mixed.

        `ess` is the bulk effective sample size, and `ess_tail` that of the 5% and 95% quantiles.
        """
        names, table = self._analysis.table
        axes = {"parameter": names}
        columns = {name: table[name] for name in _PARAMS}
        return self._naming.table(tables.grid(self._analysis.panel.keys, axes, columns))

    @cached_property
    def panels(self) -> pd.DataFrame:
        """Raises `InputError`, since only a `Fit` has panels A to D."""
        raise InputError("Panels A to D belong to `dm.fit`. A posterior has `params`.")

    @cached_property
    def path(self) -> pd.DataFrame:
        """Raises `InputError`, since only a minimax fit follows a path of γ."""
        raise InputError("A posterior has no γ path. Use dm.fit with robust=True or a kappa.")

    @cached_property
    def inclusion(self) -> pd.DataFrame:
        """The probability that each column matters, its Monte Carlo error and its prior."""
        params, names = self._analysis.params, tables.effect_labels(self._analysis)
        selected = ~np.isnan(params["inclusion"]).all(axis=0)
        columns = {"probability": "inclusion", "mcse": "inclusion_mcse", "prior": "prior_inclusion"}
        return tables.grid(
            self._analysis.panel.keys,
            {"column": list(map(self._naming.name, names[selected].tolist()))},
            {label: params[name][:, selected] for label, name in columns.items()},
        )

    @cached_property
    def model_sizes(self) -> pd.DataFrame:
        """The probability of each number of selected columns."""
        analysis: Any = self._analysis
        axes = {"size": range(analysis.sizes.shape[1])}
        return tables.grid(self._analysis.panel.keys, axes, {"probability": analysis.sizes})

    @cached_property
    def identification(self) -> pd.DataFrame:
        """How far the data moved each prior.

        `shift` and `narrowing` are the posterior's mean and standard deviation on the scale where
        the prior is standard normal. `identified` is "good" if `narrowing` is below a third, "weak"
        if it is above 0.55, and otherwise "fair".
        """
        return self._naming.table(learning.identification(self._analysis))

    @cached_property
    def marginal_likelihood(self) -> pd.DataFrame:
        """Each series' log marginal likelihood by bridge sampling, with its Monte Carlo error."""
        logs = learning.evidence(self._analysis)
        columns = {"log_marginal_likelihood": logs[:, 0], "mcse": logs[:, 1]}
        return tables.grid(self._analysis.panel.keys, {}, columns)

    def total_returns(self, horizon: int | None = None) -> pd.DataFrame:
        """`returns` over all the series in which each is known, with any pooling allowed for."""
        return self._naming.table(effects.returns(self._analysis, horizon)[1])

    def _plot_kinds(self) -> list[str]:
        selected = ["inclusion"] if len(self.inclusion) else []
        return [*super()._plot_kinds(), "identification", *selected]

    def _further(self) -> list[str]:
        """A table that this posterior cannot have is left out."""
        names = []
        for name in super()._further():
            with contextlib.suppress(InputError):
                self._exhibit(name, [])
                names.append(name)
        return names

    def draws(self, key: Any = None) -> pd.DataFrame:
        """One series' draws by chain, with a column for each parameter. An excluded one is zero."""
        i, draws = self._position(key), self._analysis.results.draws
        values, names = draws.params[i], tables.parameter_names(self._analysis)
        if (mixture := self._analysis.options.settings.mixture) is not None:
            values = np.dstack([values, draws.tail_shape[i]])
            names.append(mixture.parameter().name)
        index = pd.MultiIndex.from_product(map(range, values.shape[:2]), names=["chain", "draw"])
        return pd.DataFrame(values.reshape(len(index), -1), index, pd.Index(names))

    def to_arviz(self, key: Any = None) -> Any:
        """One series' draws and outcomes as an ArviZ tree. It needs the package arviz-base."""
        try:
            from arviz_base import from_dict  # pyright: ignore[reportMissingImports]
        except ImportError:
            raise ImportError("Install ArviZ first: pip install 'dynmkt[arviz]'") from None
        i, analysis = self._position(key), self._analysis
        diverged = analysis.results.draws.diverged[i]
        outcomes = analysis.outcomes[i, : analysis.panel.train[i]]

        def variables(names: Any, values: Any) -> dict[str, Any]:
            safe = (name.replace("/", "∕") for name in names)  # a slash would be a path in the tree
            return dict(zip(safe, values, strict=True))

        draws = self.draws(key)
        posterior = variables(draws.columns, draws.to_numpy().T.reshape(-1, *diverged.shape))
        return from_dict(
            {
                "posterior": posterior,
                "sample_stats": {"diverging": diverged},
                "observed_data": variables(self.model.outcomes, outcomes.T),
            }
        )
