"""What the commands return in Python."""

from collections.abc import Iterable
from dataclasses import dataclass
from html import unescape
from pathlib import Path
from typing import Any

import pandas as pd

from dercosim.reporting import headline
from dercosim.reporting.charts import Figure
from dercosim.reporting.experiment import comparison_plots, scaling_plots
from dercosim.reporting.plots import run_plots
from dercosim.results.ranking import by_case
from dercosim.scenarios.loading.errors import InputError, InputIssue, printable
from dercosim.storage.folder import Tables, read_summary, read_tables

_LINE_WIDTH = 120


def _by_title(figures: Iterable[Figure]) -> dict[str, Any]:
    from plotly import graph_objects

    white = {"template": "plotly_white"}
    return {
        unescape(each["layout"]["title"]["text"]): graph_objects.Figure(each["data"], each["layout"] | white)
        for each in figures
        if each
    }


def _text(table: pd.DataFrame, notes: Iterable[str]) -> str:
    lines = table.to_string(index=False, float_format="{:.6g}".format, na_rep="").splitlines()
    return "\n".join(map(printable, [*lines, "", *notes])).rstrip()


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(Tables):
    """The summary and tables of a run. docs/results.md describes them."""

    @property
    def plots(self) -> dict[str, Any]:
        """The report's charts as Plotly figures, by title."""
        return _by_title(figure for own in run_plots(self).values() for figure in own)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison:
    """Runs side by side. docs/experiments.md describes its tables."""

    summary: dict[str, Any]
    table: pd.DataFrame
    runs: pd.DataFrame

    @property
    def plots(self) -> dict[str, Any]:
        return _by_title(comparison_plots(self.summary, vars(self)))

    def __repr__(self) -> str:
        cases = by_case(self.runs)
        table = headline.case_table(cases, self.table).rename_axis(index=None)
        lines = []
        if not table.empty:
            lines += table.to_string(line_width=_LINE_WIDTH).splitlines()
            lines.append("")
        if warned := {str(case): kinds for case, kinds in headline.case_warnings(cases).items() if kinds}:
            width = max(map(len, warned))
            lines.append(f"{'':<{width}}  warnings")
            lines += [f"{case:<{width}}  {kinds}" for case, kinds in warned.items()]
            lines.append("")
        for each in headline.answers(cases, self.summary["currency"]):
            lines.append(f"{each.question} {each.answer}. {each.detail}".rstrip())
        lines += ["", *headline.notes(self.summary, cases)]
        return "\n".join(map(printable, lines)).rstrip()


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Scaling:
    """A scaling study. docs/clusters.md describes its tables."""

    summary: dict[str, Any]
    table: pd.DataFrame
    projection: pd.DataFrame

    @property
    def plots(self) -> dict[str, Any]:
        return _by_title(scaling_plots(self.summary, vars(self)))

    def __repr__(self) -> str:
        shown = ["coordinator", "solver", "copies", "sites", "workers", "status"]
        shown += ["rounds", "seconds", "speedup", "peak_memory_gb", "gap"]
        return _text(self.table[shown], self.summary["notes"])


def load(folder: str | Path) -> Result:
    """Open the folder of a run, finished or not."""
    if {"study", "experiment"} & read_summary(Path(folder)).keys():
        raise InputError([InputIssue(str(folder), "", "is not the folder of one run; open its table.csv with pandas")])
    return Result(**read_tables(Path(folder)))
