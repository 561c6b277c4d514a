"""Whether agents and their planners keep the contract."""

from collections.abc import Generator, Iterator, Mapping
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dercosim.agents.contract import Offer, Schedule, Signal
from dercosim.agents.optimisation.proximal import ProximalSolver
from dercosim.agents.optimisation.solve import SolveError
from dercosim.agents.plugins.device import Device
from dercosim.agents.plugins.guard import PluginError
from dercosim.agents.problem import Problem
from dercosim.coordinator.contract import Ask, Disclose, Network, Plans, Status, Task
from dercosim.coordinator.execution.site_worker import MOST_REPAIRS, SiteWorker
from dercosim.experiments.batch import Job
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.loading import kinds
from dercosim.scenarios.loading.errors import InputError, InvalidInput
from dercosim.scenarios.world.simulation import simulate

_STEPS = 24
_FOLLOWED = 0.02  # share of its flexibility within which an agent must follow its own plan
_SAMPLE = 8  # of the sites that one kernel solves
_PULL = 0.1  # per kWh, at a site's full flexibility
_UNLIKE = "its kernel does not give the optimum of its statement; correct it, or mark its offer as heuristic"


def check_agent(
    kind: str | type,
    parameters: Mapping[str, Any] | None = None,
    *,
    series: Mapping[str, float] | None = None,
    start: str = "2024-06-03",
) -> list[str]:
    """How an agent breaks the contract, over a synthetic day of hours from `start`. `series` are constant."""
    clock = Clock(pd.Timestamp(start, tz="UTC"), "UTC", 3600, _STEPS, _STEPS, 1, history=0, data_end=2 * _STEPS)
    try:
        plugin_spec = kinds.plugin_spec("agents", kinds.with_module_path(kind, [Path.cwd()]), parameters or {})
        device = Device(
            clock, plugin_spec, {name: np.full(clock.data_end, value) for name, value in (series or {}).items()}
        )
        return list(dict.fromkeys(_agent_breaches(device)))
    except (InvalidInput, PluginError) as error:
        return list(error.args)


def _agent_breaches(device: Device) -> Iterator[str]:
    rng = np.random.default_rng(0)
    for step in range(_STEPS):
        buy, probe = rng.uniform(0.1, 0.4, _STEPS), copy(device)
        probe.own = device.copied(step)
        problem = device.pose(probe.own, device.horizon(step, buy, buy - 0.08))
        plan, breaches = _tried(problem, step, rng)
        yield from (breach for _, breach in breaches)
        if plan is None:
            return
        size_kw = problem.offer().flexible_kw.item()
        if repr(probe.save()) != repr(device.save()):
            yield "posing its problem changes the agent; only act may"
        action = device.act(step, buy[:1], buy[:1] - 0.08, plan.p_kw[0, 0], plan.q_kvar[0, 0])
        if abs(action.p_kw - plan.p_kw[0, 0]) + abs(action.q_kvar - plan.q_kvar[0, 0]) > _FOLLOWED * size_kw:
            yield "act does not follow a set-point that its own model allows"
        yield from (
            f"no checkpoint can hold its {name}; use numbers, arrays, lists and dictionaries"
            for name in device.save().get("lost", ())
        )


def check_sites(scenario: str | Path | Scenario = "demo", *, settings: Mapping[str, Any] | None = None) -> list[str]:
    """How the sites of a scenario break the contract in its first steps, whatever their kinds and planners."""
    found: list[str] = []

    class Inspector:
        sees_grid, is_central = False, True

        def __init__(self, network: Network) -> None:
            self.rng = np.random.default_rng(0)

        def coordinate(self, task: Task) -> Generator[Ask | Disclose, Any, Status]:
            problems, first = (yield Disclose()), 0
            for problem in problems:
                rows = np.arange(len(problem))
                if not problem.is_whole:
                    rows = np.sort(self.rng.permutation(rows)[:_SAMPLE])
                _, breaches = _tried(problem.take(rows), task.step, self.rng)
                found.extend(f"{setup.names[first + rows[row]]}: {breach}" for row, breach in breaches)
                first += len(problem)
            yield Ask(None)
            return Status.RULE

    own = {"coordinator": {"kind": Inspector}, "execution": {"backend": "local"}, "market.settlement": "uniform"}
    try:
        setup = Job.of(scenario, settings or {}, own, None, once=False).setup()
        clock = replace(setup.clock, steps=min(setup.clock.steps, setup.clock.replan + 1))
        simulate(replace(setup, clock=clock, audited=frozenset()))
    except (InputError, PluginError) as error:
        found.append(str(error))
    return list(dict.fromkeys(found))


def _tried(problem: Problem, step: int, rng: np.random.Generator) -> tuple[Plans | None, list[tuple[int, str]]]:
    """Its answer to a random signal, and what is wrong at each row."""
    idle = problem.offer()
    sizes = np.maximum([idle.flexible_kw, idle.flexible_kvar], 1e-3)
    targets = [idle.p_kw, idle.q_kvar] + sizes * rng.normal(size=(2, *idle.p_kw.shape))
    signal = Signal(*targets, *(_PULL / sizes + 0 * targets))
    problem.rule()

    (shard := SiteWorker("kernel")).pose([problem])
    plans = first = shard.answer(Ask(signal, exact=False))
    if first.failed.any():
        return None, [(0, f"its model has no solution at step {step}; soften the constraints that it may not meet")]
    for _ in range(MOST_REPAIRS + 1):
        if plans.loose.any():
            plans = shard.answer(Ask(signal))

    def apart(one: Plans | Offer, other: Schedule | Offer) -> Floats:
        """In each site's flexibility."""
        return np.asarray(
            (np.abs(one.p_kw - other.p_kw) + np.abs(one.q_kvar - other.q_kvar)).max(axis=1) / sizes.sum(axis=0)[:, 0]
        )

    issues = {
        "tightened does not make its loose plan exact": plans.failed,
        "it moves more than ten times its flexible_kw; raise that": apart(first, idle) > 10,
        "solving changes its problem, which must be immutable": apart(problem.offer(), idle) > 0,
    }
    try:
        stated = ProximalSolver(problem, "clarabel")(signal)
        issues[_UNLIKE] = ~idle.heuristic & (apart(first, stated) > _FOLLOWED)
    except SolveError as error:
        issues[f"its statement has no solution at step {step} ({error})"] = np.ones(len(problem), dtype=bool)
    return plans, [(row, issue) for issue, rows in issues.items() for row in np.flatnonzero(rows).tolist()]
