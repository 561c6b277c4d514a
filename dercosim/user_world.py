"""A scenario's simulators in a mosaik world that the user owns."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mosaik

from dercosim.outputs import Result
from dercosim.runner import check_record, local_accounts
from dercosim.scenarios.builders.prepare import prepare
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.loading.document import open_scenario
from dercosim.scenarios.world.external import attach_simulators
from dercosim.scenarios.world.wiring import wire
from dercosim.scenarios.world.workers import start_workers
from dercosim.storage.archive import Archive


@dataclass(frozen=True)
class Attached:
    """A scenario's entities in the user's world, and its result. docs/mosaik.md lists the entities' attributes."""

    sites: Mapping[str, Any]  # entities by the sites' names, as is the next
    orders: Mapping[str, Any]
    until: int  # the world must run this long
    _archive: Archive

    def result(self) -> Result:
        """The scenario's result, once the world has run."""
        archive = self._archive
        setup = archive.run_totals.setup
        steps_done = archive.run.recording.end
        if steps_done < setup.clock.steps:
            raise RuntimeError(f"the world ran {steps_done} of {setup.clock.steps} steps; run it until {self.until}")
        if archive.run.recording.meters:
            archive.close(local_accounts(setup))
        return Result(**archive.tables())


@contextmanager
def attach(
    world: mosaik.World, scenario: str | Path | Scenario, *, settings: Mapping[str, Any] | None = None
) -> Iterator[Attached]:
    """Start a scenario's simulators in a world. Run the world inside the `with` block, where their workers live."""
    opened, issues = open_scenario(scenario, settings or {})
    async_world = world._async_world
    needed = opened.coordinator.max_rounds + 10
    if async_world.use_cache or async_world.time_resolution != 1 or async_world.max_loop_iterations < needed:
        issues.add(
            "world", f"must be made with cache=False, time_resolution=1 and max_loop_iterations of at least {needed}"
        )
    check_record(opened.record, issues)
    setup = prepare(opened, issues, once=False)
    archive = Archive(setup, {}, {})
    with start_workers(setup, archive.run.backend, archive.run.workers) as pools:
        until, ports = wire(world, setup, archive.run, pools, lambda: None, has_ports=True)
        attach_simulators(world, opened.simulators, ports)
        yield Attached(sites=ports.sites, orders=ports.orders, until=until, _archive=archive)
