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
from dercosim.coordinator.contract import Ask, Disclose, Plans, Status, Task
from dercosim.coordinator.execution.site_worker import MOST_REPAIRS, SiteWorker, problem_rows
from dercosim.coordinator.network import Network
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
    clock = Clock(
        start=pd.Timestamp(start, tz="UTC"),
        zone="UTC",
        step_s=3600,
        steps=_STEPS,
        horizon=_STEPS,
        replan=1,
        history=0,
        data_end=2 * _STEPS,
    )
    try:
        plugin_spec = kinds.plugin_spec("agents", kinds.with_module_path(kind, [Path.cwd()]), parameters or {})
        constant_series = {name: np.full(clock.data_end, value) for name, value in (series or {}).items()}
        device = Device(clock, plugin_spec, constant_series)
        return list(dict.fromkeys(_agent_violations(device)))
    except (InvalidInput, PluginError) as error:
        return list(error.args)


def _agent_violations(device: Device) -> Iterator[str]:
    """Have an agent plan and act in each step under random prices, and yield what goes wrong."""
    rng = np.random.default_rng(0)
    for step in range(_STEPS):
        buy = rng.uniform(0.1, 0.4, _STEPS)
        sell = buy - 0.08
        probe = copy(device)
        probe.own = device.copied(step)
        problem = device.pose(probe.own, device.horizon(step, buy, sell))
        plans, violations = _try_problem(problem, step, rng)
        for _, violation in violations:
            yield violation
        if plans is None:
            return
        size_kw = problem.offer().flexible_kw.item()
        if repr(probe.save()) != repr(device.save()):
            yield "posing its problem changes the agent; only act may"
        order_kw = plans.p_kw[0, 0]
        order_kvar = plans.q_kvar[0, 0]
        action = device.act(step, buy[:1], sell[:1], order_kw, order_kvar)
        if abs(action.p_kw - order_kw) + abs(action.q_kvar - order_kvar) > _FOLLOWED * size_kw:
            yield "act does not follow a set-point that its own model allows"
        for name in device.save().get("lost", ()):
            yield f"no checkpoint can hold its {name}; use numbers, arrays, lists and dictionaries"


def check_sites(scenario: str | Path | Scenario = "demo", *, settings: Mapping[str, Any] | None = None) -> list[str]:
    """How the sites of a scenario break the contract in its first steps, whatever their kinds and planners."""
    found: list[str] = []

    class Inspector:
        """A central coordinator that tries the problems it is shown, and then leaves the sites to their rules."""

        sees_grid = False
        is_central = True

        def __init__(self, network: Network) -> None:
            self.rng = np.random.default_rng(0)

        def coordinate(self, task: Task) -> Generator[Ask | Disclose, Any, Status]:
            problems = yield Disclose()
            for problem, span in zip(problems, problem_rows(problems), strict=True):
                rows = np.arange(len(problem))
                if not problem.is_whole:
                    rows = np.sort(self.rng.permutation(rows)[:_SAMPLE])
                _, violations = _try_problem(problem.take(rows), task.step, self.rng)
                found.extend(f"{setup.names[span.start + rows[row]]}: {violation}" for row, violation in violations)
            yield Ask(None)
            return Status.RULE

    changes = {"coordinator": {"kind": Inspector}, "execution": {"backend": "local"}, "market.settlement": "uniform"}
    try:
        setup = Job.of(scenario, settings or {}, changes, None, once=False).setup()
        clock = replace(setup.clock, steps=min(setup.clock.steps, setup.clock.replan + 1))
        simulate(replace(setup, clock=clock, audited=frozenset()))
    except (InputError, PluginError) as error:
        found.append(str(error))
    return list(dict.fromkeys(found))


def _try_problem(problem: Problem, step: int, rng: np.random.Generator) -> tuple[Plans | None, list[tuple[int, str]]]:
    """Return a problem's answer to a random signal, and what is wrong with it at each row."""
    offer = problem.offer()
    sizes = np.maximum([offer.flexible_kw, offer.flexible_kvar], 1e-3)
    targets = [offer.p_kw, offer.q_kvar] + sizes * rng.normal(size=(2, *offer.p_kw.shape))
    rho = _PULL / sizes + 0 * targets
    signal = Signal(target_kw=targets[0], target_kvar=targets[1], rho_p=rho[0], rho_q=rho[1])
    problem.rule()

    worker = SiteWorker("kernel")
    worker.pose([problem])
    relaxed = worker.answer(Ask(signal, exact=False))
    if relaxed.failed.any():
        return None, [(0, f"its model has no solution at step {step}; soften the constraints that it may not meet")]
    plans = relaxed
    for _ in range(MOST_REPAIRS + 1):
        if plans.loose.any():
            plans = worker.answer(Ask(signal))

    def distance(one: Plans | Offer, other: Schedule | Offer) -> Floats:
        """The largest difference between each site's two powers, in units of its flexibility."""
        apart = np.abs(one.p_kw - other.p_kw) + np.abs(one.q_kvar - other.q_kvar)
        return np.asarray(apart.max(axis=1) / sizes.sum(axis=0)[:, 0])

    sites_by_violation = {
        "tightened does not make its loose plan exact": plans.failed,
        "it moves more than ten times its flexible_kw; raise that": distance(relaxed, offer) > 10,
        "solving changes its problem, which must be immutable": distance(problem.offer(), offer) > 0,
    }
    try:
        stated = ProximalSolver(problem, "clarabel")(signal)
        sites_by_violation[_UNLIKE] = ~offer.heuristic & (distance(relaxed, stated) > _FOLLOWED)
    except SolveError as error:
        violation = f"its statement has no solution at step {step} ({error})"
        sites_by_violation[violation] = np.ones(len(problem), dtype=bool)
    violations = [
        (row, violation) for violation, sites in sites_by_violation.items() for row in np.flatnonzero(sites).tolist()
    ]
    return plans, violations
