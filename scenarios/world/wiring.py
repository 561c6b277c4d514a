"""Starts a set-up's simulators in a mosaik world, and connects them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import mosaik
import numpy as np
from mosaik.starters import PythonStarter

from dercosim.agents.site.site_agents import SiteAgents
from dercosim.agents.substation.control import FlywheelMpc
from dercosim.coordinator.audit import audit
from dercosim.coordinator.channel import ChannelModel, LossyChannel
from dercosim.coordinator.contract import Task
from dercosim.coordinator.execution.executor import Executor
from dercosim.coordinator.execution.workers import cores
from dercosim.models.checkpointing import Saved
from dercosim.models.event_log import EventLog
from dercosim.models.network.limits import Limits
from dercosim.models.network.powerflow import GridPlant
from dercosim.models.site.kinds import SiteKind
from dercosim.scenarios.builders.agent_factory import AgentFactory
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.keys.fields import seconds
from dercosim.scenarios.world import coordination
from dercosim.scenarios.world.external import Ports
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
from dercosim.simulators.substation import Flywheels, FlywheelSimulator, MpcSimulator, SubstationSimulator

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
    backend: str
    workers: int
    recording: Recording = field(default_factory=Recording)
    event_log: EventLog = field(default_factory=EventLog)
    archive: RecordingSink | None = None
    saved: Saved = field(default_factory=dict)  # the states with which it goes on from the recording's end

    @classmethod
    def of(cls, setup: Setup) -> "Run":
        return cls(coordination.backend(setup), setup.scenario.execution.workers or cores())


def wire(
    world: mosaik.World,
    setup: Setup,
    run: Run,
    pools: coordination.WorkerPools,
    on_step: Callable[[], object],
    *,
    has_ports: bool,
) -> tuple[int, Ports]:
    """Returns until when the world must run, and the entities to which other simulators can connect."""
    stage = _WorldBuilder(world, setup, run)
    stage.agents()
    stage.coordination(pools)
    stage.plants()
    stage.start("recorder", RecorderSimulator, stage.checkpointer, run.recording, on_step)
    if has_ports:
        stage.start("orders", OrderSimulator, setup.names[: len(setup.sites)])
    stage.connect()
    ports = Ports(stage.sites("plants") | stage.sites("flywheels"), stage.sites("orders"))
    return (stage.clock.steps - stage.clock.first) * stage.clock.step_s + 1, ports


class _WorldBuilder:
    def __init__(self, world: mosaik.World, setup: Setup, run: Run) -> None:
        self.clock = clock = replace(setup.clock, first=run.recording.end)
        period = clock.replan * math.ceil(seconds(setup.scenario.record.checkpoint) / clock.step_s / clock.replan)
        self.checkpointer = Checkpointer(period, clock.first, clock.steps, run.archive, run.saved)
        self.entities: dict[str, Any] = {}
        # Each connection costs time at every tick.
        needs = {
            ("market", "dispatch"): setup.scenario.market.settlement == "locational",
            ("plants", "quote"): SiteKind.AGENT in setup.kinds,
            ("recorder", "owed_kwh"): SiteKind.AGENT in setup.kinds,
        }
        self._unneeded = {connection for connection, is_needed in needs.items() if not is_needed}
        self._kinds: dict[str, type[BatchSimulator]] = {}
        self._world, self._setup, self._event_log, self._factory = (
            world,
            setup,
            run.event_log,
            AgentFactory(setup, run.event_log),
        )
        self._plants = self._factory.plants()
        self._flywheels = Flywheels([placed.substation for placed in setup.substations])

    def start(self, name: str, kind: type[BatchSimulator], *arguments: Any) -> None:
        factory = self._world.start(PythonStarter(kind, args=(self.clock, *arguments)), sim_id=f"dercosim-{name}")
        self._kinds[name], self.entities[name] = kind, factory.all()

    def sites(self, name: str) -> dict[str, Any]:
        """A simulator's entities, by the names of their sites."""
        children = self.entities[name].children if name in self.entities else ()
        return {site_name(child.eid): child for child in children}

    def agents(self) -> None:
        setup, checkpointer, market = self._setup, self.checkpointer, self._factory.market()
        is_locational = setup.scenario.market.settlement == "locational"
        self.start(
            "market", MarketSimulator, checkpointer, market, coordination.tree_nodes(setup) if is_locational else None
        )
        split = len(setup.sites) - int((setup.kinds == SiteKind.PRODUCER).sum())
        owners: list[SiteAgents] = []
        for kind, make, rows in (
            (ProsumerSimulator, self._factory.prosumers, slice(0, split)),
            (ProducerSimulator, self._factory.producers, slice(split, len(setup.sites))),
        ):
            if rows.start < rows.stop:
                owners.append(make(rows))
                self.start(kind.name, kind, checkpointer, owners[-1], rows, market.auctions)
        for step, auction in market.auctions.items():
            if step < 0 == self.clock.first:  # this gate closed before the start
                market.close(auction, [bid for each in owners for bid in each.bid(auction, market.quote(step))])
        if any(substation.is_site for substation in self._flywheels.substations):
            self.start("substations", SubstationSimulator, self._flywheels, setup.scenario.market.min_loss_price)

    def coordination(self, pools: coordination.WorkerPools) -> None:
        setup, scenario, usage = self._setup, self._setup.scenario, pools.sites.usage
        network, executor, settings = coordination.make_network(setup), Executor(pools.sites), scenario.coordinator
        channel = LossyChannel(executor, setup.links) if setup.links else ChannelModel(executor)
        rounds = int(min(settings.max_rounds, setup.links.rounds if setup.links else math.inf))
        # Flywheels may use the margin on ratings, which is there for what the plan misses.
        limits = Limits.of(setup.feeder, setup.tree, setup.bands.node_pu, margin_pu=setup.margins[0])
        coordinator = coordination.make_coordinator(setup, network, pools.network)
        task = partial(Task, rounds=rounds, min_loss_price=scenario.market.min_loss_price)
        with self._world.group():
            self.start(
                "solvers", SolverSimulator, self.checkpointer, usage, executor, channel, setup.names, self._event_log
            )
            flywheels = setup.nodes[len(setup.sites) :]
            self.start(
                "controller",
                ControllerSimulator,
                self.checkpointer,
                usage,
                coordinator,
                network,
                task,
                limits,
                flywheels,
            )
        if scenario.audit:
            weight = 0.5 if settings.loss_weight == "fair" else settings.loss_weight
            auditing = partial(audit, network, pools.auditors, scenario.audit.method)
            self.start("auditor", AuditorSimulator, setup.audited, weight, self._plants.droop, auditing)

    def plants(self) -> None:
        setup, checkpointer, flywheels, clock = self._setup, self.checkpointer, self._flywheels, self.clock
        self.start("plants", PlantSimulator, checkpointer, self._plants, self._event_log)
        if flywheels.substations:
            controllers = [
                FlywheelMpc(s, clock.step_s, setup.mpc_step_s, self._event_log) for s in flywheels.substations
            ]
            self.start("mpc", MpcSimulator, checkpointer, setup.mpc_step_s, flywheels, controllers, len(setup.sites))
            self.start("flywheels", FlywheelSimulator, checkpointer, setup.secondary_step_s, flywheels)
        ends = setup.feeder.branches.ends
        feeding = [(ends == p.node) & (ends[:, ::-1] == setup.tree.parent[p.node]) for p in setup.substations]
        self.start(
            "grid", GridSimulator, setup.secondary_step_s, GridPlant(setup.feeder, setup.nodes), np.array(feeding)
        )
        if speed := setup.scenario.execution.speed:
            self.start("pacer", PacerSimulator, setup.secondary_step_s, speed, self._event_log)

    def connect(self) -> None:
        world, entities = self._world, self.entities
        sources = {output: entities[name] for name, kind in self._kinds.items() for output in kind.outputs}
        for name, kind in self._kinds.items():
            for attribute in (a for a in kind.inputs if a in sources and (name, a) not in self._unneeded):
                is_past = attribute in _FROM_THE_PAST.get(name, ())
                delay: dict[str, Any] = {"time_shifted": True, "initial_data": {attribute: None}} if is_past else {}
                world.connect(sources[attribute], entities[name], attribute, **delay)
            if "pacer" in entities and name != "pacer":
                world.connect(entities["pacer"], entities[name], TICK)
        world.connect(entities["solvers"], entities["controller"], "reply")
        world.connect(entities["controller"], entities["solvers"], "request", weak=True)
