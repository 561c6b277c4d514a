"""A scaling study: one timed plan for each size, number of workers, coordinator and solver."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from dercosim.coordinator.contract import Status
from dercosim.coordinator.execution.workers import cores
from dercosim.coordinator.traits import traits_of
from dercosim.experiments.cost_model import project
from dercosim.experiments.folder import FORMAT_VERSION
from dercosim.experiments.process import ProcessResult, run_command
from dercosim.results.summary import TIME_PARTS, for_json, versions
from dercosim.scenarios.keys.fields import seconds
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.loading.document import write_scenario
from dercosim.scenarios.loading.kinds import label
from dercosim.storage.folder import read_summary

_FIGURES = [
    "sites",
    "rounds",
    "seconds",
    *(f"{part}_seconds" for part in TIME_PARTS),
    "worker_bytes",
    "message_bytes",
    "violation_steps",
]
_NO_LARGE_TABLES = dict.fromkeys(("record.sites", "record.buses", "record.branches", "record.substations"), ())
_BAD_INPUT = 2  # the command's exit status


class ScalingCase(NamedTuple):
    """One plan of a scaling study."""

    coordinator: str
    solver: str
    copies: int
    workers: int

    @property
    def settings(self) -> dict[str, Any]:
        """The scenario's dotted keys that make this case."""
        return {
            "coordinator.kind": self.coordinator,
            "execution.solver": self.solver,
            "grid.copies": self.copies,
            "execution.workers": self.workers,
        }


def make_cases(
    coordinators: Sequence[str], solvers: Sequence[str], copies: Sequence[int], workers: Sequence[int]
) -> list[ScalingCase]:
    """Return every combination. `central` has neither workers nor local solvers, so it has one case for each size."""
    cases = []
    for kind, solver, copy_count, worker_count in product(coordinators, solvers, sorted(copies), sorted(workers)):
        case = ScalingCase(coordinator=kind, solver=solver, copies=copy_count, workers=worker_count)
        if traits_of(kind).is_one_programme:
            case = case._replace(solver="clarabel", workers=1)
        cases.append(case)
    return list(dict.fromkeys(cases))


def run_scaling(
    name: str, scenario: Scenario, cases: Sequence[ScalingCase], cap_s: float, on_done: Callable[[], object]
) -> dict[str, Any]:
    """Time each case, project the times to more workers, and return the fields of a `Scaling`."""
    backend = "local" if scenario.execution.backend == "local" else "ray"
    table, notes = _measure_cases(scenario, cases, backend, cap_s, on_done)
    on_fewest_workers_s = table.groupby(["coordinator", "solver", "copies"]).seconds.transform("first")
    table["speedup"] = on_fewest_workers_s / table.seconds

    is_fitted = table.seconds.notna()
    if table.workers.max() > cores() and not scenario.execution.address:
        is_fitted &= table.workers <= cores()
        notes.append(
            f"Warning: there are more workers than this machine's {cores()} cores, which the cost model leaves out."
        )
    steps = seconds(scenario.time.horizon) // seconds(scenario.time.step)
    projection, projection_notes = project(table[is_fitted], steps)
    summary = {
        "format_version": FORMAT_VERSION,
        "experiment": "scale",
        "scenario": name,
        "backend": backend,
        "cores": cores(),
        "failed": (table.status == "failed").sum(),
        "notes": list(dict.fromkeys(notes + projection_notes)),
        "versions": versions("dercosim", "ray"),
    }
    return {"summary": for_json(summary), "table": table, "projection": projection}


def _measure_cases(
    scenario: Scenario, cases: Sequence[ScalingCase], backend: str, cap_s: float, on_done: Callable[[], object]
) -> tuple[pd.DataFrame, list[str]]:
    """Plan each case in a process of its own, and return a table with a row for each, and the notes."""
    rows = []
    notes = []
    gaps: dict[tuple[str, str, int], float | None] = {}
    with tempfile.TemporaryDirectory(prefix="dercosim-") as scratch:
        write_scenario(scenario.model_copy(update={"audit": None}), Path(scratch))
        for case in cases:
            needs_no_ray = traits_of(case.coordinator).is_one_programme and not scenario.execution.address
            settings = case.settings | {"execution.backend": "local" if needs_no_ray else backend}
            process, summary = _plan(scratch, settings, cap_s)
            row = case._asdict() | {"coordinator": label(case.coordinator), "peak_memory_gb": process.peak_gb}
            if summary is None:
                row["status"], reason = _failure(process, cap_s)
                notes.append(
                    f"Warning: {row['coordinator']} on {case.copies} copies and {case.workers} workers: {reason}."
                )
            else:
                # The plan does not depend on the workers, so one audit serves all their numbers.
                plan_key = case.coordinator, case.solver, case.copies
                if plan_key not in gaps:
                    gaps[plan_key] = _audit_gap(scratch, case._replace(workers=cases[-1].workers), cap_s)
                row |= _figures(summary)
                row["gap"] = gaps[plan_key]
                notes += [f"Note: {note}." for note in summary["notes"]]
            rows.append(row)
            on_done()
    columns = [*ScalingCase._fields, "status", "converged", *_FIGURES, "peak_memory_gb", "gap"]
    return pd.DataFrame(rows, columns=columns).astype(dict.fromkeys([*_FIGURES, "gap"], float)), notes


def _plan(folder: str, settings: Mapping[str, Any], cap_s: float) -> tuple[ProcessResult, dict[str, Any] | None]:
    """Plan the scenario in a folder, and return how the command ended, with its summary if it succeeded."""
    process = run_command(
        ["plan", folder, "--out", f"{folder}/out", "--force"], {**_NO_LARGE_TABLES, **settings}, cap_s
    )
    summary = read_summary(Path(folder, "out")) if process.status == 0 else None
    return process, summary


def _audit_gap(folder: str, case: ScalingCase, cap_s: float) -> float | None:
    """Return a plan's gap to a lower bound. The audit is a run apart, so that it does not count in the memory."""
    _, summary = _plan(folder, case.settings | {"audit.method": "bound"}, cap_s)
    return summary["audit"]["max_gap"] if summary else None


def _failure(process: ProcessResult, cap_s: float) -> tuple[str, str]:
    """Return the status and the reason for a command that gave no plan."""
    if process.status is None:
        return "capped", f"stopped after {cap_s:g} s"
    status = "refused" if process.status == _BAD_INPUT else "failed"
    return status, process.message or f"status {process.status}"


def _figures(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entries of a plan's row that come from its summary."""
    (status,) = summary["statuses"]
    return {
        "status": status,
        "converged": Status(status).converged,
        "sites": sum(summary["sites"].values()),
        "rounds": summary["iterations"]["total"],
        "seconds": summary["coordination_seconds"],
        **{f"{part}_seconds": part_s for part, part_s in summary["seconds"].items()},
        "worker_bytes": summary["worker_bytes"],
        "message_bytes": summary["message_bytes"],
        "violation_steps": summary["violations"]["steps"],
    }
