"""The sites that one worker holds, with their solvers kept alive between rounds."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise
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


def problem_rows(problems: Sequence[Problem]) -> list[slice]:
    """The rows of each problem's sites, when rows run through the problems in order."""
    ends = accumulate(map(len, problems), initial=0)
    return [slice(start, stop) for start, stop in pairwise(ends)]


@dataclass
class _SolverBatch:
    """Sites that one solver answers for."""

    rows: Ints
    problem: Problem
    solver: Solver
    repairs: int  # how often the problem has been tightened
    last: Schedule | None = None


@dataclass(frozen=True)
class _NetPower(Rows):
    """What a round needs of a schedule. Merging the rest can wait for the last round."""

    p_kw: Floats
    q_kvar: Floats
    loose: Bools


class SiteWorker:
    """It answers signals for some sites, and repairs their plans where no device could follow them."""

    def __init__(self, solver: SolverName) -> None:
        self._use_kernel = solver == "kernel"
        self._method: Method = "osqp" if solver == "osqp" else "clarabel"
        self.pose([])

    def pose(self, problems: Sequence[Problem], first_row: int = 0) -> None:
        """Begin a coordination. `first_row` is that of the first site among all workers' sites."""
        self._problems = problems
        self._first_row = first_row
        self._site_count = sum(map(len, problems))
        self._batches: list[_SolverBatch] = []
        self._repairs = np.zeros(self._site_count, dtype=np.int64)
        self._seconds = np.zeros(self._site_count)
        self._answers: list[tuple[Ints, Schedule]] = []

    def compile(self) -> None:
        """Compile the kernels of the posed problems, by solving the smallest and the largest meter of each."""
        for problem in self._problems:
            if problem.is_whole or not self._use_kernel:
                continue
            leads = problem.lead_rows()
            sizes = np.bincount(leads)[leads]
            site = problem.take(np.flatnonzero(np.isin(leads, leads[[sizes.argmin(), sizes.argmax()]])))
            if kernel := site.kernel():
                offer = site.offer()
                rho = np.ones_like(offer.p_kw)
                kernel(Signal(target_kw=offer.p_kw, target_kvar=offer.q_kvar, rho_p=rho, rho_q=rho))

    def answer(self, ask: Ask) -> Plans:
        """The sites' best plans under a signal, or their rules if there is none."""
        failed = np.zeros(self._site_count, dtype=bool)
        signal = ask.whole()
        if signal is None:
            rules = Schedule.stack([problem.rule() for problem in self._problems])
            self._answers = [(np.arange(self._site_count), rules)]
        else:
            self._answers = self._optimise(signal, ask.exact, failed)
        net_powers = [
            (rows, _NetPower(p_kw=schedule.p_kw, q_kvar=schedule.q_kvar, loose=schedule.loose))
            for rows, schedule in self._answers
        ]
        net = _merge(net_powers, self._site_count)
        return Plans(p_kw=net.p_kw, q_kvar=net.q_kvar, loose=net.loose, repaired=self._repairs > 0, failed=failed)

    def schedule(self) -> Schedule:
        """The device set-points behind the last answer."""
        return _merge(self._answers, self._site_count)

    def seconds(self) -> Floats:
        """What each site's solves have cost this worker's processor."""
        return self._seconds

    def _optimise(self, signal: Signal, exact: bool, failed: Bools) -> list[tuple[Ints, Schedule]]:
        """Solve every batch, and return each one's rows and schedule. Sites whose solver fails are set in `failed`."""
        if not self._batches:
            for problem, span in zip(self._problems, problem_rows(self._problems), strict=True):
                rows = np.arange(span.start, span.stop)
                with self._attribute_to(rows):
                    self._batches += self._make_batches(problem, rows)
        # A repaired site joins a new batch, whose answer overrides the old one's. Its former neighbours keep their
        # solver and its warm start, so no answer depends on how the sites are shared among workers.
        answers = []
        for batch in self._batches:
            is_member = self._repairs[batch.rows] == batch.repairs
            if not is_member.any():
                continue
            with self._attribute_to(batch.rows):
                schedule = _solve(batch, signal, exact, failed)
            answers.append((batch.rows, schedule))
            if exact and batch.repairs < MOST_REPAIRS:
                self._repair(batch, schedule, np.flatnonzero(schedule.loose & is_member))
        return answers

    def _repair(self, batch: _SolverBatch, schedule: Schedule, loose: Ints) -> None:
        """Move a batch's loose sites to new batches with tightened problems, which are solved in this same round."""
        if not loose.size:
            return
        leads = batch.problem.lead_rows()
        loose = np.flatnonzero(np.isin(leads, leads[loose]))
        self._repairs[batch.rows[loose]] += 1
        self._batches += self._make_batches(batch.problem.tightened(schedule).take(loose), batch.rows[loose])

    @contextmanager
    def _attribute_to(self, rows: Ints) -> Iterator[None]:
        """Put a block's time, and any error, down to these sites."""
        started = time.thread_time()
        try:
            yield
            self._seconds[rows] += (time.thread_time() - started) / len(rows)
        except (MemoryError, ModuleNotFoundError, PluginError):  # these have their own messages
            raise
        except Exception as error:
            raise SiteError((self._first_row + rows).tolist(), repr(error)) from error

    def _make_batches(self, problem: Problem, rows: Ints) -> list[_SolverBatch]:
        """One batch for a kernel or for sites that are solved together, and otherwise one for each meter."""
        repairs = int(self._repairs[rows[0]])
        solver = problem.kernel() if self._use_kernel or problem.is_whole else None
        if not solver and problem.is_whole:
            solver = ProximalSolver(problem, "clarabel")
        if solver:
            return [_SolverBatch(rows=rows, problem=problem, solver=solver, repairs=repairs)]
        batches = []
        for first, end in pairwise([*np.unique(problem.lead_rows()).tolist(), len(problem)]):
            sites = problem.take(slice(first, end))
            solver = ProximalSolver(sites, self._method)
            batches.append(_SolverBatch(rows=rows[first:end], problem=sites, solver=solver, repairs=repairs))
        return batches


def _solve(batch: _SolverBatch, signal: Signal, exact: bool, failed: Bools) -> Schedule:
    """The batch's answer. A site whose solver fails keeps its last good plan, or else its own rule."""
    count = len(batch.rows)
    if count != len(failed):
        signal = signal.take(batch.rows)
    try:
        schedule = batch.solver(signal)
        is_bad = ~np.isfinite(schedule.p_kw.sum(axis=1) + schedule.q_kvar.sum(axis=1))
        if exact and batch.repairs == MOST_REPAIRS:
            is_bad |= schedule.loose
    except SolveError:
        schedule = batch.problem.rule()
        is_bad = np.ones(count, dtype=bool)
    if is_bad.any():
        bad = np.flatnonzero(is_bad)
        answers = [(np.arange(count), schedule), (bad, batch.problem.rule().take(bad))]
        if batch.last is not None:
            reusable = np.flatnonzero(is_bad & ~batch.last.loose) if exact else bad
            answers.append((reusable, batch.last.take(reusable)))
        schedule = _merge(answers, count)
    failed[batch.rows] = is_bad
    batch.last = schedule
    return schedule


def _merge(answers: Sequence[tuple[Ints, _Record]], count: int) -> _Record:
    """One record for so many sites, from the records of some rows each. Later answers override earlier ones."""
    _, first = answers[0]
    if len(answers) == 1:
        return first
    merged = first.take(np.zeros(count, dtype=np.int64))
    for rows, record in answers:
        merged.put(rows, record)
    return merged
