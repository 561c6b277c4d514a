"""The report of any folder that a command wrote, from what is stored in it."""

from pathlib import Path
from typing import Any

import pandas as pd

from dercosim.reporting.experiment import comparison_report, scaling_report
from dercosim.reporting.page import page, picture, remarks, section, table
from dercosim.reporting.plots import read_for_report
from dercosim.reporting.run import run_report
from dercosim.storage.checkpoint import atomic_write
from dercosim.storage.folder import as_input_error, read_summary
from dercosim.storage.manifest import REPORT


def write_report(folder: Path) -> Path:
    summary = read_summary(folder)
    if "experiment" in summary:
        with as_input_error(folder):
            tables = {name: pd.read_parquet(folder / f"{name}.parquet") for name in summary["tables"]}
        text = (scaling_report if summary["experiment"] == "scale" else comparison_report)(summary, tables)
    else:
        text = _study_report(folder, summary) if "study" in summary else run_report(read_for_report(folder))
    with atomic_write(file := folder / REPORT) as stream:
        stream.write(text.encode())
    return file


def _study_report(folder: Path, summary: dict[str, Any]) -> str:
    with as_input_error(folder):
        rows, png = pd.read_csv(folder / "table.csv"), (folder / "plot.png").read_bytes()
    figures = {
        key: value
        for key, value in summary.items()
        if isinstance(value, str | float | int) and key not in ("format_version", "study")
    }
    settings = ", ".join(f"{key} = {value}" for key, value in summary["settings"].items()) or "bundled inputs"
    parts = [
        section(
            "Findings",
            table(pd.DataFrame({"figure": list(figures), "value": list(figures.values())}), "findings"),
            remarks(f"Note: {note}." for note in summary["notes"]),
        ),
        section("Plot", picture(png, "The table below, plotted")),
        section("Table", table(rows, "table")),
    ]
    return page(f"dercosim study {summary['study']}", f"With {settings}", parts)
