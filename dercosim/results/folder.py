"""A result, and the folder that stores it."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import pandas as pd

from dercosim.results.summary import FORMAT_VERSION
from dercosim.results.text import describe
from dercosim.scenarios.document import write_scenario
from dercosim.scenarios.errors import Fault, InputError, Refusal
from dercosim.scenarios.schema import Scenario

_SUMMARY = "summary.json"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The summary and tables of a run. docs/results.md describes them."""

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

    def __repr__(self) -> str:
        return describe(self.summary)


_TABLES = [field.name for field in fields(Result) if field.name != "summary"]


def check_target(folder: Path, *, force: bool) -> None:
    """Refuse, before the run, a folder that the result could not or must not go to."""
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        tempfile.TemporaryDirectory(dir=nearest).cleanup()
        taken = nearest == folder and any(folder.iterdir())
    except OSError as error:
        raise Refusal(f"cannot write to {folder}: {error.strerror}; choose another folder") from None
    if taken and not force:
        raise Refusal(f"{folder} already holds files; choose another folder, or add --force to replace a result in it")
    if not (folder / _SUMMARY).exists() and (
        own := [name for name in ("scenario.toml", "inputs") if (folder / name).exists()]
    ):
        raise Refusal(f"{folder} is not a result, and its {own[0]} would be replaced; choose another folder")


def save(result: Result, scenario: Scenario, folder: Path) -> None:
    with drafting(folder, result.summary) as draft:
        for table in _TABLES:
            getattr(result, table).to_parquet(draft / f"{table}.parquet", index=False)
        write_scenario(scenario, draft)


@contextmanager
def drafting(folder: Path, summary: dict[str, Any]) -> Iterator[Path]:
    """A place to write a result's files. Nothing old is touched until all are written, and other files stay."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".draft-") as name:
        yield (draft := Path(name))
        (draft / _SUMMARY).write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="utf-8")
        # A folder is a result only while it has a summary, so a mixture of old and new never passes for one.
        (folder / _SUMMARY).unlink(missing_ok=True)
        for path in sorted(draft.iterdir(), key=lambda path: path.name == _SUMMARY):
            if path.is_dir():
                shutil.copytree(path, folder / path.name, dirs_exist_ok=True)
            else:
                path.replace(folder / path.name)


def load(folder: str | Path) -> Result:
    """Open a result folder."""
    folder = Path(folder)
    try:
        summary = json.loads((folder / _SUMMARY).read_text(encoding="utf-8"))
        if (stored := summary["format_version"]) <= FORMAT_VERSION:
            return Result(summary=summary, **{table: pd.read_parquet(folder / f"{table}.parquet") for table in _TABLES})
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError([Fault(str(folder), "", f"is not a whole result folder ({error}); run it again")]) from None
    cure = f"is {stored}, and this release reads up to {FORMAT_VERSION}; upgrade dercosim"
    raise InputError([Fault(str(folder / _SUMMARY), "format_version", cure)])
