"""A set-up's workers and its coordinator."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from dercosim.coordinator.contract import Network, SupervisedCoordinator
from dercosim.coordinator.execution.ray_session import can_start_ray, joined_ray, local_ray
from dercosim.coordinator.execution.ray_workers import RayWorkers
from dercosim.coordinator.execution.workers import InProcess, Threads, Usage, Workers, cores
from dercosim.coordinator.loss_weight import Weighted
from dercosim.coordinator.supervisor import Supervisor
from dercosim.coordinator.traits import sees_grid, traits_of
from dercosim.models.network.limits import Limits
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.builders.sites.site import Site
from dercosim.scenarios.keys.fields import seconds

# A Ray instance takes about 10 s to start, which this many solves by cvxpy repay.
_SOLVES_THAT_REPAY_RAY = 10_000
_NODE_STEPS_THAT_REPAY_RAY = 100_000  # a smaller network step is over before a call to Ray is


class WorkerPools(NamedTuple):
    sites: Workers
    network: Workers
    auditors: Workers


def backend(setup: Setup) -> str:
    execution, clock = setup.scenario.execution, setup.clock
    if execution.backend != "auto" or execution.address:
        return "ray" if execution.address else execution.backend
    rounds = traits_of(setup.scenario.coordinator.kind).usual_rounds
    # Kernels share the cores through threads, but cvxpy holds the GIL.
    general = len(setup.sites) if execution.solver != "kernel" else sum(map(_needs_cvxpy, setup.sites))
    solves = general * rounds * max(clock.steps // clock.replan, 1)
    repaid = solves > _SOLVES_THAT_REPAY_RAY and (execution.workers or cores()) > 1
    return "ray" if repaid and can_start_ray() else "local"


def _needs_cvxpy(site: Site) -> bool:
    if site.is_standard:
        return False
    is_beyond_limits = (site.load_kw - site.available_kw > site.terms.import_kw) | (
        -site.load_kw > site.terms.export_kw
    )
    return not site.has_kernel or bool(is_beyond_limits.any())


@contextmanager
def start_workers(setup: Setup, where: str, count: int) -> Iterator[WorkerPools]:
    execution, usage = setup.scenario.execution, Usage()
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1, "blas"))  # its idle threads spin on the cores that ours need
        threads = stack.enter_context(closing(Threads(min(count, cores()))))
        near, auditors = InProcess(threads, execution.solver, usage), InProcess(threads, "kernel", Usage())
        if where == "local":
            yield WorkerPools(near, near, auditors)
            return
        stack.enter_context(joined_ray(execution.address) if execution.address else local_ray(count))
        far = stack.enter_context(closing(RayWorkers(count, execution.solver, seconds(execution.timeout), usage)))
        is_large = len(setup.tree.parent) * setup.clock.horizon >= _NODE_STEPS_THAT_REPAY_RAY
        yield WorkerPools(far, far if is_large else near, auditors)


def make_network(setup: Setup) -> Network:
    nodes = tree_nodes(setup)[: len(setup.sites) + sum(placed.substation.is_site for placed in setup.substations)]
    network = Network(setup.tree, Limits.of(setup.feeder, setup.tree, setup.bands.node_pu, *setup.margins), nodes)
    flow = network.flow(*np.zeros((2, len(nodes), 1)))
    network.prices(flow, network.limits.excess(flow), np.ones(1))  # compiles them, outside any coordination's time
    return network


def tree_nodes(setup: Setup) -> np.ndarray:
    """A site that is not on a feeder is to the coordinator as one at a root."""
    return np.where(setup.nodes < 0, np.argmin(setup.tree.parent), setup.nodes)


def make_coordinator(setup: Setup, network: Network, workers: Workers) -> SupervisedCoordinator:
    settings, supervised = (
        setup.scenario.coordinator,
        partial(Supervisor, setup.coordinator, replace(network, workers=workers)),
    )
    if not sees_grid(setup.coordinator.kind):
        return supervised()
    return Weighted(network, supervised, settings.loss_weight, raises=settings.repair == "weight")
