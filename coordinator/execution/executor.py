"""Runs the sites' local solves on workers that each hold a shard."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dercosim.agents.contract import Offer, Schedule
from dercosim.agents.optimisation.solve import SolveError
from dercosim.agents.problem import Problem
from dercosim.coordinator.contract import (
    Ask,
    CheckedOutcome,
    Disclose,
    EvaluateCost,
    Plans,
    Reply,
    Request,
    ScheduleCost,
)
from dercosim.coordinator.execution.workers import Workers
from dercosim.models.numerics.arrays import Floats, Ints

_WHOLE_EFFORT = 500  # a general solver against a kernel, for one site
_MEMORY = 0.5  # the weight of earlier coordinations in a site's measured effort


def owners(problems: Sequence[Problem]) -> Ints:
    """Each site's row, or that of the first of the sites with which it is solved together."""
    leads = np.concatenate([np.arange(len(each)) == 0 if each.is_whole else np.ones(len(each)) for each in problems])
    return np.maximum.accumulate(np.where(leads, np.arange(len(leads)), 0))


def _shares(efforts: Floats, owner: Ints, count: int) -> list[slice]:
    """At most `count` runs of sites that take about equally long. A whole problem is not cut."""
    starts = np.unique(owner)
    efforts = np.add.reduceat(efforts, starts) + 1e-12
    worker = (count * (efforts.cumsum() - efforts / 2) / efforts.sum()).astype(int)
    cuts = [*starts[np.diff(worker, prepend=-1) > 0].tolist(), len(owner)]
    return [slice(*pair) for pair in pairwise(cuts)]


class Executor:
    """The sites' side of a coordination. Rows run through the problems in order."""

    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        self._seconds: Floats | None = None  # that each site's solves took in recent coordinations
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
        guessed = np.concatenate([np.full(len(each), _WHOLE_EFFORT if each.is_whole else 1.0) for each in problems])
        efforts = guessed if self._seconds is None else self._seconds
        self._problems, self._shares = problems, _shares(efforts, owners(problems), self._workers.count)

        def parts(share: slice) -> list[Problem]:
            return [
                problem.take(slice(max(share.start - start, 0), share.stop - start))
                for problem, (start, end) in zip(problems, pairwise(starts), strict=True)
                if start < share.stop and share.start < end
            ]

        self._workers.call("sites.pose", [(parts(share), share.start) for share in self._shares])

    def rehearse(self, problems: Sequence[Problem]) -> None:
        """Compile what these problems need, so that the first coordination is timed like any other."""
        self.pose(problems)
        self._workers.call("sites.rehearse", [()] * len(self._shares))

    def reply(self, request: Request) -> Reply:
        if isinstance(request, EvaluateCost):
            return self._appraise(request.schedule or self.last())
        if not isinstance(request, Ask):
            return self._problems if isinstance(request, Disclose) else request
        asks = [Ask(request.signal and request.signal.take(share), request.exact) for share in self._shares]
        plans = Plans.stack(self._workers.call("sites.answer", [(ask,) for ask in asks]))
        self._repaired = bool(plans.repaired.any())
        return plans

    def schedule(self, ruling: CheckedOutcome) -> Schedule:
        """The device set-points with which a coordination ends."""
        if (seconds := np.concatenate(self._workers.call("sites.seconds", [()] * len(self._shares)))).any():
            self._seconds = seconds if self._seconds is None else _MEMORY * self._seconds + (1 - _MEMORY) * seconds
        return (ruling.schedule or self.last()) if ruling.kept is None else self._kept[ruling.kept]

    def last(self) -> Schedule:
        """The device set-points behind the last answer."""
        return Schedule.stack(self._workers.call("sites.schedule", [()] * len(self._shares)))

    def rule(self) -> Schedule:
        return Schedule.stack([problem.rule() for problem in self._problems])

    def _appraise(self, schedule: Schedule) -> ScheduleCost:
        self._kept.append(schedule)
        if self._repaired:  # a repair suits only the signals that led to it
            self._deal(self._problems)
        ends = np.cumsum([len(problem) for problem in self._problems]).tolist()
        costs = (
            each.cost(schedule.take(slice(end - len(each), end)))
            for each, end in zip(self._problems, ends, strict=True)
        )
        try:
            cost = sum(costs)
        except SolveError:
            cost = np.nan
        return ScheduleCost(cost, len(self._kept) - 1)
