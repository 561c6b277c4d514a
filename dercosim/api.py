"""The commands as Python functions."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from dercosim.coordinator.traits import traits_of
from dercosim.experiments import scaling
from dercosim.experiments import sweep as sweeping
from dercosim.outputs import Comparison, Result, Scaling, load
from dercosim.reporting.folder import write_report
from dercosim.runner import check_record, in_memory, into_folder, left_off
from dercosim.scenarios.builders.prepare import prepare
from dercosim.scenarios.keys.scenario import COORDINATORS, Scenario
from dercosim.scenarios.loading.document import open_scenario
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.storage.manifest import RUN_FILES, RUNS, SCALING_FILES, STUDY_FILES, SWEEP_FILES, is_run, own_files
from dercosim.storage.target import check_empty, claim_folder
from dercosim.studies import catalogue
from dercosim.studies.distributed import coordinators as coordinators_study
from dercosim.studies.distributed import lossy_links
from dercosim.studies.result import Study, make_study, save_study
from dercosim.tools.init import init
from dercosim.tools.inspection import format_facts, inspect

__all__ = ["check", "compare", "init", "inspect", "plan", "report", "run", "scale", "study", "sweep"]

Source = str | Path | Scenario
Settings = Mapping[str, Any]

_COMPARED = tuple(kind for kind in COORDINATORS if not traits_of(kind).is_one_programme)  # which is far slower
STUDIES = catalogue.STUDIES | catalogue.by_name(lossy_links, coordinators_study)


def run(
    scenario: Source = "demo",
    out: str | Path | None = None,
    *,
    settings: Settings | None = None,
    force: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Result:
    """Run the closed loop: coordinate at every step, and apply each plan's first set-points.

    `scenario` is a file, a bundled name or a Scenario, and `settings` overrides its keys by their dotted names.
    With `out`, the result is written to that folder as it is made; `force` lets it replace one, and `resume` goes on
    with one that was broken off. Raises InputError on bad input.
    """
    with executed(scenario, out, settings, once=False, force=force, resume=resume, progress=progress) as result:
        return result()


def plan(
    scenario: Source = "demo",
    out: str | Path | None = None,
    *,
    settings: Settings | None = None,
    force: bool = False,
    progress: bool = False,
) -> Result:
    """Coordinate one horizon once, and play all of it on the plants. The arguments are those of `run`."""
    with executed(scenario, out, settings, once=True, force=force, resume=False, progress=progress) as result:
        return result()


def check(
    scenario: Source = "demo", *, settings: Settings | None = None, show: Callable[[str], object] | None = None
) -> list[str]:
    """Read a scenario and its files as `run` would. Raises InputError, or returns the notes that a run would carry.

    `show`, such as `print`, is told how each file was read.
    """
    given, issues = open_scenario(scenario, settings or {})
    check_record(given.record, issues)
    return prepare(
        given, issues, once=False, show=(lambda *reading: show(format_facts(*reading))) if show else None
    ).notes


def study(name: str, out: str | Path | None = None, *, settings: Settings | None = None, force: bool = False) -> Study:
    """Run one of the bundled experiments. `settings` overrides its keys, and `out` and `force` are those of `run`."""
    issues = IssueCollector(name)
    with _holding(out, STUDY_FILES, issues, force=force):
        keys = catalogue.keys_of(name, settings or {}, issues, STUDIES)
        result = make_study(name, dict(settings or {}), STUDIES[name].conduct(keys, issues))
        if out is not None:
            save_study(result, Path(out))
            write_report(Path(out))
    return result


def compare(
    scenario: Source = "demo",
    out: str | Path | None = None,
    *,
    coordinators: Sequence[str | type] = _COMPARED,
    seeds: int | Sequence[int] = 1,
    once: bool = False,
    settings: Settings | None = None,
    force: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Comparison:
    """Run a scenario under each coordinator, with the same draws. The other arguments are those of `sweep`."""
    vary = {"coordinator.kind": coordinators}
    return _sweep(
        "compare", scenario, out, vary, seeds, settings, once=once, force=force, resume=resume, progress=progress
    )


def sweep(
    scenario: Source = "demo",
    out: str | Path | None = None,
    *,
    vary: Mapping[str, Sequence[Any]] | None = None,
    seeds: int | Sequence[int] = 1,
    once: bool = False,
    settings: Settings | None = None,
    force: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Comparison:
    """Run every combination of the values that `vary` lists by dotted key, with each of the seeds.

    A number of seeds counts on from the scenario's own. With `once`, each run is a `plan`. A run that fails is noted in
    the result, and the others go on. The other arguments are those of `run`.
    """
    return _sweep(
        "sweep", scenario, out, vary or {}, seeds, settings, once=once, force=force, resume=resume, progress=progress
    )


def scale(
    scenario: Source = "demo",
    out: str | Path | None = None,
    *,
    copies: Sequence[int] = (8, 16, 32),
    workers: Sequence[int] = (1, 2),
    coordinators: Sequence[str] = ("admm",),
    solvers: Sequence[str] = ("kernel",),
    cap_s: float = 600,
    settings: Settings | None = None,
    force: bool = False,
    progress: bool = False,
) -> Scaling:
    """Time one `plan` for each number of copies of the grid, number of workers, coordinator and local solver.

    Each runs in a process of its own for at most `cap_s` seconds, and on Ray unless the backend is "local".
    """
    given, issues = open_scenario(scenario, settings or {})
    with _holding(out, SCALING_FILES, issues, force=force, source=scenario):
        if not given.grid:
            issues.add("grid", "is missing, and its copies are what is scaled; add it")
        if not (cases := scaling.make_cases(coordinators, solvers, copies, workers)):
            issues.add("--copies", "and the other lists each need a value")
        prepare(given, issues, once=True)
        for case in cases:
            open_scenario(given, case.settings)[1].raise_any()
        with _bar(len(cases), "plan", shown=progress) as bar:
            found = scaling.conduct(_name(scenario), given, cases, cap_s, bar.update)
        if out is not None:
            sweeping.save_experiment(Path(out), **found)
    return Scaling(**found)


def report(folder: str | Path) -> Path:
    """Write the report of a result folder again, and return its file."""
    return write_report(Path(folder))


@contextmanager
def executed(
    source: Source,
    out: str | Path | None,
    settings: Settings | None,
    *,
    once: bool,
    force: bool,
    resume: bool,
    progress: bool,
) -> Iterator[Callable[[], Result]]:
    """Yields how to get the result, whose tables the command line need never hold. Its folder is still locked."""
    scenario, issues = open_scenario(source, settings or {})
    with _holding(out, RUN_FILES, issues, force=force, resume=resume, source=source):
        check_record(scenario.record, issues)
        setup = prepare(scenario, issues, once=once)
        if out is None:
            with _bar(setup.clock.steps, "step", shown=progress) as bar:
                tables = in_memory(setup, bar.update).tables()
            yield lambda: Result(**tables)
            return
        folder = Path(out)
        saved = left_off(setup, folder, issues) if resume else {}
        with _bar(setup.clock.steps, "step", shown=progress) as bar:
            into_folder(setup, scenario, folder, saved, bar.update)
        write_report(folder)
        yield lambda: load(folder)


def _sweep(
    name: str,
    source: Source,
    out: str | Path | None,
    vary: Mapping[str, Sequence[Any]],
    seeds: int | Sequence[int],
    settings: Settings | None,
    *,
    once: bool,
    force: bool,
    resume: bool,
    progress: bool,
) -> Comparison:
    issues, folder = IssueCollector(_name(source)), None if out is None else Path(out)
    with _holding(out, SWEEP_FILES, issues, force=force, resume=resume, source=source):
        if resume and folder and folder.is_dir() and not (folder / RUNS).is_dir():
            with issues.catching("--out"):
                check_empty(folder)
        jobs = sweeping.make_jobs(source, vary, seeds, settings or {}, folder, issues, once=once)
        with _bar(len(jobs), "run", shown=progress) as bar:
            found = sweeping.conduct(name, jobs, folder, bar.update, resume=resume)
        if folder:
            sweeping.save_experiment(folder, **found)
    return Comparison(**found)


def _name(source: Source) -> str:
    return "scenario" if isinstance(source, Scenario) else str(source)


@contextmanager
def _holding(
    out: str | Path | None,
    names: Iterable[str],
    issues: IssueCollector,
    *,
    force: bool,
    resume: bool = False,
    source: Source | None = None,
) -> Iterator[None]:
    """Hold the folder, if there is one. A refusal joins the faults, which the caller raises before it runs anything."""
    with ExitStack() as held:
        if resume and (force or out is None):
            issues.add("--resume", "goes on with the run in a folder; give that folder, and leave --force out")
        elif out is not None:
            with issues.catching("--out"):
                held.enter_context(claim_folder(Path(out), names, may_replace=force or resume))
            if force and isinstance(source, str | Path) and _is_among_runs(Path(source), Path(out)):
                issues.add("--out", f"--force would remove {source} with the sweep in {out}; choose another folder")
        yield


def _is_among_runs(file: Path, out: Path) -> bool:
    runs = filter(is_run, own_files(out))
    return any(file.resolve().is_relative_to((out / run).resolve()) for run in runs)


@contextmanager
def _bar(total: int, unit: str, *, shown: bool) -> Iterator[Any]:
    pause_s = 0.1 if sys.stderr.isatty() else 5
    with tqdm(total=total, desc="Simulating", unit=unit, mininterval=pause_s, disable=not shown) as bar:
        yield bar
