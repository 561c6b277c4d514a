"""The workers of a coordination. Each holds some of the sites, and some of the network's time steps."""

import math
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

from dercosim.coordinator.execution.site_worker import SiteWorker, SolverName
from dercosim.coordinator.execution.usage import Role, Usage
from dercosim.coordinator.methods.admm.network_worker import NetworkWorker
from dercosim.coordinator.worker_pool import WorkerPool

_In = TypeVar("_In")
_Out = TypeVar("_Out")

_BRIEF_S = 4e-4  # a call that last took less is over before another thread has woken


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads:
    """A pool of threads in which the caller works too. Compiled kernels release the GIL, so they run side by side."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(max(count - 1, 1), thread_name_prefix="dercosim")

    def map(self, work: Callable[[_In], _Out], items: Sequence[_In]) -> list[_Out]:
        """Work on the first item in the caller's thread, and on the others in the pool."""
        others = [self._pool.submit(work, item) for item in items[1:]]
        first = work(items[0])
        return [first, *(other.result() for other in others)]

    def close(self) -> None:
        self._pool.shutdown()


class WorkerCall(NamedTuple):
    """A method of SiteWorker or NetworkWorker that is to be called on workers."""

    role: Role
    method: Callable[..., Any]
    begins_afresh: bool  # the state in this role then no longer depends on earlier calls


class Worker:
    """The state that one thread or Ray actor keeps, in each of its roles."""

    def __init__(self, solver: SolverName) -> None:
        self._roles: dict[Role, object] = {"sites": SiteWorker(solver), "network": NetworkWorker()}

    def run(self, call: WorkerCall, *arguments: Any) -> tuple[Any, float]:
        """Make a call, and return its result and how many seconds it took."""
        started = time.perf_counter()
        result = call.method(self._roles[call.role], *arguments)
        return result, time.perf_counter() - started


class Workers(ABC):
    """Some workers, with a typed pool for each of their roles. A subclass says where they run."""

    def __init__(self, count: int, usage: Usage) -> None:
        self.count = count
        self.usage = usage
        self.sites: WorkerPool[SiteWorker] = _RolePool(self, "sites")
        self.network: WorkerPool[NetworkWorker] = _RolePool(self, "network")

    def call(self, call: WorkerCall, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Make a call on as many workers as there are arguments. Time beyond the slowest one's counts as transport."""
        with self.usage.timing("transport"):
            answers = self._run(call, arguments)
        slowest_s = max(seconds for _, seconds in answers)
        self.usage.seconds[call.role] += slowest_s
        self.usage.seconds["transport"] -= slowest_s
        return [result for result, _ in answers]

    @abstractmethod
    def _run(self, call: WorkerCall, arguments: Sequence[tuple[Any, ...]]) -> list[tuple[Any, float]]:
        """Return what `Worker.run` gives on each worker."""


class _RolePool:
    """The WorkerPool of some workers in one of their roles."""

    def __init__(self, workers: Workers, role: Role) -> None:
        self.count = workers.count
        self._workers = workers
        self._role = role

    def begin(self, method: Callable[..., None], arguments: Sequence[Any]) -> None:
        self._workers.call(WorkerCall(role=self._role, method=method, begins_afresh=True), arguments)

    def call(self, method: Callable[..., _Out], arguments: Sequence[Any]) -> list[_Out]:
        return self._workers.call(WorkerCall(role=self._role, method=method, begins_afresh=False), arguments)


class ThreadWorkers(Workers):
    """Workers in the threads of this process."""

    def __init__(self, threads: Threads, solver: SolverName, usage: Usage) -> None:
        super().__init__(threads.count, usage)
        self._threads = threads
        self._workers = [Worker(solver) for _ in range(threads.count)]
        self._last_seconds: dict[WorkerCall, float] = {}

    def _run(self, call: WorkerCall, arguments: Sequence[tuple[Any, ...]]) -> list[tuple[Any, float]]:
        def run(worker: int) -> tuple[Any, float]:
            return self._workers[worker].run(call, *arguments[worker])

        if self._last_seconds.get(call, math.inf) < _BRIEF_S:
            answers = [run(worker) for worker in range(len(arguments))]
        else:
            answers = self._threads.map(run, range(len(arguments)))
        self._last_seconds[call] = min(seconds for _, seconds in answers)
        return answers
