"""Runs the sites' local solves on workers that each hold a shard."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, Protocol, TypeVar

import numpy as np

from dercosim.agents.contract import Offer, Problem, Schedule
from dercosim.coordinator.contract import Appraisal, Appraise, Ask, Outcome, Plans, Reply, Request
from dercosim.coordinator.shard import Shard, SolverName

_In = TypeVar("_In")
_Out = TypeVar("_Out")

_WHOLE_EFFORT = 500  # a general solver against a kernel, for one site


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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


class Workers(Protocol):
    @property
    def count(self) -> int: ...

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method of Shard on as many workers as there are arguments, all at once."""


class InProcess:
    def __init__(self, threads: Threads, solver: SolverName) -> None:
        self.count = threads.count
        self._threads = threads
        self._shards = [Shard(solver) for _ in range(threads.count)]

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        return self._threads.map(lambda i: getattr(self._shards[i], method)(*arguments[i]), range(len(arguments)))


def _shares(problems: Sequence[Problem], count: int) -> list[slice]:
    """At most `count` runs of sites that take about equally long. A whole problem is not cut, and weighs far more."""
    efforts = np.concatenate(
        [_WHOLE_EFFORT * (np.arange(len(each)) == 0) if each.is_whole else np.ones(len(each)) for each in problems]
    )
    starts = np.flatnonzero(efforts)
    worker = (count * (efforts.cumsum() - efforts / 2)[starts] / efforts.sum()).astype(int)
    cuts = [*starts[np.diff(worker, prepend=-1) > 0].tolist(), len(efforts)]
    return [slice(*pair) for pair in pairwise(cuts)]


class Executor:
    """The sites' side of a coordination. Rows run through the problems in order."""

    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        self._problems: Sequence[Problem] = ()
        self._shares: list[slice] = []
        self._kept: list[Schedule] = []
        self._repaired = False

    def pose(self, problems: Sequence[Problem]) -> Offer:
        self._kept = []
        self._deal(problems)
        return Offer.stack([problem.offer() for problem in problems])

    def _deal(self, problems: Sequence[Problem]) -> None:
        starts = np.cumsum([0, *map(len, problems)]).tolist()
        self._problems, self._shares = problems, _shares(problems, self._workers.count)

        def parts(share: slice) -> list[Problem]:
            return [
                problem.take(slice(max(share.start - start, 0), share.stop - start))
                for problem, (start, end) in zip(problems, pairwise(starts), strict=True)
                if start < share.stop and share.start < end
            ]

        self._workers.call("pose", [(parts(share), share.start) for share in self._shares])

    def rehearse(self, problems: Sequence[Problem]) -> None:
        """Compile what these problems need, so that the first coordination is timed like any other."""
        self.pose(problems)
        self._workers.call("rehearse", [()] * len(self._shares))

    def reply(self, request: Request) -> Reply:
        if isinstance(request, Appraise):
            return self._appraise(request.schedule or self._last())
        if not isinstance(request, Ask):
            return self._problems
        asks = [Ask(request.signal and request.signal.take(share), request.exact) for share in self._shares]
        plans = Plans.stack(self._workers.call("answer", [(ask,) for ask in asks]))
        self._repaired = bool(plans.repaired.any())
        return plans

    def schedule(self, outcome: Outcome) -> Schedule:
        """The device set-points with which a coordination ends."""
        return (outcome.schedule or self._last()) if outcome.kept is None else self._kept[outcome.kept]

    def _appraise(self, schedule: Schedule) -> Appraisal:
        self._kept.append(schedule)
        if self._repaired:  # a repair suits only the signals that led to it
            self._deal(self._problems)
        ends = np.cumsum([len(problem) for problem in self._problems]).tolist()
        costs = (
            each.cost(schedule.take(slice(end - len(each), end)))
            for each, end in zip(self._problems, ends, strict=True)
        )
        return Appraisal(sum(costs), len(self._kept) - 1)

    def _last(self) -> Schedule:
        return Schedule.stack(self._workers.call("schedule", [()] * len(self._shares)))
