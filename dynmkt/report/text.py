"""A fit's summary as plain text."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from dynmkt.errors import counted
from dynmkt.report import launch, learning, returns, verdicts
from dynmkt.report.findings import LIMITS, PANELS, Findings
from dynmkt.report.formats import MISSING, Sheet, columns, number, p_value, percent, span, wrap

IN_FULL = 5  # series shown in full; more get a digest
_LISTED = 100  # series that a digest lists
_TESTS = {
    "ljung_box": "autocorrelation (Ljung-Box)",
    "heteroskedasticity": "late to early variance",
}
SAMPLES = {
    "in_sample": "in sample",
    "one_step": "holdout, one step",
    "from_origin": "holdout, from origin",
}
POPULATION = (
    "The parameters below are partly pooled. Each is normal across the series, in multiples of a "
    "unit that makes large and small series comparable. Shrinkage is the weight of that population "
    "in a series' estimate."
)


class Text(str):
    """A string that a prompt or a notebook shows as it is, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def summary(findings: Findings, series: int | None = None) -> Text:
    """One series in full, or all of them: in full if they are few, and otherwise as a digest."""
    count = len(findings.keys)
    parts = [wrap(heading(findings))]
    if findings.population is not None:
        parts += [wrap(POPULATION), columns(*population(findings.population))]
    if series is None and count > IN_FULL:
        parts += _digest(findings)
    else:
        for i in range(count) if series is None else [series]:
            parts += _detail(findings, i)
        if (
            series is None
            and count > 1
            and findings.has_robust
            and findings.holdout
            and findings.ok.any()
        ):
            parts += ["== All series ==", wrap(contest(findings))]
    return Text("\n\n".join(parts))


def heading(findings: Findings) -> str:
    inputs = ", ".join(findings.media + findings.controls)
    outcomes = "log " * findings.log + ", ".join(findings.outcomes)
    text = f"{findings.model} model of {outcomes}{inputs and ' on '}{inputs}, "
    text += f"from {findings.source}."
    if findings.family:
        scale = "log-odds" if findings.family == "binomial" else "logarithm of its rate"
        text += (
            f" The outcome is a {findings.family} count, and effects are changes in the {scale}."
        )
    if len(findings.ok) > 1:
        text += f" {findings.ok.sum():,} of {len(findings.ok):,} series fitted."
    if findings.holdout:
        text += f" Held out for testing: the last {counted(findings.holdout, findings.period)}."
    return text + " It is trained on the periods before the event." * bool(findings.event)


def method(findings: Findings, i: int) -> str:
    """Which method to trust for one series, and why."""
    row = findings.series.iloc[i]
    if findings.sampling:
        chains, draws, errors = findings.sampling
        size = (
            ""
            if np.isnan(row.model_size)
            else f" On average {row.model_size:.1f} inputs are in the model."
        )
        size += " The series are pooled." * findings.pooled
        if findings.quick:
            return (
                f"Means of {draws:,} draws from a normal approximation at the posterior's modes. "
                f"It is quick, and less exact than the full posterior.{size}"
            )
        if row.get("particles", 0) > 0:
            weighted = f"Filters of {row.particles:,.0f} particles correct the {findings.filter}"
            weights = f", with weights that are {percent(row.particle_efficiency)} effective."
            size += f" {weighted}{'.' if np.isnan(row.particle_efficiency) else weights}"
        if row.get("importance_efficiency", 0) > 0:
            size += f" The importance weights that correct the {findings.filter} are "
            size += f"{percent(row.importance_efficiency)} effective."
        return (
            f"Posterior means from {counted(chains, 'chain')} of {draws:,} draws, with "
            f"{findings.family or errors} errors. R-hat is at most "
            f"{number(row.r_hat, 4)}, and the effective sample size at least "
            f"{number(row.ess, 2)} in the bulk and {number(row.ess_tail, 2)} in the tails.{size}"
        )
    if findings.family:
        errors = "sandwich" if row.panel == "B" else "usual"
        error = row.get("loglik_error", np.nan)
        return (
            f"These are maximum-likelihood estimates with the {errors} standard errors, from the "
            f"{findings.filter}."
        ) + (
            f" Importance sampling corrects it, and leaves an error of {error:.2g} in the "
            "log-likelihood."
        ) * bool(error > 1e-6)
    normal = "are not normal" if row.jarque_bera_p < 0.05 else "look normal"
    even = "is uneven" if row.white_p < 0.05 else "looks even"
    whose = "the chosen filter's" if findings.has_robust else "their"
    sentence = (
        f"{'As asked, this is' if findings.overruled else 'Use'} panel {row.panel}: the "
        f"{findings.method(row.panel)}. "
        f"The {'Kalman ' * findings.has_robust}residuals {normal} (Jarque-Bera "
        f"{p_value(row.jarque_bera_p)}), and {whose} spread {even} (White {p_value(row.white_p)})."
    )
    if np.isfinite(row.gamma):
        kappa = "" if np.isnan(row.kappa) else f" (kappa {row.kappa:.2g})"
        sentence += f" Gamma is {number(row.gamma)}{kappa}."
    if "limit" in row:
        sentence += f" The least gamma is {number(row.gamma_min)}, where {LIMITS[row.limit]}."
    if row.get("intervals") == "bootstrap":
        sentence += f" The intervals rest on {row.replicates:,} bootstrap replicates."
    elif row.panel in "CD":
        sentence += " The intervals are the paper's."
    return sentence


def _detail(findings: Findings, i: int) -> Iterator[str]:
    row = findings.series.iloc[i]
    if len(findings.keys.columns):
        yield f"== {findings.label(i)} =="
    if row.status == "ok":
        score = ""
        if not findings.sampling:
            score = (
                f"; {'criterion' if np.isnan(row.loglik) else 'log-likelihood'} {row.criterion:.2f}"
            )
        yield wrap(". ".join(verdicts.statement(findings, i)))
        if doubts := list(verdicts.doubts(findings, i)):
            yield "\n".join(wrap(text, "  * ") for text in doubts)
        yield wrap(f"{method(findings, i)} {row.observations:,} observations{score}.")
        yield from (wrap(statement) for _, statement in launch.statements(findings, i))
        yield from (columns(*table) for table in detail_tables(findings, i))
    if len(notes := findings.rows(findings.notes, i)):
        yield "\n".join(wrap(text, "  * ") for text in notes["text"])


def detail_tables(findings: Findings, i: int) -> Iterator[Sheet]:
    """One series' estimates, derived quantities, panels, accuracy and residual tests."""
    params = findings.rows(findings.params, i)
    intervals = _intervals(findings.series.iloc[i])
    yield _posterior(params) if findings.sampling else _estimates(params, intervals)
    if len(derived := findings.rows(findings.derived, i)):
        if findings.paper_derived is not None:
            derived = derived.join(findings.rows(findings.paper_derived, i))
        yield Sheet(
            ["Derived", "Estimate", *intervals],
            [
                [str(name), number(d.estimate), *_spans(d, intervals)]
                for name, d in derived.iterrows()
            ],
        )
    if findings.pooling is not None:
        yield _pooling(findings.rows(findings.pooling, i))
    if findings.has_robust and findings.panels is not None:
        yield _panels(findings.rows(findings.panels, i))
    yield _accuracy(findings.rows(findings.accuracy, i))
    tests = findings.rows(findings.diagnostics, i).reset_index().to_numpy().tolist()
    yield Sheet(
        ["Residual test", "Statistic", "df", "p"],
        [
            [
                ", ".join([*outcome, _TESTS[name]]),
                number(value, 3),
                f"{df:.0f}",
                "<0.001" if p < 0.001 else number(round(p, 3), 2),
            ]
            for name, *outcome, value, df, p in tests
        ],
    )


def _intervals(series: pd.Series) -> dict[str, str]:
    """The titles of a series' intervals, each with the prefix of its columns."""
    if series.get("intervals") == "bootstrap":
        return {"Bootstrap 95%": "", "Paper's 95%": "paper_"}
    return {"Paper's 95%" if series.get("panel") in ("C", "D") else "95% interval": ""}


def _spans(row: pd.Series, intervals: Mapping[str, str]) -> list[str]:
    return [span(row[f"{prefix}lower"], row[f"{prefix}upper"]) for prefix in intervals.values()]


def _estimates(params: pd.DataFrame, intervals: Mapping[str, str]) -> Sheet:
    """The standard errors stand before the last interval, which is the one that they give."""
    rows = []
    for name, p in params.iterrows():
        *first, last = _spans(p, intervals)
        errors, reason = map(number, (p.se, p.se_sandwich)), p.reason.split(":")[0]
        rows.append([str(name), number(p.estimate), *first, *errors, last, reason])
    *first, last = intervals
    header = ["Parameter", "Estimate", *first, "Paper's SE" if first else "SE", "Sandwich SE", last]
    return Sheet([*header, ""], rows, (0, len(header)))


def population(table: pd.DataFrame) -> Sheet:
    rows = [
        [
            str(name),
            *(number(p[column], 3) for column in ("mean", "mean_se", "spread", "unit")),
            percent(p["shrinkage"]),
            f"{p['series']:,.0f}",
        ]
        for name, p in table.iterrows()
    ]
    header = ["Population", "Mean", "SE", "Spread", "Median unit", "Median shrinkage", "Series"]
    return Sheet(header, rows)


def _pooling(table: pd.DataFrame) -> Sheet:
    rows = [
        [str(name), *map(number, (p.separate, p.estimate, p.population_mean)), percent(p.shrinkage)]
        for name, p in table.iterrows()
    ]
    return Sheet(["Pooling", "Separate", "Pooled", "Population mean", "Shrinkage"], rows)


def _posterior(params: pd.DataFrame) -> Sheet:
    rows = [
        [
            *(str(name), number(p.estimate), number(p.se, 3), span(p.lower, p.upper)),
            *(percent(p.inclusion), number(p.mcse, 2), number(p.ess, 2), number(p.ess_tail, 2)),
            *(MISSING if np.isnan(p.r_hat) else f"{p.r_hat:.2f}", p.reason.split(":")[0]),
        ]
        for name, p in params.iterrows()
    ]
    header = ["Parameter", "Mean", "SD", "95% interval", "Included", "MC error"]
    header += ["Bulk ESS", "Tail ESS", "R-hat", ""]
    blank = [4] * bool(params["inclusion"].isna().all()) + [5, 6, 7, 8] * bool(
        params["ess"].isna().all()
    )
    header, *rows = ([c for j, c in enumerate(row) if j not in blank] for row in (header, *rows))
    return Sheet(header, rows, (0, len(header) - 1))


def _panels(table: pd.DataFrame) -> Sheet:
    estimate, t = (table[name].to_numpy().reshape(4, -1) for name in ("estimate", "t"))
    names = table.index.get_level_values(-1)[: estimate.shape[1]]
    return Sheet(
        ["Paper's panels", "Kalman", "t in A", "t in B", "Minimax", "t in C", "t in D"],
        [
            [
                str(name),
                *(
                    cell
                    for k in (0, 2)
                    for cell in (number(estimate[k, j]), number(t[k, j], 3), number(t[k + 1, j], 3))
                ),
            ]
            for j, name in enumerate(names)
        ],
    )


def _accuracy(table: pd.DataFrame, title: str = "Accuracy") -> Sheet:
    rows = []
    for (kind, sample, *outcome), a in zip(table.index, table.to_dict("records"), strict=True):
        method = ["Kalman" if kind == "kalman" else "minimax"] * ("robust" in table.index.unique(0))
        name = ", ".join([*outcome, *method, SAMPLES[sample]])
        mape = MISSING if np.isnan(a["mape"]) else f"{a['mape']:.1f}%"
        rows.append([name, number(a["mse"]), mape, number(a["mad"]), percent(a["coverage"])])
    return Sheet([title, "MSE", "MAPE", "MAD", "95% coverage"], rows)


def contest(findings: Findings) -> str:
    """How often the minimax filter predicted the holdout better."""
    mse = findings.wide(findings.accuracy, "mse")[findings.ok]
    kalman, robust = (
        mse[name]["one_step"].to_numpy().reshape(len(mse), -1)[:, 0]
        for name in ("kalman", "robust")
    )
    wins, losses = (robust < kalman * (1 - 1e-4)).sum(), (robust > kalman * (1 + 1e-4)).sum()
    ties = (~np.isnan(robust + kalman)).sum() - wins - losses
    return (
        f"By one-step MSE in the holdout, the minimax filter beat the Kalman filter in {wins:,} "
        f"series, lost in {losses:,} and tied in {ties:,}."
    )


def _digest(findings: Findings) -> Iterator[str]:
    ok = findings.ok
    yield wrap(verdicts.overview(findings))
    if ok.any() and not findings.sampling:
        counts = findings.series["panel"].value_counts()
        yield columns(
            ["Method used" if findings.overruled else "Method to trust", "Series"],
            [
                [f"{letter}: {findings.method(letter)}", f"{counts.get(letter, 0):,}"]
                for letter in PANELS
                if findings.has_robust or letter in "AB"
            ],
        )
    if ok.any() and "structure" in findings.series:
        counts = findings.series["structure"].value_counts().head(IN_FULL).items()
        yield columns(["Commonest structures", "Series"], [[t, f"{n:,}"] for t, n in counts])
    if ok.any():
        yield spread(findings)
        yield from _chances(findings)
        accuracy = findings.inner(findings.accuracy)
        levels = accuracy.groupby(level=list(range(accuracy.index.nlevels)), sort=False)
        typical = levels.median().assign(coverage=levels["coverage"].mean())
        yield columns(*_accuracy(typical, "Median accuracy (mean coverage)"))
        if findings.has_robust and findings.holdout:
            yield wrap(contest(findings))
    yield _launches(findings) if findings.launches else _listing(findings)
    if len(findings.notes):
        yield "\n".join(
            [
                "Notes, with an example of each kind:",
                *(wrap(line, "  * ") for line in note_digest(findings)),
            ]
        )


def spread(findings: Findings) -> str:
    rows = []
    for table in (findings.params, findings.derived):
        estimate, lower, upper = (
            findings.wide(table, name)[findings.ok] for name in ("estimate", "lower", "upper")
        )
        for name in estimate:
            values = np.sort(estimate[name].dropna().to_numpy())
            quantiles = (
                values[np.rint(np.array([0.1, 0.5, 0.9]) * (len(values) - 1)).astype(int)]
                if len(values)
                else [np.nan] * 3
            )
            signs = [f"{count:,}" for count in ((lower[name] > 0).sum(), (upper[name] < 0).sum())]
            signed = str(name) in findings.effects.values() or str(name).endswith("]")
            signed &= not findings.helpful or str(name) in map(
                findings.effects.get, findings.controls
            )
            rows.append([str(name), *map(number, quantiles), *(signs if signed else ["", ""])])
    return columns(["Across series", "10%", "Median", "90%", "Interval > 0", "Interval < 0"], rows)


def _chances(findings: Findings) -> Iterator[str]:
    if findings.sampling and len(
        (chances := findings.wide(findings.params, "inclusion").dropna(axis=1, how="all")).columns
    ):
        rows = [[str(n), percent(p.median()), f"{(p > 0.5).sum():,}"] for n, p in chances.items()]
        yield columns(["Inclusion", "Median", "Series above 50%"], rows)


def _listing(findings: Findings) -> str:
    estimates = findings.wide(findings.params, "estimate")
    bounded = pd.DataFrame() if findings.sampling else findings.wide(findings.params, "at_bound")
    methods, heads = (
        findings.methods,
        ("Status", "R-hat") if findings.sampling else ("Panel", "On a bound"),
    )
    shown = [
        name
        for name in estimates
        if not re.search("_var$|^intercept$|^start$|^season_", str(name))
        or name in findings.effects.values()
    ][:5]
    rows = []
    for i in range(min(len(estimates), _LISTED)):
        row = findings.series.iloc[i]
        at_bound = ", ".join(str(name) for name in bounded if bounded[name][i])
        cells = [number(estimates[name][i], 3) for name in shown]
        last = number(row.r_hat, 3) if findings.sampling else at_bound
        rows.append([findings.label(i), methods.iloc[i], *cells, last])
    header = ["Series", heads[0], *map(str, shown), heads[1]]
    return columns(header, rows, left=(0, 1, len(shown) + 2)) + _unlisted(findings)


def _launches(findings: Findings) -> str:
    cells, status = launch.listing(findings), findings.series["status"]
    rows = [
        [findings.label(i), status.iloc[i], *(column[i][0] for column in cells.values())]
        for i in range(min(len(status), _LISTED))
    ]
    return columns(["Series", "Status", *cells], rows, (0, 1, 6)) + _unlisted(findings)


def _unlisted(findings: Findings) -> str:
    rest = len(findings.keys) - _LISTED
    return f"\n  ... and {rest:,} more. The tables and the JSON have them all." * (rest > 0)


def note_digest(findings: Findings) -> Iterator[str]:
    """For each kind of note, how many series have one, and the first."""
    notes = findings.notes
    for _, group in notes.groupby(level=notes.index.nlevels - 1, sort=False):
        if findings.launches and group.index.get_level_values(-1)[0] == "boundary":
            continue  # one of its several variances nearly always is
        keys = group.index.droplevel(-1).unique()
        first = keys[0] if isinstance(keys[0], tuple) else (keys[0],)
        example = findings.key_label(first)
        yield f"{len(keys):,} series, such as {example}: {group['text'].iloc[0]}"


def further(
    findings: Findings, tables: Mapping[str, pd.DataFrame], shown: list[int]
) -> Iterator[str]:
    """Some series' forecasts and checks, as far as the tables hold them."""
    if "forecast" in tables:
        yield wrap(tables["forecast"].attrs["basis"])
    if "total_returns" in tables and len(findings.keys) > 1:
        yield columns(*returns.sheet(tables["total_returns"], "Returns over all series"))
    for i in shown:
        if len(findings.keys.columns) and tables:
            yield f"== {findings.label(i)}: {'forecast' if 'forecast' in tables else 'checks'} =="
        if "forecast" in tables:
            yield columns(*_forecast(findings.rows(tables["forecast"], i)))
        yield from (columns(*sheet) for sheet in further_tables(findings, tables, i))
        yield from (wrap(f"{a}. {b}") for a, b in learning.statements(findings, tables, i))
    if findings.media and shown and "returns" not in tables:
        yield "These coefficients are not returns on spend. For those, see the report or returns()."


def further_tables(findings: Findings, tables: Mapping[str, pd.DataFrame], i: int) -> list[Sheet]:
    roi = findings.rows(findings.first_outcome(tables["returns"]), i) if "returns" in tables else ()
    sheets = [returns.sheet(roi, "Returns")] if len(roi) else []
    return [*sheets, *launch.sheets(findings, tables, i), *learning.sheets(findings, tables, i)]


def _forecast(table: pd.DataFrame) -> Sheet:
    labels = table.index.to_frame(index=False).astype(str).to_numpy().tolist()
    rows = [
        [*label, *map(number, values)]
        for label, values in zip(labels, table.to_numpy(), strict=True)
    ]
    return Sheet([*map(str, table.index.names), *table.columns], rows, range(table.index.nlevels))


def forecast(table: pd.DataFrame) -> Text:
    """A forecast as a table under a statement of what it assumes."""
    return Text(f"{wrap(table.attrs['basis'])}\n\n{columns(*_forecast(table))}")
