"""A study's result: a summary, a table and a plot."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from dercosim.results.folder import drafting
from dercosim.results.summary import FORMAT_VERSION, for_json, versions
from dercosim.scenarios.studies.common import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, with dashes as well, as a plan and its outcome often coincide.
_STYLES = [("#0072B2", "-"), ("#D55E00", "--"), ("#009E73", ":")]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Study:
    """docs/studies.md describes each study's summary and table."""

    summary: dict[str, Any]
    table: pd.DataFrame
    plot: "Figure"

    def __repr__(self) -> str:
        figures = {key: value for key, value in self.summary.items() if isinstance(value, str | int | float)}
        del figures["format_version"]
        lines = [f"{key:<28}{round(value, 4) if isinstance(value, float) else value}" for key, value in figures.items()]
        return "\n".join([*lines, *(f"Note: {note}." for note in self.summary["notes"])])


def make_study(name: str, settings: dict[str, Any], findings: Findings) -> Study:
    stated = json.loads(
        json.dumps(settings, default=lambda value: "(a series)" if isinstance(value, pd.Series) else str(value))
    )
    summary = {"format_version": FORMAT_VERSION, "study": name, **findings.figures, "notes": findings.notes}
    summary |= {"settings": stated, "versions": versions("dercosim", "cvxpy", "clarabel")}
    return Study(summary=for_json(summary), table=findings.table, plot=_plot(name, findings))


def _plot(title: str, findings: Findings) -> "Figure":
    from matplotlib.figure import Figure

    table, figure = findings.table, Figure(figsize=(9, 2.6 * len(findings.panels)), layout="constrained")
    across = table.iloc[:, 0]
    is_time = isinstance(across.dtype, pd.DatetimeTZDtype)
    panels = figure.subplots(len(findings.panels), sharex=True, squeeze=False)[:, 0]
    for axes, (label, columns) in zip(panels, findings.panels.items(), strict=True):
        for column, (colour, dashes) in zip(columns, _STYLES, strict=False):
            name = column.rpartition("_")[0].replace("_", " ")
            axes.step(across, table[column], dashes, where="post" if is_time else "mid", color=colour, label=name)
        axes.set_ylabel(label)
        axes.legend()
    if is_time:
        panels[-1].xaxis.axis_date(across.dt.tz)
    panels[-1].set_xlabel(f"Time in {across.dt.tz}" if is_time else str(across.name).capitalize())
    figure.suptitle(title)
    return figure


def save_study(study: Study, folder: Path) -> None:
    with drafting(folder, study.summary) as draft:
        study.table.to_csv(draft / "table.csv", index=False)
        study.plot.savefig(draft / "plot.png", dpi=150)
