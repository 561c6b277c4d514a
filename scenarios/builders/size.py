"""Refuses, before any work, a scenario that is too large."""

import math
from contextlib import suppress
from pathlib import Path

import psutil

from dercosim.coordinator.methods import central
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.scenarios.loading.kinds import find_or_none, label

# A cell is one site or bus in one step.
MOST_PLANNED_CELLS = 50_000_000
MOST_SERIES_CELLS = 500_000_000
_BYTES_A_PLANNED_CELL = 700
_BYTES_A_SERIES_CELL = 40


def memory_bytes() -> int:
    """The memory that this machine has, or that this process's container allows if that is less."""
    limits = [int(psutil.virtual_memory().total)]
    for file in "memory.max", "memory/memory.limit_in_bytes":
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return min(limits)


def check_size(scenario: Scenario, inputs: Inputs) -> None:
    """Raise InputError at once if the plans, the series or a central programme would be too large."""
    issues = inputs.issues
    count = _site_and_bus_count(scenario, inputs)
    horizon = min(inputs.clock.horizon, inputs.clock.data_end)
    series_steps = len(inputs.zero)
    if count * horizon > MOST_PLANNED_CELLS:
        excess = _excess_text(count, horizon, MOST_PLANNED_CELLS, _BYTES_A_PLANNED_CELL)
        issues.add("time.horizon", f"{excess}; shorten it, lengthen time.step, or run the feeders apart")
        issues.raise_any()
    if count * series_steps > MOST_SERIES_CELLS:
        excess = _excess_text(count, series_steps, MOST_SERIES_CELLS, _BYTES_A_SERIES_CELL)
        issues.add("time.duration", f"{excess}; shorten the run")
        issues.raise_any()
    _check_central_memory(scenario, count, horizon, issues)


def _site_and_bus_count(scenario: Scenario, inputs: Inputs) -> int:
    """An upper bound on the number of sites and buses, those of the feeders' copies included."""
    instances = inputs.grids.read
    listed_sites = len(scenario.prosumers) + len(scenario.producers) + len(scenario.agents)
    count = listed_sites * max((instance.keys.copies for instance in instances), default=1)
    device_tables = (scenario.fleet.vehicles, scenario.fleet.heat_pumps) if scenario.fleet else ()
    devices_a_load = sum(table.share for table in device_tables if table)
    for instance in instances:
        tables = ["bus"]
        if instance.keys.background:
            tables += ["load", "sgen", "storage"]
        elif scenario.fleet:
            tables.append("load")
        count += instance.keys.copies * sum(len(instance.file.net[table]) for table in tables)
        count += instance.keys.copies * math.ceil(devices_a_load * len(instance.file.net.load))
    return count


def _excess_text(count: int, steps: int, most_cells: int, cell_bytes: int) -> str:
    size = f"{count:,} sites and buses over {steps:,} steps pass the limit of {most_cells:,} in all"
    return f"{size}, and would need about {count * steps * cell_bytes / 1e9:,.0f} GB"


def _check_central_memory(scenario: Scenario, count: int, horizon: int, issues: IssueCollector) -> None:
    """Check that a central programme fits in memory, if the coordinator or the audit solves one."""
    needed_bytes = count * horizon * central.BYTES_A_CELL
    available_bytes = memory_bytes()
    if needed_bytes <= available_bytes:
        return
    need = f"needs about {needed_bytes / 1e9:,.1f} GB for {count:,} sites and buses"
    issue = f"{need}, and there are {available_bytes / 1e9:,.1f}"
    kind = scenario.coordinator.kind
    coordinator_class = find_or_none("coordinators", kind)
    if coordinator_class and issubclass(coordinator_class, central.Central):
        issues.add("coordinator.kind", f'"{label(kind)}" {issue}; use "admm", which finds the same plan')
        issues.raise_any()
    if scenario.audit and scenario.audit.method == "central":
        issues.add("audit.method", f'"central" {issue}; use "bound"')
        issues.raise_any()
