"""Whether a user's agent or coordinator keeps its contract."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dercosim.agents.contract import Signal
from dercosim.agents.guests.guard import PluginError
from dercosim.agents.guests.household import Device, Household
from dercosim.agents.proximal import SolveError
from dercosim.experiments.batch import Job
from dercosim.models.clock import Clock
from dercosim.results.running import in_memory
from dercosim.scenarios import plugins
from dercosim.scenarios.errors import InputError, Refusal
from dercosim.scenarios.wiring import Run
from dercosim.scenarios.world import simulate

_STEPS = 24
_FOLLOWED = 0.02  # share of its flexibility within which an agent must follow its own plan
_OPTIMAL = 2e-3  # share of the turnover


def check_agent(
    kind: str | type,
    parameters: Mapping[str, Any] | None = None,
    *,
    series: Mapping[str, float] | None = None,
    start: str = "2024-06-03",
) -> list[str]:
    """How an agent breaks the contract, over a synthetic day of hours from `start`. `series` are constant."""
    clock = Clock(pd.Timestamp(start, tz="UTC"), "UTC", 3600, _STEPS, _STEPS, 1, history=0, reach=2 * _STEPS)
    try:
        recipe = plugins.recipe("agents", plugins.located(kind, [Path.cwd()]), parameters or {})
        device = Device(clock, recipe, {name: np.full(clock.reach, value) for name, value in (series or {}).items()})
        return list(dict.fromkeys(_agent_breaches(device)))
    except (Refusal, PluginError) as error:
        return list(error.args)


def _agent_breaches(device: Device) -> Iterator[str]:
    rng = np.random.default_rng(0)
    for step in range(_STEPS):
        buy = rng.uniform(0.1, 0.4, _STEPS)
        lodger = device.lodger(step, buy, buy - 0.08)
        problem, before = Household(1.0, buy, buy - 0.08, [], [lodger]), device.save()
        size_kw, idle = lodger.offer.flexible_kw.item(), lodger.offer
        rho = np.full((1, _STEPS), 0.01 / size_kw)
        try:
            plan = problem.kernel()(Signal(idle.p_kw + rng.normal(0, size_kw, _STEPS), idle.q_kvar, rho, rho))
        except SolveError as error:
            yield f"its model has no solution at step {step} ({error}); soften the constraints that it may not meet"
            return
        probe = deepcopy(device)
        probe.own = lodger.agent
        if repr(probe.save()) != repr(before):
            yield "state or rule changes the agent; only act may"
        if np.abs(plan.p_kw - idle.p_kw).max() > 10 * size_kw:
            yield "it moves more than ten times its flexible_kw; raise that"
        action = device.act(step, buy[:1], buy[:1] - 0.08, plan.p_kw[0, 0], plan.q_kvar[0, 0])
        if abs(action.p_kw - plan.p_kw[0, 0]) + abs(action.q_kvar - plan.q_kvar[0, 0]) > _FOLLOWED * size_kw:
            yield "act does not follow a set-point that its own model allows"
        yield from (
            f"no checkpoint can hold its {name}; use numbers, arrays, lists and dictionaries"
            for name in device.save()["lost"]
        )


def check_coordinator(kind: str | type, parameters: Mapping[str, Any] | None = None) -> list[str]:
    """The ways in which a coordinator breaks the contract, around noon on the bundled `congested` feeder."""
    keys = {"coordinator.kind": plugins.located(kind, [Path.cwd()]), "coordinator.parameters": dict(parameters or {})}
    try:
        return list(dict.fromkeys(_coordinator_breaches(keys)))
    except (InputError, PluginError) as error:
        return [str(error)]


class _Watcher:
    """An archive that only looks at the checkpoints."""

    def __init__(self) -> None:
        self.lost: list[str] = []

    def is_due(self, step: int) -> bool:
        return True

    def take(self, step: int, states: dict[str, Any]) -> None:
        saved = states["controller"]
        self.lost += [name for own in (saved, *saved.values()) if isinstance(own, dict) for name in own.get("lost", ())]


def _coordinator_breaches(settings: dict[str, Any]) -> Iterator[str]:
    settings |= {
        "time.start": "2016-05-26T11:00:00",
        "time.duration": "2h",
        "time.horizon": "8h",
        "time.step": "1h",
        "record.checkpoint": "1h",
    }
    setup, lossy = (
        Job.of("congested", settings, own, None, once=False).setup()
        for own in ({"audit.every": "1h"}, {"channel.loss": 0.3})
    )
    first, second = (in_memory(setup).tables() for _ in range(2))
    if not first["sites"].equals(second["sites"]):
        yield "two runs differ; seed its random numbers"
    for warning in first["summary"]["warnings"]:
        if warning["kind"] in ("infeasible", "failed", "round_limit"):
            yield f"on a feeder whose limits can be kept: {warning['what']}"
    if (gap := first["audit"].gap[first["steps"].status == "optimal"].max()) > _OPTIMAL:
        yield f"it calls a plan optimal that is {gap:.2%} of the turnover dearer than the best; return Status.FEASIBLE"
    (run := Run.of(lossy)).archive = watcher = _Watcher()
    simulate(lossy, run)
    yield from (
        f"no checkpoint can hold its {name}; use numbers, arrays, lists and dictionaries" for name in watcher.lost
    )
