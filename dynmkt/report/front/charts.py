"""The report's interactive charts, as the data and layout that plotly.js draws.

plotly.js reads a few HTML tags in text, so every name passes through `_text`. Rows are placed by
number, so that it takes no name for a date.
"""

import html
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.report.formats import between, share, short, signed

Figure = dict[str, Any]
BLUE, ORANGE, GREY, INK, GREEN, RED = (
    "#1f6fb2",
    "#d9730d",
    "#9aa5b1",
    "#1f2933",
    "#2e8b62",
    "#c23b52",
)
_TICK = 22  # letters of a name beside a row


def _text(name: Any) -> str:
    return html.escape(str(name), quote=False)


def _numbers(values: Iterable[Any]) -> list[float | None]:
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in values]


def _hover(names: Iterable[Any], texts: Iterable[str]) -> dict[str, Any]:
    pairs = zip(names, texts, strict=True)
    return {"hovertext": [f"<b>{_text(n)}</b><br>{t}" for n, t in pairs], "hoverinfo": "text"}


def _axis(title: str, **more: Any) -> dict[str, Any]:
    shown = {"text": _text(title), "standoff": 8}
    return {"title": shown, "automargin": True, "fixedrange": True, "zerolinecolor": GREY} | more


def _figure(data: list[Any], height: int, xaxis: Any, yaxis: Any, **more: Any) -> Figure:
    layout = {
        "height": height,
        "margin": {"l": 8, "r": 12, "t": 8, "b": 8},
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": INK},
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "hovermode": "closest",
        "hoverlabel": {"bgcolor": "white", "font": {"color": INK}, "align": "left"},
        "showlegend": False,
    }
    return {"data": data, "layout": layout | {"xaxis": xaxis, "yaxis": yaxis} | more}


def _by_row(data: list[Any], names: Sequence[Any], row: int, xaxis: Any, **more: Any) -> Figure:
    """A figure with a row of so many pixels for each name, from the top down."""
    ticks = [str(n) if len(str(n)) <= _TICK else f"{str(n)[:13]}…{str(n)[-8:]}" for n in names]
    rows = list(range(len(names)))
    yaxis = _axis(
        "", tickvals=rows, ticktext=list(map(_text, ticks)), showgrid=False, zeroline=False
    )
    yaxis |= {"range": [len(names) - 0.5, -0.5], "ticklabelstandoff": 6}
    return _figure(
        [trace | {"y": rows} for trace in data], 90 + row * len(names), xaxis, yaxis, **more
    )


def _errors(middle: Any, lower: Any, upper: Any, colour: str) -> dict[str, Any]:
    ends = {"array": _numbers(upper - middle), "arrayminus": _numbers(middle - lower)}
    return ends | {"symmetric": False, "color": colour, "thickness": 1.3, "width": 0}


def paired(table: pd.DataFrame, is_share: bool) -> Figure:
    """Two bars for each row, from a table with two columns. The first is the grey one."""
    shown = share if is_share else short
    data = [
        {
            "type": "bar",
            "orientation": "h",
            "name": _text(name),
            "x": _numbers(values),
            "text": list(map(shown, values)),
            "textposition": "outside",
            "cliponaxis": False,
            "constraintext": "none",
            "textfont": {"size": 11},
            "marker": {"color": colour},
            **_hover(table.index, (f"{_text(name)}: {shown(value)}" for value in values)),
        }
        for (name, values), colour in zip(table.items(), (GREY, BLUE), strict=True)
    ]
    low, high = np.nanmin(table.to_numpy(), initial=0), np.nanmax(table.to_numpy(), initial=0)
    xaxis = _axis("", range=[1.25 * low, 1.2 * high], **({"tickformat": ".0%"} if is_share else {}))
    return _by_row(data, list(table.index), 34, xaxis, showlegend=True, bargap=0.25)


def waterfall(steps: pd.DataFrame, outcome: str) -> Figure:
    """Each bar starts where the one above ends, and the last is their sum."""
    sizes, ends = steps["estimate"], steps["estimate"].cumsum()
    texts = [
        signed(row.estimate)
        + f" ({between(row.lower, row.upper, signed)})" * bool(np.isfinite(row.lower))
        + f"<br>From spending: {signed(row.spending)}<br>From working: {signed(row.effectiveness)}"
        * bool(np.isfinite(row.spending))
        for _, row in steps.iterrows()
    ]
    names, total = [*steps.index, "Total change"], sizes.sum()
    bars = {
        "type": "waterfall",
        "orientation": "h",
        "x": _numbers([*sizes, total]),
        "measure": ["relative"] * len(steps) + ["total"],
        "increasing": {"marker": {"color": GREEN}},
        "decreasing": {"marker": {"color": RED}},
        "totals": {"marker": {"color": BLUE}},
        "connector": {"line": {"color": GREY, "width": 1}},
        **_hover(names, [*texts, signed(total)]),
    }
    intervals = {
        "x": _numbers(ends),
        "mode": "markers",
        "marker": {"opacity": 0},
        "hoverinfo": "skip",
    }
    intervals["error_x"] = _errors(sizes, steps["lower"], steps["upper"], INK)
    low, high = min(ends.min(), 0), max(ends.max(), 0)
    reach = (high - low) * 0.3 or 1
    xaxis = _axis(f"Change in {outcome}", range=[float(low - reach), float(high + reach)])
    values = [
        {
            "text": signed(value),
            "y": i,
            "x": 1,
            "xref": "paper",
            "xanchor": "left",
            "showarrow": False,
        }
        for i, value in enumerate([*sizes, total])
    ]
    figure = _by_row([bars, intervals], names, 28, xaxis, annotations=values)
    figure["layout"]["margin"]["r"] = 62
    return figure


def _roi_hover(names: Iterable[Any], table: pd.DataFrame) -> dict[str, Any]:
    texts = (
        f"ROI: {short(row.roi)} ({between(row.roi_lower, row.roi_upper)})<br>Marginal ROI: "
        f"{short(row.marginal_roi)}<br>Spend: {short(row.spend)}<br>Brought: "
        f"{short(row.incremental)}"
        for _, row in table.iterrows()
    )
    return _hover(names, texts)


def roi_by_row(table: pd.DataFrame) -> Figure:
    """The ROI of each row, with its interval."""
    dots = {"x": _numbers(table["roi"]), "mode": "markers", "marker": {"color": BLUE, "size": 8}}
    dots["error_x"] = _errors(table["roi"], table["roi_lower"], table["roi_upper"], BLUE)
    xaxis = _axis("ROI", rangemode="tozero")
    return _by_row([dots | _roi_hover(table.index, table)], list(table.index), 20, xaxis)


def roi_by_span(table: pd.DataFrame, titles: Sequence[str]) -> Figure:
    """The ROI in each span, with its interval, above bars of the spend."""
    places, step = list(range(len(table))), -(-len(table) // 8)
    dots = {
        "x": places,
        "y": _numbers(table["roi"]),
        "mode": "lines+markers",
        "line": {"color": BLUE},
    }
    dots["error_y"] = _errors(table["roi"], table["roi_lower"], table["roi_upper"], BLUE)
    bars = {"type": "bar", "x": places, "y": _numbers(table["spend"]), "yaxis": "y2"}
    bars["marker"] = {"color": GREY, "opacity": np.where(table["complete"], 1, 0.45).tolist()}
    ticks = {"tickvals": places[::-step], "ticktext": list(map(_text, table.index[::-step]))}
    return _figure(
        [trace | _roi_hover(titles, table) for trace in (dots, bars)],
        380,
        _axis("", anchor="y2", zeroline=False, showgrid=False, **ticks),
        _axis("ROI", domain=[0.38, 1], rangemode="tozero"),
        yaxis2=_axis("Spend", domain=[0, 0.3], nticks=3),
    )


def curve(
    table: pd.DataFrame,
    axes: tuple[str, str],
    marks: dict[str, tuple[float, float]],
    seen: float,
    height: int,
) -> Figure:
    """A line with its band, from columns of x, y and y's interval. It is dashed beyond `seen`."""
    x, y, lower, upper = table.to_numpy().T
    band = {"x": _numbers([*x, *x[::-1]]), "y": _numbers([*lower, *upper[::-1]]), "fill": "toself"}
    band |= {"fillcolor": "rgba(31,111,178,0.15)", "mode": "none", "hoverinfo": "skip"}
    texts = np.array(
        [f"{short(v)} ({between(a, b)})" for v, a, b in zip(y, lower, upper, strict=True)]
    )
    data, edge = [band], max(int(np.searchsorted(x, seen * (1 + 1e-9), "right")), 1)
    for part, dash in ((slice(edge), "solid"), (slice(edge - 1, None), "dot")):
        line = {"x": _numbers(x[part]), "y": _numbers(y[part]), "mode": "lines"}
        line |= _hover((f"{axes[0]} of {short(v)}" for v in x[part]), texts[part])
        data.append(line | {"line": {"color": BLUE, "dash": dash}})
    styles = ({"color": INK, "size": 10}, {"color": ORANGE, "size": 10, "symbol": "diamond"})
    for (name, (at, height_at)), style in zip(marks.items(), styles, strict=False):
        dot = {"x": _numbers([at]), "y": _numbers([height_at]), "mode": "markers", "marker": style}
        data.append(
            dot
            | _hover([name], [f"{axes[0]}: {short(at)}<br>{_text(axes[1])}: {short(height_at)}"])
        )
    return _figure(
        data,
        height,
        _axis(axes[0], nticks=5 if height > 250 else 3, tickangle=0),
        _axis(axes[1] * (height > 250), nticks=5),
    )


def band_over_time(
    band: pd.DataFrame, title: str, phases: pd.Series, actual: pd.Series | None
) -> Figure:
    """A line with its interval, from three columns. The test and its cool-down are shaded."""
    is_dated = isinstance(band.index, pd.DatetimeIndex)
    x = [str(time)[:10] if is_dated else int(time) for time in band.index]
    y, lower, upper = band.to_numpy().T
    known = np.flatnonzero(np.isfinite(lower + upper))
    outline = [x[i] for i in (*known, *known[::-1])], _numbers([*lower[known], *upper[known][::-1]])
    area = {"x": outline[0], "y": outline[1], "fill": "toself", "mode": "none", "hoverinfo": "skip"}
    area |= {"fillcolor": "rgba(31,111,178,0.18)", "showlegend": False}
    texts = (f"{short(v)} ({between(a, b)})" for v, a, b in zip(y, lower, upper, strict=True))
    mode = "lines" if len(known) > 20 else "lines+markers"
    line = {"x": x, "y": _numbers(y), "mode": mode, "line": {"color": BLUE, "width": 1.6}}
    data = [area, line | {"name": "Expected without the test"} | _hover(x, texts)]
    if actual is not None:
        style = {"name": "Actual", "y": _numbers(actual), "line": {"color": INK, "width": 1.2}}
        data.append(line | style | _hover(x, map(short, actual)))
    shapes = []
    for phase, name, opacity in (("test", "Test", 0.14), ("cooldown", "Cool-down", 0.06)):
        if len(inside := np.flatnonzero(phases == phase)):
            ends = {"x0": x[inside[0]], "x1": x[min(inside[-1] + 1, len(x) - 1)], "y0": 0, "y1": 1}
            style = {
                "fillcolor": ORANGE,
                "opacity": opacity,
                "line": {"width": 0},
                "layer": "below",
            }
            shapes.append(ends | style | {"yref": "paper", "name": name, "showlegend": True})
    data[1]["showlegend"] = actual is not None
    xaxis = _axis("", showgrid=False, zeroline=False, range=[x[0], x[-1]])
    return _figure(data, 320, xaxis, _axis(title), shapes=shapes, showlegend=True)


def placebo_intervals(table: pd.DataFrame, alarms: Sequence[bool | None]) -> Figure:
    """Relative lifts and their intervals, from three columns. The real test's alarm is None."""
    data = []
    for kind, colour in ((False, GREY), (True, ORANGE), (None, BLUE)):
        places = [i for i, alarm in enumerate(alarms) if alarm == kind]
        y, lower, upper = table.iloc[places].to_numpy().T
        texts = (
            f"{v:+.1%} ({a:+.1%} to {b:+.1%})" for v, a, b in zip(y, lower, upper, strict=True)
        )
        dots = {"x": places, "y": _numbers(y), "mode": "markers", "marker": {"color": colour}}
        dots["error_y"] = _errors(y, lower, upper, colour)
        data.append(dots | _hover(table.index[places], texts))
    xaxis = _axis("", showticklabels=False, showgrid=False, zeroline=False)
    return _figure(data, 280, xaxis, _axis("Relative lift", tickformat="+.1~%"))


def power_curves(curves: dict[str, pd.DataFrame], target: float) -> Figure:
    """A line for each table of an effect and its power. The `target` power is marked."""
    data = [
        {"x": _numbers(table["effect"]), "y": _numbers(table["power"]), "mode": "lines"}
        | {"name": _text(name)}
        | _hover([name] * len(table), (f"{e:+.1%}: {p:.0%}" for e, p in table.to_numpy()))
        for name, table in curves.items()
    ]
    mark = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": target, "y1": target}
    mark["line"] = {"color": GREY, "dash": "dot", "width": 1}
    xaxis = _axis("Effect in the treated regions", tickformat="+.1~%")
    yaxis = _axis("Power", tickformat=".0%", range=[0, 1.02])
    return _figure(data, 380, xaxis, yaxis, shapes=[mark], showlegend=True)
