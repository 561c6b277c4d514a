"""The commands as Python functions."""

import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from tqdm import tqdm

from dercosim.reporting.folder import write_report
from dercosim.results.events import make_events
from dercosim.results.folder import Result, check_target, save
from dercosim.results.study import Study, make_study, save_study
from dercosim.results.summary import make_summary
from dercosim.results.tables import make_tables
from dercosim.scenarios.document import open_scenario
from dercosim.scenarios.errors import Faults
from dercosim.scenarios.inspection import inspect, tabulated
from dercosim.scenarios.schema import Scenario
from dercosim.scenarios.setup import prepare
from dercosim.scenarios.starter import init
from dercosim.scenarios.studies.catalogue import conduct
from dercosim.scenarios.world import simulate

__all__ = ["check", "init", "inspect", "plan", "report", "run", "study"]

Source = str | Path | Scenario
Settings = Mapping[str, Any]


def run(
    scenario: Source = "demo",
    out: str | Path | None = None,
    *,
    settings: Settings | None = None,
    force: bool = False,
    progress: bool = False,
) -> Result:
    """Run the closed loop: coordinate at every step, and apply each plan's first set-points.

    `scenario` is a file, a bundled name or a Scenario, and `settings` overrides its keys by their dotted names.
    With `out`, the result is written to that folder; `force` lets it replace one. Raises InputError on bad input.
    """
    return _execute(scenario, out, settings, once=False, force=force, progress=progress)


def plan(
    scenario: Source = "demo",
    out: str | Path | None = None,
    *,
    settings: Settings | None = None,
    force: bool = False,
    progress: bool = False,
) -> Result:
    """Coordinate one horizon once, and play all of it on the plants. The arguments are those of `run`."""
    return _execute(scenario, out, settings, once=True, force=force, progress=progress)


def check(
    scenario: Source = "demo", *, settings: Settings | None = None, show: Callable[[str], object] | None = None
) -> list[str]:
    """Read a scenario and its files as `run` would. Raises InputError, or returns the notes that a run would carry.

    `show`, such as `print`, is told how each file was read.
    """
    setup = prepare(*open_scenario(scenario, settings or {}), once=False)
    if show:
        for title, facts in setup.readings():
            show(tabulated(title, facts))
    return setup.notes


def study(name: str, out: str | Path | None = None, *, settings: Settings | None = None, force: bool = False) -> Study:
    """Run one of the papers' experiments. `settings` overrides its keys, and `out` and `force` are those of `run`."""
    faults = Faults(name)
    if out is not None:
        with faults.catching("--out"):
            check_target(Path(out), force=force)
    result = make_study(name, *conduct(name, settings or {}, faults))
    if out is not None:
        save_study(result, Path(out))
        write_report(Path(out))
    return result


def report(folder: str | Path) -> Path:
    """Write the report of a result folder again, and return its file."""
    return write_report(Path(folder))


def _execute(
    source: Source, out: str | Path | None, settings: Settings | None, *, once: bool, force: bool, progress: bool
) -> Result:
    scenario, faults = open_scenario(source, settings or {})
    if out is not None:
        with faults.catching("--out"):
            check_target(Path(out), force=force)
    setup = prepare(scenario, faults, once=once)
    pause_s = 0.1 if sys.stderr.isatty() else 5
    with tqdm(
        total=setup.clock.steps, desc="Simulating", unit="step", mininterval=pause_s, disable=not progress
    ) as bar:
        done = simulate(setup, bar.update)
    tables = make_tables(setup, done.recording)
    tables["events"] = make_events(setup, done, tables)
    result = Result(summary=make_summary(setup, done, tables), **tables)
    if out is not None:
        save(result, scenario, Path(out))
        write_report(Path(out), result)
    return result
