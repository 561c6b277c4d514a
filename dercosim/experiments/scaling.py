"""A scaling study: one plan for each size, number of workers, coordinator and solver, and a cost model of them."""

import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from dercosim.coordinator.contract import Status
from dercosim.coordinator.execution.workers import cores
from dercosim.coordinator.traits import traits_of
from dercosim.experiments.process import measured
from dercosim.experiments.sweep import FORMAT_VERSION
from dercosim.results.summary import PARTS, for_json, versions
from dercosim.scenarios.keys.fields import seconds
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.loading.document import write_scenario
from dercosim.scenarios.loading.kinds import label
from dercosim.storage.folder import read_summary

_FIGURES = [
    "sites",
    "rounds",
    "seconds",
    *(f"{part}_seconds" for part in PARTS),
    "worker_bytes",
    "message_bytes",
    "violation_steps",
]
_PROJECTED_WORKERS = np.array([16, 32, 64, 128, 256, 512, 1000])
_PROJECTION = [
    "coordinator",
    "solver",
    "scaling",
    "sites",
    "workers",
    "projected_seconds",
    *(f"projected_{part}_seconds" for part in PARTS),
]
_SMALL = dict.fromkeys(("record.sites", "record.buses", "record.branches", "record.substations"), ())


class Case(NamedTuple):
    coordinator: str
    solver: str
    copies: int
    workers: int

    @property
    def settings(self) -> dict[str, Any]:
        keys = "coordinator.kind", "execution.solver", "grid.copies", "execution.workers"
        return dict(zip(keys, self, strict=True))


def make_cases(
    coordinators: Sequence[str], solvers: Sequence[str], copies: Sequence[int], workers: Sequence[int]
) -> list[Case]:
    """`central` has neither workers nor local solvers, so it is run once for each size."""
    cases = (Case(*each) for each in product(coordinators, solvers, sorted(copies), sorted(workers)))
    return list(
        dict.fromkeys(
            c._replace(solver="clarabel", workers=1) if traits_of(c.coordinator).is_one_programme else c for c in cases
        )
    )


def conduct(
    name: str, scenario: Scenario, cases: Sequence[Case], cap_s: float, on_done: Callable[[], object]
) -> dict[str, Any]:
    """The fields of Scaling."""
    execution, rows, notes = scenario.execution, [], []
    backend = "local" if execution.backend == "local" else "ray"
    gaps: dict[tuple[Any, ...], float] = {}
    with tempfile.TemporaryDirectory(prefix="dercosim-") as scratch:
        write_scenario(scenario.model_copy(update={"audit": None}), Path(scratch))

        def plan(settings: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
            ended = measured(["plan", scratch, "--out", f"{scratch}/out", "--force"], {**_SMALL, **settings}, cap_s)
            return read_summary(Path(scratch, "out")) if ended.status == 0 else {}, ended

        for case in cases:
            is_central = traits_of(case.coordinator).is_one_programme and not execution.address
            summary, ended = plan(case.settings | {"execution.backend": "local" if is_central else backend})
            row = case._asdict() | {"coordinator": label(case.coordinator), "peak_memory_gb": ended.peak_gb}
            if summary:
                # The plan does not depend on the workers. Its audit is a run apart, so as not to count in the memory.
                if case[:3] not in gaps:
                    audited, _ = plan(case.settings | {"audit.method": "bound", "execution.workers": cases[-1].workers})
                    gaps[case[:3]] = audited.get("audit", {}).get("max_gap")
                row |= _figures(summary) | {"gap": gaps[case[:3]]}
                notes += [f"Note: {note}." for note in summary["notes"]]
            else:
                row["status"] = "capped" if ended.status is None else "refused" if ended.status == 2 else "failed"
                why = (
                    f"stopped after {cap_s:g} s" if ended.status is None else ended.message or f"status {ended.status}"
                )
                notes.append(
                    f"Warning: {row['coordinator']} on {case.copies} copies and {case.workers} workers: {why}."
                )
            rows.append(row)
            on_done()
    columns = [*Case._fields, "status", "converged", *_FIGURES, "peak_memory_gb", "gap"]
    table = pd.DataFrame(rows, columns=columns).astype(dict.fromkeys([*_FIGURES, "gap"], float))
    table["speedup"] = table.groupby(["coordinator", "solver", "copies"]).seconds.transform("first") / table.seconds
    if table.workers.max() > cores() and not execution.address:
        notes.append(
            f"Warning: there are more workers than this machine's {cores()} cores, which the cost model leaves out."
        )
    fitted = table[table.seconds.notna() & ((table.workers <= cores()) | bool(execution.address))]
    steps = seconds(scenario.time.horizon) // seconds(scenario.time.step)
    projection = pd.DataFrame(_projected(fitted, steps, notes), columns=_PROJECTION)
    summary = {
        "format_version": FORMAT_VERSION,
        "experiment": "scale",
        "scenario": name,
        "backend": backend,
        "cores": cores(),
    }
    summary |= {
        "failed": (table.status == "failed").sum(),
        "notes": list(dict.fromkeys(notes)),
        "versions": versions("dercosim", "ray"),
    }
    return {"summary": for_json(summary), "table": table, "projection": projection}


def _figures(summary: Mapping[str, Any]) -> dict[str, Any]:
    (status,) = summary["statuses"]
    return {
        "status": status,
        "converged": Status(status).converged,
        "sites": sum(summary["sites"].values()),
        "rounds": summary["iterations"]["total"],
        "seconds": summary["coordination_seconds"],
        **{f"{part}_seconds": spent for part, spent in summary["seconds"].items()},
        **{name: summary[name] for name in ("worker_bytes", "message_bytes")},
        "violation_steps": summary["violations"]["steps"],
    }


def _terms(sites: Any, workers: Any, steps: int) -> dict[str, np.ndarray]:
    """What each part of a round's time is proportional to. The network step cannot use more workers than steps."""
    sites, workers = np.broadcast_arrays(np.asarray(sites, dtype=float), np.asarray(workers, dtype=float))
    one = np.ones_like(sites)
    terms = {
        "solve": (sites / workers, one),
        "network": (sites / np.minimum(workers, steps), one),
        "serial": (sites, one),
        "transport": (sites, workers, one),
        "clock": (one,),
    }
    return {part: np.column_stack(own) for part, own in terms.items()}


def _projected(table: pd.DataFrame, steps: int, notes: list[str]) -> Iterator[tuple[Any, ...]]:
    """Each part is fitted by non-negative least squares on its relative error."""
    for (coordinator, solver), rows in table[table.rounds > 0].groupby(["coordinator", "solver"], sort=False):
        if min(rows.sites.nunique(), rows.workers.nunique()) < 2:
            notes.append(
                f"Note: {coordinator} with {solver} is not projected, which needs two sizes and two numbers of workers."
            )
            continue
        round_s, seen = (rows.seconds / rows.rounds).to_numpy(), _terms(rows.sites, rows.workers, steps)
        rates = {part: nnls(seen[part] / round_s[:, None], rows[f"{part}_seconds"] / rows.seconds)[0] for part in PARTS}
        error = np.abs(sum(seen[part] @ rates[part] for part in PARTS) / round_s - 1).max()
        notes.append(
            f"Note: the projection for {coordinator} with {solver} is not a measurement. Its model fits "
            f"{len(rows)} plans on at most {rows.workers.max()} workers within {error:.0%}, and takes their rounds "
            "and links to stay as they were."
        )
        largest = rows.sites.max()
        for scaling, sites in (
            ("strong", largest + 0 * _PROJECTED_WORKERS),
            ("weak", largest / rows.workers.max() * _PROJECTED_WORKERS),
        ):
            terms = _terms(sites, _PROJECTED_WORKERS, steps)
            parts_s = np.array([rows.rounds.median() * terms[part] @ rates[part] for part in PARTS]).T
            for count, workers, own in zip(sites, _PROJECTED_WORKERS, parts_s, strict=True):
                yield coordinator, solver, scaling, round(count), workers, own.sum(), *own
