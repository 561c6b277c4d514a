"""The report of a result folder or a study's folder, from what is stored in it."""

import json
from pathlib import Path

import pandas as pd

from dercosim.reporting.page import page, picture, remarks, section, table
from dercosim.reporting.run import run_report
from dercosim.results.folder import Result, load
from dercosim.scenarios.errors import Fault, InputError


def write_report(folder: Path, result: Result | None = None) -> Path:
    """`result` spares reading the tables again."""
    text = run_report(result) if result else _stored_report(folder)
    (draft := folder / ".report.html").write_text(text, encoding="utf-8")
    return draft.replace(folder / "report.html")


def _stored_report(folder: Path) -> str:
    try:
        summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
        if "study" not in summary:
            return run_report(load(folder))
        rows, png = pd.read_csv(folder / "table.csv"), (folder / "plot.png").read_bytes()
    except (OSError, json.JSONDecodeError) as error:
        raise InputError([Fault(str(folder), "", f"is not a whole result folder ({error}); run it again")]) from None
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
