"""One worker's share of the sites, with their solvers kept alive between rounds."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np

from dercosim.agents.contract import Schedule, Signal, Solver
from dercosim.agents.optimisation.proximal import Method, ProximalSolver
from dercosim.agents.optimisation.solve import SolveError
from dercosim.agents.plugins.guard import PluginError
from dercosim.agents.problem import Problem
from dercosim.coordinator.contract import Ask, Plans
from dercosim.models.numerics.arrays import Bools, Floats, Ints, Rows

SolverName = Literal["kernel", "clarabel", "osqp"]
_Record = TypeVar("_Record", bound=Rows)

MOST_REPAIRS = 8


class SiteError(RuntimeError):
    """A solver raised an error that it should not have. Its arguments are the sites' rows, and the error's text."""


@dataclass
class _Batch:
    """Sites that one solver answers for."""

    rows: Ints
    problem: Problem
    solver: Solver
    repairs: int  # how often the problem has been tightened
    last: Schedule | None = None


@dataclass(frozen=True)
class _Net(Rows):
    """What a round needs of a schedule. Merging the rest can wait for the last one."""

    p_kw: Floats
    q_kvar: Floats
    loose: Bools


class SiteWorker:
    def __init__(self, solver: SolverName) -> None:
        self._use_kernel = solver == "kernel"
        self._method: Method = "osqp" if solver == "osqp" else "clarabel"
        self.pose([])

    def pose(self, problems: Sequence[Problem], first_row: int = 0) -> None:
        self._problems, self._first_row = problems, first_row
        self._batches: list[_Batch] = []
        self._repairs = np.zeros(sum(map(len, problems)), dtype=np.int64)
        self._seconds = np.zeros(len(self._repairs))
        self._answers: list[tuple[Ints, Schedule]] = []

    def rehearse(self) -> None:
        """Have the posed problems' kernels compiled."""
        for site in (problem.take(slice(1)) for problem in self._problems if not problem.is_whole):
            if self._use_kernel and (kernel := site.kernel()):
                offer = site.offer()
                kernel(Signal(offer.p_kw, offer.q_kvar, np.ones_like(offer.p_kw), np.ones_like(offer.p_kw)))

    def answer(self, ask: Ask) -> Plans:
        failed = np.zeros(len(self._repairs), dtype=bool)
        if (signal := ask.whole()) is None:
            self._answers = [(np.arange(len(failed)), Schedule.stack([problem.rule() for problem in self._problems]))]
        else:
            self._answers = self._optimise(signal, ask.exact, failed)
        net = _merged([(rows, _Net(own.p_kw, own.q_kvar, own.loose)) for rows, own in self._answers], len(failed))
        return Plans(net.p_kw, net.q_kvar, net.loose, self._repairs > 0, failed)

    def schedule(self) -> Schedule:
        """The device set-points behind the last answer."""
        return _merged(self._answers, len(self._repairs))

    def seconds(self) -> Floats:
        """What each site's solves have cost this worker's processor."""
        return self._seconds

    def _optimise(self, signal: Signal, exact: bool, failed: Bools) -> list[tuple[Ints, Schedule]]:
        if not self._batches:
            ends = np.cumsum([len(problem) for problem in self._problems])
            for problem, end in zip(self._problems, ends, strict=True):
                with self._charging(rows := np.arange(end - len(problem), end)):
                    self._batches += self._batch(problem, rows)
        # A repaired site joins a new batch, whose answer overrides the old one's. Its former neighbours keep their
        # solver and its warm start, so no answer depends on how the sites are shared among workers.
        answers = []
        for batch in self._batches:
            if not (own := self._repairs[batch.rows] == batch.repairs).any():
                continue
            with self._charging(batch.rows):
                schedule = _solve(batch, signal, exact, failed)
            answers.append((batch.rows, schedule))
            if exact and (loose := np.flatnonzero(schedule.loose & own)).size and batch.repairs < MOST_REPAIRS:
                if batch.problem.is_whole:
                    loose = np.arange(len(batch.rows))
                self._repairs[batch.rows[loose]] += 1
                self._batches += self._batch(batch.problem.tightened(schedule).take(loose), batch.rows[loose])
        return answers

    @contextmanager
    def _charging(self, rows: Ints) -> Iterator[None]:
        """Put the time, and any error, down to these sites."""
        started = time.thread_time()
        try:
            yield
            self._seconds[rows] += (time.thread_time() - started) / len(rows)
        except (MemoryError, ModuleNotFoundError, PluginError):  # these have their own messages
            raise
        except Exception as error:
            raise SiteError((self._first_row + rows).tolist(), repr(error)) from error

    def _batch(self, problem: Problem, rows: Ints) -> list[_Batch]:
        repairs = int(self._repairs[rows[0]])
        if (self._use_kernel or problem.is_whole) and (kernel := problem.kernel()):
            return [_Batch(rows, problem, kernel, repairs)]
        if problem.is_whole:
            return [_Batch(rows, problem, ProximalSolver(problem, "clarabel"), repairs)]
        sites = [problem.take(slice(row, row + 1)) for row in range(len(problem))]
        return [
            _Batch(rows[i : i + 1], site, ProximalSolver(site, self._method), repairs) for i, site in enumerate(sites)
        ]


def _solve(batch: _Batch, signal: Signal, exact: bool, failed: Bools) -> Schedule:
    """The batch's answer. A site whose solver fails keeps its last good plan, or else its own rule."""
    whole = len(batch.rows) == len(failed)
    try:
        schedule = batch.solver(signal if whole else signal.take(batch.rows))
        bad = ~np.isfinite(schedule.p_kw.sum(axis=1) + schedule.q_kvar.sum(axis=1))
        bad |= exact & schedule.loose & (batch.repairs == MOST_REPAIRS)
    except SolveError:
        schedule, bad = batch.problem.rule(), np.ones(len(batch.rows), dtype=bool)
    if bad.any():
        answers = [
            (np.arange(len(bad)), schedule),
            (np.flatnonzero(bad), batch.problem.rule().take(np.flatnonzero(bad))),
        ]
        if batch.last is not None:
            kept = np.flatnonzero(bad & ~(exact & batch.last.loose))
            answers.append((kept, batch.last.take(kept)))
        schedule = _merged(answers, len(bad))
    failed[batch.rows], batch.last = bad, schedule
    return schedule


def _merged(answers: Sequence[tuple[Ints, _Record]], count: int) -> _Record:
    """Later answers override earlier ones."""
    if len(answers) == 1:
        return answers[0][1]
    merged = answers[0][1].take(np.zeros(count, dtype=np.int64))
    for rows, record in answers:
        merged.put(rows, record)
    return merged
