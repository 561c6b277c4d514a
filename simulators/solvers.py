"""The agents' side of the coordination loop: their local solvers, which run on an executor."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dercosim.agents.contract import Problem
from dercosim.agents.journal import Journal
from dercosim.coordinator.contract import Outcome, Plans, Request
from dercosim.coordinator.executor import Executor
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

    inputs = "prosumer_problem", "producer_problem", "flywheel_problems"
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
        prosumer_problem: Problem | None = None,
        producer_problem: Problem | None = None,
        flywheel_problems: Sequence[Problem] = (),
    ) -> dict[str, Any]:
        step = time_s // self.clock.step_s
        if request is None:
            problems = [problem for problem in (prosumer_problem, producer_problem, *flywheel_problems) if problem]
            if step == 0:
                self._executor.rehearse(problems)
            self._started = time.perf_counter()
            return {"reply": self._executor.pose(problems)}
        if isinstance(request, Outcome):
            schedule = request.schedule or self._executor.schedule()
            self._journal.note(step, "solve_failed", self._failed, "the site kept its last good plan or its own rule")
            return {"dispatch": Dispatch(step, schedule.orders, time.perf_counter() - self._started)}
        reply = self._executor.reply(request)
        if isinstance(reply, Plans):
            self._failed = [self._names[row] for row in reply.failed.nonzero()[0].tolist()]
        return {"reply": reply}
