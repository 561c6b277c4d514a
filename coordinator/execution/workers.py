"""The workers of a coordination. Each holds a shard of the sites, and a share of the network's time steps."""

import math
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from dercosim.coordinator.execution.site_worker import SiteWorker, SolverName
from dercosim.coordinator.methods.admm.network_worker import NetworkWorker

_In = TypeVar("_In")
_Out = TypeVar("_Out")

_BRIEF_S = 4e-4  # a call that last took less is over before another thread has woken


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Usage(defaultdict[str, float]):
    """Seconds and bytes spent, by name."""

    def __init__(self) -> None:
        super().__init__(float)

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self[name] += time.perf_counter() - started


class Threads:
    """A pool in which the caller works too. Compiled kernels release the GIL, so they run side by side."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(max(count - 1, 1), thread_name_prefix="dercosim")

    def map(self, work: Callable[[_In], _Out], items: Sequence[_In]) -> list[_Out]:
        others = [self._pool.submit(work, item) for item in items[1:]]
        return [work(items[0]), *(other.result() for other in others)]

    def close(self) -> None:
        self._pool.shutdown()


class Worker:
    def __init__(self, solver: SolverName) -> None:
        self.sites, self.network = SiteWorker(solver), NetworkWorker()

    def do(self, method: str, *arguments: Any) -> tuple[Any, float]:
        """Call a method such as "sites.answer", and return how many seconds it took as well."""
        started, (part, name) = time.perf_counter(), method.split(".")
        return getattr(getattr(self, part), name)(*arguments), time.perf_counter() - started


class Workers:
    """A part's `pose` begins it afresh: its state then follows from the calls since."""

    def __init__(self, count: int, usage: Usage) -> None:
        self.count, self.usage = count, usage

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method on as many workers as there are arguments, all at once."""
        with self.usage.timing("transport"):
            answers, seconds = zip(*self._do(method, arguments), strict=True)
        self.usage[method.partition(".")[0]] += max(seconds)
        self.usage["transport"] -= max(seconds)
        return list(answers)

    def _do(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[tuple[Any, float]]:
        raise NotImplementedError


class InProcess(Workers):
    def __init__(self, threads: Threads, solver: SolverName, usage: Usage) -> None:
        super().__init__(threads.count, usage)
        self._threads, self._workers = threads, [Worker(solver) for _ in range(threads.count)]
        self._took_s: dict[str, float] = {}

    def _do(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[tuple[Any, float]]:
        def work(worker: int) -> tuple[Any, float]:
            return self._workers[worker].do(method, *arguments[worker])

        if self._took_s.get(method, math.inf) < _BRIEF_S:
            done = list(map(work, range(len(arguments))))
        else:
            done = self._threads.map(work, range(len(arguments)))
        self._took_s[method] = min(seconds for _, seconds in done)
        return done
