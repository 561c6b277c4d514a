"""Which of a folder's files are a result's own. No other file is ever replaced or removed.

A result lists its files in a manifest before it writes them. One that was stored without a manifest is recognised by
its summary or its checkpoint.
"""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from dercosim.scenarios.loading.document import SCENARIO_FILE, parse_toml
from dercosim.storage import checkpoint
from dercosim.storage.files import atomic_write, remove, remove_if_empty
from dercosim.storage.folder import SUMMARY, TABLES, as_json
from dercosim.storage.parts import joined_file

MANIFEST = "dercosim-files.json"
REPORT = "report.html"
RUNS = "runs"  # the folder that holds a sweep's runs

_TABLE_FILES = frozenset(f"{table}.parquet" for table in TABLES)
_JOINED_FILES = frozenset(joined_file(Path(), table).name for table in TABLES)

# What each kind of command may write, apart from a run's inputs and a sweep's runs.
RUN_FILES = _TABLE_FILES | _JOINED_FILES | {SUMMARY, REPORT, SCENARIO_FILE, checkpoint.NAME}
STUDY_FILES = frozenset({SUMMARY, REPORT, "table.csv", "plot.png", "plot.svg"})
SWEEP_FILES = frozenset({SUMMARY, REPORT, "table.csv", "table.parquet", "runs.csv", "runs.parquet"})
SCALING_FILES = frozenset({SUMMARY, REPORT, "table.csv", "table.parquet", "projection.csv", "projection.parquet"})

_FIXED_NAMES = RUN_FILES | STUDY_FILES | SWEEP_FILES | SCALING_FILES
_INPUT_NAME = re.compile(r"inputs/(feeder\.json|\d+-feeder\.json|\d+-[^/\\\"\n]+\.csv)")
_RUN_NAME = re.compile(rf"{RUNS}/[A-Za-z0-9.-]*-[0-9a-f]{{6}}")
_UNREADABLE = OSError, ValueError, KeyError, TypeError, RecursionError


def own_files(folder: Path) -> set[str]:
    """Return the names of the files that belong to the result in a folder, relative to that folder.

    Whatever a manifest says, they are only names that a result can have.
    """
    names = _manifest_names(folder)
    if names is None:
        names = _implied_names(folder)
    if (folder / SCENARIO_FILE).exists() and not _is_stored_scenario(folder / SCENARIO_FILE):
        names.discard(SCENARIO_FILE)
    return {name for name in names if name in _FIXED_NAMES or _INPUT_NAME.fullmatch(name) or is_run(name)}


def foreign_files(folder: Path, names: Iterable[str]) -> list[str]:
    """Return the files that are no result's own, and that writing these names would replace."""
    at_risk = set(names)
    if SCENARIO_FILE in at_risk:
        inputs = (f"inputs/{file.name}" for file in folder.glob("inputs/*"))
        at_risk.update(filter(_INPUT_NAME.fullmatch, inputs))
    if _manifest_names(folder) is None:
        at_risk.add(MANIFEST)
    return sorted(name for name in at_risk - own_files(folder) if (folder / name).exists())


def add_to_manifest(folder: Path, names: Iterable[str]) -> None:
    """List these names as the result's own, beside its files that are already there."""
    present = {name for name in own_files(folder) if (folder / name).exists()}
    document = {"dercosim_files": sorted(present.union(names))}
    with atomic_write(folder / MANIFEST) as stream:
        stream.write(as_json(document).encode())


def remove_outputs(folder: Path, spared: Iterable[str] = ()) -> None:
    """Remove a result but for its scenario and inputs, which the command that replaces it may be reading."""
    outputs = {name for name in own_files(folder) if name != SCENARIO_FILE and not _INPUT_NAME.fullmatch(name)}
    _remove(folder, outputs.difference(spared))


def is_run(name: str) -> bool:
    """Return whether a name is that of the folder of one of a sweep's runs."""
    return _RUN_NAME.fullmatch(name) is not None


def _remove(folder: Path, names: set[str]) -> None:
    """Remove these files and runs from a result folder."""
    # A folder is a result only while it has a summary, so that goes first.
    if SUMMARY in names:
        remove(folder / SUMMARY)
    for name in names:
        if is_run(name):
            _remove_run(folder / name)
        else:
            remove(folder / name)
    if any(map(is_run, names)):
        remove_if_empty(folder / RUNS)


def _remove_run(folder: Path) -> None:
    """Remove the files of one of a sweep's runs, and its folder unless that holds others."""
    names = own_files(folder)
    if names:
        _remove(folder, names)
        remove(folder / MANIFEST)
        remove_if_empty(folder / "inputs")
        remove_if_empty(folder)


def _manifest_names(folder: Path) -> set[str] | None:
    """Return the names that a folder's manifest lists, or None if it has no manifest that can be read."""
    try:
        document = json.loads((folder / MANIFEST).read_bytes())
        return set(map(str, document["dercosim_files"]))
    except _UNREADABLE:
        return None


def _implied_names(folder: Path) -> set[str]:
    """Return the names of the files of a result that has no manifest, as its summary or checkpoint implies them."""
    summary = _dercosim_summary(folder)
    if "study" in summary:
        return set(STUDY_FILES)
    if summary.get("experiment") == "scale":
        return set(SCALING_FILES)
    if "experiment" in summary:
        return _run_folders(folder) | SWEEP_FILES
    # A summary alone may be a copy that a user keeps beside files of their own.
    if summary and any((folder / name).exists() for name in _TABLE_FILES):
        return _stored_inputs(folder) | RUN_FILES
    if not (folder / SUMMARY).exists() and _has_checkpoint(folder):
        return _stored_inputs(folder) | RUN_FILES
    return set()


def _dercosim_summary(folder: Path) -> dict[str, Any]:
    """Return a folder's summary if dercosim wrote it, and otherwise an empty one."""
    with suppress(*_UNREADABLE):
        summary: dict[str, Any] = json.loads((folder / SUMMARY).read_bytes())
        if "format_version" in summary and "dercosim" in summary["versions"]:
            return summary
    return {}


def _has_checkpoint(folder: Path) -> bool:
    with suppress(*_UNREADABLE):
        return "inputs" in checkpoint.read_checkpoint(folder)
    return False


def _run_folders(folder: Path) -> set[str]:
    """Return the folders that a sweep's table of runs names."""
    with suppress(*_UNREADABLE):
        return set(pd.read_parquet(folder / "runs.parquet", columns=["folder"]).folder)
    return set()


def _stored_inputs(folder: Path) -> set[str]:
    """Return the names of the copies of inputs that a folder's stored scenario refers to.

    A stored scenario names users' files by absolute paths, and only its own copies by relative ones.
    """
    file = folder / SCENARIO_FILE
    if not _is_stored_scenario(file):
        return set()
    return set(re.findall(r'"(inputs/[^"\n]+)"', file.read_text(encoding="utf-8")))


def _is_stored_scenario(file: Path) -> bool:
    """Return whether dercosim wrote a scenario file. Unlike one that a person wrote, it then states every default."""
    with suppress(*_UNREADABLE):
        document = parse_toml(file.read_text(encoding="utf-8-sig"))
        has_keys = {"format_version", "seed", "currency", "forecast", "prosumers", "substations"} <= document.keys()
        return has_keys and "max_rounds" in document["coordinator"] and "backend" in document["execution"]
    return False
