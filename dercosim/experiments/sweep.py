"""Every combination of some keys' values, each with the same seeds, as one tidy table."""

import json
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from dercosim.experiments.batch import Figures, Job, run_jobs
from dercosim.reporting.folder import write_report
from dercosim.results.ranking import by_case, listed, order_at_export_price
from dercosim.results.summary import for_json, versions
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.loading.errors import InputError, IssueCollector
from dercosim.scenarios.loading.kinds import label
from dercosim.storage.folder import as_csv
from dercosim.storage.manifest import RUNS, declare, is_run, own_files, remove_outputs
from dercosim.storage.target import draft_result

FORMAT_VERSION = 1
_MOST_RUNS = 10_000
_CONFIDENCE = 0.95
_ROUNDING = 1e-7


def make_jobs(
    source: str | Path | Scenario,
    vary: Mapping[str, Sequence[Any]],
    seeds: int | Sequence[int],
    settings: Mapping[str, Any],
    out: Path | None,
    issues: IssueCollector,
    *,
    once: bool,
) -> list[tuple[dict[str, Any], Job]]:
    """A number of seeds counts on from the scenario's own."""
    for key, values in vary.items():
        if isinstance(values, str | Mapping) or not hasattr(values, "__len__") or not len(values):
            issues.add(key, "needs a list of values, such as [0, 0.1, 0.2]")
        elif key == "seed" or len({_shown(value) for value in values}) < len(values):
            issues.add(key, "is varied by --seeds" if key == "seed" else "has a value twice; remove one")
    count = seeds if isinstance(seeds, int) else len(seeds)
    if count < 1 or (not isinstance(seeds, int) and len(set(seeds)) < count):
        issues.add("--seeds", "must be a count of at least 1, or a list of different seeds")
    issues.raise_any()
    if (count := count * int(np.prod([len(values) for values in vary.values()]))) > _MOST_RUNS:
        issues.add("--vary", f"makes {count:,} runs, and the limit is {_MOST_RUNS:,}; split the sweep")
        issues.raise_any()
    cases = [dict(zip(vary, values, strict=True)) for values in product(*vary.values())]
    if isinstance(seeds, int):
        first = Job.of(source, settings, cases[0], None, once=once).scenario.seed
        seeds = range(first, first + seeds)
    return [
        (own := case | {"seed": seed}, Job.of(source, settings, own, out, once=once))
        for case in cases
        for seed in seeds
    ]


def conduct(
    name: str,
    jobs: Sequence[tuple[dict[str, Any], Job]],
    out: Path | None,
    on_done: Callable[[], object],
    *,
    resume: bool,
) -> dict[str, Any]:
    """The fields of Comparison."""

    @cache
    def begin_once() -> None:
        """An older result gives way only when a run can start, so that bad input loses nothing."""
        assert out is not None
        run_names = [f"{RUNS}/{job.folder.name}" for _, job in jobs if job.folder]
        if not resume:
            declare(out, [])
            remove_outputs(out)
        declare(out, run_names)
        (out / RUNS).mkdir(exist_ok=True)

    outcomes = run_jobs([job for _, job in jobs], resume=resume, before_writing=begin_once, on_done=on_done)
    if all(isinstance(outcome, InputError) for outcome in outcomes) and isinstance(outcomes[0], InputError):
        raise outcomes[0]
    keys = [key for key in jobs[0][0] if key != "seed"]
    rows = []
    warnings = []
    notes = []
    cases_by_warning: dict[str, list[str]] = defaultdict(list)
    for (own, job), outcome in zip(jobs, outcomes, strict=True):
        case = _case_name(own, keys)
        if isinstance(outcome, Exception):
            found: Figures = {"error": f"{type(outcome).__name__}: {outcome}"}
            warnings.append(f"{case} failed with the seed {own['seed']}: {found['error']}")
        else:
            found = outcome | {"error": ""}
            notes += found.pop("notes")
            for text in found.pop("warning_texts"):
                cases_by_warning[text].append(case)
            if found["unconverged_steps"] > 0:
                warnings.append(f"{case} did not converge in every step.")
        folder = f"{RUNS}/{job.folder.name}" if job.folder else ""
        rows.append({"case": case} | {key: _shown(value) for key, value in own.items()} | found | {"folder": folder})
    runs = pd.DataFrame(rows)
    runs = runs.astype({key: str for key in keys if runs[key].dtype == object})
    warnings += [f"{text} ({listed(dict.fromkeys(cases))})." for text, cases in cases_by_warning.items()]
    warnings += [
        f"{key} had no effect: its values all gave the same figures." for key in keys if _has_no_effect(key, keys, runs)
    ]
    if other_order := order_at_export_price(by_case(runs)):
        notes.insert(0, other_order)
    remarks = [f"Warning: {warning}" for warning in warnings] + [f"Note: {note}." for note in notes]
    first = jobs[0][1]
    summary = {
        "format_version": FORMAT_VERSION,
        "experiment": name,
        "scenario": first.label,
        "currency": first.scenario.currency,
        "seeds": runs.seed.unique().tolist(),
        "runs": len(runs),
        "failed": (runs.error != "").sum(),
        "notes": list(dict.fromkeys(remarks)),
        "versions": versions("dercosim"),
    }
    return {"summary": for_json(summary), "table": _tidy(runs, keys), "runs": runs}


def _case_name(own: Mapping[str, Any], keys: Sequence[str]) -> str:
    parts = [str(_shown(own[key])) if key == "coordinator.kind" else f"{key} = {_shown(own[key])}" for key in keys]
    return ", ".join(parts) or "as given"


def _has_no_effect(key: str, keys: list[str], runs: pd.DataFrame) -> bool:
    """Whether runs that differ only in this key have the same figures, apart from how long they took."""
    if runs[key].nunique() < 2 or (runs.error != "").any():
        return False
    metrics = _metrics(runs, keys).drop("coordination_seconds").tolist()
    others = [other for other in keys if other != key]
    first = runs.groupby([*others, "seed"], dropna=False)[metrics].transform("first")
    is_same = np.isclose(runs[metrics], first, rtol=_ROUNDING, atol=_ROUNDING)
    return bool((is_same | runs[metrics].isna()).all(axis=None))


def _metrics(runs: pd.DataFrame, keys: list[str]) -> "pd.Index[str]":
    return runs.drop(columns=["case", *keys, "seed"]).select_dtypes(float).columns


def _shown(value: Any) -> Any:
    if isinstance(value, type | str):
        return label(value)
    return value if isinstance(value, int | float | np.number) else json.dumps(value, default=str)


def _tidy(runs: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The difference from the first case is taken seed by seed, which cancels what the draws have in common."""
    metrics = _metrics(runs, keys)
    cases, rows = runs.set_index("seed").groupby("case", sort=False), []
    first = cases.get_group(runs.case[0])
    for case, own in cases:
        for metric in metrics:
            values = dict(zip(("mean", "low", "high"), _interval(own[metric]), strict=True))
            values |= zip(
                ("difference", "difference_low", "difference_high"), _interval(own[metric] - first[metric]), strict=True
            )
            rows.append({"case": case, **own[keys].iloc[0], "metric": metric, "seeds": own[metric].count(), **values})
    columns = [
        "case",
        *keys,
        "metric",
        "seeds",
        "mean",
        "low",
        "high",
        "difference",
        "difference_low",
        "difference_high",
    ]
    return pd.DataFrame(rows, columns=columns)


def _interval(values: "pd.Series[float]") -> tuple[float, float, float]:
    """By Student's t. One value has none."""
    count, mean = values.count(), values.mean()
    half = stats.t.ppf((1 + _CONFIDENCE) / 2, count - 1) * values.std() / np.sqrt(count) if count > 1 else np.nan
    return mean, mean - half, mean + half


def save_experiment(folder: Path, summary: dict[str, Any], **tables: pd.DataFrame) -> None:
    runs = list(filter(is_run, own_files(folder))) if "runs" in tables else []
    with draft_result(folder, summary | {"tables": list(tables)}, spared=runs) as draft:
        for name, table in tables.items():
            table.to_parquet(draft / f"{name}.parquet", index=False)
            (draft / f"{name}.csv").write_text(as_csv(table), encoding="utf-8", newline="")
    write_report(folder)
