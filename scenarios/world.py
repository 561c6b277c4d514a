"""Wires a set-up's simulators into a mosaik world, and runs it."""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from threading import Event
from typing import Any

import mosaik
import numpy as np
from mosaik.starters import PythonStarter
from threadpoolctl import threadpool_limits

from dercosim.agents.journal import Journal
from dercosim.agents.owner import Owners
from dercosim.agents.substation.control import Tertiary
from dercosim.coordinator.admm import Admm
from dercosim.coordinator.central import Central
from dercosim.coordinator.contract import Coordinator, Network
from dercosim.coordinator.executor import Executor, InProcess, Threads, cores
from dercosim.coordinator.ray_session import can_start_ray, joined_ray, local_ray
from dercosim.coordinator.ray_workers import RayWorkers
from dercosim.coordinator.uncoordinated import OwnBill, OwnRule
from dercosim.coordinator.weights import Weighted
from dercosim.models.feeder import NOWHERE
from dercosim.models.limits import Limits
from dercosim.models.powerflow import GridPlant
from dercosim.scenarios import cast
from dercosim.scenarios.fields import seconds
from dercosim.scenarios.setup import Setup
from dercosim.simulators.base import Simulator
from dercosim.simulators.controller import ControllerSimulator
from dercosim.simulators.grid import GridSimulator
from dercosim.simulators.market import MarketSimulator
from dercosim.simulators.owners import ProducerSimulator, ProsumerSimulator
from dercosim.simulators.plant import PlantSimulator
from dercosim.simulators.recorder import RecorderSimulator, Recording
from dercosim.simulators.solvers import SolverSimulator
from dercosim.simulators.substation import FlywheelSimulator, MpcSimulator, SubstationSimulator

# Each input is connected to the output of its name. These inputs take the value from before the present moment,
# which sets the order of events: market, agents, coordination, plants, grid.
_FROM_THE_PAST = {
    "market": {"prosumer_bids", "producer_bids", "site_reading", "flywheel_reading"},
    "prosumers": {"site_reading"},
    "producers": {"site_reading"},
    "substations": {"flywheel_tick"},
    "mpc": {"flywheel_tick"},
    "flywheels": {"transformer_kw"},
    "recorder": {"grid_interval", "flywheel_ticks", "outcome", "dispatch", "health"},
}
# A Ray instance takes about 10 s to start, which this many solves by cvxpy repay.
_SOLVES_THAT_REPAY_RAY = 10_000
_USUAL_ROUNDS = 20


@dataclass(frozen=True)
class Run:
    recording: Recording
    journal: Journal
    backend: str
    workers: int


def simulate(setup: Setup, on_step: Callable[[], object] = lambda: None) -> Run:
    execution = setup.scenario.execution
    run = Run(Recording(), Journal(), _backend(setup), execution.workers or cores())
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1, "blas"))  # its idle threads spin on the cores that ours need
        threads = stack.enter_context(closing(Threads(min(run.workers, cores()))))
        if run.backend == "ray":
            stack.enter_context(joined_ray(execution.address) if execution.address else local_ray(run.workers))
            workers = RayWorkers(run.workers, execution.solver, seconds(execution.timeout))
            executor = Executor(stack.enter_context(closing(workers)))
        else:
            executor = Executor(InProcess(threads, execution.solver))
        _beside_any_event_loop(lambda step: _run_world(setup, run, executor, threads, step), on_step)
    return run


def _backend(setup: Setup) -> str:
    execution, clock = setup.scenario.execution, setup.clock
    if execution.backend != "auto" or execution.address:
        return "ray" if execution.address else execution.backend
    rounds = {"admm": _USUAL_ROUNDS, "local": 1}.get(setup.scenario.coordinator.kind, 0)
    # Kernels share the cores through threads, but cvxpy holds the GIL.
    general = len(setup.sites) if execution.solver != "kernel" else sum(not site.is_standard for site in setup.sites)
    solves = general * rounds * max(clock.steps // clock.replan, 1)
    repaid = solves > _SOLVES_THAT_REPAY_RAY and (execution.workers or cores()) > 1
    return "ray" if repaid and can_start_ray() else "local"


def _beside_any_event_loop(work: Callable[[Callable[[], object]], None], on_step: Callable[[], object]) -> None:
    """mosaik cannot run inside a running event loop, such as a notebook's, so there it gets a thread."""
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


@contextmanager
def _world(max_rounds: int) -> Iterator[mosaik.World]:
    loop = asyncio.new_event_loop()
    # With mosaik's cache, delayed inputs between simulators of unequal steps go missing.
    options: dict[str, Any] = {"cache": False, "skip_greetings": True, "configure_logging": False}
    with mosaik.World(max_loop_iterations=max_rounds + 10, asyncio_loop=loop, **options) as world:
        try:
            yield world
        finally:  # after an error, the other simulators' tasks would complain as they are destroyed
            for task in (tasks := asyncio.all_tasks(loop)):
                task.cancel()
            if tasks:
                loop.run_until_complete(asyncio.gather(*tasks, return_exceptions=True))


def _run_world(setup: Setup, run: Run, executor: Executor, threads: Threads, on_step: Callable[[], object]) -> None:
    clock = setup.clock
    with _world(setup.scenario.coordinator.max_rounds) as world:
        started: dict[str, tuple[type[Simulator], Any]] = {}

        def start(name: str, kind: type[Simulator], *arguments: Any) -> None:
            started[name] = kind, world.start(PythonStarter(kind, args=(clock, *arguments)), sim_id=name).all()

        _start_agents(setup, run.journal, start)
        with world.group():
            start("solvers", SolverSimulator, executor, setup.names, run.journal)
            # Flywheels may use the margin on ratings, which is there for what the plan misses.
            limits = Limits.of(setup.feeder, setup.tree, setup.band_pu, margin_pu=setup.margins[0])
            nodes = setup.nodes[len(setup.sites) :]
            start("controller", ControllerSimulator, make_coordinator(setup, threads), setup.tree, limits, nodes)
        _start_plants(setup, run.journal, start)
        start("recorder", RecorderSimulator, run.recording, on_step)

        sources = {output: entity for kind, entity in started.values() for output in kind.outputs}
        for name, (kind, entity) in started.items():
            for attribute in (attribute for attribute in kind.inputs if attribute in sources):
                if attribute in _FROM_THE_PAST.get(name, ()):
                    world.connect(
                        sources[attribute], entity, attribute, time_shifted=True, initial_data={attribute: None}
                    )
                else:
                    world.connect(sources[attribute], entity, attribute)
        solvers, controller = started["solvers"][1], started["controller"][1]
        world.connect(solvers, controller, "reply")
        world.connect(controller, solvers, "request", weak=True)
        world.run(until=clock.steps * clock.step_s + 1, print_progress=False)


def _start_agents(setup: Setup, journal: Journal, start: Callable[..., None]) -> None:
    market, split = cast.make_market(setup, journal), len(setup.sites) - len(setup.scenario.producers)
    start("market", MarketSimulator, market)
    owners: list[Owners] = []
    if sites := setup.sites[:split]:
        owners.append(cast.make_prosumers(setup, sites, journal))
        start("prosumers", ProsumerSimulator, owners[-1], slice(split), market.auctions)
    if sites := setup.sites[split:]:
        owners.append(cast.make_producers(setup, sites, journal))
        start("producers", ProducerSimulator, owners[-1], slice(split, None), market.auctions)
    for step, auction in market.auctions.items():
        if step < 0:  # this gate closed before the start
            market.close(auction, [bid for each in owners for bid in each.bid(auction, market.quote(step))])
    if any(placed.substation.is_site for placed in setup.substations):
        start("substations", SubstationSimulator, [placed.substation for placed in setup.substations])


def _start_plants(setup: Setup, journal: Journal, start: Callable[..., None]) -> None:
    start("plants", PlantSimulator, *cast.make_plant(setup), setup.names[: len(setup.sites)], journal)
    if substations := [placed.substation for placed in setup.substations]:
        controllers = [
            Tertiary(substation, setup.clock.step_s, setup.mpc_step_s, journal) for substation in substations
        ]
        start("mpc", MpcSimulator, setup.mpc_step_s, substations, controllers, len(setup.sites))
        start("flywheels", FlywheelSimulator, setup.secondary_step_s, substations)
    ends = setup.feeder.branches.ends
    feeding = [(ends == p.node) & (ends[:, ::-1] == setup.tree.parent[p.node]) for p in setup.substations]
    start("grid", GridSimulator, setup.secondary_step_s, GridPlant(setup.feeder, setup.nodes), np.array(feeding))


def make_coordinator(setup: Setup, threads: Threads) -> Coordinator:
    settings = setup.scenario.coordinator
    nodes = setup.nodes[: len(setup.sites) + sum(placed.substation.is_site for placed in setup.substations)]
    limits = Limits.of(setup.feeder, setup.tree, setup.band_pu, *setup.margins)
    # A site that is not on the feeder is to the coordinator as one at its source.
    network = Network(setup.tree, limits, np.where(nodes == NOWHERE, setup.feeder.sources[0], nodes))
    limits.excess(network.flow(*np.zeros((2, len(nodes), 1))))  # compiles both, outside any coordination's time
    if settings.kind in ("none", "local"):
        return OwnBill(network) if settings.kind == "local" else OwnRule(network)

    def optimiser(repairs: bool) -> Coordinator:
        return Admm(network, settings.max_rounds, threads) if settings.kind == "admm" else Central(network, repairs)

    return Weighted(network, optimiser, settings.loss_weight, raises=settings.repair == "weight")
