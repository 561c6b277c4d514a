"""Where a set-up's solves run: in threads, or on Ray."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from dercosim.coordinator.execution.ray_session import can_start_ray, joined_ray, local_ray
from dercosim.coordinator.execution.ray_workers import RayWorkers
from dercosim.coordinator.execution.usage import Usage
from dercosim.coordinator.execution.workers import Threads, ThreadWorkers, Workers, cores
from dercosim.coordinator.traits import traits_of
from dercosim.scenarios.builders.kernel_exits import kernel_exits
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.keys.fields import seconds

# A Ray instance takes about 10 s to start, which this many solves by cvxpy repay.
_SOLVES_THAT_REPAY_RAY = 10_000
_NODE_STEPS_THAT_REPAY_RAY = 100_000  # a smaller network step is over before a call to Ray is


class WorkerPools(NamedTuple):
    """The workers for the sites' solves, for the network step and for audits. The first two share one Usage."""

    sites: Workers
    network: Workers
    audit: Workers


def choose_backend(setup: Setup) -> str:
    """The backend that the scenario names, or for "auto" whichever of "ray" and "local" should be faster."""
    execution = setup.scenario.execution
    if execution.address:
        return "ray"
    if execution.backend != "auto":
        return execution.backend
    # Kernels share the cores through threads, but cvxpy holds the GIL.
    cvxpy_sites = len(setup.sites)
    if execution.solver == "kernel":
        cvxpy_sites = sum(count for count, _ in kernel_exits(setup.sites, setup.clock, setup.market))
    rounds = traits_of(setup.scenario.coordinator.kind).usual_rounds
    coordinations = max(setup.clock.steps // setup.clock.replan, 1)
    repays_ray = cvxpy_sites * rounds * coordinations > _SOLVES_THAT_REPAY_RAY and (execution.workers or cores()) > 1
    return "ray" if repays_ray and can_start_ray() else "local"


@contextmanager
def start_workers(setup: Setup, backend: str, count: int) -> Iterator[WorkerPools]:
    """Start so many workers, and stop them afterwards. Audits and small network steps always stay in threads."""
    execution = setup.scenario.execution
    usage = Usage()
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1, "blas"))  # its idle threads spin on the cores that ours need
        threads = stack.enter_context(closing(Threads(min(count, cores()))))
        in_threads = ThreadWorkers(threads, execution.solver, usage)
        for_audits = ThreadWorkers(threads, "kernel", Usage())
        if backend == "local":
            yield WorkerPools(sites=in_threads, network=in_threads, audit=for_audits)
            return
        stack.enter_context(joined_ray(execution.address) if execution.address else local_ray(count))
        on_ray = stack.enter_context(closing(RayWorkers(count, execution.solver, seconds(execution.timeout), usage)))
        is_large = len(setup.tree.parent) * setup.clock.horizon >= _NODE_STEPS_THAT_REPAY_RAY
        yield WorkerPools(sites=on_ray, network=on_ray if is_large else in_threads, audit=for_audits)
