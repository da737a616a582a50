"""Figures, each drawn from one series' part of a table. They never touch pyplot's global state."""

import io
import textwrap
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from dynmkt.report.findings import Findings
from dynmkt.report.fonts import with_fallback_fonts
from dynmkt.report.front.charts import BLUE, GREY, INK, ORANGE
from dynmkt.report.proposal import Proposal

_COLOURS = [
    "#1f6fb2",
    "#d9730d",
    "#2e9e6b",
    "#c23b52",
    "#7b5ea7",
    "#c9a400",
    "#1aa3b8",
    "#8c5a3c",
    "#d96fb0",
    "#5b7f1e",
]
_STYLE: Any = {
    "text.parse_math": False,  # a name such as $x$ is a name
    "text.usetex": False,
    "font.size": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "legend.frameon": False,
    "legend.fontsize": 10,
    "svg.fonttype": "none",
    "svg.hashsalt": "dynmkt",
    "date.converter": "concise",
}
_MOST_PANELS = 12


class _Figure(Figure):
    def _repr_svg_(self) -> str:
        """A notebook shows it even if pyplot was never loaded."""
        return svg(self).decode()


def svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the viewer's fonts draw the text
        figure.savefig(buffer, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
    return buffer.getvalue()


def _short(value: float, _: Any = None) -> str:
    for size, suffix in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size * (10 if suffix == "k" else 1):
            return f"{value / size:.6g}{suffix}"
    return f"{value + 0.0:.6g}"


def _name(text: Any, width: int = 28) -> str:
    """A name on at most two lines of `width` Latin letters. An East Asian letter takes two."""
    text = str(text)
    if wide := sum(unicodedata.east_asian_width(letter) in "WF" for letter in text):
        width = width * len(text) // (len(text) + wide)
    if len(lines := textwrap.wrap(text, width)) > 2:  # A name with no spaces fills both lines.
        lines = [lines[0], lines[1][: width - 1] + "…"]
    return "\n".join(lines) or " "


def _panels(count: int, height: float, ncols: int = 2) -> tuple[Figure, list[Any]]:
    ncols = min(count, ncols)
    nrows = -(-count // ncols)
    figure = _Figure(figsize=(6.4, height * nrows + 0.5), layout="constrained")
    axes = [figure.add_subplot(nrows, ncols, i + 1) for i in range(count)]
    for ax in axes:
        ax.yaxis.set_major_formatter(FuncFormatter(_short))
        ax.yaxis.set_major_locator(MaxNLocator(5))
    return figure, axes


def _legend(figure: Figure, entries: Mapping[str, Any]) -> None:
    labels = [_name(label, 20) for label in entries]
    figure.legend(list(entries.values()), labels, loc="outside lower center", ncols=3)


def _band(ax: Any, x: Any, table: pd.DataFrame, middle: str, colour: str) -> tuple[Any, Any]:
    area = ax.fill_between(
        x, table["lower"], table["upper"], color=colour, alpha=0.18, lw=0, rasterized=len(x) > 500
    )
    return area, ax.plot(x, table[middle], color=colour, lw=1.3)[0]


def _predictions(findings: Findings, past: pd.DataFrame, future: pd.DataFrame) -> Figure:
    figure, (ax,) = _panels(1, 3.4)
    entries: dict[str, Any] = {"One step ahead": _band(ax, past.index, past, "mean", BLUE)}
    entries["Actual"] = ax.plot(
        past.index, past["actual"], ".", color=INK, ms=3, rasterized=len(past) > 500
    )[0]
    entries["Forecast"] = _band(ax, future.index, future, "mean", ORANGE)
    if len(later := past.index[past["holdout"]]):
        label = findings.after_training.replace("_", " ").capitalize()
        entries[label] = ax.axvspan(later[0], later[-1], color=GREY, alpha=0.18, lw=0)
    if findings.launches:  # the first intervals are the prior's, and would flatten the rest
        top = pd.concat([past["actual"], past["upper"].iloc[3:], future["upper"]]).max()
        ax.set_ylim(-0.03 * top, 1.05 * top)
    ax.set_ylabel(_name(findings.outcomes[0]))
    _legend(figure, entries)
    return figure


def _contributions(findings: Findings, table: pd.DataFrame) -> Figure:
    table = table.loc[:, table.abs().max() > 1e-9 * table.abs().max().max()]
    outcome, parts = table.sum(axis=1), table.drop(columns="unexplained", errors="ignore").fillna(0)
    if "unexplained" in table:
        outcome = outcome.where(table["unexplained"].notna())
    ranked = (
        parts.drop(columns="baseline", errors="ignore").abs().sum().sort_values(ascending=False)
    )
    if len(small := list(ranked.index[len(_COLOURS) - 1 :])) > 1:
        parts = parts.drop(columns=small).assign(
            **{f"{len(small)} others": parts[small].sum(axis=1)}
        )
    figure, (ax,) = _panels(1, 3.2 + 0.08 * parts.shape[1])
    above, below, entries, colours = np.zeros(len(parts)), np.zeros(len(parts)), {}, iter(_COLOURS)
    for name, values in parts.items():
        style = {
            "color": "#cfd6dd" if name == "baseline" else next(colours),
            "lw": 0,
            "step": "mid",
            "rasterized": len(parts) > 300,
        }
        up, down = values.clip(lower=0).to_numpy(), values.clip(upper=0).to_numpy()
        entries[str(name).replace("starting_stock", "starting stock")] = ax.fill_between(
            parts.index, above, above + up, **style
        )
        ax.fill_between(parts.index, below, below + down, **style)
        above, below = above + up, below + down
    entries["Actual"] = ax.plot(table.index, outcome, color=INK, lw=0.8)[0]
    ax.set_ylabel(_name(findings.outcomes[0]))
    _legend(figure, entries)
    return figure


def _states(findings: Findings, table: pd.DataFrame) -> Figure:
    states = list(table.groupby(level=0, sort=False))[:_MOST_PANELS]
    figure, axes = _panels(len(states), 1.5, ncols=1 if len(states) <= 6 else 2)
    for ax, (name, rows) in zip(axes, states, strict=True):
        _band(ax, rows.index.get_level_values(1), rows, "estimate", BLUE)
        ax.set_title(_name(name) + " (not estimable)" * bool(rows["estimate"].isna().all()))
        ax.yaxis.set_major_locator(MaxNLocator(3))
        if len(states) > 6:
            ax.tick_params(axis="x", labelsize=7)
    return figure


def _parameter_paths(findings: Findings, table: pd.DataFrame) -> Figure:
    paths, entries = list(table.groupby(level=0, sort=False))[:_MOST_PANELS], {}
    figure, axes = _panels(len(paths), 1.7, ncols=1 if len(paths) <= 4 else 2)
    for ax, (name, rows) in zip(axes, paths, strict=True):
        rows = rows.droplevel(0)
        past, future = rows.loc[~rows["forecast"]], rows.loc[rows["forecast"]]
        entries["Filtered"] = _band(ax, past.index, past, "estimate", BLUE)
        entries["Forecast"] = _band(ax, future.index, future, "estimate", ORANGE)
        if future["band_lower"].notna().any():
            ends = future[["band_lower", "band_upper"]]
            entries["The paper's band"] = ax.plot(future.index, ends, ":", color=ORANGE)[0]
        # The first bands are the prior's, and would flatten the rest.
        settled = rows.iloc[len(past) // 3 :]
        low = min(settled["lower"].min(), rows["estimate"].min())
        high = max(settled["upper"].max(), rows["estimate"].max())
        if 0 < high - low < np.inf:
            ax.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
        ax.set_title(_name(name))
        ax.yaxis.set_major_locator(MaxNLocator(3))
    _legend(figure, entries)
    return figure


def _returns(findings: Findings, table: pd.DataFrame) -> Figure:
    figure, (ax,) = _panels(1, 1.2 + 0.45 * len(table))
    rows, entries = np.arange(len(table)), {}
    for kind, colour, shift in (("average", BLUE, -0.13), ("marginal", ORANGE, 0.13)):
        ax.hlines(rows + shift, table[f"{kind}_lower"], table[f"{kind}_upper"], color=colour, lw=2)
        entries[kind.title()] = ax.plot(table[kind], rows + shift, "o", color=colour)[0]
    labels = [
        _name(name, 20) + ("\n(not estimable)" if np.isnan(value) else "")
        for name, value in table["average"].items()
    ]
    ax.set_yticks(rows, labels)
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.axvline(0, color=GREY, lw=1)
    ax.xaxis.set_major_formatter(FuncFormatter(_short))
    unit = "1 spent" if (table["measure"] == "return on spend").all() else "unit of input"
    ax.set_xlabel(_name(f"{findings.outcomes[0]} per {unit}", 50))
    _legend(figure, entries)
    return figure


def priors(table: pd.DataFrame) -> Figure:
    """The median and 90% interval of each channel's ROI and share of the outcome, before a fit."""
    with mpl.rc_context(_STYLE):
        figure, axes = _panels(2, 1.0 + 0.4 * len(table))
        rows, titles = np.arange(len(table)), {"roi": "ROI", "share": "Share of the outcome"}
        for ax, (measure, title) in zip(axes, titles.items(), strict=True):
            ax.hlines(rows, table[f"{measure}_lower"], table[f"{measure}_upper"], color=GREY, lw=4)
            ax.plot(table[f"{measure}_median"], rows, "o", color=BLUE)
            ax.set_yticks(rows, [_name(name, 20) * (ax is axes[0]) for name in table.index])
            ax.set(ylim=(len(table) - 0.5, -0.5), title=title)
            ax.xaxis.set_major_formatter(
                FuncFormatter(_short) if ax is axes[0] else PercentFormatter(1, decimals=0)
            )
            ax.locator_params(axis="x", nbins=4)
        figure.supxlabel("Medians and 90% intervals, before the data are fitted", fontsize=10)
    return with_fallback_fonts(figure)


def _by_channel(
    table: pd.DataFrame, x: Callable[[pd.DataFrame], Any], label: str, unit: str
) -> Figure:
    channels = list(table.groupby(level=0, sort=False))[:_MOST_PANELS]
    figure, axes = _panels(len(channels), 2.2 if len(channels) <= 4 else 1.6)
    for ax, (name, rows) in zip(axes, channels, strict=True):
        ax.set_title(_name(name))
        excluded = (rows[["lower", "upper"]] == 0).all(axis=None)
        if excluded or rows["effect"].isna().all():
            reason = "probably no effect" if excluded else "not estimable"
            ax.text(0.5, 0.5, reason, ha="center", transform=ax.transAxes)
            ax.set_axis_off()
            continue
        _band(ax, x(rows), rows, "effect", BLUE)
        ax.axhline(0, color=GREY, lw=1)
        ax.xaxis.set_major_formatter(FuncFormatter(_short))
        ax.xaxis.set_major_locator(MaxNLocator(4, integer=label.endswith("later")))
    figure.supxlabel(label, size=11)
    figure.supylabel(_name(f"Extra {unit}"), size=11)
    return figure


def _response_curves(findings: Findings, table: pd.DataFrame) -> Figure:
    return _by_channel(
        table, lambda rows: rows["spend"], f"Input in one {findings.period}", findings.outcomes[0]
    )


def _impulse_responses(findings: Findings, table: pd.DataFrame) -> Figure:
    size, after = table[["lower", "upper"]].abs().max(axis=1), table.index.get_level_values(1)
    alive = after[size > 0.02 * size.groupby(level=0).transform("max")]
    table = table.loc[after <= max(np.max(alive.to_numpy(), initial=0), 4)]
    label = f"{findings.period.title()}s later"
    return _by_channel(
        table, lambda rows: rows.index.get_level_values(1), label, findings.outcomes[0]
    )


def _residuals(findings: Findings, table: pd.DataFrame) -> Figure:
    figure, (top, left, right) = _panels(3, 1.7, ncols=1)
    errors = table["residual"].where(~table["holdout"])
    top.plot(table.index, table["residual"], ".", color=BLUE, ms=4, rasterized=len(table) > 500)
    top.axhspan(-1.96, 1.96, color=GREY, alpha=0.18, lw=0)
    top.set_title("Standardised one-step errors")
    ordered = np.sort(errors.dropna())
    expected = [NormalDist().inv_cdf((i + 0.5) / len(ordered)) for i in range(len(ordered))]
    left.plot(expected, ordered, ".", color=BLUE, ms=4, rasterized=len(table) > 500)
    left.axline((0, 0), slope=1, color=GREY)
    left.set_title("Against normal quantiles")
    lags, centred = np.arange(1, min(21, max(len(ordered) // 3, 2))), errors - errors.mean()
    right.bar(
        lags,
        [(centred * centred.shift(lag)).sum() / (centred**2).sum() for lag in lags],
        color=BLUE,
        width=0.5,
    )
    right.axhspan(*np.array([-1.96, 1.96]) / len(ordered) ** 0.5, color=GREY, alpha=0.18, lw=0)
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    right.set_title("Autocorrelation by lag")
    return figure


def _path(findings: Findings, table: pd.DataFrame) -> Figure:
    names = table.index.get_level_values(1)
    media = [findings.effects[c] for c in findings.media if c in findings.effects]
    shown = [name for name in ("carryover", *media) if name in names] or list(names.unique())
    figure, axes = _panels(len(shown := shown[: _MOST_PANELS - 1]) + 1, 1.8)
    for ax, name in zip(axes, shown, strict=False):
        rows = table.loc[names == name]
        reach = 1.96 * rows["se"]
        _band(
            ax,
            rows["kappa"],
            rows.assign(lower=rows["estimate"] - reach, upper=rows["estimate"] + reach),
            "estimate",
            BLUE,
        )
        ax.set_title(_name(name))
    rows = table.loc[names == shown[0]]
    axes[-1].plot(rows["kappa"], rows["statistic"], color=ORANGE)
    axes[-1].axhline(3.84, color=GREY, ls="--")
    axes[-1].set_title("Loss of fit (limit 3.84)")
    figure.supxlabel("Conservatism κ: 0 is Kalman, 1 is the least γ", size=11)
    return figure


def _inclusion(findings: Findings, table: pd.DataFrame, sizes: pd.DataFrame) -> Figure:
    table = table.dropna().sort_values("probability", ascending=False, kind="stable").head(20)
    figure = _Figure(figsize=(6.4, 2.4 + 0.24 * len(table)), layout="constrained")
    top, bottom = figure.subplots(2, height_ratios=[len(table) + 1, 5])
    rows = np.arange(len(table))
    top.barh(rows, table["probability"], 0.7, color=BLUE)
    top.plot(table["prior"], rows, "|", color=ORANGE, ms=11, mew=2, clip_on=False)
    top.set_yticks(rows, [str(n)[:28] for n in table.index])
    top.set(xlim=(0, 1), ylim=(len(table) - 0.5, -0.5), title="Probability of inclusion")
    sizes = sizes.loc[sizes["probability"] > 0]
    bottom.bar(sizes.index, sizes["probability"], color=BLUE)
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    bottom.set_title("Number of columns included")
    return figure


def _identification(findings: Findings, table: pd.DataFrame) -> Figure:
    table = table.dropna()
    table = table.loc[table.index.str.endswith("]")].head(60) if len(table) > 60 else table
    figure, (ax,) = _panels(1, 1.0 + 0.17 * len(table))
    rows, middle = np.arange(len(table)), table["shift"].clip(-4, 4).to_numpy()
    reach, entries = 1.96 * table["narrowing"].to_numpy(), {}
    ax.axvspan(-1.96, 1.96, color=GREY, alpha=0.18, lw=0)
    for name, colour in {"good": BLUE, "fair": _COLOURS[2], "weak": ORANGE}.items():
        if (at := (table["identified"] == name).to_numpy()).any():
            ax.hlines(rows[at], (middle - reach)[at], (middle + reach)[at], color=colour, lw=2)
            entries[name.title()] = ax.plot(middle[at], rows[at], "o", color=colour, ms=4)[0]
    ax.set_yticks(rows, [str(name)[:40] for name in table.index], size=8)
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel="Prior standard deviations, cut at 4")
    _legend(figure, entries)
    return figure


def gaps(table: pd.DataFrame, past: pd.DataFrame) -> Figure:
    """An event's or an experiment's counterfactual, gap and running total, after the `past`."""
    figure, axes = _panels(3, 1.9, ncols=1)
    titles = {
        "counterfactual": "Actual, and expected without the event",
        "effect": "Gap",
        "cumulative": "Running total",
    }
    past = (
        past.loc[past.index <= table.index.max()].tail(max(4 * len(table), 26))
        if len(table)
        else past
    )
    axes[0].plot(past.index, past["actual"], color=INK, lw=1)
    for ax, (name, title) in zip(axes, titles.items(), strict=True):
        ends = table.rename(columns={f"{name}_lower": "lower", f"{name}_upper": "upper"})
        _band(ax, table.index, ends, name, BLUE)
        ax.set(title=title, xlim=axes[0].get_xlim())
    for ax in axes[1:]:
        ax.axhline(0, color=GREY, lw=1)
    return figure


def power_curves(curves: Mapping[str, pd.DataFrame]) -> Figure:
    figure, (ax,) = _panels(1, 3.6)
    lines = {name: ax.plot(c["effect"], c["power"], lw=1.4)[0] for name, c in curves.items()}
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel="Effect in the treated regions", ylabel="Power", ylim=(0, 1.02))
    _legend(figure, lines)
    return figure


def styled(function: Callable[..., Figure], *arguments: Any) -> Figure:
    """The figure that a function draws, in the house style."""
    with mpl.rc_context(_STYLE):
        figure = function(*arguments)
    return with_fallback_fonts(figure)


# By kind: how it is drawn, and from which tables.
KINDS: dict[str, tuple[Callable[..., Figure], tuple[str, ...]]] = {
    "predictions": (_predictions, ("predictions", "forecast")),
    "contributions": (_contributions, ("contributions",)),
    "states": (_states, ("states",)),
    "parameter_paths": (_parameter_paths, ("parameter_paths",)),
    "returns": (_returns, ("returns",)),
    "response_curves": (_response_curves, ("response_curves",)),
    "impulse_responses": (_impulse_responses, ("impulse_responses",)),
    "path": (_path, ("path",)),
    "inclusion": (_inclusion, ("inclusion", "model_sizes")),
    "identification": (_identification, ("identification",)),
    "impact": (lambda _, *tables: gaps(*tables), ("impact", "predictions")),
    "residuals": (_residuals, ("predictions",)),
}


def draw(kind: str, findings: Findings, tables: Mapping[str, pd.DataFrame], i: int) -> Figure:
    """One series' figure. With several outcomes, it shows the first."""
    function, needed = KINDS[kind]
    parts = (findings.rows(findings.first_outcome(tables[name]), i) for name in needed)
    return styled(function, findings, *parts)


def distribution(findings: Findings, returns: pd.DataFrame | None) -> Figure:
    """Histograms across series of the average returns, the carry-over and the accuracy."""
    values = (
        {}
        if returns is None
        else {
            f"Return: {name}": column
            for name, column in findings.wide(findings.first_outcome(returns), "average").items()
        }
    )
    estimates = findings.wide(findings.params, "estimate")
    values |= {name: estimates[name] for name in findings.headline}
    values["MAPE one step ahead, %"] = pd.Series(findings.score("mape"))
    with mpl.rc_context(_STYLE):
        figure, axes = _panels(min(len(values), _MOST_PANELS), 2.0)
        for ax, (name, column) in zip(axes, values.items(), strict=False):
            known = column[np.isfinite(column)]
            if len(known):  # the outer hundredths join the end bars, or one series sets the scale
                ax.hist(known.clip(*known.quantile([0.01, 0.99])), bins=25, color=BLUE)
            ax.set_title(_name(name))
            ax.xaxis.set_major_formatter(FuncFormatter(_short))
            ax.xaxis.set_major_locator(MaxNLocator(4))
            ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        figure.supylabel("Series", size=11)
    return with_fallback_fonts(figure)


def waterfall(steps: pd.DataFrame, outcome: str) -> Figure:
    """Each driver's part of a change, with its 95% interval, and then their sum."""
    sizes, rows = steps["estimate"].to_numpy(), np.arange(len(steps))
    starts = sizes.cumsum() - sizes
    with mpl.rc_context(_STYLE):
        figure, (ax,) = _panels(1, 0.9 + 0.3 * len(steps))
        ax.barh(rows, sizes, 0.7, starts, color=np.where(sizes > 0, _COLOURS[2], _COLOURS[3]))
        ax.barh(len(steps), sizes.sum(), 0.7, color=BLUE)
        ax.hlines(rows, starts + steps["lower"], starts + steps["upper"], color=INK, lw=1)
        names = [*(_name(name, 24) for name in steps.index), "Total change"]
        ax.set_yticks(range(len(names)), names)
        ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=_name(f"Change in {outcome}", 50))
        ax.axvline(0, color=GREY, lw=1)
        ax.xaxis.set_major_formatter(FuncFormatter(_short))
        ax.use_sticky_edges = False
    return with_fallback_fonts(figure)


def plan(proposal: Proposal) -> Figure:
    """Money by channel under both plans, the plan's money over time, and any frontier."""
    channels, spend = proposal.summed("channels"), proposal.summed("spend")
    frontier, rows = proposal.tables.get("frontier"), np.arange(len(channels))
    with mpl.rc_context(_STYLE):
        figure, axes = _panels(2 + (frontier is not None), 2.0 + 0.12 * len(rows), ncols=1)
        for name, label, colour, shift in (
            ("current_cost", "Current", GREY, -0.2),
            ("cost", "Planned", BLUE, 0.2),
        ):
            axes[0].barh(rows + shift, channels[name], 0.4, color=colour, label=label)
        axes[0].set_yticks(rows, [_name(name, 20) for name in channels.index])
        axes[0].xaxis.set_major_formatter(FuncFormatter(_short))
        axes[0].invert_yaxis()
        axes[0].legend()
        axes[0].set_title("Money by channel")

        money = spend.to_numpy() * (channels["cost"] / channels["spend"]).fillna(0).to_numpy()
        largest = np.argsort(-money.sum(axis=0), kind="stable")[: len(_COLOURS)]
        lines = {
            str(spend.columns[i]): axes[1].plot(spend.index, money[:, i], ".-", color=colour)[0]
            for i, colour in zip(largest, _COLOURS, strict=False)
        }
        axes[1].set_ylim(bottom=0)
        axes[1].set_title("Planned money in each period")
        labels = [_name(name, 16) for name in lines]
        axes[1].legend(list(lines.values()), labels, loc="upper left", bbox_to_anchor=(1, 1))
        if frontier is not None:
            axes[2].plot(frontier["sd"], frontier["outcome"], "o-", color=BLUE)
            axes[2].xaxis.set_major_formatter(FuncFormatter(_short))
            axes[2].xaxis.set_major_locator(MaxNLocator(4))
            axes[2].set_title(_name(f"Total {proposal.outcome} against its standard deviation", 60))
    return with_fallback_fonts(figure)
