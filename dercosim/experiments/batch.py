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
import pandas as pd

from dercosim.coordinator.execution.ray_session import can_start_ray, joined_ray, local_ray
from dercosim.coordinator.execution.ray_workers import ship_plugins
from dercosim.coordinator.execution.workers import cores
from dercosim.models.checkpointing import Saved
from dercosim.runner import check_record, in_memory, into_folder, left_off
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

Figures = dict[str, Any]


@dataclass(frozen=True)
class Job:
    scenario: Scenario
    label: str  # of its file, for messages
    once: bool
    folder: Path | None

    @classmethod
    def of(
        cls,
        source: str | Path | Scenario,
        common: Mapping[str, Any],
        own: Mapping[str, Any],
        out: Path | None,
        *,
        once: bool,
    ) -> "Job":
        """Raises InputError if a key or value is wrong, before anything has run."""
        scenario, issues = open_scenario(source, {**common, **own})
        check_record(scenario.record, issues)
        issues.raise_any()
        words = re.sub(r"[^A-Za-z0-9.]+", "-", " ".join(map(str, own.values())))[:40].strip("-.")
        name = f"{words}-{hashlib.sha256(repr(dict(own)).encode()).hexdigest()[:6]}"
        return cls(
            scenario, "scenario" if isinstance(source, Scenario) else str(source), once, out and out / RUNS / name
        )

    def setup(self) -> Setup:
        return prepare(self.scenario, IssueCollector(self.label), once=self.once)

    @contextmanager
    def holding(self, folder: Path) -> Iterator[None]:
        issues = IssueCollector(self.label)
        with ExitStack() as held:
            with issues.catching("--out"):
                held.enter_context(claim_folder(folder, RUN_FILES, may_replace=True))
            issues.raise_any()
            yield

    def left_off(self, setup: Setup, folder: Path) -> Saved:
        """One damaged run is made again, as refusing it would cost the user all the others."""
        return left_off(setup, folder, IssueCollector(self.label), redo_if_damaged=True)


def figures(summary: Mapping[str, Any], accounts: pd.DataFrame) -> Figures:
    """What runs are compared by. The last two are lists, which the caller takes out before it makes a table."""
    violations, statuses = summary["violations"], summary["statuses"]
    offered_kwh = accounts.generated_kwh + accounts.curtailed_kwh
    kept = (accounts.generated_kwh / offered_kwh)[offered_kwh > 0]
    own = "total_cost", "bills", "wear_cost", "loss_cost", "losses_kwh", "curtailment_kwh", "peak_loading_percent"
    # A resumed sweep may hold runs that were stored without these.
    later = {name: summary.get(name) for name in ("net_cost", "stock_cost", "shortfall_kwh")}
    later["net_cost_at_export_price"] = None
    if (at_export_price := summary.get("stock_cost_at_export_price")) is not None:
        later["net_cost_at_export_price"] = summary["total_cost"] + at_export_price
    found = {name: summary[name] for name in own} | {
        "violation_steps": violations["steps"],
        "violation_pu": violations["voltage_pu"],
        "overload_kvah": violations["overload_kvah"],
        "fairness": kept.mean() ** 2 / (kept**2).mean() if kept.any() else np.nan,
        "max_gap": summary["audit"]["max_gap"],
        "rounds": summary["iterations"]["total"] / sum(statuses.values()),
        "unconverged_steps": sum(statuses.get(status, 0) for status in ("round_limit", "fallback", "failed")),
        **{name: summary[name] for name in ("messages", "message_bytes", "coordination_seconds")},
        **later,
        "min_vm_pu": summary["min_vm_pu"],
        "max_vm_pu": summary["max_vm_pu"],
    }
    warned = ", ".join(dict.fromkeys(warning["kind"] for warning in summary["warnings"]))
    return {name: np.nan if value is None else float(value) for name, value in found.items()} | {
        "warnings": warned,
        "warning_texts": [warning["what"] for warning in summary["warnings"]],
        "notes": summary["notes"],
    }


def run_jobs(
    jobs: Sequence[Job],
    *,
    resume: bool = False,
    before_writing: Callable[[], object] = lambda: None,
    on_done: Callable[[], object] = lambda: None,
) -> list[Figures | Exception]:
    """`before_writing` is called for each job that has a folder, once its inputs have been read without fault."""
    execution, waiting = jobs[0].scenario.execution, deque(enumerate(jobs))
    workers, done = execution.workers or cores(), dict[int, Figures | Exception]()
    has_ray = execution.backend == "ray" or bool(execution.address)
    may_start = execution.backend == "auto" and workers > 1 and can_start_ray()
    spent_s: list[float] = []
    while waiting:
        # The first run is left out of the estimate, as it may have compiled the kernels.
        if has_ray or (
            may_start and len(waiting) > 2 and np.mean(spent_s[1:] or 0) * len(waiting) > _SECONDS_THAT_REPAY_RAY
        ):
            outcomes = _on_ray(waiting, execution, workers, before_writing, resume=resume)
        else:
            outcomes = _here(*waiting.popleft(), spent_s, before_writing, resume=resume)
        for index, outcome in outcomes:
            if isinstance(outcome, InputError) and outcome.faults[0].key == "--resume":
                raise outcome
            done[index] = outcome
            on_done()
    return [done[index] for index in range(len(jobs))]


def _stored(folder: Path) -> Figures:
    return figures(summary := read_summary(folder), read_table(folder, summary, "accounts"))


def _here(
    index: int, job: Job, spent_s: list[float], before_writing: Callable[[], object], *, resume: bool
) -> Iterator[tuple[int, Figures | Exception]]:
    started = time.perf_counter()
    try:
        setup = job.setup()
        if job.folder:
            before_writing()
            with job.holding(job.folder):
                saved = job.left_off(setup, job.folder) if resume else {}
                into_folder(setup, job.scenario, job.folder, saved, lambda steps: None)
                found = _stored(job.folder)
        else:
            tables = in_memory(setup).tables()
            found = figures(tables["summary"], tables["accounts"])
    except Exception as error:
        yield index, error
    else:
        spent_s.append(time.perf_counter() - started)
        yield index, found


def _is_finished(job: Job, setup: Setup, folder: Path) -> bool:
    with job.holding(folder):
        return bool(job.left_off(setup, folder)) and not (folder / checkpoint.NAME).exists()


def _alone(setup: Setup) -> dict[str, Any]:
    """What a Ray task does. It needs none of the user's files."""
    execution = setup.scenario.execution.model_copy(update={"backend": "local", "workers": 1, "address": None})
    return in_memory(replace(setup, scenario=setup.scenario.model_copy(update={"execution": execution}))).tables()


def _on_ray(
    waiting: deque[tuple[int, Job]],
    execution: Execution,
    workers: int,
    before_writing: Callable[[], object],
    *,
    resume: bool,
) -> Iterator[tuple[int, Figures | Exception]]:
    session: AbstractContextManager[None] = joined_ray(execution.address) if execution.address else local_ray(workers)
    with session:
        import ray

        task, running = ray.remote(num_cpus=1, max_retries=2)(_alone), dict[Any, tuple[int, Job]]()
        while waiting or running:
            try:
                if waiting and len(running) < workers:
                    index, job = waiting.popleft()
                    setup = job.setup()
                    if job.folder:
                        before_writing()
                    if resume and job.folder and _is_finished(job, setup, job.folder):
                        yield index, _stored(job.folder)
                    else:
                        ship_plugins()
                        running[task.remote(setup)] = index, job
                    continue
                (ready,), _ = ray.wait(list(running))
                index, job = running.pop(ready)
                tables = ray.get(ready)
                if job.folder:
                    with job.holding(job.folder):
                        save(job.folder, tables, job.scenario)
                yield index, figures(tables["summary"], tables["accounts"])
            except Exception as error:
                yield index, getattr(error, "cause", error)
