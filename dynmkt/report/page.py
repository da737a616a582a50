"""The report: one HTML page with its figures inside it."""

import base64
import functools
import gzip
import importlib.util
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import markupsafe
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dynmkt.report import launch, plots, returns, sheets, text, words
from dynmkt.report.findings import Findings
from dynmkt.report.formats import number, span
from dynmkt.report.front import opening
from dynmkt.report.front.exhibits import Exhibit
from dynmkt.report.front.review import Review
from dynmkt.version import __version__

_MOST_CELLS = 40_000  # in the table of series, which keeps that under 5 MB
_MOST_BYTES = 1_500_000  # of the appendix's tables for download. An output folder has them all.


def render(
    findings: Findings,
    tables: Mapping[str, pd.DataFrame],
    shown: list[int],
    review: Review | None,
    front: Sequence[Exhibit],
) -> bytes:
    many = len(findings.keys) > text.IN_FULL
    failed = [
        f"{findings.label(i)} was not fitted. {findings.series['reason'].iloc[i]}"
        for i in np.flatnonzero(~findings.ok)[: text.IN_FULL]
    ]
    downloads: dict[str, str] = {}
    sections = [_section(findings, tables, i, downloads) for i in shown]
    subject = "The diffusion of" if findings.launches else "What drives"
    return filled(
        "page.html",
        front,
        downloads,
        review and review.sliders,
        title=f"{subject} {', '.join(findings.outcomes)}",
        findings=findings,
        review=review,
        opening=review and opening.of(findings, review),
        leading=list(words.leading(findings, tables)),
        association=words.ASSOCIATION,
        heading=text.heading(findings),
        totals=list(returns.totals(findings, tables)),
        caveats=[
            *words.general_caveats(findings, many),
            *(text.note_digest(findings) if many else failed),
        ],
        overview=_overview(findings, tables) if many and shown else None,
        sections=sections,
        population=None if findings.population is None else [text.population(findings.population)],
        about_population=text.POPULATION,
    )


def alone(exhibit: Exhibit, notes: Sequence[str], source: str) -> bytes:
    """A page with one exhibit. `source` names the data."""
    values = {"title": exhibit.title, "exhibit": exhibit, "notes": notes, "source_name": source}
    return filled("frame.html", [exhibit], {}, None, **values)


def filled(
    template: str, front: Sequence[Exhibit], downloads: dict[str, str], sliders: Any, **values: Any
) -> bytes:
    """A template as a page, with the charts of its `front` and the tables for download."""
    loader = jinja2.PackageLoader("dynmkt.report", "")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.globals["source"] = lambda name: markupsafe.Markup(
        loader.get_source(environment, name)[0]
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    figures = {exhibit.name: list(exhibit.figures.values()) for exhibit in front}
    data = {
        "figures": figures,
        "tables": downloads | {exhibit.name: _csv(exhibit.table) for exhibit in front},
        "sliders": sliders and sliders.to_dict(),
    }
    if sliders:
        data["scenario_header"] = _csv(
            pd.DataFrame(columns=pd.Index(["scenario", *sliders.channels]))
        )
    shared = {"front": front, "data": data, "plotly": any(figures.values()) and _plotly()}
    return (
        environment.get_template(template).render(version=__version__, **shared, **values).encode()
    )


def _csv(table: pd.DataFrame) -> str:
    return sheets.to_csv(table, digits=7).decode()


@functools.cache
def _plotly() -> str:
    """plotly.js as the plotly package ships it, compressed to a third. The page unpacks it."""
    package = importlib.util.find_spec("plotly")  # importing it would take a second
    if package is None or package.origin is None:
        raise ImportError("The report's charts need plotly. Install it: pip install plotly")
    script = Path(package.origin).with_name("package_data") / "plotly.min.js"
    return base64.b64encode(gzip.compress(script.read_bytes(), 6, mtime=0)).decode()


def _image(figure: Figure) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(plots.svg(figure)).decode()


def _overview(findings: Findings, tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    if findings.event:
        gaps = findings.first_outcome(tables["impact_totals"])
        columns["Gap"] = [
            (f"{number(v, 3)} ({span(low, high)})" if np.isfinite(v) else "-", v)
            for v, low, high in gaps[["effect", "effect_lower", "effect_upper"]].to_numpy()
        ]
    if "returns" in tables:
        table = findings.first_outcome(tables["returns"])
        average, lower, upper = (
            findings.wide(table, f"average{end}") for end in ("", "_lower", "_upper")
        )
        marks = findings.wide(table, "could_be_zero").map(lambda doubtful: " †" * doubtful)
        for name in average:
            cells = zip(average[name], lower[name], upper[name], marks[name], strict=True)
            columns[f"Return: {name}"] = [
                (f"{number(v, 3)} ({span(low, high)}){mark}" if np.isfinite(v) else "-", v)
                for v, low, high, mark in cells
            ]
    estimates = findings.wide(findings.params, "estimate")
    numbers = {name: estimates[name] for name in findings.headline}
    numbers["MAPE, %"] = findings.score("mape")
    if findings.sampling:
        chances = findings.wide(findings.params, "inclusion")
        media = {c: chances[findings.effects[c]] for c in findings.media if c in findings.effects}
        numbers |= {f"Included: {c}": values for c, values in media.items() if values.notna().any()}
        numbers["R-hat"] = findings.series["r_hat"]
    columns |= {name: [(number(v, 3), v) for v in values] for name, values in numbers.items()}
    if findings.launches:
        columns = launch.listing(findings) | {
            k: v for k, v in columns.items() if k not in findings.headline
        }
        columns |= launch.totals(findings, tables["forecast"])
    methods, verdicts = findings.methods.tolist(), findings.verdicts["verdict"].tolist()
    count = min(len(methods), _MOST_CELLS // (len(columns) + 3))
    rows = [
        [
            (findings.label(i)[:120], None),
            (methods[i], None),
            *((c[i][0], f"{c[i][1]:.6g}") for c in columns.values()),
            (verdicts[i], None),
        ]
        for i in range(count)
    ]
    return {
        "results": list(words.overview(findings, tables)),
        "image": _image(plots.distribution(findings, tables.get("returns"))),
        "header": ["Series", "Status" if findings.sampling else "Panel", *columns, "Verdict"],
        "rows": rows,
        "unlisted": len(methods) - count,
    }


def _section(
    findings: Findings, tables: Mapping[str, pd.DataFrame], i: int, downloads: dict[str, str]
) -> dict[str, Any]:
    """One series in detail. The tables of its figures are added to `downloads`, while they fit."""
    period = findings.period
    horizon = tables["returns"]["horizon"].iloc[0] if "returns" in tables else 0
    known = "" if findings.sampling else " Any 95% intervals take the estimates as known."
    alone = " Each channel airs alone, and the latest schedule then repeats." * findings.flighted
    notes = findings.rows(findings.notes, i)["text"]
    noise = "".join(f" {note}" for note in notes[notes.index == "could_be_zero"])
    captions = {
        "impact": ("The event", f"With 95% intervals. {findings.event}"),
        "predictions": (
            "Predictions and forecast",
            "Each prediction uses only the outcomes before it. "
            f"{tables['forecast'].attrs['basis']}",
        ),
        "contributions": (
            "Contributions",
            f"{tables['contributions'].attrs['rule']} The gap to the actual line is unexplained."
            + noise,
        ),
        "states": (
            "Hidden states",
            f"Given all the data{findings.scale}.{known}",
        ),
        "parameter_paths": (
            "Drifting parameters",
            "Each value uses only the outcomes up to it, and the forecast extends them. The 95% "
            "band ahead is that of a random walk.",
        ),
        "inclusion": (
            "Which inputs matter",
            "The probability that each input has an effect, and the distribution of how many do. "
            "A tick marks the prior.",
        ),
        "identification": (
            "What the data added",
            "Each posterior on the scale of its prior, whose 95% interval is the grey band. A bar "
            "that fills the band means that the data added nothing.",
        ),
        "returns": (
            "Returns",
            f"With 95% intervals. Effects are counted until {horizon} {period}s after the data "
            f"end. The marginal return is that of a little more in every {period}.",
        ),
        "response_curves": (
            "Response curves",
            f"The total effect of one {period}'s input over the next {horizon}, up to the largest "
            f"input seen. The curve's shape is {'fitted' if findings.fitted_curves else 'assumed'}."
            + alone,
        ),
        "impulse_responses": (
            "How long an effect lasts",
            f"The effect of one {period}'s usual input.{alone}",
        ),
        "path": (
            "The γ path",
            "How the estimates move as the filter guards more against the worst case.",
        ),
        "residuals": (
            "Residual checks",
            "Errors should fall mostly in the grey bands, along the line, and with no pattern.",
        ),
    }
    in_parts = not findings.launches or findings.media or findings.controls or findings.seasonal
    figures = []
    for kind, (title, caption) in captions.items():
        needed = plots.KINDS[kind][1]
        if set(needed) <= tables.keys() and (kind != "contributions" or in_parts):
            rows = findings.rows(tables[needed[0]], i)
            if needed[0] == "predictions":
                rows = rows.rename(columns={"holdout": findings.after_training})
            name, table = f"{needed[0]}_{i + 1}", _csv(rows)
            if len(table) + sum(map(len, downloads.values())) < _MOST_BYTES:
                downloads[name] = table
            image = _image(plots.draw(kind, findings, tables, i))
            figure = {"title": title, "caption": caption, "image": image}
            figures.append(figure | {"table": name in downloads and name})
    return {
        "name": findings.label(i),
        "results": list(words.results(findings, tables, i)),
        "caveats": list(words.caveats(findings, tables, i)),
        "figures": figures,
        "method": text.method(findings, i),
        "checks": findings.rows(findings.checks, i),
        "tables": [*text.detail_tables(findings, i), *text.further_tables(findings, tables, i)],
    }
