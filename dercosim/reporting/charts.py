"""Charts over time, as Plotly's plain data."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

Figure = dict[str, Any]  # empty if there is nothing to draw

COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"  # Okabe and Ito's
_DASHES = "solid", "solid", "dot", "dash", "dashdot", "longdash"
_MOST_POINTS = 3000


def layout(title: str, **more: Any) -> dict[str, Any]:
    """Plotly reads a few HTML tags in any text, so text is escaped for it too."""
    heading = {"text": escape(title, quote=False), "x": 0.01, "font": {"size": 15}}
    legend = {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"}
    margin = {"l": 65, "r": 15, "t": 62, "b": 50}
    return {
        "title": heading,
        "height": 290,
        "margin": margin,
        "legend": legend,
        "font": {"family": "system-ui, sans-serif"},
    } | more


def axis(label: str, **more: Any) -> dict[str, Any]:
    return {"title": {"text": escape(label, quote=False)}, "gridcolor": "#e6e9ed", "zerolinecolor": "#b9c1ca"} | more


def over_time(
    title: str, unit: str, zone: str, lines: Mapping[str, "pd.Series[float]"], limits: Sequence[Any] = ()
) -> Figure:
    """`limits` are numbers or series. Lines with no values are left out, and with none left, so is the chart."""
    lines = {name: line for name, line in lines.items() if line.notna().any()}
    if not lines:
        return {}
    times, traces = next(iter(lines.values())).index, []
    for (name, line), colour, dash in zip(lines.items(), COLOURS, _DASHES, strict=False):
        traces.append(_trace(line, zone, {"color": colour, "dash": dash, "width": 1.6}, name=escape(name, quote=False)))
    for k, limit in enumerate(limits):
        style = {"color": "#1c2530", "dash": "dash", "width": 1}
        traces.append(
            _trace(
                pd.Series(limit, times, dtype=float), zone, style, name="limit", showlegend=k == 0, legendgroup="limit"
            )
        )
    axes = {"xaxis": axis(f"Time in {zone}", type="date"), "yaxis": axis(unit)}
    return {"data": traces, "layout": layout(title, hovermode="x unified", **axes)}


def _trace(line: "pd.Series[float]", zone: str, style: dict[str, Any], **more: Any) -> dict[str, Any]:
    line = line.iloc[_telling(line.to_numpy(dtype=np.float64))]
    times = pd.DatetimeIndex(line.index).tz_convert(zone).strftime("%Y-%m-%d %H:%M:%S").tolist()
    values = [float(f"{value:.5g}") for value in line.round(9)]
    return {
        "x": times,
        "y": values,
        "mode": "lines" if len(line) > 1 else "markers",
        "line": style | {"shape": "hv"},
    } | more


def _telling(values: np.ndarray) -> np.ndarray:
    """The points at which a line changes, or if they are too many, the extremes of each stretch. No peak is lost."""
    changes = np.unique([0, *np.flatnonzero(values[1:] != values[:-1]) + 1, len(values) - 1])
    if len(changes) <= _MOST_POINTS:
        return changes
    stretches = np.array_split(np.arange(len(values)), _MOST_POINTS // 2)
    known = np.nan_to_num(values, nan=np.nanmean(values))
    return np.unique(
        [0, len(values) - 1, *(each[pick(known[each])] for each in stretches for pick in (np.argmin, np.argmax))]
    )
