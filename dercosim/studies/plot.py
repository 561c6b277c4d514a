"""Draws a study's table with matplotlib: as bars or points if its rows are named cases, and otherwise as lines."""

import re
from importlib import import_module
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dercosim.studies.findings import Findings, FrontPanel, SpreadPanel, has_cases

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, with dashes as well, as a plan and its outcome often coincide.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"
_DASHES = "-", "--", ":", "-.", "-"
_MARKERS = "o", "s", "D", "^", "v", "P", "X"
_DRAW_STYLES = {"M": "steps-post", "i": "steps-mid"}  # by the dtype's kind: times, and counted hours


def plot_findings(title: str, findings: Findings) -> "Figure":
    """Return a figure with one set of axes for each of the findings' panels."""
    label, panel = next(iter(findings.panels.items()))
    if isinstance(panel, SpreadPanel):
        figure = _spread_figure(label, panel)
    elif has_cases(findings.table):
        figure = _bar_figure(findings)
    else:
        figure = _line_figure(findings)
    figure.suptitle(title)
    return figure


def _spread_figure(label: str, panel: SpreadPanel) -> "Figure":
    """Return a row for each case, with a band over its range, a line at its median, and a marker for each point."""
    from matplotlib.figure import Figure

    points = panel.points.assign(is_reached=panel.points.value.notna(), value=panel.points.value.fillna(0))
    by_case = points.groupby("case", sort=False)
    # The points of a case are spread over its row, so that equal values can be told apart.
    place_in_row = (by_case.cumcount() + 0.5) / by_case.value.transform("size")
    points["height"] = by_case.ngroup() + 0.6 * (place_in_row - 0.5)
    spread = by_case.value.agg(["min", "median", "max"])
    rows = np.arange(len(spread))

    figure = Figure(figsize=(9, 2.2 + 0.7 * len(spread)), layout="constrained")
    axes = figure.subplots()
    axes.barh(rows, spread["max"] - spread["min"], 0.7, left=spread["min"], color="0.9")
    axes.vlines(spread["median"], rows - 0.35, rows + 0.35, color="0.2")
    styles = zip(cycle(_COLOURS), cycle(_MARKERS))
    for ((mark, is_reached), own), (colour, marker) in zip(
        points.groupby(["mark", "is_reached"]), styles, strict=False
    ):
        text = mark if is_reached else f"{mark}, even at 0"
        fill = colour if is_reached else "none"
        axes.plot(own.value, own.height, marker, color=colour, markerfacecolor=fill, label=text)
    names = [f"{case}\nmedian {median:.0f}%" for case, median in spread["median"].items()]
    axes.set_yticks(rows, names, parse_math=False)
    axes.set_ylim(len(spread) - 0.5, -0.5)
    axes.set_xlim(-3, 103)
    axes.set_xlabel(label, parse_math=False)
    axes.grid(axis="x", color="0.85", linewidth=0.5)
    axes.set_axisbelow(True)
    figure.legend(title=panel.mark_label, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _bar_figure(findings: Findings) -> "Figure":
    """Return the panels side by side, with a group of horizontal bars for each case."""
    from matplotlib.figure import Figure

    table = findings.table
    panels = {label: columns for label, columns in findings.panels.items() if isinstance(columns, list)}
    most_bars = max(map(len, panels.values()))
    size = 4 + 3 * len(panels), 1.5 + (0.2 + 0.12 * most_bars) * len(table)
    figure = Figure(figsize=size, layout="constrained")
    all_axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    all_axes[0].set_yticks(range(len(table)), table.iloc[:, 0], parse_math=False)
    all_axes[0].invert_yaxis()
    for axes, (label, columns) in zip(all_axes, panels.items(), strict=True):
        _draw_bars(axes, label, table, columns)
        _add_legend(axes, columns, entries_a_row=1)
    return figure


def _line_figure(findings: Findings) -> "Figure":
    """Return the panels one above another, drawn against the table's first column."""
    from matplotlib.figure import Figure

    table = findings.table
    has_front = any(isinstance(panel, FrontPanel) for panel in findings.panels.values())
    figure = Figure(figsize=(9, 2.6 * len(findings.panels)), layout="constrained")
    all_axes = figure.subplots(len(findings.panels), sharex=not has_front, squeeze=False)[:, 0]
    for axes, (label, panel) in zip(all_axes, findings.panels.items(), strict=True):
        if isinstance(panel, FrontPanel):
            _draw_front(axes, label, table, panel)
        elif isinstance(panel, list):
            _draw_lines(axes, label, table, panel)
            _add_legend(axes, panel, entries_a_row=4)
    _label_x_axis(all_axes[-1], table.iloc[:, 0])
    return figure


def _label_x_axis(axes: "Axes", x_values: "pd.Series[Any]") -> None:
    if not isinstance(x_values.dtype, pd.DatetimeTZDtype):
        axes.set_xlabel(_column_words(str(x_values.name)).capitalize())
        return
    dates: Any = import_module("matplotlib.dates")  # which has no types
    zone = x_values.dt.tz
    locator = dates.AutoDateLocator(zone)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    axes.set_xlabel(f"Time in {zone}")


def _add_legend(axes: "Axes", columns: list[str], entries_a_row: int) -> None:
    """Put a legend above a panel that has more than one column."""
    if len(columns) > 1:
        handles, _ = axes.get_legend_handles_labels()
        labels = _legend_labels(columns)
        axes.legend(handles, labels, loc="lower left", bbox_to_anchor=(0, 1), ncols=entries_a_row, frameon=False)


def _legend_labels(columns: list[str]) -> list[str]:
    """Return the columns' names without the last words that all of them share."""
    labels = [_column_words(column).split() for column in columns]
    while len({words[-1] for words in labels}) == 1 and min(map(len, labels)) > 1:
        labels = [words[:-1] for words in labels]
    return [" ".join(words) for words in labels]


def _column_words(column: str) -> str:
    """Return a column's name as words, without its unit."""
    return re.sub(r"_([km]wh?|ah?|v|s)$", "", column).replace("_", " ")


def _draw_lines(axes: "Axes", label: str, table: pd.DataFrame, columns: list[str]) -> None:
    x_values = table.iloc[:, 0]
    style = _DRAW_STYLES.get(x_values.dtype.kind, "default")
    for column, colour, dashes in zip(columns, _COLOURS, _DASHES, strict=False):
        axes.plot(x_values, table[column], ls=dashes, drawstyle=style, color=colour, label=_column_words(column))
    axes.set_ylabel(label, parse_math=False)


def _draw_front(axes: "Axes", label: str, table: pd.DataFrame, front: FrontPanel) -> None:
    marked = table[table[front.marked_column]]
    axes.plot(table[front.x_column], table[front.y_column], ".-", color=_COLOURS[0])
    axes.plot(marked[front.x_column], marked[front.y_column], "o", color=_COLOURS[1], label=front.marked_column)
    axes.set_xlabel(front.x_label, parse_math=False)
    axes.set_ylabel(label, parse_math=False)
    axes.legend(frameon=False)


def _draw_bars(axes: "Axes", label: str, table: pd.DataFrame, columns: list[str]) -> None:
    height = 0.8 / len(columns)
    for k, (column, colour) in enumerate(zip(columns, _COLOURS, strict=False)):
        positions = np.arange(len(table)) - 0.4 + (k + 0.5) * height
        bars = axes.barh(positions, table[column], height, color=colour, label=_column_words(column))
        axes.bar_label(bars, fmt=_bar_text, padding=2, fontsize=7)
    axes.use_sticky_edges = False
    axes.margins(x=0.2, y=0.02)
    axes.set_xlabel(label, parse_math=False)


def _bar_text(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e3 else f"{value:.4g}"
