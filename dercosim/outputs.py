"""What the commands return in Python."""

from collections.abc import Iterable
from dataclasses import dataclass
from html import unescape
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from dercosim.reporting import headline
from dercosim.reporting.charts import Figure
from dercosim.reporting.comparison import comparison_plots
from dercosim.reporting.plots import run_plots
from dercosim.reporting.scaling import scaling_plots
from dercosim.results.ranking import by_case
from dercosim.scenarios.loading.errors import InputError, InputIssue, printable
from dercosim.storage.folder import Tables, read_summary, read_tables

_LINE_WIDTH = 120
_LONGEST_ROW_LABEL = 40
_PRINTED_SCALING_COLUMNS = [
    "coordinator",
    "solver",
    "copies",
    "sites",
    "workers",
    "status",
    "rounds",
    "seconds",
    "speedup",
    "peak_memory_gb",
    "gap",
]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(Tables):
    """The summary and tables of a run. docs/results.md describes them."""

    @property
    def plots(self) -> dict[str, Any]:
        """The report's charts as Plotly figures, by title."""
        sections = run_plots(self)
        return _plotly_figures(chain.from_iterable(sections.values()))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison:
    """The figures of several runs side by side. docs/experiments.md describes its tables."""

    summary: dict[str, Any]
    table: pd.DataFrame
    runs: pd.DataFrame

    @property
    def plots(self) -> dict[str, Any]:
        """The report's charts as Plotly figures, by title."""
        return _plotly_figures(comparison_plots(self.summary, {"table": self.table, "runs": self.runs}))

    def __repr__(self) -> str:
        """Return the text for the terminal: the table of cases, their warnings, the headline answers and the notes."""
        cases = by_case(self.runs)
        table = headline.case_table(cases, self.table).rename_axis(index=None)
        lines = []
        if not table.empty:
            lines += _table_lines(table)
            lines.append("")
        lines += _warning_lines(cases)
        for answer in headline.answers(cases, self.summary["currency"]):
            lines.append(f"{answer.question} {answer.answer}. {answer.detail}".rstrip())
        lines.append("")
        lines += headline.notes(self.summary, cases)
        return _terminal_text(lines)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Scaling:
    """The measured and projected times of a scaling study. docs/clusters.md describes its tables."""

    summary: dict[str, Any]
    table: pd.DataFrame
    projection: pd.DataFrame

    @property
    def plots(self) -> dict[str, Any]:
        """The report's charts as Plotly figures, by title."""
        return _plotly_figures(scaling_plots({"table": self.table, "projection": self.projection}))

    def __repr__(self) -> str:
        table = self.table[_PRINTED_SCALING_COLUMNS].to_string(index=False, float_format="{:.6g}".format, na_rep="")
        return _terminal_text([*table.splitlines(), "", *self.summary["notes"]])


def load(folder: str | Path) -> Result:
    """Open the folder of a run, finished or not."""
    summary = read_summary(Path(folder))
    if "study" in summary or "experiment" in summary:
        message = "is not the folder of one run; open its table.csv with pandas"
        raise InputError([InputIssue(file=str(folder), key="", message=message)])
    return Result(**read_tables(Path(folder)))


def _plotly_figures(figures: Iterable[Figure]) -> dict[str, Any]:
    """Return the charts that have something to draw as Plotly's own objects, by title."""
    from plotly import graph_objects

    by_title = {}
    for figure in figures:
        if figure:
            title = unescape(figure["layout"]["title"]["text"])
            layout = figure["layout"] | {"template": "plotly_white"}
            by_title[title] = graph_objects.Figure(figure["data"], layout)
    return by_title


def _table_lines(table: pd.DataFrame) -> list[str]:
    """Return the table of cases as text. Long names would crowd out its columns, so they go into a numbered key."""
    if table.index.str.len().max() <= _LONGEST_ROW_LABEL:
        return table.to_string(line_width=_LINE_WIDTH).splitlines()
    numbers = range(1, len(table) + 1)
    key = [f"Case {number}: {case}" for number, case in zip(numbers, table.index, strict=True)]
    numbered = table.set_axis([f"Case {number}" for number in numbers])
    return [*key, "", *numbered.to_string(line_width=_LINE_WIDTH).splitlines()]


def _warning_lines(cases: pd.DataFrame) -> list[str]:
    """Return a table of the cases that have warnings and a blank line after it, or no lines if none has any."""
    kinds_by_case = {str(case): kinds for case, kinds in headline.case_warnings(cases).items() if kinds}
    if not kinds_by_case:
        return []
    width = max(map(len, kinds_by_case))
    rows = [f"{case:<{width}}  {kinds}" for case, kinds in kinds_by_case.items()]
    return [f"{'':<{width}}  warnings", *rows, ""]


def _terminal_text(lines: Iterable[str]) -> str:
    return "\n".join(map(printable, lines)).rstrip()
