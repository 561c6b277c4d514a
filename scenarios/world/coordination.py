"""A set-up's network, the two sides of its coordination loop, and its auditor."""

from functools import partial

import numpy as np

from dercosim.coordinator.audit import Auditor
from dercosim.coordinator.channel import ChannelModel
from dercosim.coordinator.contract import SupervisedCoordinator
from dercosim.coordinator.execution.executor import Executor
from dercosim.coordinator.execution.workers import Workers
from dercosim.coordinator.loop.controller import Controller
from dercosim.coordinator.loop.site_solvers import SiteSolvers
from dercosim.coordinator.loss_weight import LossWeightSearch
from dercosim.coordinator.lossy_channel import LossyChannel
from dercosim.coordinator.network import Network
from dercosim.coordinator.supervisor import Supervisor
from dercosim.coordinator.traits import sees_grid
from dercosim.models.event_log import EventLog
from dercosim.models.network.limits import Limits
from dercosim.models.numerics.arrays import Ints
from dercosim.models.site.droop import Droop
from dercosim.scenarios.builders.prepare import Setup


def tree_nodes(setup: Setup) -> Ints:
    """The node of every site and flywheel. One that is not on a feeder is to the coordinator as one at a root."""
    return np.where(setup.nodes < 0, np.argmin(setup.tree.parent), setup.nodes)


def make_network(setup: Setup) -> Network:
    """The coordinator's network, whose limits have the scenario's margins."""
    margin_pu, margin_loading = setup.margins
    limits = Limits.of(setup.feeder, setup.tree, setup.bands.node_pu, margin_pu, margin_loading)
    coordinated = len(setup.sites) + sum(site.substation.is_site for site in setup.substations)
    network = Network(setup.tree, limits, tree_nodes(setup)[:coordinated])
    # Compile its operations now, outside any coordination's time.
    no_power = np.zeros((coordinated, 1))
    flow = network.flow(no_power, no_power)
    network.prices(flow, network.violation_kw(flow), np.ones(1))
    return network


def make_site_solvers(setup: Setup, workers: Workers, event_log: EventLog) -> SiteSolvers:
    """The sites' side of the loop, behind the scenario's channel."""
    executor = Executor(workers.sites)
    channel = LossyChannel(executor, setup.links) if setup.links else ChannelModel(executor)
    return SiteSolvers(channel, workers.usage, setup.names, event_log)


def make_controller(setup: Setup, network: Network, workers: Workers) -> Controller:
    """The coordinator's side of the loop."""
    rounds = setup.scenario.coordinator.max_rounds
    if setup.links:
        rounds = int(min(rounds, setup.links.rounds))
    # Flywheels may use the margin on ratings, which is there for what the plan misses.
    margin_pu, _ = setup.margins
    flywheel_limits = Limits.of(setup.feeder, setup.tree, setup.bands.node_pu, margin_pu=margin_pu)
    return Controller(
        setup.clock,
        _make_coordinator(setup, network, workers),
        network,
        workers.usage,
        rounds=rounds,
        min_loss_price=setup.scenario.market.min_loss_price,
        flywheel_nodes=setup.nodes[len(setup.sites) :],
        flywheel_network=Network(setup.tree, flywheel_limits, network.site_nodes),
    )


def make_auditor(setup: Setup, network: Network, workers: Workers, droop: Droop | None) -> Auditor | None:
    """The auditor, if the scenario asks for an audit."""
    if not setup.scenario.audit:
        return None
    loss_weight = setup.scenario.coordinator.loss_weight
    return Auditor(
        network=network,
        workers=workers,
        method=setup.scenario.audit.method,
        steps=setup.audited,
        loss_weight=0.5 if loss_weight == "fair" else loss_weight,
        droop=droop,
    )


def _make_coordinator(setup: Setup, network: Network, workers: Workers) -> SupervisedCoordinator:
    """The scenario's coordinator under supervision. Only one that sees the grid has a loss weight."""
    settings = setup.scenario.coordinator
    make_supervisor = partial(Supervisor, setup.coordinator, network, workers.network)
    if not sees_grid(setup.coordinator.kind):
        return make_supervisor()
    return LossWeightSearch(network, make_supervisor, settings.loss_weight, raises_weight=settings.repair == "weight")
