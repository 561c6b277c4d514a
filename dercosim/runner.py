"""Takes one run from its set-up to its tables, whether it begins afresh or is resumed."""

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
from dercosim.storage.parts import check_rows
from dercosim.storage.target import check_empty

_MANY_SITES = 1000

Progress = Callable[[int], object]  # is told how many more steps are done


def check_record(record: Record, issues: IssueCollector) -> None:
    """Add an issue for each column that the scenario asks to record, and that its table does not have."""
    for table, columns in COLUMNS.items():
        for name in getattr(record, table) or ():
            if name not in columns and name not in LABELS:
                issues.add(f"record.{table}", f"has no column {name!r}; {suggest(name, columns)}")


def run_in_memory(setup: Setup, progress: Progress = lambda steps: None) -> Archive:
    """Simulate a run from its start, and return the archive that holds its tables in memory."""
    archive = Archive(setup, inputs=fingerprint(setup), saved={})
    _simulate_into(archive, progress)
    return archive


def run_into_folder(setup: Setup, scenario: Scenario, folder: Path, saved: Saved, progress: Progress) -> None:
    """Simulate a run, or what is left of it, and write it to a folder whose lock the caller holds.

    `saved` is from `resume_state`, or empty to begin afresh.
    """
    if "summary" in saved:
        progress(setup.clock.steps)
        finish(folder, saved["summary"])
        return
    progress(saved.get("step", 0))
    archive = FolderArchive(setup, inputs=fingerprint(setup), saved=saved, scenario=scenario, folder=folder)
    _simulate_into(archive, progress)


def resume_state(setup: Setup, folder: Path, issues: IssueCollector, *, redo_if_damaged: bool = False) -> Saved:
    """Return the checkpoint from which the run in a folder goes on, or raise InputError if it cannot.

    That of a finished run has only its summary, and that of a run which never began is empty.
    """
    saved: Saved = {}
    with issues.catching("--resume"):
        try:
            saved = _resumable_state(setup, folder)
        except DamagedResult as damage:
            if not redo_if_damaged:
                raise InvalidInput(f"{damage}; restore it, or begin again with --force in place of --resume") from None
    issues.raise_any()
    return saved


def local_accounts(setup: Setup) -> pd.DataFrame | None:
    """Simulate the run again with the same draws while all sites ignore the grid, and return the sites' accounts.

    Only locational settlement is compared with that run, so under any other the result is None.
    """
    scenario = setup.scenario
    if scenario.market.settlement != "locational":
        return None
    changes = {
        "coordinator": scenario.coordinator.model_copy(update={"kind": "local"}),
        "market": scenario.market.model_copy(update={"settlement": "uniform"}),
        "execution": scenario.execution.model_copy(update={"speed": None}),
        "record": scenario.record.model_copy(update=dict.fromkeys(COLUMNS, ())),
        "audit": None,
    }
    local_setup = replace(setup, scenario=scenario.model_copy(update=changes), links=None)
    archive = run_in_memory(local_setup)
    return archive.run_totals.accounts


def _simulate_into(archive: Archive, progress: Progress) -> None:
    """Simulate the archive's run to its end, and close the archive."""
    setup = archive.run_totals.setup
    simulate(setup, archive.run, lambda: progress(1))
    if len(setup.names) > _MANY_SITES:
        gc.collect()  # mosaik's cycles hold the solvers' memory, which the tables are about to need
    local = local_accounts(setup)
    archive.close(local)


def _resumable_state(setup: Setup, folder: Path) -> Saved:
    """Return the state that is stored in a folder, after checking that its inputs are the same and its tables whole."""
    saved = _stored_state(folder)
    if not saved:
        check_empty(folder)
        return {}
    _check_same_inputs(setup, folder, saved["inputs"])
    written_rows = saved.get("rows", {})
    if "summary" in saved:
        if not saved["summary"]["complete"]:
            raise DamagedResult(f"{folder / checkpoint.NAME} is missing")
        check_rows(folder, TABLES, saved["summary"]["steps"], written_rows)
    elif setup.scenario.simulators:
        raise InvalidInput("no checkpoint holds the state of other simulators; begin again with --force")
    elif "step" in saved:
        tables_in_parts = [name for name in TABLES if name != "accounts"]
        saved["rows"] = check_rows(folder, tables_in_parts, saved["step"], written_rows)
    return saved


def _check_same_inputs(setup: Setup, folder: Path, stored_digests: dict[str, str]) -> None:
    """Raise InvalidInput, naming the keys that differ, if the stored run had other inputs than `setup`."""
    differences = fingerprint(setup).items() ^ stored_digests.items()
    changed_keys = sorted({key for key, _ in differences})
    if changed_keys:
        cure = f"resume from {folder / 'scenario.toml'} with the files as they were, or begin again with --force"
        raise InvalidInput(f"the run in {folder} had other inputs under {', '.join(changed_keys)}; {cure}")


def _stored_state(folder: Path) -> Saved:
    """Return a folder's checkpoint, or else its summary with the digests of its inputs, or else nothing."""
    if (folder / checkpoint.NAME).exists():
        return checkpoint.read_checkpoint(folder)
    if (folder / SUMMARY).exists():
        summary = read_summary(folder)
        if "inputs" in summary:
            return {"inputs": summary["inputs"], "summary": summary}
    return {}
