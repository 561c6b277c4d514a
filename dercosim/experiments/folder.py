"""Writes the folder of a comparison, a sweep or a scaling study."""

from pathlib import Path
from typing import Any

import pandas as pd

from dercosim.reporting.folder import write_report
from dercosim.storage.folder import as_csv
from dercosim.storage.manifest import is_run, own_files
from dercosim.storage.target import draft_result

FORMAT_VERSION = 1


def save_experiment(folder: Path, summary: dict[str, Any], **tables: pd.DataFrame) -> None:
    """Write the summary, each table as Parquet and CSV, and the report. A sweep's runs stay in the folder."""
    run_folders = list(filter(is_run, own_files(folder))) if "runs" in tables else []
    with draft_result(folder, summary | {"tables": list(tables)}, spared=run_folders) as draft:
        for name, table in tables.items():
            table.to_parquet(draft / f"{name}.parquet", index=False)
            (draft / f"{name}.csv").write_text(as_csv(table), encoding="utf-8", newline="")
    write_report(folder)
