"""Runs the sites' local solves on workers that each hold a run of consecutive sites."""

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
from dercosim.coordinator.execution.site_worker import SiteWorker, problem_rows
from dercosim.coordinator.worker_pool import WorkerPool
from dercosim.models.numerics.arrays import Floats, Ints

_WHOLE_EFFORT = 500  # a general solver against a kernel, for one site
_MEMORY = 0.5  # the weight of earlier coordinations in a site's measured effort


def lead_rows(problems: Sequence[Problem]) -> Ints:
    """Each site's row, or that of the first of the sites with which it is solved together."""
    pairs = zip(problems, problem_rows(problems), strict=True)
    return np.concatenate([rows.start + problem.lead_rows() for problem, rows in pairs])


def _shares(efforts: Floats, leads: Ints, count: int) -> list[slice]:
    """At most `count` runs of sites that take about equally long. A whole problem is not cut."""
    starts = np.unique(leads)
    efforts = np.add.reduceat(efforts, starts) + 1e-12
    midpoints = efforts.cumsum() - efforts / 2
    worker = (count * midpoints / efforts.sum()).astype(int)
    cuts = starts[np.diff(worker, prepend=-1) > 0].tolist()
    return [slice(start, stop) for start, stop in pairwise([*cuts, len(leads)])]


def _problems_within(problems: Sequence[Problem], wanted: slice) -> list[Problem]:
    """The problems of the sites in some rows."""
    return [
        problem.take(slice(max(wanted.start - rows.start, 0), wanted.stop - rows.start))
        for problem, rows in zip(problems, problem_rows(problems), strict=True)
        if rows.start < wanted.stop and wanted.start < rows.stop
    ]


class Executor:
    """It answers a coordinator's requests from the sites' problems. Rows run through the problems in order."""

    def __init__(self, workers: WorkerPool[SiteWorker]) -> None:
        self._workers = workers
        self._site_seconds: Floats | None = None  # that each site's solves took in recent coordinations
        self._problems: Sequence[Problem] = ()
        self._worker_rows: list[slice] = []
        self._evaluated: list[Schedule] = []  # by their schedule_id
        self._is_repaired = False

    def pose(self, problems: Sequence[Problem]) -> Offer:
        """Begin a coordination of these problems, and return their offer."""
        self._evaluated = []
        self._distribute(problems)
        return Offer.stack([problem.offer() for problem in problems])

    def compile(self, problems: Sequence[Problem]) -> None:
        """Compile what these problems need, so that the first coordination is timed like any other."""
        self.pose(problems)
        self._workers.call(SiteWorker.compile, self._no_arguments)

    def reply(self, request: Request) -> Reply:
        """Answer a request. A Tell needs no solve, and is its own reply."""
        if isinstance(request, Ask):
            return self.answer(request)
        if isinstance(request, EvaluateCost):
            return self.evaluate(request.schedule or self.last_schedule())
        if isinstance(request, Disclose):
            return self._problems
        return request

    def answer(self, ask: Ask) -> Plans:
        """Have every site answer a signal."""
        arguments = []
        for rows in self._worker_rows:
            signal = None if ask.signal is None else ask.signal.take(rows)
            arguments.append((Ask(signal, exact=ask.exact),))
        plans = Plans.stack(self._workers.call(SiteWorker.answer, arguments))
        self._is_repaired = bool(plans.repaired.any())
        return plans

    def evaluate(self, schedule: Schedule) -> ScheduleCost:
        """Work out what a schedule costs the sites, and keep it so that the coordination can end with it."""
        self._evaluated.append(schedule)
        if self._is_repaired:  # a repair suits only the signals that led to it
            self._distribute(self._problems)
        pairs = zip(self._problems, problem_rows(self._problems), strict=True)
        try:
            cost = sum(problem.cost(schedule.take(rows)) for problem, rows in pairs)
        except SolveError:
            cost = np.nan
        return ScheduleCost(cost=cost, schedule_id=len(self._evaluated) - 1)

    def finish(self, outcome: CheckedOutcome) -> Schedule:
        """Note how long each site's solves took, and return the set-points with which the coordination ends."""
        seconds = np.concatenate(self._workers.call(SiteWorker.seconds, self._no_arguments))
        if seconds.any():
            if self._site_seconds is not None:
                seconds = _MEMORY * self._site_seconds + (1 - _MEMORY) * seconds
            self._site_seconds = seconds
        if outcome.schedule_id is not None:
            return self._evaluated[outcome.schedule_id]
        return outcome.schedule or self.last_schedule()

    def last_schedule(self) -> Schedule:
        """The device set-points behind the last answer."""
        return Schedule.stack(self._workers.call(SiteWorker.schedule, self._no_arguments))

    def rule(self) -> Schedule:
        """What the sites do when they are left alone."""
        return Schedule.stack([problem.rule() for problem in self._problems])

    @property
    def _no_arguments(self) -> list[tuple[()]]:
        return [()] * len(self._worker_rows)

    def _distribute(self, problems: Sequence[Problem]) -> None:
        """Send each worker its sites' problems. Until their effort has been measured, it is guessed."""
        efforts = self._site_seconds
        if efforts is None:
            guesses = [np.full(len(problem), _WHOLE_EFFORT if problem.is_whole else 1.0) for problem in problems]
            efforts = np.concatenate(guesses)
        self._problems = problems
        self._worker_rows = _shares(efforts, lead_rows(problems), self._workers.count)
        arguments = [(_problems_within(problems, rows), rows.start) for rows in self._worker_rows]
        self._workers.begin(SiteWorker.pose, arguments)
