"""What the commands return in Python."""

from collections.abc import Iterable
from dataclasses import dataclass
from html import unescape
from pathlib import Path
from typing import Any

import pandas as pd

from dercosim.reporting.charts import Figure
from dercosim.reporting.experiment import comparison_plots, scaling_plots
from dercosim.reporting.plots import run_plots
from dercosim.results.folder import Tables, read_summary, read_tables
from dercosim.scenarios.errors import Fault, InputError, printable

_SHOWN = ["total_cost", "violation_steps", "curtailment_kwh", "fairness", "rounds", "messages", "coordination_seconds"]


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
        rows = self.table[self.table.metric.isin(_SHOWN)]
        spread = (rows.high - rows["mean"]).map(" ± {:.2g}".format).where(rows.high > rows["mean"], "")
        cells = rows.assign(cell=rows["mean"].map("{:.6g}".format).where(rows["mean"].notna(), "") + spread)
        wide = cells.pivot(index="case", columns="metric", values="cell").reindex(rows.case.unique(), columns=_SHOWN)
        return _text(wide.reset_index(), self.summary["notes"])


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
        raise InputError([Fault(str(folder), "", "is not the folder of one run; open its table.csv with pandas")])
    return Result(**read_tables(Path(folder)))
