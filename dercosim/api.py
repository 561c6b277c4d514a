"""The commands as Python functions."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from dercosim.coordinator.traits import traits_of
from dercosim.experiments.batch import source_label
from dercosim.experiments.folder import save_experiment
from dercosim.experiments.scaling import make_cases, run_scaling
from dercosim.experiments.sweep import make_runs, run_sweep
from dercosim.outputs import Comparison, Result, Scaling, load
from dercosim.reporting.folder import write_report
from dercosim.runner import check_record, resume_state, run_in_memory, run_into_folder
from dercosim.scenarios.builders.prepare import prepare
from dercosim.scenarios.keys.scenario import COORDINATORS, Scenario
from dercosim.scenarios.loading.document import open_scenario
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.storage.manifest import RUN_FILES, RUNS, SCALING_FILES, STUDY_FILES, SWEEP_FILES, is_run, own_files
from dercosim.storage.target import check_empty, claim_folder
from dercosim.studies.catalogue import STUDIES, keys_of
from dercosim.studies.result import Study, make_study, save_study
from dercosim.tools.init import init
from dercosim.tools.inspection import format_facts, inspect

__all__ = [
    "STUDIES",
    "check",
    "compare",
    "executed",
    "init",
    "inspect",
    "plan",
    "report",
    "run",
    "scale",
    "study",
    "sweep",
]

Source = str | Path | Scenario
Settings = Mapping[str, Any]

# A comparison leaves the central programme out by default, as it is far slower.
_COMPARED = tuple(kind for kind in COORDINATORS if not traits_of(kind).is_one_programme)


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
    with executed(scenario, out, settings, once=False, force=force, resume=resume, progress=progress) as get_result:
        return get_result()


def plan(
    scenario: Source = "demo",
    out: str | Path | None = None,
    *,
    settings: Settings | None = None,
    force: bool = False,
    progress: bool = False,
) -> Result:
    """Coordinate one horizon once, and play all of it on the plants. The arguments are those of `run`."""
    with executed(scenario, out, settings, once=True, force=force, resume=False, progress=progress) as get_result:
        return get_result()


def check(
    scenario: Source = "demo", *, settings: Settings | None = None, show: Callable[[str], object] | None = None
) -> list[str]:
    """Read a scenario and its files as `run` would. Raises InputError, or returns the notes that a run would carry.

    `show`, such as `print`, is told how each file was read.
    """
    opened, issues = open_scenario(scenario, settings or {})
    check_record(opened.record, issues)
    show_reading = (lambda *reading: show(format_facts(*reading))) if show else None
    return prepare(opened, issues, once=False, show=show_reading).notes


def study(name: str, out: str | Path | None = None, *, settings: Settings | None = None, force: bool = False) -> Study:
    """Run one of the bundled experiments. `settings` overrides its keys, and `out` and `force` are those of `run`."""
    issues = IssueCollector(name)
    with _claim_output(out, STUDY_FILES, issues, force=force):
        keys = keys_of(name, settings or {}, issues)
        findings = STUDIES[name].run(keys, issues)
        result = make_study(name, dict(settings or {}), findings)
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
    opened, issues = open_scenario(scenario, settings or {})
    with _claim_output(out, SCALING_FILES, issues, force=force, source=scenario):
        if not opened.grid:
            issues.add("grid", "is missing, and its copies are what is scaled; add it")
        cases = make_cases(coordinators, solvers, copies, workers)
        if not cases:
            issues.add("--copies", "and the other lists each need a value")
        prepare(opened, issues, once=True)
        for case in cases:
            _, case_issues = open_scenario(opened, case.settings)
            case_issues.raise_any()
        with _progress_bar(len(cases), "plan", shown=progress) as bar:
            fields = run_scaling(source_label(scenario), opened, cases, cap_s, bar.update)
        if out is not None:
            save_experiment(Path(out), **fields)
    return Scaling(**fields)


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
    """Run a scenario, and yield a function that returns its result while its folder is still locked.

    The command line does not call that function, and so never holds the tables in memory.
    """
    scenario, issues = open_scenario(source, settings or {})
    with _claim_output(out, RUN_FILES, issues, force=force, resume=resume, source=source):
        check_record(scenario.record, issues)
        setup = prepare(scenario, issues, once=once)
        if out is None:
            with _progress_bar(setup.clock.steps, "step", shown=progress) as bar:
                tables = run_in_memory(setup, bar.update).tables()
            yield lambda: Result(**tables)
            return
        folder = Path(out)
        saved = resume_state(setup, folder, issues) if resume else {}
        with _progress_bar(setup.clock.steps, "step", shown=progress) as bar:
            run_into_folder(setup, scenario, folder, saved, bar.update)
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
    """Run a comparison or a sweep. `name` says which of the two, for its summary."""
    issues = IssueCollector(source_label(source))
    folder = None if out is None else Path(out)
    with _claim_output(out, SWEEP_FILES, issues, force=force, resume=resume, source=source):
        if resume and folder and folder.is_dir() and not (folder / RUNS).is_dir():
            with issues.catching("--out"):
                check_empty(folder)
        runs = make_runs(source, vary, seeds, settings or {}, folder, issues, once=once)
        with _progress_bar(len(runs), "run", shown=progress) as bar:
            fields = run_sweep(name, runs, folder, bar.update, resume=resume)
        if folder:
            save_experiment(folder, **fields)
    return Comparison(**fields)


@contextmanager
def _claim_output(
    out: str | Path | None,
    file_names: Iterable[str],
    issues: IssueCollector,
    *,
    force: bool,
    resume: bool = False,
    source: Source | None = None,
) -> Iterator[None]:
    """Lock the output folder, if there is one. Any error joins `issues`, which the caller raises before it runs."""
    with ExitStack() as stack:
        if resume and (force or out is None):
            issues.add("--resume", "goes on with the run in a folder; give that folder, and leave --force out")
        elif out is not None:
            with issues.catching("--out"):
                stack.enter_context(claim_folder(Path(out), file_names, may_replace=force or resume))
            if force and isinstance(source, str | Path) and _is_among_runs(Path(source), Path(out)):
                issues.add("--out", f"--force would remove {source} with the sweep in {out}; choose another folder")
        yield


def _is_among_runs(file: Path, out: Path) -> bool:
    """Return whether a file lies in one of the runs of the sweep in `out`."""
    run_folders = filter(is_run, own_files(out))
    return any(file.resolve().is_relative_to((out / folder).resolve()) for folder in run_folders)


@contextmanager
def _progress_bar(total: int, unit: str, *, shown: bool) -> Iterator[Any]:
    """Yield a progress bar, which is redrawn seldom where it goes to a log rather than a terminal."""
    pause_s = 0.1 if sys.stderr.isatty() else 5
    with tqdm(total=total, desc="Simulating", unit=unit, mininterval=pause_s, disable=not shown) as bar:
        yield bar
