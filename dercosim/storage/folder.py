"""A run's tables, and the folder that stores them."""

import json
import shutil
from collections.abc import Callable, Iterator, Mapping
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
from dercosim.scenarios.builders.grids import ONLY
from dercosim.scenarios.loading.errors import InputError, InputIssue
from dercosim.storage.parts import checked_rows, table_files

SUMMARY = "summary.json"

Sieve = Callable[[pd.DataFrame], pd.DataFrame]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Tables:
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


TABLES = [each.name for each in fields(Tables) if each.name != "summary"]


def as_json(summary: Mapping[str, Any]) -> str:
    return json.dumps(summary, indent=2, allow_nan=False) + "\n"


def as_csv(rows: pd.DataFrame, float_format: str | None = "%.10g") -> str:
    """A spreadsheet would run text that begins like a formula, so such text gets an apostrophe."""
    texts = rows.select_dtypes(object).replace(r"^(\s*[=+\-@]|[\t\r])", r"'\1", regex=True)
    safe = rows.assign(**{str(name): column for name, column in texts.items()})
    return safe.to_csv(index=False, float_format=float_format)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)


@contextmanager
def as_input_error(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            [InputIssue(str(folder), "", f"is not a whole result folder ({error}); run it again")]
        ) from None


def read_summary(folder: Path) -> dict[str, Any]:
    with as_input_error(folder):
        summary: dict[str, Any] = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        if (stored := summary["format_version"]) <= FORMAT_VERSION:
            return summary
    cure = f"is {stored}, and this release reads up to {FORMAT_VERSION}; upgrade dercosim"
    raise InputError([InputIssue(str(folder / SUMMARY), "format_version", cure)])


def read_tables(folder: Path, sieves: Mapping[str, Sieve] | None = None) -> dict[str, Any]:
    """The fields of Tables. A table that has a sieve passes it in pieces, and is never held whole."""
    summary = read_summary(folder)
    with as_input_error(folder):
        if summary["format_version"] == 1:
            return _from_format_1(folder, summary)
        if not summary["complete"]:
            checked_rows(folder, TABLES, summary["steps"], {})
        return {name: read_table(folder, summary, name, (sieves or {}).get(name)) for name in TABLES} | {
            "summary": summary
        }


def read_table(folder: Path, summary: Mapping[str, Any], name: str, sieve: Sieve | None = None) -> pd.DataFrame:
    files = table_files(folder, name, summary["steps"])
    if not sieve:
        return pd.DataFrame(pq.read_table(files, partitioning=None).to_pandas())
    pieces = [sieve(pq.read_schema(files[0]).empty_table().to_pandas())]
    for file in files:
        with pq.ParquetFile(file) as opened:
            pieces += [
                sieve(opened.read_row_group(k, use_threads=False).to_pandas()) for k in range(opened.num_row_groups)
            ]
    return pd.concat([piece for piece in pieces if len(piece)] or pieces[:1], ignore_index=True)


def _from_format_1(folder: Path, summary: dict[str, Any]) -> dict[str, Any]:
    """It had one feeder, no grid bills and no small tables. What it did not record is left out."""
    tables = {name: pd.read_parquet(folder / f"{name}.parquet") for name in TABLES[: TABLES.index("totals")]}
    for name in "buses", "branches":
        tables[name] = tables[name].assign(feeder=ONLY)
    sites = tables["sites"] = tables["sites"].assign(
        feeder=np.where(tables["sites"].bus.isna(), "", ONLY), grid_bill=0.0
    )
    steps, length = sites.time.nunique(), pd.Timestamp(summary["end"]) - pd.Timestamp(summary["start"])
    added = {"complete": True, "steps": steps, "source_feeders": [ONLY] * len(summary["source_buses"])}
    small = {"totals": make_totals(tables), "accounts": make_accounts(sites, length / pd.Timedelta(hours=steps))}
    return tables | small | {"summary": summary | added}
