"""Whether a coordinator keeps its contract."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from dercosim.agents.plugins.guard import PluginError
from dercosim.experiments.batch import Job
from dercosim.runner import run_in_memory
from dercosim.scenarios.loading import kinds
from dercosim.scenarios.loading.errors import InputError
from dercosim.scenarios.world.simulation import simulate
from dercosim.scenarios.world.wiring import Run

_OPTIMAL = 2e-3  # share of the turnover


def check_coordinator(kind: str | type, parameters: Mapping[str, Any] | None = None) -> list[str]:
    """The ways in which a coordinator breaks the contract, around noon on the bundled `congested` feeder."""
    keys = {
        "coordinator.kind": kinds.with_module_path(kind, [Path.cwd()]),
        "coordinator.parameters": dict(parameters or {}),
    }
    try:
        return list(dict.fromkeys(_contract_violations(keys)))
    except (InputError, PluginError) as error:
        return [str(error)]


class _LostStateSink:
    """A RecordingSink that stores nothing, and notes which of the coordinator's attributes no checkpoint can hold."""

    def __init__(self) -> None:
        self.lost: list[str] = []

    def is_due(self, step: int) -> bool:
        return True

    def take(self, step: int, states: dict[str, Any]) -> None:
        saved = states["controller"]
        # A coordinator that sees the grid has a state for each of its loss weights.
        for state in (saved, *saved.values()):
            if isinstance(state, dict):
                self.lost += state.get("lost", ())


def _contract_violations(settings: dict[str, Any]) -> Iterator[str]:
    """Run the coordinator twice with an audit and once over a lossy channel, and yield what goes wrong."""
    settings |= {
        "time.start": "2016-05-26T11:00:00",
        "time.duration": "2h",
        "time.horizon": "8h",
        "time.step": "1h",
        "record.checkpoint": "1h",
    }
    audited = Job.of("congested", settings, {"audit.every": "1h"}, None, once=False).setup()
    lossy = Job.of("congested", settings, {"channel.loss": 0.3}, None, once=False).setup()
    first = run_in_memory(audited).tables()
    second = run_in_memory(audited).tables()
    if not first["sites"].equals(second["sites"]):
        yield "two runs differ; seed its random numbers"
    for warning in first["summary"]["warnings"]:
        if warning["kind"] in ("infeasible", "failed", "round_limit"):
            yield f"on a feeder whose limits can be kept: {warning['what']}"
    gap = first["audit"].gap[first["steps"].status == "optimal"].max()
    if gap > _OPTIMAL:
        yield f"it calls a plan optimal that is {gap:.2%} of the turnover dearer than the best; return Status.FEASIBLE"
    sink = _LostStateSink()
    run = Run.of(lossy)
    run.archive = sink
    simulate(lossy, run)
    for name in sink.lost:
        yield f"no checkpoint can hold its {name}; use numbers, arrays, lists and dictionaries"
