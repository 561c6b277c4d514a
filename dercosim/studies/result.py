"""A study's result: a summary, a table and a plot."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dercosim.results.summary import for_json, versions
from dercosim.scenarios.loading.errors import printable
from dercosim.storage.folder import as_csv
from dercosim.storage.target import draft_result
from dercosim.studies.common import Findings, Front

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
# Okabe and Ito's colours, with dashes as well, as a plan and its outcome often coincide.
_STYLES = [("#0072B2", "-"), ("#D55E00", "--"), ("#009E73", ":"), ("#CC79A7", "-."), ("#E69F00", "-")]
_WIDEST = 9  # table that is printed whole


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Study:
    """docs/studies.md describes each study's summary and table."""

    summary: dict[str, Any]
    table: pd.DataFrame
    plot: "Figure"
    _shown: Sequence[str] = ()  # the columns that its text has

    def __repr__(self) -> str:
        figures = {key: value for key, value in self.summary.items() if isinstance(value, str | int | float)}
        del figures["format_version"]
        lines = [f"{key:<32}{f'{value:.7g}' if isinstance(value, float) else value}" for key, value in figures.items()]
        if _has_cases(self.table):
            lines += [
                "",
                self.table.set_index(self.table.columns[0])[list(self._shown)].to_string(
                    float_format="{:.6g}".format, na_rep="", line_width=120
                ),
                "",
            ]
        return "\n".join([*lines, *(printable(f"Note: {note}.") for note in self.summary["notes"])])


def make_study(name: str, settings: dict[str, Any], findings: Findings) -> Study:
    stated = json.loads(
        json.dumps(settings, default=lambda value: "(a series)" if isinstance(value, pd.Series) else str(value))
    )
    summary = {"format_version": FORMAT_VERSION, "study": name, **findings.figures, "notes": findings.notes}
    summary |= {"settings": stated, "versions": versions("dercosim", "cvxpy", "clarabel")}
    plotted = [column for columns in findings.panels.values() for column in columns]
    shown = plotted if findings.table.shape[1] > _WIDEST else findings.table.columns[1:].tolist()
    return Study(summary=for_json(summary), table=findings.table, plot=_plot(name, findings), _shown=shown)


def _plot(title: str, findings: Findings) -> "Figure":
    from matplotlib.figure import Figure

    table, count = findings.table, len(findings.panels)
    across = table.iloc[:, 0]
    if _has_cases(table):
        bars = max(map(len, findings.panels.values()))
        figure = Figure(figsize=(4 + 3 * count, 1.5 + (0.2 + 0.12 * bars) * len(table)), layout="constrained")
        panels, draw = figure.subplots(1, count, sharey=True, squeeze=False)[0], _bars
        panels[0].set_yticks(range(len(table)), across, parse_math=False)
        panels[0].invert_yaxis()
    else:
        figure = Figure(figsize=(9, 2.6 * count), layout="constrained")
        panels = figure.subplots(
            count, sharex=not any(isinstance(each, Front) for each in findings.panels.values()), squeeze=False
        )[:, 0]
        draw = _lines
    for axes, (label, columns) in zip(panels, findings.panels.items(), strict=True):
        if isinstance(columns, Front):
            _front(axes, label, table, columns)
            continue
        draw(axes, label, table, columns)
        if len(columns) > 1:
            axes.legend(
                axes.get_legend_handles_labels()[0],
                _legend(columns),
                loc="lower left",
                bbox_to_anchor=(0, 1),
                ncols=1 if draw is _bars else 4,
                frameon=False,
            )
    if isinstance(across.dtype, pd.DatetimeTZDtype):
        dates: Any = import_module("matplotlib.dates")  # which has no types

        panels[-1].xaxis.set_major_locator(locator := dates.AutoDateLocator(across.dt.tz))
        panels[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, across.dt.tz))
        panels[-1].set_xlabel(f"Time in {across.dt.tz}")
    elif draw is _lines:
        panels[-1].set_xlabel(_worded(str(across.name)).capitalize())
    figure.suptitle(title)
    return figure


def _has_cases(table: pd.DataFrame) -> bool:
    return isinstance(table.iloc[0, 0], str)


def _legend(columns: list[str]) -> list[str]:
    """Their names, without the last words that all share."""
    words = [_worded(column).split() for column in columns]
    while len({each[-1] for each in words}) == 1 and min(map(len, words)) > 1:
        words = [each[:-1] for each in words]
    return [" ".join(each) for each in words]


def _worded(column: str) -> str:
    return re.sub(r"_([km]wh?|ah?|v|s)$", "", column).replace("_", " ")


def _lines(axes: "Axes", label: str, table: pd.DataFrame, columns: list[str]) -> None:
    across = table.iloc[:, 0]
    style = {"M": "steps-post", "i": "steps-mid"}.get(across.dtype.kind, "default")  # times, and counted hours
    for column, (colour, dashes) in zip(columns, _STYLES, strict=False):
        axes.plot(across, table[column], ls=dashes, drawstyle=style, color=colour, label=_worded(column))
    axes.set_ylabel(label, parse_math=False)


def _front(axes: "Axes", label: str, table: pd.DataFrame, front: Front) -> None:
    marked = table[table[front.marked]]
    axes.plot(table[front.across], table[front.up], ".-", color=_STYLES[0][0])
    axes.plot(marked[front.across], marked[front.up], "o", color=_STYLES[1][0], label=front.marked)
    axes.set_xlabel(front.label, parse_math=False)
    axes.set_ylabel(label, parse_math=False)
    axes.legend(frameon=False)


def _bars(axes: "Axes", label: str, table: pd.DataFrame, columns: list[str]) -> None:
    height = 0.8 / len(columns)
    for k, (column, (colour, _)) in enumerate(zip(columns, _STYLES, strict=False)):
        places = np.arange(len(table)) - 0.4 + (k + 0.5) * height
        bars = axes.barh(places, table[column], height, color=colour, label=_worded(column))
        axes.bar_label(
            bars, fmt=lambda value: f"{value:,.0f}" if abs(value) >= 1e3 else f"{value:.4g}", padding=2, fontsize=7
        )
    axes.use_sticky_edges = False
    axes.margins(x=0.2, y=0.02)
    axes.set_xlabel(label, parse_math=False)


def save_study(study: Study, folder: Path) -> None:
    with draft_result(folder, study.summary) as draft:
        (draft / "table.csv").write_text(as_csv(study.table, float_format=None), encoding="utf-8", newline="")
        for name in "plot.png", "plot.svg":
            study.plot.savefig(draft / name, dpi=150)
