"""One run from its set-up to its tables: begun afresh, or resumed."""

import gc
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from dercosim.models.checkpointing import Saved
from dercosim.results.run_totals import LABELS
from dercosim.results.tables import COLUMNS
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.keys.outputs import Record
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.loading.errors import InvalidInput, IssueCollector, suggest
from dercosim.scenarios.world.simulation import simulate
from dercosim.storage import checkpoint
from dercosim.storage.archive import Archive, FolderArchive, finish
from dercosim.storage.checkpoint import DamagedResult
from dercosim.storage.fingerprint import fingerprint
from dercosim.storage.folder import SUMMARY, TABLES, read_summary
from dercosim.storage.parts import checked_rows
from dercosim.storage.target import check_empty

_MANY_SITES = 1000

Progress = Callable[[int], object]  # is told how many more steps are done


def check_record(record: Record, issues: IssueCollector) -> None:
    for table, known in COLUMNS.items():
        for name in getattr(record, table) or ():
            if name not in known and name not in LABELS:
                issues.add(f"record.{table}", f"has no column {name!r}; {suggest(name, known)}")


def in_memory(setup: Setup, progress: Progress = lambda steps: None) -> Archive:
    return _completed(Archive(setup, fingerprint(setup), {}), progress)


def into_folder(setup: Setup, scenario: Scenario, folder: Path, saved: Saved, progress: Progress) -> None:
    """The caller holds the folder. `saved` is from `left_off`, or empty to begin afresh."""
    if "summary" in saved:
        progress(setup.clock.steps)
        finish(folder, saved["summary"])
    else:
        progress(saved.get("step", 0))
        _completed(FolderArchive(setup, fingerprint(setup), saved, scenario, folder), progress)


def left_off(setup: Setup, folder: Path, issues: IssueCollector, *, redo_if_damaged: bool = False) -> Saved:
    """The checkpoint. A finished run has only its summary, and one that never began has nothing."""
    saved: Saved = {}
    with issues.catching("--resume"):
        try:
            saved = _left_off(setup, folder)
        except DamagedResult as damage:
            if not redo_if_damaged:
                raise InvalidInput(f"{damage}; restore it, or begin again with --force in place of --resume") from None
    issues.raise_any()
    return saved


def _left_off(setup: Setup, folder: Path) -> Saved:
    saved = _stored_state(folder)
    if not saved:
        check_empty(folder)
        return {}
    if changed := sorted({key for key, _ in fingerprint(setup).items() ^ saved["inputs"].items()}):
        cure = f"resume from {folder / 'scenario.toml'} with the files as they were, or begin again with --force"
        raise InvalidInput(f"the run in {folder} had other inputs under {', '.join(changed)}; {cure}")
    if "summary" in saved:
        if not saved["summary"]["complete"]:
            raise DamagedResult(f"{folder / checkpoint.NAME} is missing")
        checked_rows(folder, TABLES, saved["summary"]["steps"], saved.get("rows", {}))
    elif setup.scenario.simulators:
        raise InvalidInput("no checkpoint holds the state of other simulators; begin again with --force")
    elif "step" in saved:
        in_parts = [name for name in TABLES if name != "accounts"]
        saved["rows"] = checked_rows(folder, in_parts, saved["step"], saved.get("rows", {}))
    return saved


def _stored_state(folder: Path) -> Saved:
    if (folder / checkpoint.NAME).exists():
        return checkpoint.read_checkpoint(folder)
    if (folder / SUMMARY).exists() and "inputs" in (summary := read_summary(folder)):
        return {"inputs": summary["inputs"], "summary": summary}
    return {}


def _completed(archive: Archive, progress: Progress) -> Archive:
    setup = archive.run_totals.setup
    simulate(setup, archive.run, lambda: progress(1))
    if len(setup.names) > _MANY_SITES:
        gc.collect()  # mosaik's cycles hold the solvers' memory, which the tables are about to need
    archive.close(local_accounts(setup))
    return archive


def local_accounts(setup: Setup) -> pd.DataFrame | None:
    """Under locational settlement: the sites' accounts when all ignore the grid, with the same draws."""
    if (scenario := setup.scenario).market.settlement != "locational":
        return None
    changes = {
        "coordinator": scenario.coordinator.model_copy(update={"kind": "local"}),
        "market": scenario.market.model_copy(update={"settlement": "uniform"}),
        "execution": scenario.execution.model_copy(update={"speed": None}),
        "record": scenario.record.model_copy(update=dict.fromkeys(COLUMNS, ())),
        "audit": None,
    }
    return in_memory(replace(setup, scenario=scenario.model_copy(update=changes), links=None)).run_totals.accounts
