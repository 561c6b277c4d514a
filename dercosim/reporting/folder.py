"""The report of any folder that a command wrote, from what is stored in it."""

from pathlib import Path
from typing import Any

import pandas as pd

from dercosim.reporting.comparison import comparison_report
from dercosim.reporting.page import page, picture, remarks, section, table
from dercosim.reporting.run import run_report
from dercosim.reporting.scaling import scaling_report
from dercosim.reporting.selection import read_for_report
from dercosim.storage.files import atomic_write
from dercosim.storage.folder import as_input_error, read_summary
from dercosim.storage.manifest import REPORT


def write_report(folder: Path) -> Path:
    """Write the report of the run, study or experiment in a folder, and return the report's file."""
    summary = read_summary(folder)
    if "experiment" in summary:
        html = _experiment_report(folder, summary)
    elif "study" in summary:
        html = _study_report(folder, summary)
    else:
        html = run_report(read_for_report(folder))
    file = folder / REPORT
    with atomic_write(file) as stream:
        stream.write(html.encode())
    return file


def _experiment_report(folder: Path, summary: dict[str, Any]) -> str:
    """Return the HTML page of the comparison, sweep or scaling study in a folder."""
    with as_input_error(folder):
        tables = {name: pd.read_parquet(folder / f"{name}.parquet") for name in summary["tables"]}
    if summary["experiment"] == "scale":
        return scaling_report(summary, tables)
    return comparison_report(summary, tables)


def _study_report(folder: Path, summary: dict[str, Any]) -> str:
    """Return the HTML page of the bundled study in a folder: its findings, its plot and its table."""
    with as_input_error(folder):
        rows = pd.read_csv(folder / "table.csv")
        png = (folder / "plot.png").read_bytes()
    figures = {
        key: value
        for key, value in summary.items()
        if isinstance(value, str | float | int) and key not in ("format_version", "study")
    }
    findings = pd.DataFrame({"figure": list(figures), "value": list(figures.values())})
    notes = [f"Note: {note}." for note in summary["notes"]]
    settings = ", ".join(f"{key} = {value}" for key, value in summary["settings"].items()) or "bundled inputs"
    parts = [
        section("Findings", table(findings, "findings"), remarks(notes)),
        section("Plot", picture(png, "The table below, plotted")),
        section("Table", table(rows, "table")),
    ]
    return page(f"dercosim study {summary['study']}", f"With {settings}", parts)
