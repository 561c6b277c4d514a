"""Takes a run's recording as it is made, so that memory stays flat and a broken run can go on.

An unfinished folder has each table as a folder of parts. Parts are written first, then the checkpoint that counts
them, and last the summary, so a break between any two leaves a folder that opens and resumes.
"""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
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
from dercosim.storage.files import atomic_write, remove
from dercosim.storage.folder import SUMMARY, TABLES, as_json, concatenate
from dercosim.storage.manifest import RUN_FILES, add_to_manifest, remove_outputs
from dercosim.storage.parts import joined_file, part_file, part_files
from dercosim.storage.target import draft_folder, draft_result, drafted_files, publish
from dercosim.storage.upgrade import add_device_columns

# After its first, a checkpoint is passed over unless so much time has gone by, or so many rows have gathered.
_PATIENCE_S = 10.0
_MOST_ROWS = 50_000


class Archive:
    """Receives a run's recording in stretches of steps, and keeps their tables in memory.

    `run` is what the simulation writes to, and `run_totals` has the figures from which the summary is drawn.
    `inputs` has the digests of the run's inputs, and `saved` is a checkpoint, or empty to begin afresh.
    """

    def __init__(self, setup: Setup, inputs: Mapping[str, str], saved: Saved) -> None:
        self.run_totals = RunTotals(setup, saved.get("ledger", {}))
        self.run = Run.of(setup)
        self.run.archive = self
        self.run.saved = saved.get("states", {})
        self.run.recording.first = saved.get("step", 0)
        # A checkpoint has each event as a list of its fields.
        self._saved_events = [Event._make(fields) for fields in saved.get("events", ())]
        self._inputs = inputs
        substation_rows = len(setup.substations) * setup.clock.step_s // setup.secondary_step_s
        self._rows_per_step = len(setup.names) + 2 * setup.feeder.node_count + substation_rows
        self._stretches: list[dict[str, pd.DataFrame]] = []  # the tables of each stretch of steps, by name

    @property
    def summary(self) -> dict[str, Any]:
        """The summary of the steps that have been taken so far."""
        execution = {"backend": self.run.backend, "workers": self.run.workers}
        return make_summary(self.run_totals, execution, self._inputs)

    def is_due(self, step: int) -> bool:
        """Return whether the recording before this step should be taken now."""
        recorded_steps = step - self.run.recording.first
        return recorded_steps * self._rows_per_step >= _MOST_ROWS

    def take(self, step: int, states: Saved) -> None:
        """Take the recording before this step. `states` are the simulators' at that step, for a checkpoint."""
        tables = self._drain_recording()
        self._stretches.append(tables)

    def close(self, local: pd.DataFrame | None = None) -> None:
        """Take the last steps. `local` has the sites' accounts without coordination, to compare theirs with."""
        tables = self._drain_recording()
        self._stretches.append(tables)
        accounts = self.run_totals.accounts
        if local is not None and accounts is not None:
            self.run_totals.accounts = accounts.assign(
                local_cost=local.cost, local_net_cost=local.net_cost, gain=local.net_cost - accounts.net_cost
            )

    def tables(self) -> dict[str, Any]:
        """Return the whole tables and the summary, as the fields of `Tables`."""
        fields: dict[str, Any] = {}
        for name in self._stretches[0]:
            fields[name] = concatenate([stretch[name] for stretch in self._stretches])
        fields["accounts"] = self.run_totals.accounts
        fields["summary"] = self.summary
        return fields

    def _drain_recording(self) -> dict[str, pd.DataFrame]:
        """Move the recorded steps and their events into the run's totals, and return their tables."""
        recording = self.run.recording.cut()
        event_log = self.run.event_log
        is_last = recording.end >= self.run_totals.setup.clock.steps
        end = float("inf") if is_last else recording.end
        # The plants may have gone on before a checkpoint was whole, and a resumed run then notes that step again.
        noted = {event.occasion for event in event_log.events}
        logged = [event for event in self._saved_events if event.occasion not in noted] + event_log.events
        self._saved_events = []
        # A resumed run's agents note their first step again.
        events = [event for event in logged if recording.first <= max(event.step, 0) < end]
        event_log.events = [event for event in logged if event.step >= end]
        return self.run_totals.enter(recording, events)


class FolderArchive(Archive):
    """An archive that writes each stretch of steps to a result folder, with a checkpoint to resume from."""

    def __init__(self, setup: Setup, inputs: Mapping[str, str], saved: Saved, scenario: Scenario, folder: Path) -> None:
        add_device_columns(setup, folder, saved)
        super().__init__(setup, inputs, saved)
        self._scenario = scenario
        self._folder = folder
        self._last_write_s = -float("inf")
        self._has_parts = self.run.recording.first > 0
        self._rows: Counter[str] = Counter(saved.get("rows", {}))  # of each table, in all its parts

    def is_due(self, step: int) -> bool:
        """Return whether enough rows have gathered, or enough time has gone by, for another checkpoint."""
        return super().is_due(step) or time.monotonic() > self._last_write_s + _PATIENCE_S

    def take(self, step: int, states: Saved) -> None:
        """Write the recording before this step as parts, then a checkpoint with `states`, and then the summary."""
        if not self._has_parts:
            self._replace_older_result()
        first_step = self.run.recording.first
        tables = self._drain_recording()
        self._write_parts(first_step, tables)
        saved = {"step": step, "states": states, "ledger": self.run_totals.save(), "events": self.run.event_log.events}
        self._write_checkpoint(saved)
        summary = self.summary
        self._write_accounts()
        _write_summary(self._folder, summary)
        self._last_write_s = time.monotonic()

    def close(self, local: pd.DataFrame | None = None) -> None:
        """Take the last steps, and leave a finished result in the folder."""
        first_step = self.run.recording.first
        super().close(local)
        if not self._has_parts:
            save(self._folder, self.tables(), self._scenario)
            return
        last_tables = self._stretches.pop()
        self._write_parts(first_step, last_tables)
        self._write_accounts()
        summary = self.summary
        self._write_checkpoint({"summary": summary})
        finish(self._folder, summary)

    def _replace_older_result(self) -> None:
        """Put this run's scenario and an empty checkpoint in the place of an older result, which stays until now."""
        with draft_folder(self._folder) as draft:
            write_scenario(self._scenario, draft)
            names = RUN_FILES.union(drafted_files(draft))
            add_to_manifest(self._folder, names)
            self._write_checkpoint({})
            remove_outputs(self._folder, spared=[checkpoint.NAME])
            add_to_manifest(self._folder, names)  # again, to strike off what has gone
            publish(draft, self._folder)
        self._has_parts = True

    def _write_checkpoint(self, saved: Saved) -> None:
        checkpoint.write_checkpoint(self._folder, {"inputs": self._inputs, "rows": self._rows} | saved)

    def _write_parts(self, first_step: int, tables: Mapping[str, pd.DataFrame]) -> None:
        """Write each table's part from `first_step` on, after removing what a broken run left beyond its checkpoint."""
        for name, table in tables.items():
            table_folder = self._folder / f"{name}.parquet"
            table_folder.mkdir(exist_ok=True)
            stale_files = set(table_folder.iterdir()) - set(part_files(table_folder, first_step))
            for file in stale_files:
                file.unlink()
            if len(table) or first_step == 0:
                with atomic_write(part_file(table_folder, first_step)) as stream:
                    pq.write_table(_to_arrow(table), stream)
            self._rows[name] += len(table)

    def _write_accounts(self) -> None:
        assert self.run_totals.accounts is not None
        with atomic_write(self._folder / "accounts.parquet") as stream:
            pq.write_table(_to_arrow(self.run_totals.accounts), stream)


def save(folder: Path, tables: Mapping[str, Any], scenario: Scenario) -> None:
    """Write a whole result to a folder at once. `tables` has the fields of `Tables`."""
    with draft_result(folder, tables["summary"]) as draft:
        for name in TABLES:
            pq.write_table(_to_arrow(tables[name]), draft / f"{name}.parquet")
        write_scenario(scenario, draft)


def finish(folder: Path, summary: Mapping[str, Any]) -> None:
    """Write the summary, and join each table's parts into one file. Broken off anywhere, this can be done again."""
    _write_summary(folder, summary)
    for name in TABLES:
        path = folder / f"{name}.parquet"
        joined = joined_file(folder, name)
        if path.is_dir() and not joined.exists():
            _join_parts(part_files(path, summary["steps"]), joined)
        if joined.exists():
            remove(path)
            joined.replace(path)
    remove(folder / checkpoint.NAME)


def _join_parts(files: Sequence[Path], joined: Path) -> None:
    """Write the rows of a table's parts to one file, holding one part at a time."""
    with atomic_write(joined) as stream, pq.ParquetWriter(stream, pq.read_schema(files[0])) as writer:
        for file in files:
            # A run that an earlier release began does without the later columns that cannot be worked out.
            writer.write_table(pq.ParquetFile(file).read(writer.schema.names, use_threads=False))


def _write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    with atomic_write(folder / SUMMARY) as stream:
        stream.write(as_json(summary).encode())


def _to_arrow(table: pd.DataFrame) -> Any:
    """Return a table as Arrow's, in which a column of text stays one even in a part that has no rows."""
    arrow_table = pa.Table.from_pandas(table, preserve_index=False, nthreads=1)
    schema = arrow_table.schema
    fields = [field.with_type(pa.string()) if pa.types.is_null(field.type) else field for field in schema]
    return arrow_table.cast(pa.schema(fields, schema.metadata))
