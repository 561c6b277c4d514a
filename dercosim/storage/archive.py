"""Takes a run's recording as it is made, so that memory stays flat and a broken run can go on.

An unfinished folder has each table as a folder of parts. Parts are written first, then the checkpoint that counts
them, and last the summary, so a break between any two leaves a folder that opens and resumes.
"""

import time
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dercosim.models.checkpointing import Saved
from dercosim.models.event_log import Event
from dercosim.results.run_totals import RunTotals
from dercosim.results.summary import make_summary
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.loading.document import write_scenario
from dercosim.scenarios.world.wiring import Run
from dercosim.storage import checkpoint
from dercosim.storage.checkpoint import atomic_write
from dercosim.storage.folder import SUMMARY, TABLES, as_json, remove
from dercosim.storage.manifest import RUN_FILES, declare, remove_outputs
from dercosim.storage.parts import joined_file, part_file, parts
from dercosim.storage.target import draft_folder, draft_result, drafted_files, publish

# After its first, a checkpoint is passed over unless so much time has gone by, or so many rows have gathered.
_PATIENCE_S = 10.0
_MOST_ROWS = 50_000


class Archive:
    """It keeps the tables in memory."""

    def __init__(self, setup: Setup, inputs: Mapping[str, str], saved: Saved) -> None:
        self.run_totals, self.run, self._inputs = RunTotals(setup, saved.get("ledger", {})), Run.of(setup), inputs
        self.run.archive, self.run.saved, self.run.recording.first = self, saved.get("states", {}), saved.get("step", 0)
        self.run.event_log.events += [Event(*each) for each in saved.get("events", ())]
        self._rows_a_step = len(setup.names) + 2 * setup.feeder.node_count
        self._rows_a_step += len(setup.substations) * setup.clock.step_s // setup.secondary_step_s
        self._held: list[dict[str, pd.DataFrame]] = []

    @property
    def summary(self) -> dict[str, Any]:
        return make_summary(self.run_totals, {"backend": self.run.backend, "workers": self.run.workers}, self._inputs)

    def is_due(self, step: int) -> bool:
        return (step - self.run.recording.first) * self._rows_a_step >= _MOST_ROWS

    def take(self, step: int, states: Saved) -> None:
        self._held.append(self._cut())

    def close(self, local: pd.DataFrame | None = None) -> None:
        """Book the last steps. `local` has the sites' accounts without coordination."""
        self._held.append(self._cut())
        if local is not None and (accounts := self.run_totals.accounts) is not None:
            self.run_totals.accounts = accounts.assign(
                local_cost=local.cost, local_net_cost=local.net_cost, gain=local.net_cost - accounts.net_cost
            )

    def tables(self) -> dict[str, Any]:
        """The fields of Tables."""
        pieces = {name: [each[name] for each in self._held] for name in self._held[0]}
        whole = {n: pd.concat([p for p in own if len(p)] or own[:1], ignore_index=True) for n, own in pieces.items()}
        return whole | {"accounts": self.run_totals.accounts, "summary": self.summary}

    def _cut(self) -> dict[str, pd.DataFrame]:
        recording, event_log = self.run.recording.cut(), self.run.event_log
        end = recording.end if recording.end < self.run_totals.setup.clock.steps else float("inf")
        # A resumed run's agents note their first step again.
        noted = [event for event in event_log.events if recording.first <= max(event.step, 0) < end]
        event_log.events = [event for event in event_log.events if event.step >= end]
        return self.run_totals.enter(recording, noted)


class FolderArchive(Archive):
    def __init__(self, setup: Setup, inputs: Mapping[str, str], saved: Saved, scenario: Scenario, folder: Path) -> None:
        super().__init__(setup, inputs, saved)
        self._scenario, self._folder, self._written_s = scenario, folder, -float("inf")
        self._has_parts = self.run.recording.first > 0
        self._rows: Counter[str] = Counter(saved.get("rows", {}))  # of each table, in all its parts

    def is_due(self, step: int) -> bool:
        return super().is_due(step) or time.monotonic() > self._written_s + _PATIENCE_S

    def take(self, step: int, states: Saved) -> None:
        if not self._has_parts:
            self._begin()
        self._write_parts(self.run.recording.first, self._cut())
        saved = {"step": step, "states": states, "ledger": self.run_totals.save(), "events": self.run.event_log.events}
        self._write_checkpoint(saved)
        self._write_summary(self.summary)
        self._written_s = time.monotonic()

    def close(self, local: pd.DataFrame | None = None) -> None:
        first = self.run.recording.first
        super().close(local)
        if self._has_parts:
            self._write_parts(first, self._held.pop())
            self._write_accounts()
            summary = self.summary
            self._write_checkpoint({"summary": summary})
            finish(self._folder, summary)
            return
        save(self._folder, self.tables(), self._scenario)

    def _begin(self) -> None:
        """Only now does an older result give way."""
        with draft_folder(self._folder) as draft:
            write_scenario(self._scenario, draft)
            names = RUN_FILES.union(drafted_files(draft))
            declare(self._folder, names)
            self._write_checkpoint({})
            remove_outputs(self._folder, spared=[checkpoint.NAME])
            declare(self._folder, names)  # again, to strike off what has gone
            publish(draft, self._folder)
        self._has_parts = True

    def _write_checkpoint(self, saved: Saved) -> None:
        checkpoint.write_checkpoint(self._folder, {"inputs": self._inputs, "rows": self._rows} | saved)

    def _write_parts(self, first: int, tables: Mapping[str, pd.DataFrame]) -> None:
        for name, table in tables.items():
            (path := self._folder / f"{name}.parquet").mkdir(exist_ok=True)
            for stale in set(path.iterdir()) - set(parts(path, first)):
                stale.unlink()
            if len(table) or not first:
                with atomic_write(part_file(path, first)) as stream:
                    pq.write_table(_arrow(table), stream)
            self._rows[name] += len(table)

    def _write_accounts(self) -> None:
        assert self.run_totals.accounts is not None
        with atomic_write(self._folder / "accounts.parquet") as stream:
            pq.write_table(_arrow(self.run_totals.accounts), stream)

    def _write_summary(self, summary: Mapping[str, Any]) -> None:
        self._write_accounts()
        with atomic_write(self._folder / SUMMARY) as stream:
            stream.write(as_json(summary).encode())


def save(folder: Path, tables: Mapping[str, Any], scenario: Scenario) -> None:
    """A whole result at once."""
    with draft_result(folder, tables["summary"]) as draft:
        for name in TABLES:
            pq.write_table(_arrow(tables[name]), draft / f"{name}.parquet")
        write_scenario(scenario, draft)


def finish(folder: Path, summary: Mapping[str, Any]) -> None:
    """Join each table's parts into one file. Broken off anywhere, this can be done again."""
    with atomic_write(folder / SUMMARY) as stream:
        stream.write(as_json(summary).encode())
    for name in TABLES:
        path, joined = folder / f"{name}.parquet", joined_file(folder, name)
        if path.is_dir() and not joined.exists():
            files = parts(path, summary["steps"])
            with atomic_write(joined) as stream, pq.ParquetWriter(stream, pq.read_schema(files[0])) as writer:
                for file in files:
                    # A run that an earlier release began keeps that release's columns.
                    writer.write_table(pq.ParquetFile(file).read(writer.schema.names, use_threads=False))
        if joined.exists():
            remove(path)
            joined.replace(path)
    remove(folder / checkpoint.NAME)


def _arrow(table: pd.DataFrame) -> Any:
    """A column of text stays one even in a part that has no rows."""
    made = pa.Table.from_pandas(table, preserve_index=False, nthreads=1)
    fields = [each.with_type(pa.string()) if pa.types.is_null(each.type) else each for each in made.schema]
    return made.cast(pa.schema(fields, made.schema.metadata))
