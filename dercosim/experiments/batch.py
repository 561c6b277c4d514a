"""Runs many scenarios, one after another or side by side on Ray. One that fails does not stop the others."""

import hashlib
import re
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dercosim.coordinator.execution.ray_session import can_start_ray, joined_ray, local_ray
from dercosim.coordinator.execution.ray_workers import ship_plugins
from dercosim.coordinator.execution.workers import cores
from dercosim.experiments.metrics import RunMetrics, run_metrics
from dercosim.models.checkpointing import Saved
from dercosim.runner import check_record, resume_state, run_in_memory, run_into_folder
from dercosim.scenarios.builders.prepare import Setup, prepare
from dercosim.scenarios.keys.scenario import Execution, Scenario
from dercosim.scenarios.loading.document import open_scenario
from dercosim.scenarios.loading.errors import InputError, IssueCollector
from dercosim.storage import checkpoint
from dercosim.storage.archive import save
from dercosim.storage.folder import read_summary, read_table
from dercosim.storage.manifest import RUN_FILES, RUNS
from dercosim.storage.target import claim_folder

_SECONDS_THAT_REPAY_RAY = 60

JobOutcome = RunMetrics | Exception


@dataclass(frozen=True)
class Job:
    """One run of a batch: a checked scenario, and the folder for its result if it has one."""

    scenario: Scenario
    label: str  # of its file, for messages
    once: bool
    folder: Path | None

    @classmethod
    def of(
        cls,
        source: str | Path | Scenario,
        common_settings: Mapping[str, Any],
        case_settings: Mapping[str, Any],
        out: Path | None,
        *,
        once: bool,
    ) -> "Job":
        """Open a scenario with these settings, and raise InputError if a key or value is wrong, before anything runs.

        The job's folder lies under `out`, and is named after the settings that set its case apart.
        """
        scenario, issues = open_scenario(source, {**common_settings, **case_settings})
        check_record(scenario.record, issues)
        issues.raise_any()
        folder = out / RUNS / _folder_name(case_settings) if out else None
        return cls(scenario=scenario, label=source_label(source), once=once, folder=folder)

    def setup(self) -> Setup:
        """Read the scenario's files and prepare the run, or raise InputError."""
        return prepare(self.scenario, IssueCollector(self.label), once=self.once)

    @contextmanager
    def claim(self, folder: Path) -> Iterator[None]:
        """Lock the job's folder, or raise InputError if a run may not be written there."""
        issues = IssueCollector(self.label)
        with ExitStack() as stack:
            with issues.catching("--out"):
                stack.enter_context(claim_folder(folder, RUN_FILES, may_replace=True))
            issues.raise_any()
            yield

    def saved_state(self, setup: Setup, folder: Path) -> Saved:
        """Return the state to resume from. A damaged run begins again, as an error would cost the user all others."""
        return resume_state(setup, folder, IssueCollector(self.label), redo_if_damaged=True)


def source_label(source: str | Path | Scenario) -> str:
    """Return the name under which a scenario appears in messages and summaries."""
    return "scenario" if isinstance(source, Scenario) else str(source)


def _folder_name(case_settings: Mapping[str, Any]) -> str:
    """Return the settings' values as a file name, with a digest that tells apart those that shorten alike."""
    values = " ".join(map(str, case_settings.values()))
    words = re.sub(r"[^A-Za-z0-9.]+", "-", values)[:40].strip("-.")
    digest = hashlib.sha256(repr(dict(case_settings)).encode()).hexdigest()
    return f"{words}-{digest[:6]}"


def run_jobs(
    jobs: Sequence[Job],
    *,
    resume: bool = False,
    before_writing: Callable[[], object] = lambda: None,
    on_done: Callable[[], object] = lambda: None,
) -> list[JobOutcome]:
    """Run the jobs, and return each one's metrics or the error that ended it. Only an error of `--resume` is raised.

    `before_writing` is called for each job that has a folder, once its inputs have been read without error.
    """
    execution = jobs[0].scenario.execution
    workers = execution.workers or cores()
    needs_ray = execution.backend == "ray" or bool(execution.address)
    may_start_ray = execution.backend == "auto" and workers > 1 and can_start_ray()
    waiting = deque(enumerate(jobs))
    outcomes: dict[int, JobOutcome] = {}
    durations_s: list[float] = []

    def keep(index: int, outcome: JobOutcome) -> None:
        if isinstance(outcome, InputError) and outcome.faults[0].key == "--resume":
            raise outcome
        outcomes[index] = outcome
        on_done()

    while waiting:
        if needs_ray or (may_start_ray and _repays_ray(durations_s, len(waiting))):
            for index, outcome in _run_on_ray(waiting, execution, workers, before_writing, resume=resume):
                keep(index, outcome)
        else:
            index, job = waiting.popleft()
            started = time.perf_counter()
            try:
                outcome = _run_here(job, before_writing, resume=resume)
                durations_s.append(time.perf_counter() - started)
            except Exception as error:
                outcome = error
            keep(index, outcome)
    return [outcomes[index] for index in range(len(jobs))]


def _repays_ray(durations_s: Sequence[float], waiting_count: int) -> bool:
    """Return whether the jobs that are left will take long enough to be worth starting Ray for."""
    # The first run is left out of the estimate, as it may have compiled the kernels.
    if waiting_count <= 2 or len(durations_s) < 2:
        return False
    return bool(np.mean(durations_s[1:]) * waiting_count > _SECONDS_THAT_REPAY_RAY)


def _stored_metrics(folder: Path) -> RunMetrics:
    summary = read_summary(folder)
    return run_metrics(summary, read_table(folder, summary, "accounts"))


def _run_here(job: Job, before_writing: Callable[[], object], *, resume: bool) -> RunMetrics:
    """Run one job in this process."""
    setup = job.setup()
    if job.folder is None:
        tables = run_in_memory(setup).tables()
        return run_metrics(tables["summary"], tables["accounts"])
    before_writing()
    with job.claim(job.folder):
        saved = job.saved_state(setup, job.folder) if resume else {}
        run_into_folder(setup, job.scenario, job.folder, saved, lambda steps: None)
        return _stored_metrics(job.folder)


def _is_finished(job: Job, setup: Setup, folder: Path) -> bool:
    with job.claim(folder):
        return bool(job.saved_state(setup, folder)) and not (folder / checkpoint.NAME).exists()


def _run_in_task(setup: Setup) -> dict[str, Any]:
    """Run a set-up on the one core of a Ray task, and return its tables. It needs none of the user's files."""
    execution = setup.scenario.execution.model_copy(update={"backend": "local", "workers": 1, "address": None})
    scenario = setup.scenario.model_copy(update={"execution": execution})
    return run_in_memory(replace(setup, scenario=scenario)).tables()


def _run_on_ray(
    waiting: deque[tuple[int, Job]],
    execution: Execution,
    workers: int,
    before_writing: Callable[[], object],
    *,
    resume: bool,
) -> Iterator[tuple[int, JobOutcome]]:
    """Run all waiting jobs as Ray tasks, at most `workers` at a time, and yield each outcome with its job's index."""
    session: AbstractContextManager[None] = joined_ray(execution.address) if execution.address else local_ray(workers)
    with session:
        import ray

        task = ray.remote(num_cpus=1, max_retries=2)(_run_in_task)
        running: dict[Any, tuple[int, Job]] = {}
        while waiting or running:
            try:
                if waiting and len(running) < workers:
                    index, job = waiting.popleft()
                    setup = job.setup()
                    if job.folder:
                        before_writing()
                    if resume and job.folder and _is_finished(job, setup, job.folder):
                        yield index, _stored_metrics(job.folder)
                    else:
                        ship_plugins()
                        running[task.remote(setup)] = index, job
                else:
                    (ready,), _ = ray.wait(list(running))
                    index, job = running.pop(ready)
                    tables = ray.get(ready)
                    if job.folder:
                        with job.claim(job.folder):
                            save(job.folder, tables, job.scenario)
                    yield index, run_metrics(tables["summary"], tables["accounts"])
            except Exception as error:
                yield index, getattr(error, "cause", error)  # Ray wraps a task's error
