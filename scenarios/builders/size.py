"""Refuses, before any work, a scenario that is too large."""

from contextlib import suppress
from pathlib import Path

import psutil

from dercosim.coordinator.methods import central
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.loading.kinds import label, loadable

# A cell is one site or bus in one step.
MOST_PLANNED_CELLS = 50_000_000
MOST_SERIES_CELLS = 500_000_000
_BYTES_A_PLANNED_CELL = 700
_BYTES_A_SERIES_CELL = 40


def memory_bytes() -> int:
    """What this machine has, or what this process's container allows."""
    limits = [int(psutil.virtual_memory().total)]
    for file in "memory.max", "memory/memory.limit_in_bytes":
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return min(limits)


def check_size(scenario: Scenario, inputs: Inputs) -> None:
    issues, parts = inputs.issues, inputs.grids.read
    listed = len(scenario.prosumers) + len(scenario.producers) + len(scenario.agents)
    count = listed * max((part.keys.copies for part in parts), default=1)
    for part in parts:
        tables = "bus", *(("load", "sgen", "storage") if part.keys.background else ("load",) * bool(scenario.fleet))
        count += part.keys.copies * sum(len(part.file.net[table]) for table in tables)
    horizon = min(inputs.clock.horizon, inputs.clock.data_end)
    for key, steps, most, each, cure in (
        (
            "time.horizon",
            horizon,
            MOST_PLANNED_CELLS,
            _BYTES_A_PLANNED_CELL,
            "shorten it, lengthen time.step, or run the feeders apart",
        ),
        ("time.duration", len(inputs.zero), MOST_SERIES_CELLS, _BYTES_A_SERIES_CELL, "shorten the run"),
    ):
        if count * steps > most:
            size = f"{count:,} sites and buses over {steps:,} steps pass the limit of {most:,} in all"
            issues.add(key, f"{size}, and would need about {count * steps * each / 1e9:,.0f} GB; {cure}")
            issues.raise_any()
    if (needed := count * horizon * central.BYTES_A_CELL) > (memory := memory_bytes()):
        issue = f"needs about {needed / 1e9:,.1f} GB for {count:,} sites and buses, and there are {memory / 1e9:,.1f}"
        if issubclass(loadable("coordinators", kind := scenario.coordinator.kind) or object, central.Central):
            issues.add("coordinator.kind", f'"{label(kind)}" {issue}; use "admm", which finds the same plan')
            issues.raise_any()
        if scenario.audit and scenario.audit.method == "central":
            issues.add("audit.method", f'"central" {issue}; use "bound"')
            issues.raise_any()
