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


def escape_for_plotly(text: object) -> str:
    """Return text that Plotly shows as it is. Plotly reads a few HTML tags in any text."""
    return escape(str(text), quote=False)


def layout(title: str, **more: Any) -> dict[str, Any]:
    """Return the layout that all charts share, with a title. `more` adds Plotly's keys or replaces them."""
    shared = {
        "title": {"text": escape_for_plotly(title), "x": 0.01, "font": {"size": 15}},
        "height": 290,
        "margin": {"l": 65, "r": 15, "t": 62, "b": 50},
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "font": {"family": "system-ui, sans-serif"},
    }
    return shared | more


def axis(label: str, **more: Any) -> dict[str, Any]:
    """Return an axis with a label and the shared colours. `more` adds Plotly's keys."""
    return {"title": {"text": escape_for_plotly(label)}, "gridcolor": "#e6e9ed", "zerolinecolor": "#b9c1ca"} | more


def over_time(
    title: str,
    unit: str,
    zone: str,
    lines: Mapping[str, "pd.Series[float]"],
    limits: Sequence[Any] = (),
    *,
    shape: str = "hv",
) -> Figure:
    """Return a chart of series over local time, with dashed `limits` that are numbers or series.

    Lines with no values are left out, and with none left, so is the chart. `shape` is Plotly's: "hv" holds each value
    until the next, and "linear" joins them.
    """
    lines = {name: line for name, line in lines.items() if line.notna().any()}
    if not lines:
        return {}
    traces = []
    for (name, line), colour, dash in zip(lines.items(), COLOURS, _DASHES, strict=False):
        style = {"color": colour, "dash": dash, "width": 1.6, "shape": shape}
        traces.append(_trace(line, zone, style, name=escape_for_plotly(name)))
    first_line = next(iter(lines.values()))
    limit_style = {"color": "#1c2530", "dash": "dash", "width": 1, "shape": shape}
    for index, limit in enumerate(limits):
        line = pd.Series(limit, first_line.index, dtype=float)
        traces.append(_trace(line, zone, limit_style, name="limit", showlegend=index == 0, legendgroup="limit"))
    time_axis = axis(f"Time in {zone}", type="date")
    return {"data": traces, "layout": layout(title, hovermode="x unified", xaxis=time_axis, yaxis=axis(unit))}


def _trace(line: "pd.Series[float]", zone: str, style: dict[str, Any], **more: Any) -> dict[str, Any]:
    """Return Plotly's trace of a series, rounded to five digits."""
    line = line.iloc[_points_to_draw(line.to_numpy(dtype=np.float64), holds=style["shape"] == "hv")]
    local_times = pd.DatetimeIndex(line.index).tz_convert(zone)
    trace = {
        "x": local_times.strftime("%Y-%m-%d %H:%M:%S").tolist(),
        "y": [float(f"{value:.5g}") for value in line.round(9)],
        "mode": "lines" if len(line) > 1 else "markers",
        "line": style,
    }
    return trace | more


def _points_to_draw(values: np.ndarray, *, holds: bool) -> np.ndarray:
    """Return the positions at which a line changes or, if they are too many, those of the extremes of each stretch.

    Both ends are always among them, and no peak is lost. Unless the line `holds` its values, a change has two points.
    """
    last = len(values) - 1
    changes = np.flatnonzero(values[1:] != values[:-1]) + 1
    points = np.unique([0, *changes, last] if holds else [0, *changes, *(changes - 1), last])
    if len(points) <= _MOST_POINTS:
        return points
    without_gaps = np.nan_to_num(values, nan=np.nanmean(values))
    extremes = [0, last]
    for stretch in np.array_split(np.arange(len(values)), _MOST_POINTS // 2):
        extremes.append(stretch[without_gaps[stretch].argmin()])
        extremes.append(stretch[without_gaps[stretch].argmax()])
    return np.unique(extremes)
