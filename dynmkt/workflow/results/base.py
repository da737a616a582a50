"""What a fit and a posterior have in common."""

import abc
import os
import warnings
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import jax
import numpy as np
import pandas as pd

from dynmkt.embedding.bound import Bound
from dynmkt.errors import DataWarning, InputError, listing, one_of, warn
from dynmkt.estimation.solution import Standing
from dynmkt.forecasting.effects import components, kind_of
from dynmkt.models import Model
from dynmkt.models.wrappers.curves import class_name
from dynmkt.report import sheets, text
from dynmkt.report.contents import Contents, featured
from dynmkt.report.findings import Findings
from dynmkt.report.front import brief
from dynmkt.report.naming import Naming
from dynmkt.report.proposal import Proposal
from dynmkt.runtime.batch_map import meanwhile, take
from dynmkt.runtime.progress import doing
from dynmkt.workflow.analysis import ahead, closed_forms, effects, export, notes, scenarios, tables
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.jobs import fitting, manifest, storage
from dynmkt.workflow.jobs.running import Runner
from dynmkt.workflow.planning.planner import Answer
from dynmkt.workflow.results.analysing import analyse
from dynmkt.workflow.results.binding import bound
from dynmkt.workflow.results.findings import findings_of
from dynmkt.workflow.results.shown import Shown
from dynmkt.workflow.review.reviewer import Reviewer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHARED = ("cumulative", "checks", "verdicts")  # tables that every result writes
_OF_MEDIA = ("returns", "response_curves", "impulse_responses")
_EXHIBITS = ("predictions", "forecast", "contributions", "states", *_OF_MEDIA, "path")


class Result(Shown):
    """The base of `Fit` and `Posterior`: a model's results for one series or many.

    Each table is indexed by the series' key and then by what the table adds, and is in the user's
    units. `dm.plan` takes any result.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> result = dm.fit(model, dm.demo_data(), by="province")
        >>> isinstance(result, dm.Result), list(result.roi.loc["Alberta"].index)
        (True, ['radio', 'calls'])
    """

    _TABLES: ClassVar[tuple[str, ...]]  # those that `write` adds to the report's

    def __init__(self, analysis: Analysis, naming: Naming | None = None) -> None:
        self._analysis, self._naming = analysis, naming or Naming()

    def labelled(self, labels: Any = None, groups: Any = None) -> Self:
        """The same result with labels and groups for its channels and controls, as in `dm.fit`.

        Tables, charts, reports and saved files then use them. JSON keeps the columns' own names.
        """
        return self._like(self._analysis, self._naming.updated(self.model.drivers, labels, groups))

    def _like(self, analysis: Analysis, naming: Naming) -> Self:
        return type(self)(analysis, naming)

    @property
    def model(self) -> Model:
        """The model, with any wildcards among its columns expanded."""
        return self._analysis.model

    @cached_property
    @abc.abstractmethod
    def series(self) -> pd.DataFrame:
        """A row for each series, with its status."""

    @cached_property
    @abc.abstractmethod
    def params(self) -> pd.DataFrame:
        """Each parameter's estimate and 95% interval."""

    @cached_property
    def roi(self) -> pd.DataFrame:
        """Each channel's ROI, which is also called ROAS, and its marginal ROI, with 95% intervals.

        The ROI is the outcome that a channel adds for each unit of its cost. It is the `average` of
        `returns()`. `measure` says whether that unit is known to be money.
        """
        ends = {"average": "estimate", "average_lower": "lower", "average_upper": "upper"}
        others = ["marginal", "marginal_lower", "marginal_upper", "measure", "could_be_zero"]
        return self._default_returns[0][[*ends, *others]].rename(columns=ends)

    @cached_property
    @doing("Working out the tables")
    def derived(self) -> pd.DataFrame:
        """The model's derived quantities, such as half-lives, with 95% intervals from draws."""
        return self._naming.table(tables.derived(self._analysis))

    @cached_property
    def accuracy(self) -> pd.DataFrame:
        """MSE, MAPE, MAD and coverage for each filter, in sample and in the holdout."""
        return tables.accuracy(self._analysis)

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """One-step predictions with 95% intervals, and standardised residuals."""
        return tables.predictions(self._analysis)

    @cached_property
    def cumulative(self) -> pd.DataFrame:
        """Yearly sums of the outcome and its one-step predictions, in the holdout if any."""
        return tables.cumulative(self._analysis)

    @cached_property
    def notes(self) -> pd.DataFrame:
        """Notes by series and kind: repairs to the data, and reasons to doubt the results."""
        return self._naming.table(tables.notes(self._analysis))

    @cached_property
    @doing("Checking the fit")
    def checks(self) -> pd.DataFrame:
        """Each check's status, which is pass, warn or fail, the columns in doubt, and a message."""
        return self._naming.table(tables.checks(self._analysis))

    @cached_property
    @doing("Checking the fit")
    def verdicts(self) -> pd.DataFrame:
        """Each series' `verdict`: reliable, caution or unreliable, as its worst check decides.

        A marketing mix adds `media_share`, the fraction of the outcome that its channels bring.
        """
        return tables.verdicts(self._analysis)

    @cached_property
    def contributions(self) -> pd.DataFrame:
        """Each period's outcome in parts that add up to it. `attrs["rule"]` defines them.

        A warning, and `attrs["could_be_zero"]`, name the effects that cannot be told from zero.
        """
        effects.warn_of_noise(self._analysis)
        return self._exhibit("contributions", [])

    @cached_property
    @doing("Working out the tables")
    def seasons(self) -> pd.DataFrame:
        """Each season's contribution. The columns add up to `season` in `contributions`."""
        return effects.seasons(self._analysis)

    @cached_property
    def structure(self) -> pd.DataFrame:
        """What `blocks="auto"` chose for each series, and the probability of each part."""
        if self.model.reporting.structure is None:
            raise InputError(
                "This model's structure was given. Use blocks='auto' to have it chosen."
            )
        return tables.grid(self._analysis.panel.keys, {}, self._analysis.structure)

    @cached_property
    @doing("Working out the tables")
    def states(self) -> pd.DataFrame:
        """The smoothed states. A fit's intervals take its estimates as known."""
        return self._naming.table(tables.states(self._analysis))

    def diagnostics(self, lags: int | None = None) -> pd.DataFrame:
        """The residuals' Ljung-Box test up to `lags`, and a test that their variance is steady.

        By default there are 12 lags, or a fifth of the residuals if that is fewer.
        """
        return tables.diagnostics(self._analysis, lags)

    @doing("Forecasting")
    def errors_ahead(self, periods: int = 10) -> pd.DataFrame:
        """MAD and RMSE of forecasts up to `periods` ahead, from the last 100 origins.

        The estimates are held fixed, and the inputs are taken as known. To refit at each origin,
        use `dm.backtest`.
        """
        return ahead.errors_ahead(self._analysis, periods)

    @doing("Working out the returns")
    def returns(self, horizon: int | None = None) -> pd.DataFrame:
        """Each channel's average and marginal return per unit of input, with 95% intervals.

        For spend, the average return is the ROI, which is also called ROAS. Both count the effects
        of all the channel's spend in the data, until `horizon` periods after the data end. The
        default suits the calendar, such as 52 weeks. `could_be_zero` marks an effect that cannot
        be told from zero.
        """
        return self._naming.table(effects.returns(self._analysis, horizon)[0])

    def response_curves(self, key: Any = None, horizon: int | None = None) -> pd.DataFrame:
        """Each channel's response curve, which shows its saturation, or diminishing returns.

        It is the effect of one period's spend at each of several levels, with its adstock
        (carry-over) summed until `horizon` periods later. `key` picks one series.
        """
        return self._naming.table(effects.pulses(self._analysis, self._positions(key), horizon)[0])

    def impulse_responses(self, key: Any = None, horizon: int | None = None) -> pd.DataFrame:
        """The effect of one period's usual spend, then and later, which traces the adstock."""
        return self._naming.table(effects.pulses(self._analysis, self._positions(key), horizon)[1])

    @doing("Forecasting")
    def forecast(
        self,
        future: Any = None,
        *,
        periods: int | None = None,
        spend: Literal["mean", "last", "zero", "repeat", "last_year"] | None = None,
        parameter_uncertainty: bool = False,
    ) -> pd.DataFrame:
        """The outcome's mean and 95% interval after the data end. `attrs["basis"]` describes them.

        Args:
            future: A table of every medium and control for each coming period. For several
                scenarios, give it a `scenario` column, or give a dictionary of tables by name.
            periods: How far to forecast. With no `future`, a control stays at its training mean,
                or follows its own past, with a warning, if it trends, wanders or is seasonal.
            spend: With no `future`, the rule for each channel's spend. "repeat" repeats the last
                `periods` periods. It is the default for a model of advertising that runs in
                flights, such as `Wearout`, and otherwise "mean" is. "last_year" repeats the same
                periods a year before, for the channels and for any control that does not follow its
                own past.
            parameter_uncertainty: Widen the intervals for the uncertainty of the estimates.
        """
        table = scenarios.forecast(self._analysis, future, periods, spend, parameter_uncertainty)
        table.attrs["basis"] = self._naming.text(table.attrs["basis"])
        return table

    def append(self, data: Any, *, refit: bool = False, progress: bool | None = None) -> Self:
        """A new fit that has also seen later periods.

        It keeps the estimates, and scores the new periods as holdout, unless told to `refit`.
        """
        analysis = analyse(fitting.append(self._analysis, data, refit, Runner(progress)))
        for message in notes.warnings(analysis):
            if message not in notes.warnings(self._analysis):
                warn(self._naming.text(message))
        return type(self)(analysis, self._naming)

    def changes(self, earlier: "Result") -> pd.DataFrame:
        """How far each estimate has moved since an earlier fit, also in its standard errors."""
        before = earlier._like(earlier._analysis, self._naming).params.reindex(self.params.index)
        change = self.params["estimate"] - before["estimate"]
        columns = {
            "earlier": before["estimate"],
            "estimate": self.params["estimate"],
            "change": change,
        }
        return pd.DataFrame(columns | {"in_se": change / before["se"]})

    @doing("Drawing")
    def plot(self, kind: str, key: Any = None) -> "Figure":
        """One of the report's plots, as a matplotlib figure.

        `kind` is "predictions", "contributions", "states", "returns", "response_curves",
        "impulse_responses", "residuals", "path", "inclusion", "identification" or "parameter_paths"
        for one series, or "distribution" across all.
        """
        from dynmkt.report import plots

        one_of("kind", kind, (*self._plot_kinds(), "distribution"))
        if kind == "distribution":
            return plots.distribution(
                self._findings(), self.returns() if self.model.media else None
            )
        i = self._position(key)
        needed = {name: self._exhibit(name, [i]) for name in plots.KINDS[kind][1]}
        return plots.draw(kind, self._findings(), needed, i)

    @doing("Writing the report")
    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page that needs no other file and no network."""
        contents = self._contents_with(in_full=False) if self._analysis.is_large else self._contents
        manifest.write_report(path, contents.page)

    @doing("Writing the workbook")
    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write the report's tables as one formatted workbook, such as review.xlsx."""
        manifest.write_workbook(path, self._contents.workbook)

    @doing("Saving the fit")
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the data it used, to a file that `dm.load` opens."""
        manifest.write_fit(path, storage.pack(self._analysis, self._naming))

    def write(self, folder: str | os.PathLike[str]) -> Path:
        """Write report.html, each table as CSV, and fit.dynmkt. A failure changes nothing.

        They replace an earlier fit's files. Any other file is kept, and if it has one of these
        names, the new file gets a number, as in params-2.csv. Returns the report's path.
        """
        return self._write(folder, self._contents)

    @doing("Writing the files")
    def _write(self, folder: str | os.PathLike[str], contents: Contents) -> Path:
        names = [*self._TABLES, *_SHARED, *["structure"] * bool(self.model.reporting.structure)]
        seasons = [part for part in components(self.model) if kind_of(part) == "season"]
        names += ["seasons"] * bool(len(seasons) > 1 and self._analysis.ok.any())
        by_name = {name: getattr(self, name) for name in names}
        by_name |= {**contents.tables, **contents.review_tables}
        files = {f"{name}.csv": sheets.to_csv(table) for name, table in by_name.items()}
        files |= {
            manifest.REPORT: contents.page,
            manifest.FIT: storage.pack(self._analysis, self._naming),
        }
        return manifest.publish(folder, files, "fit")[manifest.REPORT]

    def covariance(self, key: Any = None) -> pd.DataFrame:
        """One series' covariance of estimates. A parameter with no standard error has NaN."""
        i, analysis = self._position(key), self._analysis
        free = analysis.estimates.solution.standing[i] == Standing.FREE
        names = pd.Index(tables.parameter_names(self._analysis))
        return pd.DataFrame(np.where(np.outer(free, free), analysis.cov[i], np.nan), names, names)

    def system(self, key: Any = None) -> tuple[Any, np.ndarray]:
        """One series' fitted system and its outcomes, holdout included, ready for `dm.filters`.

        The arrays are NumPy's, at the fit's precision.
        """
        i, analysis = self._position(key), self._analysis
        params, inputs = take((analysis.estimates.solution.params, analysis.panel.inputs), i)
        periods = analysis.panel.extent[i]
        padding = len(inputs.time) - periods
        time, columns = jax.tree.map(lambda a: a[: len(a) - padding], (inputs.time, inputs.columns))
        inputs = replace(inputs, time=time, columns=columns)
        params, inputs, y = analysis.options.cast((params, inputs, analysis.panel.y[i, :periods]))
        with analysis.options.arithmetic():
            return jax.tree.map(np.asarray, self.model.system(self.model.named(params), inputs)), y

    def bind(self, key: Any = None) -> Bound:
        """The model and its data as a JAX pytree, as from `dm.bind`, with these estimates.

        With several series and no key, it is the stack of those that were fitted. A posterior
        gives its means.
        """
        analysis = self._analysis
        is_stack = key is None and analysis.options.layout.by
        series = analysis.fitted() if is_stack else self._position(key)
        return bound(self.model, analysis.panel, analysis.estimates.solution.params, series)

    def control(self, key: Any = None, **terms: Any) -> Any:
        """One series' optimal spending, by the function of `dm.control` that solves its model.

        The fit supplies the effects and the latest state, and `terms` the rest, such as `margin`
        and `discount`. The result's arrays are NumPy's.
        """
        return closed_forms.solve(self._analysis, self._position(key), terms)

    @doing("Summarising")
    def summary(self, key: Any = None) -> str:
        """The results in words and tables: a digest for many series, unless given one's key."""
        findings, ok = self._findings(), self._analysis.ok
        series = None if key is None else self._position(key, False)
        main = text.summary(findings, series)
        shown = [i for i in (range(len(ok)) if series is None else [series]) if ok[i]]
        names = self._summary_tables() if shown else []
        if key is None and len(ok) > text.IN_FULL:
            names, shown = [name for name in names if name == "total_returns"], []
        extras = {name: self._exhibit(name, shown) for name in names}
        return text.Text("\n\n".join([main, *text.further(findings, extras, shown)]))

    @doing("Summarising")
    def brief(self) -> str:
        """One screen: the verdict, each channel's spend and ROI, the holdout and the warnings.

        This is what the command line prints. A model with no media gives its `summary`.
        """
        if not (self.model.media and self._analysis.ok.any()):
            return self.summary()
        with meanwhile({"glance": lambda: self._review.glance}, self._analysis.is_light) as done:
            findings = self._findings()
        return brief.text(findings, done["glance"])

    @doing("Summarising")
    def to_dict(self) -> dict[str, Any]:
        """The results as strict JSON values, which is what `--json` prints."""
        document = export.to_dict(self._analysis)
        if self._analysis.ok.any() and (names := self._summary_tables()):
            plain = self._like(self._analysis, Naming()) if self._naming.labels else self
            more = {name: plain._exhibit(name, []) for name in names}
            export.extend(document, plain._findings(), more)
        return document | export.naming(self._naming)

    def __repr__(self) -> str:
        ok = self._analysis.ok
        kind = f"{type(self).__name__} of {class_name(self.model)}"
        if (sampling := self._analysis.options.sampling) and sampling.method == "laplace":
            kind += ", by the quick normal approximation"
        return f"<{kind}: {ok.sum():,} of {len(ok):,} series fitted>"

    @doing("Working out the tables")
    def _exhibit(self, name: str, shown: list[int]) -> pd.DataFrame:
        """A table behind a plot. The costly curves are for the `shown` series alone."""
        if name in ("response_curves", "impulse_responses"):
            curves, impulses = effects.pulses(self._analysis, np.array(shown), None)
            return self._naming.table(curves if name == "response_curves" else impulses)
        if name == "forecast":
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)  # the page has the notes
                return self.forecast(
                    periods=self._default_periods,
                    parameter_uncertainty=len(shown) == len(self._analysis.ok),
                )
        if name == "contributions":  # with no warning, as the page has the notes
            return self._naming.table(effects.contributions(self._analysis), wide=True)
        if name == "errors_ahead":
            return self._default_errors
        if name in ("returns", "total_returns"):
            return self._default_returns[name == "total_returns"]
        return getattr(self, name)

    @cached_property
    @doing("Working out the returns")
    def _default_returns(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        each, total = effects.returns(self._analysis, None)
        return self._naming.table(each), self._naming.table(total)

    @cached_property
    def _default_errors(self) -> pd.DataFrame:
        return self.errors_ahead()

    @property
    def _default_periods(self) -> int:
        """How far the report forecasts."""
        panel = self._analysis.panel
        return min(panel.calendar.horizon // 4 + 2, int(panel.length.max()))

    def _plot_kinds(self) -> list[str]:
        return ["predictions", "contributions", "states", *_OF_MEDIA, "path", "residuals"]

    def _further(self) -> list[str]:
        """The report's other tables."""
        return [name for name in self.model.reporting.exhibits if hasattr(type(self), name)]

    def _summary_tables(self) -> list[str]:
        """The tables that the summary and the JSON add."""
        return self._further()

    @cached_property
    def _review(self) -> Reviewer:
        return Reviewer(self._analysis, self._naming)

    @cached_property
    def _contents(self) -> Contents:
        return self._contents_with()

    def _contents_with(
        self,
        plan: Proposal | None = None,
        answer: Answer | None = None,
        more: dict[str, pd.DataFrame] | None = None,
        in_full: bool = True,
    ) -> Contents:
        """All that the report shows, with a plan or `more` tables if given.

        Unless they are wanted `in_full`, the tables by date hold only the series that are plotted.
        """
        analysis = self._analysis
        sizes = np.array([np.nansum(np.abs(y[:, 0])) for y in analysis.outcomes])
        shown = featured(analysis.ok, sizes)
        few = (
            self
            if in_full or not shown
            else self._like(analysis.subset(np.sort(shown)), self._naming)
        )
        names = [name for name in _EXHIBITS if name != "path" or analysis.results.path is not None]
        names = names if self.model.media else [name for name in names if name not in _OF_MEDIA]
        names = [name for name in names if name != "states" or (shown and few._analysis.paths)]
        names += self._further()
        # The overview of launches has every series' forecast.
        of_all = ("returns", *self._further(), *["forecast"] * self.model.data_needs.launches)
        places = shown if few is self else list(range(len(shown)))
        jobs = {
            name: partial(self._exhibit, name, shown)
            if name in of_all
            else partial(few._exhibit, name, places)
            for name in (names if shown else ())
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # the page has the notes
            with meanwhile(jobs, analysis.is_light) as exhibits:
                review = self._review.review(plan, answer) if self.model.media and shown else None
        exhibits |= more or {}
        if shown and "inclusion" in self._plot_kinds():
            exhibits |= {name: self._exhibit(name, shown) for name in ("inclusion", "model_sizes")}
        findings = self._findings()
        if "impact" in exhibits:
            findings = findings.of_event(exhibits["impact"].attrs["basis"])
        return Contents(findings, exhibits, shown, review)

    def _positions(self, key: Any) -> np.ndarray:
        return self._analysis.fitted() if key is None else np.array([self._position(key)])

    def _findings(self) -> Findings:
        names = ("series", "params", "derived", "accuracy", "notes", "panels")
        shown = {name: getattr(self, name) if name in self._TABLES else None for name in names}
        shown |= {"checks": self.checks, "verdicts": self.verdicts}
        return findings_of(self._analysis, self._naming, diagnostics=self.diagnostics(), **shown)

    def _position(self, key: Any, fitted: bool = True) -> int:
        """The series with this key: a value, a tuple of values or a dictionary."""
        analysis, keys = self._analysis, self._analysis.panel.keys
        if isinstance(key, dict):
            key = tuple(key.get(name) for name in keys)
        wanted = () if key is None else key if isinstance(key, tuple) else (key,)
        known = list(keys.itertuples(index=False, name=None)) or [()]
        if wanted not in known and (wanted or len(known) > 1):
            options = listing(k[0] if len(k) == 1 else k for k in known)
            raise InputError(f"No single series has the key {key!r}. The keys are {options}.")
        i = known.index(wanted) if wanted else 0
        if fitted and not analysis.ok[i]:
            raise InputError(f"That series was not fitted. {analysis.reason[i]}")
        return i
