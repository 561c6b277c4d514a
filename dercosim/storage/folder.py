"""A run's tables, and the folder that stores them."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from dercosim.results.summary import FORMAT_VERSION
from dercosim.results.text import describe
from dercosim.results.totals import make_accounts, make_totals
from dercosim.scenarios.builders.grids import ONLY_FEEDER_NAME
from dercosim.scenarios.loading.errors import InputError, InputIssue
from dercosim.storage.parts import check_rows, table_files

SUMMARY = "summary.json"

RowFilter = Callable[[pd.DataFrame], pd.DataFrame]  # returns those of a table's rows that are wanted


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Tables:
    """The summary and the tables of one run. docs/results.md describes them."""

    summary: dict[str, Any]
    sites: pd.DataFrame
    batteries: pd.DataFrame
    buses: pd.DataFrame
    branches: pd.DataFrame
    market: pd.DataFrame
    substations: pd.DataFrame
    steps: pd.DataFrame
    residuals: pd.DataFrame
    events: pd.DataFrame
    totals: pd.DataFrame = field(default_factory=pd.DataFrame)
    accounts: pd.DataFrame = field(default_factory=pd.DataFrame)
    audit: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        return describe(self.summary)


TABLES = [table.name for table in fields(Tables) if table.name != "summary"]
_FORMAT_1_TABLES = TABLES[: TABLES.index("totals")]


def as_json(summary: Mapping[str, Any]) -> str:
    """Return the text of a JSON file in a result folder."""
    return json.dumps(summary, indent=2, allow_nan=False) + "\n"


def as_csv(rows: pd.DataFrame, float_format: str | None = "%.10g") -> str:
    """Return a table as CSV. A spreadsheet would run text that begins like a formula, so that gets an apostrophe."""
    texts = rows.select_dtypes(object).replace(r"^(\s*[=+\-@]|[\t\r])", r"'\1", regex=True)
    safe = rows.assign(**{str(name): column for name, column in texts.items()})
    return safe.to_csv(index=False, float_format=float_format)


def concatenate(pieces: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return the pieces of a table as one. Those without rows are left out, as they could change the columns' types."""
    pieces_with_rows = [piece for piece in pieces if len(piece)]
    return pd.concat(pieces_with_rows or pieces[:1], ignore_index=True)


@contextmanager
def as_input_error(folder: Path) -> Iterator[None]:
    """Turn an error in reading a result folder into an InputError that names the folder."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        message = f"is not a whole result folder ({error}); run it again"
        raise InputError([InputIssue(file=str(folder), key="", message=message)]) from None


def read_summary(folder: Path) -> dict[str, Any]:
    """Return the summary in a result folder. Raise InputError if it cannot be read, or is of a later format."""
    with as_input_error(folder):
        summary: dict[str, Any] = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        version = summary["format_version"]
        if version <= FORMAT_VERSION:
            return summary
    message = f"is {version}, and this release reads up to {FORMAT_VERSION}; upgrade dercosim"
    raise InputError([InputIssue(file=str(folder / SUMMARY), key="format_version", message=message)])


def read_tables(folder: Path, row_filters: Mapping[str, RowFilter] | None = None) -> dict[str, Any]:
    """Return the tables and the summary in a run's folder, as the fields of `Tables`.

    A table that has a filter passes it in pieces, and is never held whole.
    """
    summary = read_summary(folder)
    row_filters = row_filters or {}
    with as_input_error(folder):
        if summary["format_version"] == 1:
            return _read_format_1(folder, summary)
        if not summary["complete"]:
            check_rows(folder, TABLES, summary["steps"], written={})
        tables = {name: read_table(folder, summary, name, row_filters.get(name)) for name in TABLES}
        return tables | {"summary": summary}


def read_table(
    folder: Path, summary: Mapping[str, Any], name: str, row_filter: RowFilter | None = None
) -> pd.DataFrame:
    """Return one table of a run's folder, or only those of its rows that pass a filter, a piece at a time."""
    files = table_files(folder, name, summary["steps"])
    if not row_filter:
        return pd.DataFrame(pq.read_table(files, partitioning=None).to_pandas())
    no_rows = pq.read_schema(files[0]).empty_table().to_pandas()
    pieces = [row_filter(no_rows)]
    for file in files:
        with pq.ParquetFile(file) as parquet:
            for group in range(parquet.num_row_groups):
                pieces.append(row_filter(parquet.read_row_group(group, use_threads=False).to_pandas()))
    return concatenate(pieces)


def _read_format_1(folder: Path, summary: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of `Tables` for a folder of format 1. What that format did not record is left out.

    It had one feeder, no grid bills and no small tables.
    """
    tables = {name: pd.read_parquet(folder / f"{name}.parquet") for name in _FORMAT_1_TABLES}
    for name in "buses", "branches":
        tables[name] = tables[name].assign(feeder=ONLY_FEEDER_NAME)
    site_feeders = np.where(tables["sites"].bus.isna(), "", ONLY_FEEDER_NAME)
    tables["sites"] = tables["sites"].assign(feeder=site_feeders, grid_bill=0.0)

    steps = tables["sites"].time.nunique()
    duration = pd.Timestamp(summary["end"]) - pd.Timestamp(summary["start"])
    step_hours = duration / pd.Timedelta(hours=steps)
    tables["totals"] = make_totals(tables)
    tables["accounts"] = make_accounts(tables["sites"], step_hours)
    later_keys = {
        "complete": True,
        "steps": steps,
        "source_feeders": [ONLY_FEEDER_NAME for _ in summary["source_buses"]],
    }
    return tables | {"summary": summary | later_keys}
