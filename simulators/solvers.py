"""The agents' side of the coordination loop: their local solvers, which run on an executor."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

from dercosim.agents.contract import SHORT_OF_TARGET, Problem, Schedule
from dercosim.agents.journal import Journal
from dercosim.agents.owner import Posed
from dercosim.coordinator.contract import Outcome, Plans, Request
from dercosim.coordinator.executor import Executor
from dercosim.coordinator.shard import SiteError
from dercosim.models.clock import Clock
from dercosim.models.plant import SetPoints
from dercosim.simulators.base import Simulator


@dataclass(frozen=True)
class Dispatch:
    """The set-points of one coordination."""

    first: int  # step
    orders: SetPoints
    seconds: float  # that it took


class SolverSimulator(Simulator):
    """It opens each loop with the sites' offer, answers requests, and ends the loop when it is sent the outcome."""

    inputs = "prosumers_posed", "producers_posed", "flywheel_problems"
    outputs = ("dispatch",)
    loop = "request", "reply"

    def __init__(self, clock: Clock, executor: Executor, names: Sequence[str], journal: Journal) -> None:
        super().__init__(clock, clock.step_s * clock.replan)
        self._executor, self._names, self._journal = executor, names, journal
        self._started = 0.0
        self._failed: list[str] = []

    def act(
        self,
        time_s: int,
        /,
        request: Request | Outcome | None = None,
        prosumers_posed: Posed | None = None,
        producers_posed: Posed | None = None,
        flywheel_problems: Sequence[Problem] = (),
    ) -> dict[str, Any]:
        step = time_s // self.clock.step_s
        if request is None:
            owned = (posed.problems for posed in (prosumers_posed, producers_posed) if posed)
            problems = [*chain.from_iterable(owned), *flywheel_problems]
            if step == 0:
                self._executor.rehearse(problems)
            self._started = time.perf_counter()
            return {"reply": self._executor.pose(problems)}
        if isinstance(request, Outcome):
            schedule = self._executor.schedule(request)
            self._report(step, schedule)
            return {"dispatch": Dispatch(step, schedule.orders, time.perf_counter() - self._started)}
        try:
            reply = self._executor.reply(request)
        except SiteError as error:
            rows, what = error.args
            who = self._names[rows[0]] + f" and {len(rows) - 1} more" * (len(rows) > 1)
            raise RuntimeError(f"the solver of {who} failed at step {step}: {what}") from error
        if isinstance(reply, Plans):
            self._failed = [self._names[row] for row in reply.failed.nonzero()[0].tolist()]
        return {"reply": reply}

    def _report(self, step: int, schedule: Schedule) -> None:
        note, names = self._journal.note, self._names
        note(step, "solve_failed", self._failed, "the site kept its last good plan or its own rule")
        note(step, "end_target", [names[row] for row in schedule.short.nonzero()[0].tolist()], SHORT_OF_TARGET)
        for row in schedule.gap.nonzero()[0].tolist():
            what = "a planner reached its time_limit, and its best plan was applied; the gap left is "
            gap = float(schedule.gap[row])
            note(step, "time_limit", [names[row]], what + ("given" if gap < math.inf else "unknown"), 100 * gap, "%")
