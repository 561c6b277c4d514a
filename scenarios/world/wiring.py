"""Starts a set-up's simulators in a mosaik world, and connects them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import mosaik
import numpy as np
from mosaik.starters import PythonStarter

from dercosim.coordinator.execution.workers import cores
from dercosim.models.checkpointing import Saved
from dercosim.models.event_log import EventLog
from dercosim.models.network.powerflow import GridPlant
from dercosim.models.numerics.arrays import Bools
from dercosim.models.site.kinds import SiteKind
from dercosim.scenarios.builders.agent_factory import AgentFactory
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.keys.fields import seconds
from dercosim.scenarios.world import coordination
from dercosim.scenarios.world.external import Ports
from dercosim.scenarios.world.workers import WorkerPools, choose_backend
from dercosim.simulators.auditor import AuditorSimulator
from dercosim.simulators.base import TICK, BatchSimulator, site_name
from dercosim.simulators.checkpointer import Checkpointer, RecordingSink
from dercosim.simulators.controller import ControllerSimulator
from dercosim.simulators.grid import GridSimulator
from dercosim.simulators.market import MarketSimulator
from dercosim.simulators.orders import OrderSimulator
from dercosim.simulators.pacer import PacerSimulator
from dercosim.simulators.plant import PlantSimulator
from dercosim.simulators.recorder import RecorderSimulator, Recording
from dercosim.simulators.site_agents import ProducerSimulator, ProsumerSimulator
from dercosim.simulators.solvers import SolverSimulator
from dercosim.simulators.substation import FlywheelSimulator, MpcSimulator, SubstationSimulator

# Each input is connected to the output of its name. These inputs take the value from before the present moment,
# which sets the order of events: market, agents, coordination, plants, grid.
_FROM_THE_PAST = {
    "market": {"prosumer_bids", "producer_bids", "site_reading", "flywheel_reading", "dispatch"},
    "prosumers": {"site_reading"},
    "producers": {"site_reading"},
    "substations": {"flywheel_tick"},
    "mpc": {"flywheel_tick"},
    "flywheels": {"transformer_kw"},
    "pacer": {"transformer_kw"},
    "recorder": {"grid_interval", "flywheel_ticks", "dispatch", "health", "audit_result", "owed_kwh"},
}


@dataclass
class Run:
    """Where a simulation runs, what it has recorded so far, and where that is stored."""

    backend: str
    workers: int
    recording: Recording = field(default_factory=Recording)
    event_log: EventLog = field(default_factory=EventLog)
    archive: RecordingSink | None = None
    saved: Saved = field(default_factory=dict)  # the states with which it goes on from the recording's end

    @classmethod
    def of(cls, setup: Setup) -> "Run":
        """A run of a set-up that has not begun."""
        return cls(backend=choose_backend(setup), workers=setup.scenario.execution.workers or cores())


def wire(
    world: mosaik.World, setup: Setup, run: Run, pools: WorkerPools, on_step: Callable[[], object], *, has_ports: bool
) -> tuple[int, Ports]:
    """Start and connect the simulators. Return until when the world must run, and the entities for other simulators."""
    builder = _WorldBuilder(world, setup, run)
    builder.start_agents()
    builder.start_coordination(pools)
    builder.start_plants()
    builder.start_outputs(on_step, has_ports=has_ports)
    builder.connect()
    return builder.until_s, builder.ports()


class _WorldBuilder:
    """It starts one run's simulators in a world, and remembers them so as to connect them."""

    def __init__(self, world: mosaik.World, setup: Setup, run: Run) -> None:
        clock = replace(setup.clock, first=run.recording.end)
        self.until_s = (clock.steps - clock.first) * clock.step_s + 1
        self._world = world
        self._setup = setup
        self._run = run
        self._clock = clock
        self._is_locational = setup.scenario.market.settlement == "locational"
        coordinations = math.ceil(seconds(setup.scenario.record.checkpoint) / clock.step_s / clock.replan)
        self._checkpointer = Checkpointer(
            period=clock.replan * coordinations, first=clock.first, end=clock.steps, sink=run.archive, saved=run.saved
        )
        factory = AgentFactory(setup, run.event_log)
        self._market = factory.market()
        self._sites = factory.site_group()
        self._flywheels = factory.flywheel_group()
        self._simulators: dict[str, BatchSimulator] = {}
        self._entities: dict[str, Any] = {}

    def start_agents(self) -> None:
        """Start the market and all that pose problems, and hold the auctions whose gates closed before the start."""
        clock = self._clock
        market = self._market
        billed_nodes = coordination.tree_nodes(self._setup) if self._is_locational else None
        self._start("market", MarketSimulator(clock, self._checkpointer, market, billed_nodes))
        for kind in ProsumerSimulator, ProducerSimulator:
            if kind.name in self._sites.agents:
                self._start(kind.name, kind(clock, self._checkpointer, self._sites, market.auctions))
        for step, auction in market.auctions.items():
            if step < 0 and clock.first == 0:
                market.close(auction, self._sites.bid(auction, market.quote(step)))
        if any(substation.is_site for substation in self._flywheels.substations):
            self._start("substations", SubstationSimulator(clock, self._flywheels))

    def start_coordination(self, pools: WorkerPools) -> None:
        """Start the two sides of the same-time loop, and the auditor if there is one."""
        setup = self._setup
        network = coordination.make_network(setup)
        solvers = coordination.make_site_solvers(setup, pools.sites, self._run.event_log)
        controller = coordination.make_controller(setup, network, pools.network)
        with self._world.group():
            self._start("solvers", SolverSimulator(self._clock, self._checkpointer, solvers))
            self._start("controller", ControllerSimulator(self._clock, self._checkpointer, controller))
        if auditor := coordination.make_auditor(setup, network, pools.audit, self._sites.plant.droop):
            self._start("auditor", AuditorSimulator(self._clock, auditor))

    def start_plants(self) -> None:
        """Start the sites' plants, the flywheels and the grid, and the pacer if the run keeps to the wall clock."""
        setup = self._setup
        clock = self._clock
        self._start("plants", PlantSimulator(clock, self._checkpointer, self._sites))
        if self._flywheels.substations:
            self._start("mpc", MpcSimulator(clock, self._checkpointer, self._flywheels, first_row=len(setup.sites)))
            self._start("flywheels", FlywheelSimulator(clock, self._checkpointer, self._flywheels))
        grid = GridPlant(setup.feeder, setup.nodes)
        self._start("grid", GridSimulator(clock, setup.secondary_step_s, grid, _transformer_terminals(setup)))
        if speed := setup.scenario.execution.speed:
            self._start("pacer", PacerSimulator(clock, setup.secondary_step_s, speed, self._run.event_log))

    def start_outputs(self, on_step: Callable[[], object], *, has_ports: bool) -> None:
        """Start the recorder, and with `has_ports` the simulator that shows the sites' orders to others."""
        self._start("recorder", RecorderSimulator(self._clock, self._checkpointer, self._run.recording, on_step))
        if has_ports:
            self._start("orders", OrderSimulator(self._clock, self._sites.names))

    def connect(self) -> None:
        """Connect each input to the output of its name, every simulator to the pacer, and the loop."""
        world = self._world
        entities = self._entities
        unneeded = self._unneeded_inputs()
        sources = {
            output: entities[name] for name, simulator in self._simulators.items() for output in simulator.outputs
        }
        for name, simulator in self._simulators.items():
            for attribute in simulator.inputs:
                if attribute not in sources or (name, attribute) in unneeded:
                    continue
                delay: dict[str, Any] = {}
                if attribute in _FROM_THE_PAST.get(name, ()):
                    delay = {"time_shifted": True, "initial_data": {attribute: None}}
                world.connect(sources[attribute], entities[name], attribute, **delay)
            if "pacer" in entities and name != "pacer":
                world.connect(entities["pacer"], entities[name], TICK)
        world.connect(entities["solvers"], entities["controller"], "reply")
        world.connect(entities["controller"], entities["solvers"], "request", weak=True)

    def ports(self) -> Ports:
        """The entities to which other simulators can connect."""
        sites = self._site_entities("plants") | self._site_entities("flywheels")
        return Ports(sites=sites, orders=self._site_entities("orders"))

    def _start(self, name: str, simulator: BatchSimulator) -> None:
        # mosaik asks for a class, and only calls it. Making the simulator here lets mypy check its arguments.
        make: Any = lambda: simulator  # noqa: E731
        self._simulators[name] = simulator
        self._entities[name] = self._world.start(PythonStarter(make), sim_id=f"dercosim-{name}").all()

    def _site_entities(self, name: str) -> dict[str, Any]:
        """A simulator's entities, by the names of their sites."""
        children = self._entities[name].children if name in self._entities else ()
        return {site_name(child.eid): child for child in children}

    def _unneeded_inputs(self) -> set[tuple[str, str]]:
        """The simulators' inputs that this run has no use for. Each connection would cost time at every tick."""
        unneeded = set()
        if not self._is_locational:
            unneeded.add(("market", "dispatch"))
        if SiteKind.AGENT not in self._setup.kinds:
            unneeded |= {("plants", "quote"), ("recorder", "owed_kwh")}
        return unneeded


def _transformer_terminals(setup: Setup) -> Bools:
    """Shape (substations, branches, 2): the ends of the branches through which each substation's node is fed."""
    ends = setup.feeder.branches.ends
    nodes = [site.node for site in setup.substations]
    return np.array([(ends == node) & (ends[:, ::-1] == setup.tree.parent[node]) for node in nodes])
