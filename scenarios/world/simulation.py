"""Runs a set-up in a mosaik world of its own."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from threading import Event
from typing import Any

import mosaik

from dercosim.agents.plugins.guard import PluginError
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.world.external import attach_simulators
from dercosim.scenarios.world.wiring import Run, wire
from dercosim.scenarios.world.workers import start_workers

_LONGEST_DIALOGUE = 1_000_000  # coordinators limit their own rounds


def simulate(setup: Setup, run: Run | None = None, on_step: Callable[[], object] = lambda: None) -> Run:
    """Simulate a set-up, or go on with a run of it, and return the run. `on_step` is called after each step."""
    run = run or Run.of(setup)
    scenario = setup.scenario
    if scenario.execution.speed:
        _warm_up(setup)

    def work(on_step: Callable[[], object]) -> None:
        with _make_world() as world:
            until_s, ports = wire(world, setup, run, pools, on_step, has_ports=bool(scenario.simulators))
            attach_simulators(world, scenario.simulators, ports)
            _run_world(world, until_s)
        if run.recording.end < setup.clock.steps:  # mosaik only logs an interrupt, and another process's error
            if scenario.simulators:
                raise PluginError(f"a simulator failed at step {run.recording.end}")
            raise KeyboardInterrupt

    with start_workers(setup, run.backend, run.workers) as pools:
        _run_outside_event_loop(work, on_step)
    return run


def _warm_up(setup: Setup) -> None:
    """Run a step that is thrown away. It compiles the kernels, which would otherwise cost the first deadlines."""
    execution = setup.scenario.execution.model_copy(update={"speed": None, "backend": "local", "address": None})
    scenario = setup.scenario.model_copy(update={"execution": execution, "simulators": []})
    clock = replace(setup.clock, steps=1)
    simulate(replace(setup, scenario=scenario, clock=clock, audited=frozenset()))


def _run_outside_event_loop(work: Callable[[Callable[[], object]], None], on_step: Callable[[], object]) -> None:
    """Do the work, in a thread of its own if an event loop such as a notebook's is running. mosaik needs that."""
    if not asyncio._get_running_loop():
        work(on_step)
        return
    abandoned = Event()

    def step() -> None:
        if abandoned.is_set():
            raise InterruptedError
        on_step()

    with ThreadPoolExecutor(1) as pool:
        try:
            pool.submit(work, step).result()
        finally:
            abandoned.set()


def _make_world() -> mosaik.World:
    # With mosaik's cache, delayed inputs between simulators of unequal steps go missing.
    options: dict[str, Any] = {"cache": False, "skip_greetings": True, "configure_logging": False}
    return mosaik.World(max_loop_iterations=_LONGEST_DIALOGUE, asyncio_loop=asyncio.new_event_loop(), **options)


def _run_world(world: mosaik.World, until_s: int) -> None:
    """Run a world, and leave none of its tasks behind."""
    connections = asyncio.all_tasks(world.loop)
    try:
        world.run(until=until_s, print_progress=False)
    finally:  # after an error, the other simulators' tasks would complain as they are destroyed
        tasks = asyncio.all_tasks(world.loop) - connections
        for task in tasks:
            task.cancel()
        if tasks:
            world.loop.run_until_complete(asyncio.gather(*tasks, return_exceptions=True))
