"""One run from its set-up to its tables: begun afresh, or resumed."""

import gc
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from dercosim.models.state import Saved
from dercosim.results import checkpoint
from dercosim.results.archive import Archive, FolderArchive, finish
from dercosim.results.folder import SUMMARY, check_target, read_summary
from dercosim.results.ledger import LABELS
from dercosim.results.tables import COLUMNS
from dercosim.scenarios.errors import Faults, Refusal, suggest
from dercosim.scenarios.fingerprint import fingerprint
from dercosim.scenarios.keys.lab import Record
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.setup import Setup
from dercosim.scenarios.world import simulate

_MANY_SITES = 1000

Progress = Callable[[int], object]  # is told how many more steps are done


def check_record(record: Record, faults: Faults) -> None:
    for table, known in COLUMNS.items():
        for name in getattr(record, table) or ():
            if name not in known and name not in LABELS:
                faults.add(f"record.{table}", f"has no column {name!r}; {suggest(name, known)}")


def in_memory(setup: Setup, progress: Progress = lambda steps: None) -> Archive:
    return _completed(Archive(setup, fingerprint(setup), {}), progress)


def into_folder(
    setup: Setup, scenario: Scenario, folder: Path, faults: Faults, progress: Progress, *, resume: bool
) -> None:
    inputs, saved = fingerprint(setup), {}
    if resume:
        saved = left_off(setup, inputs, folder, faults)
    if "summary" in saved:
        progress(setup.clock.steps)
        finish(folder, saved["summary"])
    else:
        progress(saved.get("step", 0))
        _completed(FolderArchive(setup, inputs, saved, scenario, folder), progress)


def left_off(setup: Setup, inputs: dict[str, str], folder: Path, faults: Faults) -> Saved:
    """The checkpoint. A finished run has only its summary, and one that never began has nothing."""
    with faults.catching("--resume"):
        saved = _left_off(setup, inputs, folder)
    faults.raise_any()
    return saved


def _left_off(setup: Setup, inputs: dict[str, str], folder: Path) -> Saved:
    if (folder / checkpoint.NAME).exists():
        saved = checkpoint.read_checkpoint(folder)
    elif (folder / SUMMARY).exists() and "inputs" in (summary := read_summary(folder)):
        saved = {"inputs": summary["inputs"], "summary": summary}
    else:
        check_target(folder, force=False)
        return {}
    if changed := sorted({key for key, _ in inputs.items() ^ saved["inputs"].items()}):
        cure = f"resume from {folder / 'scenario.toml'} with the files as they were, or begin again with --force"
        raise Refusal(f"the run in {folder} had other inputs under {', '.join(changed)}; {cure}")
    if setup.scenario.simulators and "summary" not in saved:
        raise Refusal("no checkpoint holds the state of other simulators; begin again with --force")
    return saved


def _completed(archive: Archive, progress: Progress) -> Archive:
    setup = archive.ledger.setup
    simulate(setup, archive.run, lambda: progress(1))
    if len(setup.names) > _MANY_SITES:
        gc.collect()  # mosaik's cycles hold the solvers' memory, which the tables are about to need
    archive.close(local_cost(setup))
    return archive


def local_cost(setup: Setup) -> "pd.Series[float] | None":
    """Under locational settlement: what each site pays when all ignore the grid, with the same draws."""
    if (scenario := setup.scenario).market.settlement != "locational":
        return None
    changes = {
        "coordinator": scenario.coordinator.model_copy(update={"kind": "local"}),
        "market": scenario.market.model_copy(update={"settlement": "uniform"}),
        "execution": scenario.execution.model_copy(update={"speed": None}),
        "record": scenario.record.model_copy(update=dict.fromkeys(COLUMNS, ())),
        "audit": None,
    }
    accounts = in_memory(replace(setup, scenario=scenario.model_copy(update=changes), links=None)).ledger.accounts
    return None if accounts is None else accounts.cost
