"""A study's result: a summary, a table and a plot."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from dercosim.results.summary import for_json, versions
from dercosim.scenarios.loading.errors import printable
from dercosim.storage.folder import as_csv
from dercosim.storage.target import draft_result
from dercosim.studies.findings import Findings, has_cases
from dercosim.studies.plot import plot_findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_MOST_PRINTED_COLUMNS = 9  # of a wider table, only the plotted columns are printed


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Study:
    """The result of a study. docs/studies.md describes each study's summary and table."""

    summary: dict[str, Any]
    table: pd.DataFrame
    plot: "Figure"
    _printed_columns: Sequence[str] = ()

    def __repr__(self) -> str:
        lines = []
        for key, value in self.summary.items():
            if isinstance(value, float):
                lines.append(f"{key:<32}{value:.7g}")
            elif isinstance(value, str | int) and key != "format_version":
                lines.append(f"{key:<32}{value}")
        if has_cases(self.table):
            cases = self.table.set_index(self.table.columns[0])[list(self._printed_columns)]
            lines += ["", cases.to_string(float_format="{:.6g}".format, na_rep="", line_width=120), ""]
        lines += [printable(f"Note: {note}.") for note in self.summary["notes"]]
        return "\n".join(lines)


def make_study(name: str, settings: dict[str, Any], findings: Findings) -> Study:
    """Build a study's result from its findings and the settings that the user gave."""
    summary = {
        "format_version": FORMAT_VERSION,
        "study": name,
        **findings.figures,
        "notes": findings.notes,
        "settings": json.loads(json.dumps(settings, default=_setting_text)),
        "versions": versions("dercosim", "cvxpy", "clarabel"),
    }
    return Study(
        summary=for_json(summary),
        table=findings.table,
        plot=plot_findings(name, findings),
        _printed_columns=_printed_columns(findings),
    )


def _setting_text(value: object) -> str:
    """Return the text that stands in the summary for a setting that JSON cannot hold."""
    return "(a series)" if isinstance(value, pd.Series) else str(value)


def _printed_columns(findings: Findings) -> list[str]:
    if findings.table.shape[1] <= _MOST_PRINTED_COLUMNS:
        return findings.table.columns[1:].tolist()
    return [column for panel in findings.panels.values() if isinstance(panel, list) for column in panel]


def save_study(study: Study, folder: Path) -> None:
    """Write a study's summary, table and plot into a folder that the caller has claimed."""
    with draft_result(folder, study.summary) as draft:
        (draft / "table.csv").write_text(as_csv(study.table, float_format=None), encoding="utf-8", newline="")
        for name in "plot.png", "plot.svg":
            study.plot.savefig(draft / name, dpi=150)
