"""Every combination of some keys' values, each with the same seeds, as one tidy table."""

import json
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dercosim.experiments.batch import Job, JobOutcome, run_jobs
from dercosim.experiments.folder import FORMAT_VERSION
from dercosim.experiments.intervals import has_no_effect, interval_table
from dercosim.results.ranking import by_case, list_cases, order_at_export_price
from dercosim.results.summary import for_json, versions
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.loading.errors import InputError, IssueCollector
from dercosim.scenarios.loading.kinds import label
from dercosim.storage.manifest import RUNS, add_to_manifest, remove_outputs

_MOST_RUNS = 10_000


class SweepRun(NamedTuple):
    """One run of a sweep: a value for each varied key, a seed, and the job that runs them."""

    values: dict[str, Any]
    seed: int
    job: Job

    @property
    def case(self) -> str:
        """The name that this run shares with those that differ from it only in their seed."""
        parts = []
        for key, value in self.values.items():
            entry = _table_entry(value)
            parts.append(str(entry) if key == "coordinator.kind" else f"{key} = {entry}")
        return ", ".join(parts) or "as given"

    @property
    def folder(self) -> str:
        """The run's folder within the sweep's, or an empty string if it is not stored."""
        return f"{RUNS}/{self.job.folder.name}" if self.job.folder else ""


def make_runs(
    source: str | Path | Scenario,
    vary: Mapping[str, Sequence[Any]],
    seeds: int | Sequence[int],
    settings: Mapping[str, Any],
    out: Path | None,
    issues: IssueCollector,
    *,
    once: bool,
) -> list[SweepRun]:
    """Return a run for each combination of values and each seed. A number of seeds counts on from the scenario's."""
    _check_sweep(vary, seeds, issues)
    cases = [dict(zip(vary, values, strict=True)) for values in product(*vary.values())]
    if isinstance(seeds, int):
        first_seed = Job.of(source, settings, cases[0], None, once=once).scenario.seed
        seeds = range(first_seed, first_seed + seeds)
    runs = []
    for values, seed in product(cases, seeds):
        job = Job.of(source, settings, values | {"seed": seed}, out, once=once)
        runs.append(SweepRun(values=values, seed=seed, job=job))
    return runs


def _check_sweep(vary: Mapping[str, Sequence[Any]], seeds: int | Sequence[int], issues: IssueCollector) -> None:
    """Raise InputError unless the values and the seeds are lists without repeats, which make not too many runs."""
    for key, values in vary.items():
        if isinstance(values, str | Mapping) or not hasattr(values, "__len__") or not len(values):
            issues.add(key, "needs a list of values, such as [0, 0.1, 0.2]")
        elif key == "seed":
            issues.add(key, "is varied by --seeds")
        elif len({_table_entry(value) for value in values}) < len(values):
            issues.add(key, "has a value twice; remove one")
    seed_count = seeds if isinstance(seeds, int) else len(seeds)
    repeats_a_seed = not isinstance(seeds, int) and len(set(seeds)) < seed_count
    if seed_count < 1 or repeats_a_seed:
        issues.add("--seeds", "must be a count of at least 1, or a list of different seeds")
    issues.raise_any()
    run_count = seed_count * int(np.prod([len(values) for values in vary.values()]))
    if run_count > _MOST_RUNS:
        issues.add("--vary", f"makes {run_count:,} runs, and the limit is {_MOST_RUNS:,}; split the sweep")
        issues.raise_any()


def run_sweep(
    name: str, runs: Sequence[SweepRun], out: Path | None, on_done: Callable[[], object], *, resume: bool
) -> dict[str, Any]:
    """Make the runs, and return the fields of a `Comparison`. If the input of every run is wrong, raise InputError."""

    @cache
    def begin_once() -> None:
        """Clear the folder. An older result gives way only when a run can start, so that bad input loses nothing."""
        assert out is not None
        if not resume:
            add_to_manifest(out, [])
            remove_outputs(out)
        add_to_manifest(out, [run.folder for run in runs])
        (out / RUNS).mkdir(exist_ok=True)

    outcomes = run_jobs([run.job for run in runs], resume=resume, before_writing=begin_once, on_done=on_done)
    input_errors = [outcome for outcome in outcomes if isinstance(outcome, InputError)]
    if len(input_errors) == len(outcomes):
        raise input_errors[0]

    varied_keys = list(runs[0].values)
    run_table = pd.DataFrame([_row(run, outcome) for run, outcome in zip(runs, outcomes, strict=True)])
    run_table = run_table.astype({key: str for key in varied_keys if run_table[key].dtype == object})
    warnings = _run_warnings(runs, outcomes)
    for key in varied_keys:
        if has_no_effect(key, varied_keys, run_table):
            warnings.append(f"{key} had no effect: its values all gave the same figures.")
    remarks = [f"Warning: {warning}" for warning in warnings]
    remarks += [f"Note: {note}." for note in _notes(run_table, outcomes)]
    summary = {
        "format_version": FORMAT_VERSION,
        "experiment": name,
        "scenario": runs[0].job.label,
        "currency": runs[0].job.scenario.currency,
        "seeds": run_table.seed.unique().tolist(),
        "runs": len(run_table),
        "failed": (run_table.error != "").sum(),
        "notes": list(dict.fromkeys(remarks)),
        "versions": versions("dercosim"),
    }
    return {"summary": for_json(summary), "table": interval_table(run_table, varied_keys), "runs": run_table}


def _row(run: SweepRun, outcome: JobOutcome) -> dict[str, Any]:
    """Return a run's row in the table `runs`. That of a run that failed has its error and no metrics."""
    row = {"case": run.case}
    row |= {key: _table_entry(value) for key, value in run.values.items()}
    row["seed"] = _table_entry(run.seed)
    if isinstance(outcome, Exception):
        row["error"] = _error_text(outcome)
    else:
        row |= outcome.columns
        row["error"] = ""
    row["folder"] = run.folder
    return row


def _run_warnings(runs: Sequence[SweepRun], outcomes: Sequence[JobOutcome]) -> list[str]:
    """Return a warning for each failed or unconverged run, then the runs' own with the cases that had each."""
    warnings = []
    cases_by_warning: dict[str, list[str]] = defaultdict(list)
    for run, outcome in zip(runs, outcomes, strict=True):
        if isinstance(outcome, Exception):
            warnings.append(f"{run.case} failed with the seed {run.seed}: {_error_text(outcome)}")
            continue
        for text in outcome.warning_texts:
            cases_by_warning[text].append(run.case)
        if outcome.metrics["unconverged_steps"] > 0:
            warnings.append(f"{run.case} did not converge in every step.")
    return warnings + [f"{text} ({list_cases(dict.fromkeys(cases))})." for text, cases in cases_by_warning.items()]


def _notes(run_table: pd.DataFrame, outcomes: Sequence[JobOutcome]) -> list[str]:
    """Return the runs' notes, after one that says so if the export price would rank the cases otherwise."""
    other_order = order_at_export_price(by_case(run_table))
    notes = [other_order] if other_order else []
    for outcome in outcomes:
        if not isinstance(outcome, Exception):
            notes += outcome.notes
    return notes


def _error_text(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _table_entry(value: Any) -> Any:
    """Return a key's value as a table holds it: a number as it is, a kind by its name, and anything else as JSON."""
    if isinstance(value, type | str):
        return label(value)
    if isinstance(value, int | float | np.number):
        return value
    return json.dumps(value, default=str)
